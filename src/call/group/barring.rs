//! Ending the legs of users who have been barred, or who are no longer members of the group. The call goes on for the
//! other participants.

use super::state::{GroupCall, Membership};
use crate::directory::Directory;
use crate::leg::{CallContext, CallResult, GroupReleaseCause, ReleaseCause, administrator_release_body};
use crate::state::{BarReason, Barring};
use crate::wire::Identity;

impl GroupCall {
    pub fn handle_barring(&mut self, context: &mut CallContext<'_>, barring: &Barring) -> CallResult {
        let directory = context.directory;
        let has_changed = barring.groups.contains(&self.id);
        if has_changed && let Membership::Group(group) = &mut self.membership {
            let changed = directory.group(&self.id).filter(|new| !new.is_disabled && new.kind == group.kind);
            *group = changed.cloned().ok_or(GroupReleaseCause::GroupGone)?;
        }
        let devices = self.devices.iter().flat_map(|(user, devices)| devices.iter().map(move |device| (user, device)));
        let barred = devices.filter_map(|(user, (client, leg))| {
            let by_group = || has_changed.then(|| self.bar_of(directory, user))?;
            let bar = barring.of(self.service, user, client).or_else(by_group)?;
            Some((user.clone(), client.clone(), *leg, bar))
        });
        for (user, client, leg, bar) in Vec::from_iter(barred) {
            self.absentees.forget(&user, &client);
            if let Some(leg) = leg {
                if self.waiting_caller() == Some(leg) {
                    return Err(ReleaseCause::Barred(user, bar));
                }
                tracing::info!("{user} {bar}, and is out of the {self}");
                let content = administrator_release_body(self.service);
                self.legs.with(leg, |call_leg| call_leg.end(context, &content, None));
                self.leave(context, leg, None)?;
            }
            // The call forgets the device, so that late entry invites it when the bar is lifted. A device that an
            // operator has dropped is remembered, and is not invited again.
            if let Some(devices) = self.devices.get_mut(&user).filter(|_| bar != BarReason::Dropped) {
                devices.remove(&client);
            }
        }
        Ok(())
    }

    /// Why a user who was admitted under an earlier directory may no longer take part, if there is a reason.
    pub fn bar_of(&self, directory: &Directory, user: &Identity) -> Option<BarReason> {
        let has_left_group = matches!(self.membership, Membership::Group(_)) && !directory.is_member(user, &self.id);
        directory.bar_reason_of(self.service, user).or(has_left_group.then_some(BarReason::NoLongerMember))
    }
}
