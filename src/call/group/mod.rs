//! The controlling function of a group call: ad hoc, prearranged or chat (TS 24.281 22.4, 9.2.1.4, 9.2.2.4).
//!
//! Each device is a participant of its own, with its own session and ports, so none waits for another.

mod adhoc;
mod admission;
mod attendance;
mod barring;
mod conference;
mod criteria;
mod crowd;
mod entering;
mod gathering;
mod inviting;
mod leaving;
mod protection;
mod reentry;
mod returning;
mod saving;
mod urgency;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use rand::RngExt;

pub use self::adhoc::{Selection, new_adhoc_group};
pub use self::admission::{Destination, Entrant, admit, too_many_calls};
use self::conference::Conference;
pub use self::crowd::Crowd;
pub use self::entering::{Joining, Watcher};
use self::gathering::Gathering;
use self::inviting::Invitee;
pub use self::leaving::Release;
pub use self::reentry::Reentry;
use self::returning::Absentees;
use self::urgency::case_of;
use super::emergency::Shortfall;
use super::invitation::Party;
use super::link::Signal;
use super::preestablished::Subject;
use super::streams::{Petition, Streams};
use super::{Clause, Context, Desk, Ending, Input, anchor};
use crate::control::server::{Arbiter, Policy};
use crate::directory::{CallRules, Function, Group, GroupKind, Permit, Raised};
use crate::sip::{Leg, Reoffer, Report};
use crate::time::{Moment, earliest};
use crate::wire::control::field::Indicator;
use crate::wire::control::{Priority, ReceptionMode};
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::rights::Scope;
use crate::wire::rtp::Ssrc;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Interruption, Name};
use crate::wire::urgency::Urgency;
use crate::wire::xml::info::{Info, SessionType};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Adhoc,
    Prearranged,
    Chat,
}

pub struct GroupCall {
    service: Service,
    /// An ad hoc group's dies with its call.
    id: Identity,
    purpose: Purpose,
    rules: CallRules,
    policy: Policy,
    initiator: Identity,
    /// The formats that every participant uses, since RTP is forwarded byte for byte.
    formats: Description,
    /// Otherwise the initiator has chosen clear media, and the call stays so.
    wants_protection: bool,
    /// The participants who have come in clear, since they have no key of the group at all.
    keyless: BTreeMap<Leg, Identity>,
    /// The participants who have met a key that they lack. A forged packet can cause that, so it never makes a call clear.
    outdated: BTreeSet<Leg>,
    /// The members who have refused for lack of the key, of whom the initiator has yet to be told.
    unreported: Vec<Identity>,
    /// These five go into every invitation: the initiator's, or those of the last who has raised an alarm.
    info: Info,
    passed_on: Content,
    location: Option<Part>,
    alert: Option<Arc<Raised>>,
    ordinary_priority: Vec<String>,
    urgency: Urgency,
    raisers: BTreeMap<Identity, Urgency>,
    /// The initiator's.
    priority: Priority,
    /// What we want in the header of the control messages that we receive.
    header_ssrc: Ssrc,

    joined: BTreeMap<Leg, Participant>,
    ringing: BTreeMap<Leg, Invitee>,
    ring_deadlines: BTreeSet<(Moment, Leg)>,
    /// By user and client ID, each device that has been invited or has joined, with its leg while it has one.
    devices: BTreeMap<Identity, BTreeMap<Arc<str>, Option<Leg>>>,
    absentees: Absentees,
    /// One for each user who has a leg.
    permits: BTreeMap<Identity, Permit>,
    last_leg: u32,
    conference: Conference,
    /// TNG3, or the duration of an ad hoc call.
    expires_at: Option<Moment>,
    stage: Stage,
}

enum Purpose {
    Adhoc(Selection),
    Group(Arc<Group>),
}

enum Stage {
    /// Before the initiator's INVITE, which is the first input. In a call that takes a lost one's place, before any answer.
    New,
    Gathering(Box<Gathering>),
    Running(Arbiter),
}

struct Participant {
    party: Party,
    streams: Streams,
    /// It has offered other formats than the call's, so it is offered those once it has sent its ACK.
    is_owed_offer: bool,
    /// Until it has had its 200.
    shortfall: Option<Box<Shortfall>>,
    /// When the device joined, or was last asked whether it still has its session.
    confirmed_at: Moment,
}

impl GroupCall {
    /// `None` for one who can only join.
    pub fn new(initiator: &Entrant, desk: &mut Desk<'_>) -> Option<Self> {
        let (service, settings) = (initiator.service, desk.settings.of(initiator.service));
        let (id, purpose, rules) = match &initiator.destination {
            Destination::Group(group) => (group.id.clone(), Purpose::Group(group.clone()), group.rules.clone()),
            Destination::Adhoc(id, selection) => {
                (id.clone(), Purpose::Adhoc(selection.clone()), settings.adhoc.clone()?)
            }
            Destination::Session(_) => return None,
        };
        // Whoever comes first to a chat group must not silence the others.
        let is_broadcast = initiator.info.broadcast == Some(true) && purpose.kind() != Kind::Chat;
        let wants_keys =
            initiator.info.end_to_end_security == Some(true) || initiator.offer.is_secure() || initiator.lacks_key;
        let lends_keys = purpose.kind() == Kind::Adhoc && wants_keys;
        let preconfigured_group = desk.settings.preconfigured_group.clone().filter(|_| lends_keys);
        let has_key = purpose.kind() != Kind::Adhoc || preconfigured_group.is_some();
        let is_clear_for_raiser = initiator.lacks_key && initiator.urgency == Urgency::Emergency && has_key;
        let info = Info { broadcast: is_broadcast.then_some(true), preconfigured_group, ..initiator.info.clone() };
        let (formats, passed_on) = (anchor::common_formats_of(&initiator.offer), initiator.passed_on.clone());
        Some(Self {
            location: initiator.location.clone().map(|report| report.body),
            priority: initiator.party.profile.priority,
            wants_protection: initiator.offer.is_secure() || is_clear_for_raiser,
            ..Self::of((service, id, purpose, rules), initiator.user().clone(), formats, (info, passed_on), desk)
        })
    }

    fn of(
        (service, id, purpose, rules): (Service, Identity, Purpose, CallRules),
        initiator: Identity,
        formats: Description,
        (info, passed_on): (Info, Content),
        desk: &mut Desk<'_>,
    ) -> Self {
        // 22.4.2.1.1 steps 3 and 4.
        let focus = asserted_focus(service, &desk.settings.domain);
        Self {
            service,
            conference: Conference::new(service, id.clone(), &focus),
            policy: policy_of(&desk.settings.of(service).control, &rules, info.broadcast.is_some()),
            info: Info { calling_group: Some(id.clone()), ..info },
            passed_on: passed_on.header(Name::PAssertedIdentity, focus),
            location: None,
            alert: None,
            ordinary_priority: Vec::new(),
            urgency: Urgency::Normal,
            raisers: BTreeMap::new(),
            priority: Priority::default(),
            wants_protection: formats.is_secure(),
            formats,
            keyless: BTreeMap::new(),
            outdated: BTreeSet::new(),
            unreported: Vec::new(),
            absentees: Absentees::default(),
            initiator,
            header_ssrc: Ssrc(desk.random.random()),
            expires_at: rules.max_duration.map(|duration| desk.now + duration),
            id,
            purpose,
            rules,
            joined: BTreeMap::new(),
            ringing: BTreeMap::new(),
            ring_deadlines: BTreeSet::new(),
            devices: BTreeMap::new(),
            permits: BTreeMap::new(),
            last_leg: 0,
            stage: Stage::New,
        }
    }

    pub fn handle(&mut self, context: &mut Context<'_>, crowd: &mut Crowd, input: Input) -> Result<(), Ending> {
        match input {
            Input::Start => self.invite_members(context, crowd),
            Input::Node(..) => self.absentees.hasten_all(context.now),
            Input::Reenter(reentry) => self.take_reentry(context, crowd, *reentry),
            Input::GiveWay(node) => self.give_way(context, node)?,
            Input::AnyChanged => self.follow_all_changes(context, crowd)?,
            Input::Order(_)
            | Input::Latched(_)
            | Input::Save
            | Input::SaveWhole
            | Input::SaveResumed
            | Input::Suspend
            | Input::StateChanged => {}
            Input::Bar(barring) => self.bar(context, crowd, &barring)?,
            Input::Join(joining) => self.enter(context, crowd, *joining)?,
            Input::Watch(watcher) => self.watch(context, crowd, *watcher),
            Input::Changed(user) => self.follow_change(context, crowd, &user)?,
            Input::Sip(leg, event) if crowd.get(leg).is_none() => self.conference.handle_event(context, leg, event),
            Input::Sip(leg, event) => self.handle_signal(context, crowd, leg, Signal::Sip(event))?,
            Input::Lent(leg, report) => self.handle_signal(context, crowd, leg, Signal::Keeper(report))?,
            Input::Control(leg, datagram) => {
                self.arbitrate(context, |arbiter, context| arbiter.handle_datagram(context, leg, &datagram));
            }
            Input::UnpermittedMedia(leg) => {
                self.arbitrate(context, |arbiter, context| arbiter.handle_unpermitted_media(context, leg));
            }
            Input::KeyFrameRequest(leg, ssrc) => {
                self.arbitrate(context, |arbiter, context| arbiter.handle_key_frame_request(context, leg, ssrc));
            }
            Input::Timeout => self.handle_timeout(context, crowd)?,
            Input::Bulletin(bulletin) => self.follow_bulletin(context, crowd, *bulletin),
            Input::Displace | Input::BearerLost(_) if self.urgency == Urgency::Emergency => {}
            Input::Displace => return Err(Ending::Displaced),
            Input::BearerLost(leg) => self.leave(context, crowd, leg, None)?,
            Input::Stop(stop) => return Err(Ending::Stopped(stop)),
            #[cfg(feature = "internals")]
            Input::Panic => panic!("a test asked this call to panic"),
        }
        self.follow_keys(context, crowd);
        self.invite_absentees(context, crowd);
        self.start_if_gathered(context, crowd)?;
        self.report_refusals(context, crowd);
        self.check_attendance()
    }

    pub fn deadline(&self) -> Option<Moment> {
        let stage = match &self.stage {
            Stage::New => None,
            Stage::Gathering(gathering) => gathering.deadline(),
            Stage::Running(arbiter) => arbiter.deadline(),
        };
        earliest([
            stage,
            self.expires_at,
            self.ring_deadlines.first().map(|(deadline, _)| *deadline),
            self.absentees.deadline(),
            self.conference.deadline(),
        ])
    }

    pub fn close(&mut self, context: &mut Context<'_>) {
        self.end_adhoc_state(context);
        for (user, _) in self.devices.iter().filter(|(_, devices)| devices.values().any(Option::is_some)) {
            context.note_departure(user, &self.id, self.conference.is_present(user));
        }
        self.conference.close(context);
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.stage, Stage::Running(_))
    }

    pub fn size(&self) -> usize {
        self.joined.len() + self.ringing.len()
    }

    /// Whether it wants to hear of every user's changes.
    pub fn has_criteria(&self) -> bool {
        matches!(self.purpose, Purpose::Adhoc(Selection { criteria: Some(_), .. }))
    }

    fn handle_signal(
        &mut self,
        context: &mut Context<'_>,
        crowd: &mut Crowd,
        leg: Leg,
        signal: Signal,
    ) -> Result<(), Ending> {
        crowd
            .handle_signal(context, leg, signal)
            .map_or(Ok(()), |report| self.handle_report(context, crowd, leg, report))
    }

    fn handle_report(
        &mut self,
        context: &mut Context<'_>,
        crowd: &mut Crowd,
        leg: Leg,
        report: Report,
    ) -> Result<(), Ending> {
        match report {
            Report::Progress(response, _) => self.handle_progress(context, crowd, leg, &response),
            Report::Answered(response, sdp, _) => self.handle_answer(context, crowd, leg, &response, sdp.as_ref()),
            Report::Refused(response) => self.handle_refusal(context, crowd, leg, &response),
            Report::Failed(_) => self.handle_failure(context, crowd, leg, None, None),
            Report::Acknowledged => {
                context.media.release_control(leg);
                self.confirm_telling(context, crowd, leg);
                if self.joined.get_mut(&leg).is_some_and(|participant| std::mem::take(&mut participant.is_owed_offer)) {
                    crowd.with(leg, |session| session.reoffer(&mut context.sip(), |_| ()));
                }
            }
            Report::Reoffered(reoffer) => self.handle_reoffer(context, crowd, leg, reoffer),
            Report::Reanswered(sdp) | Report::ProposalAccepted(_, Some(sdp)) => {
                let follow = |participant: &mut Participant| {
                    crowd.with(leg, |session| participant.streams.follow_later_answer(context, session, &sdp))
                };
                if let Some(Err(_)) = self.joined.get_mut(&leg).and_then(follow) {
                    self.leave(context, crowd, leg, None)?;
                }
                self.confirm_telling(context, crowd, leg);
            }
            Report::ProposalRefused(response) => self.handle_refused_proposal(context, crowd, leg, &response),
            Report::Informed(request) => self.handle_key_report(context, crowd, leg, &request.message),
            Report::ProposalAccepted(_, None) | Report::ReofferWithdrawn => {}
            Report::Bye(bye) if Interruption::of(&bye.message).is_some() => self.interrupt(context, crowd, leg)?,
            Report::Bye(bye) => self.leave(context, crowd, leg, Some(&bye.message))?,
            Report::Cancelled => self.leave(context, crowd, leg, None)?,
            Report::Lost(_) => self.interrupt(context, crowd, leg)?,
        }
        Ok(())
    }

    fn handle_reoffer(&mut self, context: &mut Context<'_>, crowd: &mut Crowd, leg: Leg, reoffer: Reoffer) {
        let new_selection = match self.read_change(context, leg, reoffer.message()) {
            Ok(selection) => selection.map(|selection| (selection, adhoc::named_in(reoffer.message()))),
            Err(refusal) => {
                crowd.with(leg, |session| {
                    session.refuse_reoffer(&mut context.sip(), reoffer, *refusal.rejection.clone())
                });
                return context.refusals.push(refusal);
            }
        };
        let kind = self.kind();
        let Some(Participant { party, streams, .. }) = self.joined.get_mut(&leg) else { return };
        let case = case_of(self.service, kind, party, &self.id);
        let petition =
            crowd.with(leg, |session| streams.handle_reoffer(context, session, reoffer, &case, self.urgency));
        let Some(Petition { granted, details, requests_to_send }) = petition.flatten() else { return };
        if let Some(claim) = granted {
            let party = party.without_permit();
            let change = self.enact(context, &party, claim, details);
            self.follow_keys(context, crowd);
            self.spread(context, crowd, change, Some(leg));
        }
        if requests_to_send {
            self.arbitrate(context, |arbiter, context| arbiter.request(context, leg));
        }
        if let Some((selection, named)) = new_selection {
            self.select(context, crowd, selection, &named);
        }
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>, crowd: &mut Crowd) -> Result<(), Ending> {
        if context.now.expires(&mut self.expires_at) {
            return Err(Release::Duration.into());
        }
        // A chat call may stay silent for as long as it likes.
        if self.arbitrate(context, Arbiter::handle_timeout).flatten().is_some() && self.kind() != Kind::Chat {
            return Err(Ending::Inactivity);
        }
        if let Stage::Gathering(gathering) = &mut self.stage {
            gathering.handle_timeout(context, crowd);
        }
        self.give_up_on_the_silent(context, crowd);
        while let Some((leg, report)) = crowd.handle_timeout(context) {
            self.handle_report(context, crowd, leg, report)?;
        }
        self.conference.handle_timeout(context);
        Ok(())
    }

    fn arbitrate<R>(
        &mut self,
        context: &mut Context<'_>,
        act: impl FnOnce(&mut Arbiter, &mut crate::control::server::Context<'_>) -> R,
    ) -> Option<R> {
        let Stage::Running(arbiter) = &mut self.stage else { return None };
        Some(act(arbiter, &mut context.control(&self.policy)))
    }

    /// A leg for a dialog with this Call-ID, or for one that we are to start.
    fn new_leg(&mut self, context: &Context<'_>, crowd: &Crowd, call_id: Option<&str>) -> Leg {
        loop {
            self.last_leg = self.last_leg % Leg::MAX_NUMBER + 1;
            let leg = call_id.map_or(Leg(self.last_leg), |call_id| context.names.place(Leg(self.last_leg), call_id));
            if crowd.get(leg).is_none() && !self.conference.has(leg) {
                return leg;
            }
        }
    }

    fn kind(&self) -> Kind {
        self.purpose.kind()
    }

    fn subject(&self) -> Subject {
        Subject { session_type: self.kind().session_type(), group: Some(self.id.clone()) }
    }

    fn clause(&self) -> Clause {
        clause(self.service, self.kind())
    }

    fn is_broadcast(&self) -> bool {
        self.info.broadcast.is_some()
    }
}

impl Participant {
    fn new(now: Moment, party: Party, streams: Streams) -> Self {
        Self { party, streams, is_owed_offer: false, shortfall: None, confirmed_at: now }
    }
}

impl fmt::Display for GroupCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {} call from {} to {}",
            self.service,
            self.kind().session_type().as_str(),
            self.initiator,
            self.id
        )
    }
}

impl Purpose {
    fn kind(&self) -> Kind {
        match self {
            Self::Adhoc(_) => Kind::Adhoc,
            Self::Group(group) => group.kind.into(),
        }
    }
}

impl Kind {
    pub fn of(session_type: &SessionType) -> Option<Self> {
        [Self::Adhoc, Self::Prearranged, Self::Chat].into_iter().find(|kind| kind.session_type() == *session_type)
    }

    fn scope(self) -> Scope {
        if self == Self::Adhoc { Scope::Adhoc } else { Scope::Group }
    }

    fn session_type(self) -> SessionType {
        match self {
            Self::Adhoc => SessionType::Adhoc,
            Self::Prearranged => SessionType::Prearranged,
            Self::Chat => SessionType::Chat,
        }
    }
}

impl From<GroupKind> for Kind {
    fn from(kind: GroupKind) -> Self {
        if kind == GroupKind::Chat { Self::Chat } else { Self::Prearranged }
    }
}

fn policy_of(usual: &Policy, rules: &CallRules, is_broadcast: bool) -> Policy {
    Policy {
        hang_time: rules.hang_time.unwrap_or(usual.hang_time),
        reception_hang_time: rules.reception_hang_time.or(usual.reception_hang_time),
        video_senders: rules.video_senders.unwrap_or(usual.video_senders),
        reception: if is_broadcast { ReceptionMode::Automatic } else { usual.reception },
        indicator: if is_broadcast { Indicator::BROADCAST } else { Indicator::NORMAL },
        ..usual.clone()
    }
}

/// The controlling function's P-Asserted-Identity.
fn asserted_focus(service: Service, domain: &str) -> String {
    format!("<{}>", Function::Controlling.identity_in(service, domain))
}

/// That of the controlling function.
fn clause(service: Service, kind: Kind) -> Clause {
    match kind {
        Kind::Adhoc => Clause::of(service, "22.4.2.2", "17.4.2.2"),
        Kind::Prearranged => Clause::of(service, "9.2.1.4.2", "10.1.1.4.2"),
        Kind::Chat => Clause::of(service, "9.2.2.4.1.1", "10.1.2.4.1.1"),
    }
}
