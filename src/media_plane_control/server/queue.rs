//! The queue of floor or transmission requests (6.3.5.4.4 of TS 24.380 and of TS 24.581).

use super::context::ControlPolicy;
use crate::sip::LegId;
use crate::wire::control::{QueueInfo, QueuePosition};
use crate::wire::{Priority, Urgency};

/// A participant's request for permission to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub leg: LegId,
    /// The urgency that SIP signalling has authorised for the participant. The control message's claim is ignored.
    pub urgency: Urgency,
    pub priority: Priority,
}

impl Request {
    /// The sort key that serves as the effective priority (4.1.1.4): first the urgency, then the priority.
    pub fn rank(self) -> (Urgency, Priority) {
        (self.urgency, self.priority)
    }

    /// The sort key for pre-emption: first the urgency, then whether the priority is pre-emptive. A request pre-empts
    /// only a sender of a lower level.
    pub fn pre_emption_level(self, policy: &ControlPolicy) -> (Urgency, bool) {
        (self.urgency, self.priority >= policy.pre_emptive_priority)
    }
}

/// The requests that wait for a grant, ordered by urgency, then by priority, and then by arrival.
#[derive(Default)]
pub struct Queue(Vec<Request>);

impl Queue {
    /// In the Queue Info field, positions 254 and 255 mean "not queued" and "position unknown".
    pub const MAX_SIZE: usize = 253;

    /// Inserts the request behind all requests of the same or a higher rank, and returns its index.
    pub fn insert(&mut self, request: Request) -> usize {
        let index = self.0.partition_point(|queued| queued.rank() >= request.rank());
        self.0.insert(index, request);
        index
    }

    /// Removes the participant's request, and returns the index that the request had.
    pub fn remove(&mut self, leg: LegId) -> Option<usize> {
        let index = self.0.iter().position(|queued| queued.leg == leg)?;
        self.0.remove(index);
        Some(index)
    }

    /// The value of the Queue Info field for this participant.
    pub fn queue_info(&self, leg: LegId) -> QueueInfo {
        match self.0.iter().zip(1..=u8::MAX).find(|(queued, _)| queued.leg == leg) {
            Some((queued, position)) => QueueInfo { position: QueuePosition(position), priority: queued.priority },
            None => QueueInfo { position: QueuePosition::NOT_QUEUED, priority: Priority(0) },
        }
    }

    pub fn requests(&self) -> &[Request] {
        &self.0
    }
}
