//! The originating side of an on-demand call, from the INVITE to its final response (TS 24.281 10.2.2.2, TS 24.379
//! 11.1.1.2). Some error responses lead to another INVITE.

use std::time::Duration;

use crate::client::call_options::Target;
use crate::client::core::emergency::{CallPriority, InitialUrgency, RetryAction, RetryTimer};
use crate::client::core::headers_and_bodies::{caller_preferences, common_info, info_in};
use crate::client::core::keep_alive::start_probing;
use crate::client::core::media_keys::OutgoingKey;
use crate::client::core::registration::{MAX_REGISTRATIONS, RegistrationEvent};
use crate::client::core::{Context, offer};
use crate::client::{CallKind, CallOptions, Delay, EndReason, Event, Refusal};
use crate::sip::Session;
use crate::time::{Moment, earliest};
use crate::wire::sip::{Content, Header, Message, Method, Status};
use crate::wire::xml::{CalloutExtension, MediaStatement, RequestId, resource_lists};
use crate::wire::{Identity, Info, Urgency, WarningCode};

/// The longest time that a call may ring. The server gives up much earlier, so this matters only if the server is gone.
pub const RING_TIMEOUT: Duration = Duration::from_secs(11 * 60);

/// An outgoing call that has not been answered yet. One attempt may send several INVITEs.
pub struct CallAttempt {
    pub options: CallOptions,
    pub has_rung: bool,
    pub initial: InitialUrgency,
    pub key: OutgoingKey,
    /// The number of digest challenges that the current INVITE has received.
    challenges: u8,
    /// Set while we wait to register again. Holds the response which showed that the server had lost our registration.
    /// The INVITE is sent again once the registration has succeeded.
    lost_registration: Option<Refusal>,
    /// The number of failed registration cycles that an urgent call has waited through.
    delays: u8,
    /// The user who holds the functional alias that we called, once the server's 300 response has named the user.
    pub holder: Option<Identity>,
    /// The ID that a signed error response must repeat, to prove that the response belongs to this call.
    request_id: Option<RequestId>,
    /// Set for an emergency call, which is retried until the server has accepted or finally rejected the call.
    retry: Option<RetryTimer>,
    /// The number of times that we have registered again because the server had lost our registration.
    registrations: u8,
    /// The number of times that the callee has rejected the key of an emergency call.
    refused_keys: u8,
    /// The time at which we give up on the INVITE, even if its transaction is still running.
    answer_by: Moment,
}

/// The longest wait for a 180 or a final response. A server that has sent only 100 has no device ringing, and gives up
/// on silent devices after 32 s.
const PROCEEDING_TIMEOUT: Duration = Duration::from_secs(70);

/// Each retry has a new key. So if the callee still rejects the key after two retries, the cause is not a replay.
const MAX_REFUSED_KEYS: u8 = 2;

impl CallAttempt {
    pub fn start(
        context: &mut Context,
        options: &CallOptions,
        initial: InitialUrgency,
        key: OutgoingKey,
    ) -> (Self, Session) {
        let may_use_clear = key.is_secure()
            && (options.kind.is_group() || context.device.config.protection.media.allows_clear(initial.urgency));
        let mut attempt = Self {
            request_id: initial.request_id.or_else(|| may_use_clear.then(|| context.next_request_id())),
            retry: initial.raises_emergency().then(|| RetryTimer::new(context.now)),
            registrations: 0,
            refused_keys: 0,
            answer_by: context.now,
            options: options.clone(),
            has_rung: false,
            initial,
            key,
            challenges: 0,
            lost_registration: None,
            delays: 0,
            holder: None,
        };
        let session = attempt.start_session(context);
        (attempt, session)
    }

    pub fn awaits_registration(&self) -> bool {
        self.lost_registration.is_some()
    }

    /// Sends the INVITE again if the call was waiting for the registration. Returns a reason if the call ends.
    pub fn handle_registration(
        &mut self,
        context: &mut Context,
        session: &mut Session,
        event: RegistrationEvent,
    ) -> Option<EndReason> {
        let Some(refusal) = &self.lost_registration else {
            if !event.is_failure() {
                self.expedite_retry(context.now);
            }
            return None;
        };
        let keeps_waiting = self.retry.is_some() && event == RegistrationEvent::Delayed;
        if keeps_waiting || (self.initial.urgency.is_raised() && event.is_worth_waiting(&mut self.delays)) {
            return None;
        }
        if event.is_failure() {
            return Some(EndReason::Refused(refusal.clone()));
        }
        self.registrations += 1;
        self.restart(context, session)
    }

    pub fn handle_ringing(&mut self, context: &mut Context) {
        if !std::mem::replace(&mut self.has_rung, true) {
            context.emit(Event::Ringing);
        }
        self.answer_by = context.now + RING_TIMEOUT;
        self.retry.iter_mut().for_each(RetryTimer::stop_while_ringing);
    }

    /// Handles a temporary failure: no response, a temporary error response, or the loss of a ringing call. An
    /// emergency call is retried later. Any other call ends with the returned reason.
    pub fn handle_failure(&mut self, context: &mut Context, delay: Delay) -> Option<EndReason> {
        let Some(retry) = &mut self.retry else {
            let Delay::Refused(refusal) = delay else { return Some(EndReason::ServerLost) };
            return Some(EndReason::Refused(refusal));
        };
        retry.schedule_retry(context, delay).into_iter().for_each(|delay| context.emit(Event::EmergencyDelayed(delay)));
        (self.has_rung, self.answer_by) = (false, context.now + PROCEEDING_TIMEOUT);
        None
    }

    /// Tells the user that this call replaces an emergency call which was lost.
    pub fn report_lost_call(&mut self, context: &mut Context) {
        let delay = self.retry.as_mut().and_then(|retry| retry.report_once(Delay::CallLost));
        delay.into_iter().for_each(|delay| context.emit(Event::EmergencyDelayed(delay)));
    }

    pub fn expedite_retry(&mut self, now: Moment) {
        self.retry.iter_mut().for_each(|retry| retry.expedite_retry(now));
    }

    pub fn handle_timeout(&mut self, context: &mut Context, session: &mut Session) -> Option<EndReason> {
        if self.answer_by <= context.now {
            session.end(&mut context.sip(), &Content::new());
            return self.handle_failure(context, Delay::NoAnswer);
        }
        let due = self.retry.as_mut()?.poll(context, session.outstanding_request())?;
        let (RetryAction::Retry(delay) | RetryAction::Retransmitted(delay)) = &due;
        delay.iter().for_each(|delay| context.emit(Event::EmergencyDelayed(delay.clone())));
        if let RetryAction::Retry(_) = due { self.restart(context, session) } else { None }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([Some(self.answer_by), self.retry.as_ref().and_then(RetryTimer::deadline)])
    }

    /// Handles a final error response to the INVITE. Returns a reason if the call ends, and `None` if another INVITE
    /// has been sent or will be sent.
    pub fn handle_refusal(
        &mut self,
        context: &mut Context,
        session: &mut Session,
        priority: &mut CallPriority,
        response: &Message,
    ) -> Option<EndReason> {
        let (refusal, config) = (Refusal::of(response), &context.device.config);
        let needs_registration = refusal.needs_registration() && config.registers();
        let is_redirected =
            response.status() == Some(Status::MULTIPLE_CHOICES) && self.options.calls_alias && self.holder.is_none();
        let info = info_in(response, self.options.service).unwrap_or_default();
        // The response states the urgency, because the group call that we would join may be an emergency call.
        let may_use_clear = self.may_use_clear(context, info.urgency()) && self.is_authentic(context, &info);
        let max_registrations = if self.retry.is_some() { MAX_REGISTRATIONS } else { 1 };
        if context.accept_challenge(response, &mut self.challenges) {
            self.send_invite(context, session);
        } else if needs_registration && self.registrations < max_registrations {
            self.lost_registration = Some(refusal);
            self.retry.iter_mut().for_each(|retry| retry.await_registration(context.now));
        } else if let Some(holder) = info.request_uri.filter(|_| is_redirected) {
            self.holder = Some(holder);
            return self.restart(context, session);
        } else if response.status() == Some(Status::FORBIDDEN)
            && priority.drop_inherited_urgency(context, &mut self.initial)
        {
            self.retry = None;
            return self.restart(context, session);
        } else if response.status() == Some(Status::NOT_ACCEPTABLE_HERE) && may_use_clear {
            self.retry_in_clear(context, session, OutgoingKey::Clear);
        } else if self.retry.is_some()
            && refusal.warning_code() == Some(WarningCode::KEY_MESSAGE_REFUSED.0)
            && self.refused_keys < MAX_REFUSED_KEYS
        {
            // A restarted server forwards a retransmitted INVITE again. The callee then rejects the key as a replay.
            self.refused_keys += 1;
            return self.handle_failure(context, Delay::Refused(refusal));
        } else if refusal.is_temporary() {
            return self.handle_failure(context, Delay::Refused(refusal));
        } else {
            return Some(EndReason::Refused(refusal));
        }
        None
    }

    pub fn may_use_clear(&self, context: &Context, urgency: Urgency) -> bool {
        self.key.is_secure() && context.device.config.protection.media.allows_clear(self.initial.urgency.max(urgency))
    }

    pub fn retry_in_clear(&mut self, context: &mut Context, session: &mut Session, key: OutgoingKey) {
        (self.challenges, self.key) = (0, key);
        *session = self.start_session(context);
    }

    /// Whether a 488 response really says that the callee lacks the key. Anyone on the path can forge a 488. When XML
    /// bodies are signed, only the server can repeat the request ID of this call.
    fn is_authentic(&self, context: &Context, refusal: &Info) -> bool {
        let is_signed =
            refusal.callout.media == Some(MediaStatement::NoKey) && refusal.callout.request_id == self.request_id;
        is_signed || !context.device.config.protection.integrity
    }

    /// Sends a new INVITE with a newly chosen key, because the callee or the urgency may have changed.
    fn restart(&mut self, context: &mut Context, session: &mut Session) -> Option<EndReason> {
        match OutgoingKey::choose(context, &self.options, self.holder.as_ref(), self.initial.urgency) {
            Ok(key) => (self.challenges, self.key) = (0, key),
            Err(error) => return Some(error.end_reason()),
        }
        *session = self.start_session(context);
        None
    }

    /// Sends an INVITE with a new Call-ID, and returns the new session.
    fn start_session(&mut self, context: &mut Context) -> Session {
        (self.lost_registration, self.answer_by) = (None, context.now + PROCEEDING_TIMEOUT);
        self.retry.iter_mut().for_each(|retry| retry.record_sent(context.now));
        let target = match &self.options.target {
            Target::Session(session) => session.clone(),
            _ => context.device.service_identity(self.options.service),
        };
        let mut session = context.outgoing_session(self.options.service, &target);
        start_probing(context, &mut session, self.options.service, self.initial.urgency);
        self.send_invite(context, &mut session);
        session
    }

    fn send_invite(&self, context: &mut Context, session: &mut Session) {
        let (device, options, service) = (&context.device, &self.options, self.options.service);
        let (request_id, media) = (self.request_id, self.key.statement());
        let mut info = Info {
            calls_alias: (options.calls_alias && self.holder.is_none()).then_some(true),
            called_alias: self.holder.as_ref().and(options.callee().cloned()),
            end_to_end_security: (options.kind == CallKind::Adhoc && self.key.is_secure()).then_some(true),
            callout: CalloutExtension { request_id, media, ..CalloutExtension::default() },
            ..common_info(options, device)
        };
        let mut list = None;
        match (&options.target, options.kind) {
            (Target::One(group), CallKind::Prearranged | CallKind::Chat) => info.request_uri = Some(group.clone()),
            (Target::One(group), _) if options.calls_alert_group => info.request_uri = Some(group.clone()),
            (Target::One(callee), _) => list = Some(resource_lists::to_part([self.holder.as_ref().unwrap_or(callee)])),
            (Target::List(users), _) => list = Some(resource_lists::to_part(users)),
            (Target::Criteria(_) | Target::Session(_), _) => {}
        }
        let info = self.initial.add_indications(context, options.kind.scope(), info);
        let content = caller_preferences(options)
            .fold(device.identity_header(), |content, (name, value)| content.header(name, value))
            .header(Header::PPreferredService, service.names().icsi)
            .parts([info.to_part(service)].into_iter().chain(list))
            .merge(self.initial.content(context, service));
        let offer = self.key.apply_to_offer(offer::offer(context, options));
        let content = context.add_credentials(Method::Invite, session.dialog().remote_target(), content);
        session.invite(&mut context.sip(), offer, content);
    }
}
