//! Saving a connected back-to-back call, and restoring it after a restart.

use super::events::{B2buaCall, Stage};
use super::state::B2bua;
use crate::directory::{Function, Traffic};
use crate::leg::{Context, KeyOwner, LegSet, RestoreError, Resuming, open_paths};
use crate::procedure::interconnect::{B2buaRole, Focus};
use crate::procedure::{CallKind, Party};
use crate::saved;
use crate::wire::rtp::Ssrc;

impl B2bua {
    pub fn save(&self, context: &Context<'_>, legs: &LegSet) -> Option<saved::Bridge> {
        Some(saved::Bridge {
            called_function: self.station.called_function().name().into(),
            party: self.user().map(Party::save),
            has_seat: self.seat.is_some(),
            traffic: self.traffic.name().into(),
            kind: self.kind.name().into(),
            parties: self.parties.clone(),
            called_alias: self.called_alias.clone(),
            focus: self.focus.save(),
            urgency: self.urgency,
            sides: context.snapshot_both_sides(legs, &self.streams)?,
            header_ssrcs: self.header_ssrcs.map(|ssrc| Some(ssrc?.0)),
        })
    }
}

impl B2buaCall {
    pub fn resume(
        context: &mut Context<'_>,
        resuming: Resuming,
        saved: &saved::Bridge,
    ) -> Result<(LegSet, Self), RestoreError> {
        let (service, directory) = (resuming.service, context.directory);
        let function = Function::named(&saved.called_function).ok_or(RestoreError::Unreadable)?;
        let traffic =
            Traffic::ALL.into_iter().find(|traffic| traffic.name() == saved.traffic).ok_or(RestoreError::Unreadable)?;
        let focus = Focus::resume(&saved.focus, directory)?;
        context.media.set_urgency(saved.urgency);
        let owner = saved.party.as_ref().map_or(KeyOwner { user: &saved.parties[0], client: None }, KeyOwner::of);
        let (legs, streams) = context.restore_both_sides(resuming, &saved.sides, [owner; 2])?;
        open_paths(context, [true; 2]);
        let seat = saved.party.as_ref().filter(|_| saved.has_seat).and_then(|party| {
            let permit = directory.group_calls[service.index()].acquire(&party.user, None);
            directory.seats.take((service, [party.user.clone(), saved.parties[1].clone()]), permit)
        });
        let counts = match traffic {
            Traffic::PrivateCalls => &directory.private_calls,
            _ => &directory.group_calls[service.index()],
        };
        let party = saved.party.as_ref().map(|party| Party::resume(party, service, (directory, counts))).transpose()?;
        let station = match (party, function) {
            (Some(party), Function::Controlling) => B2buaRole::Originating(party),
            (Some(party), Function::Terminating) => B2buaRole::Terminating(party),
            (None, _) => B2buaRole::Gateway(function),
        };
        let b2bua = B2bua {
            service,
            station,
            traffic,
            kind: CallKind::named(&saved.kind),
            parties: saved.parties.clone(),
            called_alias: saved.called_alias.clone(),
            focus,
            seat,
            urgency: saved.urgency,
            is_clear_for_raiser: false,
            streams,
            header_ssrcs: saved.header_ssrcs.map(|ssrc| ssrc.map(Ssrc)),

            pending_reinvite: None,
        };
        Ok((legs, Self { b2bua, stage: Stage::Connected }))
    }
}
