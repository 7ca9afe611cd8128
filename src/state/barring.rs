//! Barring: the users and devices whose call legs and sessions must end at once, after a change of the directory or by
//! an operator's order.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Binding;
use crate::directory::{Directory, User};
use crate::wire::{Identity, Service};

/// The reason why a user or a device is barred.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BarReason {
    #[error("has been removed")]
    Removed,
    #[error("has been disabled")]
    Disabled,
    #[error("has a new password")]
    NewPassword,
    #[error("is no longer a member")]
    NoLongerMember,
    /// An operator has deregistered the device.
    #[error("has been logged off by an operator")]
    Deregistered,
    /// An operator has removed the user from one call.
    #[error("has been dropped by an operator")]
    Dropped,
}

/// The users, devices and groups that one change or one order affects.
#[derive(Debug, Default)]
pub struct Barring {
    /// For each service, the users who are barred with all their devices.
    pub users: [BTreeMap<Identity, BarReason>; 2],
    /// The barred devices, by user and client ID.
    pub devices: BTreeMap<(Identity, Arc<str>), BarReason>,
    /// The groups that have been removed, or whose members or settings have changed.
    pub groups: BTreeSet<Identity>,
    /// The bindings that have been dropped. Each device is notified at the address in its binding.
    pub dropped_bindings: Vec<DroppedBinding>,
}

/// A binding that has been removed. Its device is told so by MESSAGE.
#[derive(Debug)]
pub struct DroppedBinding {
    pub user: Arc<User>,
    pub binding: Binding,
    pub reason: BarReason,
}

impl Barring {
    pub fn of_user(user: &Identity, reason: BarReason) -> Self {
        Self { users: Service::ALL.map(|_| [(user.clone(), reason)].into()), ..Self::default() }
    }

    /// Bars the devices of bindings that have been removed from the directory.
    pub fn add_devices(&mut self, user: &Arc<User>, bindings: impl IntoIterator<Item = Binding>, reason: BarReason) {
        for binding in bindings {
            self.devices.insert((user.id.clone(), binding.client_id.clone()), reason);
            self.dropped_bindings.push(DroppedBinding { user: user.clone(), binding, reason });
        }
    }

    /// Returns the reason why a device is barred, if it is barred.
    pub fn of(&self, service: Service, user: &Identity, client: &Arc<str>) -> Option<BarReason> {
        let of_device = || self.devices.get(&(user.clone(), client.clone()));
        self.users[service.index()].get(user).or_else(of_device).copied()
    }

    /// Whether any user or device is barred. Otherwise only group calls can be affected.
    pub fn bars_anyone(&self) -> bool {
        !self.devices.is_empty() || self.users.iter().any(|users| !users.is_empty())
    }
}

impl Directory {
    /// Returns the reason why this directory bars a user who was admitted under an earlier directory or by an earlier
    /// process.
    pub fn bar_reason_of(&self, service: Service, user: &Identity) -> Option<BarReason> {
        match self.local_or_partner_user(user) {
            None if self.disabled_user(user).is_some() => Some(BarReason::Disabled),
            found => found.is_none_or(|user| user.profile(service, None).is_none()).then_some(BarReason::Removed),
        }
    }
}
