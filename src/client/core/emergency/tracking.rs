//! Keeps the device's emergency state up to date with the server's statements, and tells the user about changes.

use rand::RngExt;

use super::device_state::{Counterpart, MAX_ENTRIES};
use super::statements::{Order, Statement, StatementKey};
use crate::client::core::Context;
use crate::client::emergency_states::StateMachines;
use crate::client::{Alert, EmergencyStates, Update};
use crate::wire::xml::RequestId;
use crate::wire::xml::location::LocationReport;
use crate::wire::{EmergencyKind, EmergencyScope, Identity, Indications, Info, Location, Part, Service, Urgency};

/// How a statement about an urgency relates to the earlier statements.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Novelty {
    /// A later statement has already arrived, so this statement was ignored.
    Stale,
    /// The user already knows this urgency.
    Known,
    New,
}

impl Context {
    pub fn next_request_id(&mut self) -> RequestId {
        let last =
            self.device.emergencies.last_request_id.unwrap_or_else(|| RequestId(self.random.random::<u16>().into()));
        let next = RequestId::after(last, self.unix_time());
        *self.device.emergencies.last_request_id.insert(next)
    }

    pub fn set_emergency_state(&mut self, is_set: bool) {
        if std::mem::replace(&mut self.device.emergencies.is_in_emergency, is_set) != is_set {
            self.report(Update::InEmergency(is_set));
        }
    }

    pub(super) fn states_of(&self, counterpart: &Counterpart) -> EmergencyStates {
        let states = &self.device.emergencies.states;
        let key = (!states.is_empty()).then(|| (counterpart.service, counterpart.id.clone()));
        key.and_then(|key| states.get(&key)).copied().unwrap_or_default()
    }

    /// Runs a transition of the state machines, tells the user about any change, and returns the new states.
    pub(super) fn update_states(
        &mut self,
        counterpart: &Counterpart,
        step: impl FnOnce(&mut StateMachines<'_>),
    ) -> EmergencyStates {
        let before = self.states_of(counterpart);
        let mut after = before;
        step(&mut after.of(counterpart.scope));
        if after == before {
            return after;
        }
        let (states, key) = (&mut self.device.emergencies.states, (counterpart.service, counterpart.id.clone()));
        states.remove(&key);
        if states.len() >= MAX_ENTRIES {
            let idle = states.iter().min_by_key(|(_, known)| known.has_alert()).map(|(key, _)| key.clone());
            idle.and_then(|idle| states.remove(&idle));
        }
        if after != EmergencyStates::default() {
            states.insert(key, after);
        }
        self.report(Update::States(counterpart.service, counterpart.id.clone(), after));
        after
    }

    /// Records the server's statement about the urgency of a group or a private call.
    pub(super) fn record_urgency(&mut self, about: &Counterpart, info: &Info, urgency: Urgency) -> Novelty {
        let statements = &mut self.device.emergencies.statements;
        // Most calls are ordinary calls, and need no entry.
        let is_ordinary = !urgency.is_raised() && info.stated_urgency(urgency).is_none();
        if is_ordinary && statements.latest(&about.state_key()).is_none() {
            return Novelty::Known;
        }
        let statement = Statement { urgency, by: info.calling_user.clone(), location: None };
        let order = statements.record(self.now, about.state_key(), statement, info.callout.stated_at);
        let Order::Current(former) = order else { return Novelty::Stale };
        if former.map(|former| former.urgency).unwrap_or_default() == urgency { Novelty::Known } else { Novelty::New }
    }

    /// Returns `stated`, the urgency in a request. If a later statement has already arrived, returns the urgency of
    /// that statement instead.
    pub fn latest_urgency(&self, about: &Counterpart, info: &Info, stated: Urgency) -> Urgency {
        let statements = &self.device.emergencies.statements;
        match !statements.is_empty() && statements.is_stale(self.now, &about.state_key(), info.callout.stated_at) {
            true => statements.latest(&about.state_key()).map_or(stated, |latest| latest.urgency),
            false => stated,
        }
    }

    /// Records an alert or its cancellation from a request of the server, and tells the user. Returns whether the
    /// statement was ignored because a later statement has already arrived.
    pub(super) fn record_alert(&mut self, about: &Counterpart, info: &Info, location: Option<Location>) -> bool {
        let (Some(is_raised), Some(sender)) = (info.indication(EmergencyKind::Alert), &info.calling_user) else {
            return false;
        };
        // An urgent call without an alert also has a false alert indication. That is not a cancellation.
        if !is_raised && info.urgency().is_raised() && info.originated_by.is_none() {
            return false;
        }
        let user = info.originated_by.as_ref().filter(|_| !is_raised).unwrap_or(sender).clone();
        let urgency = if is_raised { Urgency::Emergency } else { Urgency::Normal };
        let key = StatementKey { alert_of: Some(user.clone()), ..about.state_key() };
        let statement = Statement { urgency, by: None, location };
        let order = self.device.emergencies.statements.record(self.now, key, statement, info.callout.stated_at);
        let is_receipt = is_receipt(info);
        let is_known = match &order {
            // The receipt is reported even if it is stale, because a command may be waiting for the receipt.
            Order::Stale if is_receipt && is_raised && self.states_of(about).has_alert() => false,
            Order::Stale => return true,
            Order::Current(None) => !is_raised,
            Order::Current(Some(former)) => {
                former.urgency == urgency && (former.location == location || user == self.device.config.user)
            }
        };
        if user == self.device.config.user {
            self.update_states(about, |machines| machines.alert().set_outstanding(is_raised));
        }
        if !(is_known && info.callout.is_restatement) {
            let state = self.device.emergencies.statements.latest(&about.state_key());
            let is_emergency_in_progress = state.is_some_and(|state| state.urgency == Urgency::Emergency);
            self.report(Update::Alert(Box::new(Alert {
                service: about.service,
                user,
                group: about.id.clone().filter(|_| about.scope != EmergencyScope::Private),
                is_adhoc: about.scope == EmergencyScope::Adhoc,
                is_receipt,
                cancelled_by: (!is_raised).then(|| sender.clone()),
                alias: info.alias.clone(),
                organisation: info.organisation.clone(),
                location,
                had_no_alert: info.callout.had_no_alert,
                is_emergency_in_progress,
                reports_delivery: info.callout.is_delivered.is_some(),
            })));
        }
        false
    }

    /// Records the state of our own alert, after the server has accepted our re-INVITE that raises or cancels the
    /// alert.
    pub(super) fn record_own_alert(&mut self, about: &Counterpart, indications: &Indications, info: &Info) {
        let urgency = match indications {
            Indications::Raise { with_alert: true, .. } => Urgency::Emergency,
            Indications::Cancel { alert_of: Some(_), .. } => Urgency::Normal,
            _ => return,
        };
        let key = StatementKey { alert_of: Some(self.device.config.user.clone()), ..about.state_key() };
        let statement = Statement { urgency, by: None, location: None };
        self.device.emergencies.statements.record(self.now, key, statement, info.callout.stated_at);
    }

    /// Tells the user, only once, that our alert has reached another user.
    pub(super) fn record_delivery(&mut self, about: &Counterpart, is_delivered: bool, is_receipt: bool) {
        let delivered = &mut self.device.emergencies.delivered;
        let was_reported = delivered.extract_if(.., |known| known.is_same(about)).count() > 0;
        if is_delivered && delivered.len() < MAX_ENTRIES {
            delivered.push(about.clone());
        }
        if let Some(to) = about.id.clone().filter(|_| is_delivered && (is_receipt || !was_reported)) {
            self.report(Update::AlertDelivered { service: about.service, to });
        }
    }

    /// Remembers an urgent call that we have rejected as busy.
    pub fn record_missed(&mut self, about: &Counterpart) {
        let missed = &mut self.device.emergencies.missed;
        if missed.len() < MAX_ENTRIES && !missed.contains(about) {
            missed.push(about.clone());
        }
    }

    /// Tells the user again about the emergencies whose calls we rejected as busy, if the emergencies are still in
    /// progress.
    pub fn remind_of_missed(&mut self) {
        for about in std::mem::take(&mut self.device.emergencies.missed) {
            let latest = self.device.emergencies.statements.latest(&about.state_key());
            if let Some(Statement { urgency, by, .. }) = latest.filter(|latest| latest.urgency.is_raised()).cloned() {
                self.report_urgency(&about, urgency, by);
            }
        }
    }

    pub(super) fn report_urgency(&mut self, about: &Counterpart, urgency: Urgency, by: Option<Identity>) {
        let (service, Some(id)) = (about.service, about.id.clone()) else { return };
        self.report(match about.scope {
            EmergencyScope::Private => Update::PrivateEmergency { service, peer: id, stands: urgency.is_raised(), by },
            _ => Update::GroupUrgency { service, group: id, urgency, by },
        });
    }

    /// The location body for an emergency request (6.2.9.1). `None` if the location is unknown.
    pub(super) fn location_for_emergency(&self, service: Service) -> Option<Part> {
        self.device.config.location.map(|location| LocationReport::of_emergency(service, location).body)
    }
}

/// Whether the info body is the server's receipt for our own alert or cancellation.
pub(super) fn is_receipt(info: &Info) -> bool {
    info.alert_received.max(info.adhoc_alert_received) == Some(true)
}
