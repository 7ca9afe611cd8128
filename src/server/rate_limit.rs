//! The limit on the rate of requests from one address (`sip.max-request-rate`), in a fixed amount of memory.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::quality::FixedState;

use crate::time::Moment;

/// Addresses that hash to the same bucket share one allowance. That is rare, and the secret seed of the hash keeps an
/// attacker from arranging it.
const BUCKETS: usize = 1 << 16;
/// An address may use the allowance for this much time at once.
const BURST: Duration = Duration::from_secs(2);

/// A class of requests with an allowance of its own, so that a flood of ordinary requests can stop neither a BYE nor an
/// emergency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RateClass {
    InCall,
    Urgent,
    Ordinary,
}

/// The rate limiter for all source addresses.
pub struct RateLimiter {
    interval: Duration,
    hasher: FixedState,
    /// For each bucket, the moment up to which the bucket has used its allowance.
    used_until: Box<[AtomicU64]>,
}

impl RateLimiter {
    pub fn new(requests_a_second: u32, secret: u64) -> Self {
        let used_until = (0..BUCKETS).map(|_| AtomicU64::new(0)).collect();
        Self { interval: Duration::from_secs(1) / requests_a_second, hasher: FixedState::with_seed(secret), used_until }
    }

    /// Returns whether a request is within the limit, and if so charges the request to the allowance.
    pub fn admits(&self, now: Moment, source: IpAddr, class: RateClass) -> bool {
        // One IPv6 host can have a whole /64, so only the prefix counts.
        let host = match source {
            IpAddr::V4(ip) => u64::from(ip.to_bits()),
            IpAddr::V6(ip) => (ip.to_bits() >> 64) as u64,
        };
        let spend = |bits| {
            let until = Moment::from_bits(bits).map_or(now, |until| until.max(now)) + self.interval;
            (until.since(now) <= BURST).then_some(until.to_bits())
        };
        self.used_until[self.hasher.hash_one((host, class)) as usize % BUCKETS]
            .fetch_update(Relaxed, Relaxed, spend)
            .is_ok()
    }
}
