//! The parts of a snapshot that all kinds of call share: saving and restoring sessions, streams and parties.

use std::time::Duration;

use rand::RngExt;

use super::call_leg::CallLeg;
use super::context::Context;
use super::offer_answer::Ports;
use super::pre_established::PreEstablishedLeg;
use super::release_cause::RestoreError;
use super::set::LegSet;
use super::streams::Streams;
use crate::directory::{Bar, Binding, CallCounts, Directory};
use crate::procedure::{CALLEE, CALLER, Party};
use crate::saved::{self, Clocks};
use crate::security::hop::Shield;
use crate::security::key::KeyId;
use crate::sip::{Dialog, Hop, Leg, Session};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::sdp::MediaKind;
use crate::wire::service::Service;
use crate::wire::sip::{Interruption, Method};

/// The values that apply to every leg of a call that is being restored.
#[derive(Clone, Copy)]
pub struct Resuming {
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
    pub fn of(party: &'a saved::Party) -> Self {
        Self { user: &party.user, client: Some(&party.client) }
    }
}

impl Context<'_> {
    pub fn clocks(&self) -> Clocks {
        Clocks { now: self.now, unix_time: self.unix_time }
    }

    pub fn snapshot_route(&self, dialog: &Dialog) -> saved::Way {
        let hop = dialog.hop();
        let server = hop.server.map(|server| self.directory.partners.server(server).name.clone());
        saved::Way { hop: hop.save(), server, key: dialog.shield.key().map(|key| key.key.id.0) }
    }

    pub fn save_session(&self, session: &Session) -> Option<saved::Session> {
        session.save(self.snapshot_route(session.dialog()), self.clocks())
    }

    /// `None` unless the leg is established.
    pub fn snapshot_call_leg(&self, call_leg: &CallLeg, streams: &Streams) -> Option<saved::Side> {
        let call_leg = match call_leg {
            CallLeg::OnDemand(session) => saved::Link::OnDemand(self.save_session(session)?),
            CallLeg::PreEstablished(pre_established) => saved::Link::Lent(pre_established.save()?),
        };
        let Ports { by_kind: ports, ip: address } = streams.ports;
        Some(saved::Side { link: call_leg, ports, address, streams: self.media.save(streams.leg()) })
    }

    pub fn snapshot_both_sides(&self, legs: &LegSet, streams: &[Streams; 2]) -> Option<[saved::Side; 2]> {
        let mut sides = legs.all().zip(streams).map(|(call_leg, streams)| self.snapshot_call_leg(call_leg, streams));
        Some([sides.next()??, sides.next()??])
    }

    /// Restores the hop and the security context of a dialog. A dialog that was protected is never restored
    /// unprotected.
    pub fn restore_route(
        &self,
        way: &saved::Way,
        service: Service,
        owner: KeyOwner<'_>,
    ) -> Result<(Hop, Shield), RestoreError> {
        let hop = Hop::resume(&way.hop, &self.settings.listeners).ok_or(RestoreError::Unreadable)?;
        let server = way.server.as_ref().map(|name| {
            let found = self.directory.partners.servers().find(|(_, server)| server.name == *name);
            found.ok_or_else(|| RestoreError::Gone(format!("partner {name}")))
        });
        let server = server.transpose()?;
        let shield = match (way.key, server) {
            (None, _) => Some(Shield::default()),
            (Some(_), Some((_, server))) => Some(server.shield.clone()).filter(|shield| shield.key().is_some()),
            (Some(key), None) => self.security_context_of_device(owner, service, KeyId(key)),
        };
        let shield = shield.ok_or_else(|| RestoreError::Key(owner.user.clone()))?.for_resumed_call();
        Ok((Hop { server: server.map(|(id, _)| id), ..hop }, shield))
    }

    pub fn time_to_probe(&mut self, resuming: Resuming) -> Moment {
        self.now + self.random.random_range(Duration::ZERO..=resuming.probing_time)
    }

    pub fn resume_session(
        &mut self,
        resuming: Resuming,
        saved: &saved::Session,
        (user, client): (&Identity, &str),
    ) -> Result<Session, RestoreError> {
        self.restore_session_of(resuming, saved, KeyOwner { user, client: Some(client) })
    }

    fn restore_session_of(
        &mut self,
        resuming: Resuming,
        saved: &saved::Session,
        owner: KeyOwner<'_>,
    ) -> Result<Session, RestoreError> {
        let way = self.restore_route(&saved.dialog.way, resuming.service, owner)?;
        let probe_at = self.time_to_probe(resuming);
        Session::resume(saved, resuming.service, way, (self.clocks(), probe_at)).ok_or(RestoreError::Unreadable)
    }

    /// Restores a leg, and connects its streams on the ports that they had.
    pub fn restore_call_leg(
        &mut self,
        resuming: Resuming,
        leg: Leg,
        saved: &saved::Side,
        owner: KeyOwner<'_>,
    ) -> Result<(CallLeg, Streams), RestoreError> {
        let call_leg = match &saved.link {
            saved::Link::OnDemand(session) => CallLeg::OnDemand(self.restore_session_of(resuming, session, owner)?),
            saved::Link::Lent(pre_established) => CallLeg::PreEstablished(
                PreEstablishedLeg::resume(self, resuming.service, pre_established, owner.user)?.into(),
            ),
        };
        call_leg.prepare(self.media, leg, resuming.service);
        for kind in MediaKind::RTP.into_iter().filter(|kind| saved.ports[kind.index()].is_none()) {
            self.media.disconnect(leg, kind);
        }
        self.resume_streams(leg, &saved.streams)?;
        Ok((call_leg, Streams::new(resuming.service, leg, Ports { by_kind: saved.ports, ip: saved.address })))
    }

    pub fn restore_both_sides(
        &mut self,
        resuming: Resuming,
        [callers, callees]: &[saved::Side; 2],
        owners: [KeyOwner<'_>; 2],
    ) -> Result<(LegSet, [Streams; 2]), RestoreError> {
        let (caller, callers) = self.restore_call_leg(resuming, CALLER, callers, owners[CALLER.index()])?;
        let (callee, callees) = self.restore_call_leg(resuming, CALLEE, callees, owners[CALLEE.index()])?;
        let mut legs = LegSet::with_caller(caller);
        legs.add(callee);
        Ok((legs, [callers, callees]))
    }

    pub fn resume_streams(&mut self, leg: Leg, streams: &[saved::Stream]) -> Result<(), RestoreError> {
        streams
            .iter()
            .try_for_each(|stream| self.media.resume(leg, stream).then_some(()).ok_or(RestoreError::Port(stream.port)))
    }

    /// Sends BYE in a dialog that cannot be restored. The BYE has no body, and so needs no key.
    pub fn send_bye_in_saved_dialog(&mut self, leg: Leg, saved: &saved::Dialog) {
        if let Some(hop) = Hop::resume(&saved.way.hop, &self.settings.listeners) {
            let mut dialog = Dialog::resume(saved, hop, Shield::default());
            self.commands.push((leg, dialog.command(Method::Bye, &Interruption::ServerError.content(), self.random).1));
        }
    }

    /// Finds the security context that the device's binding uses. The call shares that context, and so follows a later
    /// change of key.
    fn security_context_of_device(
        &self,
        KeyOwner { user, client }: KeyOwner<'_>,
        service: Service,
        key: KeyId,
    ) -> Option<Shield> {
        let is_device = |binding: &Binding| binding.service == service && Some(&*binding.client_id) == client;
        let has_key = |binding: &Binding| binding.shield.key_named(key).is_some();
        let bindings = self.directory.bindings.of(user, self.now).into_iter();
        let usable =
            bindings.filter(|binding| binding.shield.key().is_some() && (is_device(binding) || has_key(binding)));
        let Some(binding) = usable.max_by_key(|binding| (is_device(binding), has_key(binding))) else {
            return self.directory.shields.get(user).map(|shield| shield.clone());
        };
        let mut in_use = self.directory.shields_in_use.entry(user.clone()).or_default();
        if !in_use.iter().any(|(.., known)| known.upgrade().as_ref() == Some(&binding.shield)) {
            in_use.push((binding.service, (*binding.client_id).into(), binding.shield.downgrade()));
        }
        Some(binding.shield)
    }
}

impl Party {
    pub fn save(&self) -> saved::Party {
        saved::Party {
            user: self.user.id.clone(),
            profile: self.profile.name.clone(),
            public_identity: self.public_identity.clone(),
            client: self.client.to_string(),
            is_counted: self.permit.is_some(),
        }
    }

    pub fn resume(
        saved: &saved::Party,
        service: Service,
        (directory, counts): (&Directory, &CallCounts),
    ) -> Result<Self, RestoreError> {
        let barred =
            || RestoreError::Barred(saved.user.clone(), directory.bar_of(service, &saved.user).unwrap_or(Bar::Removed));
        let user = directory.user_or_visitor(&saved.user).ok_or_else(barred)?;
        let named = user.profiles[service.index()].iter().find(|profile| profile.name == saved.profile);
        Ok(Self {
            profile: named.or(user.profile(service, None)).cloned().ok_or_else(barred)?,
            public_identity: saved.public_identity.clone(),
            client: saved.client.as_str().into(),
            permit: saved.is_counted.then(|| counts.acquire(&user.id, None)).flatten(),
            user,
        })
    }
}
