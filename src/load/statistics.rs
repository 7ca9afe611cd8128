//! The results of a load test.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;

/// The counts and latencies of the calls.
#[derive(Clone, Debug, Default)]
pub struct Statistics {
    pub offered: u64,
    pub connected: u64,
    /// The number of calls that ended as planned.
    pub completed: u64,
    /// The number of failed calls, by cause.
    pub failures: BTreeMap<String, u64>,
    /// The time from when a call was due until its 200 response.
    pub set_up: Latency,
    /// The time from when a group call was due until its last member had joined.
    pub last_member_joined: Latency,
    /// The time from a request to send until its grant: KPI 1 of TS 22.179 6.15.3.
    pub access: Latency,
    /// The time from when a call was due until its first grant: KPI 2.
    pub end_to_end_access: Latency,
    /// How late the generator itself was in placing calls.
    pub lateness: Latency,
}

/// The counts and latencies of the RTP packets.
#[derive(Clone, Debug, Default)]
pub struct MediaStatistics {
    pub sent: u64,
    pub received: u64,
    /// The time from when a packet was due until its arrival in the receiver's socket.
    pub delay: Latency,
    /// How late the generator itself was in sending, which is part of the delay.
    pub lateness: Latency,
}

/// A histogram of latencies, in microseconds.
#[derive(Clone, Debug)]
pub struct Latency(Histogram<u64>);

impl Statistics {
    pub fn failed(&self) -> u64 {
        self.failures.values().sum()
    }

    pub(super) fn count_failure(&mut self, cause: String) {
        *self.failures.entry(cause).or_default() += 1;
    }
}

impl MediaStatistics {
    pub fn lost(&self) -> u64 {
        self.sent.saturating_sub(self.received)
    }
}

impl Latency {
    pub fn record(&mut self, latency: Duration) {
        self.0.saturating_record(latency.as_micros() as u64);
    }

    /// `None` if nothing was recorded.
    pub fn percentile(&self, percent: f64) -> Option<Duration> {
        (!self.0.is_empty()).then(|| Duration::from_micros(self.0.value_at_percentile(percent)))
    }
}

impl Default for Latency {
    fn default() -> Self {
        const TEN_MINUTES: u64 = 600_000_000;
        Self(Histogram::new_with_max(TEN_MINUTES, 3).expect("the bounds are valid"))
    }
}
