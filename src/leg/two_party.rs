//! The SIP sessions of a private or a bridged call: the caller's, and one with each of the callee's devices until
//! one of them answers.

use super::call_leg::{CallLeg, Signal};
use crate::procedure::CALLER;
use crate::sip::{Context, Leg, Report};
use crate::wire::sip::Content;

pub struct Sessions {
    pub caller: CallLeg,
    callees: Vec<CallLeg>,
}

impl Sessions {
    pub fn new(caller: CallLeg) -> Self {
        Self { caller, callees: Vec::new() }
    }

    pub fn add(&mut self, callee: CallLeg) {
        self.callees.reserve_exact(1);
        self.callees.push(callee);
    }

    /// The session with a party of a call that has been answered.
    pub fn of(&mut self, party: Leg) -> &mut CallLeg {
        self.callees.first_mut().filter(|_| party != CALLER).unwrap_or(&mut self.caller)
    }

    pub fn all(&self) -> impl Iterator<Item = &CallLeg> {
        std::iter::once(&self.caller).chain(&self.callees)
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut CallLeg> {
        std::iter::once(&mut self.caller).chain(&mut self.callees)
    }

    pub fn handle_signal(&mut self, context: &mut Context<'_>, leg: Leg, signal: Signal) -> Option<Report> {
        let Some(session) = self.all_mut().find(|session| session.leg() == leg) else {
            signal.discard(context, leg);
            return None;
        };
        session.handle_signal(context, signal)
    }

    /// Up to the first session that has something to report.
    pub fn handle_timeout(&mut self, context: &mut Context<'_>) -> Option<(Leg, Report)> {
        self.all_mut().find_map(|session| Some((session.leg(), session.handle_timeout(context)?)))
    }

    /// For a session that has ended.
    pub fn forget(&mut self, leg: Leg) {
        self.callees.retain(|session| session.leg() != leg);
    }

    pub fn give_up(&mut self, context: &mut Context<'_>, leg: Leg) {
        self.end_callees(context, |other| other == leg);
    }

    /// The first answer wins.
    pub fn keep_only(&mut self, context: &mut Context<'_>, leg: Leg) {
        self.end_callees(context, |other| other != leg);
        self.callees.shrink_to_fit();
    }

    fn end_callees(&mut self, context: &mut Context<'_>, ends: impl Fn(Leg) -> bool) {
        for mut session in self.callees.extract_if(.., |session| ends(session.leg())) {
            session.end(context, &Content::new(), None);
        }
    }
}
