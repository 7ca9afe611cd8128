//! The participating and controlling procedures, without I/O.
//!
//! [`admit`] runs every check that can refuse a call, before anything is built for it. A [`Call`]
//! then takes [`Input`]s until it gives an [`Ending`].

mod anchor;
mod controlling;
mod ending;
mod invitation;
mod media;
mod originating;
mod private;
mod refusal;
mod request;
mod settings;
mod terminating;

use std::panic::{AssertUnwindSafe, catch_unwind};

use rand::rngs::StdRng;

pub use self::ending::Ending;
pub use self::media::{MediaPlane, Peer};
use self::private::PrivateCall;
pub use self::refusal::{Clause, Refusal};
use self::request::Request;
pub use self::settings::Settings;
use crate::directory::{Contact, Directory};
use crate::sip::{self, Addressing, Command, Event, Hop, Incoming, Leg, Refresher, Session};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::Status;

pub const CALLER: Leg = Leg(0);
pub const CALLEE: Leg = Leg(1);

pub struct Context<'a> {
    pub now: Moment,
    pub random: &'a mut StdRng,
    pub commands: &'a mut Vec<(Leg, Command)>,
    pub media: &'a mut dyn MediaPlane,
    pub settings: &'a Settings,
}

#[derive(Debug)]
pub enum Input {
    Start,
    Sip(Leg, Event),
    Control(Leg, Vec<u8>),
    /// The relay has dropped RTP from a leg that may not send.
    UnpermittedMedia(Leg),
    Timeout,
    Shutdown,
    /// Stands for a bug in the core.
    #[cfg(feature = "internals")]
    Panic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capacity {
    Available,
    Exhausted,
}

/// A call that has passed every check.
pub struct Admitted<'a> {
    invitation: invitation::Invitation,
    parties: [invitation::Party; 2],
    callee_contact: &'a Contact,
}

/// The identifiers by which messages find a call again.
pub struct Naming {
    /// Our tag on each leg.
    pub tags: [String; 2],
    /// The Call-ID towards the callee.
    pub call_id: String,
    /// The opaque part of the session identity.
    pub session: String,
}

pub fn admit<'a>(
    invite: &Incoming,
    capacity: Capacity,
    directory: &'a Directory,
    settings: &Settings,
) -> Result<Admitted<'a>, Refusal> {
    let request = Request::read(invite, settings)?;
    let (mut invitation, caller) = originating::originate(request, capacity, directory, settings)?;
    controlling::address_to_callee(&mut invitation);
    let (callee, callee_contact) = terminating::terminate(&invitation, directory)?;
    Ok(Admitted { invitation, parties: [caller, callee], callee_contact })
}

pub struct Call {
    service: Service,
    /// Outside the core, so that the parties can still be told if the core panics.
    sessions: [Session; 2],
    core: PrivateCall,
}

impl Call {
    pub fn new(
        invite: &Incoming,
        admitted: Admitted<'_>,
        naming: Naming,
        settings: &Settings,
    ) -> Result<Self, Refusal> {
        let Admitted { invitation, parties, callee_contact } = admitted;
        let service = invitation.service;
        let prefix = service.names().prefix;
        let focus =
            |hop: Hop| format!("<{};gr={}>{};isfocus", hop.local_uri(prefix), naming.session, service.contact_tags());

        let timer = (settings.session_interval, Refresher::Remote);
        let caller = Session::incoming(CALLER, invite, &naming.tags[CALLER.index()], focus(invite.source), timer)
            .map_err(|rejection| {
                Refusal::new(rejection, originating::clause(service), "Session-Expires is below 90")
            })?;
        let contact = focus(callee_contact.hop);
        let addressing = Addressing {
            call_id: naming.call_id,
            from: &format!("sip:{prefix}@{}", settings.domain),
            tag: &naming.tags[CALLEE.index()],
            to: parties[CALLEE.index()].user.public_identity.as_str(),
            target: &callee_contact.uri,
            hop: callee_contact.hop,
        };
        let callee = Session::outgoing(CALLEE, addressing, contact, settings.session_interval);
        Ok(Self { service, sessions: [caller, callee], core: PrivateCall::new(invitation, parties) })
    }

    /// After an ending, the call must be dropped.
    pub fn handle(&mut self, context: &mut Context<'_>, input: Input) -> Option<Ending> {
        let step = AssertUnwindSafe(|| self.core.handle(context, &mut self.sessions, input));
        let ending = catch_unwind(step).unwrap_or(Err(Ending::Panic)).err()?;
        self.release(context, &ending);
        Some(ending)
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest(self.sessions.iter().map(Session::deadline).chain([self.core.deadline()]))
    }

    pub fn service(&self) -> Service {
        self.service
    }

    pub fn user(&self, leg: Leg) -> &Identity {
        &self.core.user(leg).id
    }

    pub fn is_connected(&self) -> bool {
        self.core.is_connected()
    }

    /// 6.3.8.2: a private call is released for everyone.
    fn release(&mut self, context: &mut Context<'_>, ending: &Ending) {
        let caller = &mut self.sessions[CALLER.index()];
        let rejection = match ending {
            Ending::Refused(refusal) => Some(*refusal.rejection.clone()),
            Ending::Shutdown => Some(sip::Rejection::because(Status::SERVICE_UNAVAILABLE, ending)),
            _ => None,
        };
        if let Some(rejection) = rejection {
            let (status, content) = (rejection.status, rejection.into_content(&context.settings.domain));
            caller.refuse(&mut context.sip(), status, &content);
        }
        let content = ending.content(self.service);
        self.sessions.iter_mut().for_each(|session| session.end(&mut context.sip(), &content));
    }
}

impl Context<'_> {
    fn sip(&mut self) -> sip::Context<'_> {
        sip::Context { now: self.now, random: self.random, commands: self.commands }
    }

    fn control(&mut self) -> crate::control::server::Context<'_> {
        let policy = &self.settings.control;
        crate::control::server::Context { now: self.now, random: self.random, plane: self.media, policy }
    }
}
