//! The floor participant (TS 24.380 6.2.4) and the transmission participant (TS 24.581 6.2.4 and 6.2.5).

mod interface;
mod listener;
mod permission;
mod reception;
mod retransmit;

use self::interface::Shared;
pub use self::interface::{ControlEvent, ControlOutput, ImplicitRequestOutcome, NegotiatedControl, ReportedCause};
use self::listener::Listener;
use self::permission::PermissionState;
use self::reception::Reception;
use crate::time::{Moment, earliest};
use crate::wire::control::{ControlMessage, ControlProtocol, Source};
use crate::wire::{Priority, Service, Ssrc, Urgency};

/// The client's side of floor control, or of transmission and reception control, in one call.
pub struct ClientParticipant {
    shared: Shared,
    permission: PermissionState,
    /// Tracks the talker in an MCPTT call. It stays empty in an MCVideo call.
    listener: Listener,
    /// Tracks the transmissions in an MCVideo call. It stays empty in an MCPTT call.
    reception: Reception,
}

impl ClientParticipant {
    pub fn new(now: Moment, negotiated: NegotiatedControl, initial: ImplicitRequestOutcome) -> Self {
        let mut shared = Shared { negotiated, outputs: Default::default() };
        let permission = PermissionState::new(&mut shared, now, initial);
        Self { shared, permission, listener: Listener::default(), reception: Reception::default() }
    }

    /// Asks for permission to send. Without a `priority`, the request has the highest priority that was negotiated.
    pub fn request(&mut self, now: Moment, priority: Option<Priority>) {
        let max_priority = self.shared.negotiated.max_priority;
        self.permission.request(&mut self.shared, now, priority.unwrap_or(max_priority).min(max_priority));
    }

    pub fn set_urgency(&mut self, urgency: Urgency) {
        self.shared.negotiated.urgency = urgency;
    }

    /// Gives the permission up, or withdraws the request for it.
    pub fn release(&mut self, now: Moment) {
        self.permission.release(&mut self.shared, now);
    }

    pub fn request_queue_position(&mut self, now: Moment) {
        self.permission.request_queue_position(&mut self.shared, now);
    }

    pub fn may_send(&self) -> bool {
        self.permission.is_held()
    }

    /// Asks to receive the transmission that has this SSRC.
    pub fn start_receiving(&mut self, now: Moment, stream: Ssrc) {
        self.reception.start(&mut self.shared, now, stream);
    }

    pub fn stop_receiving(&mut self, now: Moment, stream: Ssrc) {
        self.reception.stop(&mut self.shared, now, stream);
    }

    /// Records that an RTP packet has arrived, and returns whether the packet is to be played.
    pub fn admit_media(&mut self, now: Moment, ssrc: Ssrc) -> bool {
        if self.shared.negotiated.service == Service::McVideo {
            return self.reception.admit_media(&mut self.shared, ssrc);
        }
        self.listener.restart_t103(now);
        !self.permission.is_held()
    }

    /// Handles the control messages in one datagram. A message that asks for an Ack gets the Ack first, even if the
    /// message is a duplicate.
    pub fn handle_datagram(&mut self, now: Moment, datagram: &[u8]) {
        let protocol = ControlProtocol::of(self.shared.negotiated.service);
        for (_, message) in ControlMessage::parse_all(datagram).filter(|(_, m)| m.kind.protocol() == protocol) {
            if let Some(ack) = message.acknowledgement(Source::PARTICIPANT) {
                self.shared.send(ack);
            }
            if protocol != ControlProtocol::Floor {
                self.permission.handle_message(&mut self.shared, now, &message);
                self.reception.handle_message(&mut self.shared, now, &message);
            } else if !self.listener.is_duplicate(&message) {
                self.listener.handle_grant(&mut self.shared, now, &message);
                self.permission.handle_message(&mut self.shared, now, &message);
                self.listener.handle_message(&mut self.shared, now, &message);
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.permission.handle_timeout(&mut self.shared, now);
        self.listener.handle_timeout(&mut self.shared, now);
        self.reception.handle_timeout(&mut self.shared, now);
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.permission.deadline(), self.listener.deadline(), self.reception.deadline()])
    }

    pub fn poll(&mut self) -> Option<ControlOutput> {
        self.shared.outputs.pop_front()
    }
}
