//! Moving devices into another call of their group. This happens when the node that controlled an urgent call is lost,
//! and when two nodes find that each has a call of the same group. The standard has one controlling function for a
//! group, and so has no such procedure.

use super::absentees::DeviceKey;
use super::invite::DeviceFilter;
use super::state::{CallDefinition, GroupCall, GroupCallStage, Membership};
use crate::directory::NodeName;
use crate::leg::{CallContext, CallResult, ReleaseCause};
use crate::procedure::{Reentry, RequestContext};
use crate::wire::sip::{Content, Header};
use crate::wire::{EmergencyKind, Info};

impl GroupCall {
    /// Builds a call without an initiator's INVITE, in the name of the user who raised the group's state. `None` unless
    /// the group is in an emergency or an imminent peril.
    pub fn in_place_of_lost_call(reentry: &Reentry, request_context: &mut RequestContext<'_>) -> Option<Self> {
        let (service, directory) = (reentry.service, request_context.directory);
        let group = directory.group(&reentry.group).filter(|group| !group.is_disabled)?;
        let states = request_context.state.emergencies.outstanding_on(service, &group.id);
        let states = states.into_iter().filter(|state| state.kind != EmergencyKind::Alert);
        let raised = states.max_by_key(|raised| (raised.kind.urgency(), raised.since))?;
        let membership = Membership::Group(group.clone());
        let info = Info { session_type: Some(membership.kind().session_type()), ..Info::default() };
        let forwarded = Content::new().headers(Header::AcceptContact, service.accept_contact());
        let definition = CallDefinition { service, id: group.id.clone(), membership, rules: group.rules.clone() };
        let (initiator, formats) = (raised.user.clone(), reentry.formats.clone()?);
        let mut call = Self::from_definition(definition, initiator, formats, info, forwarded, request_context);
        call.urgency = raised.kind.urgency();
        call.set_calling_user(Some(&raised));
        let device = DeviceKey { user: reentry.user.clone(), client: reentry.client_id.clone() };
        call.expect_reentry(request_context.now, device);
        Some(call)
    }

    /// Starts a call that has no initiator's INVITE. Does nothing in any other call.
    pub fn invite_members(&mut self, context: &mut CallContext<'_>) {
        let (GroupCallStage::New, Membership::Group(group)) = (&self.stage, &self.membership) else { return };
        let group = group.clone();
        self.sync_emergency_state(context);
        for member in &group.members {
            self.invite_user(context, member, DeviceFilter::New);
        }
    }

    /// Schedules an invitation for a member's device that has lost its leg in another call of the group.
    pub fn handle_reentry(&mut self, context: &CallContext<'_>, Reentry { user, client_id, .. }: Reentry) {
        if context.directory.is_member(&user, &self.id) {
            self.probe_legs_of(context, &user);
            if self.devices.get(&user).and_then(|devices| *devices.get(&client_id)?).is_none() {
                self.expect_reentry(context.now, DeviceKey { user, client: client_id });
            }
        }
    }

    /// Ends this call in favour of the group's call at another node.
    pub fn yield_to_node(&self, context: &mut CallContext<'_>, node: NodeName) -> CallResult {
        let Membership::Group(group) = &self.membership else { return Ok(()) };
        let mut formats = self.formats.clone();
        formats.set_secure(self.wants_protection);
        let formats = Some(formats).filter(|_| self.urgency.is_raised());
        let waiting = if let GroupCallStage::Inviting(setup) = &self.stage { Some(&setup.participant) } else { None };
        let reentry = |party| Reentry::of(self.service, &group.id, party, formats.clone());
        let participants = self.participants.values().chain(waiting);
        context.effects.reentries.extend(participants.map(|participant| reentry(&participant.party)));
        Err(ReleaseCause::Merged(node))
    }
}
