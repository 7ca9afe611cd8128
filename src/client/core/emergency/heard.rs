//! What the server has last stated of each alert and each emergency, so that an overtaken statement changes nothing and a
//! repeat is no news.

use std::time::Duration;

use foldhash::HashMap;

use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::Stamp;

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
pub struct Heard(HashMap<Topic, (Statement, Option<Stamp>, Moment)>);

impl Heard {
    pub fn weigh(&mut self, now: Moment, topic: Topic, statement: Statement, stamp: Option<Stamp>) -> Verdict {
        if self.is_overtaken(now, &topic, stamp) {
            return Verdict::Overtaken;
        }
        if self.0.len() >= MAX_HEARD && !self.0.contains_key(&topic) {
            let oldest = self.0.iter().min_by_key(|(_, (statement, _, at))| (statement.urgency.is_raised(), *at));
            oldest.map(|(topic, _)| topic.clone()).and_then(|topic| self.0.remove(&topic));
        }
        Verdict::Current(self.0.insert(topic, (statement, stamp, now)).map(|(former, ..)| former))
    }

    pub fn is_overtaken(&self, now: Moment, topic: &Topic, stamp: Option<Stamp>) -> bool {
        self.0.get(topic).zip(stamp).is_some_and(|((_, latest, at), stamp)| {
            latest.is_some_and(|latest| stamp < latest) && now.since(*at) < OVERTAKING_TIME
        })
    }

    pub fn latest(&self, topic: &Topic) -> Option<&Statement> {
        self.0.get(topic).map(|(statement, ..)| statement)
    }

    pub fn stamp_of(&self, topic: &Topic) -> Option<Stamp> {
        self.0.get(topic)?.1
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
