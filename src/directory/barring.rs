//! Whose legs and sessions must end at once, after a change of the directory or by an operator's order.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use super::{Binding, Directory, User};
use crate::wire::identity::Identity;
use crate::wire::service::Service;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bar {
    Removed,
    Disabled,
    NewPassword,
    NoLongerMember,
    /// An operator has logged the device off.
    LoggedOff,
    /// An operator has taken the user out of one call.
    Dropped,
}

#[derive(Debug, Default)]
pub struct Barring {
    /// For each service, with all their devices.
    pub users: [BTreeMap<Identity, Bar>; 2],
    /// By user and client ID.
    pub devices: BTreeMap<(Identity, Arc<str>), Bar>,
    /// Those whose members or settings have changed, or that have gone.
    pub groups: BTreeSet<Identity>,
    /// The bindings that have been dropped, by which their devices are told.
    pub logged_off: Vec<(Arc<User>, Binding, Bar)>,
}

impl Barring {
    pub fn of_user(user: &Identity, bar: Bar) -> Self {
        Self { users: Service::ALL.map(|_| [(user.clone(), bar)].into()), ..Self::default() }
    }

    /// For bindings that have been taken out of the directory.
    pub fn add_devices(&mut self, user: &Arc<User>, bindings: impl IntoIterator<Item = Binding>, bar: Bar) {
        for binding in bindings {
            self.devices.insert((user.id.clone(), binding.client_id.clone()), bar);
            self.logged_off.push((user.clone(), binding, bar));
        }
    }

    pub fn of(&self, service: Service, user: &Identity, client: &Arc<str>) -> Option<Bar> {
        let of_device = || self.devices.get(&(user.clone(), client.clone()));
        self.users[service.index()].get(user).or_else(of_device).copied()
    }

    /// Whether it can concern a call that is no group's.
    pub fn names_anyone(&self) -> bool {
        !self.devices.is_empty() || self.users.iter().any(|users| !users.is_empty())
    }
}

impl Directory {
    /// For a party that was admitted under an earlier directory, or by an earlier process.
    pub fn bar_of(&self, service: Service, user: &Identity) -> Option<Bar> {
        match self.user_or_visitor(user) {
            None if self.disabled_user(user).is_some() => Some(Bar::Disabled),
            found => found.is_none_or(|user| user.profile(service, None).is_none()).then_some(Bar::Removed),
        }
    }
}

impl fmt::Display for Bar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Removed => "has been removed",
            Self::Disabled => "has been disabled",
            Self::NewPassword => "has a new password",
            Self::NoLongerMember => "is no longer a member",
            Self::LoggedOff => "has been logged off by an operator",
            Self::Dropped => "has been dropped by an operator",
        })
    }
}
