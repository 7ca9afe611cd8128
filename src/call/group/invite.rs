//! Inviting members (TS 24.281 22.4.2.1.1, 9.2.1.4.1), at the start and later.

use std::sync::Arc;

use super::late_entry::Absence;
use super::state::{GroupCall, Participant, Purpose, Stage};
use crate::directory::{Raised, Traffic};
use crate::leg::{Approach, CallLeg, Context, LegSet, Ports, PreEstablishedLeg, Streams, build_offer, may_try_again};
use crate::procedure::interconnect::{is_about_the_way, may_reach, response_timeout, suspect_server, unresponsive};
use crate::procedure::private_call::refusal_by_callee;
use crate::procedure::{Commencement, ForkTarget, Party, control_offer, each_device_of, read_first_sdp};
use crate::sip::Leg;
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::rights::Right;
use crate::wire::sip::{Message, Name, Status};
use crate::wire::urgency::Urgency;

/// A device that rings.
pub struct Invitee {
    pub party: Party,
    /// With the hops that have not been tried.
    device: ForkTarget,
    ports: Ports,
    pub deadline: Moment,
    has_responded: bool,
    /// Its deadline is that for any response at all.
    is_on_probation: bool,
    /// It relies on a pre-established session, and so has not used up its hop.
    has_fallback: bool,
    /// As its invitation said.
    pub urgency: Urgency,
    /// The call has had another urgency since, of which a MESSAGE has told the device.
    pub is_outdated: bool,
    /// The alarms that its invitation has announced.
    announced: Vec<Arc<Raised>>,
}

/// Which of a user's devices to invite.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Devices<'a> {
    /// Not those that have declined or left.
    New,
    AllAbsent,
    /// The one with this client ID, if it is absent.
    One(&'a str),
}

impl GroupCall {
    /// Says whether it has invited any.
    pub fn invite_user(
        &mut self,
        context: &mut Context<'_>,
        legs: &mut LegSet,
        id: &Identity,
        which: Devices<'_>,
    ) -> bool {
        let (service, request_context) = (self.service, context.request_context());
        let (group, traffic) = match &self.purpose {
            Purpose::Adhoc(_) => (None, Traffic::AdhocCalls),
            Purpose::Group(group) => (Some(&group.id), Traffic::GroupCalls),
        };
        let home = request_context.directory.partners.home_of(id);
        if let Some(Err(refusal)) =
            home.map(|partner| may_reach(partner, (service, Some(traffic)), self.urgency, &request_context))
        {
            self.note_obstacle(refusal);
            return false;
        }
        let Some(user) = &request_context.directory.user_or_visitor(id) else { return false };
        let mut has_invited = false;
        for device in each_device_of(user, service, group, &request_context) {
            let known = self.devices.get(id).and_then(|devices| devices.get(&device.client));
            let is_absent = known.is_none_or(Option::is_none);
            let is_wanted = match which {
                Devices::New => known.is_none(),
                Devices::AllAbsent => is_absent,
                Devices::One(client) => is_absent && *device.client == *client,
            };
            let Some(party) = device.party(user, service).filter(|_| is_wanted) else { continue };
            if matches!(self.purpose, Purpose::Adhoc(_)) && !party.profile.allows(Right::AdhocParticipation) {
                continue;
            }
            if self.is_full() {
                if let Stage::Gathering(gathering) = &mut self.stage {
                    gathering.is_cut = true;
                }
                break;
            }
            has_invited |= self.dial(context, legs, party, device);
        }
        has_invited
    }

    pub fn handle_progress(&mut self, context: &mut Context<'_>, legs: &mut LegSet, leg: Leg, response: &Message) {
        if let Some(invitee) = self.ringing.get_mut(&leg) {
            invitee.has_responded |= response.status() != Some(Status::TRYING);
        }
        // The hop is alive, so it is the one.
        if let Some(invitee) = self.ringing.get_mut(&leg).filter(|invitee| invitee.is_on_probation) {
            invitee.is_on_probation = false;
            invitee.device.hops.clear();
            self.ring_deadlines.remove(&(invitee.deadline, leg));
            invitee.deadline = context.now + context.settings.ring_time;
            self.ring_deadlines.insert((invitee.deadline, leg));
        }
        if let (Stage::Gathering(gathering), Some(Status::RINGING)) = (&mut self.stage, response.status()) {
            gathering.note_ringing(context, legs);
        }
    }

    pub fn handle_answer(
        &mut self,
        context: &mut Context<'_>,
        legs: &mut LegSet,
        leg: Leg,
        response: &Message,
        sdp: Option<&Part>,
    ) {
        let Some(invitee) = self.ringing.get(&leg) else { return };
        let mut streams = Streams::new(self.service, leg, invitee.ports);
        let answer = read_first_sdp(self.service, sdp, context.settings).ok();
        let usable = answer.filter(|answer| {
            legs.with(leg, |session| streams.follow_answer(context, session, answer).is_ok()) == Some(true)
        });
        let Some(answer) = usable else {
            return self.handle_failure(context, legs, leg, Some(Status::NOT_ACCEPTABLE_HERE), None);
        };
        let Some(Invitee { party, urgency, announced, .. }) = self.stop_ringing(leg) else { return };
        if let Stage::Gathering(gathering) = &mut self.stage {
            gathering.note_answer_state(response);
        }
        let member = self.member(&party, &answer);
        self.absentees.forget(&party.user.id, &party.client);
        if urgency == self.urgency {
            context.confirm_telling(self.service, &party, &self.id, &announced);
        }
        self.add_participant(context, leg, Participant::new(context.now, party, streams), member);
        if urgency != self.urgency {
            self.restate_to(context, legs, leg, urgency);
        }
        self.align_protection(context, legs, leg);
    }

    pub fn handle_refusal(&mut self, context: &mut Context<'_>, legs: &mut LegSet, leg: Leg, response: &Message) {
        let is_from_server = legs.get(leg).is_some_and(|link| link.hop().server.is_some());
        if let Some(status) = response.status().filter(|_| is_from_server && is_about_the_way(response)) {
            self.note_obstacle(refusal_by_callee(self.service, &"a partner", response, status));
        }
        let Some(user) = self.ringing.get(&leg).map(|invitee| invitee.party.user.id.clone()) else { return };
        let absence = match response.status().unwrap_or(Status::SERVER_INTERNAL_ERROR) {
            Status::BUSY_HERE if response.header(Name::RetryAfter).is_some() => Some(Absence::Crossed),
            Status::NOT_ACCEPTABLE_HERE => self.note_unacceptable(context, &user, response),
            Status::BUSY_HERE | Status::REQUEST_TIMEOUT | Status(500..600) => Some(Absence::Unavailable),
            _ => None,
        };
        self.handle_failure(context, legs, leg, response.status(), absence);
    }

    /// Without a status, the device has not answered at all. Without an absence, its user has declined or let it ring.
    pub fn handle_failure(
        &mut self,
        context: &mut Context<'_>,
        legs: &mut LegSet,
        leg: Leg,
        status: Option<Status>,
        absence: Option<Absence>,
    ) {
        let Some(Invitee { party, device, has_responded, has_fallback, is_on_probation, .. }) = self.stop_ringing(leg)
        else {
            return;
        };
        if let Some(hop) = legs.get(leg).map(CallLeg::hop).filter(|_| status.is_none() && !has_responded) {
            suspect_server(context.directory, context.now, hop);
            if let Some(server) = hop.server.filter(|_| is_on_probation) {
                self.note_obstacle(unresponsive(context.directory, server, (self.service, party.user.id.as_str())));
            }
        }
        let is_cut_off = legs.get(leg).is_some_and(|link| context.directory.partners.is_lost(link.hop()));
        self.vacate(context, legs, leg, &party);
        let user = party.user.id.clone();
        context.note_departure(&user, &self.id, false);
        let absent = party.without_permit();
        // One that has rung for all its time is not to ring again.
        let tries_next_hop =
            status.map_or(!(has_fallback && has_responded), |status| may_try_again(status, has_fallback));
        if !(tries_next_hop && self.dial(context, legs, party, device)) {
            match absence.or((is_cut_off || (status.is_none() && !has_responded)).then_some(Absence::Unavailable)) {
                Some(absence) => self.note_absence(context.now, &absent, absence),
                None => self.absentees.forget(&user, &absent.client),
            }
        }
        let may_yet_answer = self.has_leg(&user);
        if !may_yet_answer && let Stage::Gathering(gathering) = &mut self.stage {
            gathering.note_absence(&user);
        }
    }

    pub fn give_up_on_the_silent(&mut self, context: &mut Context<'_>, legs: &mut LegSet) {
        while let Some(&(_, leg)) = self.ring_deadlines.first().filter(|(deadline, _)| *deadline <= context.now) {
            self.handle_failure(context, legs, leg, None, None);
        }
    }

    pub fn stop_ringing(&mut self, leg: Leg) -> Option<Invitee> {
        let invitee = self.ringing.remove(&leg)?;
        self.ring_deadlines.remove(&(invitee.deadline, leg));
        Some(invitee)
    }

    /// By the device's next hop. Says whether it has been invited.
    fn dial(&mut self, context: &mut Context<'_>, legs: &mut LegSet, party: Party, mut device: ForkTarget) -> bool {
        let (leg, service) = (self.new_leg(context, legs, None), self.service);
        let Some(&hop) = device.hops.front() else { return false };
        if let Some(node) = hop.server.filter(|_| context.directory.partners.is_lost(hop)) {
            self.note_obstacle(unresponsive(context.directory, node, (service, party.user.id.as_str())));
            self.note_lost_node(context.now, &party);
            return false;
        }
        // One who is in as many calls as it may is busy, unless this one is urgent.
        let limit = party.profile.max_group_calls.filter(|_| !self.urgency.is_raised());
        let (user, counts) = (&party.user.id, &context.directory.group_calls[service.index()]);
        let permit = if self.permits.contains_key(user) {
            None
        } else {
            let Some(permit) = counts.acquire(user, limit) else { return false };
            Some(permit)
        };
        let (info, passed_on) = self.invitation_for(context, &party.user.id);
        let approach =
            device.approach(context, (service, Some(&party)), Commencement::Unspecified, (&info, &self.formats));
        let has_fallback = !matches!(approach, Approach::Invite(None));
        if !has_fallback {
            device.hops.pop_front();
        }
        let probation =
            response_timeout(context.directory, hop, !device.hops.is_empty() && !has_fallback, self.urgency);
        let (link, ports) = match approach {
            Approach::Session(reservation, mode) => {
                let subject = (self.subject(), info.calling_user.as_ref().unwrap_or(&self.initiator));
                let content = passed_on.first_part(info.to_part(service));
                let lent =
                    PreEstablishedLeg::for_callee(context, (leg, reservation), subject, &self.formats, (mode, content));
                let ports = Ports::lent(&lent.local, &self.formats);
                (CallLeg::Lent(lent.into()), ports)
            }
            Approach::Invite(replaces) => {
                let Ok(ports) = Ports::reserve(context, leg, hop.remote.ip(), &self.formats) else {
                    context.media.remove(leg);
                    return false;
                };
                let control = control_offer(service, &party, self.header_ssrc);
                let offer = build_offer(context, ports, hop.remote.ip(), &self.formats, control);
                let content = device.invite_content(
                    service,
                    Commencement::Unspecified,
                    &info,
                    passed_on.headers(Name::Replaces, replaces),
                );
                let until = probation.map(|time| context.now + time);
                (device.invite(context, service, (leg, hop), offer, (content, until)), ports)
            }
        };
        legs.add(link);

        let deadline = context.now + probation.unwrap_or(context.settings.ring_time);
        self.devices.entry(party.user.id.clone()).or_default().insert(party.client.clone(), Some(leg));
        self.permits.extend(permit.map(|permit| (party.user.id.clone(), permit)));
        self.ring_deadlines.insert((deadline, leg));
        self.ringing.insert(
            leg,
            Invitee {
                party,
                device,
                ports,
                deadline,
                has_responded: false,
                is_on_probation: probation.is_some(),
                has_fallback,
                urgency: self.urgency,
                is_outdated: false,
                announced: self.announced(context),
            },
        );
        true
    }
}
