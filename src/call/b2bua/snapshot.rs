//! Saving a connected back-to-back call, and restoring it after a restart.

use super::events::B2buaCall;
use super::state::B2bua;
use crate::directory::{Function, TrafficKind};
use crate::leg::{CallContext, KeyOwner, RestoreError, RestoreParameters, open_paths};
use crate::procedure::interconnect::{B2buaRole, RemoteFocus};
use crate::procedure::{CallKind, CallParty};
use crate::snapshot;
use crate::state::MappedSession;
use crate::wire::Ssrc;

impl B2bua {
    pub fn snapshot(&self, context: &CallContext<'_>) -> Option<snapshot::B2bua> {
        Some(snapshot::B2bua {
            called_function: self.role.called_function().name().into(),
            party: self.user().map(CallParty::snapshot),
            holds_group_permit: self.shared_permit.is_some(),
            traffic: self.traffic.name().into(),
            kind: self.kind.name().into(),
            parties: self.parties.clone(),
            called_alias: self.called_alias.clone(),
            focus: self.focus.snapshot(),
            urgency: self.urgency,
            legs: context.snapshot_both_sides(&self.sides)?,
            header_ssrcs: self.header_ssrcs.map(|ssrc| Some(ssrc?.0)),
        })
    }
}

impl B2buaCall {
    pub fn restore(
        context: &mut CallContext<'_>,
        parameters: RestoreParameters,
        saved: &snapshot::B2bua,
    ) -> Result<Self, RestoreError> {
        let (service, directory) = (parameters.service, context.directory);
        let function = Function::from_name(&saved.called_function).ok_or(RestoreError::Unreadable)?;
        let traffic = TrafficKind::ALL.into_iter().find(|traffic| traffic.name() == saved.traffic);
        let traffic = traffic.ok_or(RestoreError::Unreadable)?;
        let focus = RemoteFocus::restore(&saved.focus, context)?;
        context.media.set_urgency(saved.urgency);
        let owner = saved.party.as_ref().map_or(KeyOwner { user: &saved.parties[0], client: None }, KeyOwner::of);
        let sides = context.restore_both_sides(parameters, &saved.legs, [owner; 2])?;
        open_paths(context, [true; 2]);
        let shared_permit = saved.party.as_ref().filter(|_| saved.holds_group_permit).and_then(|party| {
            let permit = context.state.group_calls[service.index()].acquire(&party.user, None);
            context.state.shared_permits.acquire(service, &party.user, &saved.parties[1], permit)
        });
        let counts = match traffic {
            TrafficKind::PrivateCalls => &context.state.private_calls,
            _ => &context.state.group_calls[service.index()],
        };
        let party =
            saved.party.as_ref().map(|party| CallParty::restore(party, service, directory, counts)).transpose()?;
        let role = match (party, function) {
            (Some(party), Function::Controlling) => B2buaRole::Originating(party),
            (Some(party), Function::Terminating) => B2buaRole::Terminating(party),
            (None, _) => B2buaRole::Gateway(function),
        };
        let b2bua = B2bua {
            service,
            role,
            traffic,
            kind: CallKind::from_name(&saved.kind),
            parties: saved.parties.clone(),
            called_alias: saved.called_alias.clone(),
            focus,
            shared_permit,
            urgency: saved.urgency,
            is_clear_for_originator: false,
            sides,
            header_ssrcs: saved.header_ssrcs.map(|ssrc| ssrc.map(Ssrc)),
            pending_reinvite: None,
        };
        Ok(Self { b2bua, setup: None })
    }
}

impl RemoteFocus {
    fn snapshot(&self) -> snapshot::Focus {
        let mapped = self.mapping.as_ref().map(|session| (session.uri.clone(), session.group.clone()));
        snapshot::Focus { partner: self.partner.name.clone(), name: self.session_token.clone(), mapped }
    }

    fn restore(saved: &snapshot::Focus, context: &CallContext<'_>) -> Result<Self, RestoreError> {
        let partner = context.directory.partners.all_and_nodes().find(|partner| partner.name == saved.partner).cloned();
        let partner = partner.ok_or_else(|| RestoreError::Gone(format!("partner {}", saved.partner)))?;
        let mapping = saved.name.clone().zip(saved.mapped.clone()).map(|(name, (uri, group))| {
            context.state.sessions.insert_as(name, MappedSession { partner: partner.clone(), uri, group })
        });
        Ok(Self { partner, session_token: saved.name.clone(), mapping })
    }
}
