//! Remembers the server's latest statement about each alert and each emergency.
//!
//! A statement is the state that a SIP message reports, with the server's timestamp. A statement that arrives out of
//! order must change nothing, and a repeated statement must not be reported to the user as new.

use std::time::Duration;

use foldhash::HashMap;

use crate::time::Moment;
use crate::wire::xml::{CancellationTime, StatementTime};
use crate::wire::{Identity, Location, Service, Urgency};

/// The most statements that are kept. Beyond this number the oldest statement is dropped. Statements about an alert or
/// emergency that has ended are dropped first.
const MAX_STATEMENTS: usize = 4096;
/// The longest time by which a statement can arrive late: no request is retransmitted for longer, over two hops. After
/// this time, a lower timestamp means that the server's clock was set back.
const MAX_LATENESS: Duration = Duration::from_secs(64);

/// The subject of a statement: one user's alert, or the emergency state of a group or a private call.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct StatementKey {
    pub service: Service,
    /// The group, or the other party of a private call.
    pub counterpart: Option<Identity>,
    /// The user whose alert is meant. `None` if the emergency state is meant.
    pub alert_of: Option<Identity>,
}

/// The state that the server has reported for one [`StatementKey`].
#[derive(Clone, Debug, PartialEq)]
pub struct Statement {
    /// An outstanding alert is recorded as [`Urgency::Emergency`].
    pub urgency: Urgency,
    /// The user who caused the state.
    pub by: Option<Identity>,
    pub location: Option<Location>,
}

/// The result of recording a statement.
pub enum Order {
    /// A later statement has already arrived, so this statement is ignored.
    Stale,
    /// The statement is now the latest. Holds the statement that was replaced.
    Current(Option<Statement>),
}

/// The latest statement for each subject.
#[derive(Default)]
pub struct StatementLog(HashMap<StatementKey, Entry>);

struct Entry {
    statement: Statement,
    arrived_at: Moment,
    /// The timestamp of the latest statement that had a timestamp, and the time at which that statement arrived.
    stamp: Option<(StatementTime, Moment)>,
}

impl StatementLog {
    pub fn record(
        &mut self,
        now: Moment,
        key: StatementKey,
        statement: Statement,
        stamp: Option<StatementTime>,
    ) -> Order {
        if self.is_stale(now, &key, stamp) {
            return Order::Stale;
        }
        if self.0.len() >= MAX_STATEMENTS && !self.0.contains_key(&key) {
            let oldest = self.0.iter().min_by_key(|(_, entry)| (entry.statement.urgency.is_raised(), entry.arrived_at));
            oldest.map(|(key, _)| key.clone()).and_then(|key| self.0.remove(&key));
        }
        let stamp = stamp.map(|stamp| (stamp, now)).or_else(|| self.0.get(&key)?.stamp);
        let former = self.0.insert(key, Entry { statement, arrived_at: now, stamp });
        Order::Current(former.map(|former| former.statement))
    }

    pub fn is_stale(&self, now: Moment, key: &StatementKey, stamp: Option<StatementTime>) -> bool {
        let latest = self.0.get(key).and_then(|entry| entry.stamp);
        latest.zip(stamp).is_some_and(|((latest, at), stamp)| stamp < latest && now.since(at) < MAX_LATENESS)
    }

    pub fn latest(&self, key: &StatementKey) -> Option<&Statement> {
        self.0.get(key).map(|entry| &entry.statement)
    }

    pub fn stamp_of(&self, key: &StatementKey) -> Option<StatementTime> {
        Some(self.0.get(key)?.stamp?.0)
    }

    /// The time reference for a cancellation of these subjects, which the user requests now.
    pub fn cancellation_time(&self, now: Moment, keys: &[StatementKey]) -> CancellationTime {
        let latest = keys.iter().filter_map(|key| self.0.get(key)?.stamp).max();
        latest.map_or(CancellationTime::NO_STATEMENT, |(stamp, at)| CancellationTime::after(stamp, now.since(at)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
