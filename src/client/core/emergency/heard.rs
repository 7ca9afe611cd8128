//! What the server has last stated of each alert and each emergency, so that an overtaken statement changes nothing and a
//! repeat is no news.

use std::time::Duration;

use foldhash::HashMap;

use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::{AsOf, Stamp};

/// Beyond so many, the one that was stated longest ago is forgotten: one that is over, if there is any.
const MAX_HEARD: usize = 4096;
/// No request is retransmitted for longer, on two hops. After this a lower stamp means that a clock has been set back.
const OVERTAKING_TIME: Duration = Duration::from_secs(64);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Topic {
    pub service: Service,
    /// The group, or the other party.
    pub counterpart: Option<Identity>,
    /// `None` for the emergency state.
    pub alert_of: Option<Identity>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Statement {
    /// An alert that stands counts as an emergency.
    pub urgency: Urgency,
    pub by: Option<Identity>,
    pub location: Option<Location>,
}

pub enum Verdict {
    /// A later statement has arrived first.
    Overtaken,
    /// With the statement before it.
    Current(Option<Statement>),
}

#[derive(Default)]
pub struct Heard(HashMap<Topic, Entry>);

struct Entry {
    statement: Statement,
    arrived_at: Moment,
    /// Of the latest statement that had one, with the arrival of that statement.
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

    /// For a cancellation of these topics that the user asks for now.
    pub fn as_of(&self, now: Moment, topics: &[Topic]) -> AsOf {
        let latest = topics.iter().filter_map(|topic| self.0.get(topic)?.stamp).max();
        latest.map_or(AsOf::NOTHING_HEARD, |(stamp, at)| AsOf::after(stamp, now.since(at)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
