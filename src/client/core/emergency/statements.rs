//! Remembers the server's latest statement about each alert and each emergency.
//!
//! A statement is the state that a SIP message reports, with the server's timestamp. A statement that arrives out of
//! order must change nothing, and a repeated statement must not be reported to the user as new.

use std::time::Duration;

use foldhash::HashMap;

use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::{AsOf, Stamp};

/// The most statements that are kept. Beyond this number the oldest statement is dropped. Statements about an alert or
/// emergency that has ended are dropped first.
const MAX_HEARD: usize = 4096;
/// The longest time by which a statement can arrive late: no request is retransmitted for longer, over two hops. After
/// this time, a lower timestamp means that the server's clock was set back.
const OVERTAKING_TIME: Duration = Duration::from_secs(64);

/// The subject of a statement: one user's alert, or the emergency state of a group or a private call.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Topic {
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
pub enum Verdict {
    /// A later statement has already arrived, so this statement is ignored.
    Overtaken,
    /// The statement is now the latest. Holds the statement that was replaced.
    Current(Option<Statement>),
}

/// The latest statement for each subject.
#[derive(Default)]
pub struct Heard(HashMap<Topic, Entry>);

struct Entry {
    statement: Statement,
    arrived_at: Moment,
    /// The timestamp of the latest statement that had a timestamp, and the time at which that statement arrived.
    stamp: Option<(Stamp, Moment)>,
}

impl Heard {
    pub fn weigh(&mut self, now: Moment, topic: Topic, statement: Statement, stamp: Option<Stamp>) -> Verdict {
        if self.is_overtaken(now, &topic, stamp) {
            return Verdict::Overtaken;
        }
        if self.0.len() >= MAX_HEARD && !self.0.contains_key(&topic) {
            let oldest = self.0.iter().min_by_key(|(_, entry)| (entry.statement.urgency.is_raised(), entry.arrived_at));
            oldest.map(|(topic, _)| topic.clone()).and_then(|topic| self.0.remove(&topic));
        }
        let stamp = stamp.map(|stamp| (stamp, now)).or_else(|| self.0.get(&topic)?.stamp);
        Verdict::Current(
            self.0.insert(topic, Entry { statement, arrived_at: now, stamp }).map(|former| former.statement),
        )
    }

    pub fn is_overtaken(&self, now: Moment, topic: &Topic, stamp: Option<Stamp>) -> bool {
        let latest = self.0.get(topic).and_then(|entry| entry.stamp);
        latest.zip(stamp).is_some_and(|((latest, at), stamp)| stamp < latest && now.since(at) < OVERTAKING_TIME)
    }

    pub fn latest(&self, topic: &Topic) -> Option<&Statement> {
        self.0.get(topic).map(|entry| &entry.statement)
    }

    pub fn stamp_of(&self, topic: &Topic) -> Option<Stamp> {
        Some(self.0.get(topic)?.stamp?.0)
    }

    /// The time reference for a cancellation of these subjects, which the user requests now.
    pub fn as_of(&self, now: Moment, topics: &[Topic]) -> AsOf {
        let latest = topics.iter().filter_map(|topic| self.0.get(topic)?.stamp).max();
        latest.map_or(AsOf::NOTHING_HEARD, |(stamp, at)| AsOf::after(stamp, now.since(at)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
