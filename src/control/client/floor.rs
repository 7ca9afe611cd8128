//! What a floor participant knows of the talker (TS 24.380 6.2.4).

use std::time::Duration;

use super::{Notice, Shared};
use crate::control::Subject;
use crate::time::Moment;
use crate::wire::control::{ControlMessage, Kind, field};

const T103: Duration = Duration::from_secs(4);
/// A sequence number this close behind the last is a repeat, or has been overtaken.
const REPEAT_WINDOW: u16 = 16;

#[derive(Default)]
pub struct Listener {
    talker: Option<Subject>,
    silent_at: Option<Moment>,
    last_sequence: Option<u16>,
}

impl Listener {
    pub fn has_seen(&self, message: &ControlMessage) -> bool {
        let numbers = self.last_sequence.zip(message.get(field::SEQUENCE));
        numbers.is_some_and(|(last, this)| last.wrapping_sub(this) < REPEAT_WINDOW)
    }

    /// The user hears that the last talker has stopped before it hears of its own grant.
    pub fn make_way_for(&mut self, shared: &mut Shared, now: Moment, message: &ControlMessage) {
        if message.kind == Kind::FloorGranted {
            self.set_talker(shared, now, None);
        }
    }

    pub fn handle_message(&mut self, shared: &mut Shared, now: Moment, message: &ControlMessage) {
        self.last_sequence = message.get(field::SEQUENCE).or(self.last_sequence);
        match message.kind {
            Kind::FloorTaken => self.set_talker(shared, now, Some(Subject::of(message))),
            Kind::FloorIdle => self.set_talker(shared, now, None),
            _ => {}
        }
    }

    pub fn note_speech(&mut self, now: Moment) {
        self.silent_at = self.talker.as_ref().map(|_| now + T103);
    }

    pub fn handle_timeout(&mut self, shared: &mut Shared, now: Moment) {
        if now.expires(&mut self.silent_at) {
            self.set_talker(shared, now, None);
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.silent_at
    }

    fn set_talker(&mut self, shared: &mut Shared, now: Moment, talker: Option<Subject>) {
        if self.talker != talker {
            if let Some(former) = std::mem::replace(&mut self.talker, talker.clone()) {
                shared.tell(Notice::SenderStopped(former));
            }
            if let Some(talker) = talker {
                shared.tell(Notice::SenderStarted(talker));
            }
        }
        self.note_speech(now);
    }
}
