//! The originating side of an on-demand call, from the INVITE to its final response (TS 24.281 10.2.2.2, TS 24.379
//! 11.1.1.2). Some error responses lead to another INVITE.

use std::time::Duration;

use crate::client::core::emergency::{Due, Opening, Pending, Stake};
use crate::client::core::keep_alive::keep_probing;
use crate::client::core::keying::Keying;
use crate::client::core::logon::{MAX_LOG_ONS, News};
use crate::client::core::messages::{info_for, info_in, wishes_in};
use crate::client::core::{Context, MAX_CHALLENGES, offer};
use crate::client::options::Target;
use crate::client::{CallKind, CallOptions, Delay, EndReason, Event, Refusal};
use crate::sip::Session;
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::sip::{Content, Message, Method, Name, Status};
use crate::wire::urgency::Urgency;
use crate::wire::warning::WarningCode;
use crate::wire::xml::extension::{Extension, MediaStatement, RequestId};
use crate::wire::xml::info::Info;
use crate::wire::xml::resource_lists;

/// The longest time that a call may ring. The server gives up much earlier, so this matters only if the server is gone.
pub const RING_TIME: Duration = Duration::from_secs(11 * 60);

/// An outgoing call that has not been answered yet. One attempt may send several INVITEs.
pub struct Attempt {
    pub options: CallOptions,
    pub has_rung: bool,
    pub opening: Opening,
    pub keying: Keying,
    /// The number of digest challenges that the current INVITE has received.
    challenges: u8,
    /// Set while we wait to register again. Holds the response which showed that the server had lost our registration.
    /// The INVITE is sent again once the registration has succeeded.
    forgotten: Option<Refusal>,
    /// The number of failed registration cycles that an urgent call has waited through.
    delays: u8,
    /// The user who holds the functional alias that we called, once the server's 300 response has named the user.
    pub holder: Option<Identity>,
    /// The ID that a signed error response must repeat, to prove that the response belongs to this call.
    request_id: Option<RequestId>,
    /// Set for an emergency call, which is retried until the server has accepted or finally rejected the call.
    pending: Option<Pending>,
    /// The number of times that we have registered again because the server had lost our registration.
    log_ons: u8,
    /// The number of times that the callee has rejected the key of an emergency call.
    refused_keys: u8,
    /// The time at which we give up on the INVITE, even if its transaction is still running.
    answer_by: Moment,
}

/// The longest wait for a 180 or a final response. A server that has sent only 100 has no device ringing, and gives up
/// on silent devices after 32 s.
const UNRUNG_TIME: Duration = Duration::from_secs(70);

/// Each retry has a new key. So if the callee still rejects the key after two retries, the cause is not a replay.
const MAX_REFUSED_KEYS: u8 = 2;

impl Attempt {
    pub fn start(
        context: &mut Context<'_>,
        options: &CallOptions,
        opening: Opening,
        keying: Keying,
    ) -> (Self, Session) {
        let may_go_in_clear = keying.is_secure()
            && (options.kind.is_group() || context.device.config.protection.media.allows_clear(opening.urgency));
        let mut attempt = Self {
            request_id: opening.request_id.or_else(|| may_go_in_clear.then(|| context.next_request_id())),
            pending: opening.raises_emergency().then(|| Pending::new(context.now)),
            log_ons: 0,
            refused_keys: 0,
            answer_by: context.now,
            options: options.clone(),
            has_rung: false,
            opening,
            keying,
            challenges: 0,
            forgotten: None,
            delays: 0,
            holder: None,
        };
        let session = attempt.invite_afresh(context);
        (attempt, session)
    }

    pub fn awaits_log_on(&self) -> bool {
        self.forgotten.is_some()
    }

    /// Sends the INVITE again if the call was waiting for the registration. Returns a reason if the call ends.
    pub fn follow_log_on(&mut self, context: &mut Context<'_>, session: &mut Session, news: News) -> Option<EndReason> {
        let Some(refusal) = &self.forgotten else {
            if !news.is_failure() {
                self.hasten_retry(context.now);
            }
            return None;
        };
        let is_patient = self.pending.is_some() && news == News::Delayed;
        if is_patient || (self.opening.urgency.is_raised() && news.is_worth_waiting(&mut self.delays)) {
            return None;
        }
        if news.is_failure() {
            return Some(EndReason::Refused(refusal.clone()));
        }
        self.log_ons += 1;
        self.start_again(context, session)
    }

    pub fn note_ringing(&mut self, context: &mut Context<'_>) {
        if !std::mem::replace(&mut self.has_rung, true) {
            context.tell(Event::Ringing);
        }
        self.answer_by = context.now + RING_TIME;
        self.pending.iter_mut().for_each(Pending::note_ringing);
    }

    /// Handles a temporary failure: no response, a temporary error response, or the loss of a ringing call. An
    /// emergency call is retried later. Any other call ends with the returned reason.
    pub fn handle_failure(&mut self, context: &mut Context<'_>, delay: Delay) -> Option<EndReason> {
        let Some(pending) = &mut self.pending else {
            let Delay::Refused(refusal) = delay else { return Some(EndReason::ServerLost) };
            return Some(EndReason::Refused(refusal));
        };
        pending.fail(context, delay).into_iter().for_each(|delay| context.tell(Event::EmergencyDelayed(delay)));
        (self.has_rung, self.answer_by) = (false, context.now + UNRUNG_TIME);
        None
    }

    /// Tells the user that this call replaces an emergency call which was lost.
    pub fn note_loss(&mut self, context: &mut Context<'_>) {
        let delay = self.pending.as_mut().and_then(|pending| pending.first(Delay::CallLost));
        delay.into_iter().for_each(|delay| context.tell(Event::EmergencyDelayed(delay)));
    }

    pub fn hasten_retry(&mut self, now: Moment) {
        self.pending.iter_mut().for_each(|pending| pending.hasten_retry(now));
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>, session: &mut Session) -> Option<EndReason> {
        if self.answer_by <= context.now {
            session.end(&mut context.sip(), &Content::new());
            return self.handle_failure(context, Delay::NoAnswer);
        }
        let due = self.pending.as_mut()?.poll(context, session.outstanding_request())?;
        let (Due::Retry(delay) | Due::Waiting(delay)) = &due;
        delay.iter().for_each(|delay| context.tell(Event::EmergencyDelayed(delay.clone())));
        if let Due::Retry(_) = due { self.start_again(context, session) } else { None }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([Some(self.answer_by), self.pending.as_ref().and_then(Pending::deadline)])
    }

    /// Handles a final error response to the INVITE. Returns a reason if the call ends, and `None` if another INVITE
    /// has been sent or will be sent.
    pub fn handle_refusal(
        &mut self,
        context: &mut Context<'_>,
        session: &mut Session,
        stake: &mut Stake,
        response: &Message,
    ) -> Option<EndReason> {
        let (refusal, config) = (Refusal::of(response), &context.device.config);
        let is_forgotten = refusal.shows_us_forgotten() && config.logs_on();
        let is_redirected =
            response.status() == Some(Status::MULTIPLE_CHOICES) && self.options.calls_alias && self.holder.is_none();
        let info = info_in(response, self.options.service).unwrap_or_default();
        // The response states the urgency, because the group call that we would join may be an emergency call.
        let may_go_in_clear = self.may_go_in_clear(context, info.urgency()) && self.is_authentic(context, &info);
        let max_log_ons = if self.pending.is_some() { MAX_LOG_ONS } else { 1 };
        if self.challenges < MAX_CHALLENGES && context.authenticator.learn(config, response) {
            self.challenges += 1;
            self.invite(context, session);
        } else if is_forgotten && self.log_ons < max_log_ons {
            self.forgotten = Some(refusal);
            self.pending.iter_mut().for_each(|pending| pending.await_log_on(context.now));
        } else if let Some(holder) = info.request_uri.filter(|_| is_redirected) {
            self.holder = Some(holder);
            return self.start_again(context, session);
        } else if response.status() == Some(Status::FORBIDDEN) && stake.disinherit(context, &mut self.opening) {
            self.pending = None;
            return self.start_again(context, session);
        } else if response.status() == Some(Status::NOT_ACCEPTABLE_HERE) && may_go_in_clear {
            self.go_in_clear(context, session, Keying::Clear);
        } else if self.pending.is_some()
            && refusal.warning_code() == Some(WarningCode::KEY_MESSAGE_REFUSED.0)
            && self.refused_keys < MAX_REFUSED_KEYS
        {
            // A restarted server forwards a retransmitted INVITE again. The callee then rejects the key as a replay.
            self.refused_keys += 1;
            return self.handle_failure(context, Delay::Refused(refusal));
        } else if refusal.may_pass() {
            return self.handle_failure(context, Delay::Refused(refusal));
        } else {
            return Some(EndReason::Refused(refusal));
        }
        None
    }

    pub fn may_go_in_clear(&self, context: &Context<'_>, urgency: Urgency) -> bool {
        self.keying.is_secure()
            && context.device.config.protection.media.allows_clear(self.opening.urgency.max(urgency))
    }

    pub fn go_in_clear(&mut self, context: &mut Context<'_>, session: &mut Session, keying: Keying) {
        (self.challenges, self.keying) = (0, keying);
        *session = self.invite_afresh(context);
    }

    /// Whether a 488 response really says that the callee lacks the key. Anyone on the path can forge a 488. When XML
    /// bodies are signed, only the server can repeat the request ID of this call.
    fn is_authentic(&self, context: &Context<'_>, refusal: &Info) -> bool {
        let is_signed =
            refusal.callout.media == Some(MediaStatement::NoKey) && refusal.callout.request_id == self.request_id;
        is_signed || !context.device.config.protection.integrity
    }

    /// Sends a new INVITE with a newly chosen key, because the callee or the urgency may have changed.
    fn start_again(&mut self, context: &mut Context<'_>, session: &mut Session) -> Option<EndReason> {
        match Keying::choose(context, &self.options, self.holder.as_ref(), self.opening.urgency) {
            Ok(keying) => (self.challenges, self.keying) = (0, keying),
            Err(error) => return Some(error.ending()),
        }
        *session = self.invite_afresh(context);
        None
    }

    /// Sends an INVITE with a new Call-ID, and returns the new session.
    fn invite_afresh(&mut self, context: &mut Context<'_>) -> Session {
        (self.forgotten, self.answer_by) = (None, context.now + UNRUNG_TIME);
        self.pending.iter_mut().for_each(|pending| pending.note_sent(context.now));
        let target = match &self.options.target {
            Target::Session(session) => session.clone(),
            _ => context.device.service_identity(self.options.service),
        };
        let mut session = context.outgoing_session(self.options.service, &target);
        keep_probing(context, &mut session, self.options.service, self.opening.urgency);
        self.invite(context, &mut session);
        session
    }

    fn invite(&self, context: &mut Context<'_>, session: &mut Session) {
        let (device, options, service) = (&*context.device, &self.options, self.options.service);
        let mut info = Info {
            calls_alias: (options.calls_alias && self.holder.is_none()).then_some(true),
            called_alias: self.holder.as_ref().and(options.callee().cloned()),
            end_to_end_security: (options.kind == CallKind::Adhoc && self.keying.is_secure()).then_some(true),
            callout: Extension { request_id: self.request_id, media: self.keying.statement(), ..Extension::default() },
            ..info_for(options, device)
        };
        let mut list = None;
        match (&options.target, options.kind) {
            (Target::One(group), CallKind::Prearranged | CallKind::Chat) => info.request_uri = Some(group.clone()),
            (Target::One(group), _) if options.calls_alert_group => info.request_uri = Some(group.clone()),
            (Target::One(callee), _) => list = Some(resource_lists::to_part([self.holder.as_ref().unwrap_or(callee)])),
            (Target::List(users), _) => list = Some(resource_lists::to_part(users)),
            (Target::Criteria(_) | Target::Session(_), _) => {}
        }
        let (info, of_urgency) = self.opening.express(context, service, options.kind, info);
        let content = wishes_in(options)
            .fold(device.identity(), |content, (name, value)| content.header(name, value))
            .header(Name::PPreferredService, service.names().icsi)
            .parts([info.to_part(service)].into_iter().chain(list))
            .merge(of_urgency);
        let offer = self.keying.apply(offer::offer(device, options, context.random));
        let content = context.authorise(Method::Invite, session.dialog().remote_target(), content);
        session.invite(&mut context.sip(), offer, content);
    }
}
