//! The SIP sessions of a group call, with their timers in order.

use std::collections::{BTreeMap, BTreeSet};

use crate::call::Context;
use crate::sip::{Event, Leg, Report, Session};
use crate::time::Moment;
use crate::wire::sip::Content;

#[derive(Default)]
pub struct Crowd {
    sessions: BTreeMap<Leg, Session>,
    deadlines: BTreeSet<(Moment, Leg)>,
}

impl Crowd {
    pub fn add(&mut self, session: Session) {
        self.deadlines.extend(session.deadline().map(|deadline| (deadline, session.leg())));
        self.sessions.insert(session.leg(), session);
    }

    pub fn get(&self, leg: Leg) -> Option<&Session> {
        self.sessions.get(&leg)
    }

    pub fn with<R>(&mut self, leg: Leg, act: impl FnOnce(&mut Session) -> R) -> Option<R> {
        let session = self.sessions.get_mut(&leg)?;
        session.deadline().map(|deadline| self.deadlines.remove(&(deadline, leg)));
        let result = act(session);
        self.deadlines.extend(session.deadline().map(|deadline| (deadline, leg)));
        Some(result)
    }

    /// Ends the session, unless it has ended.
    pub fn remove(&mut self, context: &mut Context<'_>, leg: Leg) {
        self.with(leg, |session| session.end(&mut context.sip(), &Content::new()));
        self.sessions.remove(&leg);
    }

    pub fn handle_event(&mut self, context: &mut Context<'_>, leg: Leg, event: Event) -> Option<Report> {
        self.with(leg, |session| session.handle_event(&mut context.sip(), event))?
    }

    /// Up to the first session that has something to report.
    pub fn handle_timeout(&mut self, context: &mut Context<'_>) -> Option<(Leg, Report)> {
        while let Some(&(_, leg)) = self.deadlines.first().filter(|(deadline, _)| *deadline <= context.now) {
            if let Some(report) = self.with(leg, |session| session.handle_timeout(&mut context.sip()))? {
                return Some((leg, report));
            }
        }
        None
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    /// For the end of the call.
    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut Session> {
        self.sessions.values_mut()
    }
}
