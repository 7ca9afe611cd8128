//! The timers of transactions, and the table that keeps them in order.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::time::Moment;

pub const T1: Duration = Duration::from_millis(500);
pub const T2: Duration = Duration::from_secs(4);
pub const T4: Duration = Duration::from_secs(5);
/// 64*T1: timers B, D, F, H, J, L and M.
pub const TIMEOUT: Duration = Duration::from_secs(32);
/// How long an INVITE may stay unanswered. Its owner gives up sooner; this only rules out a leak.
pub const RINGING_LIMIT: Duration = Duration::from_secs(15 * 60);

#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    ends_at: Moment,
    repeat_at: Option<Moment>,
    interval_ms: u16,
    cap_ms: u16,
}

impl Schedule {
    pub fn ending(ends_at: Moment) -> Self {
        Self { ends_at, repeat_at: None, interval_ms: 0, cap_ms: 0 }
    }

    /// Repeats after T1 and then ever more slowly, up to `cap` apart, for 64*T1.
    pub fn repeating(now: Moment, cap: Duration) -> Self {
        let (interval_ms, cap_ms) = (T1.as_millis() as u16, cap.as_millis() as u16);
        Self { ends_at: now + TIMEOUT, repeat_at: Some(now + T1), interval_ms, cap_ms }
    }

    pub fn without_repeats(self) -> Self {
        Self::ending(self.ends_at)
    }

    pub fn at_slowest(self) -> Self {
        Self { interval_ms: self.cap_ms, ..self }
    }

    pub fn has_ended(&self, now: Moment) -> bool {
        self.ends_at <= now
    }

    pub fn after_repeat(self, now: Moment) -> Self {
        let interval_ms = self.interval_ms.saturating_mul(2).min(self.cap_ms);
        Self { repeat_at: Some(now + Duration::from_millis(interval_ms.into())), interval_ms, ..self }
    }

    fn deadline(&self) -> Moment {
        self.repeat_at.map_or(self.ends_at, |repeat_at| repeat_at.min(self.ends_at))
    }
}

/// Transactions by key. Each has a deadline, so none can stay for ever.
pub struct Table<Key, Transaction> {
    /// Not a hash table: growing one of a million entries would stall the shard until its socket overflows.
    entries: BTreeMap<Key, (Schedule, Transaction)>,
    deadlines: BTreeSet<(Moment, Key)>,
}

impl<Key: Copy + Ord, Transaction> Table<Key, Transaction> {
    pub fn new() -> Self {
        Self { entries: BTreeMap::new(), deadlines: BTreeSet::new() }
    }

    pub fn insert(&mut self, key: Key, schedule: Schedule, transaction: Transaction) {
        if let Some((replaced, _)) = self.entries.insert(key, (schedule, transaction)) {
            self.deadlines.remove(&(replaced.deadline(), key));
        }
        self.deadlines.insert((schedule.deadline(), key));
    }

    pub fn get(&mut self, key: Key) -> Option<&mut Transaction> {
        self.entries.get_mut(&key).map(|(_, transaction)| transaction)
    }

    pub fn reschedule(&mut self, key: Key, change: impl FnOnce(Schedule) -> Schedule) {
        if let Some((schedule, _)) = self.entries.get_mut(&key) {
            self.deadlines.remove(&(schedule.deadline(), key));
            *schedule = change(*schedule);
            self.deadlines.insert((schedule.deadline(), key));
        }
    }

    pub fn remove(&mut self, key: Key) -> Option<Transaction> {
        let (schedule, transaction) = self.entries.remove(&key)?;
        self.deadlines.remove(&(schedule.deadline(), key));
        Some(transaction)
    }

    /// A transaction whose deadline has come. The caller must reschedule or remove it.
    pub fn next_due(&self, now: Moment) -> Option<(Key, Schedule)> {
        let (_, key) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now)?;
        self.entries.get(key).map(|(schedule, _)| (*key, *schedule))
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
