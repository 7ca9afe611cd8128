//! Tracking whether a peer server is alive. A failed request only triggers a probe, and only a failed probe marks the
//! server as down. So one unlucky request does not affect other calls.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;

use crate::time::Moment;

const NO_PROBE: u64 = 0;
const PROBE_IN_PROGRESS: u64 = u64::MAX;

/// The liveness of one peer server or cluster node, which all shards share.
#[derive(Debug, Default)]
pub struct Health(Arc<HealthState>);

#[derive(Debug, Default)]
struct HealthState {
    is_down: AtomicBool,
    is_lost: AtomicBool,
    /// The moment of the next probe as bits, or `NO_PROBE`, or `PROBE_IN_PROGRESS`.
    probe: AtomicU64,
    node: Mutex<NodeState>,
}

/// The state that is kept only for a cluster node.
#[derive(Debug, Default)]
struct NodeState {
    /// While the node is down, the moment at which the node counts as lost.
    lost_at: Option<Moment>,
    /// The node's clock in its last response to a probe, and our own clock when that probe was sent.
    clock: Option<(NodeTime, Moment)>,
    may_have_forgotten: bool,
}

/// A moment on the monotonic clock of one process of a node. Wall clocks are not used, because they may differ between
/// hosts and may be set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeTime {
    pub epoch: u32,
    pub moment: Moment,
}

impl Health {
    /// Returns a handle to the same state, for the same server in the next configuration.
    pub fn shared(&self) -> Self {
        Self(self.0.clone())
    }

    pub fn is_down(&self) -> bool {
        self.0.is_down.load(Relaxed)
    }

    /// Whether a node has been down for its resume-time.
    pub fn is_lost(&self) -> bool {
        self.0.is_lost.load(Relaxed)
    }

    /// Returns when a node will count as lost. `None` unless the node is down and not yet lost.
    pub fn lost_at(&self) -> Option<Moment> {
        self.0.node.lock().lost_at.filter(|_| !self.is_lost())
    }

    /// Schedules a probe for now, unless a probe is already scheduled or in progress.
    pub fn suspect(&self, now: Moment) {
        let _ = self.0.probe.compare_exchange(NO_PROBE, now.to_bits(), Relaxed, Relaxed);
    }

    pub fn next_probe(&self) -> Option<Moment> {
        Some(self.0.probe.load(Relaxed)).filter(|bits| *bits != PROBE_IN_PROGRESS).and_then(Moment::from_bits)
    }

    /// Claims a probe that is due, and returns the moment at which it was due. Every shard watches for the probe, and
    /// only the first shard gets it. That shard must call [`Self::finish_probe`] later.
    pub fn take_probe(&self, now: Moment) -> Option<Moment> {
        let due = self.next_probe().filter(|at| *at <= now);
        due.filter(|at| self.0.probe.compare_exchange(at.to_bits(), PROBE_IN_PROGRESS, Relaxed, Relaxed).is_ok())
    }

    /// Records the result of a probe, and schedules the next probe. Returns whether the server has gone down or come
    /// back.
    pub fn finish_probe(&self, has_responded: bool, next_probe: Option<Moment>) -> bool {
        let was_down = self.0.is_down.swap(!has_responded, Relaxed);
        self.0.probe.store(next_probe.map_or(NO_PROBE, Moment::to_bits), Relaxed);
        was_down == has_responded
    }

    /// Records that a node has not responded to a probe. Returns whether the node has become lost just now.
    pub fn record_no_response(&self, now: Moment, resume_time: Duration) -> bool {
        let lost_at = *self.0.node.lock().lost_at.get_or_insert(now + resume_time);
        lost_at <= now && !self.0.is_lost.swap(true, Relaxed)
    }

    /// Records a node's response to the probe that was sent at `sent_at`. Returns whether the node may have forgotten
    /// its dialogs with us.
    pub fn record_response(&self, clock: Option<NodeTime>, sent_at: Moment) -> bool {
        let new = NodeState { clock: clock.map(|clock| (clock, sent_at)), ..NodeState::default() };
        let former = std::mem::replace(&mut *self.0.node.lock(), new);
        let has_restarted = former.clock.zip(clock).is_some_and(|((former, _), clock)| former.epoch != clock.epoch);
        self.0.is_lost.swap(false, Relaxed) || has_restarted || former.may_have_forgotten
    }

    /// Records that this process has been stalled, so that the node may have given up its dialogs with us.
    pub fn record_local_stall(&self) {
        self.0.node.lock().may_have_forgotten = true;
    }

    /// Estimates the node's clock at a moment of our clock. The transit time of the probe makes the estimate late,
    /// never early.
    pub fn time_at(&self, moment: Moment) -> Option<NodeTime> {
        let (clock, sent_at) = self.0.node.lock().clock?;
        Some(NodeTime { moment: clock.moment + moment.since(sent_at), ..clock })
    }
}

/// A clone of a configuration starts with a fresh state. [`Health::shared`] keeps the state.
impl Clone for Health {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl NodeTime {
    pub fn parse(text: &str) -> Option<Self> {
        let (epoch, moment) = text.split_once('.')?;
        let moment = Moment::from_bits(u64::from_str_radix(moment, 16).ok()?)?;
        Some(Self { epoch: u32::from_str_radix(epoch, 16).ok()?, moment })
    }

    /// Returns false for times of different processes, because their clocks cannot be compared.
    pub fn is_after(self, other: Self) -> bool {
        self.epoch == other.epoch && self.moment > other.moment
    }
}

impl fmt::Display for NodeTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}.{:x}", self.epoch, self.moment.to_bits())
    }
}
