//! The controlling function of a group call: ad hoc, prearranged or chat (TS 24.281 22.4, 9.2.1.4, 9.2.2.4).
//!
//! Each device is a participant of its own, with its own session and ports, so none waits for another.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use rand::RngExt;

use super::adhoc::named_in;
use super::conference::Conference;
use super::invite::Invitee;
use super::late_entry::Absentees;
use super::setup::GroupSetup;
use crate::control::server::{Arbiter, Policy};
use crate::directory::{CallRules, Function, Group, Permit, Raised};
use crate::leg::{Context, Input, LegSet, Petition, Release, ReleaseCause, Signal, Streams, Subject};
use crate::procedure::emergency::PartialRefusal;
use crate::procedure::group_call::{Destination, JoinRequest, Kind, Selection, case_of, group_call_clause};
use crate::procedure::{Clause, Party, RequestContext, common_formats_of};
use crate::sip::{Leg, Reoffer, Report};
use crate::time::{Moment, earliest};
use crate::wire::control::field::Indicator;
use crate::wire::control::{Priority, ReceptionMode};
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::rtp::Ssrc;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Interruption, Name};
use crate::wire::urgency::Urgency;
use crate::wire::xml::info::Info;

pub struct GroupCall {
    pub(super) service: Service,
    /// An ad hoc group's dies with its call.
    pub(super) id: Identity,
    pub(super) purpose: Purpose,
    pub(super) rules: CallRules,
    pub(super) policy: Policy,
    pub(super) initiator: Identity,
    /// The formats that every participant uses, since RTP is forwarded byte for byte.
    pub(super) formats: Description,
    /// Otherwise the initiator has chosen clear media, and the call stays so.
    pub(super) wants_protection: bool,
    /// The participants who have come in clear, since they have no key of the group at all.
    pub(super) keyless: BTreeMap<Leg, Identity>,
    /// The participants who have met a key that they lack. A forged packet can cause that, so it never makes a call clear.
    pub(super) outdated: BTreeSet<Leg>,
    /// The members who have refused for lack of the key, of whom the initiator has yet to be told.
    pub(super) unreported: Vec<Identity>,
    /// These five go into every invitation: the initiator's, or those of the last who has raised an alarm.
    pub(super) info: Info,
    pub(super) passed_on: Content,
    pub(super) location: Option<Part>,
    pub(super) alert: Option<Arc<Raised>>,
    pub(super) ordinary_priority: Vec<String>,
    pub(super) urgency: Urgency,
    pub(super) raisers: BTreeMap<Identity, Urgency>,
    /// The initiator's.
    pub(super) priority: Priority,
    /// What we want in the header of the control messages that we receive.
    pub(super) header_ssrc: Ssrc,

    pub(super) joined: BTreeMap<Leg, Participant>,
    pub(super) ringing: BTreeMap<Leg, Invitee>,
    pub(super) ring_deadlines: BTreeSet<(Moment, Leg)>,
    /// By user and client ID, each device that has been invited or has joined, with its leg while it has one.
    pub(super) devices: BTreeMap<Identity, BTreeMap<Arc<str>, Option<Leg>>>,
    pub(super) absentees: Absentees,
    /// One for each user who has a leg.
    pub(super) permits: BTreeMap<Identity, Permit>,
    pub(super) last_leg: u32,
    pub(super) conference: Conference,
    /// TNG3, or the duration of an ad hoc call.
    pub(super) expires_at: Option<Moment>,
    pub(super) stage: Stage,
}

pub enum Purpose {
    Adhoc(Selection),
    Group(Arc<Group>),
}

pub enum Stage {
    /// Before the initiator's INVITE, which is the first input. In a call that takes a lost one's place, before any answer.
    New,
    Gathering(Box<GroupSetup>),
    Running(Arbiter),
}

pub struct Participant {
    pub(super) party: Party,
    pub(super) streams: Streams,
    /// It has offered other formats than the call's, so it is offered those once it has sent its ACK.
    pub(super) is_owed_offer: bool,
    /// Until it has had its 200.
    pub(super) partial_refusal: Option<Box<PartialRefusal>>,
    /// When the device joined, or was last asked whether it still has its session.
    pub(super) confirmed_at: Moment,
}

impl GroupCall {
    /// `None` for one who can only join.
    pub fn new(initiator: &JoinRequest, request_context: &mut RequestContext<'_>) -> Option<Self> {
        let (service, settings) = (initiator.service, request_context.settings.of(initiator.service));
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
        let preconfigured_group = request_context.settings.preconfigured_group.clone().filter(|_| lends_keys);
        let has_key = purpose.kind() != Kind::Adhoc || preconfigured_group.is_some();
        let is_clear_for_raiser = initiator.lacks_key && initiator.urgency == Urgency::Emergency && has_key;
        let info = Info { broadcast: is_broadcast.then_some(true), preconfigured_group, ..initiator.info.clone() };
        let (formats, passed_on) = (common_formats_of(&initiator.offer), initiator.passed_on.clone());
        Some(Self {
            location: initiator.location.clone().map(|report| report.body),
            priority: initiator.party.profile.priority,
            wants_protection: initiator.offer.is_secure() || is_clear_for_raiser,
            ..Self::of(
                (service, id, purpose, rules),
                initiator.user().clone(),
                formats,
                (info, passed_on),
                request_context,
            )
        })
    }

    pub(super) fn of(
        (service, id, purpose, rules): (Service, Identity, Purpose, CallRules),
        initiator: Identity,
        formats: Description,
        (info, passed_on): (Info, Content),
        request_context: &mut RequestContext<'_>,
    ) -> Self {
        // 22.4.2.1.1 steps 3 and 4.
        let focus = asserted_focus(service, &request_context.settings.domain);
        Self {
            service,
            conference: Conference::new(service, id.clone(), &focus),
            policy: policy_of(&request_context.settings.of(service).control, &rules, info.broadcast.is_some()),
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
            header_ssrc: Ssrc(request_context.random.random()),
            expires_at: rules.max_duration.map(|duration| request_context.now + duration),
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

    pub fn handle(&mut self, context: &mut Context<'_>, legs: &mut LegSet, input: Input) -> Result<(), ReleaseCause> {
        match input {
            Input::Start => self.invite_members(context, legs),
            Input::Node(..) => self.absentees.hasten_all(context.now),
            Input::Reenter(reentry) => self.take_reentry(context, legs, *reentry),
            Input::GiveWay(node) => self.give_way(context, node)?,
            Input::AnyChanged => self.follow_all_changes(context, legs)?,
            Input::Order(_)
            | Input::Latched(_)
            | Input::Save
            | Input::SaveWhole
            | Input::SaveResumed
            | Input::Suspend
            | Input::StateChanged => {}
            Input::Bar(barring) => self.bar(context, legs, &barring)?,
            Input::Join(joining) => self.enter(context, legs, *joining)?,
            Input::Watch(watcher) => self.watch(context, legs, *watcher),
            Input::Changed(user) => self.follow_change(context, legs, &user)?,
            Input::Sip(leg, event) if legs.get(leg).is_none() => self.conference.handle_event(context, leg, event),
            Input::Sip(leg, event) => self.handle_signal(context, legs, leg, Signal::Sip(event))?,
            Input::Lent(leg, report) => self.handle_signal(context, legs, leg, Signal::Keeper(report))?,
            Input::Control(leg, datagram) => {
                self.arbitrate(context, |arbiter, context| arbiter.handle_datagram(context, leg, &datagram));
            }
            Input::UnpermittedMedia(leg) => {
                self.arbitrate(context, |arbiter, context| arbiter.handle_unpermitted_media(context, leg));
            }
            Input::KeyFrameRequest(leg, ssrc) => {
                self.arbitrate(context, |arbiter, context| arbiter.handle_key_frame_request(context, leg, ssrc));
            }
            Input::Timeout => self.handle_timeout(context, legs)?,
            Input::Bulletin(notification) => self.follow_notification(context, legs, *notification),
            Input::Displace | Input::BearerLost(_) if self.urgency == Urgency::Emergency => {}
            Input::Displace => return Err(ReleaseCause::Displaced),
            Input::BearerLost(leg) => self.leave(context, legs, leg, None)?,
            Input::Stop(stop) => return Err(ReleaseCause::Stopped(stop)),
            #[cfg(feature = "internals")]
            Input::Panic => panic!("a test asked this call to panic"),
        }
        self.follow_keys(context, legs);
        self.invite_absentees(context, legs);
        self.start_if_gathered(context, legs)?;
        self.report_refusals(context, legs);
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
        legs: &mut LegSet,
        leg: Leg,
        signal: Signal,
    ) -> Result<(), ReleaseCause> {
        legs.handle_signal(context, leg, signal).map_or(Ok(()), |report| self.handle_report(context, legs, leg, report))
    }

    fn handle_report(
        &mut self,
        context: &mut Context<'_>,
        legs: &mut LegSet,
        leg: Leg,
        report: Report,
    ) -> Result<(), ReleaseCause> {
        match report {
            Report::Progress(response, _) => self.handle_progress(context, legs, leg, &response),
            Report::Answered(response, sdp, _) => self.handle_answer(context, legs, leg, &response, sdp.as_ref()),
            Report::Refused(response) => self.handle_refusal(context, legs, leg, &response),
            Report::Failed(_) => self.handle_failure(context, legs, leg, None, None),
            Report::Acknowledged => {
                context.media.release_control(leg);
                self.confirm_telling(context, legs, leg);
                if self.joined.get_mut(&leg).is_some_and(|participant| std::mem::take(&mut participant.is_owed_offer)) {
                    legs.with(leg, |session| session.reoffer(&mut context.sip(), |_| ()));
                }
            }
            Report::Reoffered(reoffer) => self.handle_reoffer(context, legs, leg, reoffer),
            Report::Reanswered(sdp) | Report::ProposalAccepted(_, Some(sdp)) => {
                let follow = |participant: &mut Participant| {
                    legs.with(leg, |session| participant.streams.follow_later_answer(context, session, &sdp))
                };
                if let Some(Err(_)) = self.joined.get_mut(&leg).and_then(follow) {
                    self.leave(context, legs, leg, None)?;
                }
                self.confirm_telling(context, legs, leg);
            }
            Report::ProposalRefused(response) => self.handle_refused_proposal(context, legs, leg, &response),
            Report::Informed(request) => self.handle_key_report(context, legs, leg, &request.message),
            Report::ProposalAccepted(_, None) | Report::ReofferWithdrawn => {}
            Report::Bye(bye) if Interruption::of(&bye.message).is_some() => self.interrupt(context, legs, leg)?,
            Report::Bye(bye) => self.leave(context, legs, leg, Some(&bye.message))?,
            Report::Cancelled => self.leave(context, legs, leg, None)?,
            Report::Lost(_) => self.interrupt(context, legs, leg)?,
        }
        Ok(())
    }

    fn handle_reoffer(&mut self, context: &mut Context<'_>, legs: &mut LegSet, leg: Leg, reoffer: Reoffer) {
        let new_selection = match self.read_change(context, leg, reoffer.message()) {
            Ok(selection) => selection.map(|selection| (selection, named_in(reoffer.message()))),
            Err(refusal) => {
                legs.with(leg, |session| {
                    session.refuse_reoffer(&mut context.sip(), reoffer, *refusal.rejection.clone())
                });
                return context.refusals.push(refusal);
            }
        };
        let kind = self.kind();
        let Some(Participant { party, streams, .. }) = self.joined.get_mut(&leg) else { return };
        let case = case_of(self.service, kind, party, &self.id);
        let petition = legs.with(leg, |session| streams.handle_reoffer(context, session, reoffer, &case, self.urgency));
        let Some(Petition { granted, details, requests_to_send }) = petition.flatten() else { return };
        if let Some(claim) = granted {
            let party = party.without_permit();
            let change = self.enact(context, &party, claim, details);
            self.follow_keys(context, legs);
            self.spread(context, legs, change, Some(leg));
        }
        if requests_to_send {
            self.arbitrate(context, |arbiter, context| arbiter.request(context, leg));
        }
        if let Some((selection, named)) = new_selection {
            self.select(context, legs, selection, &named);
        }
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>, legs: &mut LegSet) -> Result<(), ReleaseCause> {
        if context.now.expires(&mut self.expires_at) {
            return Err(Release::Duration.into());
        }
        // A chat call may stay silent for as long as it likes.
        if self.arbitrate(context, Arbiter::handle_timeout).flatten().is_some() && self.kind() != Kind::Chat {
            return Err(ReleaseCause::Inactivity);
        }
        if let Stage::Gathering(gathering) = &mut self.stage {
            gathering.handle_timeout(context, legs);
        }
        self.give_up_on_the_silent(context, legs);
        while let Some((leg, report)) = legs.handle_timeout(context) {
            self.handle_report(context, legs, leg, report)?;
        }
        self.conference.handle_timeout(context);
        Ok(())
    }

    pub(super) fn arbitrate<R>(
        &mut self,
        context: &mut Context<'_>,
        act: impl FnOnce(&mut Arbiter, &mut crate::control::server::Context<'_>) -> R,
    ) -> Option<R> {
        let Stage::Running(arbiter) = &mut self.stage else { return None };
        Some(act(arbiter, &mut context.control(&self.policy)))
    }

    /// A leg for a dialog with this Call-ID, or for one that we are to start.
    pub(super) fn new_leg(&mut self, context: &Context<'_>, legs: &LegSet, call_id: Option<&str>) -> Leg {
        loop {
            self.last_leg = self.last_leg % Leg::MAX_NUMBER + 1;
            let leg = call_id.map_or(Leg(self.last_leg), |call_id| context.names.place(Leg(self.last_leg), call_id));
            if legs.get(leg).is_none() && !self.conference.has(leg) {
                return leg;
            }
        }
    }

    pub(super) fn kind(&self) -> Kind {
        self.purpose.kind()
    }

    pub(super) fn subject(&self) -> Subject {
        Subject { session_type: self.kind().session_type(), group: Some(self.id.clone()) }
    }

    pub(super) fn clause(&self) -> Clause {
        group_call_clause(self.service, self.kind())
    }

    pub(super) fn is_broadcast(&self) -> bool {
        self.info.broadcast.is_some()
    }
}

impl Participant {
    pub(super) fn new(now: Moment, party: Party, streams: Streams) -> Self {
        Self { party, streams, is_owed_offer: false, partial_refusal: None, confirmed_at: now }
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
    pub(super) fn kind(&self) -> Kind {
        match self {
            Self::Adhoc(_) => Kind::Adhoc,
            Self::Group(group) => group.kind.into(),
        }
    }
}

pub fn policy_of(usual: &Policy, rules: &CallRules, is_broadcast: bool) -> Policy {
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
pub fn asserted_focus(service: Service, domain: &str) -> String {
    format!("<{}>", Function::Controlling.identity_in(service, domain))
}
