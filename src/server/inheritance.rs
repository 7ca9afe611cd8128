//! The calls that an earlier process has left. Each keeps its handle and its epoch, and each dialog its shard, so the
//! tags that its peers hold still lead to it.

use std::sync::Arc;
use std::time::Duration;

use super::node::{Entry, Node};
use super::registry::{Handle, Slot};
use crate::observe::CallId;
use crate::saved::{self, Body};
use crate::sip::Leg;
use crate::store::Partition;

/// For each call, so that the probes of many do not come as a flood.
const PROBING_TIME: Duration = Duration::from_millis(1);
/// The same after a start, when few calls are stale and the probes' transactions add to the memory that resuming needs.
const PROBING_TIME_WHEN_RESUMED: Duration = Duration::from_millis(4);
const LEAST_PROBING_TIME: Duration = Duration::from_secs(1);
/// No configuration allows as many.
const MAX_SLOTS: usize = 1 << 25;

/// A saved call whose turn to be resumed has come.
pub struct Heir {
    pub slot: Slot<Entry>,
    pub saved: saved::Call,
    pub probing_time: Duration,
}

/// Saved calls that one shard is to resume.
pub struct CallsToResume {
    /// The shards share a partition, which is freed when the last shard has resumed its calls from that partition.
    partitions: Vec<(Arc<Partition>, Vec<Slot<Entry>>)>,
    probing_time: Duration,
}

/// One shard's share. All shards resume their sessions before any resumes a call.
pub struct Inheritance {
    pub sessions: CallsToResume,
    pub calls: CallsToResume,
}

/// The numbers of the saved calls, by what becomes of each.
#[derive(Default)]
pub struct Outcome {
    pub resumed: Vec<u64>,
    pub unwanted: Vec<u64>,
    /// These must not keep the server from starting.
    pub unreadable: Vec<u64>,
}

/// What is kept of a saved call between reading all calls and sharing the calls out among the shards.
struct Outline {
    epoch: u32,
    partition: u16,
    shard: u16,
    is_session: bool,
}

impl CallsToResume {
    /// Unpacks one call at a time.
    pub fn for_each(self, mut resume: impl FnMut(Heir)) {
        for (partition, slots) in self.partitions {
            let calls = partition.calls();
            for slot in slots {
                let saved = calls[&slot.handle().to_bits()].unpack().expect("`inherit` has unpacked the same bytes");
                resume(Heir { slot, saved, probing_time: self.probing_time });
            }
        }
    }

    fn push(&mut self, partition: &Arc<Partition>, slot: Slot<Entry>) {
        match self.partitions.last_mut() {
            Some((last, slots)) if Arc::ptr_eq(last, partition) => slots.push(slot),
            _ => self.partitions.push((partition.clone(), vec![slot])),
        }
    }
}

impl Node {
    /// Before it has any call. Gives each shard's share.
    pub fn inherit(
        &mut self,
        saved: Vec<Partition>,
        is_wanted: impl Fn(CallId) -> bool,
    ) -> (Vec<Inheritance>, Outcome) {
        let (mut outcome, mut outlines) = (Outcome::default(), Vec::new());
        for (index, partition) in (0..).zip(&saved) {
            for (number, packed) in partition.calls() {
                let Some(call) = packed.unpack().filter(|_| slots_for(number).is_some()) else {
                    outcome.unreadable.push(number);
                    continue;
                };
                if !is_wanted(CallId { epoch: call.head.epoch, number }) {
                    outcome.unwanted.push(number);
                    continue;
                }
                let home = call.head.shard % self.shards.count;
                for (leg, dialog) in call.dialogs() {
                    self.shards.assign(&dialog.call_id, self.shards.of_leg(Leg(leg), home));
                }
                let is_session = matches!(call.head.body, Body::PreEstablished(_));
                outlines.push(Outline { epoch: call.head.epoch, partition: index, shard: home as u16, is_session });
                outcome.resumed.push(number);
            }
        }
        // In one step, so that the map is allocated once.
        self.epochs.extend(outcome.resumed.iter().zip(&outlines).map(|(number, outline)| (*number, outline.epoch)));

        let probing_time = spread(PROBING_TIME_WHEN_RESUMED, outlines.len());
        let empty = || CallsToResume { partitions: Vec::new(), probing_time };
        let mut shares =
            Vec::from_iter((0..self.shards.count).map(|_| Inheritance { sessions: empty(), calls: empty() }));
        let saved = Vec::from_iter(saved.into_iter().map(Arc::new));
        let slots = self.calls.reserve_again(outcome.resumed.iter().copied().map(Handle::from_bits));
        for (slot, Outline { partition, shard, is_session, .. }) in slots.into_iter().zip(outlines) {
            let Inheritance { sessions, calls } = &mut shares[usize::from(shard)];
            let to_resume = if is_session { sessions } else { calls };
            slot.into_iter().for_each(|slot| to_resume.push(&saved[usize::from(partition)], slot));
        }
        (shares, outcome)
    }
}

/// How many slots the registry needs for the saved calls, even if `calls.max-calls` has been lowered.
pub fn slots_needed(saved: &[Partition]) -> usize {
    saved.iter().flat_map(Partition::numbers).filter_map(slots_for).max().unwrap_or_default()
}

/// `None` for a number that no call can have had.
fn slots_for(number: u64) -> Option<usize> {
    Some(Handle::from_bits(number).slot() + 1).filter(|slots| *slots <= MAX_SLOTS)
}

/// The time over which the probes of so many calls are spread.
pub fn probing_time(calls: usize) -> Duration {
    spread(PROBING_TIME, calls)
}

fn spread(time_for_each: Duration, calls: usize) -> Duration {
    LEAST_PROBING_TIME.max(time_for_each * calls as u32)
}
