//! Whether another server is there. One failed request only has it probed, so that bad luck costs no other call.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::time::Moment;

const NO_PROBE: u64 = 0;
const UNDER_WAY: u64 = u64::MAX;

#[derive(Debug, Default)]
pub struct Health(Arc<State>);

#[derive(Debug, Default)]
struct State {
    is_down: AtomicBool,
    /// A moment, or one of the two constants.
    probe: AtomicU64,
}

impl Health {
    /// For the same server in the next configuration.
    pub fn shared(&self) -> Self {
        Self(self.0.clone())
    }

    pub fn is_down(&self) -> bool {
        self.0.is_down.load(Relaxed)
    }

    pub fn suspect(&self, now: Moment) {
        let _ = self.0.probe.compare_exchange(NO_PROBE, now.to_bits(), Relaxed, Relaxed);
    }

    pub fn next_probe(&self) -> Option<Moment> {
        Some(self.0.probe.load(Relaxed)).filter(|bits| *bits != UNDER_WAY).and_then(Moment::from_bits)
    }

    /// Every shard watches for it, and the first to come takes it. [`Self::conclude`] must follow.
    pub fn take_probe(&self, now: Moment) -> bool {
        let due = self.next_probe().filter(|at| *at <= now);
        due.is_some_and(|at| self.0.probe.compare_exchange(at.to_bits(), UNDER_WAY, Relaxed, Relaxed).is_ok())
    }

    /// Says whether that is a change.
    pub fn conclude(&self, has_answered: bool, next_probe: Option<Moment>) -> bool {
        let was_down = self.0.is_down.swap(!has_answered, Relaxed);
        self.0.probe.store(next_probe.map_or(NO_PROBE, Moment::to_bits), Relaxed);
        was_down == has_answered
    }
}

/// A configuration's copy starts afresh.
impl Clone for Health {
    fn clone(&self) -> Self {
        Self::default()
    }
}
