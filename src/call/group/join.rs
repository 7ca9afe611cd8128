//! Requests that come to a group call: the initiator's INVITE, an INVITE to join or rejoin, and a SUBSCRIBE to the
//! conference state.

use super::state::{GroupCall, GroupCallStage, Membership, Participant};
use crate::directory::{Directory, Function};
use crate::leg::{CallContext, CallResult, IncomingLeg, ReferResponse, Streams, build_answer};
use crate::media_plane_control::Ssrcs;
use crate::media_plane_control::server::ParticipantInfo;
use crate::procedure::emergency::EmergencyDecision;
use crate::procedure::group_call::{
    ConferenceSubscription, JoinRequest, JoinTarget, authorise_indications, conference_clause, no_such_call,
    too_many_group_calls,
};
use crate::procedure::{
    CallParty, Clause, EmergencyAuthorisation, GroupCallKind, MediaRole, PendingJoin, Refusal, SessionReservation,
    common_formats, control_answer, control_participant, focus_contact, forbidden, has_formats, lack_of_resources,
};
use crate::sip::{Command, IncomingRequest, LegId};
use crate::state::Binding;
use crate::wire::sip::{Content, Header, Status};
use crate::wire::{Description, EmergencyKind, Identity, Info, Right, Service, WarningCode};

impl GroupCall {
    /// Handles an INVITE or REFER that starts, joins or rejoins the call. A refusal ends the call only if the request
    /// is the initiator's.
    pub fn handle_join(&mut self, context: &mut CallContext<'_>, pending_join: PendingJoin) -> CallResult {
        let PendingJoin { invite, mut join_request } = pending_join;
        let leg = self.new_leg(context, Some(invite.message.call_id()));
        let is_initiator = matches!(self.stage, GroupCallStage::New);
        let reservation = join_request.reservation.take();
        let authorisation =
            EmergencyAuthorisation::new(self.service, self.kind().scope(), &join_request.party, &self.id);
        let authorised = self.authorise(context.directory, invite.message.call_id(), &join_request).and_then(|()| {
            let indications = join_request.indications.clone();
            authorise_indications(&authorisation, indications, &invite.message, &context.request_context())
        });
        let admitted = authorised.and_then(|(decision, _)| {
            if !self.fits_protection(&join_request, decision.granted.as_ref()) {
                return Err(self.reject_protection(context, &join_request, decision.granted));
            }
            Ok((decision, self.add_caller_leg(context, leg, reservation, &invite, &join_request)?))
        });
        let (EmergencyDecision { granted, partial_refusal }, streams) = match admitted {
            Ok(admitted) => admitted,
            Err(refusal) => {
                context.media.remove(leg);
                context.commands.push((leg, refusal.response(&invite, context.settings)));
                if is_initiator {
                    return Err(refusal.into());
                }
                context.refusals.push(refusal);
                return Ok(());
            }
        };
        let details = join_request.emergency_details();
        let JoinRequest { party, permit, offer, target, lacks_key, .. } = join_request;
        let user = party.user.id.clone();
        self.absentees.forget(&user, &party.client_id);
        if lacks_key && self.wants_protection {
            self.keyless.insert(leg, user.clone());
            self.record_missing_key(context, &user);
        }
        self.permits.extend(permit.map(|permit| (user.clone(), permit)));
        // If the device already has a leg, the device has lost that leg or was being invited on it.
        let former = self.devices.entry(user.clone()).or_default().insert(party.client_id.clone(), Some(leg)).flatten();
        let change = granted.map(|indications| self.apply_indications(context, &party, indications, details));
        if is_initiator {
            self.sync_emergency_state(context);
            let is_ordinary =
                |value: &&str| !context.settings.of(self.service).resource_priorities.urgency_of([value]).is_raised();
            self.ordinary_priority =
                invite.message.list(Header::ResourcePriority).filter(is_ordinary).map(str::to_owned).collect();
        }
        self.update_protection(context);
        let is_owed_offer = !has_formats(&offer, &self.formats);
        let participant =
            Participant { is_owed_offer, partial_refusal, ..Participant::new(context.now, party, streams) };
        if is_initiator && self.kind() != GroupCallKind::Chat {
            self.start_setup(context, participant, offer);
            if let Some(change) = change {
                self.notify_members(context, change, Some(leg));
            }
            return Ok(());
        }
        let member = self.control_participant_of(&participant.party, &offer);
        let meant_to_start = self.kind() == GroupCallKind::Prearranged && !matches!(target, JoinTarget::Session(_));
        let warning = meant_to_start.then(|| WarningCode::ALREADY_RUNNING.for_service(self.service));
        let content = Content::new()
            .headers(Header::Warning, warning.as_ref().map(|warning| warning.header_value(&context.settings.domain)));
        self.accept_caller(context, &participant, &offer, None, content);
        self.add_participant(context, participant, member);
        if let Some(change) = change {
            self.notify_members(context, change, Some(leg));
        }
        self.remove_deregistered_devices(context, &user);
        former.map_or(Ok(()), |former| self.remove_or_cancel(context, former).map(drop))
    }

    /// Handles a SUBSCRIBE to the conference state (TS 24.281 9.2.3).
    pub fn handle_subscribe(&mut self, context: &mut CallContext<'_>, subscription: ConferenceSubscription) {
        let ConferenceSubscription { service, subscribe, party, .. } = subscription;
        let leg = self.new_leg(context, Some(subscribe.request.message.call_id()));
        match self.authorise_subscriber(service, &party) {
            Ok(()) => self.conference.subscribe(context, leg, subscribe),
            Err(refusal) => {
                context.commands.push((leg, refusal.response(&subscribe.request, context.settings)));
                context.refusals.push(refusal);
            }
        }
    }

    /// Describes a participant to the floor or transmission control server. In a broadcast call only the initiator may
    /// send.
    pub fn control_participant_of(&self, party: &CallParty, theirs: &Description) -> ParticipantInfo {
        let role = MediaRole { sends: !self.is_broadcast() || party.user.id == self.initiator, receives: true };
        let urgency = self.originators.get(&party.user.id).copied().unwrap_or_default();
        ParticipantInfo { urgency, ..control_participant(party, theirs, self.header_ssrc, role) }
    }

    /// Sends the 200 to a caller (TS 24.281 22.3.2.1.1, on a 2xx). We write the info body ourselves, so it has no
    /// `<MKFC-GKTPs>` (step 1). `content` has the Warning and P-Answer-State headers (steps 3 and 6).
    pub fn accept_caller(
        &mut self,
        context: &mut CallContext<'_>,
        participant: &Participant,
        offer: &Description,
        granted: Option<Ssrcs>,
        content: Content,
    ) {
        let offered = offer.control().unwrap_or_default();
        let control = control_answer(self.service, &participant.party, offered, self.header_ssrc, granted);
        // Step 2: the SDP answer.
        let mut ours = build_answer(context, offer, &self.formats, participant.streams.ports, control);
        // The protection may have changed while the initiator waited.
        ours.set_secure(offer.is_secure());
        for (ours, offered) in ours.media.iter_mut().zip(&offer.media) {
            ours.direction = offered.direction.reversed();
        }
        let mut info = Info {
            session_type: Some(self.kind().session_type()),
            calling_group: Some(self.id.clone()),
            broadcast: self.info.broadcast,
            preconfigured_group: self.info.preconfigured_group.clone(),
            callout: self.callout_extension(context),
            ..Info::default()
        };
        if let Some(kind) = EmergencyKind::of(self.urgency) {
            info = info.with_indication(kind, self.kind().scope(), true);
        }
        let leg = participant.streams.leg;
        // Step 4: P-Asserted-Identity is the public service identity of the function that the caller has addressed.
        let identity = match self.legs.get(leg).and_then(|call_leg| call_leg.hop().server) {
            Some(_) => Function::Controlling.identity_in(self.service, &context.settings.domain),
            None => self.service.participating_psi(&context.settings.domain),
        };
        let content =
            content.header(Header::PAssertedIdentity, format_args!("<{identity}>")).parts([info.to_part(self.service)]);
        // Steps 7 and 9: send the 200, and start the session timer.
        self.legs.with(leg, |caller| caller.accept(context, ours, content, participant.partial_refusal.as_deref()));
    }

    fn authorise(&self, directory: &Directory, call_id: &str, join_request: &JoinRequest) -> Result<(), Refusal> {
        let (CallParty { user, profile, client_id, .. }, clause) = (&join_request.party, self.clause());
        let former = self.devices.get(&user.id).and_then(|devices| *devices.get(client_id)?);
        let former_session = former.and_then(|leg| self.legs.get(leg)?.session());
        if former_session.is_some_and(|session| session.dialog().call_id() == call_id) {
            return Err(Refusal::with_cause(Status::LOOP_DETECTED, Clause::sip("8.2.2.2"), "this call exists already"));
        }
        if let Some(bar) = self.bar_of(directory, &user.id).filter(|_| join_request.target.group().is_some()) {
            return Err(forbidden(WarningCode::NOT_A_MEMBER, clause, format_args!("{} {bar}", user.id)));
        }
        if join_request.permit.is_none() && !self.permits.contains_key(&user.id) {
            return Err(too_many_group_calls(join_request.service, &join_request.party, clause));
        }
        let refusal = |code, reason| Err(forbidden(code, clause, format_args!("{} {reason} {}", user.id, self.id)));
        match (&self.membership, &join_request.target, &self.stage) {
            _ if join_request.service != self.service => Err(no_such_call(clause)),
            (Membership::Group(_), JoinTarget::Session(_), _) => Err(no_such_call(clause)),
            (Membership::Adhoc(_), ..) if user.id == self.initiator => Ok(()),
            (Membership::Adhoc(selection), ..)
                if selection.members.contains(&user.id) && profile.allows(Right::AdhocParticipation) =>
            {
                Ok(())
            }
            (Membership::Adhoc(_), ..) => refusal(WarningCode::MAY_NOT_TAKE_PART, "is no member of"),
            (Membership::Group(group), _, GroupCallStage::New) if self.kind() == GroupCallKind::Prearranged => {
                match group.initiators.includes(&user.id) {
                    true => Ok(()),
                    false => refusal(WarningCode::MAY_NOT_INITIATE, "is not among the initiators of"),
                }
            }
            (Membership::Group(group), ..) if !group.joiners.includes(&user.id) => {
                refusal(WarningCode::MAY_NOT_JOIN, "is not among the joiners of")
            }
            (Membership::Group(_), ..) if former.is_none() && join_request.indications.is_none() && self.is_full() => {
                let reason = format_args!("{} has max-participants", self.id);
                Err(Refusal::with_warning(Status::BUSY_HERE, WarningCode::TOO_MANY_PARTICIPANTS, clause, reason))
            }
            (Membership::Group(_), ..) => Ok(()),
        }
    }

    fn authorise_subscriber(&self, service: Service, party: &CallParty) -> Result<(), Refusal> {
        let (user, clause) = (&party.user.id, conference_clause(self.service));
        if service != self.service {
            return Err(no_such_call(clause));
        }
        if self.is_broadcast() {
            let (code, reason) = (WarningCode::NO_ROSTER_IN_BROADCAST, "the call is a broadcast");
            return Err(Refusal::with_warning(Status::TEMPORARILY_UNAVAILABLE, code, clause, reason));
        }
        let has_right = match &self.membership {
            Membership::Adhoc(_) => party.profile.allows(Right::SeeAdhocParticipants),
            Membership::Group(group) => group.conference_subscribers.includes(user),
        };
        if !has_right {
            let reason = format_args!("{user} may not see who is in {}", self.id);
            return Err(forbidden(WarningCode::NO_ROSTER, clause, reason));
        }
        // The SUBSCRIBE of an invited user can overtake that user's 200, on another shard or node.
        if !self.has_leg(user) {
            return Err(forbidden(WarningCode::NO_ROSTER, clause, format_args!("{user} is not in the call")));
        }
        Ok(())
    }

    /// Removes the user's devices that are no longer registered. Otherwise a user could join again and again, each time
    /// as a new device.
    fn remove_deregistered_devices(&mut self, context: &mut CallContext<'_>, user: &Identity) {
        let bindings = context.state.bindings.of(user, context.now);
        let is_bound = |client_id: &str| {
            client_id == Binding::FIXED_CLIENT || bindings.iter().any(|binding| &*binding.client_id == client_id)
        };
        self.remove_devices(context, user, |client_id| !is_bound(client_id));
    }

    /// Makes the caller's leg, and connects its streams.
    fn add_caller_leg(
        &mut self,
        context: &mut CallContext<'_>,
        leg: LegId,
        reservation: Option<SessionReservation>,
        invite: &IncomingRequest,
        join_request: &JoinRequest,
    ) -> Result<Streams, Refusal> {
        let (service, hop, clause) = (self.service, join_request.return_hop, self.clause());
        let (contact, connect_info) =
            (focus_contact(service, hop, &context.identifiers.session_token()), self.connect_info());
        let incoming = IncomingLeg { leg, request: invite, hop, contact, reservation, connect_info, clause };
        let mut call_leg = incoming.build(context.identifiers, &mut context.request_context())?;
        let offered = common_formats(&join_request.offer);
        let is_shared = |kind| self.formats.stream(kind).and(offered.stream(kind)).is_some();
        let ports =
            call_leg.start_incoming(context, service, ReferResponse::WhenAccepted, &join_request.offer, is_shared);
        let ports = ports.map_err(|error| lack_of_resources(clause, &error.to_string()))?;
        context.commands.push((leg, Command::SetOwner(invite.key)));
        self.legs.add(call_leg);
        Ok(Streams::new(service, leg, ports))
    }
}
