//! Client transactions (RFC 3261 17.1).

use super::interface::{Branch, ClientRequest, Outputs, RequestKind, TransactionEvent, TransactionFailure, keyed_hash};
use super::tcp_fallback::{TCP_RESPONSE_TIMEOUT, TcpFallback};
use super::timers::{
    ExpiredTimer, PROCEEDING_LIMIT, T2, TIMER_B, TIMER_D, TIMER_F, TIMER_M, TRANSACTION_TIMEOUT, Table, Timers,
};
use crate::sip::dialog::Dialog;
use crate::sip::{Hop, Transmit};
use crate::time::Moment;
use crate::wire::sip::{Content, Head, Header, MalformedMessage, Message, Method, OutgoingMessage, Status};

/// The identifier of a client transaction. A CANCEL has the same branch as its INVITE, so the branch alone is not
/// enough.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Request(Branch),
    Cancel(Branch),
}

/// All client transactions of one transaction layer.
pub struct ClientTransactions<Owner> {
    pub table: Table<Key, Transaction<Owner>>,
    secret: u64,
    pub tcp_fallback: TcpFallback,
}

/// One client transaction.
pub struct Transaction<Owner> {
    hop: Hop,
    /// `None` once nobody waits for the outcome.
    owner: Option<Owner>,
    kind: RequestKind,
    /// Whether the request uses TCP only because of its size, and has had no response yet.
    may_fall_back: bool,
    /// Whether the owner has asked for this re-INVITE to be cancelled.
    is_cancel_requested: bool,
    state: State,
}

/// The states of RFC 3261 17.1.1 (INVITE) and 17.1.2 (other methods), and of RFC 6026. A transaction that reaches
/// "Terminated" is removed from the table.
enum State {
    /// This INVITE has had no response. Timers A and B run.
    Calling(OutgoingMessage),
    /// This non-INVITE request has had no response. Timers E and F run.
    Trying(OutgoingMessage),
    /// This request has had a provisional response.
    Proceeding(OutgoingMessage),
    /// An INVITE has had a non-2xx final response. Each retransmission of the response gets this ACK, until timer D
    /// expires.
    Completed { ack: OutgoingMessage },
    /// An INVITE has had a 2xx, and timer M runs.
    Accepted(Accepted),
}

/// The data for acknowledging a further 2xx. RFC 3261 13.2.2.4 gives this duty to the UA core.
enum Accepted {
    /// The first 2xx created the dialog with this hash. A 2xx with another hash comes from another fork.
    InitialInvite { dialog_hash: u64 },
    /// Each retransmission of the 2xx gets this ACK.
    ReInvite { ack: OutgoingMessage },
}

impl<Owner: Copy> ClientTransactions<Owner> {
    pub fn new(secret: u64) -> Self {
        Self { table: Table::new(), secret, tcp_fallback: TcpFallback::default() }
    }

    pub fn start(&mut self, now: Moment, owner: Option<Owner>, request: ClientRequest, outputs: &mut Outputs<Owner>) {
        let ClientRequest { branch, kind, transmit } = request;
        let by_tcp = self.tcp_fallback.try_tcp(now, &transmit);
        let (may_fall_back, transmit) = (by_tcp.is_some(), by_tcp.unwrap_or(transmit));
        let transaction = Transaction { may_fall_back, ..Transaction::new(owner, kind, &transmit) };
        self.table.insert(Key::Request(branch), transaction.first_timers(now), transaction);
        outputs.transmit(transmit);
    }

    pub fn handle_response(&mut self, now: Moment, response: Box<Message>, source: Hop, outputs: &mut Outputs<Owner>) {
        let (Some(key), Some(status)) = (Key::of(&response), response.status()) else { return };
        let Some(transaction) = self.table.get(key) else { return };
        let (owner, is_invite) = (transaction.owner, transaction.kind.is_invite());
        if std::mem::take(&mut transaction.may_fall_back) {
            self.table.set_timeout(key, now + TRANSACTION_TIMEOUT);
        }
        let is_for_owner = if status.is_provisional() {
            self.handle_provisional(now, key, status, outputs)
        } else if is_invite {
            self.handle_invite_final(now, key, &response, outputs)
        } else {
            // A non-INVITE transaction skips "Completed". Retransmissions of the response will match no transaction,
            // which absorbs them as timer K would.
            self.table.remove(key).is_some()
        };
        if is_for_owner && let Key::Request(branch) = key {
            outputs.report(owner, TransactionEvent::Response { branch, response, source: source.remote });
        }
    }

    pub fn handle_undeliverable(&mut self, now: Moment, message: &Message, outputs: &mut Outputs<Owner>) {
        // The failure of an attempt over TCP may be reported after the fallback to UDP. Such a report is ignored.
        let is_current = |transaction: &mut Transaction<Owner>| {
            message.top_via().is_some_and(|via| via.sent.starts_with(&format!("SIP/2.0/{}", transaction.hop.transport)))
        };
        let key = Key::of(message).filter(|_| message.status().is_none() && message.method() != Method::Ack);
        if let Some(key) = key.filter(|key| self.table.get(*key).is_some_and(is_current)) {
            self.terminate(now, key, TransactionFailure::Unreachable, outputs);
        }
    }

    pub fn handle_timeout(&mut self, now: Moment, outputs: &mut Outputs<Owner>) {
        while let Some(timer) = self.table.poll_expired(now) {
            match timer {
                // Timer A or E.
                ExpiredTimer::Retransmission(key) => self.retransmit(key, outputs),
                // Timer B, D, F or M, or one of the other limits on waiting.
                ExpiredTimer::Timeout(key) => self.terminate(now, key, TransactionFailure::Timeout, outputs),
            }
        }
    }

    pub fn abandon(&mut self, now: Moment, branch: Branch, outputs: &mut Outputs<Owner>) {
        let Some(transaction) = self.table.get(Key::Request(branch)) else { return };
        if !transaction.kind.is_invite() {
            self.table.remove(Key::Request(branch));
            return;
        }
        // 9.1: a CANCEL must wait for a provisional response.
        if transaction.owner.take().is_some() && matches!(transaction.state, State::Proceeding(_)) {
            self.cancel(now, branch, outputs);
        }
    }

    pub fn cancel_reinvite(&mut self, now: Moment, branch: Branch, outputs: &mut Outputs<Owner>) {
        if let Some(transaction) = self.table.get(Key::Request(branch)) {
            transaction.is_cancel_requested = true;
        }
        self.cancel(now, branch, outputs);
    }

    pub fn retransmit_now(&mut self, branch: Branch, outputs: &mut Outputs<Owner>) {
        let key = Key::Request(branch);
        if let Some(Transaction { hop, state: State::Calling(_) | State::Trying(_), .. }) = self.table.get(key)
            && !hop.transport.is_reliable()
        {
            self.retransmit(key, outputs);
        }
    }

    pub fn stop_retransmitting(&mut self, branch: Branch) {
        self.table.update_timers(Key::Request(branch), Timers::without_retransmissions);
    }

    /// Acknowledges an unwanted 2xx to an initial INVITE, and ends its dialog (13.2.2.4).
    pub fn ack_and_bye(&mut self, now: Moment, response: &Message, outputs: &mut Outputs<Owner>) {
        let transaction = Key::of(response).and_then(|key| self.table.get(key));
        let Some(&mut Transaction { hop, kind: RequestKind::InitialInvite, .. }) = transaction else { return };
        let mut dialog = Dialog::as_uac(response, hop);
        let ack = dialog.request(Method::Ack, Branch(self.hash(response, Method::Ack)), &Content::new());
        outputs.transmit(ack);
        // The branch is the same for each retransmission of the 2xx, so that all of them share one BYE transaction.
        let branch = Branch(self.hash(response, Method::Bye));
        if self.table.get(Key::Request(branch)).is_none() {
            let transmit = dialog.skip_prack_cseqs().request(Method::Bye, branch, &Content::new());
            self.start(now, None, ClientRequest { branch, kind: RequestKind::Other, transmit }, outputs);
        }
    }

    pub fn awaits_response(&self) -> bool {
        self.table.transactions().any(Transaction::is_pending)
    }

    fn retransmit(&mut self, key: Key, outputs: &mut Outputs<Owner>) {
        if let Some(request) = self.table.get(key).and_then(|transaction| transaction.request()) {
            outputs.transmit(request);
        }
    }

    /// Enters "Proceeding", and sends a CANCEL that had to wait. Returns whether the transaction is still pending.
    fn handle_provisional(&mut self, now: Moment, key: Key, status: Status, outputs: &mut Outputs<Owner>) -> bool {
        let Some(transaction) = self.table.get(key) else { return false };
        let (is_pending, is_cancel_requested) = (transaction.is_pending(), transaction.is_cancel_requested);
        // A call on a pre-established session rings by re-INVITE, so such a re-INVITE may take as long as an initial
        // INVITE.
        let is_ringing_reinvite = transaction.kind == RequestKind::ReInvite && status == Status::RINGING;
        if is_ringing_reinvite && is_pending && !is_cancel_requested {
            self.table.set_timeout(key, now + PROCEEDING_LIMIT);
        }
        let Some(transaction) = self.table.get(key) else { return false };
        let (State::Calling(request) | State::Trying(request)) = &transaction.state else { return is_pending };
        transaction.state = State::Proceeding(request.clone());
        match (transaction.kind, transaction.owner, key) {
            (.., Key::Request(branch)) if is_cancel_requested => self.cancel(now, branch, outputs),
            (RequestKind::InitialInvite, None, Key::Request(branch)) => self.cancel(now, branch, outputs),
            (RequestKind::InitialInvite, ..) => self.table.set_timeout(key, now + PROCEEDING_LIMIT),
            (RequestKind::ReInvite, ..) => self.table.update_timers(key, Timers::without_retransmissions),
            _ => self.table.update_timers(key, Timers::at_max_interval),
        }
        true
    }

    /// Enters "Completed" or "Accepted", and returns whether this is the first final response.
    ///
    /// The ACK is sent here, except for the 2xx that establishes the owner's dialog. The owner sends that ACK, because
    /// the peer takes the ACK to mean that we are ready for media.
    fn handle_invite_final(&mut self, now: Moment, key: Key, response: &Message, outputs: &mut Outputs<Owner>) -> bool {
        let dialog_hash = self.hash(response, Method::Ack);
        let Some(transaction) = self.table.get(key) else { return false };
        let (hop, is_first) = (transaction.hop, transaction.is_pending());
        let succeeded = response.status().is_some_and(Status::is_success);
        if succeeded && transaction.kind == RequestKind::InitialInvite {
            let is_wanted = match transaction.state {
                State::Accepted(Accepted::InitialInvite { dialog_hash: wanted }) => wanted == dialog_hash,
                _ => is_first && transaction.owner.is_some(),
            };
            if is_first {
                transaction.state = State::Accepted(Accepted::InitialInvite { dialog_hash });
            }
            match Branch::of(response) {
                _ if is_wanted && is_first => {}
                Some(branch) if is_wanted => {
                    let ack = Dialog::as_uac(response, hop).request(Method::Ack, branch.for_ack(), &Content::new());
                    outputs.transmit(ack);
                }
                _ => self.ack_and_bye(now, response, outputs),
            }
        } else {
            if let State::Calling(request) | State::Proceeding(request) = &transaction.state {
                // The ACK for a 2xx is a transaction of its own and has its own branch. The ACK for a non-2xx has the
                // branch of the INVITE.
                let branch = succeeded.then_some(Branch(dialog_hash));
                let Some(ack) = ack_or_cancel(request, Method::Ack, branch, response.header(Header::To)) else {
                    return is_first;
                };
                transaction.state =
                    if succeeded { State::Accepted(Accepted::ReInvite { ack }) } else { State::Completed { ack } };
            }
            if let State::Completed { ack } | State::Accepted(Accepted::ReInvite { ack }) = &transaction.state {
                outputs.transmit(Transmit { hop, message: ack.clone() });
            }
        }
        if is_first {
            self.table.set_timeout(key, now + if succeeded { TIMER_M } else { TIMER_D });
        }
        is_first
    }

    /// Sends CANCEL if the INVITE is in "Proceeding" (9.1).
    fn cancel(&mut self, now: Moment, branch: Branch, outputs: &mut Outputs<Owner>) {
        let key = Key::Request(branch);
        let Some(Transaction { hop, state: State::Proceeding(invite), .. }) = self.table.get(key) else { return };
        let Some(message) = ack_or_cancel(invite, Method::Cancel, None, None) else { return };
        let transmit = Transmit { hop: *hop, message };
        let cancel = Transaction::new(None, RequestKind::Other, &transmit);
        self.table.insert(Key::Cancel(branch), cancel.first_timers(now), cancel);
        // 9.1: the INVITE is given up if it has no final response within 64*T1.
        self.table.set_timeout(key, now + TRANSACTION_TIMEOUT);
        outputs.transmit(transmit);
    }

    /// Terminates a transaction after a timeout or a transport error. A request that tried TCP only because of its
    /// size starts again over UDP. The failure of any other pending request is reported to its owner.
    fn terminate(&mut self, now: Moment, key: Key, failure: TransactionFailure, outputs: &mut Outputs<Owner>) {
        let (Some(failed), Key::Request(branch)) = (self.table.remove(key), key) else { return };
        let Some(request) = failed.request() else { return };
        if failed.may_fall_back {
            let transmit = self.tcp_fallback.fall_back_to_udp(now, &request);
            self.start(now, failed.owner, ClientRequest { branch, kind: failed.kind, transmit }, outputs);
            if failed.is_cancel_requested {
                self.cancel_reinvite(now, branch, outputs);
            }
        } else {
            outputs.report(failed.owner, TransactionEvent::Failed { branch, failure });
        }
    }

    fn hash(&self, response: &Message, purpose: Method) -> u64 {
        keyed_hash(self.secret, (response.branch(), response.tag_of_to(), purpose))
    }
}

impl Key {
    fn of(message: &Message) -> Option<Self> {
        Branch::of(message).map(if message.method() == Method::Cancel { Self::Cancel } else { Self::Request })
    }
}

impl<Owner> Transaction<Owner> {
    fn new(owner: Option<Owner>, kind: RequestKind, request: &Transmit) -> Self {
        let state = if kind.is_invite() { State::Calling } else { State::Trying }(request.message.clone());
        Self { hop: request.hop, owner, kind, may_fall_back: false, is_cancel_requested: false, state }
    }

    /// Whether the request has had no final response yet.
    fn is_pending(&self) -> bool {
        matches!(self.state, State::Calling(_) | State::Trying(_) | State::Proceeding(_))
    }

    /// The request, ready to be sent again. Returns `None` after the final response.
    fn request(&self) -> Option<Transmit> {
        let (State::Calling(request) | State::Trying(request) | State::Proceeding(request)) = &self.state else {
            return None;
        };
        Some(Transmit { hop: self.hop, message: request.clone() })
    }

    fn first_timers(&self, now: Moment) -> Timers {
        let timers = match self.state {
            _ if self.may_fall_back => Timers::timeout_only(now + TCP_RESPONSE_TIMEOUT),
            // Timer A keeps doubling until timer B expires.
            State::Calling(_) => Timers::retransmitting(now, TIMER_B, TIMER_B),
            // Timer E doubles only up to T2.
            _ => Timers::retransmitting(now, T2, TIMER_F),
        };
        if self.hop.transport.is_reliable() { timers.without_retransmissions() } else { timers }
    }
}

/// Builds the ACK or CANCEL that follows the same route as an INVITE that we sent (9.1, 17.1.1.3).
fn ack_or_cancel(
    invite: &OutgoingMessage,
    method: Method,
    branch: Option<Branch>,
    to: Option<&str>,
) -> Option<OutgoingMessage> {
    let invite = match Message::parse(invite.bytes.clone()) {
        Ok(invite) => invite,
        // Our INVITE carries forwarded bodies and headers, so it may exceed the limits that our own parser enforces.
        Err(MalformedMessage { request, .. }) => *request?,
    };
    let header = |name| invite.header(name).unwrap_or_default();
    let mut head = Head::new(method);
    match (branch, invite.top_via()) {
        (Some(branch), Some(via)) => head.push(Header::Via, format_args!("{};branch={branch};rport", via.sent)),
        _ => head.push(Header::Via, header(Header::Via)),
    }
    head.push(Header::MaxForwards, 70);
    head.push_local_address(Header::From, header(Header::From), invite.tag_of_from());
    head.push(Header::To, to.unwrap_or(header(Header::To)));
    head.push_call_id(header(Header::CallId));
    head.push(Header::CSeq, format_args!("{} {method}", header(Header::CSeq).split(' ').next().unwrap_or_default()));
    Some(head.write_request(invite.request_uri(), &Content::new().copy_header(Header::Route, &invite)))
}
