//! Messages that are sent again until they are acknowledged. Each costs the same however many there are.

use std::collections::VecDeque;
use std::time::Duration;

use crate::sip::{Leg, LegMap};
use crate::time::Moment;
use crate::wire::control::{ControlMessage, Kind};

/// T2, T3, T4 and T6 of TS 24.581; T7, T8 and T20 of TS 24.380.
pub const REPEAT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Repeats {
    by_member: LegMap<Vec<Repeat>>,
    /// In order, since all wait equally long. An entry may have outlived its repeat.
    schedule: VecDeque<(Moment, Leg)>,
    count: usize,
}

struct Repeat {
    /// The sender that the message is about.
    subject: Leg,
    message: ControlMessage,
    at: Moment,
    left: u8,
}

impl Repeats {
    pub fn add(&mut self, now: Moment, to: Leg, subject: Leg, message: ControlMessage, left: u8) {
        let at = now + REPEAT_INTERVAL;
        // A member rarely has more than one, and after a restart every member of every call has one.
        let own = self.by_member.get_or_insert_with(to, || Vec::with_capacity(1));
        own.push(Repeat { subject, message, at, left });
        self.schedule.push_back((at, to));
        self.count += 1;
    }

    pub fn has(&self, to: Leg, kind: Kind) -> bool {
        self.by_member.get(to).is_some_and(|own| own.iter().any(|repeat| repeat.message.kind == kind))
    }

    /// An Ack names only a kind of message, so it counts for the oldest.
    pub fn handle_ack(&mut self, from: Leg, kind: Kind) {
        let mut is_spent = false;
        self.stop_to(from, |_, message| {
            message.kind == kind && message.ack_wanted && !std::mem::replace(&mut is_spent, true)
        });
    }

    pub fn stop_to(&mut self, to: Leg, mut is_obsolete: impl FnMut(Leg, &ControlMessage) -> bool) {
        self.stop(to, |repeat| is_obsolete(repeat.subject, &repeat.message));
    }

    pub fn forget(&mut self, member: Leg) {
        self.stop(member, |_| true);
        self.by_member.remove(member);
    }

    pub fn stop_about(&mut self, subject: Leg) {
        self.by_member.legs().for_each(|to| self.stop(to, |repeat| repeat.subject == subject));
    }

    pub fn next_due(&mut self, now: Moment) -> Option<(Leg, ControlMessage)> {
        while let Some((_, to)) = self.schedule.pop_front_if(|(at, _)| *at <= now) {
            let Some(repeat) =
                self.by_member.get_mut(to).and_then(|own| own.iter_mut().find(|repeat| repeat.at <= now))
            else {
                continue;
            };
            (repeat.at, repeat.left) = (now + REPEAT_INTERVAL, repeat.left - 1);
            self.schedule.push_back((repeat.at, to));
            let message = repeat.message.clone();
            self.stop(to, |repeat| repeat.left == 0);
            return Some((to, message));
        }
        None
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.schedule.front().map(|(at, _)| *at)
    }

    fn stop(&mut self, to: Leg, mut is_obsolete: impl FnMut(&Repeat) -> bool) {
        self.count -=
            self.by_member.get_mut(to).map_or(0, |own| own.extract_if(.., |repeat| is_obsolete(repeat)).count());
        // Most calls spend most of their time with none.
        if self.count == 0 {
            *self = Self::default();
        }
    }
}
