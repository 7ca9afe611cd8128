//! Whether another server is there. One failed request only has it probed, so that bad luck costs no other call.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::time::Moment;

const NO_PROBE: u64 = 0;
const UNDER_WAY: u64 = u64::MAX;

#[derive(Debug, Default)]
pub struct Health(Arc<State>);

#[derive(Debug, Default)]
struct State {
    is_down: AtomicBool,
    is_lost: AtomicBool,
    /// A moment, or one of the two constants.
    probe: AtomicU64,
    node: Mutex<NodeState>,
}

#[derive(Debug, Default)]
struct NodeState {
    /// While the node is down.
    lost_at: Option<Moment>,
    /// The node's clock in its last answer, and our own when that probe left.
    clock: Option<(NodeTime, Moment)>,
    may_have_forgotten: bool,
}

/// A moment on the monotonic clock of one process of a node. Hosts' wall clocks may differ, and may be set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeTime {
    pub epoch: u32,
    pub moment: Moment,
}

impl Health {
    /// For the same server in the next configuration.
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

    /// `None` unless a node is down and not yet lost.
    pub fn lost_at(&self) -> Option<Moment> {
        self.node().lost_at.filter(|_| !self.is_lost())
    }

    pub fn suspect(&self, now: Moment) {
        let _ = self.0.probe.compare_exchange(NO_PROBE, now.to_bits(), Relaxed, Relaxed);
    }

    pub fn next_probe(&self) -> Option<Moment> {
        Some(self.0.probe.load(Relaxed)).filter(|bits| *bits != UNDER_WAY).and_then(Moment::from_bits)
    }

    /// Gives the moment at which the probe was due. Every shard watches for the probe, and the first to come takes
    /// it. [`Self::conclude`] must follow.
    pub fn take_probe(&self, now: Moment) -> Option<Moment> {
        let due = self.next_probe().filter(|at| *at <= now);
        due.filter(|at| self.0.probe.compare_exchange(at.to_bits(), UNDER_WAY, Relaxed, Relaxed).is_ok())
    }

    /// Says whether that is a change.
    pub fn conclude(&self, has_answered: bool, next_probe: Option<Moment>) -> bool {
        let was_down = self.0.is_down.swap(!has_answered, Relaxed);
        self.0.probe.store(next_probe.map_or(NO_PROBE, Moment::to_bits), Relaxed);
        was_down == has_answered
    }

    /// For a node that has not answered. Says whether the node is lost from now on.
    pub fn note_silence(&self, now: Moment, resume_time: Duration) -> bool {
        let lost_at = *self.node().lost_at.get_or_insert(now + resume_time);
        lost_at <= now && !self.0.is_lost.swap(true, Relaxed)
    }

    /// For a node that has answered the probe of `sent_at`. Says whether the node may have forgotten dialogs.
    pub fn note_answer(&self, clock: Option<NodeTime>, sent_at: Moment) -> bool {
        let new = NodeState { clock: clock.map(|clock| (clock, sent_at)), ..NodeState::default() };
        let former = std::mem::replace(&mut *self.node(), new);
        let has_restarted = former.clock.zip(clock).is_some_and(|((former, _), clock)| former.epoch != clock.epoch);
        self.0.is_lost.swap(false, Relaxed) || has_restarted || former.may_have_forgotten
    }

    /// This process has stood still, so the node may have given its dialogs with us up.
    pub fn note_own_absence(&self) {
        self.node().may_have_forgotten = true;
    }

    /// What the node's clock will show at a moment of ours. The probe's way there makes that late, never early.
    pub fn time_at(&self, moment: Moment) -> Option<NodeTime> {
        self.node().clock.map(|(clock, sent_at)| NodeTime { moment: clock.moment + moment.since(sent_at), ..clock })
    }

    fn node(&self) -> MutexGuard<'_, NodeState> {
        self.0.node.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A configuration's copy starts afresh.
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

    /// The clocks of two processes cannot be compared.
    pub fn is_after(self, other: Self) -> bool {
        self.epoch == other.epoch && self.moment > other.moment
    }
}

impl fmt::Display for NodeTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}.{:x}", self.epoch, self.moment.to_bits())
    }
}
