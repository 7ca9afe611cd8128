//! Call admission control. Urgent calls have a reserve of slots. When the reserve is used up too, an emergency call
//! pre-empts the call with the lowest rank.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::call_entry::{CallEntry, EXEMPT};
use super::call_registry::{CallHandle, Slot};
use super::node::Node;
use crate::counters::Counter;
use crate::leg::Input;
use crate::observe::CallTrace;
use crate::procedure::{Capacity, Clause, Refusal, lack_of_resources};
use crate::wire::Urgency;
use crate::wire::sip::Status;

impl Node {
    pub fn capacity(&self) -> Capacity {
        if self.active_calls() < self.limits.calls { Capacity::Available } else { Capacity::Exhausted }
    }

    /// Reserves the registry slot for a new call, or refuses the call. The caller must have verified the urgency.
    pub fn reserve_call_slot(&self, urgency: Urgency) -> Result<Slot<CallEntry>, Refusal> {
        let limit = self.limits.calls + if urgency.is_raised() { self.limits.reserved_calls } else { 0 };
        let has_capacity =
            |_: &_| self.active_calls() <= limit || (urgency == Urgency::Emergency && self.pre_empt_lowest());
        let slot = self.calls.reserve();
        // This check comes after the reservation. Then either `stop_admitting_if_idle` sees this call, or this call
        // sees that the server is stopping.
        self.check_admitting(urgency)?;
        slot.filter(has_capacity)
            .ok_or_else(|| lack_of_resources(Clause::sip("21.5.1"), "the server holds as many calls as it may"))
    }

    /// Refuses a call while the server is stopping, and an ordinary call while the server is draining. The 503 has no
    /// Retry-After, because a proxy would then hold back emergencies too (RFC 3261 21.5.4).
    pub fn check_admitting(&self, urgency: Urgency) -> Result<(), Refusal> {
        let cause = if self.is_stopping.load(SeqCst) {
            "the server is stopping"
        } else if self.is_draining.load(SeqCst) && !urgency.is_raised() {
            "the server is draining, and takes only emergencies"
        } else {
            return Ok(());
        };
        Err(Refusal::with_cause(Status::SERVICE_UNAVAILABLE, Clause::sip("21.5.4"), cause))
    }

    /// Stops admitting calls if the server has no call. Returns whether the server has stopped admitting calls.
    pub fn stop_admitting_if_idle(&self) -> bool {
        let is_idle = || self.active_calls() == 0;
        if !is_idle() {
            return false;
        }
        self.is_stopping.store(true, SeqCst);
        // An urgent call may have been admitted between the first check and the setting of the flag.
        let is_closed = is_idle();
        self.is_stopping.store(is_closed, SeqCst);
        is_closed
    }

    /// Whether an emergency call or an imminent peril call has yet to connect, and so could not be suspended.
    pub fn has_urgent_call_ringing(&self) -> bool {
        let is_ringing = |trace: &CallTrace| trace.urgency().is_raised() && trace.state().connected.is_none();
        !self.calls.collect(|entry| is_ringing(entry.trace.as_ref()?).then_some(())).is_empty()
    }

    /// Pre-empts the call with the lowest rank, without waiting for that call to end. Returns whether there was such a
    /// call.
    fn pre_empt_lowest(&self) -> bool {
        while let Some((rank, call)) = self.lowest_ranked_call() {
            // Another shard may be trying to pre-empt the same call.
            let is_pre_empted = self.calls.read(call, |entry| {
                let claim = |entry: &&CallEntry| entry.rank.0.compare_exchange(rank, EXEMPT, Relaxed, Relaxed).is_ok();
                entry.filter(claim).inspect(|entry| entry.mailbox.post(Input::PreEmpt)).is_some()
            });
            if is_pre_empted {
                self.counters.increment(Counter::CallsPreEmpted);
                return true;
            }
        }
        false
    }

    fn lowest_ranked_call(&self) -> Option<(u32, CallHandle)> {
        let mut lowest = None;
        for call in self.calls.handles() {
            let rank = self.calls.read(call, |entry| entry.map_or(EXEMPT, |entry| entry.rank.0.load(Relaxed)));
            if rank < lowest.map_or(EXEMPT, |(lowest, _)| lowest) {
                lowest = Some((rank, call));
            }
            if rank == 0 {
                break;
            }
        }
        lowest
    }
}
