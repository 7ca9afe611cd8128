//! Tracking which devices have been notified of an emergency state or of its end.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::wire::Identity;

/// The most devices that are tracked for one user. A client may take a new client ID at each start, so beyond this
/// limit the oldest device is forgotten.
const MAX_DEVICES: usize = 64;

/// The state of the notification of one device. A device without a state has never been notified.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeliveryState {
    /// The device is to be notified, for the first time or again.
    Due,
    /// A MESSAGE to the device awaits its response.
    Sent,
    /// A call is notifying the device. If the device's leg ends before the acknowledgement, the notification is due
    /// again.
    InCall,
    /// The device has acknowledged the notification.
    Done,
}

/// The delivery states of one emergency record.
#[derive(Debug, Default)]
pub struct Deliveries {
    /// For each user, the client ID and the state of each device, oldest first.
    devices: BTreeMap<Identity, Vec<(Arc<str>, DeliveryState)>>,
    /// The users who have acknowledged the record, apart from the originator.
    pub(super) reached: BTreeSet<Identity>,
}

impl Deliveries {
    /// Returns the delivery states for the record that replaces this record. Every device that may know the old record
    /// is due to be notified of the new record.
    pub(super) fn for_successor(&self) -> Self {
        let mut devices = self.devices.clone();
        devices.values_mut().flatten().for_each(|(_, delivery)| *delivery = DeliveryState::Due);
        Self { devices, reached: BTreeSet::new() }
    }

    pub fn of(&self, user: &Identity, client: &str) -> Option<DeliveryState> {
        self.devices.get(user)?.iter().find(|(known, _)| **known == *client).map(|(_, delivery)| *delivery)
    }

    pub fn set(&mut self, user: &Identity, client: &Arc<str>, delivery: DeliveryState) {
        let devices = self.devices.entry(user.clone()).or_default();
        devices.retain(|(known, _)| known != client);
        if devices.len() == MAX_DEVICES {
            devices.remove(0);
        }
        devices.push((client.clone(), delivery));
    }

    /// Sets each device of a user to `Due` if `is_unconfirmed` returns true for the device's state.
    pub fn make_due(&mut self, user: &Identity, is_unconfirmed: impl Fn(DeliveryState) -> bool) {
        let states = self.devices.get_mut(user).into_iter().flatten().map(|(_, state)| state);
        states.filter(|state| is_unconfirmed(**state)).for_each(|state| *state = DeliveryState::Due);
    }

    /// Returns the users with a device that has yet to acknowledge the record.
    pub fn pending_users(&self) -> impl Iterator<Item = &Identity> {
        let pending = self.devices.iter().filter(|(_, devices)| devices.iter().any(|it| it.1 != DeliveryState::Done));
        pending.map(|(user, _)| user)
    }

    /// The number of users who have acknowledged the record, apart from the originator.
    pub fn reached(&self) -> usize {
        self.reached.len()
    }
}
