//! The floor control server (TS 24.380 6.3) and the transmission control server (TS 24.581 6.3).
//!
//! | File | TS 24.380 (MCPTT) | TS 24.581 (MCVideo) |
//! |---|---|---|
//! | `floor_control.rs` | 6.3.4 | |
//! | `transmission_control.rs` | | 6.3.4 |
//! | `arbitration.rs` | 6.3.4.3, the idle state | 6.3.4.3, the idle state |
//! | `participants.rs` | 6.3.5 | 6.3.5 |
//! | `reception_control.rs` | | 6.3.6 and 6.3.7 |
//!
//! There is no "Releasing" state, because the call drops its control server when the call ends.

mod arbitration;
mod context;
mod floor_control;
mod participants;
mod queue;
mod reception_control;
mod retransmit;
mod snapshot;
mod transmission;
mod transmission_control;

use self::arbitration::{ArbitrationLogic, IdleTimers};
pub use self::context::{
    ControlContext, ControlPolicy, GrantDelivery, ImplicitRequest, Inactive, ParticipantInfo, RelayControl, RtpActivity,
};
use self::floor_control::FloorControl;
use self::participants::{ControlledCall, Participants};
use self::transmission_control::TransmissionControl;
use super::Ssrcs;
use crate::sip::LegId;
use crate::time::{Moment, earliest};
use crate::wire::control::{ControlMessage, ControlProtocol, Source};
use crate::wire::{Identity, Priority, Service, Ssrc, Urgency};

/// The floor control server or the transmission control server of one call.
pub struct ControlServer {
    participants: Participants,
    machine: Machine,
}

/// The general state machine (6.3.4) of the call's service.
enum Machine {
    Floor(FloorControl),
    Transmission(TransmissionControl),
}

impl Machine {
    fn logic(&self) -> &dyn ArbitrationLogic {
        match self {
            Self::Floor(floor) => floor,
            Self::Transmission(transmission) => transmission,
        }
    }

    fn logic_mut(&mut self) -> &mut dyn ArbitrationLogic {
        match self {
            Self::Floor(floor) => floor,
            Self::Transmission(transmission) => transmission,
        }
    }
}

impl ControlServer {
    /// Makes a server in the state "Start-stop". The caller must then start the server, or restore a snapshot.
    pub fn new(
        service: Service,
        urgency: Urgency,
        participants: impl IntoIterator<Item = (LegId, ParticipantInfo)>,
    ) -> Self {
        let machine = match service {
            Service::McPtt => Machine::Floor(FloorControl::StartStop),
            Service::McVideo => Machine::Transmission(TransmissionControl::default()),
        };
        Self { participants: Participants::new(ControlProtocol::of(service), urgency, participants), machine }
    }

    /// Leaves "Start-stop" (6.3.4.2). If an implicit request is granted, returns the SSRCs to send with.
    pub fn start(&mut self, context: &mut ControlContext<'_>, implicit: Option<ImplicitRequest>) -> Option<Ssrcs> {
        let call = &mut ControlledCall::new(&mut self.participants, context);
        if let Machine::Transmission(transmission) = &mut self.machine {
            transmission.reception().update_state(call);
        }
        let Some(implicit) = implicit.filter(|implicit| call.participant(implicit.leg).may_request()) else {
            self.machine.logic_mut().enter_idle(IdleTimers::start(call));
            return None;
        };
        let request = call.request_of(implicit.leg, Priority(u8::MAX));
        Some(self.machine.logic_mut().grant(call, request, implicit.delivery))
    }

    /// Applies the start or the end of an emergency or imminent peril. Queued requests are arbitrated again.
    pub fn set_urgency(
        &mut self,
        context: &mut ControlContext<'_>,
        of_call: Urgency,
        of_user: impl Fn(&Identity) -> Urgency,
    ) {
        let (call, logic) = (&mut ControlledCall::new(&mut self.participants, context), self.machine.logic_mut());
        let changed_requests = call.set_urgency(of_call, of_user);
        logic.apply_urgency(call);
        for request in changed_requests {
            logic.handle_request(call, request, GrantDelivery::Retransmitted);
        }
        logic.pre_empt_for_queue(call);
    }

    /// Handles the implicit request of a re-INVITE.
    pub fn handle_implicit_request(&mut self, context: &mut ControlContext<'_>, from: LegId) {
        let call = &mut ControlledCall::new(&mut self.participants, context);
        if call.participants.contains(from) && call.participant(from).may_request() {
            let request = call.request_of(from, Priority(u8::MAX));
            self.machine.logic_mut().handle_request(call, request, GrantDelivery::Retransmitted);
        }
    }

    /// Adds a participant to a running call (6.3.5.2.2).
    pub fn join(&mut self, context: &mut ControlContext<'_>, leg: LegId, info: ParticipantInfo) {
        self.participants.add(leg, info);
        self.machine.logic_mut().handle_join(&mut ControlledCall::new(&mut self.participants, context), leg);
    }

    /// Removes a participant (6.3.5.8.2).
    pub fn leave(&mut self, context: &mut ControlContext<'_>, leg: LegId) {
        let call = &mut ControlledCall::new(&mut self.participants, context);
        call.remove_participant(leg);
        self.machine.logic_mut().handle_leave(call, leg);
    }

    /// Handles a receiver's report that it has lost the picture of the transmission with this SSRC.
    pub fn handle_key_frame_request(&mut self, context: &mut ControlContext<'_>, from: LegId, ssrc: Ssrc) {
        if let Machine::Transmission(transmission) = &mut self.machine {
            let call = &mut ControlledCall::new(&mut self.participants, context);
            transmission.handle_key_frame_request(call, from, ssrc);
        }
    }

    /// Handles the control messages in one datagram. A message that asks for an Ack gets the Ack first.
    pub fn handle_datagram(&mut self, context: &mut ControlContext<'_>, from: LegId, datagram: &[u8]) {
        /// The limit keeps one datagram from causing a flood of responses.
        const MAX_MESSAGES: usize = 8;
        if !self.participants.contains(from) {
            return;
        }
        let protocol = self.participants.protocol;
        let call = &mut ControlledCall::new(&mut self.participants, context);
        let messages = ControlMessage::parse_all(datagram).filter(|(_, message)| message.kind.protocol() == protocol);
        for (_, message) in messages.take(MAX_MESSAGES) {
            if let Some(ack) = message.acknowledgement(Source::CONTROLLING_FUNCTION) {
                call.send(from, &ack);
            }
            match message.acknowledged() {
                Some(kind) => call.participants.retransmissions.handle_ack(from, kind),
                None => self.machine.logic_mut().handle_message(call, from, &message),
            }
        }
    }

    /// Handles the relay's report that it has dropped RTP from a participant who has no permission to send.
    pub fn handle_unpermitted_media(&mut self, context: &mut ControlContext<'_>, from: LegId) {
        let call = &mut ControlledCall::new(&mut self.participants, context);
        if call.participants.contains(from) {
            call.handle_unpermitted_media(from, self.machine.logic().state_towards(call, from));
        }
    }

    pub fn handle_timeout(&mut self, context: &mut ControlContext<'_>) -> Option<Inactive> {
        self.machine.logic_mut().handle_timeout(&mut ControlledCall::new(&mut self.participants, context))
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.participants.retransmissions.deadline(), self.machine.logic().deadline()])
    }

    /// The participants who have permission to send, including those whose permission is being revoked.
    pub fn senders(&self) -> Vec<LegId> {
        self.machine.logic().senders()
    }
}
