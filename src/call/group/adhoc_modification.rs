//! Changing the members of an ad hoc group call while it runs: by a participant's re-INVITE, or when a user starts or
//! ceases to meet the criteria.

use std::collections::BTreeSet;

use super::invite::DeviceFilter;
use super::state::{GroupCall, Membership};
use crate::leg::CallContext;
use crate::procedure::group_call::{AdhocMembers, check_participant_limit};
use crate::procedure::{Refusal, forbidden, read_info, read_resource_list};
use crate::sip::LegId;
use crate::wire::sip::Message;
use crate::wire::{Identity, Right, WarningCode, multipart};

impl GroupCall {
    /// The new selection of members that a participant's re-INVITE asks for, if it asks for a change.
    pub fn read_member_change(
        &self,
        context: &mut CallContext<'_>,
        from: LegId,
        request: &Message,
    ) -> Result<Option<AdhocMembers>, Refusal> {
        let service = self.service;
        let parts = multipart::parts_of(request).map_err(Refusal::malformed)?;
        let entries = read_resource_list(&parts)?;
        let criteria = read_info(&parts, service)?.and_then(|info| info.participants_criteria);
        let (Membership::Adhoc(selection), Some(participant)) = (&self.membership, self.participants.get(&from)) else {
            return Ok(None);
        };
        if entries.is_empty() && criteria.is_none() {
            return Ok(None);
        }
        let profile = &participant.party.profile;
        if !profile.allows(Right::ModifyAdhocCall) {
            let reason = format_args!("profile {} lacks {}", profile.name, Right::ModifyAdhocCall);
            return Err(forbidden(WarningCode::MAY_NOT_MODIFY, self.clause(), reason));
        }
        let mut selection =
            selection.modified_by(service, &entries, criteria.as_deref(), &context.request_context())?;
        selection.members.remove(&self.initiator);
        check_participant_limit(service, selection.members.len(), self.rules.max_participants).map(|()| Some(selection))
    }

    /// Removes the users who are no longer selected, and invites the new members. The `named` users are invited even if
    /// they were members before, because they may have left or declined.
    pub fn change_members(&mut self, context: &mut CallContext<'_>, wanted: AdhocMembers, named: &BTreeSet<Identity>) {
        let Membership::Adhoc(selection) = &mut self.membership else { return };
        let former = std::mem::replace(selection, wanted.clone());
        for user in former.members.difference(&wanted.members) {
            self.remove_devices(context, user, |_| true);
        }
        for user in wanted.members.iter().filter(|user| named.contains(*user) || !former.members.contains(*user)) {
            self.invite_user(context, user, DeviceFilter::AllAbsent);
        }
    }

    /// Invites a user who now meets the criteria, or removes a user who no longer meets them.
    pub fn apply_criteria(&mut self, context: &mut CallContext<'_>, id: &Identity) {
        let Membership::Adhoc(AdhocMembers { members, criteria: Some(criteria) }) = &mut self.membership else {
            return;
        };
        let Some(user) = context.directory.user(id) else { return };
        if !criteria.are_met_by(user, self.service, &context.request_context()) {
            if members.remove(id) {
                self.remove_devices(context, id, |_| true);
            }
        } else if *id != self.initiator && (members.contains(id) || members.len() < self.rules.max_participants) {
            members.insert(id.clone());
            self.invite_user(context, id, DeviceFilter::New);
        }
    }
}

/// The users in the resource list of a re-INVITE.
pub fn users_listed_in(request: &Message) -> BTreeSet<Identity> {
    let entries = read_resource_list(&multipart::parts_of(request).unwrap_or_default()).unwrap_or_default();
    entries.iter().filter_map(|entry| entry.parse().ok()).collect()
}
