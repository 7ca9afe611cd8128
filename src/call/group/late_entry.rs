//! Inviting devices again that are absent against their users' will: out of reach, busy, or pre-empted by an emergency.
//! This goes beyond TS 24.281 9.2.1.4.6, which has late entry only for a user who affiliates.

use std::time::Duration;

use super::absentees::{Absence, DeviceKey};
use super::invite::DeviceFilter;
use super::state::{GroupCall, GroupCallStage};
use crate::leg::CallContext;
use crate::procedure::CallParty;
use crate::time::Moment;

/// The time that the BYE of a device's former leg gets to reach the device before the new INVITE does.
const REENTRY_DELAY: Duration = Duration::from_millis(200);

impl GroupCall {
    /// Records the absence of a device whose leg has ended.
    pub fn record_absence(&mut self, now: Moment, party: &CallParty, absence: Absence) {
        self.absentees.record(now, DeviceKey::of(party), absence, self.urgency);
    }

    /// Schedules an invitation for a device that has lost its leg in another call of the group. The BYE of that leg
    /// should arrive before the invitation.
    pub fn expect_reentry(&mut self, now: Moment, key: DeviceKey) {
        self.absentees.record(now, key.clone(), Absence::Interrupted, self.urgency);
        self.absentees.set_due(&key, Some(now + REENTRY_DELAY));
    }

    /// Records that a device cannot be invited because its node is lost. An urgent call that is connected waits for
    /// that node without limit.
    pub fn record_lost_node(&mut self, now: Moment, party: &CallParty) {
        let key = DeviceKey::of(party);
        let is_awaited = self.urgency.is_raised() && !matches!(self.stage, GroupCallStage::Inviting(_));
        if is_awaited && self.is_connected() {
            self.absentees.reset_invitations(&key);
        } else {
            self.absentees.count_invitation(&key);
        }
        let absence = if is_awaited { Absence::Interrupted } else { Absence::Unavailable };
        self.absentees.record(now, key, absence, self.urgency);
    }

    pub fn invite_absentees(&mut self, context: &mut CallContext<'_>) {
        while let Some(key) = self.absentees.pop_due(context.now) {
            if self.invite_user(context, &key.user, DeviceFilter::One(&key.client)) {
                self.absentees.count_invitation(&key);
            }
        }
    }
}
