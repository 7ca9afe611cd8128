//! Inviting again the devices that are absent through no choice of their users: out of reach, busy, or taken away by an
//! emergency. TS 24.281 9.2.1.4.6 has late entry only for a user who affiliates.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::invite::Devices;
use super::state::{GroupCall, Stage};
use crate::leg::{Context, LegSet};
use crate::procedure::Party;
use crate::time::Moment;
use crate::wire::identity::Identity;

/// The pause doubles from here. No event brings an invitation sooner either, so no device can cause a loop.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);

const LONGEST_PAUSE: Duration = Duration::from_secs(10);

const LONGEST_URGENT_PAUSE: Duration = Duration::from_secs(4);

const BYE_TIME: Duration = Duration::from_millis(200);

/// A call that has too few participants without a device waits through this many invitations.
const INVITATIONS_AWAITED: u8 = 4;

/// Of one user's devices, so many are invited again.
const MAX_DEVICES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    /// The device was in the call.
    Interrupted,
    /// The device has asked to be invited again in a moment, since its own INVITE has crossed ours.
    Crossed,
    /// An invitation has found the device busy, or has not reached it.
    Unavailable,
    /// The device cannot take the media as it is protected now.
    OtherProtection,
}

#[derive(Default)]
pub struct Absentees {
    by_device: BTreeMap<DeviceKey, Absentee>,
    deadlines: BTreeSet<(Moment, DeviceKey)>,
}

/// A user and a client ID.
type DeviceKey = (Identity, Arc<str>);

struct Absentee {
    /// The call waits for the device, and invites it by the clock even if the call is not urgent.
    is_expected: bool,
    invitations: u8,
    since: Moment,
    /// `None` while the device rings, or only an event would bring it another invitation.
    due: Option<Moment>,
}

impl Absentees {
    pub fn deadline(&self) -> Option<Moment> {
        self.deadlines.first().map(|(at, _)| *at)
    }

    /// The devices for which a call with too few participants goes on.
    pub fn awaited(&self) -> usize {
        let is_awaited = |it: &&Absentee| it.is_expected && it.due.is_some() && it.invitations < INVITATIONS_AWAITED;
        self.by_device.values().filter(is_awaited).count()
    }

    pub fn contains(&self, user: &Identity, client: &Arc<str>) -> bool {
        self.by_device.contains_key(&(user.clone(), client.clone()))
    }

    /// The users who have a device that is to be invited by the clock.
    pub fn users_due(&self) -> impl Iterator<Item = &Identity> {
        self.deadlines.iter().map(|(_, (user, _))| user)
    }

    pub fn forget(&mut self, user: &Identity, client: &Arc<str>) {
        let key = (user.clone(), client.clone());
        self.set_due(&key, None);
        self.by_device.remove(&key);
    }

    /// The user has been heard of, or is free again.
    pub fn hasten(&mut self, now: Moment, user: &Identity) {
        self.devices_of(user).iter().for_each(|key| self.hasten_device(now, key));
    }

    pub fn hasten_all(&mut self, now: Moment) {
        Vec::from_iter(self.by_device.keys().cloned()).iter().for_each(|key| self.hasten_device(now, key));
    }

    fn hasten_device(&mut self, now: Moment, key: &DeviceKey) {
        self.set_due(key, Some(now.max(self.by_device[key].since + SHORTEST_PAUSE)));
    }

    fn devices_of(&self, user: &Identity) -> Vec<DeviceKey> {
        let from_user = self.by_device.range((user.clone(), Arc::from(""))..).map(|(key, _)| key);
        from_user.take_while(|(other, _)| other == user).cloned().collect()
    }

    fn set_due(&mut self, key: &DeviceKey, due: Option<Moment>) {
        let Some(absentee) = self.by_device.get_mut(key) else { return };
        if let Some(former) = std::mem::replace(&mut absentee.due, due) {
            self.deadlines.remove(&(former, key.clone()));
        }
        self.deadlines.extend(due.map(|at| (at, key.clone())));
    }
}

impl GroupCall {
    /// For a device whose leg has gone.
    pub fn note_absence(&mut self, now: Moment, party: &Party, absence: Absence) {
        self.note_absence_of(now, (party.user.id.clone(), party.client.clone()), absence);
    }

    /// For a device that has lost its leg in another call of the group. The BYE of that leg is to arrive first.
    pub fn expect(&mut self, now: Moment, key: DeviceKey) {
        self.note_absence_of(now, key.clone(), Absence::Interrupted);
        self.absentees.set_due(&key, Some(now + BYE_TIME));
    }

    /// For a device that cannot be invited, since its node is lost. An urgent call that runs waits for that node.
    pub fn note_lost_node(&mut self, now: Moment, party: &Party) {
        let key = (party.user.id.clone(), party.client.clone());
        let is_awaited = self.urgency.is_raised() && !matches!(self.stage, Stage::Gathering(_));
        let counts = !(is_awaited && self.is_connected());
        if let Some(absentee) = self.absentees.by_device.get_mut(&key) {
            absentee.invitations = if counts { absentee.invitations.saturating_add(1) } else { 0 };
        }
        self.note_absence_of(now, key, if is_awaited { Absence::Interrupted } else { Absence::Unavailable });
    }

    fn note_absence_of(&mut self, now: Moment, key: DeviceKey, absence: Absence) {
        let absentees = &mut self.absentees;
        let others = absentees.devices_of(&key.0);
        if let Some((user, client)) = others.first().filter(|_| others.len() >= MAX_DEVICES) {
            absentees.forget(user, client);
        }
        let new = Absentee { is_expected: false, invitations: 0, since: now, due: None };
        let absentee = absentees.by_device.entry(key.clone()).or_insert(new);
        absentee.since = now;
        absentee.is_expected |= matches!(absence, Absence::Interrupted | Absence::Crossed);
        let longest = if self.urgency.is_raised() { LONGEST_URGENT_PAUSE } else { LONGEST_PAUSE };
        let pause = longest.min(SHORTEST_PAUSE * (1 << absentee.invitations.min(5)));
        let is_timed = absence != Absence::OtherProtection && (absentee.is_expected || self.urgency.is_raised());
        absentees.set_due(&key, is_timed.then(|| now + pause));
    }

    pub fn invite_absentees(&mut self, context: &mut Context<'_>, legs: &mut LegSet) {
        while let Some((_, key)) = self.absentees.deadlines.first().filter(|(at, _)| *at <= context.now).cloned() {
            self.absentees.set_due(&key, None);
            if self.invite_user(context, legs, &key.0, Devices::One(&key.1))
                && let Some(absentee) = self.absentees.by_device.get_mut(&key)
            {
                absentee.invitations = absentee.invitations.saturating_add(1);
            }
        }
    }
}
