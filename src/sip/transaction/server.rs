//! Server transactions (RFC 3261 17.2). A transaction keeps only its key and the bytes to retransmit.

use super::interface::{
    ClientRequest, IncomingRequest, Outputs, ServerKey, ServerResponse, TransactionEvent, TransactionOutput, keyed_hash,
};
use super::timers::{
    ExpiredTimer, PROCEEDING_LIMIT, T2, TIMER_H, TIMER_I, TIMER_J, TIMER_L, TRANSACTION_TIMEOUT, Table, Timers,
};
use crate::sip::{Hop, Rejection, Transmit};
use crate::time::Moment;
use crate::wire::sip::{Content, Head, Message, Method, OutgoingMessage, Status};

/// The largest final response that a transaction keeps if no call or subscription owns the transaction. A response
/// copies headers from its request, so any sender can make the response large. A larger response is built anew if the
/// request is retransmitted.
const MAX_UNOWNED_RESPONSE_SIZE: usize = 2048;

/// All server transactions of one transaction layer.
pub struct ServerTransactions<Owner> {
    pub table: Table<ServerKey, Transaction<Owner>>,
    limit: usize,
    secret: u64,
}

/// One server transaction.
pub struct Transaction<Owner> {
    hop: Hop,
    owner: Option<Owner>,
    /// The hash of the branch of an INVITE, or `None` for any other method. The key of an INVITE leaves the branch out,
    /// so that the ACK for a 2xx finds the transaction too.
    invite_branch: Option<u32>,
    state: State,
}

/// The states of RFC 3261 17.2.1 (INVITE) and 17.2.2 (other methods), and of RFC 6026. A transaction that reaches
/// "Terminated" is removed from the table.
enum State {
    /// A non-INVITE request has had no response yet.
    Trying,
    /// There is no final response yet. The state holds the latest provisional response, if there is one.
    Proceeding(Option<OutgoingMessage>),
    /// This final response has been sent. For an INVITE it is a non-2xx, and timers G and H run. Otherwise timer J
    /// runs.
    Completed(OutgoingMessage),
    /// The ACK for a non-2xx response has arrived. Retransmissions are absorbed until timer I expires.
    Confirmed,
    /// A 2xx to an INVITE has been sent, and timer L runs. The state holds the 2xx until the ACK arrives.
    Accepted(Option<Unacknowledged2xx>),
}

/// A 2xx that is retransmitted until its ACK arrives. RFC 3261 13.3.1.4 gives this duty to the UA core.
struct Unacknowledged2xx {
    response: OutgoingMessage,
    /// The request that must not be sent before the ACK has arrived.
    deferred: Option<Box<ClientRequest>>,
}

impl<Owner: Copy> ServerTransactions<Owner> {
    pub fn new(limit: usize, secret: u64) -> Self {
        Self { table: Table::new(), limit, secret }
    }

    /// Matches a request to its transaction, or starts a transaction. If the request is an ACK, returns the request
    /// that waited for that ACK.
    pub fn handle_request(
        &mut self,
        now: Moment,
        request: Box<Message>,
        source: Hop,
        outputs: &mut Outputs<Owner>,
    ) -> Option<ClientRequest> {
        let method = request.method();
        if method == Method::Ack {
            return self.handle_ack(now, request, outputs);
        }
        let invite_branch = (method == Method::Invite).then(|| self.branch_of(&request));
        let key = self.key_of(&request);
        // Requests within a dialog have additional capacity, so that a flood of new requests cannot block a BYE.
        let limit = self.limit * if request.tag_of_to().is_some() { 2 } else { 1 };
        let is_full = self.table.count() >= limit;
        // A damaged or forged copy of an INVITE, which arrived first and was rejected, must not block the real INVITE.
        if self.table.get(key).is_some_and(|known| known.invite_branch != invite_branch && known.was_rejected()) {
            self.table.remove(key);
        }
        let mut reject = |rejection| outputs.transmit(stateless_response(&request, source, rejection));
        match self.table.get(key) {
            // RFC 3261 8.2.2.2: the same request has arrived by two routes.
            Some(known) if known.invite_branch != invite_branch => reject(Rejection::new(Status::LOOP_DETECTED)),
            Some(known) => known.retransmit(outputs),
            None if is_full => reject(Rejection::unavailable("too many transactions")),
            None => {
                let hop = source.for_responses(&request);
                let state = if method == Method::Invite { State::Proceeding(None) } else { State::Trying };
                let timeout = if method == Method::Invite { PROCEEDING_LIMIT } else { TRANSACTION_TIMEOUT };
                let transaction = Transaction { hop, owner: None, invite_branch, state };
                self.table.insert(key, Timers::timeout_only(now + timeout), transaction);
                let incoming = IncomingRequest { key, message: *request, source, security: Default::default() };
                match method {
                    Method::Cancel => self.handle_cancel(now, incoming.into(), outputs),
                    _ => outputs.0.push_back(TransactionOutput::Request(incoming.into())),
                }
            }
        }
        None
    }

    /// Sends a response, unless the transaction has its final response already.
    pub fn respond(&mut self, now: Moment, owner: Option<Owner>, reply: ServerResponse, outputs: &mut Outputs<Owner>) {
        let ServerResponse { key, response } = reply;
        let (Some(transaction), Some(status)) = (self.table.get(key), response.status()) else { return };
        let (State::Trying | State::Proceeding(_)) = transaction.state else { return };
        outputs.transmit(Transmit { hop: transaction.hop, message: response.clone() });
        transaction.owner = owner;
        let (is_invite, is_reliable) = (transaction.invite_branch.is_some(), transaction.hop.transport.is_reliable());
        let may_keep = owner.is_some() || response.bytes.len() <= MAX_UNOWNED_RESPONSE_SIZE;
        if status.is_provisional() {
            transaction.state = State::Proceeding(Some(response));
        } else if is_invite && status.is_success() {
            // A 2xx is retransmitted on any transport, because a later hop may use UDP (13.3.1.4).
            transaction.state = State::Accepted(Some(Unacknowledged2xx { response, deferred: None }));
            self.table.update_timers(key, |_| Timers::retransmitting(now, T2, TIMER_L));
        } else if (is_invite || !is_reliable) && may_keep {
            transaction.state = State::Completed(response);
            // Timer G runs only for an INVITE on an unreliable transport.
            let timers = Timers::retransmitting(now, T2, if is_invite { TIMER_H } else { TIMER_J });
            let timers = if is_invite && !is_reliable { timers } else { timers.without_retransmissions() };
            self.table.update_timers(key, |_| timers);
        } else {
            // Timer J is zero on a reliable transport, and a large response without an owner is not kept.
            self.table.remove(key);
        }
    }

    pub fn set_owner(&mut self, key: ServerKey, owner: Option<Owner>) {
        if let Some(transaction) = self.table.get(key) {
            transaction.owner = owner;
        }
    }

    /// Makes a request wait for the ACK of the 2xx in this transaction. Only one request can wait.
    ///
    /// Returns the request that is to be sent at once. That is `request` itself if no ACK is awaited, and otherwise
    /// the request that has waited so far.
    pub fn defer_until_ack(&mut self, key: ServerKey, request: ClientRequest) -> Option<ClientRequest> {
        let Some(Transaction { state: State::Accepted(Some(unacknowledged)), .. }) = self.table.get(key) else {
            return Some(request);
        };
        unacknowledged.deferred.replace(request.into()).map(|earlier| *earlier)
    }

    /// The transaction stays in "Accepted" until timer L expires. Returns the request that waited for the ACK.
    pub fn stop_2xx_retransmissions(&mut self, key: ServerKey) -> Option<ClientRequest> {
        let State::Accepted(unacknowledged) = &mut self.table.get(key)?.state else { return None };
        let deferred = unacknowledged.take()?.deferred;
        self.table.update_timers(key, Timers::without_retransmissions);
        deferred.map(|request| *request)
    }

    /// Handles an expired timer. Returns the request that waited for an ACK that never came.
    pub fn expire(&mut self, timer: ExpiredTimer<ServerKey>, outputs: &mut Outputs<Owner>) -> Option<ClientRequest> {
        match timer {
            // Timer G, or the timer for retransmitting a 2xx.
            ExpiredTimer::Retransmission(key) => {
                self.table.get(key)?.retransmit(outputs);
                None
            }
            // Timer H, I, J or L, or the limit on the time without a final response: the transaction terminates.
            ExpiredTimer::Timeout(key) => {
                let transaction = self.table.remove(key)?;
                let State::Accepted(Some(unacknowledged)) = transaction.state else { return None };
                outputs.report(transaction.owner, TransactionEvent::Unacknowledged);
                unacknowledged.deferred.map(|request| *request)
            }
        }
    }

    pub fn contains(&mut self, request: &Message) -> bool {
        self.table.get(self.key_of(request)).is_some()
    }

    /// Whether seven eighths of the capacity are in use.
    pub fn is_nearly_full(&self) -> bool {
        self.table.count() >= self.limit - self.limit / 8
    }

    pub fn awaits_ack(&self) -> bool {
        self.table.transactions().any(|transaction| match transaction.state {
            State::Accepted(Some(_)) => true,
            State::Completed(_) => transaction.invite_branch.is_some(),
            State::Trying | State::Proceeding(_) | State::Confirmed | State::Accepted(None) => false,
        })
    }

    fn handle_ack(&mut self, now: Moment, ack: Box<Message>, outputs: &mut Outputs<Owner>) -> Option<ClientRequest> {
        let key = self.invite_key(&ack);
        let transaction = self.table.get(key)?;
        match transaction.state {
            State::Completed(_) => {
                transaction.state = State::Confirmed;
                self.table.set_timeout(key, now + TIMER_I);
                None
            }
            State::Accepted(Some(_)) => {
                outputs.report(transaction.owner, TransactionEvent::Ack(ack));
                self.stop_2xx_retransmissions(key)
            }
            State::Trying | State::Proceeding(_) | State::Confirmed | State::Accepted(None) => None,
        }
    }

    /// Handles a CANCEL (RFC 3261 9.2). The owner of a pending INVITE responds to the CANCEL. In every other case the
    /// response is sent here.
    fn handle_cancel(&mut self, now: Moment, cancel: Box<IncomingRequest>, outputs: &mut Outputs<Owner>) {
        let (key, branch) = (self.invite_key(&cancel.message), self.branch_of(&cancel.message));
        let status = match self.table.get(key).filter(|invite| invite.invite_branch == Some(branch)) {
            Some(Transaction { state: State::Proceeding(_), owner: Some(owner), .. }) => {
                return outputs.report(Some(*owner), TransactionEvent::Request(cancel));
            }
            Some(_) => Status::OK,
            None => Status::DOES_NOT_EXIST,
        };
        let response = cancel.write_response(status, &Content::new());
        self.respond(now, None, ServerResponse { key: cancel.key, response }, outputs);
    }

    fn key_of(&self, request: &Message) -> ServerKey {
        match request.method() {
            Method::Invite => self.invite_key(request),
            method => ServerKey(keyed_hash(self.secret, (self.invite_key(request), request.branch(), method))),
        }
    }

    fn invite_key(&self, request: &Message) -> ServerKey {
        ServerKey(keyed_hash(self.secret, (request.call_id(), request.tag_of_from(), request.cseq())))
    }

    fn branch_of(&self, request: &Message) -> u32 {
        keyed_hash(self.secret, request.branch()) as u32
    }
}

impl<Owner> Transaction<Owner> {
    /// Whether an INVITE has had a non-2xx final response.
    fn was_rejected(&self) -> bool {
        matches!(self.state, State::Completed(_) | State::Confirmed)
    }

    /// Sends the latest response again, if the state holds a response.
    fn retransmit(&self, outputs: &mut Outputs<Owner>) {
        if let State::Proceeding(Some(response))
        | State::Completed(response)
        | State::Accepted(Some(Unacknowledged2xx { response, .. })) = &self.state
        {
            outputs.transmit(Transmit { hop: self.hop, message: response.clone() });
        }
    }
}

/// Builds a rejection that is sent without a transaction.
pub fn stateless_response(request: &Message, source: Hop, rejection: Rejection) -> Transmit {
    let head = Head::of_response(request, source.remote, "stateless");
    let message = head.write_response(rejection.status, &rejection.into_content(source.local));
    Transmit { hop: source.for_responses(request), message }
}
