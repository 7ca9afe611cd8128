//! Requests that belong to no call yet. Every check that can be made without one is made here, before
//! anything is built.

use std::time::Duration;

use rand::rngs::StdRng;

use super::device::Device;
use super::group::{self, Entrant, Kind, Watcher};
use super::invitation::{Invitation, Party};
use super::logon::{Sender, Uploaded};
use super::originating::Originated;
use super::preestablished::{Berths, Loan};
use super::presence::Watch;
use super::request::{Request, addressed_service, check_role};
use super::{BridgePlan, Bulletin, Clause, Forward, Refusal, Settings, Tidings, controlling, originating, terminating};
use crate::directory::{Directory, MappedSession};
use crate::sip::{Hop, Incoming, Rejection};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::sip::{Content, Message, Method, Name, Parameters, Status};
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
    /// The sender of a request that is admitted again, since its group's node is silent. A nonce counts only once.
    pub readmitted: Option<Sender>,
    /// The keys that it has brought.
    pub uploads: Vec<Uploaded>,
    pub ambit: Ambit,
}

/// The devices that a procedure may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ambit {
    Cluster,
    /// Those that this node holds. It acts for another node, which sees to the rest and counts the call.
    Node,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capacity {
    Available,
    /// Only an emergency or an imminent peril may try.
    Exhausted,
}

/// An INVITE that has passed.
pub enum Admitted {
    TwoSided(Plan),
    Group(Entrant),
}

/// For a call that one INVITE makes, and that nobody joins.
#[expect(clippy::large_enum_variant, reason = "most are private calls")]
pub enum Plan {
    Private(PrivateCallPlan),
    Bridged(Box<BridgePlan>),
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
    /// With the way back to the subscriber.
    Forwarded(Box<Forward>, Hop),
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
    /// If so, the response is not ours to give.
    pub forward: Option<Box<Forward>>,
    /// If so, the response is that of the devices to which this goes.
    pub relayed: Option<Box<Bulletin>>,
}

impl Admitted {
    pub fn urgency(&self) -> Urgency {
        match self {
            Self::TwoSided(Plan::Private(plan)) if plan.invitation.emergency.is_some() => Urgency::Emergency,
            Self::TwoSided(Plan::Private(_)) => Urgency::Normal,
            Self::Group(entrant) => entrant.urgency,
            Self::TwoSided(Plan::Bridged(plan)) => plan.urgency,
        }
    }

    /// The caller, if it has been affiliated to the group on the way.
    pub fn affiliated(&self) -> Option<Identity> {
        match self {
            Self::TwoSided(Plan::Private(_)) => None,
            Self::Group(entrant) => entrant.has_affiliated.then(|| entrant.user().clone()),
            Self::TwoSided(Plan::Bridged(plan)) => plan.has_affiliated.then(|| plan.invitation.caller.clone()),
        }
    }

    pub(super) fn with_loan(mut self, loan: Loan) -> Self {
        let place = match &mut self {
            Self::TwoSided(Plan::Private(plan)) => &mut plan.loan,
            Self::Group(entrant) => &mut entrant.loan,
            Self::TwoSided(Plan::Bridged(plan)) => &mut plan.loan,
        };
        *place = Some(loan);
        self
    }
}

impl From<BridgePlan> for Admitted {
    fn from(plan: BridgePlan) -> Self {
        Self::TwoSided(Plan::Bridged(plan.into()))
    }
}

impl Accepted {
    pub(super) fn new(content: Content) -> Self {
        Self {
            content,
            changed: Vec::new(),
            moved: None,
            what: String::new(),
            ignored: Vec::new(),
            tidings: Tidings::default(),
            receipt: None,
            forward: None,
            relayed: None,
        }
    }

    pub(super) fn forwarding(forward: Forward) -> Self {
        let what = format!("a request goes on to {}", forward.to.request_uri());
        Self { what, forward: Some(forward.into()), ..Self::new(Content::new()) }
    }
}

impl Desk<'_> {
    /// An emergency is on record even if its callee cannot be reached, so there may be tidings after a refusal.
    pub fn admit(&mut self, invite: &Incoming, capacity: Capacity, tidings: &mut Tidings) -> Result<Admitted, Refusal> {
        if let Some(visit) = self.receive(invite)? {
            return self.admit_visit(visit, capacity, tidings);
        }
        let request = Request::read(invite, self)?;
        let way_back = request.sender.way_back(invite);
        self.admit_request(request, way_back, capacity, tidings)
    }

    pub(super) fn admit_request(
        &mut self,
        request: Request<'_>,
        way_back: Hop,
        capacity: Capacity,
        tidings: &mut Tidings,
    ) -> Result<Admitted, Refusal> {
        if let Some(kind) = request.info.session_type.as_ref().and_then(Kind::of) {
            return group::admit(request, kind, way_back, capacity, self);
        }
        let invite = request.message;
        self.place_private_call(originating::originate(request, capacity, self)?, (invite, way_back), tidings)
    }

    /// The controlling and terminating steps, or the way to the server that takes them.
    pub(super) fn place_private_call(
        &self,
        Originated { mut invitation, caller, controller }: Originated,
        (invite, way_back): (&Message, Hop),
        tidings: &mut Tidings,
    ) -> Result<Admitted, Refusal> {
        if let Some(controller) = controller {
            let entries = [invitation.callee.to_string()];
            return self
                .forward_invitation((invitation, caller), (invite, &entries), controller, way_back)
                .map(Admitted::from);
        }
        controlling::address_to_callee(&mut invitation, &caller, self, tidings)?;
        let (callee, devices) = terminating::terminate(&invitation, self).inspect_err(|_| {
            tidings.to_repeat.extend(invitation.emergency.is_some().then(|| invitation.callee.clone()))
        })?;
        let plan = PrivateCallPlan { invitation, parties: [caller, callee], devices, way_back, loan: None };
        Ok(Admitted::TwoSided(Plan::Private(plan)))
    }

    /// For REGISTER, PUBLISH and MESSAGE.
    pub fn take_notice(&mut self, request: &Incoming) -> Result<Accepted, Refusal> {
        if let Some(visit) = self.receive(request)? {
            return self.take_visit(visit);
        }
        check_role(self)?;
        match (request.message.method(), event_of(&request.message)) {
            (Method::Register, _) => self.take_registration(request),
            (Method::Message, _) => self.take_message(request),
            (_, poc_settings::EVENT) => self.publish_settings(request),
            (_, presence::EVENT) => self.publish_presence(request),
            _ => Err(bad_event([poc_settings::EVENT, presence::EVENT])),
        }
    }

    pub fn subscribe(&mut self, request: &Incoming) -> Result<Subscription, Refusal> {
        if let Some(visit) = self.receive(request)? {
            return self.subscribe_visitor(visit);
        }
        let service = addressed_service(request, self)?;
        match event_of(&request.message) {
            presence::EVENT => self.admit_watcher(service, request).map(Subscription::Presence),
            conference::EVENT => {
                let sender = self.identify(request)?;
                let watcher = Watcher::admit(service, request, &sender, self)?;
                self.route_watcher(watcher, |_| true)
            }
            _ => Err(bad_event([presence::EVENT, conference::EVENT])),
        }
    }

    /// To its call, or to the server that has it, if it may go there.
    pub(super) fn route_watcher(
        &self,
        watcher: Watcher,
        may_go: impl Fn(&MappedSession) -> bool,
    ) -> Result<Subscription, Refusal> {
        let Some(session) = self.directory.sessions.find(&watcher.session).filter(|session| may_go(session)) else {
            return Ok(Subscription::Conference(watcher.into()));
        };
        let (sender, request) = ((watcher.service, &watcher.party), &watcher.subscribing.request.message);
        let forward = self.forward_subscription(sender, request, session)?;
        Ok(Subscription::Forwarded(forward.into(), watcher.subscribing.way_back))
    }
}

pub(super) fn event_of(request: &Message) -> &str {
    Parameters::split_off(request.header(Name::Event).unwrap_or_default()).0
}

fn bad_event(known: [&str; 2]) -> Refusal {
    let rejection = Rejection::new(Status::BAD_EVENT).header(Name::AllowEvents, known.join(", "));
    Refusal::new(rejection, Clause::sip("21.4"), format_args!("the event is neither {}", known.join(" nor ")))
}
