//! re-INVITE and UPDATE in an established session: session refreshes and subsequent offers (RFC 3261 14, RFC 3311, RFC
//! 4028).

use std::time::Duration;

use rand::RngExt;

use super::state::{Exchanges, OfferState, OutstandingRequest, Reoffer, State};
use super::{LossCause, Session, SessionEvent, SipContext};
use crate::sip::session_timer::{Due, SessionTimer};
use crate::sip::{Command, IncomingRequest, Rejection, RequestKind, TransactionEvent};
use crate::time::Moment;
use crate::wire::Description;
use crate::wire::sdp::sdp_of;
use crate::wire::sip::{ByeReason, Content, Header, Message, Method, Status};

/// The most re-INVITEs that can be queued. When the queue is full, a new re-INVITE replaces the last.
pub const MAX_QUEUED_REINVITES: usize = 32;

impl Session {
    /// Changes our SDP, and offers the changed SDP to the peer.
    pub fn reoffer(&mut self, context: &mut SipContext<'_>, change: impl FnOnce(&mut Description)) {
        let (State::Established(exchanges), Some(local)) = (&mut self.state, &mut self.local_sdp) else { return };
        change(local);
        local.origin.version += 1;
        exchanges.offer_state = OfferState::Unsent;
        self.send_refresh(context);
    }

    /// Changes our SDP without sending it. The next offer or answer carries the change.
    pub fn change_local_sdp(&mut self, change: impl FnOnce(&mut Description)) {
        if let Some(local) = &mut self.local_sdp {
            let before = local.clone();
            change(local);
            local.origin.version += u32::from(*local != before);
        }
    }

    /// Queues a re-INVITE that offers our SDP again, together with the headers and bodies in `content`.
    pub fn queue_reinvite(&mut self, context: &mut SipContext<'_>, content: Content) {
        if let State::Established(exchanges) = &mut self.state {
            exchanges.queued_reinvites.truncate(MAX_QUEUED_REINVITES - 1);
            exchanges.queued_reinvites.push(content);
            if exchanges.outstanding.is_none_or(|request| request.method == Method::Options) {
                self.send_refresh(context);
            }
        }
    }

    /// Drops the queued re-INVITEs that have not been sent, and cancels the re-INVITE that is outstanding.
    pub fn cancel_reinvites(&mut self, context: &mut SipContext<'_>) {
        let State::Established(exchanges) = &mut self.state else { return };
        exchanges.queued_reinvites.truncate(exchanges.is_reinvite_sent.into());
        exchanges.is_reinvite_cancelled = exchanges.is_reinvite_sent;
        if let Some(branch) = exchanges.outstanding_request().filter(|_| exchanges.is_reinvite_sent) {
            self.push(context, Command::CancelReinvite(branch));
        }
    }

    /// Keeps a re-INVITE or UPDATE that cannot get its final response at once. If the peer cancels the request, the
    /// owner gets [`SessionEvent::ReofferCancelled`].
    pub fn defer(&mut self, context: &mut SipContext<'_>, reoffer: Reoffer, progress: Option<Status>) {
        let request = &reoffer.request;
        let content = self.with_contact(Content::new());
        self.push(context, progress.map_or(Command::SetOwner(request.key), |status| request.respond(status, &content)));
        if let State::Established(exchanges) = &mut self.state {
            exchanges.deferred = Some(reoffer.into());
        }
    }

    pub fn take_deferred(&mut self) -> Option<Reoffer> {
        let State::Established(exchanges) = &mut self.state else { return None };
        exchanges.deferred.take().map(|reoffer| *reoffer)
    }

    /// Responds to the deferred request with 487. Returns whether there was such a request.
    pub fn terminate_deferred(&mut self, context: &mut SipContext<'_>) -> bool {
        let Some(reoffer) = self.take_deferred() else { return false };
        self.reject_reoffer(context, reoffer, Rejection::new(Status::REQUEST_TERMINATED));
        true
    }

    pub(super) fn handle_late_cancel(
        &mut self,
        context: &mut SipContext<'_>,
        cancel: &Message,
    ) -> Option<SessionEvent> {
        let State::Established(Exchanges { deferred: Some(reoffer), .. }) = &self.state else { return None };
        (reoffer.message().cseq() == cancel.cseq() && self.terminate_deferred(context))
            .then_some(SessionEvent::ReofferCancelled)
    }

    /// Whether any queued re-INVITE still awaits the peer's final response.
    pub fn has_queued_reinvites(&self) -> bool {
        matches!(&self.state, State::Established(exchanges) if !exchanges.queued_reinvites.is_empty())
    }

    /// Whether one more re-INVITE would replace the last in the queue.
    pub fn is_reinvite_queue_full(&self) -> bool {
        matches!(&self.state, State::Established(exchanges) if exchanges.queued_reinvites.len() >= MAX_QUEUED_REINVITES)
    }

    /// Applies `change` to our SDP, and responds with 200, `content` and that SDP.
    pub fn accept_reoffer(
        &mut self,
        context: &mut SipContext<'_>,
        reoffer: Reoffer,
        content: Content,
        change: impl FnOnce(&mut Description),
    ) {
        self.change_local_sdp(change);
        self.accept_refresh(context, &reoffer.request, reoffer.timer, content);
        if let Some(local) = &mut self.local_sdp {
            local.drop_initial_parameters();
        }
    }

    /// Rejects a re-INVITE or UPDATE. The session goes on unchanged.
    pub fn reject_reoffer(&mut self, context: &mut SipContext<'_>, reoffer: Reoffer, rejection: Rejection) {
        self.push(context, reoffer.request.reject(rejection));
    }

    pub fn handle_timeout(&mut self, context: &mut SipContext<'_>) -> Option<SessionEvent> {
        self.send_due_probe(context);
        let State::Established(exchanges) = &mut self.state else { return self.retransmit_provisional(context) };
        let due = self.timer.poll(context.now);
        let is_retry_due = context.now.take_if_expired(&mut exchanges.retry_at);
        match due {
            Some(Due::Expiry) => return self.give_up(context, LossCause::SessionExpired),
            None if !is_retry_due => {}
            None if exchanges.needs_probe && !exchanges.has_something_to_offer() => {
                // RFC 3261 12.2.1.2: a peer that has lost the dialog responds with 481.
                self.send_outstanding(context, Method::Options, RequestKind::Other, &Content::new());
            }
            Some(Due::Refresh) | None => self.send_refresh(context),
        }
        None
    }

    pub(super) fn handle_refresh(
        &mut self,
        context: &mut SipContext<'_>,
        request: Box<IncomingRequest>,
    ) -> Option<SessionEvent> {
        // RFC 3311 5.2: in an early dialog, an UPDATE without an offer changes nothing.
        if self.is_called() && request.message.method() == Method::Update && request.message.body().is_empty() {
            self.push(context, request.respond(Status::OK, &self.with_contact(Content::new())));
            return None;
        }
        match self.check_refresh(context, &request.message) {
            Ok(timer) if request.message.body().is_empty() => {
                self.accept_refresh(context, &request, timer, Content::new())
            }
            Ok(timer) => {
                let sdp = sdp_of(&request.message).ok().flatten();
                return Some(SessionEvent::Reoffered(Reoffer { sdp, request, timer }));
            }
            Err(rejection) => self.push(context, request.reject(rejection)),
        }
        None
    }

    pub(super) fn handle_exchange_event(
        &mut self,
        context: &mut SipContext<'_>,
        event: TransactionEvent,
    ) -> Option<SessionEvent> {
        let State::Established(exchanges) = &mut self.state else { return None };
        let mut take_outstanding = |branch| exchanges.outstanding.take_if(|request| request.branch == branch);
        match event {
            TransactionEvent::Response { branch, response, .. } if !response.status()?.is_provisional() => {
                let method = take_outstanding(branch)?.method;
                let status = response.status()?;
                let is_interval_too_small =
                    status == Status::SESSION_INTERVAL_TOO_SMALL && self.timer.required_minimum(&response).is_some();
                let asks_for_retry = status == Status::REQUEST_PENDING || is_interval_too_small;
                let is_finished = exchanges.complete_reinvite(asks_for_retry, context.now);
                match self.handle_refresh_response(context, method, &response) {
                    Some(SessionEvent::Reanswered(sdp)) if is_finished => {
                        Some(SessionEvent::ReinviteAccepted(response, Some(sdp)))
                    }
                    None if is_finished && status.is_success() => Some(SessionEvent::ReinviteAccepted(response, None)),
                    None if is_finished => Some(SessionEvent::ReinviteRejected(response)),
                    event => event,
                }
            }
            // A failed probe does not end the session, because an unreachable peer may be back before the session
            // expires.
            TransactionEvent::Failed { branch, .. } => match take_outstanding(branch)?.method {
                Method::Options => None,
                _ => self.give_up(context, LossCause::RefreshFailed),
            },
            TransactionEvent::Ack(ack) => {
                exchanges.unacknowledged = None;
                if std::mem::take(&mut exchanges.awaits_ack) {
                    exchanges.retry_at = Some(context.now);
                }
                let expects_answer = std::mem::take(&mut exchanges.answer_comes_in_ack);
                let answer = sdp_of(&ack).ok().flatten().filter(|_| expects_answer);
                Some(answer.map_or(SessionEvent::Acknowledged, SessionEvent::Reanswered))
            }
            TransactionEvent::Unacknowledged => self.give_up(context, LossCause::NoAck),
            TransactionEvent::Response { branch, response, source } => {
                let is_for_reinvite = exchanges.is_reinvite_sent && exchanges.outstanding_request() == Some(branch);
                is_for_reinvite.then_some(SessionEvent::Provisional(response, source))
            }
            TransactionEvent::Request(_) | TransactionEvent::PeerLost => None,
        }
    }

    fn check_refresh(&self, context: &mut SipContext<'_>, request: &Message) -> Result<SessionTimer, Rejection> {
        // RFC 3261 14.2: an earlier INVITE still awaits our final response.
        let State::Established(exchanges @ Exchanges { deferred: None, .. }) = &self.state else {
            let too_early = Rejection::new(Status::SERVER_INTERNAL_ERROR);
            return Err(too_early.header(Header::RetryAfter, context.random.random_range(0..=10)));
        };
        let sdp = sdp_of(request).map_err(|error| Rejection::because(Status::BAD_REQUEST, error))?;
        let we_are_offering = exchanges.has_outstanding_invite() || exchanges.answer_comes_in_ack;
        if we_are_offering && (sdp.is_some() || request.method() == Method::Invite) {
            return Err(Rejection::new(Status::REQUEST_PENDING));
        }
        self.timer.negotiate(request)
    }

    fn accept_refresh(
        &mut self,
        context: &mut SipContext<'_>,
        request: &IncomingRequest,
        timer: SessionTimer,
        content: Content,
    ) {
        let State::Established(exchanges) = &mut self.state else { return };
        let is_invite = request.message.method() == Method::Invite;
        let has_offer = matches!(sdp_of(&request.message), Ok(Some(_)));
        if is_invite {
            // A new INVITE shows that our last 2xx has arrived.
            if let Some(earlier) = exchanges.unacknowledged.replace(request.key) {
                context.commands.push((self.leg, Command::AssumeAck(earlier)));
            }
            exchanges.answer_comes_in_ack = !has_offer;
        }
        if std::mem::take(&mut exchanges.needs_probe) {
            exchanges.retry_at = exchanges.has_something_to_offer().then_some(context.now);
        }
        self.dialog.refresh_target(&request.message);
        self.dialog.record_source(request.source);
        self.timer = timer;
        self.timer.restart(context.now);
        let mut content = self.timer.add_to_success(self.with_contact(content));
        if is_invite || has_offer {
            content = self.with_description(content);
        }
        self.push(context, request.respond(Status::OK, &content));
    }

    /// Sends a re-INVITE, or an UPDATE if the peer allows UPDATE and there is nothing to offer. If another exchange is
    /// in progress, tries again a second later.
    pub fn send_refresh(&mut self, context: &mut SipContext<'_>) {
        let State::Established(exchanges) = &mut self.state else { return };
        exchanges.awaits_ack = exchanges.unacknowledged.is_some() && exchanges.has_something_to_offer();
        // The refresh does not wait for an outstanding probe, because the response to the refresh says as much.
        exchanges.outstanding.take_if(|request| request.method == Method::Options);
        let needs_ack = exchanges.answer_comes_in_ack || exchanges.awaits_ack;
        if needs_ack || exchanges.outstanding.is_some() || exchanges.deferred.is_some() {
            exchanges.retry_at = Some(context.now + Duration::from_secs(1));
            return;
        }
        let reinvite = exchanges.queued_reinvites.first().cloned();
        exchanges.is_reinvite_sent = reinvite.is_some();
        if exchanges.offer_state == OfferState::Unsent {
            exchanges.offer_state = OfferState::Offered;
        }
        let is_update_enough = self.peer_allows_update && !exchanges.has_something_to_offer();
        let content = self.timer.add_to_request(self.with_contact(reinvite.unwrap_or_default()));
        if is_update_enough {
            self.send_outstanding(context, Method::Update, RequestKind::Other, &content);
        } else {
            self.send_outstanding(context, Method::Invite, RequestKind::ReInvite, &self.with_description(content));
        }
    }

    fn handle_refresh_response(
        &mut self,
        context: &mut SipContext<'_>,
        method: Method,
        response: &Message,
    ) -> Option<SessionEvent> {
        let State::Established(exchanges) = &mut self.state else { return None };
        let carried_latest_offer = method == Method::Invite && exchanges.offer_state == OfferState::Offered;
        match response.status()? {
            Status::DOES_NOT_EXIST if method == Method::Options => {
                return self.give_up(context, LossCause::DialogUnknown);
            }
            _ if method == Method::Options => {}
            status if status.is_success() => {
                if carried_latest_offer {
                    exchanges.offer_state = OfferState::Agreed;
                }
                self.dialog.refresh_target(response);
                self.timer.apply_response(response);
                self.timer.restart(context.now);
                return sdp_of(response).ok()?.filter(|_| method == Method::Invite).map(SessionEvent::Reanswered);
            }
            Status::REQUEST_TIMEOUT | Status::DOES_NOT_EXIST => return self.give_up(context, LossCause::RefreshFailed),
            // RFC 3261 14.1: the side that generated the Call-ID waits longer.
            Status::REQUEST_PENDING => {
                let centiseconds = if self.dialog.is_uac() { 210..=400 } else { 0..=200 };
                exchanges.retry_at =
                    Some(context.now + Duration::from_millis(10 * context.random.random_range(centiseconds)));
            }
            Status::SESSION_INTERVAL_TOO_SMALL if self.timer.raise_interval(response) => self.send_refresh(context),
            Status::METHOD_NOT_ALLOWED | Status::NOT_IMPLEMENTED if method == Method::Update => {
                self.peer_allows_update = false;
                self.send_refresh(context);
            }
            _ if carried_latest_offer => return self.give_up(context, LossCause::OfferRejected),
            _ => self.timer.retry(context.now),
        }
        None
    }

    /// Schedules a single probe of whether the peer still has the session, unless another request will show that.
    pub fn probe_once(&mut self, now: Moment) {
        if let State::Established(exchanges) = &mut self.state
            && exchanges.outstanding.is_none()
            && !exchanges.has_something_to_offer()
        {
            exchanges.needs_probe = true;
            exchanges.retry_at.get_or_insert(now);
        }
    }

    /// Sends a request and records it as outstanding. Any response shows whether the peer still has the session, so no
    /// further probe is needed.
    fn send_outstanding(&mut self, context: &mut SipContext<'_>, method: Method, kind: RequestKind, content: &Content) {
        let branch = self.send(context, method, kind, content);
        if let State::Established(exchanges) = &mut self.state {
            (exchanges.needs_probe, exchanges.outstanding) = (false, Some(OutstandingRequest { branch, method }));
        }
    }

    fn with_description(&self, content: Content) -> Content {
        match &self.local_sdp {
            Some(local) => content.prepend_part(local.to_part()),
            None => content,
        }
    }

    pub(super) fn give_up(&mut self, context: &mut SipContext<'_>, loss: LossCause) -> Option<SessionEvent> {
        self.end(context, &ByeReason::Timeout.content());
        Some(SessionEvent::Lost(loss))
    }
}
