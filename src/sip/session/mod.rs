//! One INVITE session, as UAC or as UAS: set-up, cancellation and release (RFC 3261 13 to 15).

mod probe;
mod refresh;
mod reliable;
#[cfg(feature = "server")]
mod snapshot;
mod state;

use std::net::SocketAddr;
use std::time::Duration;

use rand::rngs::StdRng;

pub use self::probe::{LOST_IN_RESTART, URGENT_PROBE_INTERVAL};
pub use self::refresh::MAX_QUEUED_REINVITES;
pub use self::state::Reoffer;
use self::state::{Called, Calling, Exchanges, Probe, State};
use super::dialog::Dialog;
use super::session_timer::SessionTimer;
use super::transaction::{Branch, RequestKind, ServerKey};
use super::uas_checks::ALLOW;
use super::{
    Command, DialogAddresses, Hop, IncomingRequest, LegId, Refresher, Rejection, TransactionEvent, TransactionFailure,
    capabilities,
};
use crate::time::{Moment, earliest};
use crate::wire::sdp::sdp_of;
use crate::wire::sip::{Content, Header, Message, Method, Parameters, Status};
use crate::wire::{Description, Part, Service};

/// The surroundings that a session needs in order to handle one event.
pub struct SipContext<'a> {
    pub now: Moment,
    pub random: &'a mut StdRng,
    /// The queue of commands for the transaction layer, each with the leg that it comes from.
    pub commands: &'a mut Vec<(LegId, Command)>,
}

/// An event that a session reports to its owner.
#[derive(Debug)]
pub enum SessionEvent {
    /// A provisional response to our INVITE, with the address that the response came from.
    Provisional(Box<Message>, SocketAddr),
    /// A 2xx to our INVITE, with the SDP answer and the address that the 2xx came from. The SDP answer may have come in
    /// an earlier reliable provisional response.
    Answered(Box<Message>, Option<Part>, SocketAddr),
    /// The peer has acknowledged a 2xx that we sent.
    Acknowledged,
    /// The peer has sent a re-INVITE or UPDATE with a body. The owner must accept or reject the request.
    Reoffered(Reoffer),
    /// The peer has cancelled a re-INVITE whose response the owner had deferred.
    ReofferCancelled,
    /// The SDP answer to an offer that we made in the established session.
    Reanswered(Part),
    /// The peer has accepted a re-INVITE that [`Session::queue_reinvite`] sent. The SDP answer is included if there is
    /// one.
    ReinviteAccepted(Box<Message>, Option<Part>),
    /// An INFO of the MCPTT or MCVideo Info Package. The session has responded to the INFO already.
    Info(Box<IncomingRequest>),
    /// The peer has rejected a re-INVITE that [`Session::queue_reinvite`] sent. The session goes on.
    ReinviteRejected(Box<Message>),
    /// The peer has rejected our INVITE. This event, and each event below it, means that the session has ended.
    Rejected(Box<Message>),
    /// Our INVITE got no final response.
    Failed(TransactionFailure),
    /// The peer has ended its INVITE, by CANCEL or by BYE, before our final response.
    Cancelled,
    Bye(Box<IncomingRequest>),
    /// We have given the peer up, and have sent BYE or a final response.
    Lost(LossCause),
}

/// The reason why a session gave its peer up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LossCause {
    /// No ACK arrived for our 2xx, or no PRACK for our reliable provisional response.
    NoAck,
    SessionExpired,
    /// Our re-INVITE or UPDATE got 408, 481 or no response.
    RefreshFailed,
    /// The peer has rejected our changed SDP.
    OfferRejected,
    /// The peer has responded to a probe with 481.
    DialogUnknown,
    /// The peer is a cluster node that has been down for longer than its `resume-time`.
    Unreachable,
}

/// One INVITE dialog usage, with its offer and answer state and its session timer.
pub struct Session {
    leg: LegId,
    dialog: Dialog,
    /// The value of our Contact header.
    contact: Box<str>,
    timer: SessionTimer,
    /// The SDP that we last offered or answered.
    local_sdp: Option<Description>,
    peer_allows_update: bool,
    probe: Option<Box<Probe>>,
    state: State,
}

impl Session {
    /// Makes a session that [`Self::invite`] will start.
    pub fn outgoing(leg: LegId, addresses: DialogAddresses<'_>, contact: String, interval: Duration) -> Self {
        Self::new(
            leg,
            Dialog::before_response(addresses),
            contact.into(),
            SessionTimer::new(interval, Refresher::Local),
        )
    }

    /// Makes a session for an INVITE that awaits our final response. Our later requests use the hop `source`.
    /// `interval` and `refresher` are our preferences for the session timer.
    pub fn incoming(
        leg: LegId,
        invite: &IncomingRequest,
        source: Hop,
        tag: &str,
        contact: String,
        interval: Duration,
        refresher: Refresher,
    ) -> Result<Self, Rejection> {
        let timer = SessionTimer::new(interval, refresher).negotiate(&invite.message)?;
        let mut session = Self::new(leg, Dialog::as_uas(invite, source, tag), contact.into(), timer);
        session.peer_allows_update = invite.message.has_list_item(Header::Allow, Method::Update.as_str());
        session.state = State::Called(Called::new(invite, tag).into());
        Ok(session)
    }

    pub fn invite(&mut self, context: &mut SipContext<'_>, offer: Description, content: Content) {
        let content = self.with_contact(content).prepend_part(offer.to_part());
        self.local_sdp = Some(offer);
        self.send_invite(context, content);
    }

    pub fn send_trying(&self, context: &mut SipContext<'_>) {
        self.respond_to_invite(context, Status::TRYING, &Content::new());
    }

    /// Sends a provisional response.
    pub fn send_progress(&mut self, context: &mut SipContext<'_>, status: Status, content: Content) {
        let content = self.timer.add_to_provisional(self.with_route(content));
        self.send_provisional(context, status, content);
    }

    /// Responds to the INVITE with 200 and the SDP answer.
    pub fn accept(&mut self, context: &mut SipContext<'_>, answer: Description, content: Content) {
        let State::Called(called) = &self.state else { return };
        let key = called.key;
        let content = self.timer.add_to_success(self.with_route(content)).prepend_part(answer.to_part());
        self.respond_to_invite(context, Status::OK, &content);
        self.local_sdp = Some(answer);
        self.establish(context.now, Some(key));
    }

    /// Sends a non-2xx final response to the INVITE, if the INVITE still awaits a final response.
    pub fn reject(&mut self, context: &mut SipContext<'_>, status: Status, content: &Content) {
        if self.is_called() {
            self.respond_to_invite(context, status, content);
            self.state = State::Ended;
        }
    }

    /// Ends the session by a final response, by CANCEL or by BYE, as its state requires. `content` goes into the BYE.
    pub fn end(&mut self, context: &mut SipContext<'_>, content: &Content) {
        self.release(context, content);
    }

    /// Makes an established session report the peer's BYE without responding. The owner must then pass the BYE to
    /// [`Self::forward_bye`] of the next hop's session.
    pub fn defer_bye_response(&mut self) {
        if let State::Established(exchanges) = &mut self.state {
            exchanges.defers_bye_response = true;
        }
    }

    /// Ends the session because of a BYE that has arrived on the leg `from`. The 200 to that BYE waits for the response
    /// to our own BYE, or is sent at once if this session ends without a BYE.
    pub fn forward_bye(&mut self, context: &mut SipContext<'_>, from: LegId, bye: &IncomingRequest, content: &Content) {
        let (key, response) = (bye.key, bye.write_response(Status::OK, &Content::new()));
        let command = match self.release(context, content) {
            Some(awaited) => Command::RespondAfter { awaited, key, response },
            None => Command::Respond { key, response },
        };
        context.commands.push((from, command));
    }

    /// Sends an INFO once our last 2xx has been acknowledged.
    pub fn send_info(&mut self, context: &mut SipContext<'_>, service: Service, body: Part) {
        if let State::Established(exchanges) = &self.state {
            let content = Content::new().header(Header::InfoPackage, service.names().info_package);
            let body = Part { other_headers: "Content-Disposition: Info-Package\r\n".into(), ..body };
            self.send(context, Method::Info, exchanges.after_ack(), &content.parts([body]));
        }
    }

    pub fn set_contact(&mut self, contact: String) {
        self.contact = contact.into();
    }

    pub fn leg(&self) -> LegId {
        self.leg
    }

    pub fn dialog(&self) -> &Dialog {
        &self.dialog
    }

    /// Whether the peer's INVITE awaits our final response.
    pub fn is_called(&self) -> bool {
        matches!(self.state, State::Called(..))
    }

    /// The hop that the peer last used, or else the hop on which we first tried to reach the peer.
    pub fn hop(&self) -> Hop {
        self.dialog.hop()
    }

    pub fn local_description(&self) -> Option<&Description> {
        self.local_sdp.as_ref()
    }

    pub fn deadline(&self) -> Option<Moment> {
        let own = match &self.state {
            State::Established(exchanges) => earliest([self.timer.deadline(), exchanges.retry_at]),
            State::Called(called) => called.unacknowledged.as_ref().map(|response| response.retransmit_at),
            State::Calling(_) | State::Ended => None,
        };
        earliest([own, self.probe_deadline()])
    }

    /// The branch of our INVITE, re-INVITE or UPDATE that awaits its final response.
    pub fn outstanding_request(&self) -> Option<Branch> {
        match &self.state {
            State::Calling(calling) => Some(calling.branch),
            State::Established(exchanges) => exchanges.outstanding_request(),
            State::Called(_) | State::Ended => None,
        }
    }

    pub fn handle_event(&mut self, context: &mut SipContext<'_>, mut event: TransactionEvent) -> Option<SessionEvent> {
        if self.is_probe(&event) {
            return self.handle_probe_event(context, event);
        }
        // A message that fails decryption or verification loses its bodies. If the SDP answer is thus missing, the
        // session then ends.
        if let TransactionEvent::Response { response: message, .. } | TransactionEvent::Ack(message) = &mut event {
            let _ = self.dialog.security.unprotect(message);
        }
        match (&self.state, event) {
            (State::Calling(_), TransactionEvent::PeerLost) => {
                self.end(context, &Content::new());
                Some(SessionEvent::Failed(TransactionFailure::Timeout))
            }
            (State::Called(_) | State::Established(_), TransactionEvent::PeerLost) => {
                self.give_up(context, LossCause::Unreachable)
            }
            (State::Called(..) | State::Established(_), TransactionEvent::Request(request)) => {
                self.handle_request(context, request)
            }
            (State::Calling(ours), TransactionEvent::Response { branch, response, source })
                if branch == ours.branch =>
            {
                self.handle_invite_response(context, response, source)
            }
            (State::Calling(ours), TransactionEvent::Failed { branch, failure }) if branch == ours.branch => {
                self.state = State::Ended;
                Some(SessionEvent::Failed(failure))
            }
            // RFC 3311 5.2: a 481 would end the early dialog. We accept no offer before the call is answered.
            (State::Calling(_), TransactionEvent::Request(update))
                if matches!(update.message.method(), Method::Update | Method::Options)
                    && update.message.tag_of_to() == Some(self.dialog.local_tag()) =>
            {
                let status = if update.message.body().is_empty() { Status::OK } else { Status::NOT_ACCEPTABLE_HERE };
                self.push(context, update.respond(status, &self.with_contact(Content::new())));
                None
            }
            (State::Established(_), event) => self.handle_exchange_event(context, event),
            (_, event) => {
                context.commands.extend(event.default_command().map(|command| (self.leg, command)));
                None
            }
        }
    }

    fn new(leg: LegId, dialog: Dialog, contact: Box<str>, timer: SessionTimer) -> Self {
        let state = State::Ended;
        Self { leg, dialog, contact, timer, local_sdp: None, peer_allows_update: false, probe: None, state }
    }

    fn handle_invite_response(
        &mut self,
        context: &mut SipContext<'_>,
        response: Box<Message>,
        source: SocketAddr,
    ) -> Option<SessionEvent> {
        let status = response.status()?;
        if status.is_provisional() {
            self.record_early_dialog(&response);
            let is_new = self.acknowledge_provisional(context, &response);
            return is_new.then_some(SessionEvent::Provisional(response, source));
        }
        let State::Calling(calling) = std::mem::replace(&mut self.state, State::Ended) else { return None };
        if status == Status::SESSION_INTERVAL_TOO_SMALL && self.timer.raise_interval(&response) {
            self.send_invite(context, calling.content);
            return None;
        }
        if !status.is_success() {
            return Some(SessionEvent::Rejected(response));
        }
        self.dialog.confirm(&response);
        let ack = self.dialog.ack_for(&response, calling.branch.for_ack());
        self.push(context, Command::SendAck(ack));
        self.timer.apply_response(&response);
        self.peer_allows_update = response.has_list_item(Header::Allow, Method::Update.as_str());
        self.establish(context.now, None);
        let sdp = sdp_of(&response).ok().flatten().or_else(|| calling.early_answer(&response));
        Some(SessionEvent::Answered(response, sdp, source))
    }

    fn handle_request(
        &mut self,
        context: &mut SipContext<'_>,
        mut request: Box<IncomingRequest>,
    ) -> Option<SessionEvent> {
        let method = request.message.method();
        // The request is verified before its CSeq is recorded. A BYE or CANCEL would have the same effect without a
        // body, so it only loses the body if verification fails.
        if let Err(rejection) = request.decrypt_and_verify(&self.dialog.security)
            && !matches!(method, Method::Bye | Method::Cancel)
        {
            self.push(context, request.reject(rejection));
            return None;
        }
        if method == Method::Cancel {
            let response = request.response_head(self.dialog.local_tag()).write_response(Status::OK, &Content::new());
            self.push(context, Command::Respond { key: request.key, response });
            return self.terminate_invite(context).or_else(|| self.handle_late_cancel(context, &request.message));
        }
        let (status, content) = match method {
            _ if !self.dialog.matches(&request.message) => (Status::DOES_NOT_EXIST, Content::new()),
            _ if !self.dialog.accept_cseq(&request.message) => (Status::SERVER_INTERNAL_ERROR, Content::new()),
            Method::Bye => return Some(self.handle_bye(context, request)),
            Method::Invite | Method::Update => return self.handle_refresh(context, request),
            Method::Prack => return self.handle_prack(context, &request),
            Method::Info if is_of_our_package(&request.message) => {
                self.push(context, request.respond(Status::OK, &Content::new()));
                return Some(SessionEvent::Info(request));
            }
            Method::Info => (Status::BAD_INFO_PACKAGE, Content::new().headers(Header::RecvInfo, info_packages())),
            Method::Options => (Status::OK, capabilities()),
            _ => (Status::METHOD_NOT_ALLOWED, capabilities()),
        };
        self.push(context, request.respond(status, &content));
        None
    }

    fn handle_bye(&mut self, context: &mut SipContext<'_>, bye: Box<IncomingRequest>) -> SessionEvent {
        if !matches!(self.state, State::Established(Exchanges { defers_bye_response: true, .. })) {
            self.push(context, bye.respond(Status::OK, &Content::new()));
        }
        if let Some(cancelled) = self.terminate_invite(context) {
            return cancelled;
        }
        self.terminate_deferred(context);
        if let State::Established(Exchanges { unacknowledged: Some(key), .. }) = self.state {
            self.push(context, Command::StopAwaitingAck(key));
        }
        self.state = State::Ended;
        SessionEvent::Bye(bye)
    }

    /// Ends the session. Returns the branch of the BYE, if the session ends by BYE.
    fn release(&mut self, context: &mut SipContext<'_>, content: &Content) -> Option<Branch> {
        self.reject(context, Status::SERVER_INTERNAL_ERROR, &Content::new());
        self.abandon_probe(context);
        self.terminate_deferred(context);
        match std::mem::replace(&mut self.state, State::Ended) {
            State::Established(exchanges) => {
                return Some(self.send(context, Method::Bye, exchanges.after_ack(), content));
            }
            State::Calling(calling) => self.push(context, Command::Abandon(calling.branch)),
            State::Called(..) | State::Ended => {}
        }
        None
    }

    fn terminate_invite(&mut self, context: &mut SipContext<'_>) -> Option<SessionEvent> {
        let was_called = self.is_called();
        self.reject(context, Status::REQUEST_TERMINATED, &Content::new());
        was_called.then_some(SessionEvent::Cancelled)
    }

    fn establish(&mut self, now: Moment, unacknowledged: Option<ServerKey>) {
        if let Some(local) = &mut self.local_sdp {
            local.drop_initial_parameters();
        }
        self.timer.restart(now);
        self.state = State::Established(Exchanges { unacknowledged, ..Exchanges::default() });
    }

    fn send_invite(&mut self, context: &mut SipContext<'_>, content: Content) {
        let with_timer = self.timer.add_to_request(content.clone());
        let branch = self.send(context, Method::Invite, RequestKind::InitialInvite, &with_timer);
        self.state = State::Calling(Calling { branch, content, early_dialogs: Vec::new(), pracks: 0 }.into());
    }

    fn send(&mut self, context: &mut SipContext<'_>, method: Method, kind: RequestKind, content: &Content) -> Branch {
        let branch = Branch::new(context.random);
        let transmit = self.dialog.request(method, branch, content);
        self.push(context, Command::Request { branch, kind, transmit });
        branch
    }

    fn respond_to_invite(&self, context: &mut SipContext<'_>, status: Status, content: &Content) {
        if let State::Called(called) = &self.state {
            let response = called.head.write_response(status, &self.dialog.security.protect(content));
            self.push(context, Command::Respond { key: called.key, response });
        }
    }

    fn with_contact(&self, content: Content) -> Content {
        content.header(Header::Contact, &self.contact).header(Header::Allow, ALLOW)
    }

    /// Adds the headers of a response that creates the dialog (12.1.1).
    fn with_route(&self, content: Content) -> Content {
        self.with_contact(content).headers(Header::RecordRoute, self.dialog.routes())
    }

    fn push(&self, context: &mut SipContext<'_>, command: Command) {
        context.commands.push((self.leg, command));
    }
}

fn info_packages() -> [&'static str; 2] {
    Service::ALL.map(|service| service.names().info_package)
}

fn is_of_our_package(info: &Message) -> bool {
    let (package, _) = Parameters::split_off(info.header(Header::InfoPackage).unwrap_or_default());
    info_packages().iter().any(|known| known.eq_ignore_ascii_case(package))
}
