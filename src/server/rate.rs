//! The limit on requests from one address, in a fixed amount of memory.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::quality::FixedState;

use crate::time::Moment;

/// Addresses that share one share their allowance, which is rare and cannot be arranged.
const BUCKETS: usize = 1 << 16;
/// An address may use this much of its allowance at once.
const BURST: Duration = Duration::from_secs(2);

/// Each has an allowance of its own, so that a flood can stop neither a BYE nor an emergency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lane {
    InCall,
    Urgent,
    Ordinary,
}

pub struct RequestRate {
    interval: Duration,
    hasher: FixedState,
    /// Until when each bucket has used its allowance.
    used_until: Box<[AtomicU64]>,
}

impl RequestRate {
    pub fn new(requests_a_second: u32, secret: u64) -> Self {
        let used_until = (0..BUCKETS).map(|_| AtomicU64::new(0)).collect();
        Self { interval: Duration::from_secs(1) / requests_a_second, hasher: FixedState::with_seed(secret), used_until }
    }

    pub fn admits(&self, now: Moment, source: IpAddr, lane: Lane) -> bool {
        // One IPv6 host has a whole /64.
        let host = match source {
            IpAddr::V4(ip) => u64::from(ip.to_bits()),
            IpAddr::V6(ip) => (ip.to_bits() >> 64) as u64,
        };
        let spend = |bits| {
            let until = Moment::from_bits(bits).map_or(now, |until| until.max(now)) + self.interval;
            (until.since(now) <= BURST).then_some(until.to_bits())
        };
        self.used_until[self.hasher.hash_one((host, lane)) as usize % BUCKETS]
            .fetch_update(Relaxed, Relaxed, spend)
            .is_ok()
    }
}
