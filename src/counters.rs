//! The counters of events since the server started.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

macro_rules! counters {
    ($($(#[$doc:meta])* $counter:ident = $name:literal,)*) => {
        /// The events that are counted.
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
    /// Calls that an emergency has pre-empted.
    CallsPreEmpted = "calls_displaced",
    /// Calls of an earlier process that this process has resumed.
    CallsResumed = "calls_resumed",
    CallsPanicked = "calls_panicked",
    /// Calls whose media was unencrypted at any time.
    CallsUnprotected = "calls_in_clear",
    /// A member was found not to have the key of a group call.
    MissingKeys = "missing_keys",
    /// An emergency or an alert reached nobody in its first seconds.
    EmergenciesUndelivered = "alarms_unreached",
    /// This counter and the next four count each call once, by its outcome.
    EndedCompleted = "ended_completed",
    EndedCancelled = "ended_cancelled",
    EndedRefused = "ended_refused",
    EndedLost = "ended_lost",
    EndedStopped = "ended_stopped",
    /// Urgent calls that were refused or lost.
    UrgentCallsFailed = "urgent_calls_failed",
    RegistrationsRefused = "log_ons_refused",
    SubscriptionsRefused = "subscriptions_refused",
    /// Requests that were refused under overload.
    RequestsOverdue = "requests_overdue",
    PcfFailures = "pcf_failures",
    /// The PCF has reported that the network did not set up a bearer.
    PcfBearersRefused = "pcf_bearers_refused",
    StoreFailures = "store_failures",
    RecordsWritten = "records_written",
    RecordsLost = "records_lost",
    RecordsFailures = "records_failures",
    HepSent = "hep_sent",
    HepLost = "hep_lost",
    /// How often a partner server was found to be down.
    PartnersLost = "partners_lost",
    SipRateLimited = "sip_rate_limited",
    SipMalformed = "sip_malformed",
    /// SIP messages that were dropped because a shard's inbox was full.
    SipShed = "sip_shed",
    /// SIP messages that the kernel refused to send.
    SipUnsent = "sip_unsent",
    PacketsForwarded = "packets_forwarded",
    /// Packets from an address and port that no stream has.
    DroppedUnknownSource = "dropped_unknown_source",
    DroppedUnpermitted = "dropped_unpermitted",
    /// Packets that are neither RTP nor RTCP, or that arrived on the wrong port for their kind.
    DroppedInvalid = "dropped_invalid",
    /// SRTCP that is forged, damaged or replayed, and unprotected RTCP on a protected hop.
    DroppedUnauthentic = "dropped_unauthentic",
    DroppedOversized = "dropped_oversized",
    DroppedControlFlood = "dropped_control_flood",
    /// Packets that the kernel refused to send.
    DroppedUnsent = "dropped_unsent",
}

/// The number of log lines that were dropped. It is global because the log belongs to the process and starts before any
/// server.
pub static LOG_LINES_LOST: AtomicU64 = AtomicU64::new(0);

/// The value of every [`Counter`], shared by all threads.
#[derive(Debug)]
pub struct Counters([AtomicU64; NAMES.len()]);

/// One thread's private counts, so that counting a packet costs no atomic operation.
#[derive(Debug)]
pub struct LocalCounters([u64; NAMES.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; NAMES.len()])
    }
}

impl Default for LocalCounters {
    fn default() -> Self {
        Self([0; NAMES.len()])
    }
}

impl Counters {
    pub fn increment(&self, counter: Counter) {
        self.0[counter as usize].fetch_add(1, Relaxed);
    }

    pub fn add(&self, counter: Counter, count: usize) {
        self.0[counter as usize].fetch_add(count as u64, Relaxed);
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize].load(Relaxed)
    }

    /// Adds one thread's counts to the totals, and resets that thread's counts to zero.
    pub fn merge(&self, local: &mut LocalCounters) {
        for (total, count) in self.0.iter().zip(&mut local.0).filter(|(_, count)| **count > 0) {
            total.fetch_add(std::mem::take(count), Relaxed);
        }
    }
}

impl LocalCounters {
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
