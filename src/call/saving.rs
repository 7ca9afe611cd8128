//! Saving a call and taking it up again: what all kinds of call share.

use std::time::Duration;

use rand::RngExt;

use super::anchor::Ports;
use super::bridge::Bridge;
use super::group::GroupCall;
use super::invitation::Party;
use super::link::Link;
use super::preestablished::{Keeper, Lent};
use super::private::PrivateCall;
use super::sessions::Sessions;
use super::streams::Streams;
use super::{Body, CALLEE, CALLER, Call, Context};
use crate::directory::{Bar, Binding, CallCounts, Directory};
use crate::saved::{self, Clocks};
use crate::security::hop::Shield;
use crate::security::key::KeyId;
use crate::sip::{Dialog, Hop, Leg, Session};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::sdp::MediaKind;
use crate::wire::service::Service;
use crate::wire::sip::{Interruption, Method};

/// Why a saved call, or one leg of it, cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Unfit {
    #[error("it could not be read")]
    Unreadable,
    #[error("its media port {0} is taken, or no longer in media.ports")]
    Port(u16),
    #[error("the key of {0} has gone")]
    Key(Identity),
    #[error("the pre-established session of {0} has gone")]
    Session(Identity),
    #[error("the configuration no longer has {0}")]
    Gone(String),
    #[error("{0} {1}")]
    Barred(Identity, Bar),
    #[error("it had not been saved as connected")]
    NotConnected,
    #[error("it had not been saved at all")]
    Unsaved,
}

/// What stays the same while one call is taken up.
#[derive(Clone, Copy)]
pub struct Resuming {
    pub service: Service,
    /// Within this time each peer is asked whether it is still there.
    pub probing_time: Duration,
}

impl Call {
    /// Only such a call can be resumed.
    pub fn is_established(&self) -> bool {
        match &self.body {
            Body::Session(keeper) => keeper.is_established(),
            _ => self.is_connected(),
        }
    }

    /// An urgent call is saved while it rings too, so that a crash leaves a record of the attempt.
    pub fn is_to_be_saved(&self) -> bool {
        self.is_established() || (self.berth().is_none() && self.rank().0.is_raised())
    }

    pub fn save_body(&self, context: &Context<'_>) -> Option<saved::Body> {
        Some(match &self.body {
            _ if !self.is_established() => saved::Body::Attempt,
            Body::Private(sessions, core) => saved::Body::Private(core.save(context, sessions)?.into()),
            Body::Bridged(sessions, core) => saved::Body::Bridge(core.save(context, sessions)?.into()),
            Body::Group(_, core, _) => saved::Body::Group(core.save(context).into()),
            Body::Session(keeper) => saved::Body::PreEstablished(keeper.save(context)?.into()),
        })
    }

    pub fn save_turns(&self) -> Option<saved::Turns> {
        match &self.body {
            Body::Private(_, core) => Some(core.arbiter()?.save()),
            Body::Group(_, core, _) => Some(core.arbiter()?.save()),
            Body::Bridged(..) | Body::Session(_) => None,
        }
    }

    /// Those of a group call that are saved apart.
    pub fn legs_to_save(&self) -> Vec<Leg> {
        if let Body::Group(_, core, _) = &self.body { core.legs_to_save() } else { Vec::new() }
    }

    /// `None` for one that has gone, or has yet to join.
    pub fn save_leg(&self, context: &Context<'_>, leg: Leg) -> Option<saved::GroupLeg> {
        if let Body::Group(crowd, core, _) = &self.body { core.save_leg(context, crowd, leg) } else { None }
    }

    /// Every pre-established session must have been resumed before any call. If it fails, its peers get BYE.
    pub fn resume(context: &mut Context<'_>, saved: &saved::Call, probing_time: Duration) -> Result<Self, Unfit> {
        let resuming = Resuming { service: saved.head.service, probing_time };
        let body = match &saved.head.body {
            saved::Body::Private(call) => PrivateCall::resume(context, resuming, call, &saved.turns)
                .map(|(sessions, core)| Body::Private(sessions, core)),
            saved::Body::Bridge(call) => {
                Bridge::resume(context, resuming, call).map(|(sessions, core)| Body::Bridged(sessions, core.into()))
            }
            saved::Body::Group(call) => GroupCall::resume(context, resuming, call, saved)
                .map(|(crowd, core)| Body::Group(crowd, core.into(), None)),
            saved::Body::Attempt => Err(Unfit::NotConnected),
            saved::Body::PreEstablished(own) => {
                Keeper::resume(context, resuming, own).map(|it| Body::Session(it.into()))
            }
        };
        if body.is_err() {
            let is_session = |leg: &u32| !matches!(saved.legs.get(leg), Some(saved::GroupLeg::Subscriber(_)));
            for (leg, dialog) in saved.dialogs().filter(|(leg, _)| is_session(leg)) {
                context.hang_up(Leg(leg), dialog);
            }
        }
        Ok(Self { service: resuming.service, body: body? })
    }
}

impl Context<'_> {
    pub(super) fn clocks(&self) -> Clocks {
        Clocks { now: self.now, unix_time: self.unix_time }
    }

    pub(super) fn save_way(&self, dialog: &Dialog) -> saved::Way {
        let hop = dialog.hop();
        let server = hop.server.map(|server| self.directory.partners.server(server).name.clone());
        saved::Way { hop: hop.save(), server, key: dialog.shield.key().map(|key| key.key.id.0) }
    }

    pub(super) fn save_session(&self, session: &Session) -> Option<saved::Session> {
        session.save(self.save_way(session.dialog()), self.clocks())
    }

    /// `None` unless it is established.
    pub(super) fn save_side(&self, link: &Link, streams: &Streams) -> Option<saved::Side> {
        let link = match link {
            Link::OnDemand(session) => saved::Link::OnDemand(self.save_session(session)?),
            Link::Lent(lent) => saved::Link::Lent(lent.save()?),
        };
        let Ports { by_kind: ports, ip: address } = streams.ports;
        Some(saved::Side { link, ports, address, streams: self.media.save(streams.leg()) })
    }

    pub(super) fn save_sides(&self, sessions: &Sessions, streams: &[Streams; 2]) -> Option<[saved::Side; 2]> {
        let mut sides = sessions.all().zip(streams).map(|(link, streams)| self.save_side(link, streams));
        Some([sides.next()??, sides.next()??])
    }

    /// One that was protected is never taken up in clear. `device` is a user and its client ID.
    pub(super) fn resume_way(
        &self,
        way: &saved::Way,
        service: Service,
        (user, client): (&Identity, &str),
    ) -> Result<(Hop, Shield), Unfit> {
        let hop = Hop::resume(&way.hop, &self.settings.listeners).ok_or(Unfit::Unreadable)?;
        let server = way.server.as_ref().map(|name| {
            let found = self.directory.partners.servers().find(|(_, server)| server.name == *name);
            found.ok_or_else(|| Unfit::Gone(format!("partner {name}")))
        });
        let server = server.transpose()?;
        let shield = match (way.key, server) {
            (None, _) => Some(Shield::default()),
            (Some(_), Some((_, server))) => Some(server.shield.clone()).filter(|shield| shield.key().is_some()),
            (Some(key), None) => self.shield_of_device(user, (service, client), KeyId(key)),
        };
        let shield = shield.ok_or_else(|| Unfit::Key(user.clone()))?.for_resumed_call();
        Ok((Hop { server: server.map(|(id, _)| id), ..hop }, shield))
    }

    pub(super) fn time_to_probe(&mut self, resuming: Resuming) -> Moment {
        self.now + self.random.random_range(Duration::ZERO..=resuming.probing_time)
    }

    pub(super) fn resume_session(
        &mut self,
        resuming @ Resuming { service, .. }: Resuming,
        saved: &saved::Session,
        device: (&Identity, &str),
    ) -> Result<Session, Unfit> {
        let way = self.resume_way(&saved.dialog.way, service, device)?;
        let probe_at = self.time_to_probe(resuming);
        Session::resume(saved, service, way, (self.clocks(), probe_at)).ok_or(Unfit::Unreadable)
    }

    /// Gives `leg` its streams again, on the ports that they had.
    pub(super) fn resume_side(
        &mut self,
        resuming: Resuming,
        (leg, saved): (Leg, &saved::Side),
        device: (&Identity, &str),
    ) -> Result<(Link, Streams), Unfit> {
        let link = match &saved.link {
            saved::Link::OnDemand(session) => Link::OnDemand(self.resume_session(resuming, session, device)?),
            saved::Link::Lent(lent) => Link::Lent(Lent::resume(self, resuming.service, lent, device.0)?.into()),
        };
        link.prepare(self.media, leg, resuming.service);
        for kind in MediaKind::RTP.into_iter().filter(|kind| saved.ports[kind.index()].is_none()) {
            self.media.disconnect(leg, kind);
        }
        self.resume_streams(leg, &saved.streams)?;
        Ok((link, Streams::new(resuming.service, leg, Ports { by_kind: saved.ports, ip: saved.address })))
    }

    pub(super) fn resume_sides(
        &mut self,
        resuming: Resuming,
        [callers, callees]: &[saved::Side; 2],
        devices: [(&Identity, &str); 2],
    ) -> Result<(Sessions, [Streams; 2]), Unfit> {
        let (caller, callers) = self.resume_side(resuming, (CALLER, callers), devices[0])?;
        let (callee, callees) = self.resume_side(resuming, (CALLEE, callees), devices[1])?;
        let mut sessions = Sessions::new(caller);
        sessions.add(callee);
        Ok((sessions, [callers, callees]))
    }

    pub(super) fn resume_streams(&mut self, leg: Leg, streams: &[saved::Stream]) -> Result<(), Unfit> {
        streams.iter().try_for_each(|it| self.media.resume(leg, it).then_some(()).ok_or(Unfit::Port(it.port)))
    }

    /// For a dialog that cannot be taken up. Its BYE has no body, and so needs no key.
    pub(super) fn hang_up(&mut self, leg: Leg, saved: &saved::Dialog) {
        if let Some(hop) = Hop::resume(&saved.way.hop, &self.settings.listeners) {
            let mut dialog = Dialog::resume(saved, hop, Shield::default());
            self.commands.push((leg, dialog.command(Method::Bye, &Interruption::ServerError.content(), self.random).1));
        }
    }

    /// The one that its binding shares, so that the call still follows a change of key.
    fn shield_of_device(&self, user: &Identity, device: (Service, &str), key: KeyId) -> Option<Shield> {
        let is_device = |binding: &Binding| (binding.service, &*binding.client_id) == device;
        let has_key = |binding: &Binding| binding.shield.key_named(key).is_some();
        let bindings = self.directory.bindings.of(user, self.now).into_iter();
        let usable = bindings.filter(|it| it.shield.key().is_some() && (is_device(it) || has_key(it)));
        let Some(binding) = usable.max_by_key(|it| (is_device(it), has_key(it))) else {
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
    pub(super) fn save(&self) -> saved::Party {
        saved::Party {
            user: self.user.id.clone(),
            profile: self.profile.name.clone(),
            public_identity: self.public_identity.clone(),
            client: self.client.to_string(),
            is_counted: self.permit.is_some(),
        }
    }

    pub(super) fn resume(
        saved: &saved::Party,
        service: Service,
        (directory, counts): (&Directory, &CallCounts),
    ) -> Result<Self, Unfit> {
        let barred =
            || Unfit::Barred(saved.user.clone(), directory.bar_of(service, &saved.user).unwrap_or(Bar::Removed));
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
