//! The general state machine of the transmission control server (TS 24.581 6.3.4), which decides who may send video.

use super::arbitration::{ArbitrationLogic, IdleTimers};
use super::context::{GrantDelivery, Inactive};
use super::participants::{ControlledCall, ParticipantState, QueueOutcome};
use super::queue::Request;
use super::reception_control::{self, ReceptionControl, ReceptionState};
use super::transmission::{Transmission, TransmissionState};
use crate::media_plane_control::Ssrcs;
use crate::sip::LegId;
use crate::snapshot;
use crate::time::{Moment, earliest};
use crate::wire::Ssrc;
use crate::wire::control::cause::RejectCause;
use crate::wire::control::{ControlMessage, MessageKind, field};

/// The general transmission control of one call, with the reception control that it passes transmissions to.
#[derive(Default)]
pub struct TransmissionControl {
    state: State,
    reception_state: ReceptionState,
}

/// The states of general transmission control (6.3.4).
#[derive(Default)]
enum State {
    /// "Start-stop" (6.3.4.2).
    #[default]
    StartStop,
    /// "G: Transmit Idle" (6.3.4.3).
    TransmitIdle(IdleTimers),
    /// "G: Transmit Taken" (6.3.4.4), with the transmissions in the order of their grants. Their number is counter Cx.
    /// "G: pending Transmission Revoke" (6.3.4.5) is a [`TransmissionState`] of each transmission.
    TransmitTaken(Vec<Transmission>),
}

impl State {
    fn active(&self) -> &[Transmission] {
        if let Self::TransmitTaken(active) = self { active } else { &[] }
    }

    fn active_mut(&mut self) -> &mut [Transmission] {
        if let Self::TransmitTaken(active) = self { active } else { &mut [] }
    }

    fn sent_by(&self, leg: LegId) -> Option<&Transmission> {
        self.active().iter().find(|transmission| transmission.request.leg == leg)
    }

    /// The transmission to pre-empt. Among transmissions of equal rank, the latest is chosen. Returns `None` while a
    /// revocation is pending, because that revocation will free a place.
    fn lowest_ranking(&mut self) -> Option<&mut Transmission> {
        let is_revoking = self.active().iter().any(|transmission| transmission.is_being_revoked());
        self.active_mut().iter_mut().rev().min_by_key(|granted| granted.request.rank()).filter(|_| !is_revoking)
    }
}

impl ArbitrationLogic for TransmissionControl {
    fn enter_idle(&mut self, timers: IdleTimers) {
        self.state = State::TransmitIdle(timers);
    }

    fn grant(&mut self, call: &mut ControlledCall<'_>, request: Request, delivery: GrantDelivery) -> Ssrcs {
        let proposed = call.participant(request.leg).proposed_ssrcs;
        let mut in_use = Vec::from_iter(self.state.active().iter().map(|transmission| transmission.identity.ssrcs));
        let audio = Some(call.choose_ssrc(proposed.audio, &in_use));
        in_use.push(Ssrcs { audio, video: None });
        let ssrcs = Ssrcs { audio, video: Some(call.choose_ssrc(proposed.video, &in_use)) };
        let index = self.enter_taken(call, Transmission::new(call, request, ssrcs), delivery);
        self.reception().handle_new_transmission(call, index);
        ssrcs
    }

    fn handle_request(&mut self, call: &mut ControlledCall<'_>, request: Request, delivery: GrantDelivery) {
        let from = request.leg;
        match self.state.sent_by(from) {
            // 6.3.4.4.8: a sender asks again, so the Transmission Granted was lost.
            Some(granted @ Transmission { state: TransmissionState::TransmitTaken, .. }) => {
                call.send(from, &call.with_indicator(from, granted.transmission_granted(call)));
            }
            // 6.3.5.6: the sender must end the revoked transmission before asking again.
            Some(_) => call.deny(from, &RejectCause::OTHER),
            // 6.3.4.3.3 in "G: Transmit Idle", 6.3.4.4.7A in "G: Transmit Taken": Cx is below its limit.
            None if self.state.active().len() < call.policy.max_transmissions => {
                _ = self.grant(call, request, delivery)
            }
            // 6.3.5.4.4: Cx is at its limit.
            None => {
                let lowest = self.state.lowest_ranking();
                let outcome = call.queue_or_deny(request, lowest.as_ref().map(|lowest| lowest.request));
                // 6.3.4.4.7: the request is pre-emptive.
                if let (QueueOutcome::PreEmpts, Some(lowest)) = (outcome, lowest) {
                    lowest.revoke(call, call.revoke_message(&RejectCause::PRE_EMPTED));
                }
            }
        }
    }

    fn apply_urgency(&mut self, call: &mut ControlledCall<'_>) {
        for transmission in self.state.active_mut() {
            let participant = call.participant(transmission.request.leg);
            transmission.request.urgency = participant.urgency;
            if !participant.may_request() {
                transmission.revoke(call, call.revoke_message(&RejectCause::NO_PERMISSION));
            }
        }
        if call.participants.urgency.is_raised() {
            self.reception().switch_to_automatic(call);
        }
    }

    fn pre_empt_for_queue(&mut self, call: &mut ControlledCall<'_>) {
        // 6.3.4.4.7.
        if let Some(lowest) = self.state.lowest_ranking().filter(|lowest| call.does_queue_pre_empt(lowest.request)) {
            lowest.revoke(call, call.revoke_message(&RejectCause::PRE_EMPTED));
        }
    }

    fn handle_message(&mut self, call: &mut ControlledCall<'_>, from: LegId, message: &ControlMessage) {
        match message.kind {
            MessageKind::TransmissionRequest => {
                if let Some(request) = call.admit_request(from, message) {
                    self.handle_request(call, request, GrantDelivery::Once);
                }
            }
            MessageKind::TransmissionEndRequest | MessageKind::TransmissionRelease => {
                self.handle_end_request(call, from)
            }
            // 6.3.4.5.7 and 6.3.5.6.8: the sender confirms the end that the server asked for.
            MessageKind::TransmissionEndResponse
                if self.state_towards(call, from) == ParticipantState::PendingRevoke =>
            {
                self.end_transmission(call, from);
            }
            MessageKind::QueuePositionRequest => call.send_queue_position(from),
            MessageKind::ReceiveMediaRequest => self.reception().handle_request(call, from, message),
            MessageKind::MediaReceptionEndRequest => self.reception().handle_end_request(call, from, message),
            MessageKind::RemoteTransmissionRequest | MessageKind::RemoteTransmissionCancelRequest => {
                self.handle_remote_request(call, from, message);
            }
            // 6.3.4.1: a message for which there is no procedure is discarded.
            _ => {}
        }
    }

    fn handle_join(&mut self, call: &mut ControlledCall<'_>, leg: LegId) {
        // 6.3.5.2.2: the new participant gets Transmission Idle, or a notification of each transmission.
        let State::TransmitTaken(_) = self.state else { return call.send_idle([leg]) };
        self.reception().handle_join(call, leg);
    }

    fn handle_leave(&mut self, call: &mut ControlledCall<'_>, leg: LegId) {
        self.reception().handle_leave(call, leg);
        // 6.3.4.4.11: the participant may have been a sender.
        self.end_transmission(call, leg);
    }

    fn handle_timeout(&mut self, call: &mut ControlledCall<'_>) -> Option<Inactive> {
        let now = call.now;
        // 6.3.5.6.3: the sender has not reacted to any of the revocations, so the server ends the transmission.
        while let Some(revoked) = self.state.active().iter().find(|it| it.last_t3().is_some_and(|t3| t3 <= now)) {
            self.end_transmission(call, revoked.request.leg);
        }
        for transmission in self.state.active_mut() {
            if now.take_if_expired(&mut transmission.key_frame_due_at) {
                transmission.request_key_frame(call);
            }
            // 6.3.6.3.9, 6.3.6.4.12 and 6.3.4.4.13: T11 has expired, because nobody receives the transmission.
            if now.take_if_expired(&mut transmission.t11) {
                let end_request = transmission.message(call, MessageKind::TransmissionEndRequest);
                transmission.revoke(call, end_request.with(field::REJECT_CAUSE, &RejectCause::NO_RECEIVER));
            }
        }
        let nobody_receives = self.reception().handle_timeout(call);
        call.send_due_retransmissions();
        let State::TransmitIdle(timers) = &mut self.state else { return nobody_receives };
        timers.handle_timeout(call).or(nobody_receives)
    }

    fn deadline(&self) -> Option<Moment> {
        let of_state = match &self.state {
            State::StartStop => None,
            State::TransmitIdle(timers) => Some(timers.deadline()),
            State::TransmitTaken(active) => earliest(active.iter().map(Transmission::deadline)),
        };
        earliest([of_state, self.reception_state.t5()])
    }

    fn state_towards(&self, call: &ControlledCall<'_>, leg: LegId) -> ParticipantState {
        match self.state.sent_by(leg).map(|transmission| transmission.state) {
            Some(TransmissionState::TransmitTaken) => ParticipantState::Permitted,
            Some(TransmissionState::PendingTransmissionRevoke { .. }) => ParticipantState::PendingRevoke,
            None if call.is_retransmitting_revoke(leg) => ParticipantState::NotPermittedButSendsMedia,
            None if self.state.active().is_empty() => ParticipantState::NotPermittedAndIdle,
            None => ParticipantState::NotPermittedAndTaken,
        }
    }

    fn senders(&self) -> Vec<LegId> {
        self.state.active().iter().map(|transmission| transmission.request.leg).collect()
    }

    fn snapshot_senders(&self) -> Vec<snapshot::Sender> {
        Vec::from_iter(self.state.active().iter().map(|transmission| snapshot::Sender {
            request: transmission.request.snapshot(),
            ssrcs: transmission.identity.ssrcs.snapshot(),
            viewers: transmission.receivers.iter().map(|(LegId(receiver), ())| receiver).collect(),
            is_revoked: transmission.is_being_revoked(),
        }))
    }

    fn restore_sender(&mut self, call: &mut ControlledCall<'_>, request: Request, sender: &snapshot::Sender) {
        // A sender who is being revoked must not get Transmission Granted again. `InAnswer` sends no message.
        let delivery = if sender.is_revoked { GrantDelivery::InAnswer } else { GrantDelivery::Retransmitted };
        let index = self.enter_taken(call, Transmission::new(call, request, Ssrcs::restore(sender.ssrcs)), delivery);
        let transmission = &mut self.state.active_mut()[index];
        reception_control::restore_receivers(call, transmission, &sender.viewers);
        if sender.is_revoked {
            transmission.revoke(call, call.revoke_message(&RejectCause::OTHER));
        }
    }
}

impl TransmissionControl {
    pub fn reception(&mut self) -> ReceptionControl<'_> {
        ReceptionControl { state: &mut self.reception_state, active: self.state.active_mut() }
    }

    pub fn handle_key_frame_request(&mut self, call: &mut ControlledCall<'_>, from: LegId, ssrc: Ssrc) {
        for transmission in self.state.active_mut() {
            if transmission.identity.ssrcs.contains(ssrc) && transmission.receivers.contains(from) {
                transmission.request_key_frame(call);
            }
        }
    }

    /// 6.3.4.4.2: enters "G: Transmit Taken" with one more transmission, and returns the index of that transmission.
    fn enter_taken(&mut self, call: &mut ControlledCall<'_>, new: Transmission, delivery: GrantDelivery) -> usize {
        call.plane.permit(new.request.leg, new.identity.ssrcs);
        call.send_granted(new.request.leg, new.transmission_granted(call), delivery);
        if let State::TransmitTaken(active) = &mut self.state {
            active.reserve_exact(1);
            active.push(new);
        } else {
            self.state = State::TransmitTaken(vec![new]);
        }
        self.state.active().len() - 1
    }

    fn handle_end_request(&mut self, call: &mut ControlledCall<'_>, from: LegId) {
        // 6.3.4.4.6 in "G: Transmit Taken", 6.3.4.5.4 in "G: pending Transmission Revoke".
        if let Some(granted) = self.state.sent_by(from) {
            call.send(from, &granted.message(call, MessageKind::TransmissionEndResponse));
            return self.end_transmission(call, from);
        }
        // 6.3.5.3.7, 6.3.5.4.5 and 6.3.5.7.4: the participant has no permission. These clauses send no Transmission
        // End Response, but the client waits for one (6.2.4.6.4).
        call.withdraw_request(from);
        call.send(from, &ControlMessage::new(MessageKind::TransmissionEndResponse));
        let State::TransmitTaken(active) = &self.state else { return call.send_idle([from]) };
        active.iter().for_each(|transmission| reception_control::send_notification(call, transmission, from));
    }

    /// Starts or stops another participant's transmission. TS 24.581 defines only the messages, so the procedure
    /// follows TS 23.281 7.7.1.3.7.
    fn handle_remote_request(&mut self, call: &mut ControlledCall<'_>, from: LegId, message: &ControlMessage) {
        let user = message.get(field::USER_ID).filter(|_| call.participant(from).may_control_remotely);
        let target = call.legs_except(from).find(|leg| Some(&call.participant(*leg).user) == user.as_ref());
        let (response, succeeded) = if message.kind == MessageKind::RemoteTransmissionRequest {
            // The server arbitrates as if the target had sent a Transmission Request.
            let request =
                target.and_then(|leg| call.admit_request(leg, &ControlMessage::new(MessageKind::TransmissionRequest)));
            let granted = request.is_some_and(|request| {
                self.handle_request(call, request, GrantDelivery::Retransmitted);
                self.state_towards(call, request.leg) == ParticipantState::Permitted
            });
            (MessageKind::RemoteTransmissionResponse, granted)
        } else {
            let transmission = self.state.active_mut().iter_mut().find(|it| Some(it.request.leg) == target);
            let revoked = transmission.map(|it| it.revoke(call, call.revoke_message(&RejectCause::TERMINATE)));
            (MessageKind::RemoteTransmissionCancelResponse, revoked.is_some())
        };
        call.send(from, &ControlMessage::new(response).with(field::RESULT, &succeeded));
    }

    /// Ends the transmission of `sender`, if there is one. The first queued request is then granted. If the queue is
    /// empty and Cx is zero, the call enters "G: Transmit Idle" (6.3.4.3.2).
    fn end_transmission(&mut self, call: &mut ControlledCall<'_>, sender: LegId) {
        let State::TransmitTaken(active) = &mut self.state else { return };
        let Some(index) = active.iter().position(|transmission| transmission.request.leg == sender) else { return };
        let ended = active.remove(index);
        call.end_permission(sender);
        let next = call.dequeue_first();
        self.reception().handle_ended_transmission(call, &ended);
        match next {
            Some(next) => _ = self.grant(call, next, GrantDelivery::Retransmitted),
            None if self.state.active().is_empty() => self.enter_idle(IdleTimers::start(call)),
            None => {}
        }
    }
}
