//! The calls that an earlier process has left. Each keeps its handle and its epoch, and each dialog its shard, so the
//! tags that its peers hold still lead to it.

use std::hash::BuildHasher;
use std::time::Duration;

use super::node::{Entry, Node};
use super::registry::{Handle, Slot};
use crate::observe::CallId;
use crate::sip::Leg;
use crate::store::PackedCall;

/// For each call, so that the probes of many do not come as a flood.
const PROBING_TIME: Duration = Duration::from_millis(1);
/// The same after a start, when few calls are stale and the probes' transactions add to the memory that resuming needs.
const PROBING_TIME_WHEN_RESUMED: Duration = Duration::from_millis(4);
const LEAST_PROBING_TIME: Duration = Duration::from_secs(1);

pub struct Heir {
    pub slot: Slot<Entry>,
    pub saved: PackedCall,
    pub probing_time: Duration,
}

/// One shard's share. All shards resume their sessions before any resumes a call.
#[derive(Default)]
pub struct Inheritance {
    pub sessions: Vec<Heir>,
    pub calls: Vec<Heir>,
}

impl Inheritance {
    /// How many the registry needs, even if `calls.max-calls` has been lowered.
    pub fn slots_for(calls: &[PackedCall]) -> usize {
        calls.iter().map(|call| Handle::from_bits(call.number).slot() + 1).max().unwrap_or_default()
    }
}

impl Node {
    /// Before it has any call. Gives each shard's share.
    pub fn inherit(&mut self, calls: Vec<PackedCall>) -> Vec<Inheritance> {
        let mut shares = Vec::from_iter((0..self.shards.count).map(|_| Inheritance::default()));
        let probing_time = spread(PROBING_TIME_WHEN_RESUMED, calls.len());
        let slots = self.calls.reserve_again(calls.iter().map(|call| Handle::from_bits(call.number)));
        for (slot, saved) in slots.into_iter().zip(calls).filter_map(|(slot, saved)| Some((slot?, saved))) {
            let Some(outline) = saved.outline else { continue };
            let home = outline.shard % self.shards.count;
            self.epochs.insert(saved.number, outline.epoch);
            for (leg, call_id) in saved.dialogs() {
                let (hash, shard) = (self.shards.hasher.hash_one(call_id), self.shards.of_leg(Leg(leg), home));
                self.shards.inherited.insert(hash, shard as u16);
            }
            let Inheritance { sessions, calls } = &mut shares[home];
            let heirs = if outline.is_session { sessions } else { calls };
            heirs.push(Heir { slot, saved, probing_time });
        }
        shares
    }
}

/// The time over which the probes of so many calls are spread.
pub fn probing_time(calls: usize) -> Duration {
    spread(PROBING_TIME, calls)
}

fn spread(time_for_each: Duration, calls: usize) -> Duration {
    LEAST_PROBING_TIME.max(time_for_each * calls as u32)
}

pub fn id_of(call: &PackedCall) -> Option<CallId> {
    Some(CallId { epoch: call.outline?.epoch, number: call.number })
}
