//! Inviting the members of a group call, at the start and later (TS 24.281 22.4.2.1.1 and 9.2.1.4.1). The step numbers
//! are those of 22.4.2.1.1.
//!
//! A device that is absent against its user's will (out of reach, busy, or pre-empted by an emergency) is invited
//! again. That goes beyond 9.2.1.4.6, which has late entry only for a user who affiliates.

use std::time::Duration;

use super::absentees::{Absence, DeviceKey};
use super::state::{GroupCall, GroupCallStage, Invitee, Membership, Participant};
use crate::directory::TrafficKind;
use crate::leg::{CallContext, InviteParameters, OutgoingInvite, Ports, Streams};
use crate::procedure::interconnect::{check_reachable, is_routing_failure, server_timeout};
use crate::procedure::private_call::refusal_by_callee;
use crate::procedure::{CallKind, CallParty, Commencement, control_offer, device_targets, read_first_sdp};
use crate::sip::{LegId, ServerId};
use crate::time::Moment;
use crate::wire::sip::{Content, Header, Message, Status};
use crate::wire::{Identity, Part, Right};

/// The time that the BYE of a device's former leg gets to reach the device before the new INVITE does.
const REENTRY_DELAY: Duration = Duration::from_millis(200);

/// Why an attempt to invite a device has ended without the device joining.
#[derive(Clone, Copy)]
pub enum InviteFailure {
    /// A failure response or an unusable SDP answer. There is no absence if the user has declined.
    Rejected(Status, Option<Absence>),
    /// The transport has failed, or no response at all has come in time.
    Unreachable,
    /// The ring time is over.
    NotAnswered,
}

/// Which of a user's devices to invite.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DeviceFilter<'a> {
    /// The devices that the call has not seen yet. This leaves out the devices that have declined or left.
    New,
    /// Every device that has no leg in the call.
    AllAbsent,
    /// The device with this client ID, if it has no leg in the call.
    One(&'a str),
}

impl GroupCall {
    /// Invites the user's devices. Returns whether any device was invited.
    pub fn invite_user(&mut self, context: &mut CallContext<'_>, id: &Identity, filter: DeviceFilter<'_>) -> bool {
        let (service, request_context) = (self.service, context.request_context());
        let (group, traffic) = match &self.membership {
            Membership::Adhoc(_) => (None, TrafficKind::AdhocCalls),
            Membership::Group(group) => (Some(&group.id), TrafficKind::GroupCalls),
        };
        if let Some(partner) = request_context.directory.partners.home_of(id)
            && let Err(refusal) = check_reachable(partner, service, Some(traffic), self.urgency, &request_context)
        {
            self.record_partner_failure(refusal);
            return false;
        }
        let Some(user) = &request_context.directory.local_or_partner_user(id) else { return false };
        let mut has_invited = false;
        for device in device_targets(user, service, group, &request_context) {
            let known = self.devices.get(id).and_then(|devices| devices.get(&device.client_id));
            let is_absent = known.is_none_or(Option::is_none);
            let is_wanted = match filter {
                DeviceFilter::New => known.is_none(),
                DeviceFilter::AllAbsent => is_absent,
                DeviceFilter::One(client) => is_absent && *device.client_id == *client,
            };
            let Some(party) = device.party(user, service).filter(|_| is_wanted) else { continue };
            if matches!(self.membership, Membership::Adhoc(_)) && !party.profile.allows(Right::AdhocParticipation) {
                continue;
            }
            if self.is_full() {
                if let GroupCallStage::Inviting(setup) = &mut self.stage {
                    setup.has_hit_limit = true;
                }
                break;
            }
            has_invited |= self.send_invite(context, party, OutgoingInvite::new(device));
        }
        has_invited
    }

    pub fn handle_provisional(&mut self, context: &mut CallContext<'_>, leg: LegId, response: &Message) {
        let Some((invitee, status)) = self.invitees.get_mut(&leg).zip(response.status()) else { return };
        // The ring time starts with the first response, if the INVITE had a deadline for that response.
        if invitee.invite.response_deadline().is_some() {
            self.ring_deadlines.remove(&(invitee.deadline, leg));
            invitee.deadline = context.now + context.settings.ring_time;
            self.ring_deadlines.insert((invitee.deadline, leg));
        }
        invitee.invite.record_provisional(status);
        // The initiator gets one 180 for all members, so that 180 has no member's identity, warnings or bodies.
        if let (GroupCallStage::Inviting(setup), Status::RINGING) = (&mut self.stage, status)
            && setup.caller.needs(status)
            && let Some(caller) = self.legs.get_mut(setup.caller.leg)
        {
            setup.caller.send_progress(context, caller, status, Content::new());
        }
    }

    /// 22.4.2.1.1, on a 200.
    pub fn handle_answer(&mut self, context: &mut CallContext<'_>, leg: LegId, response: &Message, sdp: Option<&Part>) {
        let Some(invitee) = self.invitees.get(&leg) else { return };
        let mut streams = invitee.streams;
        let answer = read_first_sdp(self.service, sdp, context.settings).ok();
        let usable = answer.filter(|answer| {
            self.legs.with(leg, |call_leg| streams.apply_answer(context, call_leg, answer).is_ok()) == Some(true)
        });
        let Some(answer) = usable else {
            return self.handle_failure(context, leg, InviteFailure::Rejected(Status::NOT_ACCEPTABLE_HERE, None));
        };
        let Some(Invitee { party, urgency, announced, .. }) = self.remove_invitee(leg) else { return };
        if let GroupCallStage::Inviting(setup) = &mut self.stage {
            setup.answer_state = response.header(Header::PAnswerState).map(str::to_owned);
        }
        let member = self.control_participant_of(&party, &answer);
        self.absentees.forget(&party.user.id, &party.client_id);
        if urgency == self.urgency {
            context.confirm_notified(self.service, &party, &self.id, &announced);
        }
        // Steps 1 and 2: the device joins the media plane, and counts towards the answers that the initiator waits for.
        self.add_participant(context, Participant::new(context.now, party, streams), member);
        if urgency != self.urgency {
            self.send_urgency_to(context, leg, urgency);
        }
        self.align_protection(context, leg);
    }

    pub fn handle_rejection(&mut self, context: &mut CallContext<'_>, leg: LegId, response: &Message) {
        let is_from_server = self.legs.get(leg).is_some_and(|call_leg| call_leg.hop().server.is_some());
        if let Some(status) = response.status().filter(|_| is_from_server && is_routing_failure(response)) {
            let clause = CallKind::of(&self.kind().session_type()).terminating_clause(self.service);
            self.record_partner_failure(refusal_by_callee(clause, &"a partner", response, status));
        }
        let Some(user) = self.invitees.get(&leg).map(|invitee| invitee.party.user.id.clone()) else { return };
        let status = response.status().unwrap_or(Status::SERVER_INTERNAL_ERROR);
        let absence = match status {
            Status::BUSY_HERE if response.header(Header::RetryAfter).is_some() => Some(Absence::Crossed),
            Status::NOT_ACCEPTABLE_HERE => self.handle_not_acceptable(context, &user, response),
            Status::BUSY_HERE | Status::REQUEST_TIMEOUT | Status(500..600) => Some(Absence::Unavailable),
            _ => None,
        };
        self.handle_failure(context, leg, InviteFailure::Rejected(status, absence));
    }

    /// Ends an attempt, and tries the device's next hop if there is one. Otherwise the device may be invited again
    /// later.
    pub fn handle_failure(&mut self, context: &mut CallContext<'_>, leg: LegId, failure: InviteFailure) {
        let Some(Invitee { party, mut invite, .. }) = self.remove_invitee(leg) else { return };
        let absence = match failure {
            InviteFailure::Rejected(_, absence) => absence,
            // A user who lets the call ring has chosen not to take part.
            _ => (!invite.has_rung()).then_some(Absence::Unavailable),
        };
        match failure {
            InviteFailure::Rejected(status, _) => invite.record_rejection(status),
            InviteFailure::NotAnswered => invite.record_ring_timeout(context),
            InviteFailure::Unreachable => {
                let is_silent = invite.response_deadline().is_some();
                if let Some(server) = invite.record_failure(context).and_then(|hop| hop.server).filter(|_| is_silent) {
                    self.record_unresponsive(context, server, &party);
                }
            }
        }
        let is_node_lost =
            self.legs.get(leg).is_some_and(|call_leg| context.directory.partners.is_lost(call_leg.hop()));
        self.release_leg(context, leg, &party);
        let absent = party.without_permit();
        let user = &absent.user.id;
        context.record_departure(user, &self.id, false);
        if !self.send_invite(context, party, invite) {
            match absence.or(is_node_lost.then_some(Absence::Unavailable)) {
                Some(absence) => self.record_absence(context.now, &absent, absence),
                None => self.absentees.forget(user, &absent.client_id),
            }
        }
        let may_yet_answer = self.has_leg(user);
        if !may_yet_answer && let GroupCallStage::Inviting(setup) = &mut self.stage {
            setup.lacks_required |= setup.awaited.remove(user);
        }
    }

    pub fn handle_invite_timeouts(&mut self, context: &mut CallContext<'_>) {
        while let Some(&(_, leg)) = self.ring_deadlines.first().filter(|(deadline, _)| *deadline <= context.now) {
            let is_silent = self.invitees[&leg].invite.response_deadline().is_some();
            let failure = if is_silent { InviteFailure::Unreachable } else { InviteFailure::NotAnswered };
            self.handle_failure(context, leg, failure);
        }
    }

    pub fn remove_invitee(&mut self, leg: LegId) -> Option<Invitee> {
        let invitee = self.invitees.remove(&leg)?;
        self.ring_deadlines.remove(&(invitee.deadline, leg));
        Some(invitee)
    }

    /// Invites a device on its next hop (22.4.2.1.1). Returns whether an invitation was sent.
    fn send_invite(&mut self, context: &mut CallContext<'_>, party: CallParty, mut invite: OutgoingInvite) -> bool {
        if invite.next_hop().is_none() {
            return false;
        }
        if let Some(node) = invite.skip_lost_node(context.directory) {
            self.record_unresponsive(context, node, &party);
            self.record_lost_node(context.now, &party);
            return false;
        }
        let (leg, service) = (self.new_leg(context, None), self.service);
        // A user who has reached the limit of simultaneous group calls counts as busy, unless this call is urgent.
        let limit = party.profile.max_group_calls.filter(|_| !self.urgency.is_raised());
        let (user, counts) = (&party.user.id, &context.state.group_calls[service.index()]);
        let permit = if self.permits.contains_key(user) {
            None
        } else {
            let Some(permit) = counts.acquire(user, limit) else { return false };
            Some(permit)
        };
        // Steps 1, 3, 4 and 6: the headers, the info body and the location.
        let (info, forwarded) = self.invitation_for(context, user);
        let parameters = InviteParameters {
            service,
            caller: info.calling_user.as_ref().unwrap_or(&self.initiator),
            callee: Some(&party),
            connect_info: self.connect_info(),
            mapped_session: None,
            commencement: Commencement::Unspecified,
            urgency: self.urgency,
            info: &info,
            forwarded,
            offer: &self.formats,
            control: control_offer(service, &party, self.header_ssrc),
        };
        // Steps 2, 5 and 7: send the INVITE to the target, with an SDP offer.
        let mut streams = Streams::new(service, leg, Ports::default());
        if invite.send(context, &mut self.legs, leg, &mut streams, parameters).is_err() {
            streams.release(context);
            return false;
        }
        let deadline = invite.response_deadline().unwrap_or(context.now + context.settings.ring_time);
        self.devices.entry(user.clone()).or_default().insert(party.client_id.clone(), Some(leg));
        self.permits.extend(permit.map(|permit| (user.clone(), permit)));
        self.ring_deadlines.insert((deadline, leg));
        let (urgency, announced) = (self.urgency, self.announced(context));
        self.invitees.insert(leg, Invitee { party, invite, streams, deadline, urgency, is_outdated: false, announced });
        true
    }

    fn record_unresponsive(&mut self, context: &CallContext<'_>, server: ServerId, invitee: &CallParty) {
        self.record_partner_failure(server_timeout(context.directory, server, self.service, invitee.user.id.as_str()));
    }

    /// Records the absence of a device whose leg has ended.
    pub fn record_absence(&mut self, now: Moment, party: &CallParty, absence: Absence) {
        self.absentees.record(now, DeviceKey::of(party), absence, self.urgency);
    }

    /// Schedules an invitation for a device that has lost its leg in another call of the group. The BYE of that leg
    /// should arrive before the invitation.
    pub fn expect_reentry(&mut self, now: Moment, key: DeviceKey) {
        self.absentees.record(now, key.clone(), Absence::Interrupted, self.urgency);
        self.absentees.set_due(&key, Some(now + REENTRY_DELAY));
    }

    /// Records that a device cannot be invited because its node is lost. An urgent call that is connected waits for
    /// that node without limit.
    pub fn record_lost_node(&mut self, now: Moment, party: &CallParty) {
        let key = DeviceKey::of(party);
        let is_awaited = self.urgency.is_raised() && !matches!(self.stage, GroupCallStage::Inviting(_));
        if is_awaited && self.is_connected() {
            self.absentees.reset_invitations(&key);
        } else {
            self.absentees.count_invitation(&key);
        }
        let absence = if is_awaited { Absence::Interrupted } else { Absence::Unavailable };
        self.absentees.record(now, key, absence, self.urgency);
    }

    pub fn invite_absentees(&mut self, context: &mut CallContext<'_>) {
        while let Some(key) = self.absentees.pop_due(context.now) {
            if self.invite_user(context, &key.user, DeviceFilter::One(&key.client)) {
                self.absentees.count_invitation(&key);
            }
        }
    }
}
