//! The set-up of a back-to-back call, from the caller's request to its 200, with any redirection on the way.
//!
//! The step numbers are those of the originating participating function, in TS 24.281 10.2.2.3.1.1 (private call) and
//! 22.3.2.1.1 (ad hoc group call). The terminating participating function and the gateway use the same code.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::state::B2bua;
use crate::directory::{Function, Partner};
use crate::leg::{CallContext, CallResult, ReferResponse, TwoPartySetup, build_answer, open_paths};
use crate::procedure::affiliation::is_affiliated;
use crate::procedure::interconnect::{B2buaRole, RemoteFocus, partner_target, traffic_of};
use crate::procedure::private_call::forwarded_response_content;
use crate::procedure::{
    CALLEE, CALLER, CallParty, Clause, ForkTarget, PartialRefusal, Readmission, Refusal, RequestContext, info_of,
    no_controlling_function,
};
use crate::sip::{LegId, Rejection, ServerId, UriTarget};
use crate::state::LoopGuard;
use crate::time::{Moment, earliest};
use crate::wire::sdp::ControlParameters;
use crate::wire::sip::{Content, Header, Message, Status};
use crate::wire::{Description, Info, Part, WarningCode};

const MAX_REDIRECTIONS: u8 = 3;

/// The delay before each retry of an INVITE that has overtaken the caller's affiliation.
const AFFILIATION_RETRY_DELAYS: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(600), Duration::from_millis(1200)];

/// Added to calls.ring-time, so that the controlling function gives an unanswered call up before this server does.
const RINGING_MARGIN: Duration = Duration::from_secs(5);

/// The state of a back-to-back call until the callee's side answers.
pub struct B2buaSetup {
    pub shared: TwoPartySetup,
    pub partial_refusal: Option<Box<PartialRefusal>>,
    /// While this is held, a gateway recognises the INVITE if it comes back in a loop.
    pub _loop_guard: Option<LoopGuard>,
    pub redirections: u8,
    /// The target that was invited first. `None` after a redirection or a failover to another node.
    pub first_target: Option<ForkTarget>,
    /// How often the INVITE has been sent again because it overtook the caller's affiliation.
    pub affiliation_retries: usize,
    pub retry_at: Option<Moment>,
    /// The nodes that have not responded. `None` once any node has responded.
    pub silent_nodes: Option<Vec<ServerId>>,
    /// The caller's request, kept in case this node must take the place of the group's node.
    pub readmission: Option<Box<Readmission>>,
}

impl B2buaSetup {
    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.shared.deadline(), self.retry_at])
    }

    /// A client may call as soon as we have accepted its affiliation, but the affiliation reaches the group's server in
    /// a request of its own. Returns whether the INVITE was rejected for that reason and will be sent again.
    fn retry_after_affiliation(&mut self, context: &RequestContext<'_>, party: &CallParty, response: &Message) -> bool {
        let (service, group) = (self.shared.invitation.service, &self.shared.invitation.callee);
        let is_early = WarningCode::NOT_AFFILIATED.is_in(response) && is_affiliated(service, party, group, context);
        let delay = AFFILIATION_RETRY_DELAYS.get(self.affiliation_retries).filter(|_| is_early);
        let (Some(target), Some(delay)) = (&self.first_target, delay) else { return false };
        self.shared.fork.restart(target.clone());
        self.retry_at = Some(context.now + *delay);
        self.affiliation_retries += 1;
        true
    }
}

impl B2bua {
    pub fn start(&mut self, context: &mut CallContext<'_>, setup: &mut B2buaSetup) -> CallResult {
        context.media.set_urgency(self.urgency);
        // 10.2.2.3.1.2 steps 12 and 13. A REFER to a group or to an alias gets the controlling function's response.
        let calls_user = self.is_private() && setup.shared.invitation.info.calls_alias != Some(true);
        let refer_response = if calls_user { ReferResponse::AtOnce } else { ReferResponse::WhenAccepted };
        let ring_time = context.settings.ring_time + RINGING_MARGIN;
        setup.shared.start(context, &mut self.sides, refer_response, ring_time)?;
        self.send_due_messages(context, setup)
    }

    /// Sends the 100 and the INVITEs that are due. Fails when no target is left, or when the ring time is over.
    pub fn send_due_messages(&mut self, context: &mut CallContext<'_>, setup: &mut B2buaSetup) -> CallResult {
        setup.shared.handle_timeout(context, &mut self.sides.legs)?;
        if setup.retry_at.is_some() && !context.now.take_if_expired(&mut setup.retry_at) {
            return Ok(());
        }
        let TwoPartySetup { invitation, fork, .. } = &mut setup.shared;
        let control = self.forwarded_control(CALLER, &invitation.offer);
        let callee = if let B2buaRole::Terminating(party) = &self.role { Some(party) } else { None };
        let mapped_session = self.focus.session_token.as_deref();
        // 10.2.2.3.1.1 steps 17 and 19, and 22.3.2.1.1 steps 14 and 18: send the INVITE with our SDP offer.
        if let Err(refusal) =
            fork.send_due_invites(context, &mut self.sides, invitation, callee, mapped_session, control)
        {
            self.fail_over_to_next_node(context, setup, refusal)?;
            return self.send_due_messages(context, setup);
        }
        Ok(())
    }

    /// 10.2.2.3.1.1, on a 180. Other provisional responses are passed on in the same way.
    pub fn forward_provisional(
        &mut self,
        context: &mut CallContext<'_>,
        setup: &mut B2buaSetup,
        leg: LegId,
        response: &Message,
        source: SocketAddr,
    ) {
        setup.silent_nodes = None;
        if let Some(status) = setup.shared.record_provisional(leg, response) {
            self.map_session(context, response);
            // Steps 1 to 3: the response has the received P-Asserted-Identity and Warning headers.
            let content = self.with_identity(context, CALLEE, response, source, forwarded_response_content(response));
            let content = self.hide_topology_at_gateway(context, content);
            // Step 4.
            setup.shared.caller.send_progress(context, self.sides.leg(CALLER), status, content);
        }
    }

    /// Follows a redirection, tries again, or fails with the response for the caller (22.3.2.1.1, on a 4xx, 5xx or
    /// 6xx).
    pub fn handle_rejection(
        &mut self,
        context: &mut CallContext<'_>,
        setup: &mut B2buaSetup,
        leg: LegId,
        response: &Message,
    ) -> CallResult {
        let is_from_focus = self.focus_side() == CALLEE;
        self.sides.legs.remove(context, leg);
        setup.silent_nodes = None;
        match (response.status(), &self.role) {
            (Some(Status::MOVED_TEMPORARILY), B2buaRole::Originating(_)) => self.redirect(context, setup, response)?,
            (_, B2buaRole::Originating(party))
                if setup.retry_after_affiliation(&context.request_context(), party, response) => {}
            // A 300 tells the caller who holds an alias. A 302 is for the caller's participating function to follow.
            (Some(status @ (Status::MULTIPLE_CHOICES | Status::MOVED_TEMPORARILY)), _) if is_from_focus => {
                let contacts = response.headers(Header::Contact).filter(|_| status == Status::MOVED_TEMPORARILY);
                let content = forwarded_response_content(response).headers(Header::Contact, contacts);
                let rejection = Rejection { content, ..Rejection::new(status) };
                return Err(Refusal::routine(rejection, self.redirection_clause()).into());
            }
            _ if is_from_focus => setup.shared.fork.record_rejection(leg, &self.focus.partner, response)?,
            _ => setup.shared.fork.record_rejection(leg, &self.parties[CALLEE.index()], response)?,
        }
        self.send_due_messages(context, setup)
    }

    /// The target on `leg` has sent a 2xx. Cancels the other targets, connects the streams of both sides, and returns
    /// the SDP answer.
    pub fn connect_callee(
        &mut self,
        context: &mut CallContext<'_>,
        setup: &mut B2buaSetup,
        leg: LegId,
        sdp: Option<&Part>,
    ) -> Result<Description, Refusal> {
        setup.silent_nodes = None;
        if let B2buaRole::Terminating(callee) = &mut self.role {
            setup.shared.fork.record_answer(leg, callee);
        }
        self.sides.legs.keep_only_callee(context, leg);
        let mut answer = setup.shared.read_answer(context, sdp)?;
        if self.is_gateway() {
            answer.mask_addresses();
        }
        setup.shared.connect_streams(context, &mut self.sides, &answer)?;
        Ok(answer)
    }

    /// 10.2.2.3.1.1 and 22.3.2.1.1, on a 200: lets media cross in both directions, and sends the caller the 200.
    pub fn accept_caller(
        &mut self,
        context: &mut CallContext<'_>,
        setup: &B2buaSetup,
        response: &Message,
        source: SocketAddr,
        answer: &Description,
    ) {
        // Step 7 (ad hoc: step 8): start the media plane.
        self.header_ssrcs[CALLEE.index()] = answer.control().and_then(|control| control.header_ssrc);
        open_paths(context, [true; 2]);
        let info = info_of(response, self.service).filter(|_| self.focus_side() == CALLEE);
        self.apply_group_info(context, info.as_ref());
        // Step 5: our session identity is mapped to the one in the received Contact.
        self.map_session(context, response);
        // Steps 1, 3 and 4 (ad hoc: also step 6): Warning, P-Asserted-Identity and P-Answer-State.
        let content = self.hide_topology_at_gateway(context, self.success_content(context, response, source, info));
        // Step 2: the SDP answer.
        let (offer, ports) = (&setup.shared.invitation.offer, self.sides.streams[CALLER.index()].ports);
        let ours = build_answer(context, offer, answer, ports, self.forwarded_control(CALLEE, answer));
        // Steps 6 and 8 (ad hoc: steps 7 and 9): send the 200, and start the session timer.
        self.sides.leg(CALLER).accept(context, ours, content, setup.partial_refusal.as_deref());
    }

    /// The control parameters of one side's SDP, as we pass them to the other side. A user's priorities are limited to
    /// those of the user's profile.
    fn forwarded_control(&self, side: LegId, theirs: &Description) -> ControlParameters {
        let mut control = theirs.control().unwrap_or_default();
        if let Some(profile) = self.user().filter(|_| side != self.focus_side()).map(|party| &party.profile) {
            control.priority = control.priority.map(|asked| asked.min(profile.priority));
            control.reception_priority = control.reception_priority.map(|asked| asked.min(profile.reception_priority));
        }
        control
    }

    /// Applies the info body of the controlling function's 200. The body gives the call's urgency and the group. The
    /// identity of an ad hoc group is not known before this.
    fn apply_group_info(&mut self, context: &mut CallContext<'_>, info: Option<&Info>) {
        let Some(info) = info else { return };
        self.apply_stated_urgency(context, info);
        let Some(group) = info.calling_group.clone().filter(|_| !self.is_private()) else { return };
        if let (B2buaRole::Originating(party), None) = (&mut self.role, &self.shared_permit) {
            let permit = party.call_count.take();
            self.shared_permit = context.state.shared_permits.acquire(self.service, &party.user.id, &group, permit);
        }
        self.parties[CALLEE.index()] = group;
    }

    /// Maps our session identity to the session identity in the Contact of the controlling function's response.
    fn map_session(&mut self, context: &mut CallContext<'_>, response: &Message) {
        if self.focus_side() == CALLEE {
            let is_lasting = !self.is_private() && response.status().is_some_and(Status::is_success);
            let group = is_lasting.then_some(&self.parties[CALLEE.index()]);
            self.focus = RemoteFocus::of(self.focus.partner.clone(), response, group, context.state);
            let session_token = context.session_token(self.focus.session_token.as_deref());
            self.sides.leg(CALLER).set_session_identity(self.service, &session_token, group);
        }
    }

    /// The headers and bodies of our 200. In a group call, the originating participating function leaves `<MKFC-GKTPs>`
    /// out of the info body and asserts its own identity (22.3.2.1.1 steps 1 and 4 on a 2xx).
    fn success_content(
        &self,
        context: &CallContext<'_>,
        response: &Message,
        source: SocketAddr,
        info: Option<Info>,
    ) -> Content {
        let content = forwarded_response_content(response);
        if !matches!(self.role, B2buaRole::Originating(_)) || self.is_private() {
            return self.with_identity(context, CALLEE, response, source, content);
        }
        let content = content.with_bodies(Vec::from_iter(info.map(|info| info.to_part(self.service))));
        let identity = self.service.participating_psi(&context.settings.domain);
        content.header(Header::PAssertedIdentity, format_args!("<{identity}>"))
    }

    /// Follows a 302 (TS 24.281 6.3.2.1.8). The first INVITE is sent again, and already meets steps 2 to 9 and 11.
    fn redirect(
        &mut self,
        context: &mut CallContext<'_>,
        setup: &mut B2buaSetup,
        response: &Message,
    ) -> Result<(), Refusal> {
        let (clause, info) = (self.redirection_clause(), info_of(response, self.service));
        let named =
            response.uri_in(Header::Contact).zip(info.and_then(|info| Some((info.request_uri?, info.session_type))));
        let Some((contact, (request_uri, session_type))) = named else {
            let reason = format_args!("the 302 of {} lacks a Contact or a request-uri", self.focus.partner);
            return Err(no_controlling_function(clause, reason));
        };
        setup.redirections += 1;
        setup.first_target = None;
        if setup.redirections > MAX_REDIRECTIONS {
            let cause = format_args!("the call has been redirected more than {MAX_REDIRECTIONS} times");
            return Err(Refusal::with_cause(Status::LOOP_DETECTED, clause, cause));
        }
        let is_there = |partner: &&Arc<Partner>| {
            let route = &context.directory.partners.server(partner.server).route.target;
            let is_at = |target: UriTarget| partner.has_domain(&target.host) || target.host == route.host;
            partner.role.has(Function::Controlling)
                && (partner.identity_of(Function::Controlling, self.service) == contact
                    || UriTarget::of(contact).is_some_and(is_at))
        };
        let Some(partner) = context.directory.partners.all.iter().find(is_there) else {
            return Err(no_controlling_function(clause, format_args!("a 302 names {contact}, which is no partner")));
        };

        let info = &mut setup.shared.invitation.info;
        (info.request_uri, info.session_type) = (Some(request_uri), session_type.or(info.session_type.take()));
        self.traffic = traffic_of(info);
        let (function, caller) = (Function::Controlling, &setup.shared.invitation.caller);
        let (traffic, request_context) = (Some(self.traffic), &context.request_context());
        let mut target =
            partner_target(partner, function, self.service, traffic, caller, self.urgency, request_context)?;
        target.request_uri = contact.into();
        setup.shared.fork.restart(target);
        self.focus = RemoteFocus::unknown(partner.clone());
        Ok(())
    }

    fn redirection_clause(&self) -> Clause {
        Clause::of(self.service, "6.3.2.1.8", "6.3.2.1.10")
    }
}
