//! The server's retransmission of control messages. The cost of one message does not grow with the number of messages.

use std::collections::VecDeque;
use std::time::Duration;

use crate::sip::{LegId, LegMap};
use crate::time::Moment;
use crate::wire::control::{ControlMessage, MessageKind};

/// The value of T7, T8 and T20 of TS 24.380, and of T2, T3, T4 and T6 of TS 24.581.
pub const RETRANSMIT_INTERVAL: Duration = Duration::from_secs(1);

/// The control messages of one call that are still being retransmitted.
#[derive(Default)]
pub struct Retransmissions {
    by_recipient: LegMap<Vec<Retransmission>>,
    /// The deadlines, each with its recipient. They stay in order because all messages have the same interval.
    /// An entry may remain after its message has been stopped.
    schedule: VecDeque<(Moment, LegId)>,
    count: usize,
}

struct Retransmission {
    /// The sender whom the message is about.
    about: LegId,
    message: ControlMessage,
    due_at: Moment,
    /// How many more times the message may be sent.
    left: u8,
}

impl Retransmissions {
    pub fn add(&mut self, now: Moment, to: LegId, about: LegId, message: ControlMessage, left: u8) {
        let due_at = now + RETRANSMIT_INTERVAL;
        // A participant rarely has more than one message. The small capacity matters after a restart, when every
        // participant of every call has one.
        let list = self.by_recipient.get_or_insert_with(to, || Vec::with_capacity(1));
        list.push(Retransmission { about, message, due_at, left });
        self.schedule.push_back((due_at, to));
        self.count += 1;
    }

    pub fn contains(&self, to: LegId, kind: MessageKind) -> bool {
        self.by_recipient.get(to).is_some_and(|list| list.iter().any(|entry| entry.message.kind == kind))
    }

    /// An Ack names only the kind of message, so it stops only the oldest message of that kind.
    pub fn handle_ack(&mut self, from: LegId, kind: MessageKind) {
        let mut has_matched = false;
        self.stop_if(from, |Retransmission { message, .. }| {
            message.kind == kind && message.ack_required && !std::mem::replace(&mut has_matched, true)
        });
    }

    /// Stops the message of this kind that goes to `to` and is about the sender `about`.
    pub fn stop(&mut self, to: LegId, about: LegId, kind: MessageKind) {
        self.stop_if(to, |entry| entry.about == about && entry.message.kind == kind);
    }

    pub fn remove_participant(&mut self, leg: LegId) {
        self.stop_if(leg, |_| true);
        self.by_recipient.remove(leg);
    }

    pub fn stop_all_about(&mut self, sender: LegId) {
        self.by_recipient.legs().for_each(|to| self.stop_if(to, |entry| entry.about == sender));
    }

    /// Returns the next message that is due, with its recipient, and counts the message as sent.
    pub fn next_due(&mut self, now: Moment) -> Option<(LegId, ControlMessage)> {
        while let Some((_, to)) = self.schedule.pop_front_if(|(due_at, _)| *due_at <= now) {
            let mut list = self.by_recipient.get_mut(to).into_iter().flatten();
            let Some(entry) = list.find(|entry| entry.due_at <= now) else { continue };
            (entry.due_at, entry.left) = (now + RETRANSMIT_INTERVAL, entry.left - 1);
            self.schedule.push_back((entry.due_at, to));
            let message = entry.message.clone();
            self.stop_if(to, |entry| entry.left == 0);
            return Some((to, message));
        }
        None
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.schedule.front().map(|(due_at, _)| *due_at)
    }

    fn stop_if(&mut self, to: LegId, mut is_obsolete: impl FnMut(&Retransmission) -> bool) {
        self.count -=
            self.by_recipient.get_mut(to).map_or(0, |list| list.extract_if(.., |entry| is_obsolete(entry)).count());
        // Most calls have nothing to retransmit for most of the time, so the memory is freed.
        if self.count == 0 {
            *self = Self::default();
        }
    }
}
