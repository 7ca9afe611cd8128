//! Requests that belong to no call yet. Every check that can be made without one is made here, before
//! anything is built.

use std::time::Duration;

use rand::rngs::StdRng;

use super::device::Device;
use super::group::{self, Entrant, Kind, Watcher};
use super::invitation::{Invitation, Party};
use super::logon::Uploaded;
use super::preestablished::{Berths, Loan};
use super::presence::Watch;
use super::request::{Request, addressed_service};
use super::{Bulletin, Clause, Refusal, Settings, Tidings, controlling, originating, terminating};
use crate::directory::Directory;
use crate::sip::{Hop, Incoming, Rejection};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::sip::{Content, Message, Method, Name, Parameters, Status, Uri};
use crate::wire::urgency::Urgency;
use crate::wire::xml::{conference, poc_settings, presence};

pub struct Desk<'a> {
    pub now: Moment,
    pub unix_time: Duration,
    pub random: &'a mut StdRng,
    pub directory: &'a Directory,
    pub berths: &'a Berths,
    pub settings: &'a Settings,
    /// The user whose password the request has shown.
    pub proven: Option<Identity>,
    /// The keys that it has brought.
    pub uploads: Vec<Uploaded>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capacity {
    Available,
    /// Only an emergency or an imminent peril may try.
    Exhausted,
}

/// An INVITE that has passed.
pub enum Admitted {
    Private(PrivateCallPlan),
    Group(Entrant),
}

pub struct PrivateCallPlan {
    pub(super) invitation: Invitation,
    pub(super) parties: [Party; 2],
    pub(super) devices: Vec<Device>,
    /// How later requests go to the caller.
    pub(super) way_back: Hop,
    /// In a call by REFER.
    pub(super) loan: Option<Loan>,
}

/// A SUBSCRIBE that has passed.
pub enum Subscription {
    Presence(Watch),
    Conference(Box<Watcher>),
}

/// A request that is to get 200, once its changes have been stored.
pub struct Accepted {
    pub content: Content,
    /// The users whose bindings have changed.
    pub changed: Vec<Identity>,
    /// The user whose location has, which is not stored.
    pub moved: Option<Identity>,
    /// For the log.
    pub what: String,
    /// Those that the sender is not told of.
    pub ignored: Vec<Refusal>,
    /// These do not wait for the store.
    pub tidings: Tidings,
    /// It follows the 200.
    pub receipt: Option<Bulletin>,
}

impl Admitted {
    pub fn urgency(&self) -> Urgency {
        match self {
            Self::Private(plan) if plan.invitation.emergency.is_some() => Urgency::Emergency,
            Self::Private(_) => Urgency::Normal,
            Self::Group(entrant) => entrant.urgency,
        }
    }
}

impl Accepted {
    pub(super) fn new(content: Content) -> Self {
        let (changed, moved, what, ignored, tidings, receipt) = Default::default();
        Self { content, changed, moved, what, ignored, tidings, receipt }
    }
}

impl Desk<'_> {
    /// An emergency is on record even if its callee cannot be reached, so there may be tidings after a refusal.
    pub fn admit(&mut self, invite: &Incoming, capacity: Capacity, tidings: &mut Tidings) -> Result<Admitted, Refusal> {
        let request = Request::read(invite, self)?;
        let way_back = request.sender.way_back(invite);
        if let Some(kind) = request.info.session_type.as_ref().and_then(Kind::of) {
            return group::admit(request, kind, way_back, capacity, self).map(Admitted::Group);
        }
        let (mut invitation, caller) = originating::originate(request, capacity, self)?;
        controlling::address_to_callee(&mut invitation, &caller, self, tidings)?;
        let (callee, devices) = terminating::terminate(&invitation, self)?;
        Ok(Admitted::Private(PrivateCallPlan { invitation, parties: [caller, callee], devices, way_back, loan: None }))
    }

    /// For REGISTER, PUBLISH and MESSAGE.
    pub fn take_notice(&mut self, request: &Incoming) -> Result<Accepted, Refusal> {
        match (request.message.method(), event_of(&request.message)) {
            (Method::Register, _) => self
                .take_registration(request)
                .inspect(|accepted| accepted.changed.iter().for_each(|user| self.doubt_telling(user))),
            (Method::Message, _) => self.take_message(request),
            (_, poc_settings::EVENT) => self.publish_settings(request),
            (_, presence::EVENT) => self.publish_presence(request),
            _ => Err(bad_event([poc_settings::EVENT, presence::EVENT])),
        }
    }

    pub fn subscribe(&mut self, request: &Incoming) -> Result<Subscription, Refusal> {
        let service = addressed_service(request, self.settings)?;
        match event_of(&request.message) {
            presence::EVENT => self.admit_watcher(service, request).map(Subscription::Presence),
            conference::EVENT => {
                let session = Uri::parse(request.message.request_uri())
                    .and_then(|uri| uri.parameters.get("gr"))
                    .unwrap_or_default();
                Watcher::admit(service, session.to_owned(), request, self)
                    .map(|watcher| Subscription::Conference(watcher.into()))
            }
            _ => Err(bad_event([presence::EVENT, conference::EVENT])),
        }
    }
}

pub(super) fn event_of(request: &Message) -> &str {
    Parameters::split_off(request.header(Name::Event).unwrap_or_default()).0
}

fn bad_event(known: [&str; 2]) -> Refusal {
    let rejection = Rejection::new(Status::BAD_EVENT).header(Name::AllowEvents, known.join(", "));
    Refusal::new(rejection, Clause::sip("21.4"), format_args!("the event is neither {}", known.join(" nor ")))
}
