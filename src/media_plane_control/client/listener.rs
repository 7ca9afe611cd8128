//! The part of the floor participant that tracks who else is talking (TS 24.380 6.2.4).

use std::time::Duration;

use super::interface::{ControlEvent, Shared};
use crate::media_plane_control::SenderIdentity;
use crate::time::Moment;
use crate::wire::control::{ControlMessage, MessageKind, field};

/// T103 (End of RTP media).
const T103: Duration = Duration::from_secs(4);
/// A message whose sequence number is this close behind the latest number is a retransmission, or has been overtaken.
const DUPLICATE_WINDOW: u16 = 16;

/// The floor participant's knowledge of the current talker.
#[derive(Default)]
pub struct Listener {
    talker: Option<SenderIdentity>,
    t103: Option<Moment>,
    last_sequence: Option<u16>,
}

impl Listener {
    pub fn is_duplicate(&self, message: &ControlMessage) -> bool {
        let numbers = self.last_sequence.zip(message.get(field::SEQUENCE_NUMBER));
        numbers.is_some_and(|(last, this)| last.wrapping_sub(this) < DUPLICATE_WINDOW)
    }

    /// Clears the talker if the message is Floor Granted. The user thus learns that the previous talker has stopped
    /// before learning of the grant.
    pub fn handle_grant(&mut self, shared: &mut Shared, now: Moment, message: &ControlMessage) {
        if message.kind == MessageKind::FloorGranted {
            self.set_talker(shared, now, None);
        }
    }

    /// Handles Floor Taken and Floor Idle, in the same way in every state (for example 6.2.4.3 and 6.2.4.9.3).
    pub fn handle_message(&mut self, shared: &mut Shared, now: Moment, message: &ControlMessage) {
        self.last_sequence = message.get(field::SEQUENCE_NUMBER).or(self.last_sequence);
        match message.kind {
            MessageKind::FloorTaken => self.set_talker(shared, now, Some(SenderIdentity::of(message))),
            MessageKind::FloorIdle => self.set_talker(shared, now, None),
            _ => {}
        }
    }

    /// 6.2.4.3.4: each RTP packet restarts T103, which runs only while somebody is talking.
    pub fn restart_t103(&mut self, now: Moment) {
        self.t103 = self.talker.as_ref().map(|_| now + T103);
    }

    pub fn handle_timeout(&mut self, shared: &mut Shared, now: Moment) {
        // 6.2.4.3.6: the talker's RTP has stopped, so the floor counts as idle.
        if now.take_if_expired(&mut self.t103) {
            self.set_talker(shared, now, None);
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.t103
    }

    fn set_talker(&mut self, shared: &mut Shared, now: Moment, talker: Option<SenderIdentity>) {
        if self.talker != talker {
            if let Some(former) = std::mem::replace(&mut self.talker, talker.clone()) {
                shared.notify(ControlEvent::SenderStopped(former));
            }
            if let Some(talker) = talker {
                shared.notify(ControlEvent::SenderStarted(talker));
            }
        }
        self.restart_t103(now);
    }
}
