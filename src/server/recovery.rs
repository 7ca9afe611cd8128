//! Recovering the calls that an earlier process has saved.
//!
//! Each call keeps its handle and its epoch, and each dialog keeps its shard. So the SIP tags that the peers hold still
//! lead to the call.

use std::sync::Arc;
use std::time::Duration;

use super::call_registry::{CallHandle, Slot};
use super::node::{CallEntry, Node};
use crate::observe::CallTraceId;
use crate::sip::LegId;
use crate::snapshot::{self, CallVariant};
use crate::store::{Partition, RecoveryOutcome};

/// The probes of many calls are spread over this time for each call, so that they do not arrive as a flood.
const PROBING_TIME: Duration = Duration::from_millis(1);
/// The time for each call after a start. It is longer, because few calls are stale then, and because the probes'
/// transactions add to the memory that resuming needs.
const PROBING_TIME_WHEN_RESUMED: Duration = Duration::from_millis(4);
const MIN_PROBING_TIME: Duration = Duration::from_secs(1);
/// More slots than any configuration allows.
const MAX_SLOTS: usize = 1 << 25;

/// A saved call that is about to be resumed.
pub struct RecoveredCall {
    pub slot: Slot<CallEntry>,
    pub saved: snapshot::Call,
    /// The time within which the call probes its dialogs.
    pub probing_time: Duration,
}

/// The saved calls that one shard is to resume.
pub struct CallsToResume {
    /// The shards share each partition. A partition is freed when the last shard has resumed its calls from it.
    partitions: Vec<(Arc<Partition>, Vec<Slot<CallEntry>>)>,
    probing_time: Duration,
}

/// One shard's share of the saved calls. All shards resume their pre-established sessions before any shard resumes a
/// call.
pub struct RecoveredCalls {
    pub sessions: CallsToResume,
    pub calls: CallsToResume,
}

/// The facts about a saved call that are kept from reading all calls until sharing them out among the shards.
struct SavedCallOutline {
    epoch: u32,
    partition: u16,
    shard: u16,
    is_session: bool,
}

impl CallsToResume {
    /// Decompresses one call at a time, and passes each call to `resume`.
    pub fn for_each(self, mut resume: impl FnMut(RecoveredCall)) {
        for (partition, slots) in self.partitions {
            let calls = partition.calls();
            for slot in slots {
                let compressed = &calls[&slot.handle().to_bits()];
                let saved = compressed.decompress().expect("`recover_calls` has decompressed the same bytes");
                resume(RecoveredCall { slot, saved, probing_time: self.probing_time });
            }
        }
    }

    fn push(&mut self, partition: &Arc<Partition>, slot: Slot<CallEntry>) {
        match self.partitions.last_mut() {
            Some((last, slots)) if Arc::ptr_eq(last, partition) => slots.push(slot),
            _ => self.partitions.push((partition.clone(), vec![slot])),
        }
    }
}

impl Node {
    /// Reserves the registry slots of the saved calls, and returns each shard's share. The node must have no call yet.
    pub fn recover_calls(
        &mut self,
        saved: Vec<Partition>,
        is_wanted: impl Fn(CallTraceId) -> bool,
    ) -> (Vec<RecoveredCalls>, RecoveryOutcome) {
        let (mut outcome, mut outlines) = (RecoveryOutcome::default(), Vec::new());
        for (index, partition) in (0..).zip(&saved) {
            for (number, compressed) in partition.calls() {
                let Some(call) = compressed.decompress().filter(|_| slots_for(number).is_some()) else {
                    outcome.unreadable.push(number);
                    continue;
                };
                if !is_wanted(CallTraceId { epoch: call.head.epoch, number }) {
                    outcome.unwanted.push(number);
                    continue;
                }
                let home = call.head.shard % self.shards.count;
                for (leg, dialog) in call.dialogs() {
                    self.shards.assign(&dialog.call_id, self.shards.of_leg(LegId(leg), home));
                }
                let is_session = matches!(call.head.variant, CallVariant::PreEstablished(_));
                let (epoch, shard) = (call.head.epoch, home as u16);
                outlines.push(SavedCallOutline { epoch, partition: index, shard, is_session });
                outcome.resumed.push(number);
            }
        }
        // The map is extended in one step, so that it is allocated only once.
        self.resumed_epochs
            .extend(outcome.resumed.iter().zip(&outlines).map(|(number, outline)| (*number, outline.epoch)));

        let probing_time = MIN_PROBING_TIME.max(PROBING_TIME_WHEN_RESUMED * outlines.len() as u32);
        let empty = || CallsToResume { partitions: Vec::new(), probing_time };
        let mut shares =
            Vec::from_iter((0..self.shards.count).map(|_| RecoveredCalls { sessions: empty(), calls: empty() }));
        let saved = Vec::from_iter(saved.into_iter().map(Arc::new));
        let slots = self.calls.reserve_handles(outcome.resumed.iter().copied().map(CallHandle::from_bits));
        for (slot, SavedCallOutline { partition, shard, is_session, .. }) in slots.into_iter().zip(outlines) {
            let RecoveredCalls { sessions, calls } = &mut shares[usize::from(shard)];
            let to_resume = if is_session { sessions } else { calls };
            slot.into_iter().for_each(|slot| to_resume.push(&saved[usize::from(partition)], slot));
        }
        (shares, outcome)
    }
}

/// Returns how many slots the registry needs for the saved calls, even if `calls.max-calls` has been lowered.
pub fn slots_needed(saved: &[Partition]) -> usize {
    saved.iter().flat_map(Partition::numbers).filter_map(slots_for).max().unwrap_or_default()
}

/// Returns how many slots a registry needs to hold the call with this number. `None` if no call can have had the
/// number.
fn slots_for(number: u64) -> Option<usize> {
    Some(CallHandle::from_bits(number).slot() + 1).filter(|slots| *slots <= MAX_SLOTS)
}

/// Returns the time over which the probes of this many calls are spread.
pub fn probing_time(calls: usize) -> Duration {
    MIN_PROBING_TIME.max(PROBING_TIME * calls as u32)
}
