//! The devices that are absent from a group call against their users' will, and when to invite each of them again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::procedure::CallParty;
use crate::time::Moment;
use crate::wire::{Identity, Urgency};

/// The delay before the first new invitation. The delay doubles with each invitation. No event brings an invitation
/// sooner than this, so no device can cause a loop.
const MIN_RETRY_DELAY: Duration = Duration::from_secs(1);

const MAX_RETRY_DELAY: Duration = Duration::from_secs(10);

const MAX_URGENT_RETRY_DELAY: Duration = Duration::from_secs(4);

/// A call that needs an absent device to have enough participants waits until that device has had this many
/// invitations.
const INVITATIONS_AWAITED: u8 = 4;

/// At most this many devices of one user are invited again.
const MAX_DEVICES: usize = 32;

/// Why a device is absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    /// The device was in the call, and has lost its leg.
    Interrupted,
    /// The device has asked to be invited again soon, because its own INVITE has crossed ours.
    Crossed,
    /// An invitation has found the device busy, or has not reached it.
    Unavailable,
    /// The device cannot take the media as it is protected now.
    OtherProtection,
}

/// The absent devices of one call, and the times of their next invitations.
#[derive(Default)]
pub struct Absentees {
    by_device: BTreeMap<DeviceKey, Absentee>,
    deadlines: BTreeSet<(Moment, DeviceKey)>,
}

/// The name of one device: its user and its client ID.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct DeviceKey {
    pub user: Identity,
    pub client: Arc<str>,
}

struct Absentee {
    /// The call waits for the device, and invites it again after a delay even if the call is not urgent.
    is_expected: bool,
    invitations: u8,
    since: Moment,
    /// The time of the next invitation. `None` while the device rings, and when only an event can cause another
    /// invitation.
    due: Option<Moment>,
}

impl DeviceKey {
    pub fn of(party: &CallParty) -> Self {
        Self { user: party.user.id.clone(), client: party.client_id.clone() }
    }
}

impl Absentees {
    /// Records that a device is absent from a call of this urgency, and schedules the device's next invitation.
    pub fn record(&mut self, now: Moment, key: DeviceKey, absence: Absence, urgency: Urgency) {
        let others = self.devices_of(&key.user);
        if let Some(DeviceKey { user, client }) = others.first().filter(|_| others.len() >= MAX_DEVICES) {
            self.forget(user, client);
        }
        let new = Absentee { is_expected: false, invitations: 0, since: now, due: None };
        let absentee = self.by_device.entry(key.clone()).or_insert(new);
        absentee.since = now;
        absentee.is_expected |= matches!(absence, Absence::Interrupted | Absence::Crossed);
        let longest = if urgency.is_raised() { MAX_URGENT_RETRY_DELAY } else { MAX_RETRY_DELAY };
        let delay = longest.min(MIN_RETRY_DELAY * (1 << absentee.invitations.min(5)));
        let is_timed = absence != Absence::OtherProtection && (absentee.is_expected || urgency.is_raised());
        self.set_due(&key, is_timed.then(|| now + delay));
    }

    /// Takes one device whose invitation is due off the schedule.
    pub fn pop_due(&mut self, now: Moment) -> Option<DeviceKey> {
        let (_, key) = self.deadlines.first().filter(|(due, _)| *due <= now)?.clone();
        self.set_due(&key, None);
        Some(key)
    }

    pub fn count_invitation(&mut self, key: &DeviceKey) {
        if let Some(absentee) = self.by_device.get_mut(key) {
            absentee.invitations = absentee.invitations.saturating_add(1);
        }
    }

    pub fn reset_invitations(&mut self, key: &DeviceKey) {
        if let Some(absentee) = self.by_device.get_mut(key) {
            absentee.invitations = 0;
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.deadlines.first().map(|(at, _)| *at)
    }

    /// The number of absent devices for which a call with too few participants goes on.
    pub fn awaited(&self) -> usize {
        let is_awaited = |absentee: &&Absentee| {
            absentee.is_expected && absentee.due.is_some() && absentee.invitations < INVITATIONS_AWAITED
        };
        self.by_device.values().filter(is_awaited).count()
    }

    pub fn contains(&self, user: &Identity, client: &Arc<str>) -> bool {
        self.by_device.contains_key(&DeviceKey { user: user.clone(), client: client.clone() })
    }

    /// The users who have a device with a scheduled invitation.
    pub fn users_due(&self) -> impl Iterator<Item = &Identity> {
        self.deadlines.iter().map(|(_, key)| &key.user)
    }

    pub fn forget(&mut self, user: &Identity, client: &Arc<str>) {
        let key = DeviceKey { user: user.clone(), client: client.clone() };
        self.set_due(&key, None);
        self.by_device.remove(&key);
    }

    /// Invites the user's absent devices as soon as possible, because the user has been heard from or is free again.
    pub fn expedite(&mut self, now: Moment, user: &Identity) {
        self.devices_of(user).iter().for_each(|key| self.expedite_device(now, key));
    }

    pub fn expedite_all(&mut self, now: Moment) {
        Vec::from_iter(self.by_device.keys().cloned()).iter().for_each(|key| self.expedite_device(now, key));
    }

    fn expedite_device(&mut self, now: Moment, key: &DeviceKey) {
        self.set_due(key, Some(now.max(self.by_device[key].since + MIN_RETRY_DELAY)));
    }

    fn devices_of(&self, user: &Identity) -> Vec<DeviceKey> {
        let from_user =
            self.by_device.range(DeviceKey { user: user.clone(), client: Arc::default() }..).map(|(key, _)| key);
        from_user.take_while(|key| key.user == *user).cloned().collect()
    }

    pub fn set_due(&mut self, key: &DeviceKey, due: Option<Moment>) {
        let Some(absentee) = self.by_device.get_mut(key) else { return };
        if let Some(former) = std::mem::replace(&mut absentee.due, due) {
            self.deadlines.remove(&(former, key.clone()));
        }
        self.deadlines.extend(due.map(|at| (at, key.clone())));
    }
}
