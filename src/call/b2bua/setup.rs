//! From the caller's INVITE to its 200, with any redirection on the way.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::state::B2bua;
use crate::directory::{Function, Partner, Passage, Traffic};
use crate::leg::{
    CallLeg, Context, Fork, Ports, ReleaseCause, Sessions, Streams, Subject, TRYING_DELAY, build_answer, open_paths,
};
use crate::procedure::emergency::PartialRefusal;
use crate::procedure::interconnect::{B2buaPlan, B2buaRole, Focus, reach_partner, traffic_of};
use crate::procedure::private_call::{no_answer, no_port, response_content, unusable_answer};
use crate::procedure::{
    CALLEE, CALLER, CallIdentifiers, CallKind, Clause, ForkTarget, Invitation, Party, Readmission, Refusal,
    RequestContext, focus, no_such_function, plain_contact, read_first_sdp,
};
use crate::sip::{Failure, Incoming, Leg, Rejection, ServerId, Target};
use crate::time::{Moment, earliest};
use crate::wire::multipart::Part;
use crate::wire::sdp::{ControlParameters, Description};
use crate::wire::sip::{Content, Message, Name, Status};
use crate::wire::warning::WarningCode;
use crate::wire::xml::extension::MediaStatement;
use crate::wire::xml::info::Info;
use crate::wire::xml::presence::Topic;

const MAX_REDIRECTIONS: u8 = 3;

/// Before each new try of an INVITE that has overtaken its caller's affiliation.
const AFFILIATION_WAITS: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(600), Duration::from_millis(1200)];

/// Beyond calls.ring-time, so that it is the controlling function that gives a call up.
const RINGING_MARGIN: Duration = Duration::from_secs(5);

pub struct Setup {
    pub invitation: Invitation,
    pub ringing: Fork,
    partial_refusal: Option<Box<PartialRefusal>>,
    _passage: Option<Passage>,
    redirections: u8,
    /// The first one that was invited, until a redirection.
    pub first_device: Option<ForkTarget>,
    waits: &'static [Duration],
    again_at: Option<Moment>,
    trying_at: Option<Moment>,
    ring_until: Option<Moment>,
    last_progress: Option<Status>,
    /// The nodes that have been silent. `None` once any has responded.
    pub silent: Option<Vec<ServerId>>,
    pub readmission: Option<Box<Readmission>>,
}

impl Setup {
    pub fn new(
        invitation: Invitation,
        devices: Vec<ForkTarget>,
        partial_refusal: Option<Box<PartialRefusal>>,
        passage: Option<Passage>,
        readmission: Option<Box<Readmission>>,
    ) -> Self {
        let first_device = devices.first().cloned();
        Self {
            invitation,
            ringing: Fork::new(devices),
            partial_refusal,
            _passage: passage,
            redirections: 0,
            first_device,
            waits: &AFFILIATION_WAITS,
            again_at: None,
            trying_at: None,
            ring_until: None,
            last_progress: None,
            silent: Some(Vec::new()),
            readmission,
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.trying_at, self.ring_until, self.again_at, self.ringing.deadline()])
    }

    /// A client may call as soon as we have taken its affiliation, which reaches the group's server by another way.
    /// Says whether the INVITE will be sent again for that reason.
    fn await_affiliation(&mut self, context: &Context<'_>, party: &Party, response: &Message) -> bool {
        let (invitation, device) = (&self.invitation, (&*party.user, Some(&*party.client)));
        let is_early = WarningCode::NOT_AFFILIATED.is_in(response)
            && context.directory.has(context.now, device, invitation.service, Topic::Groups, &invitation.callee);
        if !is_early {
            return false;
        }
        let (Some(first), [wait, later @ ..]) = (&self.first_device, self.waits) else { return false };
        self.ringing.start_again(vec![first.clone()]);
        (self.again_at, self.waits) = (Some(context.now + *wait), later);
        true
    }

    pub fn has_no_response(&self) -> bool {
        self.silent.is_some()
    }
}

impl B2bua {
    pub fn start(&mut self, context: &mut Context<'_>, sessions: &mut Sessions) -> Result<(), ReleaseCause> {
        context.media.set_urgency(self.urgency);
        let Some(setup) = &mut self.setup else { return Ok(()) };
        if let CallLeg::Lent(caller) = &mut sessions.caller {
            caller.attach(context);
            // 10.2.2.3.1.2 steps 12 and 13. Any other REFER gets the controlling function's response.
            if self.traffic == Traffic::PrivateCalls && setup.invitation.info.calls_alias != Some(true) {
                caller.answer_refer(&mut context.sip(), Content::new());
            }
        }
        sessions.caller.prepare_as_caller(context, self.service);
        let ports =
            Ports::connect(context, CALLER, &setup.invitation.offer, sessions.caller.hop().remote.ip(), |_| true);
        self.streams[CALLER.index()].ports = ports.map_err(|error| no_port(self.service, &error))?;
        setup.trying_at = Some(context.now + TRYING_DELAY);
        setup.ring_until = Some(context.now + context.settings.ring_time + RINGING_MARGIN);
        self.keep_ringing(context, sessions)
    }

    /// Sends whatever is due. The call fails when nobody is left to invite.
    pub fn keep_ringing(&mut self, context: &mut Context<'_>, sessions: &mut Sessions) -> Result<(), ReleaseCause> {
        let Some(control) = self.setup.as_ref().map(|setup| self.control_from(CALLER, &setup.invitation.offer)) else {
            return Ok(());
        };
        let Self { setup: Some(setup), station, focus, streams, .. } = self else { return Ok(()) };
        if context.now.expires(&mut setup.ring_until) {
            return Err(no_answer(self.service).into());
        }
        if context.now.expires(&mut setup.trying_at) {
            sessions.caller.trying(&mut context.sip());
        }
        if setup.again_at.is_some() && !context.now.expires(&mut setup.again_at) {
            return Ok(());
        }
        let names = focus.names(context.names);
        let callee = if let B2buaRole::Terminating(party) = station { Some(&*party) } else { None };
        let ports = &mut streams[CALLEE.index()].ports;
        let invited = (&setup.invitation, callee);
        match setup.ringing.advance(&mut context.with_names(&names), sessions, invited, ports, control) {
            Err(refusal) => {
                self.turn_to_next_node(context, sessions, refusal)?;
                self.keep_ringing(context, sessions)
            }
            Ok(()) => Ok(()),
        }
    }

    pub fn relay_progress(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        leg: Leg,
        (response, source): (&Message, SocketAddr),
    ) {
        let (Some(setup), Some(status)) = (&mut self.setup, response.status()) else { return };
        setup.ringing.note_response(leg);
        setup.silent = None;
        if status != Status::TRYING && setup.last_progress.replace(status) != Some(status) {
            setup.trying_at = None;
            self.map_session(context, sessions, response);
            let content = self.with_identity(context, CALLEE, (response, source), response_content(response));
            let content = self.shown(context, content);
            sessions.caller.progress(&mut context.sip(), status, content);
        }
    }

    pub fn handle_refusal(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        leg: Leg,
        response: &Message,
    ) -> Result<(), ReleaseCause> {
        let is_from_focus = self.focus_side() == CALLEE;
        let Some(setup) = &mut self.setup else { return Ok(()) };
        sessions.forget(leg);
        setup.silent = None;
        match (response.status(), &self.station) {
            (Some(Status::MOVED_TEMPORARILY), B2buaRole::Originating(_)) => self.redirect(context, response)?,
            (_, B2buaRole::Originating(party)) if setup.await_affiliation(context, party, response) => {}
            // A 300 names an alias's holder to the caller, and a 302 is for its participating function to follow.
            (Some(status @ (Status::MULTIPLE_CHOICES | Status::MOVED_TEMPORARILY)), _) if is_from_focus => {
                let contacts = response.headers(Name::Contact).filter(|_| status == Status::MOVED_TEMPORARILY);
                let content = response_content(response).headers(Name::Contact, contacts);
                return Err(Refusal::new(
                    Rejection { content, ..Rejection::new(status) },
                    self.redirection_clause(),
                    "",
                )
                .into());
            }
            _ if is_from_focus => setup.ringing.note_refusal(leg, self.service, &self.focus.partner, response)?,
            _ => setup.ringing.note_refusal(leg, self.service, &self.parties[CALLEE.index()], response)?,
        }
        self.keep_ringing(context, sessions)
    }

    pub fn handle_failure(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        leg: Leg,
        failure: Failure,
    ) -> Result<(), ReleaseCause> {
        let Some(setup) = &mut self.setup else { return Ok(()) };
        setup.ringing.note_failure(context, leg, self.service, failure);
        sessions.forget(leg);
        self.keep_ringing(context, sessions)
    }

    /// The callee has answered: opens the paths both ways, and answers the caller.
    pub fn connect(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        leg: Leg,
        (response, source): (&Message, SocketAddr),
        sdp: Option<Part>,
    ) -> Result<(), ReleaseCause> {
        let Some(setup) = &mut self.setup else { return Ok(()) };
        setup.silent = None;
        let (service, offer) = (self.service, &setup.invitation.offer);
        if let (B2buaRole::Terminating(party), Some(identity)) = (&mut self.station, setup.ringing.identity_on(leg)) {
            party.public_identity = identity.clone();
        }
        sessions.keep_only(&mut context.sip(), leg);
        let unusable = |error| unusable_answer(service, &error);
        let mut answer = read_first_sdp(service, sdp.as_ref(), context.settings).map_err(unusable)?;
        if matches!(self.station, B2buaRole::Gateway(_)) {
            answer.mask();
        }
        self.streams[CALLEE.index()].follow_answer(context, sessions.of(CALLEE), &answer).map_err(unusable)?;
        let accepted = |kind| self.streams[CALLEE.index()].ports.has(kind);
        let ports =
            Ports::connect(context, CALLER, offer, sessions.caller.hop().remote.ip(), accepted).map_err(unusable)?;
        // Only now, since a call without it counts as connected.
        let Some(setup) = self.setup.take() else { return Ok(()) };
        let offer = &setup.invitation.offer;
        self.streams[CALLER.index()].ports = ports;
        self.header_ssrcs[CALLEE.index()] = answer.control().and_then(|control| control.header_ssrc);
        open_paths(context, [true; 2]);

        let info = self.info_of(response).filter(|_| self.focus_side() == CALLEE);
        self.take_group(context, info.as_ref());
        self.map_session(context, sessions, response);
        let content = self.success_content(context, (response, source), info);
        let ours = build_answer(context, offer, &answer, ports, self.control_from(CALLEE, &answer));
        let partial_refusal = setup.partial_refusal.as_deref();
        let content = PartialRefusal::warn(partial_refusal, self.shown(context, content), &context.settings.domain);
        sessions.caller.accept(&mut context.sip(), ours, content);
        if let Some(partial_refusal) = partial_refusal {
            partial_refusal.explain(context, &mut sessions.caller);
        }
        Ok(())
    }

    /// What one side has said of the control channel, as the other is to hear it. A user's priority is its profile's
    /// at most.
    fn control_from(&self, side: Leg, theirs: &Description) -> ControlParameters {
        let mut control = theirs.control().unwrap_or_default();
        if let Some(profile) = self.user().filter(|_| side != self.focus_side()).map(|party| &party.profile) {
            control.priority = control.priority.map(|asked| asked.min(profile.priority));
            control.reception_priority = control.reception_priority.map(|asked| asked.min(profile.reception_priority));
        }
        control
    }

    /// The 200 of a group call names its group, which for an ad hoc call is news, and gives its urgency.
    fn take_group(&mut self, context: &mut Context<'_>, info: Option<&Info>) {
        let Some(info) = info else { return };
        self.follow_urgency(context, info);
        let Some(group) = info.calling_group.clone().filter(|_| !self.is_private()) else { return };
        if let (B2buaRole::Originating(party), None) = (&mut self.station, &self.seat) {
            self.seat = context
                .directory
                .seats
                .take((self.service, [party.user.id.clone(), group.clone()]), party.permit.take());
        }
        self.parties[CALLEE.index()] = group;
    }

    fn map_session(&mut self, context: &mut Context<'_>, sessions: &mut Sessions, response: &Message) {
        if self.focus_side() == CALLEE {
            let is_lasting = !self.is_private() && response.status().is_some_and(Status::is_success);
            let group = is_lasting.then_some(&self.parties[CALLEE.index()]);
            self.focus = Focus::of(self.focus.partner.clone(), response, group, context.directory);
            sessions.caller.rename(self.service, &self.focus.names(context.names), group);
        }
    }

    /// 22.3.2.1.1: the 200 of a group call has our identity, and an info body without MKFC-GKTPs.
    fn success_content(&self, context: &Context<'_>, response: (&Message, SocketAddr), info: Option<Info>) -> Content {
        let content = response_content(response.0);
        if !matches!(self.station, B2buaRole::Originating(_)) || self.is_private() {
            return self.with_identity(context, CALLEE, response, content);
        }
        let content = content.with_bodies(Vec::from_iter(info.map(|info| info.to_part(self.service))));
        content
            .header(Name::PAssertedIdentity, format_args!("<{}>", self.service.identity_in(&context.settings.domain)))
    }

    /// 6.3.2.1.8. Steps 2 to 9 and 11 hold of the first INVITE, which is sent again.
    fn redirect(&mut self, context: &mut Context<'_>, response: &Message) -> Result<(), Refusal> {
        let (clause, info) = (self.redirection_clause(), self.info_of(response));
        let Some(setup) = &mut self.setup else { return Ok(()) };
        let named =
            response.uri_in(Name::Contact).zip(info.and_then(|info| Some((info.request_uri?, info.session_type))));
        let (contact, (request_uri, session_type)) = named.ok_or_else(|| {
            no_such_function(clause, format_args!("the 302 of {} lacks a Contact or a request-uri", self.focus.partner))
        })?;
        setup.redirections += 1;
        setup.first_device = None;
        if setup.redirections > MAX_REDIRECTIONS {
            let cause = format_args!("the call has been redirected more than {MAX_REDIRECTIONS} times");
            return Err(Refusal::open(Status::LOOP_DETECTED, clause, cause));
        }
        let is_there = |partner: &&Arc<Partner>| {
            let route = &context.directory.partners.server(partner.server).route.target;
            let is_at = |target: Target| partner.has_domain(&target.host) || target.host == route.host;
            partner.role.has(Function::Controlling)
                && (partner.identity_of(Function::Controlling, self.service) == contact
                    || Target::of(contact).is_some_and(is_at))
        };
        let partner = context.directory.partners.all.iter().find(is_there);
        let partner = partner
            .ok_or_else(|| no_such_function(clause, format_args!("a 302 names {contact}, which is no partner")))?;

        let info = &mut setup.invitation.info;
        (info.request_uri, info.session_type) = (Some(request_uri), session_type.or(info.session_type.take()));
        self.traffic = traffic_of(info);
        let (function, kind) = ((&**partner, Function::Controlling), (self.service, Some(self.traffic)));
        let mut device =
            reach_partner(function, kind, &setup.invitation.caller, self.urgency, &context.request_context())?;
        device.retarget(contact);
        setup.ringing.start_again(vec![device]);
        self.focus = Focus::unknown(partner.clone());
        Ok(())
    }

    fn redirection_clause(&self) -> Clause {
        Clause::of(self.service, "6.3.2.1.8", "6.3.2.1.10")
    }
}

impl B2buaPlan {
    /// With the caller's link.
    pub fn carry_out(
        self,
        invite: &Incoming,
        names: &dyn CallIdentifiers,
        request_context: &mut RequestContext<'_>,
    ) -> Result<(CallLeg, B2bua), Refusal> {
        let Self {
            invitation,
            station,
            devices,
            way_back,
            urgency,
            reservation,
            partial_refusal,
            seat,
            passage,
            sender,
            ..
        } = self;
        let readmission = sender.map(|sender| Readmission { request: invite.clone().into(), sender }.into());
        let (service, info) = (invitation.service, &invitation.info);
        let contact = match station.called_function() {
            Function::Controlling => focus(service, way_back, names),
            Function::Terminating => plain_contact(service, way_back),
        };
        let subject = Subject::of(info, info.request_uri.as_ref());
        let caller = CallLeg::to_caller(
            (service, invite, way_back),
            reservation.map(|reservation| (reservation, subject)),
            contact,
            names,
            request_context,
        )?;
        let bridge = B2bua {
            service,
            station,
            traffic: traffic_of(info),
            kind: info.session_type.as_ref().map_or(CallKind::Unknown, CallKind::of),
            parties: [invitation.caller.clone(), invitation.callee.clone()],
            called_alias: info.called_alias.clone(),
            focus: self.focus,
            seat,
            urgency,
            is_clear_for_raiser: info.callout.media == Some(MediaStatement::NoKey),
            streams: [CALLER, CALLEE].map(|leg| Streams::new(service, leg, Ports::default())),
            header_ssrcs: [invitation.offer.control().and_then(|control| control.header_ssrc), None],
            last_petition: None,
            setup: Some(Setup::new(invitation, devices, partial_refusal, passage, readmission).into()),
        };
        Ok((caller, bridge))
    }
}
