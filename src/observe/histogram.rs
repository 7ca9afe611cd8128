//! Histograms of durations.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The upper bounds of the buckets, in microseconds. They include the budgets of TS 22.179, 300 ms and 1 s.
const BOUNDS: [u64; 15] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 300_000, 1_000_000, 3_000_000, 10_000_000,
    30_000_000,
];
/// The last bucket has no upper bound.
const BUCKETS: usize = BOUNDS.len() + 1;

/// A histogram of durations that is updated without a lock.
#[derive(Debug, Default)]
pub struct Histogram {
    counts: [AtomicU64; BUCKETS],
    microseconds: AtomicU64,
}

impl Histogram {
    pub fn observe(&self, time: Duration) {
        let time = time.as_micros().try_into().unwrap_or(u64::MAX);
        self.counts[BOUNDS.partition_point(|bound| *bound < time)].fetch_add(1, Relaxed);
        self.microseconds.fetch_add(time, Relaxed);
    }

    /// The upper bound of each bucket in seconds, and the bucket's count. The counts are not cumulative. The last
    /// bucket has the bound `f64::MAX`.
    pub fn buckets(&self) -> [(f64, u64); BUCKETS] {
        let seconds = |index: usize| BOUNDS.get(index).map_or(f64::MAX, |bound| *bound as f64 / 1e6);
        std::array::from_fn(|index| (seconds(index), self.counts[index].load(Relaxed)))
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().map(|count| count.load(Relaxed)).sum()
    }

    pub fn sum(&self) -> Duration {
        Duration::from_micros(self.microseconds.load(Relaxed))
    }
}
