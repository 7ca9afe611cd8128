//! A device's part in emergencies: what it remembers of each user and group, and what it hears of them.

mod alerts;
mod stake;

use foldhash::HashMap;

pub use self::alerts::{AlertAction, Alerts};
pub use self::stake::{Opening, Stake, UrgencyAction};
use super::{Context, Output};
use crate::client::states::Machines;
use crate::client::{Alert, EmergencyStates, Update};
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::multipart::Part;
use crate::wire::rights::{Alarm, Scope};
use crate::wire::service::Service;
use crate::wire::xml::info::Info;
use crate::wire::xml::location::Report;

/// Beyond so many users and groups, one is forgotten for which we have no alert.
const MAX_REMEMBERED: usize = 1024;

#[derive(Default)]
pub struct Memory {
    /// The standard's "emergency state". Only the user clears it.
    is_in_emergency: bool,
    /// Those that are not as they start out.
    states: HashMap<(Service, Option<Identity>), EmergencyStates>,
}

/// The other party, or the group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counterpart {
    service: Service,
    scope: Scope,
    /// `None` until the server has named an ad hoc group.
    pub id: Option<Identity>,
}

impl Context<'_> {
    pub fn set_emergency_state(&mut self, is_set: bool) {
        if std::mem::replace(&mut self.device.emergencies.is_in_emergency, is_set) != is_set {
            self.outputs.push_back(Output::Update(Update::InEmergency(is_set)));
        }
    }

    fn states_of(&self, counterpart: &Counterpart) -> EmergencyStates {
        let states = &self.device.emergencies.states;
        let key = (!states.is_empty()).then(|| (counterpart.service, counterpart.id.clone()));
        key.and_then(|key| states.get(&key)).copied().unwrap_or_default()
    }

    /// Runs a transition, tells the user if anything has changed, and gives the outcome.
    fn change(&mut self, counterpart: &Counterpart, step: impl FnOnce(&mut Machines<'_>)) -> EmergencyStates {
        let before = self.states_of(counterpart);
        let mut after = before;
        step(&mut after.of(counterpart.scope));
        if after == before {
            return after;
        }
        let (states, key) = (&mut self.device.emergencies.states, (counterpart.service, counterpart.id.clone()));
        states.remove(&key);
        if states.len() >= MAX_REMEMBERED {
            let idle = states.iter().min_by_key(|(_, known)| known.has_alert()).map(|(key, _)| key.clone());
            if let Some(idle) = idle {
                states.remove(&idle);
            }
        }
        if after != EmergencyStates::default() {
            states.insert(key, after);
        }
        self.outputs.push_back(Output::Update(Update::States(counterpart.service, counterpart.id.clone(), after)));
        after
    }

    /// For a request of the server's that raises or cancels an alert. In a call that has none, the indication is false too.
    fn hear_alert(&mut self, about: &Counterpart, info: &Info, location: Option<Location>) {
        let (Some(is_raised), Some(sender)) = (info.indication(Alarm::Alert), &info.calling_user) else { return };
        if !is_raised && info.urgency().is_raised() && info.originated_by.is_none() {
            return;
        }
        let user = info.originated_by.as_ref().filter(|_| !is_raised).unwrap_or(sender).clone();
        if user == self.device.config.user {
            self.change(about, |machines| machines.alert().set(is_raised));
        }
        self.outputs.push_back(Output::Update(Update::Alert(Box::new(Alert {
            service: about.service,
            user,
            group: about.id.clone().filter(|_| about.scope != Scope::Private),
            is_adhoc: about.scope == Scope::Adhoc,
            is_receipt: alerts::is_receipt(info),
            cancelled_by: (!is_raised).then(|| sender.clone()),
            alias: info.alias.clone(),
            organisation: info.organisation.clone(),
            location,
        }))));
    }

    /// 6.2.9.1.
    fn location_for_emergency(&self, service: Service) -> Option<Part> {
        self.device.config.location.map(|place| Report::of_emergency(service, place).body)
    }
}

pub fn location_among(parts: &[Part], service: Service) -> Option<Location> {
    Report::among(parts, service).ok()??.place
}
