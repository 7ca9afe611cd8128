//! The emergency state that a device keeps for each user and group, across its calls.

use foldhash::HashMap;

use super::statements::{StatementKey, StatementLog};
use crate::client::call_options::Target;
use crate::client::core::AlertAction;
use crate::client::{AlertOptions, EmergencyStates};
use crate::wire::xml::{CancellationTime, RequestId};
use crate::wire::{EmergencyScope, Identity, Service};

/// The most users and groups whose states are kept. Beyond this number an entry is dropped, preferably an entry without
/// an alert of ours.
pub(super) const MAX_ENTRIES: usize = 1024;

/// The emergency state that a device keeps across its calls.
#[derive(Default)]
pub struct DeviceEmergencies {
    /// The standard's "emergency state". Only an action of the user clears this state. While the state is set, a
    /// registration asks for priority at an overloaded server.
    pub is_in_emergency: bool,
    pub(super) last_request_id: Option<RequestId>,
    /// The state machines for each user and group. Entries in the initial state are left out.
    pub(super) states: HashMap<(Service, Option<Identity>), EmergencyStates>,
    pub(super) statements: StatementLog,
    /// The users and groups whose urgent calls we have rejected as busy. The user is reminded once the device is free.
    pub missed: Vec<Counterpart>,
    /// The users and groups that an alert of ours is known to have reached.
    pub(super) delivered: Vec<Counterpart>,
}

/// The cancellation of our own emergency, which the server had not acknowledged when the call ended.
pub struct UnfinishedCancellation {
    pub action: AlertAction,
    pub options: AlertOptions,
    pub cancellation_time: CancellationTime,
}

/// An emergency that our user has raised. The value stays the same through all retries and replacement calls.
#[derive(Clone, Copy, Debug)]
pub struct OwnEmergency {
    pub request_id: RequestId,
    pub with_alert: bool,
}

/// The other side of a call or an alert: a group, or the other user of a private call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counterpart {
    pub(super) service: Service,
    pub(super) scope: EmergencyScope,
    /// `None` until the server has named an ad hoc group.
    pub id: Option<Identity>,
}

impl Counterpart {
    pub fn of(alert: &AlertOptions) -> Self {
        let id = if let Target::One(id) = &alert.target { Some(id.clone()) } else { None };
        Self { service: alert.service, scope: alert.scope, id }
    }

    pub(super) fn state_key(&self) -> StatementKey {
        StatementKey { service: self.service, counterpart: self.id.clone(), alert_of: None }
    }

    /// The subjects of a cancellation: the emergency state, and a user's alert if `alert_of` is given.
    pub(super) fn cancellation_keys(&self, alert_of: Option<&Identity>) -> Vec<StatementKey> {
        let alert = alert_of.map(|owner| StatementKey { alert_of: Some(owner.clone()), ..self.state_key() });
        alert.into_iter().chain([self.state_key()]).collect()
    }

    /// Whether both name the same group or user in one service.
    pub fn is_same(&self, other: &Self) -> bool {
        self.id.is_some() && (self.service, &self.id) == (other.service, &other.id)
    }
}
