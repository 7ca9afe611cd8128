//! Requests that wait, in order of urgency, of priority and then of arrival.

use crate::sip::Leg;
use crate::wire::control::{Priority, QueuePosition};
use crate::wire::urgency::Urgency;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub member: Leg,
    /// What signalling has authorised for the member, never what its message claims.
    pub urgency: Urgency,
    pub priority: Priority,
}

impl Request {
    pub fn rank(self) -> (Urgency, Priority) {
        (self.urgency, self.priority)
    }
}

#[derive(Default)]
pub struct Queue(Vec<Request>);

impl Queue {
    /// Positions 254 and 255 have meanings of their own.
    pub const MAX_SIZE: usize = 253;

    /// Puts the request behind all those of the same or a higher rank, and gives its place.
    pub fn insert(&mut self, request: Request) -> usize {
        let place = self.0.partition_point(|waiting| waiting.rank() >= request.rank());
        self.0.insert(place, request);
        place
    }

    /// Gives the place that the member's request had.
    pub fn remove(&mut self, member: Leg) -> Option<usize> {
        let place = self.0.iter().position(|waiting| waiting.member == member)?;
        self.0.remove(place);
        Some(place)
    }

    pub fn position(&self, member: Leg) -> (QueuePosition, Priority) {
        let found = self.0.iter().zip(1..=u8::MAX).find(|(waiting, _)| waiting.member == member);
        found.map_or((QueuePosition::NOT_QUEUED, Priority(0)), |(waiting, place)| {
            (QueuePosition(place), waiting.priority)
        })
    }

    pub fn requests(&self) -> &[Request] {
        &self.0
    }
}
