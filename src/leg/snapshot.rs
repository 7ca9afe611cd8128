//! The parts of a snapshot that all kinds of call share: saving and restoring sessions, streams and parties.

use std::time::Duration;

use rand::RngExt;

use super::call_leg::CallLeg;
use super::caller_and_callee::Sides;
use super::context::CallContext;
use super::offer_answer::Ports;
use super::pre_established::PreEstablishedLeg;
use super::release_cause::RestoreError;
use super::set::LegSet;
use super::streams::Streams;
use crate::directory::Directory;
use crate::procedure::{CALLEE, CALLER, CallParty};
use crate::security::{KeyId, SecurityContext};
use crate::sip::{Dialog, Hop, LegId, Session};
use crate::snapshot::{self, Clocks, Signalling};
use crate::state::{BarReason, Binding, CallCounts};
use crate::time::Moment;
use crate::wire::sip::{ByeReason, Method};
use crate::wire::{Identity, MediaKind, Service};

/// The values that apply to every leg of a call that is being restored.
#[derive(Clone, Copy)]
pub struct RestoreParameters {
    pub service: Service,
    /// Each peer is probed at a random moment within this time, to learn whether the peer still has the call.
    pub probing_time: Duration,
}

/// The user whose CSK protects a saved dialog, and the client ID of the device if that is known.
#[derive(Clone, Copy)]
pub struct KeyOwner<'a> {
    pub user: &'a Identity,
    pub client: Option<&'a str>,
}

impl<'a> KeyOwner<'a> {
    pub fn of(party: &'a snapshot::Party) -> Self {
        Self { user: &party.user, client: Some(&party.client) }
    }
}

impl CallContext<'_> {
    pub fn clocks(&self) -> Clocks {
        Clocks { now: self.now, unix_time: self.unix_time }
    }

    pub fn snapshot_route(&self, dialog: &Dialog) -> snapshot::SavedRoute {
        let hop = dialog.hop();
        let server = hop.server.map(|server| self.directory.partners.server(server).name.clone());
        snapshot::SavedRoute { hop: hop.snapshot(), server, key: dialog.security.sending_key().map(|key| key.key.id.0) }
    }

    pub fn snapshot_session(&self, session: &Session) -> Option<snapshot::Session> {
        session.snapshot(self.snapshot_route(session.dialog()), self.clocks())
    }

    /// `None` unless the leg is established.
    pub fn snapshot_call_leg(&self, call_leg: &CallLeg, streams: &Streams) -> Option<snapshot::CallLeg> {
        let signalling = match call_leg {
            CallLeg::OnDemand(session) => Signalling::OnDemand(self.snapshot_session(session)?),
            CallLeg::PreEstablished(pre_established) => Signalling::PreEstablishedLeg(pre_established.snapshot()?),
        };
        let Ports { by_kind: ports, ip: address } = streams.ports;
        Some(snapshot::CallLeg { signalling, ports, address, streams: self.media.snapshot(streams.leg) })
    }

    pub fn snapshot_both_sides(&self, Sides { legs, streams }: &Sides) -> Option<[snapshot::CallLeg; 2]> {
        let mut sides = legs.all().zip(streams).map(|(call_leg, streams)| self.snapshot_call_leg(call_leg, streams));
        Some([sides.next()??, sides.next()??])
    }

    /// Restores the hop and the security context of a dialog. A dialog that was protected is never restored
    /// unprotected.
    pub fn restore_route(
        &self,
        route: &snapshot::SavedRoute,
        service: Service,
        owner: KeyOwner<'_>,
    ) -> Result<(Hop, SecurityContext), RestoreError> {
        let hop = Hop::restore(&route.hop, &self.settings.listeners).ok_or(RestoreError::Unreadable)?;
        let server = route.server.as_ref().map(|name| {
            let found = self.directory.partners.servers().find(|(_, server)| server.name == *name);
            found.ok_or_else(|| RestoreError::Gone(format!("partner {name}")))
        });
        let server = server.transpose()?;
        let security = match (route.key, server) {
            (None, _) => Some(SecurityContext::default()),
            (Some(_), Some((_, server))) => {
                Some(server.security.clone()).filter(|security| security.sending_key().is_some())
            }
            (Some(key), None) => self.security_context_of_device(owner, service, KeyId(key)),
        };
        let security = security.ok_or_else(|| RestoreError::Key(owner.user.clone()))?.for_restored_call();
        Ok((Hop { server: server.map(|(id, _)| id), ..hop }, security))
    }

    pub fn time_to_probe(&mut self, parameters: RestoreParameters) -> Moment {
        self.now + self.random.random_range(Duration::ZERO..=parameters.probing_time)
    }

    pub fn restore_session(
        &mut self,
        parameters: RestoreParameters,
        saved: &snapshot::Session,
        owner: KeyOwner<'_>,
    ) -> Result<Session, RestoreError> {
        let (hop, security) = self.restore_route(&saved.dialog.route, parameters.service, owner)?;
        let probe_at = self.time_to_probe(parameters);
        Session::restore(saved, parameters.service, hop, security, self.clocks(), probe_at)
            .ok_or(RestoreError::Unreadable)
    }

    /// Restores a leg, and connects its streams on the ports that they had.
    pub fn restore_call_leg(
        &mut self,
        parameters: RestoreParameters,
        leg: LegId,
        saved: &snapshot::CallLeg,
        owner: KeyOwner<'_>,
    ) -> Result<(CallLeg, Streams), RestoreError> {
        let call_leg = match &saved.signalling {
            Signalling::OnDemand(session) => CallLeg::OnDemand(self.restore_session(parameters, session, owner)?),
            Signalling::PreEstablishedLeg(saved) => {
                CallLeg::PreEstablished(PreEstablishedLeg::restore(self, parameters.service, saved, owner.user)?.into())
            }
        };
        call_leg.configure_relay(self.media, leg, parameters.service);
        for kind in MediaKind::RTP.into_iter().filter(|kind| saved.ports[kind.index()].is_none()) {
            self.media.disconnect(leg, kind);
        }
        self.restore_streams(leg, &saved.streams)?;
        Ok((call_leg, Streams::new(parameters.service, leg, Ports { by_kind: saved.ports, ip: saved.address })))
    }

    pub fn restore_both_sides(
        &mut self,
        parameters: RestoreParameters,
        [callers, callees]: &[snapshot::CallLeg; 2],
        owners: [KeyOwner<'_>; 2],
    ) -> Result<Sides, RestoreError> {
        let (caller, callers) = self.restore_call_leg(parameters, CALLER, callers, owners[CALLER.index()])?;
        let (callee, callees) = self.restore_call_leg(parameters, CALLEE, callees, owners[CALLEE.index()])?;
        let mut legs = LegSet::with_caller(caller);
        legs.add(callee);
        Ok(Sides { legs, streams: [callers, callees] })
    }

    pub fn restore_streams(&mut self, leg: LegId, streams: &[snapshot::Stream]) -> Result<(), RestoreError> {
        let unavailable = streams.iter().find(|stream| !self.media.restore(leg, stream));
        unavailable.map_or(Ok(()), |stream| Err(RestoreError::Port(stream.port)))
    }

    /// Sends BYE in a dialog that cannot be restored. The BYE has no body, and so needs no key.
    pub fn send_bye_in_saved_dialog(&mut self, leg: LegId, saved: &snapshot::Dialog) {
        if let Some(hop) = Hop::restore(&saved.route.hop, &self.settings.listeners) {
            let mut dialog = Dialog::restore(saved, hop, SecurityContext::default());
            let (_, bye) = dialog.request_command(Method::Bye, &ByeReason::ServerError.content(), self.random);
            self.commands.push((leg, bye));
        }
    }

    /// Finds the security context that the device's binding uses. The call shares that context, and so follows a later
    /// change of key.
    fn security_context_of_device(
        &self,
        KeyOwner { user, client }: KeyOwner<'_>,
        service: Service,
        key: KeyId,
    ) -> Option<SecurityContext> {
        let is_device = |binding: &Binding| binding.service == service && Some(&*binding.client_id) == client;
        let has_key = |binding: &Binding| binding.security.key_with_id(key).is_some();
        let bindings = self.state.bindings.of(user, self.now).into_iter();
        let usable = bindings
            .filter(|binding| binding.security.sending_key().is_some() && (is_device(binding) || has_key(binding)));
        let Some(binding) = usable.max_by_key(|binding| (is_device(binding), has_key(binding))) else {
            return self.state.configured_security.get(user).map(|security| security.clone());
        };
        let mut in_use = self.state.security_in_use.entry(user.clone()).or_default();
        if !in_use.iter().any(|(.., known)| known.upgrade().as_ref() == Some(&binding.security)) {
            in_use.push((binding.service, (*binding.client_id).into(), binding.security.downgrade()));
        }
        Some(binding.security)
    }
}

impl CallParty {
    pub fn snapshot(&self) -> snapshot::Party {
        snapshot::Party {
            user: self.user.id.clone(),
            profile: self.profile.name.clone(),
            public_identity: self.public_identity.clone(),
            client: self.client_id.to_string(),
            is_counted: self.call_count.is_some(),
        }
    }

    pub fn restore(
        saved: &snapshot::Party,
        service: Service,
        directory: &Directory,
        counts: &CallCounts,
    ) -> Result<Self, RestoreError> {
        let reason = || directory.bar_reason_of(service, &saved.user).unwrap_or(BarReason::Removed);
        let barred = || RestoreError::Barred(saved.user.clone(), reason());
        let user = directory.local_or_partner_user(&saved.user).ok_or_else(barred)?;
        let named = user.profiles[service.index()].iter().find(|profile| profile.name == saved.profile);
        Ok(Self {
            profile: named.or(user.profile(service, None)).cloned().ok_or_else(barred)?,
            public_identity: saved.public_identity.clone(),
            client_id: saved.client.as_str().into(),
            call_count: saved.is_counted.then(|| counts.acquire(&user.id, None)).flatten(),
            user,
        })
    }
}
