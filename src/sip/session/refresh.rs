//! re-INVITE and UPDATE in an established session: refreshes and later offers (RFC 3261 14,
//! RFC 3311, RFC 4028).

use std::time::Duration;

use rand::RngExt;

use super::{Context, Loss, Report, Session, State};
use crate::sip::session_timer::{Due, SessionTimer};
use crate::sip::transaction::{Branch, RequestKind, ServerKey};
use crate::sip::{Command, Event, Hop, Incoming, Rejection};
use crate::time::Moment;
use crate::wire::multipart::Part;
use crate::wire::sdp::{Description, sdp_of};
use crate::wire::sip::{Content, Interruption, Message, Method, Name, Status};

/// Beyond so many that wait, a new one takes the place of the last.
pub const MAX_PROPOSALS: usize = 32;

/// The exchanges in progress.
pub(super) struct Exchanges {
    /// Our last 2xx to an INVITE, until its ACK.
    pub unacknowledged: Option<ServerKey>,
    /// That 2xx carried an offer.
    answer_comes_in_ack: bool,
    /// Our re-INVITE, UPDATE or probe that has no final response yet.
    outstanding: Option<(Branch, Method)>,
    /// Each goes with a re-INVITE of its own.
    proposals: Vec<Content>,
    /// The first of them is in the outstanding request.
    is_proposing: bool,
    /// That proposal has been cancelled, and is not to be repeated.
    is_withdrawn: bool,
    /// The peer's, which the owner has yet to answer.
    pub deferred: Option<Box<Reoffer>>,
    /// Our next offer would have gone already, but must not overtake our 2xx.
    awaits_ack: bool,
    description: Standing,
    /// The session has been resumed, and the peer has not yet been asked whether it still knows it.
    is_in_doubt: bool,
    pub retry_at: Option<Moment>,
}

/// How far our latest description has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Unsent,
    Offered,
    Agreed,
}

impl Exchanges {
    pub fn new(unacknowledged: Option<ServerKey>) -> Self {
        Self {
            unacknowledged,
            answer_comes_in_ack: false,
            outstanding: None,
            proposals: Vec::new(),
            is_proposing: false,
            is_withdrawn: false,
            deferred: None,
            awaits_ack: false,
            description: Standing::Agreed,
            is_in_doubt: false,
            retry_at: None,
        }
    }

    pub fn resume(proposals: Vec<Content>, offer_owed: bool, retry_at: Option<Moment>) -> Self {
        let description = if offer_owed { Standing::Unsent } else { Standing::Agreed };
        Self { proposals, description, is_in_doubt: true, retry_at, ..Self::new(None) }
    }

    pub fn proposals(&self) -> &[Content] {
        &self.proposals[usize::from(self.is_withdrawn).min(self.proposals.len())..]
    }

    /// A re-INVITE that is under way counts, since only another makes up for the ACK that it will never get.
    pub fn owes_offer(&self) -> bool {
        self.description != Standing::Agreed
            || (matches!(self.outstanding, Some((_, Method::Invite))) && self.proposals().is_empty())
    }

    fn has_something_to_offer(&self) -> bool {
        self.description != Standing::Agreed || !self.proposals.is_empty()
    }

    /// Notes the final response to our outstanding request. Says whether that is the last word on a proposal.
    fn settle_proposal(&mut self, invites_repeat: bool, now: Moment) -> bool {
        let is_to_be_repeated = !std::mem::take(&mut self.is_withdrawn) && invites_repeat;
        let is_settled = std::mem::take(&mut self.is_proposing) && !is_to_be_repeated;
        if is_settled {
            self.proposals.remove(0);
        }
        if !self.proposals.is_empty() {
            self.retry_at.get_or_insert(now);
        }
        is_settled
    }

    pub fn outstanding_request(&self) -> Option<Branch> {
        self.outstanding.map(|(branch, _)| branch)
    }

    /// For a request that must not overtake our 2xx.
    pub fn after_ack(&self) -> RequestKind {
        self.unacknowledged.map_or(RequestKind::Other, RequestKind::AfterAck)
    }
}

/// A later offer from the peer, or other bodies in a re-INVITE or UPDATE.
#[derive(Clone, Debug)]
pub struct Reoffer {
    pub sdp: Option<Part>,
    request: Box<Incoming>,
    timer: SessionTimer,
}

impl Reoffer {
    pub fn source(&self) -> Hop {
        self.request.source
    }

    pub fn message(&self) -> &Message {
        &self.request.message
    }
}

impl Session {
    /// Changes our description and offers it.
    pub fn reoffer(&mut self, context: &mut Context<'_>, change: impl FnOnce(&mut Description)) {
        let (State::Established(exchanges), Some(local)) = (&mut self.state, &mut self.local) else { return };
        change(local);
        local.origin.version += 1;
        exchanges.description = Standing::Unsent;
        self.send_refresh(context);
    }

    /// Changes our description for whichever offer comes next.
    pub fn amend(&mut self, change: impl FnOnce(&mut Description)) {
        if let Some(local) = &mut self.local {
            let before = local.clone();
            change(local);
            local.origin.version += u32::from(*local != before);
        }
    }

    /// Offers our description again, together with other bodies.
    pub fn propose(&mut self, context: &mut Context<'_>, content: Content) {
        if let State::Established(exchanges) = &mut self.state {
            exchanges.proposals.truncate(MAX_PROPOSALS - 1);
            exchanges.proposals.push(content);
            if exchanges.outstanding.is_none_or(|(_, method)| method == Method::Options) {
                self.send_refresh(context);
            }
        }
    }

    /// Forgets the proposals that wait, and cancels the one that is on its way.
    pub fn withdraw_proposals(&mut self, context: &mut Context<'_>) {
        let State::Established(exchanges) = &mut self.state else { return };
        exchanges.proposals.truncate(exchanges.is_proposing.into());
        exchanges.is_withdrawn = exchanges.is_proposing;
        if let Some((branch, _)) = exchanges.outstanding.filter(|_| exchanges.is_proposing) {
            self.push(context, Command::Withdraw(branch));
        }
    }

    /// Keeps an offer that cannot be answered at once. A CANCEL for it gives [`Report::ReofferWithdrawn`].
    pub fn defer(&mut self, context: &mut Context<'_>, reoffer: Reoffer, progress: Option<Status>) {
        let request = &reoffer.request;
        let content = self.with_contact(Content::new());
        self.push(context, progress.map_or(Command::Adopt(request.key), |status| request.respond(status, &content)));
        if let State::Established(exchanges) = &mut self.state {
            exchanges.deferred = Some(reoffer.into());
        }
    }

    pub fn take_deferred(&mut self) -> Option<Reoffer> {
        let State::Established(exchanges) = &mut self.state else { return None };
        exchanges.deferred.take().map(|reoffer| *reoffer)
    }

    /// Answers a deferred offer with 487. Says whether there was one.
    pub fn terminate_deferred(&mut self, context: &mut Context<'_>) -> bool {
        let Some(reoffer) = self.take_deferred() else { return false };
        self.refuse_reoffer(context, reoffer, Rejection::new(Status::REQUEST_TERMINATED));
        true
    }

    pub(super) fn handle_late_cancel(&mut self, context: &mut Context<'_>, cancel: &Message) -> Option<Report> {
        let State::Established(Exchanges { deferred: Some(reoffer), .. }) = &self.state else { return None };
        (reoffer.message().cseq() == cancel.cseq() && self.terminate_deferred(context))
            .then_some(Report::ReofferWithdrawn)
    }

    /// Whether any proposal still awaits the peer's answer.
    pub fn has_proposals(&self) -> bool {
        matches!(&self.state, State::Established(exchanges) if !exchanges.proposals.is_empty())
    }

    /// Whether one more would take the place of the last.
    pub fn is_full_of_proposals(&self) -> bool {
        matches!(&self.state, State::Established(exchanges) if exchanges.proposals.len() >= MAX_PROPOSALS)
    }

    /// Answers with `content` and our description, after `change`.
    pub fn accept_reoffer(
        &mut self,
        context: &mut Context<'_>,
        reoffer: Reoffer,
        content: Content,
        change: impl FnOnce(&mut Description),
    ) {
        self.amend(change);
        self.accept_refresh(context, &reoffer.request, reoffer.timer, content);
        if let Some(local) = &mut self.local {
            local.settle();
        }
    }

    /// The session goes on as it was.
    pub fn refuse_reoffer(&mut self, context: &mut Context<'_>, reoffer: Reoffer, rejection: Rejection) {
        self.push(context, reoffer.request.reject(rejection));
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) -> Option<Report> {
        self.send_due_probe(context);
        let State::Established(exchanges) = &mut self.state else { return self.repeat_provisional(context) };
        let due = self.timer.poll(context.now);
        let is_retry_due = context.now.expires(&mut exchanges.retry_at);
        match due {
            Some(Due::Expiry) => return self.give_up(context, Loss::SessionExpired),
            None if !is_retry_due => {}
            None if exchanges.is_in_doubt && !exchanges.has_something_to_offer() => self.probe(context),
            Some(Due::Refresh) | None => self.send_refresh(context),
        }
        None
    }

    pub(super) fn handle_refresh(&mut self, context: &mut Context<'_>, request: Box<Incoming>) -> Option<Report> {
        // RFC 3311 5.2: in an early dialog, one without an offer changes nothing.
        if self.is_called() && request.message.method() == Method::Update && request.message.body().is_empty() {
            self.push(context, request.respond(Status::OK, &self.with_contact(Content::new())));
            return None;
        }
        match self.check_refresh(context, &request.message) {
            Ok((timer, _)) if request.message.body().is_empty() => {
                self.accept_refresh(context, &request, timer, Content::new())
            }
            Ok((timer, sdp)) => return Some(Report::Reoffered(Reoffer { sdp, request, timer })),
            Err(rejection) => self.push(context, request.reject(rejection)),
        }
        None
    }

    pub(super) fn handle_exchange_event(&mut self, context: &mut Context<'_>, event: Event) -> Option<Report> {
        let State::Established(exchanges) = &mut self.state else { return None };
        let mut conclude = |branch| exchanges.outstanding.take_if(|(ours, _)| *ours == branch);
        match event {
            Event::Response { branch, response, .. } if !response.status()?.is_provisional() => {
                let (_, method) = conclude(branch)?;
                let status = response.status()?;
                let invites_repeat = status == Status::REQUEST_PENDING
                    || (status == Status::SESSION_INTERVAL_TOO_SMALL
                        && self.timer.minimum_to_follow(&response).is_some());
                let is_settled = exchanges.settle_proposal(invites_repeat, context.now);
                match self.handle_refresh_response(context, method, &response) {
                    Some(Report::Reanswered(sdp)) if is_settled => Some(Report::ProposalAccepted(response, Some(sdp))),
                    None if is_settled && status.is_success() => Some(Report::ProposalAccepted(response, None)),
                    None if is_settled => Some(Report::ProposalRefused(response)),
                    report => report,
                }
            }
            // One that is out of reach for now may be back before its session expires.
            Event::Failed { branch, .. } => match conclude(branch)? {
                (_, Method::Options) => None,
                _ => self.give_up(context, Loss::RefreshFailed),
            },
            Event::Ack(ack) => {
                exchanges.unacknowledged = None;
                if std::mem::take(&mut exchanges.awaits_ack) {
                    exchanges.retry_at = Some(context.now);
                }
                let expected = std::mem::take(&mut exchanges.answer_comes_in_ack);
                Some(sdp_of(&ack).ok().flatten().filter(|_| expected).map_or(Report::Acknowledged, Report::Reanswered))
            }
            Event::Unacknowledged => self.give_up(context, Loss::NoAck),
            Event::Response { branch, response, source }
                if exchanges.outstanding.is_some_and(|(ours, _)| ours == branch) =>
            {
                exchanges.is_proposing.then_some(Report::Progress(response, source))
            }
            Event::Response { .. } | Event::Request(_) | Event::PeerLost => None,
        }
    }

    fn check_refresh(
        &self,
        context: &mut Context<'_>,
        request: &Message,
    ) -> Result<(SessionTimer, Option<Part>), Rejection> {
        // 14.2: an earlier INVITE still awaits our answer.
        let State::Established(exchanges @ Exchanges { deferred: None, .. }) = &self.state else {
            let too_early = Rejection::new(Status::SERVER_INTERNAL_ERROR);
            return Err(too_early.header(Name::RetryAfter, context.random.random_range(0..=10)));
        };
        let sdp = sdp_of(request).map_err(|error| Rejection::because(Status::BAD_REQUEST, error))?;
        let we_are_offering =
            matches!(exchanges.outstanding, Some((_, Method::Invite))) || exchanges.answer_comes_in_ack;
        if we_are_offering && (sdp.is_some() || request.method() == Method::Invite) {
            return Err(Rejection::new(Status::REQUEST_PENDING));
        }
        Ok((self.timer.negotiate(request)?, sdp))
    }

    fn accept_refresh(&mut self, context: &mut Context<'_>, request: &Incoming, timer: SessionTimer, content: Content) {
        let State::Established(exchanges) = &mut self.state else { return };
        let is_invite = request.message.method() == Method::Invite;
        let has_offer = matches!(sdp_of(&request.message), Ok(Some(_)));
        if is_invite {
            // A new INVITE shows that our last 2xx has arrived.
            if let Some(earlier) = exchanges.unacknowledged.replace(request.key) {
                context.commands.push((self.leg, Command::Confirm(earlier)));
            }
            exchanges.answer_comes_in_ack = !has_offer;
        }
        if std::mem::take(&mut exchanges.is_in_doubt) {
            exchanges.retry_at = exchanges.has_something_to_offer().then_some(context.now);
        }
        self.dialog.refresh_target(&request.message);
        self.dialog.note_source(request.source);
        self.timer = timer;
        self.timer.restart(context.now);
        let mut content = self.timer.add_to_success(self.with_contact(content));
        if is_invite || has_offer {
            content = self.with_description(content);
        }
        self.push(context, request.respond(Status::OK, &content));
    }

    pub fn send_refresh(&mut self, context: &mut Context<'_>) {
        let State::Established(exchanges) = &mut self.state else { return };
        exchanges.awaits_ack = exchanges.unacknowledged.is_some() && exchanges.has_something_to_offer();
        // Nothing waits for a probe, whose answer would add nothing.
        exchanges.outstanding.take_if(|(_, method)| *method == Method::Options);
        if exchanges.outstanding.is_some()
            || exchanges.answer_comes_in_ack
            || exchanges.awaits_ack
            || exchanges.deferred.is_some()
        {
            exchanges.retry_at = Some(context.now + Duration::from_secs(1));
            return;
        }
        exchanges.is_in_doubt = false;
        let proposal = exchanges.proposals.first().cloned();
        exchanges.is_proposing = proposal.is_some();
        if exchanges.description == Standing::Unsent {
            exchanges.description = Standing::Offered;
        }
        let is_update_enough = self.peer_allows_update && !exchanges.has_something_to_offer();
        let content = self.timer.add_to_request(self.with_contact(proposal.unwrap_or_default()));
        let (method, kind, content) = if is_update_enough {
            (Method::Update, RequestKind::Other, content)
        } else {
            (Method::Invite, RequestKind::ReInvite, self.with_description(content))
        };
        let branch = self.send(context, method, kind, &content);
        if let State::Established(exchanges) = &mut self.state {
            exchanges.outstanding = Some((branch, method));
        }
    }

    fn handle_refresh_response(
        &mut self,
        context: &mut Context<'_>,
        method: Method,
        response: &Message,
    ) -> Option<Report> {
        let State::Established(exchanges) = &mut self.state else { return None };
        let carried_latest_offer = method == Method::Invite && exchanges.description == Standing::Offered;
        match response.status()? {
            Status::DOES_NOT_EXIST if method == Method::Options => return self.give_up(context, Loss::Forgotten),
            _ if method == Method::Options => {}
            status if status.is_success() => {
                if carried_latest_offer {
                    exchanges.description = Standing::Agreed;
                }
                self.dialog.refresh_target(response);
                self.timer.adopt(response);
                self.timer.restart(context.now);
                return sdp_of(response).ok()?.filter(|_| method == Method::Invite).map(Report::Reanswered);
            }
            Status::REQUEST_TIMEOUT | Status::DOES_NOT_EXIST => return self.give_up(context, Loss::RefreshFailed),
            // 14.1: whoever made the Call-ID waits longer.
            Status::REQUEST_PENDING => {
                let centiseconds = if self.dialog.is_ours() { 210..=400 } else { 0..=200 };
                exchanges.retry_at =
                    Some(context.now + Duration::from_millis(10 * context.random.random_range(centiseconds)));
            }
            Status::SESSION_INTERVAL_TOO_SMALL if self.timer.raise(response) => self.send_refresh(context),
            Status::METHOD_NOT_ALLOWED | Status::NOT_IMPLEMENTED if method == Method::Update => {
                self.peer_allows_update = false;
                self.send_refresh(context);
            }
            _ if carried_latest_offer => return self.give_up(context, Loss::OfferRefused),
            _ => self.timer.retry(context.now),
        }
        None
    }

    /// Asks once whether the peer still has the session.
    pub fn doubt(&mut self, now: Moment) {
        if let State::Established(exchanges) = &mut self.state
            && exchanges.outstanding.is_none()
            && !exchanges.has_something_to_offer()
        {
            exchanges.is_in_doubt = true;
            exchanges.retry_at.get_or_insert(now);
        }
    }

    /// RFC 3261 12.2.1.2: a peer that has lost the dialog answers 481.
    fn probe(&mut self, context: &mut Context<'_>) {
        let branch = self.send(context, Method::Options, RequestKind::Other, &Content::new());
        if let State::Established(exchanges) = &mut self.state {
            (exchanges.is_in_doubt, exchanges.outstanding) = (false, Some((branch, Method::Options)));
        }
    }

    fn with_description(&self, content: Content) -> Content {
        match &self.local {
            Some(local) => content.first_part(local.to_part()),
            None => content,
        }
    }

    fn give_up(&mut self, context: &mut Context<'_>, loss: Loss) -> Option<Report> {
        self.end(context, &Interruption::Timeout.content());
        Some(Report::Lost(loss))
    }
}
