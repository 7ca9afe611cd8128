//! The client's side of a pre-established session, which carries one call at a time (TS 24.379 clause 8, TS 24.380
//! 9.2.2).

mod control;
mod refer;
mod stale_filter;

use std::time::Duration;

use self::stale_filter::{ConnectKey, StaleFilter};
use super::call::Call;
use super::emergency::CallPriority;
use super::keep_alive::MediaKeepAlive;
use super::media_keys::{OutgoingKey, media_key_ring};
use super::registration::RegistrationEvent;
use super::{
    Action, CallNumber, CallProperties, Context, DeferredAction, GroupAction, LEG, MediaSource, Output,
    headers_and_bodies, offer,
};
use crate::client::{CallKind, CallOptions, ClientError, EndReason, Event, Refusal, Update};
use crate::sip::{self, Branch, Rejection, Reoffer, Session, SessionEvent};
use crate::time::{Moment, earliest};
use crate::wire::sip::{AnswerMode, Content, Header, Method, Status};
use crate::wire::{Description, Info, Part, Service};

/// The pause before a lost session is set up again. The pause doubles with each consecutive failure.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_DOUBLINGS: u8 = 8;

/// One pre-established session. The value outlives the SIP session, and sets a new SIP session up after a loss.
pub struct PreEstablishedSession {
    /// The number in the session's dialog tag. It comes from the same number space as the call numbers.
    id: CallNumber,
    pub service: Service,
    /// The SIP session. `None` while there is no SIP session, and while the active call owns the SIP session.
    session: Option<Session>,
    pub active: Option<Box<ActiveCall>>,
    /// The server's SDP, once the server has answered.
    theirs: Option<Description>,
    pub sources: Vec<MediaSource>,
    keep_alive: MediaKeepAlive,
    /// The time at which a lost session is set up again.
    open_at: Option<Moment>,
    challenges: u8,
    failures: u8,
    refer: Option<Box<Refer>>,
    stale_filter: StaleFilter,
}

/// The call that a pre-established session currently carries.
pub struct ActiveCall {
    pub id: CallNumber,
    pub call: Call,
    phase: Phase,
    /// The call's session identity, once the server has sent the identity.
    identity: Option<String>,
}

/// The progress of a call on a pre-established session.
enum Phase {
    /// We have sent a REFER, and wait for the Connect.
    Referring(Box<CallOptions>),
    /// The server has offered a call, and we have not answered yet.
    Ringing,
    /// We have answered the re-INVITE, and wait for the Connect.
    Answered,
    Connected(ConnectKey),
}

/// A REFER that awaits its final response.
struct Refer {
    branch: Branch,
    /// The content is kept so that the REFER can be sent again after a digest challenge.
    content: Content,
    challenges: u8,
    purpose: ReferPurpose,
    /// Whether a provisional response has arrived.
    has_progress: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ReferPurpose {
    Start,
    /// The REFER was to start a call that is no longer wanted. A REFER to leave the call could overtake this REFER, and
    /// so waits for a response.
    Unwanted,
    Leave,
}

impl PreEstablishedSession {
    pub fn new(id: CallNumber, service: Service) -> Self {
        Self {
            id,
            service,
            session: None,
            active: None,
            theirs: None,
            sources: Vec::new(),
            keep_alive: MediaKeepAlive::default(),
            open_at: None,
            challenges: 0,
            failures: 0,
            refer: None,
            stale_filter: StaleFilter::default(),
        }
    }

    /// Whether the session's first INVITE still awaits its final response.
    pub fn is_opening(&self) -> bool {
        self.session.is_some() && self.theirs.is_none() && self.failures == 0
    }

    pub fn is_free(&self) -> bool {
        self.theirs.is_some()
            && self.refer.is_none()
            && self.session.as_ref().is_some_and(|session| !session.has_queued_reinvites())
    }

    /// Releases this session if its SIP Call-ID is the one that an INVITE has replaced. A session that has meanwhile
    /// got a call stays.
    pub fn release_if_replaced(&mut self, context: &mut Context, call_id: &str) {
        if self.session.as_ref().is_some_and(|session| session.dialog().call_id() == call_id) {
            self.close_and_retry(context, EndReason::Preempted);
        }
    }

    /// Sends the INVITE that sets the session up, unless the session exists.
    pub fn open(&mut self, context: &mut Context) {
        if self.session().is_some() {
            return;
        }
        let target = format!("sip:{}-session@{}", self.service.names().prefix, context.device.config.domain);
        context.call = self.id;
        let session = context.outgoing_session(self.service, &target);
        (self.session, self.open_at, self.challenges) = (Some(session), None, 0);
        self.send_invite(context);
    }

    pub fn handle_registration(&mut self, context: &mut Context, event: RegistrationEvent) {
        match (&mut self.active, &mut self.session) {
            _ if event.is_failure() => {}
            (Some(active), _) => _ = active.call.handle_registration(context, event),
            // The server still sends media to the old NAT mappings, so a new session is needed.
            (_, Some(_)) if event == RegistrationEvent::NewFlow => self.close_and_retry(context, EndReason::HungUp),
            // The refresh finds out whether the server has restarted and lost the session.
            (_, Some(session)) => session.send_refresh(&mut context.sip()),
            (None, None) => self.open(context),
        }
    }

    /// Ends the session and its call, and schedules the set-up of a new session.
    pub fn close_and_retry(&mut self, context: &mut Context, reason: EndReason) {
        self.close(context, reason.clone());
        self.open_at = Some(context.now + FIRST_PAUSE * (1 << self.failures.min(MAX_DOUBLINGS)));
        self.failures = self.failures.saturating_add(1);
        context.report(Update::SessionLost(self.service, reason));
    }

    pub fn close(&mut self, context: &mut Context, reason: EndReason) {
        self.finish_call(context, reason);
        let content = context.device.identity_header();
        if let Some(mut session) = self.session.take() {
            session.end(&mut context.sip(), &content);
        }
        self.abandon_refer(context);
        (self.theirs, self.sources, self.keep_alive, self.open_at) = Default::default();
    }

    pub fn act(&mut self, context: &mut Context, action: Action) -> Result<(), ClientError> {
        let active = self.active.as_mut().ok_or(ClientError::Ended)?;
        let session = &mut active.call.session;
        match (action, &active.phase) {
            (Action::Answer, Phase::Ringing) => {
                let reoffer = session.take_deferred().ok_or(ClientError::NotRinging)?;
                let content = context.device.identity_header();
                session.accept_reoffer(&mut context.sip(), reoffer, content, |_| ());
                active.phase = Phase::Answered;
            }
            (action @ (Action::Decline | Action::HangUp | Action::MakeWay), Phase::Ringing) => {
                let (rejection, reason) = match action {
                    Action::MakeWay => (Rejection::new(Status::BUSY_HERE), EndReason::Preempted),
                    _ => (headers_and_bodies::declined(), EndReason::HungUp),
                };
                if let Some(reoffer) = session.take_deferred() {
                    session.reject_reoffer(&mut context.sip(), reoffer, rejection);
                }
                self.finish_call(context, reason);
            }
            (Action::Group(GroupAction::EndForAll), Phase::Connected(_)) if active.call.kind == CallKind::Adhoc => {
                let content = Content::new().header(Header::Reason, headers_and_bodies::RELEASE_FOR_ALL);
                self.leave(context, EndReason::HungUp, content);
            }
            (action, _) => {
                let end_reason = active.call.act(context, action)?;
                self.leave_if_ended(context, end_reason);
            }
        }
        Ok(())
    }

    pub fn handle_event(&mut self, context: &mut Context, event: sip::TransactionEvent) {
        if let sip::TransactionEvent::Response { branch, .. } | sip::TransactionEvent::Failed { branch, .. } = &event
            && self.refer.as_ref().is_some_and(|refer| refer.branch == *branch)
        {
            return self.handle_refer_response(context, event);
        }
        let event = match (&mut self.active, &mut self.session) {
            (Some(active), _) => active.call.route_event(context, event),
            (_, Some(session)) => session.handle_event(&mut context.sip(), event),
            (None, None) => return context.commands.extend(event.default_command().map(|command| (LEG, command))),
        };
        if let Some(event) = event {
            self.handle_session_event(context, event);
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        self.keep_alive.handle_timeout(context, self.service, &self.sources);
        if context.now.take_if_expired(&mut self.open_at) {
            self.open(context);
        }
        if let Some(event) = self.session().and_then(|session| session.handle_timeout(&mut context.sip())) {
            self.handle_session_event(context, event);
        }
        let end_reason = self.active.as_mut().and_then(|active| active.call.handle_timeout(context));
        self.leave_if_ended(context, end_reason);
    }

    pub fn deadline(&self) -> Option<Moment> {
        let call = self.active.as_ref().and_then(|active| active.call.deadline());
        earliest([call, self.session.as_ref().and_then(Session::deadline), self.open_at, self.keep_alive.deadline()])
    }

    fn session(&mut self) -> Option<&mut Session> {
        self.active.as_mut().map(|active| &mut active.call.session).or(self.session.as_mut())
    }

    fn send_invite(&mut self, context: &mut Context) {
        let (Some(session), service, device) = (&mut self.session, self.service, &context.device) else { return };
        let info = Info { client_id: Some(device.client_id.clone()), ..Info::default() };
        let content = device
            .service_headers(service)
            .header(Header::Supported, "norefersub, replaces")
            .parts([info.to_part(service)]);
        // The offer carries no key. It says only whether the calls on the session are protected.
        let key = media_key_ring(&device.config).map_or(OutgoingKey::Clear, |_| OutgoingKey::Group(None));
        let mut offer = key.apply_to_offer(offer::offer(context, &CallOptions::adhoc(service, [])));
        // Without an SSRC in the offer, the server gives each call an SSRC of its own.
        offer.media.iter_mut().for_each(|media| media.control.header_ssrc = None);
        let content = context.add_credentials(Method::Invite, session.dialog().remote_target(), content);
        session.invite(&mut context.sip(), offer, content);
    }

    fn handle_session_event(&mut self, context: &mut Context, event: SessionEvent) {
        if let SessionEvent::Answered(_, Some(sdp), _)
        | SessionEvent::Reanswered(sdp)
        | SessionEvent::ReinviteAccepted(_, Some(sdp))
        | SessionEvent::Reoffered(Reoffer { sdp: Some(sdp), .. }) = &event
        {
            self.apply_remote_sdp(context, sdp);
        }
        match event {
            SessionEvent::Answered(..) if self.theirs.is_none() => {
                self.close_and_retry(context, EndReason::UnusableMedia)
            }
            SessionEvent::Answered(..) => {
                self.failures = 0;
                context.report(Update::SessionReady(self.service));
            }
            SessionEvent::Rejected(response) if context.accept_challenge(&response, &mut self.challenges) => {
                self.send_invite(context)
            }
            SessionEvent::Rejected(response) => {
                self.close_and_retry(context, EndReason::Refused(Refusal::of(&response)))
            }
            SessionEvent::Failed(_) | SessionEvent::Lost(_) => self.close_and_retry(context, EndReason::ServerLost),
            SessionEvent::Bye(bye) => {
                self.close_and_retry(context, headers_and_bodies::end_reason_in(&bye.message, self.service))
            }
            SessionEvent::ReofferCancelled => self.finish_call(context, EndReason::Cancelled),
            SessionEvent::Reoffered(reoffer) if is_invitation(&reoffer, self.service) => {
                self.handle_call_offer(context, reoffer)
            }
            event => match (&mut self.active, &mut self.session, event) {
                (Some(active), _, event) => {
                    let end_reason = active.call.handle_session_event(context, event);
                    self.leave_if_ended(context, end_reason);
                }
                (_, Some(session), SessionEvent::Reoffered(reoffer)) => {
                    session.accept_reoffer(&mut context.sip(), reoffer, Content::new(), |_| ())
                }
                _ => {}
            },
        }
    }

    /// Applies the server's SDP. An SDP without a control channel is useless here, and is ignored.
    fn apply_remote_sdp(&mut self, context: &mut Context, sdp: &Part) {
        let usable = offer::read(self.service, sdp).ok().filter(|theirs| theirs.control().is_some());
        let Some(theirs) = usable else { return };
        let sources = offer::sources_in(&theirs);
        if sources != self.sources {
            self.sources = sources;
            self.keep_alive.start(context, self.service, &self.sources);
        }
        self.theirs = Some(theirs);
    }

    /// Handles the re-INVITE that offers a call with manual commencement (6.3.2.2.6.3).
    fn handle_call_offer(&mut self, context: &mut Context, reoffer: Reoffer) {
        let has_capacity = self.free_for_new_call(context);
        let read = CallProperties::read(&context.device.config, reoffer.message());
        let Some(session) = &mut self.session else { return };
        match read {
            Ok((call_info, bodies)) if has_capacity => {
                session.defer(&mut context.sip(), reoffer, Some(Status::RINGING));
                let priority = CallPriority::incoming(&call_info, bodies.info.calling_group);
                self.start_call(context, call_info, priority, Phase::Ringing);
                context.emit(Event::Incoming(AnswerMode::Manual));
            }
            Ok(_) => session.reject_reoffer(&mut context.sip(), reoffer, Rejection::new(Status::BUSY_HERE)),
            Err(rejection) => session.reject_reoffer(&mut context.sip(), reoffer, rejection),
        }
    }

    /// Creates the active call, which takes over the SIP session. An incoming call gets its number here.
    fn start_call(&mut self, context: &mut Context, call_info: CallProperties, priority: CallPriority, phase: Phase) {
        let Some(session) = self.session.take() else { return };
        let call = Call::on_pre_established(context.now, &call_info, session, priority);
        if !call_info.is_outgoing {
            context.call = context.next_call();
            context.outputs.push_back(Output::NewCall(context.call, call_info));
        }
        self.active = Some(ActiveCall { id: context.call, call, phase, identity: None }.into());
    }

    /// Frees the session, because the server has given the session to another call. Returns whether the device has
    /// capacity for that call.
    fn free_for_new_call(&mut self, context: &mut Context) -> bool {
        self.fall_back_to_on_demand(context);
        let has_capacity = self.active.is_some() || !context.has_max_calls;
        self.finish_call(context, EndReason::RemoteHangUp);
        has_capacity
    }

    /// Moves an outgoing call whose REFER cannot succeed out of the session, so that the agent places the call on
    /// demand.
    fn fall_back_to_on_demand(&mut self, context: &mut Context) {
        let referring = self.active.take_if(|active| matches!(active.phase, Phase::Referring(_))).map(|active| *active);
        if let Some(ActiveCall { id, call, phase: Phase::Referring(options), .. }) = referring {
            self.mark_refer_unwanted();
            self.session = Some(call.session);
            context.deferred.push(DeferredAction::PlaceAgain(id, options, None));
        }
    }

    /// Leaves the active call if the call has ended. Must run after each input to the call.
    fn leave_if_ended(&mut self, context: &mut Context, end_reason: Option<EndReason>) {
        if let Some(reason) = end_reason.or_else(|| self.active.as_ref()?.call.automatic_end()) {
            let content = headers_and_bodies::bye_reason_header(&reason);
            self.leave(context, reason, content);
        }
    }

    /// Ends the active call locally and tells the user. Sends no request to release the call.
    fn finish_call(&mut self, context: &mut Context, reason: EndReason) {
        let Some(ActiveCall { mut call, phase, .. }) = self.active.take().map(|active| *active) else { return };
        call.finish(context, reason);
        call.session.terminate_deferred(&mut context.sip());
        call.session.cancel_reinvites(&mut context.sip());
        if let Phase::Connected(key) = phase {
            self.stale_filter.add_ended_call(context.now, key);
        }
        if self.awaits_response() {
            self.abandon_refer(context);
        }
        self.stale_filter.retire_senders(context.now);
        self.session = Some(call.session);
    }
}

/// Whether a re-INVITE offers a new call. Any other re-INVITE belongs to the active call, or to the session itself.
fn is_invitation(reoffer: &Reoffer, service: Service) -> bool {
    let info = headers_and_bodies::info_in(reoffer.message(), service);
    info.is_some_and(|info| info.session_type.is_some() && info.calling_user.is_some())
}
