//! The transaction timers of RFC 3261 17, and the table that keeps transactions in the order of their deadlines.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::time::Moment;

/// The estimate of the round-trip time, and the first value of timers A, E and G.
pub const T1: Duration = Duration::from_millis(500);
/// The longest interval between retransmissions of a non-INVITE request (timer E) or of a response to an INVITE (timer
/// G).
pub const T2: Duration = Duration::from_secs(4);
/// The longest time for which a message stays in the network.
const T4: Duration = Duration::from_secs(5);
/// 64*T1.
pub const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(32);
/// How long an INVITE client transaction waits for a response (17.1.1.2).
pub const TIMER_B: Duration = TRANSACTION_TIMEOUT;
/// How long an INVITE client transaction stays in "Completed" (17.1.1.2).
pub const TIMER_D: Duration = TRANSACTION_TIMEOUT;
/// How long a non-INVITE client transaction waits for a final response (17.1.2.2).
pub const TIMER_F: Duration = TRANSACTION_TIMEOUT;
/// How long an INVITE server transaction waits in "Completed" for the ACK (17.2.1).
pub const TIMER_H: Duration = TRANSACTION_TIMEOUT;
/// How long an INVITE server transaction stays in "Confirmed" (17.2.1).
pub const TIMER_I: Duration = T4;
/// How long a non-INVITE server transaction stays in "Completed" (17.2.2).
pub const TIMER_J: Duration = TRANSACTION_TIMEOUT;
/// How long an INVITE server transaction stays in "Accepted" (RFC 6026).
pub const TIMER_L: Duration = TRANSACTION_TIMEOUT;
/// How long an INVITE client transaction stays in "Accepted" (RFC 6026).
pub const TIMER_M: Duration = TRANSACTION_TIMEOUT;
/// How long an INVITE may go without a final response. The owner gives up sooner, so this limit only rules out a leak.
pub const PROCEEDING_LIMIT: Duration = Duration::from_secs(15 * 60);

/// The two timers that a transaction can have at a time: one that ends the transaction, and one that causes
/// retransmissions.
#[derive(Clone, Copy, Debug)]
pub struct Timers {
    timeout_at: Moment,
    /// Timer A, E or G, or the timer for retransmitting a 2xx.
    retransmit_at: Option<Moment>,
    interval_ms: u16,
    max_interval_ms: u16,
}

impl Timers {
    pub fn timeout_only(timeout_at: Moment) -> Self {
        Self { timeout_at, retransmit_at: None, interval_ms: 0, max_interval_ms: 0 }
    }

    /// Retransmits after T1. The interval then doubles each time, up to `max_interval`.
    pub fn retransmitting(now: Moment, max_interval: Duration, timeout: Duration) -> Self {
        let (interval_ms, max_interval_ms) = (T1.as_millis() as u16, max_interval.as_millis() as u16);
        Self { timeout_at: now + timeout, retransmit_at: Some(now + T1), interval_ms, max_interval_ms }
    }

    pub fn without_retransmissions(self) -> Self {
        Self::timeout_only(self.timeout_at)
    }

    pub fn at_max_interval(self) -> Self {
        Self { interval_ms: self.max_interval_ms, ..self }
    }

    fn after_retransmission(self, now: Moment) -> Self {
        let interval_ms = self.interval_ms.saturating_mul(2).min(self.max_interval_ms);
        Self { retransmit_at: Some(now + Duration::from_millis(interval_ms.into())), interval_ms, ..self }
    }

    fn deadline(&self) -> Moment {
        self.retransmit_at.map_or(self.timeout_at, |retransmit_at| retransmit_at.min(self.timeout_at))
    }
}

/// A timer that has expired in the transaction with this key.
pub enum ExpiredTimer<Key> {
    /// The transaction's message is to be sent again. The timer has been restarted already.
    Retransmission(Key),
    /// The transaction's time is up. The caller must remove the transaction from the table.
    Timeout(Key),
}

/// A table of transactions by key. Each transaction has a deadline, so no transaction can stay for ever.
pub struct Table<Key, Transaction> {
    /// Not a hash table: growing one of a million entries would stall the shard until its socket overflows.
    entries: BTreeMap<Key, (Timers, Transaction)>,
    deadlines: BTreeSet<(Moment, Key)>,
}

impl<Key: Copy + Ord, Transaction> Table<Key, Transaction> {
    pub fn new() -> Self {
        Self { entries: BTreeMap::new(), deadlines: BTreeSet::new() }
    }

    pub fn insert(&mut self, key: Key, timers: Timers, transaction: Transaction) {
        if let Some((replaced, _)) = self.entries.insert(key, (timers, transaction)) {
            self.deadlines.remove(&(replaced.deadline(), key));
        }
        self.deadlines.insert((timers.deadline(), key));
    }

    pub fn get(&mut self, key: Key) -> Option<&mut Transaction> {
        self.entries.get_mut(&key).map(|(_, transaction)| transaction)
    }

    pub fn update_timers(&mut self, key: Key, change: impl FnOnce(Timers) -> Timers) {
        if let Some((timers, _)) = self.entries.get_mut(&key) {
            self.deadlines.remove(&(timers.deadline(), key));
            *timers = change(*timers);
            self.deadlines.insert((timers.deadline(), key));
        }
    }

    /// Stops the retransmissions of a transaction, and sets the time at which the transaction ends.
    pub fn set_timeout(&mut self, key: Key, timeout_at: Moment) {
        self.update_timers(key, |_| Timers::timeout_only(timeout_at));
    }

    pub fn remove(&mut self, key: Key) -> Option<Transaction> {
        let (timers, transaction) = self.entries.remove(&key)?;
        self.deadlines.remove(&(timers.deadline(), key));
        Some(transaction)
    }

    pub fn poll_expired(&mut self, now: Moment) -> Option<ExpiredTimer<Key>> {
        let &(_, key) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now)?;
        let (timers, _) = self.entries.get(&key)?;
        if timers.timeout_at <= now {
            return Some(ExpiredTimer::Timeout(key));
        }
        self.update_timers(key, |timers| timers.after_retransmission(now));
        Some(ExpiredTimer::Retransmission(key))
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn transactions(&self) -> impl Iterator<Item = &Transaction> {
        self.entries.values().map(|(_, transaction)| transaction)
    }
}
