//! The legs of one call, and their timers.

use std::collections::{BTreeMap, BTreeSet};

use super::call_leg::CallLeg;
use super::context::CallContext;
use super::input::Input;
use crate::sip::{LegId, SessionEvent};
use crate::time::Moment;
use crate::wire::sip::Content;

/// A set with up to this many legs is searched from its start, and needs no index.
const MAX_UNINDEXED_LEGS: usize = 8;

/// The legs of a call of any kind.
///
/// Most calls have two legs, so the legs lie in one allocation. A large group call also has an index, so that the cost
/// of an event does not grow with the size of the group.
#[derive(Default)]
pub struct LegSet {
    /// In a two-party call the caller's leg is the first, and is never removed.
    legs: Vec<CallLeg>,
    index: Option<Box<Index>>,
}

#[derive(Default)]
struct Index {
    positions: BTreeMap<LegId, usize>,
    /// The deadline of every leg except the one at `last_borrowed`.
    deadlines: BTreeSet<(Moment, LegId)>,
    /// The position of the leg that was last borrowed mutably. The borrower may have changed that leg's deadline.
    last_borrowed: Option<usize>,
}

impl LegSet {
    /// The legs of a two-party call, with capacity for one callee.
    pub fn with_caller(caller: CallLeg) -> Self {
        let mut legs = Vec::with_capacity(2);
        legs.push(caller);
        Self { legs, index: None }
    }

    pub fn add(&mut self, call_leg: CallLeg) {
        self.legs.push(call_leg);
        if self.index.is_some() || self.legs.len() > MAX_UNINDEXED_LEGS {
            let index = self.index.get_or_insert_default();
            for (position, call_leg) in self.legs.iter().enumerate().skip(index.positions.len()) {
                index.positions.insert(call_leg.leg(), position);
                index.deadlines.extend(timer_of(call_leg));
            }
        }
    }

    /// Ends the leg with CANCEL or BYE, unless it has already ended, and drops it.
    pub fn remove(&mut self, context: &mut CallContext<'_>, leg: LegId) {
        let Some(position) = self.position(leg) else { return };
        self.at_mut(position).end(context, &Content::new(), None);
        self.legs.swap_remove(position);
        if let Some(index) = &mut self.index {
            index.last_borrowed = None;
            index.positions.remove(&leg);
            index.positions.extend(self.legs.get(position).map(|moved| (moved.leg(), position)));
        }
    }

    /// Ends and drops every leg of a two-party call except the caller's leg and `callee`.
    pub fn keep_only_callee(&mut self, context: &mut CallContext<'_>, callee: LegId) {
        self.index = None;
        for mut other in self.legs.extract_if(1.., |other| other.leg() != callee) {
            other.end(context, &Content::new(), None);
        }
        self.legs.shrink_to_fit();
    }

    pub fn get(&self, leg: LegId) -> Option<&CallLeg> {
        self.position(leg).map(|position| &self.legs[position])
    }

    pub fn get_mut(&mut self, leg: LegId) -> Option<&mut CallLeg> {
        self.position(leg).map(|position| self.at_mut(position))
    }

    /// Runs `action` on the leg, if the call still has that leg.
    pub fn with<R>(&mut self, leg: LegId, action: impl FnOnce(&mut CallLeg) -> R) -> Option<R> {
        self.get_mut(leg).map(action)
    }

    /// The leg on one side of a two-party call: `CALLER` or `CALLEE`. After a fork or a failover the callee's leg has
    /// another number than `CALLEE`. While the call has no callee's leg, both sides give the caller's leg.
    pub fn side(&mut self, side: LegId) -> &mut CallLeg {
        self.at_mut(side.index().min(self.legs.len() - 1))
    }

    pub fn all(&self) -> impl Iterator<Item = &CallLeg> {
        self.legs.iter()
    }

    /// Drops the index, so this is meant for the release of the call.
    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut CallLeg> {
        self.index = None;
        self.legs.iter_mut()
    }

    /// Passes an [`Input::Sip`] or an [`Input::PreEstablished`] to its leg. Returns the leg's event for the call, if
    /// there is such an event.
    pub fn handle_input(&mut self, context: &mut CallContext<'_>, input: Input) -> Option<(LegId, SessionEvent)> {
        let (Input::Sip(leg, _) | Input::PreEstablished(leg, _)) = input else { return None };
        let event = match (self.get_mut(leg), input) {
            (Some(CallLeg::OnDemand(session)), Input::Sip(_, event)) => session.handle_event(&mut context.sip(), event),
            (Some(CallLeg::PreEstablished(pre_established)), Input::PreEstablished(_, event)) => {
                pre_established.handle_session_event(context, *event)
            }
            // The leg's SIP session no longer exists, so the event gets the default treatment.
            (_, Input::Sip(_, event)) => {
                context.commands.extend(event.default_command().map(|command| (leg, command)));
                None
            }
            _ => None,
        };
        Some((leg, event?))
    }

    /// Runs the expired timers in order, and stops at the first leg that has an event for the call.
    pub fn handle_timeout(&mut self, context: &mut CallContext<'_>) -> Option<(LegId, SessionEvent)> {
        while let Some((_, leg)) = self.first_timer().filter(|(deadline, _)| *deadline <= context.now) {
            if let Some(event) = self.get_mut(leg)?.session_mut()?.handle_timeout(&mut context.sip()) {
                return Some((leg, event));
            }
        }
        None
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.first_timer().map(|(deadline, _)| deadline)
    }

    fn first_timer(&self) -> Option<(Moment, LegId)> {
        let Some(index) = &self.index else { return self.legs.iter().filter_map(timer_of).min() };
        let unindexed = index.last_borrowed.and_then(|position| timer_of(&self.legs[position]));
        index.deadlines.first().copied().into_iter().chain(unindexed).min()
    }

    fn position(&self, leg: LegId) -> Option<usize> {
        match &self.index {
            Some(index) => index.positions.get(&leg).copied(),
            None => self.legs.iter().position(|call_leg| call_leg.leg() == leg),
        }
    }

    fn at_mut(&mut self, position: usize) -> &mut CallLeg {
        if let Some(index) = self.index.as_mut().filter(|index| index.last_borrowed != Some(position)) {
            let previous = index.last_borrowed.replace(position);
            index.deadlines.extend(previous.and_then(|previous| timer_of(&self.legs[previous])));
            if let Some(timer) = timer_of(&self.legs[position]) {
                index.deadlines.remove(&timer);
            }
        }
        &mut self.legs[position]
    }
}

fn timer_of(call_leg: &CallLeg) -> Option<(Moment, LegId)> {
    Some((call_leg.session()?.deadline()?, call_leg.leg()))
}
