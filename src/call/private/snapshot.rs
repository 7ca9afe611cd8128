//! Saving a connected private call, and restoring it after a restart.

use super::state::{PrivateCall, Stage};
use crate::control::server::{Arbiter, Member};
use crate::leg::{Context, KeyOwner, LegSet, RestoreError, Resuming, open_paths};
use crate::procedure::{CALLEE, CALLER, Party};
use crate::saved::{self, Sending};
use crate::wire::sdp::Direction;

impl PrivateCall {
    pub fn save(&self, context: &Context<'_>, legs: &LegSet) -> Option<saved::Private> {
        let sending = match &self.stage {
            Stage::Inviting(_) => return None,
            Stage::Arbitrated(arbiter) => {
                Sending::Arbitrated([arbiter.save_member(CALLER)?, arbiter.save_member(CALLEE)?])
            }
            Stage::Unarbitrated { flows, agreed, .. } => {
                Sending::Free { flows: *flows, agreed: agreed.map(|direction| Some(direction?.attribute().into())) }
            }
        };
        Some(saved::Private {
            parties: self.parties.each_ref().map(Party::save),
            sides: context.snapshot_both_sides(legs, &self.streams)?,
            sending,
            expires: self.expires_at.map(|at| context.clocks().stamp(at)),
            raised: self.raised,
            lapses: self.lapses_at.map(|at| context.clocks().stamp(at)),
            called_alias: self.called_alias.clone(),
        })
    }

    pub fn resume(
        context: &mut Context<'_>,
        resuming: Resuming,
        saved: &saved::Private,
        turns: &saved::Turns,
    ) -> Result<(LegSet, Self), RestoreError> {
        let (service, urgency) = (resuming.service, saved.raised[0].max(saved.raised[1]));
        context.media.set_urgency(urgency);
        let owners = saved.parties.each_ref().map(KeyOwner::of);
        let (mut legs, streams) = context.restore_both_sides(resuming, &saved.sides, owners)?;
        let stage = match &saved.sending {
            Sending::Arbitrated(members) => {
                let member =
                    |side: usize| Member::resume(&members[side], owners[side].user.clone(), saved.raised[side]);
                let mut arbiter =
                    Arbiter::new(service, urgency, [CALLER, CALLEE].map(|leg| (leg, member(leg.index()))));
                let unix_time = context.unix_time;
                arbiter.resume(&mut context.control(&context.settings.of(service).control), turns, unix_time);
                Stage::Arbitrated(arbiter)
            }
            Sending::Free { flows, agreed } => {
                open_paths(context, *flows);
                let agreed = agreed.each_ref().map(|attribute| Direction::named(attribute.as_ref()?));
                Stage::Unarbitrated { check_at: context.now + context.settings.media_timeout, agreed, flows: *flows }
            }
        };
        let counts = (context.directory, &context.directory.private_calls);
        let [caller, callee] = saved.parties.each_ref().map(|party| Party::resume(party, service, counts));
        let mut call = Self {
            service,
            parties: [caller?, callee?],
            streams,
            expires_at: saved.expires.map(|stamp| context.clocks().moment(stamp)),
            raised: saved.raised,
            lapses_at: saved.lapses.map(|stamp| context.clocks().moment(stamp)),
            called_alias: saved.called_alias.clone(),
            stage,
        };
        call.sync_emergency_state(context, &mut legs);
        Ok((legs, call))
    }
}
