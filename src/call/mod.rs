//! The participating and controlling procedures, without I/O.
//!
//! The [`Desk`] runs every check that can refuse a call before anything is built for it. A [`Call`]
//! then takes [`Input`]s until it gives an [`Ending`].

mod alias;
mod anchor;
mod bridge;
mod controlling;
mod courier;
mod desk;
mod device;
mod emergency;
mod ending;
mod group;
mod invitation;
mod link;
mod logon;
mod media;
mod nodes;
mod originating;
mod partner;
mod preestablished;
mod presence;
mod private;
mod refusal;
mod request;
mod ringing;
mod saving;
mod sessions;
mod settings;
mod streams;
mod summary;
mod terminating;

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;

use self::bridge::Bridge;
pub use self::bridge::{BridgePlan, Readmission};
pub use self::courier::{Courier, News, Round};
use self::desk::PrivateCallPlan;
pub use self::desk::{Accepted, Admitted, Ambit, Capacity, Desk, Plan, Subscription};
pub use self::emergency::{Bulletin, Departure, Fate, Notifications, Tidings};
pub use self::ending::{Ending, Stop};
use self::group::{Crowd, GroupCall};
pub use self::group::{Destination, Joining, Reentry, Watcher};
use self::link::Link;
pub use self::logon::{Sender, Uids, Upload, too_busy};
pub use self::media::{Kit, MediaPlane, Peer};
pub use self::nodes::NodeChange;
pub use self::originating::lack_of_resources;
pub use self::partner::Forward;
pub use self::preestablished::{Berth, Berths, Lender, Lent, MAX_SESSIONS_OF_ONE_USER, Opening, Order, Post, Referred};
use self::preestablished::{Keeper, Subject};
pub use self::presence::Watchers;
use self::private::PrivateCall;
pub use self::refusal::{Clause, Refusal};
pub use self::saving::Unfit;
use self::sessions::Sessions;
pub use self::settings::{MediaAddress, Protection, ServiceSettings, Settings};
pub use self::summary::{Attendee, CallKind, Heading};
use crate::control::server::Policy;
use crate::directory::{Barring, Directory, NodeName};
use crate::sip::{self, Command, Event, Hop, Incoming, Leg, Report, ServerId};
use crate::time::{Moment, earliest};
use crate::wire::control::Priority;
use crate::wire::identity::Identity;
use crate::wire::rtp::Ssrc;
use crate::wire::service::Service;
use crate::wire::sip::Status;
use crate::wire::urgency::Urgency;

/// The parties of a private call.
pub const CALLER: Leg = Leg(0);
pub const CALLEE: Leg = Leg(1);

/// RFC 3261 17.2.1: no 100 is needed if another response comes within this time.
const TRYING_DELAY: Duration = Duration::from_millis(200);

pub struct Context<'a> {
    pub now: Moment,
    pub unix_time: Duration,
    pub random: &'a mut StdRng,
    pub commands: &'a mut Vec<(Leg, Command)>,
    /// Those that have not ended the call, for the log.
    pub refusals: &'a mut Vec<Refusal>,
    pub tidings: &'a mut Tidings,
    pub media: &'a mut dyn MediaPlane,
    pub directory: &'a Directory,
    pub berths: &'a Berths,
    pub settings: &'a Settings,
    pub names: &'a dyn Names,
}

#[derive(Debug)]
pub enum Input {
    Start,
    Sip(Leg, Event),
    /// From the keeper of the pre-established session that a leg has borrowed.
    Lent(Leg, Box<Report>),
    /// For a keeper.
    Order(Box<Order>),
    Control(Leg, Vec<u8>),
    /// The relay has dropped RTP from a leg that may not send.
    UnpermittedMedia(Leg),
    /// A stream of this leg has latched to another address than its SDP has, which must be saved.
    Latched(Leg),
    Timeout,
    /// These three are for whoever runs the call.
    Save,
    /// The store may have lost some of it.
    SaveWhole,
    /// Saves what resuming has changed.
    SaveResumed,
    /// Saves it for the next process, and stills it.
    Suspend,
    Stop(Stop),
    /// An emergency needs its room.
    Displace,
    /// The PCF has ended the bearers of a leg.
    BearerLost(Leg),
    Bar(Arc<Barring>),
    /// A private emergency between the parties has ended outside the call.
    StateChanged,
    Node(ServerId, NodeChange),
    /// The rest are for group calls.
    Reenter(Box<Reentry>),
    /// The group has a call at this node too, which is to be the only one.
    GiveWay(NodeName),
    Bulletin(Box<Bulletin>),
    Join(Box<Joining>),
    Watch(Box<Watcher>),
    KeyFrameRequest(Leg, Ssrc),
    /// A user's bindings or location.
    Changed(Identity),
    /// In the place of every [`Input::Changed`] for which the mailbox has had no room.
    AnyChanged,
    /// Stands for a bug in the core.
    #[cfg(feature = "internals")]
    Panic,
}

/// The identifiers by which messages find one call again.
pub trait Names {
    /// Its handle in the registry.
    fn number(&self) -> u64;
    /// The opaque part of the session identity.
    fn session(&self) -> String;
    fn tag(&self, leg: Leg, random: &mut StdRng) -> String;
    fn call_id(&self, random: &mut StdRng) -> String;
    /// The leg, marked for a dialog whose Call-ID a peer has chosen.
    fn place(&self, leg: Leg, call_id: &str) -> Leg;
    /// How other actors reach this one.
    fn post(&self) -> Post;
}

/// A call, or a pre-established session, which runs in the same way.
pub struct Call {
    service: Service,
    body: Body,
}

/// The sessions are outside the core, so that the parties can still be told if the core panics.
#[expect(clippy::large_enum_variant, reason = "most calls are private ones")]
enum Body {
    Private(Sessions, PrivateCall),
    Bridged(Sessions, Box<Bridge>),
    /// With the initiator's INVITE until the start.
    Group(Crowd, Box<GroupCall>, Option<Box<Joining>>),
    Session(Box<Keeper>),
}

impl Call {
    pub fn two_sided(invite: &Incoming, plan: Plan, names: &dyn Names, desk: &mut Desk<'_>) -> Result<Self, Refusal> {
        match plan {
            Plan::Private(plan) => Self::private(invite, plan, names, desk),
            Plan::Bridged(plan) => {
                let service = plan.invitation.service;
                let (caller, bridge) = plan.carry_out(invite, names, desk)?;
                Ok(Self { service, body: Body::Bridged(Sessions::new(caller), bridge.into()) })
            }
        }
    }

    fn private(
        invite: &Incoming,
        plan: PrivateCallPlan,
        names: &dyn Names,
        desk: &mut Desk<'_>,
    ) -> Result<Self, Refusal> {
        let PrivateCallPlan { invitation, parties, devices, way_back, loan } = plan;
        let service = invitation.service;
        let loan = loan.map(|loan| (loan, Subject::of(&invitation.info, None)));
        let caller = Link::to_caller((service, invite, way_back), loan, focus(service, way_back, names), names, desk)?;
        Ok(Self { service, body: Body::Private(Sessions::new(caller), PrivateCall::new(invitation, parties, devices)) })
    }

    /// Gives the INVITE back if it cannot start a call.
    pub fn group(initiator: Box<Joining>, desk: &mut Desk<'_>) -> Result<Self, Box<Joining>> {
        let Some(core) = GroupCall::new(&initiator.entrant, desk) else { return Err(initiator) };
        Ok(Self {
            service: initiator.entrant.service,
            body: Body::Group(Crowd::default(), core.into(), Some(initiator)),
        })
    }

    /// `None` unless the group's state is urgent.
    pub fn in_place_of_lost_call(reentry: &Reentry, desk: &mut Desk<'_>) -> Option<Self> {
        let core = GroupCall::in_place_of_lost_call(reentry, desk)?;
        Some(Self { service: reentry.service, body: Body::Group(Crowd::default(), core.into(), None) })
    }

    pub fn session(
        invite: &Incoming,
        opening: Opening,
        names: &dyn Names,
        desk: &mut Desk<'_>,
    ) -> Result<Self, Refusal> {
        let keeper = Keeper::new(invite, opening, names, desk)?;
        Ok(Self { service: keeper.berth.service, body: Body::Session(keeper.into()) })
    }

    /// `None` for a real call.
    pub fn berth(&self) -> Option<&Arc<Berth>> {
        if let Body::Session(keeper) = &self.body { Some(&keeper.berth) } else { None }
    }

    /// After an ending, the call must be dropped.
    pub fn handle(&mut self, context: &mut Context<'_>, input: Input) -> Option<Ending> {
        let step = AssertUnwindSafe(|| match input {
            Input::Node(node, change) => self.follow_node(context, node, change),
            input => self.step(context, input),
        });
        let ending = catch_unwind(step).unwrap_or(Err(Ending::Panic)).err()?;
        // A core that has panicked may do so again, and its parties must still be told.
        let _ = catch_unwind(AssertUnwindSafe(|| self.close(context)));
        self.release(context, &ending);
        Some(ending)
    }

    pub fn deadline(&self) -> Option<Moment> {
        match &self.body {
            Body::Private(sessions, core) => earliest(sessions.all().map(Link::deadline).chain([core.deadline()])),
            Body::Bridged(sessions, core) => earliest(sessions.all().map(Link::deadline).chain([core.deadline()])),
            Body::Group(crowd, core, _) => earliest([crowd.deadline(), core.deadline()]),
            Body::Session(keeper) => keeper.deadline(),
        }
    }

    pub fn is_recorded_elsewhere(&self, ending: &Ending) -> bool {
        matches!(&self.body, Body::Bridged(_, core) if core.is_recorded_elsewhere(ending))
    }

    pub fn is_connected(&self) -> bool {
        match &self.body {
            Body::Private(_, core) => core.is_connected(),
            Body::Bridged(_, core) => core.is_connected(),
            Body::Group(_, core, _) => core.is_connected(),
            Body::Session(_) => false,
        }
    }

    pub fn service(&self) -> Service {
        self.service
    }

    /// The lowest is the first to make way for an emergency.
    pub fn rank(&self) -> (Urgency, Priority) {
        match &self.body {
            Body::Private(_, core) => (core.urgency(), core.priority()),
            Body::Bridged(_, core) => core.rank(),
            Body::Group(_, core, _) => (core.urgency(), core.priority()),
            // Ending it would make no room.
            Body::Session(_) => (Urgency::Emergency, Priority::default()),
        }
    }

    /// Whether the media is protected from end to end. `None` until the call has connected.
    pub fn is_protected(&self) -> Option<bool> {
        match &self.body {
            _ if !self.is_connected() => None,
            Body::Private(sessions, _) | Body::Bridged(sessions, _) => {
                Some(sessions.caller.local_description()?.is_secure())
            }
            Body::Group(_, core, _) => Some(core.is_protected()),
            Body::Session(_) => None,
        }
    }

    pub fn is_private(&self) -> bool {
        matches!(self.body, Body::Private(..))
    }

    pub fn is_group(&self) -> bool {
        matches!(self.body, Body::Group(..))
    }

    pub fn is_at_gateway(&self) -> bool {
        matches!(&self.body, Body::Bridged(_, core) if core.is_gateway())
    }

    /// Whether it wants [`Input::Changed`] for every user.
    pub fn has_criteria(&self) -> bool {
        matches!(&self.body, Body::Group(_, core, _) if core.has_criteria())
    }

    fn step(&mut self, context: &mut Context<'_>, input: Input) -> Result<(), Ending> {
        match &mut self.body {
            Body::Private(sessions, core) => core.handle(context, sessions, input),
            Body::Bridged(sessions, core) => core.handle(context, sessions, input),
            Body::Group(crowd, core, initiator) => {
                core.handle(context, crowd, initiator.take().map_or(input, Input::Join))
            }
            Body::Session(keeper) => keeper.handle(context, input),
        }
    }

    fn close(&mut self, context: &mut Context<'_>) {
        let had_joined = self.is_connected();
        match &mut self.body {
            Body::Private(_, core) => {
                let [caller, callee] = [CALLER, CALLEE].map(|leg| &core.party(leg).user.id);
                context.note_departure(caller, callee, had_joined);
                context.note_departure(callee, caller, had_joined);
            }
            Body::Bridged(_, core) => {
                let [caller, callee] = core.parties();
                if let Some(user) = core.user().map(|party| &party.user.id) {
                    context.note_departure(user, if user == callee { caller } else { callee }, had_joined);
                }
            }
            Body::Group(_, core, _) => core.close(context),
            Body::Session(_) => {}
        }
    }

    /// 6.3.8: for everyone. A caller who still waits is told why.
    fn release(&mut self, context: &mut Context<'_>, ending: &Ending) {
        let rejection = match ending {
            Ending::Readmitted => return,
            Ending::Refused(refusal) => Some(*refusal.rejection.clone()),
            Ending::Stopped(Stop::Shutdown) => Some(sip::Rejection::because(Status::SERVICE_UNAVAILABLE, ending)),
            Ending::Barred(..) => Some(sip::Rejection::because(Status::FORBIDDEN, "a party has been barred")),
            Ending::Displaced => Some(*lack_of_resources(Clause::sip("21.5.1"), "").rejection),
            Ending::Released(..) | Ending::BearerLost(_) | Ending::Stopped(Stop::Operator) => {
                Some(sip::Rejection::because(Status::TEMPORARILY_UNAVAILABLE, ending))
            }
            _ => None,
        };
        let refusal = rejection.map(|rejection| (rejection.status, rejection.into_content(&context.settings.domain)));
        let content = ending.content(self.service);
        let end = |link: &mut Link, context: &mut Context<'_>| {
            if let Some((status, content)) = &refusal {
                link.refuse(&mut context.sip(), *status, content);
            }
            link.end(&mut context.sip(), &content, Some(ending));
        };
        match &mut self.body {
            Body::Private(sessions, _) | Body::Bridged(sessions, _) => {
                sessions.all_mut().for_each(|link| end(link, context))
            }
            Body::Group(crowd, ..) => crowd.all_mut().for_each(|link| end(link, context)),
            Body::Session(keeper) => {
                let session = keeper.close(context);
                if let Some((status, content)) = &refusal {
                    session.refuse(&mut context.sip(), *status, content);
                }
                session.end(&mut context.sip(), &content);
            }
        }
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.body {
            Body::Private(_, core) => {
                write!(f, "{} call from {} to {}", self.service, core.party(CALLER).user.id, core.party(CALLEE).user.id)
            }
            Body::Bridged(_, core) => core.fmt(f),
            Body::Group(_, core, _) => core.fmt(f),
            Body::Session(keeper) => keeper.fmt(f),
        }
    }
}

/// Our Contact towards a controlling function.
fn plain_contact(service: Service, hop: Hop) -> String {
    format!("<{}>{}", hop.local_uri(service.names().prefix), service.contact_tags())
}

/// Our Contact towards anyone else.
fn focus(service: Service, hop: Hop, names: &dyn Names) -> String {
    format!("<{}>{};isfocus", session_identity(service, hop, names), service.contact_tags())
}

/// As it is reached over this hop.
fn session_identity(service: Service, hop: Hop, names: &dyn Names) -> String {
    format!("{};gr={}", hop.local_uri(service.names().prefix), names.session())
}

impl Context<'_> {
    fn sip(&mut self) -> sip::Context<'_> {
        sip::Context { now: self.now, random: self.random, commands: self.commands }
    }

    fn control<'a>(&'a mut self, policy: &'a Policy) -> crate::control::server::Context<'a> {
        crate::control::server::Context { now: self.now, random: self.random, plane: self.media, policy }
    }

    fn with_names<'a>(&'a mut self, names: &'a dyn Names) -> Context<'a> {
        let Self { now, unix_time, directory, berths, settings, .. } = *self;
        let Self { random, commands, refusals, tidings, media, .. } = self;
        Context {
            now,
            unix_time,
            random,
            commands,
            refusals,
            tidings,
            media: *media,
            directory,
            berths,
            settings,
            names,
        }
    }

    fn desk(&mut self) -> Desk<'_> {
        self.desk_and_tidings().0
    }

    fn desk_and_tidings(&mut self) -> (Desk<'_>, &mut Tidings) {
        let Self { now, unix_time, directory, berths, settings, .. } = *self;
        (
            Desk {
                now,
                unix_time,
                random: self.random,
                directory,
                berths,
                settings,
                proven: None,
                readmitted: None,
                uploads: Vec::new(),
                ambit: Ambit::Cluster,
            },
            self.tidings,
        )
    }
}
