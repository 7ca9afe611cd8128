//! The general state machine of the floor control server (TS 24.380 6.3.4), which allows one talker at a time.

use std::time::Duration;

use self::FloorControl::{FloorIdle, FloorTaken, PendingFloorRevoke, StartStop};
use super::arbitration::{ArbitrationLogic, IdleTimers};
use super::context::{GrantDelivery, Inactive};
use super::participants::{ControlledCall, ParticipantState, QueueOutcome};
use super::queue::Request;
use crate::media_plane_control::Ssrcs;
use crate::sip::LegId;
use crate::snapshot;
use crate::time::Moment;
use crate::wire::Ssrc;
use crate::wire::control::cause::RejectCause;
use crate::wire::control::{ControlMessage, MessageKind, field};

/// The states of general floor control (6.3.4).
pub enum FloorControl {
    /// "Start-stop" (6.3.4.2).
    StartStop,
    /// "G: Floor Idle" (6.3.4.3).
    FloorIdle(IdleTimers),
    /// "G: Floor Taken" (6.3.4.4).
    FloorTaken(Talker),
    /// "G: pending Floor Revoke" (6.3.4.5). The talker is still heard until T3 (Stop talking grace) expires.
    PendingFloorRevoke { talker: Talker, t3: Moment },
}

/// The participant who has the floor.
#[derive(Clone, Copy)]
pub struct Talker {
    request: Request,
    ssrc: Ssrc,
    granted_at: Moment,
    /// The earliest time at which T1 (End of RTP media) or T2 (Stop talking) could expire. RTP packets move both
    /// timers (6.3.4.4.5) but never reach this machine, so the timers are calculated only at this time.
    check_t1_t2_at: Moment,
}

impl ArbitrationLogic for FloorControl {
    fn enter_idle(&mut self, timers: IdleTimers) {
        *self = FloorIdle(timers);
    }

    fn grant(&mut self, call: &mut ControlledCall<'_>, request: Request, delivery: GrantDelivery) -> Ssrcs {
        let ssrc = call.choose_ssrc(call.participant(request.leg).proposed_ssrcs.audio, &[]);
        self.enter_taken(call, request, ssrc, delivery);
        Ssrcs { audio: Some(ssrc), video: None }
    }

    fn handle_request(&mut self, call: &mut ControlledCall<'_>, request: Request, delivery: GrantDelivery) {
        let from = request.leg;
        match *self {
            // 6.3.4.3.3: the floor is free.
            StartStop | FloorIdle(_) => _ = self.grant(call, request, delivery),
            // 6.3.4.4.8: the talker asks again, so the Floor Granted was lost.
            FloorTaken(talker) if talker.request.leg == from => {
                call.send(from, &call.with_indicator(from, talker.floor_granted(call)));
            }
            // 6.3.5.4.4: another participant asks.
            FloorTaken(talker) => match call.queue_or_deny(request, Some(talker.request)) {
                // 6.3.4.4.7: the request is pre-emptive.
                QueueOutcome::PreEmpts => self.revoke(call, &RejectCause::PRE_EMPTED),
                // 6.3.4.4.4: a talker in an emergency or imminent peril may pass T2 only until somebody else asks.
                QueueOutcome::QueuedOrDenied if talker.has_t2_expired(call) => {
                    self.revoke(call, &RejectCause::BURST_TOO_LONG)
                }
                QueueOutcome::QueuedOrDenied => {}
            },
            // 6.3.5.6: the talker must release the floor before asking again.
            PendingFloorRevoke { talker, .. } if talker.request.leg == from => call.deny(from, &RejectCause::OTHER),
            // 6.3.5.4.4: the floor is already being revoked, so there is nobody to pre-empt.
            PendingFloorRevoke { .. } => _ = call.queue_or_deny(request, None),
        }
    }

    fn apply_urgency(&mut self, call: &mut ControlledCall<'_>) {
        let (FloorTaken(talker) | PendingFloorRevoke { talker, .. }) = self else { return };
        let participant = call.participant(talker.request.leg);
        talker.request.urgency = participant.urgency;
        if !participant.may_request() {
            self.revoke(call, &RejectCause::NO_PERMISSION);
        }
    }

    fn pre_empt_for_queue(&mut self, call: &mut ControlledCall<'_>) {
        // 6.3.4.4.7.
        if matches!(self, FloorTaken(talker) if call.does_queue_pre_empt(talker.request)) {
            self.revoke(call, &RejectCause::PRE_EMPTED);
        }
    }

    fn handle_message(&mut self, call: &mut ControlledCall<'_>, from: LegId, message: &ControlMessage) {
        match message.kind {
            MessageKind::FloorRequest => {
                if let Some(request) = call.admit_request(from, message) {
                    self.handle_request(call, request, GrantDelivery::Once);
                }
            }
            MessageKind::FloorRelease => self.handle_release(call, from),
            MessageKind::FloorQueuePositionRequest => call.send_queue_position(from),
            // 6.3.4.1: a message for which there is no procedure is discarded.
            _ => {}
        }
    }

    fn handle_join(&mut self, call: &mut ControlledCall<'_>, leg: LegId) {
        // 6.3.5.2.2: the new participant gets Floor Idle or Floor Taken.
        let Some(talker) = self.talker() else { return call.send_idle([leg]) };
        if call.participant(leg).may_receive {
            call.plane.open_path(talker.request.leg, leg);
        }
        talker.send_floor_taken(call, [leg]);
    }

    fn handle_leave(&mut self, call: &mut ControlledCall<'_>, leg: LegId) {
        // 6.3.4.4.11: the talker has left the call.
        if self.talker().is_some_and(|talker| talker.request.leg == leg) {
            self.free_floor(call, leg);
        }
    }

    fn handle_timeout(&mut self, call: &mut ControlledCall<'_>) -> Option<Inactive> {
        if self.deadline().is_some_and(|deadline| deadline <= call.now) {
            self.handle_talker_timers(call);
        }
        call.send_due_retransmissions();
        let FloorIdle(timers) = self else { return None };
        timers.handle_timeout(call)
    }

    fn deadline(&self) -> Option<Moment> {
        match self {
            StartStop => None,
            FloorIdle(timers) => Some(timers.deadline()),
            FloorTaken(talker) => Some(talker.check_t1_t2_at),
            PendingFloorRevoke { talker, t3 } => Some(talker.check_t1_t2_at.min(*t3)),
        }
    }

    fn state_towards(&self, call: &ControlledCall<'_>, leg: LegId) -> ParticipantState {
        match self {
            FloorTaken(talker) if talker.request.leg == leg => ParticipantState::Permitted,
            PendingFloorRevoke { talker, .. } if talker.request.leg == leg => ParticipantState::PendingRevoke,
            _ if call.is_retransmitting_revoke(leg) => ParticipantState::NotPermittedButSendsMedia,
            StartStop | FloorIdle(_) => ParticipantState::NotPermittedAndIdle,
            FloorTaken(_) | PendingFloorRevoke { .. } => ParticipantState::NotPermittedAndTaken,
        }
    }

    fn senders(&self) -> Vec<LegId> {
        Vec::from_iter(self.talker().map(|talker| talker.request.leg))
    }

    fn snapshot_senders(&self) -> Vec<snapshot::Sender> {
        Vec::from_iter(self.talker().map(|talker| snapshot::Sender {
            request: talker.request.snapshot(),
            ssrcs: [Some(talker.ssrc.0), None],
            viewers: Vec::new(),
            is_revoked: matches!(self, PendingFloorRevoke { .. }),
        }))
    }

    fn restore_sender(&mut self, call: &mut ControlledCall<'_>, request: Request, sender: &snapshot::Sender) {
        // A talker who is being revoked must not get Floor Granted again.
        let delivery = if sender.is_revoked { GrantDelivery::InAnswer } else { GrantDelivery::Retransmitted };
        self.enter_taken(call, request, Ssrc(sender.ssrcs[0].unwrap_or_default()), delivery);
        if sender.is_revoked {
            self.revoke(call, &RejectCause::OTHER);
        }
    }
}

impl FloorControl {
    /// 6.3.4.4.2: enters "G: Floor Taken". The talker gets Floor Granted, and all others get Floor Taken.
    fn enter_taken(&mut self, call: &mut ControlledCall<'_>, request: Request, ssrc: Ssrc, delivery: GrantDelivery) {
        // Clients of earlier releases choose their own SSRC, so the leg alone identifies the talker.
        call.plane.permit(request.leg, Ssrcs::default());
        for listener in call.legs_except(request.leg) {
            if call.participant(listener).may_receive {
                call.plane.open_path(request.leg, listener);
            }
        }
        let check_t1_t2_at = call.now + call.policy.t1_end_of_rtp_media.min(call.policy.t2_stop_talking);
        let talker = Talker { request, ssrc, granted_at: call.now, check_t1_t2_at };
        call.send_granted(request.leg, talker.floor_granted(call), delivery);
        talker.send_floor_taken(call, call.legs_except(request.leg));
        *self = FloorTaken(talker);
    }

    /// 6.3.4.5.2: enters "G: pending Floor Revoke" from "G: Floor Taken". In any other state nothing happens.
    fn revoke(&mut self, call: &mut ControlledCall<'_>, cause: &RejectCause) {
        if let FloorTaken(talker) = *self {
            call.send_revoke(talker.request.leg, call.revoke_message(cause));
            *self = PendingFloorRevoke { talker, t3: call.now + call.policy.t3_stop_talking_grace };
        }
    }

    /// 6.3.4.3.2: enters "G: Floor Idle", or grants the first queued request with no Floor Idle in between.
    fn free_floor(&mut self, call: &mut ControlledCall<'_>, talker: LegId) {
        call.end_permission(talker);
        match call.dequeue_first() {
            Some(next) => _ = self.grant(call, next, GrantDelivery::Retransmitted),
            None => self.enter_idle(IdleTimers::start(call)),
        }
    }

    fn handle_release(&mut self, call: &mut ControlledCall<'_>, from: LegId) {
        call.withdraw_request(from);
        match self.talker() {
            // 6.3.4.4.6 in "G: Floor Taken", 6.3.4.5.4 in "G: pending Floor Revoke".
            Some(talker) if talker.request.leg == from => self.free_floor(call, from),
            // 6.3.5.4.5 in "U: not permitted and Floor Taken", 6.3.5.7.4 in "U: not permitted but sends media".
            Some(talker) => talker.send_floor_taken(call, [from]),
            // 6.3.5.3.7 in "U: not permitted and Floor Idle", 6.3.5.7.4 in "U: not permitted but sends media".
            None => call.send_idle([from]),
        }
    }

    fn handle_talker_timers(&mut self, call: &mut ControlledCall<'_>) {
        let (now, is_taken) = (call.now, matches!(self, FloorTaken(_)));
        let (FloorTaken(talker) | PendingFloorRevoke { talker, .. }) = self else { return };
        let Request { leg, urgency, .. } = talker.request;
        let activity = call.plane.activity(leg);
        let t1 = activity.last.unwrap_or(talker.granted_at) + call.policy.t1_end_of_rtp_media;
        // T2 starts with the first RTP packet. If no packet has arrived, the first may arrive at any time from now.
        let t2 = activity.first.unwrap_or(now) + call.policy.t2_stop_talking;
        talker.check_t1_t2_at = if is_taken && t2 > now { t1.min(t2) } else { t1 };
        match *self {
            // 6.3.4.4.3 and 6.3.4.5.6: T1 has expired.
            FloorTaken(_) | PendingFloorRevoke { .. } if t1 <= now => self.free_floor(call, leg),
            // 6.3.4.5.5: T3 has expired.
            PendingFloorRevoke { t3, .. } if t3 <= now => self.free_floor(call, leg),
            // The purpose of T2 is to share the floor. So a user who has raised an emergency or imminent peril
            // keeps the floor while nobody else asks.
            FloorTaken(_) if urgency.is_raised() && call.participants.queue.requests().is_empty() => {}
            // 6.3.4.4.4: T2 has expired.
            FloorTaken(_) if t2 <= now => self.revoke(call, &RejectCause::BURST_TOO_LONG),
            _ => {}
        }
    }

    fn talker(&self) -> Option<&Talker> {
        let (FloorTaken(talker) | PendingFloorRevoke { talker, .. }) = self else { return None };
        Some(talker)
    }
}

impl Talker {
    /// Builds Floor Granted. The Duration field holds the remainder of T2.
    fn floor_granted(&self, call: &ControlledCall<'_>) -> ControlMessage {
        let left = call.policy.t2_stop_talking.saturating_sub(self.time_talked(call).unwrap_or_default());
        ControlMessage::new(MessageKind::FloorGranted)
            .with(field::DURATION, &u16::try_from(left.as_secs()).unwrap_or(u16::MAX))
            .with(field::PRIORITY, &self.request.priority)
            .with(field::AUDIO_SSRC, &self.ssrc)
    }

    fn has_t2_expired(&self, call: &ControlledCall<'_>) -> bool {
        self.time_talked(call).is_some_and(|talked| talked >= call.policy.t2_stop_talking)
    }

    /// The time since the talker's first RTP packet, if a packet has arrived.
    fn time_talked(&self, call: &ControlledCall<'_>) -> Option<Duration> {
        call.plane.activity(self.request.leg).first.map(|first| call.now.since(first))
    }

    /// Sends Floor Taken. The message asks for a Floor Ack, because no later message would make up for its loss.
    fn send_floor_taken(&self, call: &mut ControlledCall<'_>, to: impl IntoIterator<Item = LegId>) {
        let sequence = call.next_sequence_number();
        for listener in to {
            let taken = ControlMessage::new(MessageKind::FloorTaken)
                .with(field::SENDER, &call.participant(self.request.leg).user)
                .with(field::PERMISSION_TO_REQUEST, &call.participant(listener).may_request())
                .with(field::SEQUENCE_NUMBER, &sequence);
            let taken = call.with_indicator(listener, taken).with(field::AUDIO_SSRC, &self.ssrc);
            call.send_until_acknowledged(listener, self.request.leg, taken);
        }
    }
}
