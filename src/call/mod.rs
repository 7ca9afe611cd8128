//! The participating and controlling procedures, without I/O.
//!
//! [`admit`] runs every check that can refuse a call, before anything is built for it. A [`Call`]
//! then takes [`Input`]s until it gives an [`Ending`].

mod anchor;
mod controlling;
mod ending;
mod invitation;
pub mod logon;
mod media;
mod originating;
mod private;
mod refusal;
mod request;
mod ringing;
mod sessions;
mod settings;
mod terminating;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use rand::rngs::StdRng;

pub use self::ending::Ending;
pub use self::media::{MediaPlane, Peer};
use self::private::PrivateCall;
pub use self::refusal::{Clause, Refusal};
use self::request::Request;
use self::sessions::Sessions;
pub use self::settings::{MediaAddress, ServiceSettings, Settings};
use crate::directory::Directory;
use crate::sip::{self, Command, Event, Hop, Incoming, Leg, Refresher, Session};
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
    pub names: &'a dyn Names,
}

/// What is at hand for a request that belongs to no call yet.
pub struct Desk<'a> {
    pub now: Moment,
    pub unix_time: Duration,
    pub random: &'a mut StdRng,
    pub directory: &'a Directory,
    pub settings: &'a Settings,
    /// The user whose password the request has shown.
    pub proven: Option<Identity>,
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
pub struct Admitted {
    invitation: invitation::Invitation,
    parties: [invitation::Party; 2],
    devices: Vec<terminating::Device>,
    /// How later requests go to the caller.
    way_back: Hop,
}

/// The identifiers by which messages find one call again.
pub trait Names {
    /// The opaque part of the session identity.
    fn session(&self) -> String;
    fn tag(&self, leg: Leg, random: &mut StdRng) -> String;
    fn call_id(&self, random: &mut StdRng) -> String;
}

pub fn admit(invite: &Incoming, capacity: Capacity, desk: &mut Desk<'_>) -> Result<Admitted, Refusal> {
    let request = Request::read(invite, desk)?;
    let way_back = request.sender.way_back(invite);
    let (mut invitation, caller) = originating::originate(request, capacity, desk)?;
    controlling::address_to_callee(&mut invitation);
    let (callee, devices) = terminating::terminate(&invitation, desk)?;
    Ok(Admitted { invitation, parties: [caller, callee], devices, way_back })
}

pub struct Call {
    service: Service,
    /// Outside the core, so that the parties can still be told if the core panics.
    sessions: Sessions,
    core: PrivateCall,
}

impl Call {
    pub fn new(invite: &Incoming, admitted: Admitted, names: &dyn Names, desk: &mut Desk<'_>) -> Result<Self, Refusal> {
        let Admitted { invitation, parties, devices, way_back } = admitted;
        let (service, tag) = (invitation.service, names.tag(CALLER, desk.random));
        let (contact, timer) = (focus(service, way_back, names), (desk.settings.session_interval, Refresher::Remote));
        let caller = Session::incoming(CALLER, invite, way_back, &tag, contact, timer).map_err(|rejection| {
            Refusal::new(rejection, originating::clause(service), "Session-Expires is below 90")
        })?;
        Ok(Self { service, sessions: Sessions::new(caller), core: PrivateCall::new(invitation, parties, devices) })
    }

    /// After an ending, the call must be dropped.
    pub fn handle(&mut self, context: &mut Context<'_>, input: Input) -> Option<Ending> {
        let step = AssertUnwindSafe(|| self.core.handle(context, &mut self.sessions, input));
        let ending = catch_unwind(step).unwrap_or(Err(Ending::Panic)).err()?;
        self.release(context, &ending);
        Some(ending)
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest(self.sessions.all().map(Session::deadline).chain([self.core.deadline()]))
    }

    pub fn service(&self) -> Service {
        self.service
    }

    pub fn user(&self, leg: Leg) -> &Identity {
        &self.core.party(leg).user.id
    }

    pub fn is_connected(&self) -> bool {
        self.core.is_connected()
    }

    /// 6.3.8.2: a private call is released for everyone.
    fn release(&mut self, context: &mut Context<'_>, ending: &Ending) {
        let caller = &mut self.sessions.caller;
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
        self.sessions.all_mut().for_each(|session| session.end(&mut context.sip(), &content));
    }
}

/// Our Contact: the session identity, as it is reached over this hop.
fn focus(service: Service, hop: Hop, names: &dyn Names) -> String {
    format!("<{};gr={}>{};isfocus", hop.local_uri(service.names().prefix), names.session(), service.contact_tags())
}

impl Context<'_> {
    fn sip(&mut self) -> sip::Context<'_> {
        sip::Context { now: self.now, random: self.random, commands: self.commands }
    }

    fn control(&mut self, service: Service) -> crate::control::server::Context<'_> {
        let policy = &self.settings.of(service).control;
        crate::control::server::Context { now: self.now, random: self.random, plane: self.media, policy }
    }
}
