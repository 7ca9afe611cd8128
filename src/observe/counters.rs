//! Counts of what has happened since the start.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

macro_rules! counters {
    ($($(#[$doc:meta])* $counter:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter {
            $($(#[$doc])* $counter,)*
        }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

counters! {
    CallsConnected = "calls_connected",
    CallsRefused = "calls_refused",
    /// By an emergency.
    CallsDisplaced = "calls_displaced",
    /// Of an earlier process.
    CallsResumed = "calls_resumed",
    CallsPanicked = "calls_panicked",
    /// Those whose media has been in clear, at any time.
    CallsInClear = "calls_in_clear",
    /// A member has been found to lack the key of a group's call.
    MissingKeys = "missing_keys",
    /// An emergency or an alert has reached nobody in its first seconds.
    AlarmsUnreached = "alarms_unreached",
    /// These five count each call once, by how it has ended.
    EndedCompleted = "ended_completed",
    EndedCancelled = "ended_cancelled",
    EndedRefused = "ended_refused",
    EndedLost = "ended_lost",
    EndedStopped = "ended_stopped",
    /// Refused or lost.
    UrgentCallsFailed = "urgent_calls_failed",
    LogOnsRefused = "log_ons_refused",
    SubscriptionsRefused = "subscriptions_refused",
    /// Refused under overload.
    RequestsOverdue = "requests_overdue",
    PcfFailures = "pcf_failures",
    /// The PCF has reported that the network has not set a bearer up.
    PcfBearersRefused = "pcf_bearers_refused",
    StoreFailures = "store_failures",
    RecordsWritten = "records_written",
    RecordsLost = "records_lost",
    RecordsFailures = "records_failures",
    HepSent = "hep_sent",
    HepLost = "hep_lost",
    /// How often one was found to be down.
    PartnersLost = "partners_lost",
    SipRateLimited = "sip_rate_limited",
    SipMalformed = "sip_malformed",
    /// Dropped because a shard's inbox was full.
    SipShed = "sip_shed",
    /// The kernel would not take it.
    SipUnsent = "sip_unsent",
    PacketsForwarded = "packets_forwarded",
    /// From an address and port that no stream has.
    DroppedUnknownSource = "dropped_unknown_source",
    DroppedUnpermitted = "dropped_unpermitted",
    /// Neither RTP nor RTCP, or on the port of the other.
    DroppedInvalid = "dropped_invalid",
    /// SRTCP that is forged, damaged or repeated, or RTCP in clear on a protected hop.
    DroppedUnauthentic = "dropped_unauthentic",
    DroppedOversized = "dropped_oversized",
    DroppedControlFlood = "dropped_control_flood",
    /// The kernel would not take it.
    DroppedUnsent = "dropped_unsent",
}

/// The log is the process's, and begins before any server.
pub static LOG_LINES_LOST: AtomicU64 = AtomicU64::new(0);

/// Shared by all threads.
#[derive(Debug)]
pub struct Counters([AtomicU64; NAMES.len()]);

/// One thread's counts, so that a packet costs no atomic operation.
#[derive(Debug)]
pub struct Tally([u64; NAMES.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; NAMES.len()])
    }
}

impl Default for Tally {
    fn default() -> Self {
        Self([0; NAMES.len()])
    }
}

impl Counters {
    pub fn count(&self, counter: Counter) {
        self.0[counter as usize].fetch_add(1, Relaxed);
    }

    pub fn add(&self, counter: Counter, count: usize) {
        self.0[counter as usize].fetch_add(count as u64, Relaxed);
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize].load(Relaxed)
    }

    /// Takes the tally over, and leaves it at zero.
    pub fn absorb(&self, tally: &mut Tally) {
        for (total, count) in self.0.iter().zip(&mut tally.0).filter(|(_, count)| **count > 0) {
            total.fetch_add(std::mem::take(count), Relaxed);
        }
    }
}

impl Tally {
    pub fn add(&mut self, counter: Counter, count: usize) {
        self.0[counter as usize] += count as u64;
    }
}

impl fmt::Display for Counters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs = NAMES.iter().zip(&self.0).map(|(name, count)| format!("{name}={}", count.load(Relaxed)));
        f.write_str(&pairs.collect::<Vec<_>>().join(" "))
    }
}
