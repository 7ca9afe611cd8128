//! The SIP sessions of a group call, with their timers in order.

use std::collections::{BTreeMap, BTreeSet};

use super::call_leg::{CallLeg, Signal};
use super::context::Context;
use crate::sip::{Leg, Report};
use crate::time::Moment;
use crate::wire::sip::Content;

#[derive(Default)]
pub struct LegSet {
    sessions: BTreeMap<Leg, CallLeg>,
    deadlines: BTreeSet<(Moment, Leg)>,
}

impl LegSet {
    pub fn add(&mut self, session: CallLeg) {
        self.deadlines.extend(session.deadline().map(|deadline| (deadline, session.leg())));
        self.sessions.insert(session.leg(), session);
    }

    pub fn get(&self, leg: Leg) -> Option<&CallLeg> {
        self.sessions.get(&leg)
    }

    pub fn with<R>(&mut self, leg: Leg, act: impl FnOnce(&mut CallLeg) -> R) -> Option<R> {
        let session = self.sessions.get_mut(&leg)?;
        if let Some(deadline) = session.deadline() {
            self.deadlines.remove(&(deadline, leg));
        }
        let result = act(session);
        self.deadlines.extend(session.deadline().map(|deadline| (deadline, leg)));
        Some(result)
    }

    /// Ends the session, unless it has ended.
    pub fn remove(&mut self, context: &mut Context<'_>, leg: Leg) {
        self.with(leg, |session| session.end(&mut context.sip(), &Content::new(), None));
        self.sessions.remove(&leg);
    }

    pub fn handle_signal(&mut self, context: &mut Context<'_>, leg: Leg, signal: Signal) -> Option<Report> {
        self.with(leg, |session| session.handle_signal(&mut context.sip(), signal))?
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

    pub fn all(&self) -> impl Iterator<Item = &CallLeg> {
        self.sessions.values()
    }

    /// For the end of the call.
    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut CallLeg> {
        self.sessions.values_mut()
    }
}
