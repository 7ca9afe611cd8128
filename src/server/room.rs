//! Whether there is room for one more call: an urgent one has a reserve, and beyond that an emergency displaces
//! the lowest call.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::node::{Entry, Node};
use super::registry::{Handle, Slot};
use crate::leg::Input;
use crate::observe::{Counter, Story};
use crate::procedure::{Capacity, Clause, Refusal, lack_of_resources};
use crate::wire::control::Priority;
use crate::wire::sip::Status;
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
    pub fn room_for(&self, urgency: Urgency) -> Result<Slot<Entry>, Refusal> {
        let limit = self.limits.calls + if urgency.is_raised() { self.limits.reserved_calls } else { 0 };
        let has_room =
            |_: &_| self.active_calls() <= limit || (urgency == Urgency::Emergency && self.displace_lowest());
        let slot = self.calls.reserve();
        // After the slot has been taken, so that a drain which has seen no call is seen here.
        self.check_open(urgency)?;
        slot.filter(has_room)
            .ok_or_else(|| lack_of_resources(Clause::sip("21.5.1"), "the server holds as many calls as it may"))
    }

    /// Its 503 has no Retry-After, for which a proxy would hold emergencies back too (RFC 3261 21.5.4).
    pub fn check_open(&self, urgency: Urgency) -> Result<(), Refusal> {
        let cause = if self.is_stopping.load(SeqCst) {
            "the server is stopping"
        } else if self.is_draining.load(SeqCst) && !urgency.is_raised() {
            "the server is draining, and takes only emergencies"
        } else {
            return Ok(());
        };
        Err(Refusal::open(Status::SERVICE_UNAVAILABLE, Clause::sip("21.5.4"), cause))
    }

    /// Says whether it has no call, and will take none.
    pub fn close_if_idle(&self) -> bool {
        let is_idle = || self.active_calls() == 0;
        if !is_idle() {
            return false;
        }
        self.is_stopping.store(true, SeqCst);
        // An emergency may have come in between.
        let is_closed = is_idle();
        self.is_stopping.store(is_closed, SeqCst);
        is_closed
    }

    /// Whether an emergency or an imminent peril call has yet to connect, and so could not be saved.
    pub fn has_urgent_call_ringing(&self) -> bool {
        let rings = |story: &Story| story.urgency().is_raised() && story.progress().connected.is_none();
        !self.calls.collect(|entry| rings(entry.story.as_ref()?).then_some(())).is_empty()
    }

    /// Says whether there was one. It does not wait for that call to end.
    fn displace_lowest(&self) -> bool {
        while let Some((rank, call)) = self.lowest() {
            // Another shard may want the same one.
            let is_ours = |entry: &&Entry| entry.rank.0.compare_exchange(rank, Rank::SAFE, Relaxed, Relaxed).is_ok();
            let is_displaced = self.calls.read(call, |entry| {
                let Some(entry) = entry.filter(is_ours) else { return false };
                entry.mailbox.post(Input::Displace);
                true
            });
            if is_displaced {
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
