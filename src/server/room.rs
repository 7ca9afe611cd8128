//! Whether there is room for one more call: an urgent one has a reserve, and beyond that an emergency displaces
//! the lowest call.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::node::{Entry, Node};
use super::registry::{Handle, Slot};
use crate::call::{Capacity, Input};
use crate::observe::Counter;
use crate::wire::control::Priority;
use crate::wire::urgency::Urgency;

/// A call's urgency and priority as one number, which other threads read.
pub struct Rank(AtomicU32);

impl Rank {
    /// That of an emergency, and of a call that is leaving already.
    const SAFE: u32 = u32::MAX;

    pub fn new(rank: (Urgency, Priority)) -> Self {
        Self(Self::number(rank).into())
    }

    pub fn set(&self, rank: (Urgency, Priority)) {
        self.0.store(Self::number(rank), Relaxed);
    }

    fn number((urgency, Priority(priority)): (Urgency, Priority)) -> u32 {
        if urgency == Urgency::Emergency { Self::SAFE } else { (urgency.index() as u32) << 8 | u32::from(priority) }
    }
}

impl Node {
    pub fn capacity(&self) -> Capacity {
        if self.active_calls() < self.limits.calls { Capacity::Available } else { Capacity::Exhausted }
    }

    /// The urgency must have been verified.
    pub fn room_for(&self, urgency: Urgency) -> Option<Slot<Entry>> {
        let slot = self.calls.reserve().filter(|_| !self.is_stopping.load(Relaxed))?;
        let limit = self.limits.calls + if urgency.is_raised() { self.limits.reserved_calls } else { 0 };
        (self.active_calls() <= limit || (urgency == Urgency::Emergency && self.displace_lowest())).then_some(slot)
    }

    /// Says whether there was one. It does not wait for that call to end.
    fn displace_lowest(&self) -> bool {
        while let Some((rank, call)) = self.lowest() {
            // Another shard may want the same one.
            let is_ours = |entry: &&Entry| entry.rank.0.compare_exchange(rank, Rank::SAFE, Relaxed, Relaxed).is_ok();
            if self
                .calls
                .read(call, |entry| entry.filter(is_ours).map(|entry| entry.mailbox.post(Input::Displace)))
                .is_some()
            {
                self.counters.count(Counter::CallsDisplaced);
                return true;
            }
        }
        false
    }

    fn lowest(&self) -> Option<(u32, Handle)> {
        let mut lowest = None;
        for call in self.calls.handles() {
            let rank = self.calls.read(call, |entry| entry.map_or(Rank::SAFE, |entry| entry.rank.0.load(Relaxed)));
            if rank < lowest.map_or(Rank::SAFE, |(lowest, _)| lowest) {
                lowest = Some((rank, call));
            }
            if rank == 0 {
                break;
            }
        }
        lowest
    }
}
