//! Saving a connected private call, and restoring it after a restart.

use super::state::{PrivateCall, PrivateCallStage};
use crate::leg::{CallContext, KeyOwner, RestoreError, RestoreParameters, open_paths};
use crate::media_plane_control::server::{ControlServer, ParticipantInfo};
use crate::procedure::{CALLEE, CALLER, CallParty};
use crate::snapshot::{self, SendingMode};
use crate::wire::sdp::Direction;

impl PrivateCall {
    pub fn snapshot(&self, context: &CallContext<'_>) -> Option<snapshot::Private> {
        let sending = match &self.stage {
            PrivateCallStage::Inviting(_) => return None,
            PrivateCallStage::WithControl(control_server) => SendingMode::Controlled([
                control_server.snapshot_participant(CALLER)?,
                control_server.snapshot_participant(CALLEE)?,
            ]),
            PrivateCallStage::WithoutControl { flows, agreed, .. } => {
                SendingMode::Free { flows: *flows, agreed: agreed.map(|direction| Some(direction?.attribute().into())) }
            }
        };
        Some(snapshot::Private {
            parties: self.parties.each_ref().map(CallParty::snapshot),
            legs: context.snapshot_both_sides(&self.sides)?,
            sending,
            expires: self.expires_at.map(|at| context.clocks().to_unix_millis(at)),
            raised: self.raised,
            emergency_expires: self.emergency_expires_at.map(|at| context.clocks().to_unix_millis(at)),
            called_alias: self.called_alias.clone(),
        })
    }

    pub fn restore(
        context: &mut CallContext<'_>,
        parameters: RestoreParameters,
        saved: &snapshot::Private,
        floor: &snapshot::FloorSnapshot,
    ) -> Result<Self, RestoreError> {
        let (service, urgency) = (parameters.service, saved.raised[0].max(saved.raised[1]));
        context.media.set_urgency(urgency);
        let owners = saved.parties.each_ref().map(KeyOwner::of);
        let sides = context.restore_both_sides(parameters, &saved.legs, owners)?;
        let stage = match &saved.sending {
            SendingMode::Controlled(members) => {
                let member = |side: usize| {
                    ParticipantInfo::restore(&members[side], owners[side].user.clone(), saved.raised[side])
                };
                let mut control_server =
                    ControlServer::new(service, urgency, [CALLER, CALLEE].map(|leg| (leg, member(leg.index()))));
                let unix_time = context.unix_time;
                control_server.restore(&mut context.control_of(service), floor, unix_time);
                PrivateCallStage::WithControl(control_server)
            }
            SendingMode::Free { flows, agreed } => {
                open_paths(context, *flows);
                let agreed = agreed.each_ref().map(|attribute| Direction::from_attribute(attribute.as_ref()?));
                let check_at = context.now + context.settings.media_timeout;
                PrivateCallStage::WithoutControl { check_at, agreed, flows: *flows }
            }
        };
        let (directory, counts) = (context.directory, &context.state.private_calls);
        let [caller, callee] =
            saved.parties.each_ref().map(|party| CallParty::restore(party, service, directory, counts));
        let mut call = Self {
            service,
            parties: [caller?, callee?],
            sides,
            expires_at: saved.expires.map(|stamp| context.clocks().to_moment(stamp)),
            raised: saved.raised,
            emergency_expires_at: saved.emergency_expires.map(|stamp| context.clocks().to_moment(stamp)),
            called_alias: saved.called_alias.clone(),
            stage,
        };
        call.sync_emergency_state(context);
        Ok(call)
    }
}
