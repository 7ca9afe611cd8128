//! The reception control server (TS 24.581 6.3.6 and 6.3.7), which decides who receives which transmission.
//!
//! The state towards one participant (6.3.7) is not stored. A participant is in "U: permitted to receive" (6.3.7.4)
//! while it is among the receivers of any transmission, and in "U: not permitted to receive" (6.3.7.3) otherwise.
//!
//! The standard retransmits neither Media Transmission Notification nor Transmission End Notify. This server asks for
//! an Ack and retransmits both, because a participant who missed a notification would never see the video.

use super::context::Inactive;
use super::participants::ControlledCall;
use super::transmission::Transmission;
use crate::media_plane_control::SenderIdentity;
use crate::sip::LegId;
use crate::time::Moment;
use crate::wire::control::cause::RejectCause;
use crate::wire::control::{ControlMessage, MessageKind, ReceptionMode, field};

/// The states of general reception control (6.3.6).
#[derive(Default)]
pub enum ReceptionState {
    /// "Start-stop".
    #[default]
    StartStop,
    /// "Gr: Reception Idle" (6.3.6.3): nobody receives. T5 (Reception Inactivity) runs if it is configured.
    ReceptionIdle { t5: Option<Moment> },
    /// "Gr: Reception accepted" (6.3.6.4): at least one transmission has a receiver.
    ReceptionAccepted,
}

impl ReceptionState {
    pub fn t5(&self) -> Option<Moment> {
        if let Self::ReceptionIdle { t5 } = self { *t5 } else { None }
    }
}

/// The reception control server of one call: its state, and the transmissions that it distributes.
pub struct ReceptionControl<'a> {
    pub state: &'a mut ReceptionState,
    /// All transmissions of the call. A parameter named `index` selects one of them.
    pub active: &'a mut [Transmission],
}

impl ReceptionControl<'_> {
    /// Enters "Gr: Reception Idle" and restarts T5 if nobody receives (6.3.6.3.2). Otherwise enters "Gr: Reception
    /// accepted".
    pub fn update_state(&mut self, call: &ControlledCall<'_>) {
        let is_idle = self.active.iter().all(|transmission| transmission.receivers.is_empty());
        let t5 = call.policy.t5_reception_inactivity.map(|duration| call.now + duration);
        *self.state = if is_idle { ReceptionState::ReceptionIdle { t5 } } else { ReceptionState::ReceptionAccepted };
    }

    /// Notifies all participants but the sender: 6.3.6.3.3 in "Gr: Reception Idle", and 6.3.6.4 in "Gr: Reception
    /// accepted".
    pub fn handle_new_transmission(&mut self, call: &mut ControlledCall<'_>, index: usize) {
        if !is_automatic(call) {
            self.active[index].update_t11(call);
        }
        for leg in call.legs_except(self.active[index].request.leg) {
            self.offer_transmission(call, index, leg);
        }
    }

    /// 6.3.7.3.3: notifies one participant of a transmission. In automatic mode the participant becomes a receiver.
    fn offer_transmission(&mut self, call: &mut ControlledCall<'_>, index: usize, to: LegId) {
        if self.check_receiver(call, to) == Err(RejectCause::TOO_MANY_STREAMS) {
            self.end_less_urgent_reception(call, index, to);
        }
        if is_automatic(call) && self.check_receiver(call, to).is_ok() {
            self.add_receiver(call, index, to);
        }
        send_notification(call, &self.active[index], to);
    }

    /// 6.3.7.2.2: notifies a new participant of each transmission.
    pub fn handle_join(&mut self, call: &mut ControlledCall<'_>, leg: LegId) {
        (0..self.active.len()).for_each(|index| self.offer_transmission(call, index, leg));
    }

    pub fn handle_leave(&mut self, call: &mut ControlledCall<'_>, leg: LegId) {
        (0..self.active.len()).for_each(|index| self.remove_receiver(call, index, leg));
    }

    /// Offers the running transmissions again, because the call has become an emergency or imminent peril call.
    pub fn switch_to_automatic(&mut self, call: &mut ControlledCall<'_>) {
        for index in 0..self.active.len() {
            for leg in call.legs_except(self.active[index].request.leg) {
                if !self.active[index].receivers.contains(leg) {
                    self.offer_transmission(call, index, leg);
                }
            }
        }
    }

    /// 6.3.6.3.8 and 6.3.6.4.11: sends Transmission End Notify to all participants but the sender.
    pub fn handle_ended_transmission(&mut self, call: &mut ControlledCall<'_>, ended: &Transmission) {
        let notify = ended.message(call, MessageKind::TransmissionEndNotify);
        for leg in call.legs_except(ended.request.leg) {
            call.send_until_acknowledged(leg, ended.request.leg, notify.clone());
        }
        if !ended.receivers.is_empty() {
            self.update_state(call);
        }
    }

    /// Handles a Receive Media Request: 6.3.7.3.4 or 6.3.7.4.10, and then 6.3.6.3.6 or 6.3.6.4.3.
    pub fn handle_request(&mut self, call: &mut ControlledCall<'_>, from: LegId, request: &ControlMessage) {
        let wanted = SenderIdentity::of(request);
        let found =
            self.find(&wanted).filter(|index| self.active[*index].request.leg != from).ok_or(RejectCause::OTHER);
        let accepted = found.and_then(|index| {
            if !self.active[index].receivers.contains(from) {
                self.check_receiver(call, from)?;
                self.add_receiver(call, index, from);
            }
            Ok(&self.active[index])
        });
        match accepted {
            // The retransmissions are those of T6 (Reception Granted), 6.3.6.4.8.
            Ok(transmission) => {
                let response = transmission.message(call, MessageKind::ReceiveMediaResponse).with(field::RESULT, &true);
                call.send_until_acknowledged(from, transmission.request.leg, response);
            }
            Err(cause) => {
                let response = wanted.message(MessageKind::ReceiveMediaResponse, call.policy.video_ssrc_field);
                call.send(from, &response.with(field::RESULT, &false).with(field::REJECT_CAUSE, &cause));
            }
        }
    }

    /// 6.3.7.4.9 and 6.3.6.4.4: handles a Media Reception End Request.
    pub fn handle_end_request(&mut self, call: &mut ControlledCall<'_>, from: LegId, request: &ControlMessage) {
        let mut identity = SenderIdentity::of(request);
        if let Some(index) = self.find(&identity).filter(|index| self.active[*index].receivers.contains(from)) {
            let sender = self.active[index].request.leg;
            call.participants.retransmissions.stop(from, sender, MessageKind::ReceiveMediaResponse);
            identity = self.active[index].identity.clone();
            self.remove_receiver(call, index, from);
        }
        call.send(from, &identity.message(MessageKind::MediaReceptionEndResponse, call.policy.video_ssrc_field));
    }

    /// Takes a transmission off a participant's Active SSRC List, if it is on the list.
    fn remove_receiver(&mut self, call: &mut ControlledCall<'_>, index: usize, leg: LegId) {
        if self.active[index].receivers.remove(leg).is_some() {
            call.plane.close_path(self.active[index].request.leg, leg);
            self.active[index].update_t11(call);
            self.update_state(call);
        }
    }

    /// 6.3.6.3.5: when T5 expires it restarts, because signalling may keep the call.
    pub fn handle_timeout(&mut self, call: &ControlledCall<'_>) -> Option<Inactive> {
        self.state.t5().filter(|t5| *t5 <= call.now)?;
        self.update_state(call);
        Some(Inactive)
    }

    /// Puts a transmission on a participant's Active SSRC List, stops T11 and enters "Gr: Reception accepted".
    fn add_receiver(&mut self, call: &mut ControlledCall<'_>, index: usize, receiver: LegId) {
        let transmission = &mut self.active[index];
        let sender = transmission.request.leg;
        call.plane.open_path(sender, receiver);
        transmission.receivers.get_or_insert_with(receiver, || ());
        transmission.t11 = None;
        *self.state = ReceptionState::ReceptionAccepted;
        // A receiver can decode nothing before a key frame.
        transmission.request_key_frame(call);
        let notification = ControlMessage::new(MessageKind::MediaReceptionNotification)
            .with(field::USER_ID, &call.participant(receiver).user);
        let notification = transmission.identity.ssrcs.add_to(notification, call.policy.video_ssrc_field);
        // A sender waits only for the first receiver. Acks for many receivers would crowd out its other messages.
        match transmission.receivers.len() {
            1 => call.send_until_acknowledged(sender, sender, notification),
            _ => call.send(sender, &notification),
        }
    }

    /// Frees a place for transmission `index` at a receiver whose C9 is at its limit. The receiver loses its
    /// lowest-ranking transmission, provided that this transmission is less urgent than the new one (6.3.7.4).
    fn end_less_urgent_reception(&mut self, call: &mut ControlledCall<'_>, index: usize, receiver: LegId) {
        let received = (0..self.active.len()).filter(|other| self.active[*other].receivers.contains(receiver));
        let lowest = received.min_by_key(|other| self.active[*other].request.rank());
        let urgency = self.active[index].request.urgency;
        if let Some(lowest) = lowest.filter(|lowest| self.active[*lowest].request.urgency < urgency) {
            self.remove_receiver(call, lowest, receiver);
            let sender = self.active[lowest].request.leg;
            call.participants.retransmissions.stop(receiver, sender, MessageKind::ReceiveMediaResponse);
            call.participants.retransmissions.stop(receiver, sender, MessageKind::MediaTransmissionNotification);
            call.send(receiver, &self.active[lowest].message(call, MessageKind::MediaReceptionEndRequest));
        }
    }

    /// Checks that a participant may receive at all, and that its counter C9 is below the limit (6.3.7.4.10).
    fn check_receiver(&self, call: &ControlledCall<'_>, leg: LegId) -> Result<(), RejectCause> {
        let participant = call.participant(leg);
        let c9 = self.active.iter().filter(|transmission| transmission.receivers.contains(leg)).count();
        match participant.max_streams {
            _ if !participant.may_receive => Err(RejectCause::SEND_ONLY),
            Some(limit) if c9 >= limit as usize => Err(RejectCause::TOO_MANY_STREAMS),
            _ => Ok(()),
        }
    }

    fn find(&self, identity: &SenderIdentity) -> Option<usize> {
        identity.find(self.active.iter().map(|transmission| &transmission.identity))
    }
}

/// Restores the receivers from a snapshot. They have missed packets during the restart, so they need a key frame.
pub fn restore_receivers(call: &mut ControlledCall<'_>, transmission: &mut Transmission, receivers: &[u32]) {
    let sender = transmission.request.leg;
    let restored = receivers.iter().map(|leg| LegId(*leg)).filter(|leg| call.participants.contains(*leg));
    transmission.receivers = restored.map(|leg| (leg, ())).collect();
    transmission.receivers.legs().for_each(|receiver| call.plane.open_path(sender, receiver));
    transmission.update_t11(call);
    transmission.request_key_frame(call);
    call.legs_except(sender).for_each(|leg| send_notification(call, transmission, leg));
}

/// Sends Media Transmission Notification. The Reception Mode is automatic only if the participant is a receiver
/// already.
pub fn send_notification(call: &mut ControlledCall<'_>, transmission: &Transmission, to: LegId) {
    let is_forwarded = is_automatic(call) && transmission.receivers.contains(to);
    let mode = if is_forwarded { ReceptionMode::Automatic } else { ReceptionMode::Manual };
    let notification = transmission
        .message(call, MessageKind::MediaTransmissionNotification)
        .with(field::PERMISSION_TO_REQUEST, &call.participant(to).may_request())
        .with(field::RECEPTION_MODE, &mode);
    call.send_until_acknowledged(to, transmission.request.leg, call.with_indicator(to, notification));
}

/// Whether participants receive a transmission without asking for it.
fn is_automatic(call: &ControlledCall<'_>) -> bool {
    call.policy.reception_mode == ReceptionMode::Automatic || call.participants.urgency.is_raised()
}
