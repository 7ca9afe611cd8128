//! The state of a group call at its controlling function.
//!
//! Each device is a participant of its own, with its own leg and ports, so no device waits for another.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use rand::RngExt;

use super::absentees::Absentees;
use super::conference::Conference;
use crate::directory::{CallRules, Function, Group};
use crate::leg::{CallContext, ConnectInfo, LegSet, OutgoingInvite, Streams, WaitingCaller};
use crate::media_plane_control::server::{ControlContext, ControlPolicy, ControlServer, ParticipantInfo};
use crate::procedure::group_call::{AdhocMembers, JoinRequest, JoinTarget, controlling_clause};
use crate::procedure::{CallParty, Clause, GroupCallKind, PartialRefusal, Refusal, RequestContext, common_formats};
use crate::sip::LegId;
use crate::state::{EmergencyState, Permit};
use crate::time::Moment;
use crate::wire::control::ReceptionMode;
use crate::wire::control::field::Indicator;
use crate::wire::sip::{Content, Header};
use crate::wire::{Description, Identity, Info, Part, Priority, Service, Ssrc, Urgency};

/// An ad hoc, prearranged or chat group call that this server controls.
pub struct GroupCall {
    pub service: Service,
    /// The group identity. The identity of an ad hoc group exists only as long as its call.
    pub(super) id: Identity,
    pub(super) membership: Membership,
    pub(super) rules: CallRules,
    pub(super) policy: ControlPolicy,
    pub(super) initiator: Identity,
    /// The media formats of the call. Every participant uses these formats, because RTP is forwarded byte for byte.
    pub(super) formats: Description,
    /// False if the initiator has chosen unprotected media. The call then stays unprotected.
    pub(super) wants_protection: bool,
    /// The participants who have joined with unprotected media, because they have no key of the group at all.
    pub(super) keyless: BTreeMap<LegId, Identity>,
    /// The participants who have received media under a key that they lack. A forged packet can cause that, so these
    /// participants never make the call unprotected.
    pub(super) with_outdated_key: BTreeSet<LegId>,
    /// The members who have rejected their invitation for lack of the key, and whom we have not reported to the
    /// initiator yet.
    pub(super) unreported_keyless: Vec<Identity>,
    /// This field and the next four go into every invitation. The values are the initiator's, or those of the last user
    /// who has raised an emergency or an imminent peril.
    pub(super) info: Info,
    pub(super) forwarded: Content,
    pub(super) location: Option<Part>,
    pub(super) alert: Option<Arc<EmergencyState>>,
    /// The initiator's Resource-Priority values that apply while the call is not urgent.
    pub(super) ordinary_priority: Vec<String>,
    pub urgency: Urgency,
    /// The users who have an emergency or an imminent peril in progress in the group.
    pub(super) originators: BTreeMap<Identity, Urgency>,
    /// The initiator's priority.
    pub priority: Priority,
    /// The SSRC that we ask for in the header of the control messages that we receive.
    pub(super) header_ssrc: Ssrc,

    /// The legs of the participants, of the invitees and of a waiting initiator.
    pub legs: LegSet,
    pub(super) participants: BTreeMap<LegId, Participant>,
    pub(super) invitees: BTreeMap<LegId, Invitee>,
    /// The `deadline` of each invitee, in order.
    pub(super) ring_deadlines: BTreeSet<(Moment, LegId)>,
    /// Each device that has been invited or has joined, by user and client ID. The value is the device's leg while the
    /// device has one.
    pub(super) devices: BTreeMap<Identity, BTreeMap<Arc<str>, Option<LegId>>>,
    pub(super) absentees: Absentees,
    /// Each permit counts this call against the limit of one user who has a leg.
    pub(super) permits: BTreeMap<Identity, Permit>,
    /// The number of the leg that was made last.
    pub(super) last_leg: u32,
    pub(super) conference: Conference,
    /// TNG3, or the time limit of an ad hoc call.
    pub(super) expires_at: Option<Moment>,
    pub(super) stage: GroupCallStage,
}

/// The group that a new call is for, and the rules of the call.
pub struct CallDefinition {
    pub service: Service,
    pub id: Identity,
    pub membership: Membership,
    pub rules: CallRules,
}

/// Who the members of a group call are: a selection of users, or the members of a configured group.
pub enum Membership {
    Adhoc(AdhocMembers),
    Group(Arc<Group>),
}

pub enum GroupCallStage {
    /// The call has not handled the initiator's INVITE yet, which is its first input. A call that replaces a lost call
    /// stays in this stage until a member answers.
    New,
    /// The initiator waits for its 200 while the members are invited.
    Inviting(Box<GroupSetup>),
    /// The call is connected, and floor or transmission control runs.
    Running(ControlServer),
}

/// The state of a group call while the initiator waits for its 200.
pub struct GroupSetup {
    pub caller: WaitingCaller,
    /// The initiator.
    pub participant: Participant,
    pub offer: Description,
    /// The members who have answered.
    pub members: BTreeMap<LegId, ParticipantInfo>,
    /// The required members who have been invited and may yet answer.
    pub awaited: BTreeSet<Identity>,
    /// A required member could not be invited, has rejected the invitation, or has not answered before TNG1 expired.
    pub lacks_required: bool,
    /// Timer TNG1, which limits the wait for the required members.
    pub tng1_expires_at: Option<Moment>,
    /// Some members were not invited, because the call has reached max-participants.
    pub has_hit_limit: bool,
    /// The P-Answer-State of the last member's 200.
    pub answer_state: Option<String>,
    /// Why a partner could not be reached. The initiator gets this refusal if no member has rung or answered.
    pub partner_failure: Option<Refusal>,
}

/// A device that has been invited and has not answered yet.
pub struct Invitee {
    pub party: CallParty,
    pub invite: OutgoingInvite,
    pub streams: Streams,
    /// The deadline for the first response if the INVITE has one, and otherwise the end of the ring time.
    pub deadline: Moment,
    /// The urgency that the invitation stated.
    pub urgency: Urgency,
    /// The call has had another urgency since the invitation, and a MESSAGE has notified the device of that.
    pub is_outdated: bool,
    /// The emergencies and alerts that the invitation announced.
    pub announced: Vec<Arc<EmergencyState>>,
}

/// A device that has joined the call.
pub struct Participant {
    pub(super) party: CallParty,
    pub(super) streams: Streams,
    /// The device has offered other formats than the call's. It is offered the call's formats once it has sent its ACK.
    pub(super) is_owed_offer: bool,
    /// The part of the device's emergency request that was refused. The 200 reports it.
    pub(super) partial_refusal: Option<Box<PartialRefusal>>,
    /// When the device joined, or was last asked whether it still has its session.
    pub(super) confirmed_at: Moment,
}

impl GroupCall {
    /// `None` if the request can only join a call that exists.
    pub fn new(initiator: &JoinRequest, request_context: &mut RequestContext<'_>) -> Option<Self> {
        let (service, settings) = (initiator.service, request_context.settings.of(initiator.service));
        let (id, membership, rules) = match &initiator.target {
            JoinTarget::Group(group) => (group.id.clone(), Membership::Group(group.clone()), group.rules.clone()),
            JoinTarget::Adhoc(id, selection) => {
                (id.clone(), Membership::Adhoc(selection.clone()), settings.adhoc.clone()?)
            }
            JoinTarget::Session(_) => return None,
        };
        // A chat call is never a broadcast. Otherwise the first user to join could silence all the others.
        let is_broadcast = initiator.info.broadcast == Some(true) && membership.kind() != GroupCallKind::Chat;
        let wants_keys =
            initiator.info.end_to_end_security == Some(true) || initiator.offer.is_secure() || initiator.lacks_key;
        let uses_preconfigured_group = membership.kind() == GroupCallKind::Adhoc && wants_keys;
        let preconfigured_group =
            request_context.settings.preconfigured_group.clone().filter(|_| uses_preconfigured_group);
        let has_key = membership.kind() != GroupCallKind::Adhoc || preconfigured_group.is_some();
        let is_clear_for_originator = initiator.lacks_key && initiator.urgency == Urgency::Emergency && has_key;
        let info = Info { broadcast: is_broadcast.then_some(true), preconfigured_group, ..initiator.info.clone() };
        let (formats, forwarded) = (common_formats(&initiator.offer), initiator.forwarded.clone());
        let definition = CallDefinition { service, id, membership, rules };
        Some(Self {
            location: initiator.location.clone().map(|report| report.body),
            priority: initiator.party.profile.priority,
            wants_protection: initiator.offer.is_secure() || is_clear_for_originator,
            ..Self::from_definition(definition, initiator.user().clone(), formats, info, forwarded, request_context)
        })
    }

    pub(super) fn from_definition(
        CallDefinition { service, id, membership, rules }: CallDefinition,
        initiator: Identity,
        formats: Description,
        info: Info,
        forwarded: Content,
        request_context: &mut RequestContext<'_>,
    ) -> Self {
        // 22.4.2.1.1 steps 3 and 4b: invitations assert the controlling function's identity, and name the group.
        let focus = format!("<{}>", Function::Controlling.identity_in(service, &request_context.settings.domain));
        Self {
            service,
            conference: Conference::new(service, id.clone(), &focus),
            policy: policy_of(&request_context.settings.of(service).control, &rules, info.broadcast.is_some()),
            info: Info { calling_group: Some(id.clone()), ..info },
            forwarded: forwarded.header(Header::PAssertedIdentity, focus),
            location: None,
            alert: None,
            ordinary_priority: Vec::new(),
            urgency: Urgency::Normal,
            originators: BTreeMap::new(),
            priority: Priority::default(),
            wants_protection: formats.is_secure(),
            formats,
            keyless: BTreeMap::new(),
            with_outdated_key: BTreeSet::new(),
            unreported_keyless: Vec::new(),
            absentees: Absentees::default(),
            initiator,
            header_ssrc: Ssrc(request_context.random.random()),
            expires_at: rules.max_duration.map(|duration| request_context.now + duration),
            id,
            membership,
            rules,
            legs: LegSet::default(),
            participants: BTreeMap::new(),
            invitees: BTreeMap::new(),
            ring_deadlines: BTreeSet::new(),
            devices: BTreeMap::new(),
            permits: BTreeMap::new(),
            last_leg: 0,
            stage: GroupCallStage::New,
        }
    }

    pub fn close(&mut self, context: &mut CallContext<'_>) {
        self.end_adhoc_state(context);
        for (user, _) in self.devices.iter().filter(|(_, devices)| devices.values().any(Option::is_some)) {
            context.record_departure(user, &self.id, self.conference.is_present(user));
        }
        self.conference.close(context);
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.stage, GroupCallStage::Running(_))
    }

    pub fn size(&self) -> usize {
        self.participants.len() + self.invitees.len()
    }

    /// Whether this is an ad hoc call with criteria. Such a call needs to hear of the changes of every user.
    pub fn has_criteria(&self) -> bool {
        matches!(self.membership, Membership::Adhoc(AdhocMembers { criteria: Some(_), .. }))
    }

    /// Runs `action` on the floor or transmission control server, if the call is connected.
    pub(super) fn with_control_server<R>(
        &mut self,
        context: &mut CallContext<'_>,
        action: impl FnOnce(&mut ControlServer, &mut ControlContext<'_>) -> R,
    ) -> Option<R> {
        let GroupCallStage::Running(control_server) = &mut self.stage else { return None };
        Some(action(control_server, &mut context.control(&self.policy)))
    }

    /// An unused leg number. `call_id` is the Call-ID of a dialog that a peer has started, or `None` for a dialog that
    /// we start.
    pub(super) fn new_leg(&mut self, context: &CallContext<'_>, call_id: Option<&str>) -> LegId {
        loop {
            self.last_leg = self.last_leg % LegId::MAX_NUMBER + 1;
            let number = LegId(self.last_leg);
            let leg = call_id.map_or(number, |call_id| context.identifiers.leg_on_shard_of(number, call_id));
            if self.legs.get(leg).is_none() && !self.conference.has(leg) {
                return leg;
            }
        }
    }

    pub(super) fn kind(&self) -> GroupCallKind {
        self.membership.kind()
    }

    pub(super) fn connect_info(&self) -> ConnectInfo {
        ConnectInfo { session_type: self.kind().session_type(), group: Some(self.id.clone()) }
    }

    pub(super) fn clause(&self) -> Clause {
        controlling_clause(self.service, self.kind())
    }

    pub(super) fn is_broadcast(&self) -> bool {
        self.info.broadcast.is_some()
    }
}

impl Participant {
    pub(super) fn new(now: Moment, party: CallParty, streams: Streams) -> Self {
        Self { party, streams, is_owed_offer: false, partial_refusal: None, confirmed_at: now }
    }
}

impl fmt::Display for GroupCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let session_type = self.kind().session_type();
        write!(f, "{} {} call from {} to {}", self.service, session_type.as_str(), self.initiator, self.id)
    }
}

impl Membership {
    pub(super) fn kind(&self) -> GroupCallKind {
        match self {
            Self::Adhoc(_) => GroupCallKind::Adhoc,
            Self::Group(group) => group.kind.into(),
        }
    }
}

/// The service's control policy, with the group's own values in place of the defaults.
fn policy_of(usual: &ControlPolicy, rules: &CallRules, is_broadcast: bool) -> ControlPolicy {
    ControlPolicy {
        hang_time: rules.hang_time.unwrap_or(usual.hang_time),
        t5_reception_inactivity: rules.reception_hang_time.or(usual.t5_reception_inactivity),
        max_transmissions: rules.video_senders.unwrap_or(usual.max_transmissions),
        reception_mode: if is_broadcast { ReceptionMode::Automatic } else { usual.reception_mode },
        indicator: if is_broadcast { Indicator::BROADCAST } else { Indicator::NORMAL },
        ..usual.clone()
    }
}
