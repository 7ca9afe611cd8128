//! Which devices know of an emergency or an alert, or of its end.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::wire::identity::Identity;

/// A client may take a new client ID at each start. Beyond this many of one user's, the oldest is forgotten.
const MAX_DEVICES: usize = 64;

/// A device that has no state has never been told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// The device is to be told, or told again.
    Due,
    /// A MESSAGE awaits its response.
    Sent,
    /// A call is telling the device, which is due again if its leg goes before it has acknowledged that.
    InCall,
    Done,
}

#[derive(Debug, Default)]
pub struct Deliveries {
    devices: BTreeMap<Identity, Vec<(Arc<str>, Delivery)>>,
    /// The users, apart from the raiser, who have acknowledged the record.
    pub(super) reached: BTreeSet<Identity>,
}

impl Deliveries {
    /// For the record that takes the place of this one: whoever may know the former is due the latter.
    pub(super) fn for_successor(&self) -> Self {
        let due = |devices: &Vec<(Arc<str>, Delivery)>| {
            devices.iter().map(|(client, _)| (client.clone(), Delivery::Due)).collect()
        };
        let devices = self.devices.iter().map(|(user, devices)| (user.clone(), due(devices))).collect();
        Self { devices, reached: BTreeSet::new() }
    }

    pub fn of(&self, user: &Identity, client: &str) -> Option<Delivery> {
        self.devices.get(user)?.iter().find(|(known, _)| **known == *client).map(|(_, delivery)| *delivery)
    }

    pub fn set(&mut self, user: &Identity, client: &Arc<str>, delivery: Delivery) {
        let devices = self.devices.entry(user.clone()).or_default();
        devices.retain(|(known, _)| known != client);
        if devices.len() == MAX_DEVICES {
            devices.remove(0);
        }
        devices.push((client.clone(), delivery));
    }

    /// Makes those of a user's devices due whose state is `doubted`.
    pub fn make_due(&mut self, user: &Identity, doubted: impl Fn(Delivery) -> bool) {
        let devices = self.devices.get_mut(user).into_iter().flatten();
        devices.filter(|(_, delivery)| doubted(*delivery)).for_each(|(_, delivery)| *delivery = Delivery::Due);
    }

    /// The users who have a device that has yet to acknowledge the record.
    pub fn pending_users(&self) -> impl Iterator<Item = &Identity> {
        let is_pending = |devices: &Vec<(Arc<str>, Delivery)>| devices.iter().any(|(_, it)| *it != Delivery::Done);
        self.devices.iter().filter(move |(_, devices)| is_pending(devices)).map(|(user, _)| user)
    }

    /// How many users have acknowledged the record, the raiser apart.
    pub fn reached(&self) -> usize {
        self.reached.len()
    }
}
