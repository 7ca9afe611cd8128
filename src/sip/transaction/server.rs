//! Server transactions (RFC 3261 17.2). Each keeps only its key and the bytes to resend.

use std::hash::{DefaultHasher, Hash, Hasher};

use bytes::Bytes;

use super::schedule::{RINGING_LIMIT, Schedule, T2, T4, TIMEOUT, Table};
use super::{Branch, Event, Incoming, Output, Outputs, ServerKey, reject_statelessly};
use crate::sip::{Hop, Rejection, Transmit};
use crate::time::Moment;
use crate::wire::sip::{Content, Message, Method, Status};

/// A response repeats its request's headers, so anyone can make it large. Such a one is made anew for a repeat.
const MAX_KEPT_FOR_STRANGERS: usize = 2048;

/// A request that waits for an ACK.
type Held = (Branch, Transmit);

pub struct ServerTransactions<Owner> {
    pub table: Table<ServerKey, Transaction<Owner>>,
    limit: usize,
    secret: u64,
}

pub struct Transaction<Owner> {
    hop: Hop,
    owner: Option<Owner>,
    /// An INVITE's key leaves the branch out, so that the ACK of a 2xx finds it too.
    invite_branch: Option<u32>,
    state: State,
}

enum State {
    Proceeding(Option<Bytes>),
    Completed(Bytes),
    Accepted(Bytes, Option<Box<Held>>),
    /// Only absorbs repeats.
    Confirmed,
    /// The same, after a refusal.
    Dismissed,
}

impl<Owner: Copy> ServerTransactions<Owner> {
    pub fn new(limit: usize, secret: u64) -> Self {
        Self { table: Table::new(), limit, secret }
    }

    pub fn handle_request(
        &mut self,
        now: Moment,
        request: Box<Message>,
        source: Hop,
        outputs: &mut Outputs<Owner>,
    ) -> Option<Held> {
        let method = request.method();
        if method == Method::Ack {
            return self.handle_ack(now, request, outputs);
        }
        let invite_branch = (method == Method::Invite).then(|| self.branch_of(&request));
        let key = self.key_of(&request);
        // Requests within a dialog have room of their own, so that a flood cannot stop a BYE.
        let limit = self.limit * if request.tag_of_to().is_some() { 2 } else { 1 };
        let is_full = self.table.count() >= limit;
        // A damaged or forged copy that has come first must not stand in the way of the real one.
        if self.table.get(key).is_some_and(|known| known.invite_branch != invite_branch && known.was_refused()) {
            self.table.remove(key);
        }
        match self.table.get(key) {
            // RFC 3261 8.2.2.2: the same request has come by two ways.
            Some(known) if known.invite_branch != invite_branch => {
                outputs.push_back(reject_statelessly(&request, source, Rejection::new(Status::LOOP_DETECTED)));
            }
            Some(known) => known.repeat(outputs),
            None if is_full => {
                let rejection = Rejection::unavailable("too many transactions");
                outputs.push_back(reject_statelessly(&request, source, rejection));
            }
            None => {
                let hop = source.for_responses(&request);
                let patience = if method == Method::Invite { RINGING_LIMIT } else { TIMEOUT };
                let transaction = Transaction { hop, owner: None, invite_branch, state: State::Proceeding(None) };
                self.table.insert(key, Schedule::ending(now + patience), transaction);
                let incoming = Box::new(Incoming { key, message: *request, source, shield: Default::default() });
                match method {
                    Method::Cancel => self.handle_cancel(now, incoming, outputs),
                    _ => outputs.push_back(Output::Request(incoming)),
                }
            }
        }
        None
    }

    pub fn respond(
        &mut self,
        now: Moment,
        key: ServerKey,
        owner: Option<Owner>,
        status: Status,
        bytes: Bytes,
        outputs: &mut Outputs<Owner>,
    ) {
        let Some(transaction @ Transaction { state: State::Proceeding(_), .. }) = self.table.get(key) else { return };
        outputs.push_back(Output::Transmit(Transmit { hop: transaction.hop, bytes: bytes.clone() }));
        transaction.owner = owner;
        let (is_invite, is_reliable) = (transaction.invite_branch.is_some(), transaction.hop.transport.is_reliable());
        if status.is_provisional() {
            transaction.state = State::Proceeding(Some(bytes));
        } else if is_invite && status.is_success() {
            // Repeated on any transport, since a later hop may be UDP (13.3.1.4).
            transaction.state = State::Accepted(bytes, None);
            self.table.reschedule(key, |_| Schedule::repeating(now, T2));
        } else if (is_invite || !is_reliable) && (owner.is_some() || bytes.len() <= MAX_KEPT_FOR_STRANGERS) {
            transaction.state = State::Completed(bytes);
            let schedule = Schedule::repeating(now, T2);
            self.table
                .reschedule(key, |_| if is_invite && !is_reliable { schedule } else { schedule.without_repeats() });
        } else {
            self.table.remove(key);
        }
    }

    pub fn adopt(&mut self, key: ServerKey, owner: Option<Owner>) {
        if let Some(transaction) = self.table.get(key) {
            transaction.owner = owner;
        }
    }

    /// Gives the request that is to go at once: this if there is nothing to wait for, or the one that has waited so far.
    pub fn hold_until_ack(&mut self, key: ServerKey, request: Held) -> Option<Held> {
        let Some(Transaction { state: State::Accepted(_, held), .. }) = self.table.get(key) else {
            return Some(request);
        };
        held.replace(request.into()).map(|earlier| *earlier)
    }

    /// Stops repeating a 2xx.
    pub fn confirm(&mut self, key: ServerKey) -> Option<Held> {
        let transaction = self.table.get(key)?;
        let State::Accepted(_, held) = &mut transaction.state else { return None };
        let held = held.take().map(|held| *held);
        transaction.state = State::Confirmed;
        self.table.reschedule(key, Schedule::without_repeats);
        held
    }

    /// Serves one timer, if any is due, and gives the request that no longer waits, if any.
    pub fn expire_next(&mut self, now: Moment, outputs: &mut Outputs<Owner>) -> Option<Option<Held>> {
        let (key, schedule) = self.table.next_due(now)?;
        if !schedule.has_ended(now) {
            let transaction = self.table.get(key)?;
            if let State::Completed(bytes) | State::Accepted(bytes, _) = &transaction.state {
                outputs.push_back(Output::Transmit(Transmit { hop: transaction.hop, bytes: bytes.clone() }));
            }
            self.table.reschedule(key, |schedule| schedule.after_repeat(now));
            return Some(None);
        }
        let Transaction { state: State::Accepted(_, held), owner, .. } = self.table.remove(key)? else {
            return Some(None);
        };
        outputs.extend(owner.map(|owner| Output::Event(owner, Event::Unacknowledged)));
        Some(held.map(|held| *held))
    }

    pub fn knows(&mut self, request: &Message) -> bool {
        self.table.get(self.key_of(request)).is_some()
    }

    pub fn is_crowded(&self) -> bool {
        self.table.count() >= self.limit - self.limit / 8
    }

    pub fn is_awaiting(&self) -> bool {
        self.table.transactions().any(|transaction| match transaction.state {
            State::Accepted(..) => true,
            State::Completed(_) => transaction.invite_branch.is_some(),
            State::Proceeding(_) | State::Confirmed | State::Dismissed => false,
        })
    }

    fn handle_ack(&mut self, now: Moment, ack: Box<Message>, outputs: &mut Outputs<Owner>) -> Option<Held> {
        let key = self.invite_key(&ack);
        let transaction = self.table.get(key)?;
        match transaction.state {
            State::Completed(_) => {
                transaction.state = State::Dismissed;
                self.table.reschedule(key, |_| Schedule::ending(now + T4));
                None
            }
            State::Accepted(..) => {
                outputs.extend(transaction.owner.map(|owner| Output::Event(owner, Event::Ack(ack))));
                self.confirm(key)
            }
            State::Proceeding(_) | State::Confirmed | State::Dismissed => None,
        }
    }

    /// RFC 3261 9.2.
    fn handle_cancel(&mut self, now: Moment, cancel: Box<Incoming>, outputs: &mut Outputs<Owner>) {
        let (key, branch) = (self.invite_key(&cancel.message), self.branch_of(&cancel.message));
        let status = match self.table.get(key).filter(|invite| invite.invite_branch == Some(branch)) {
            Some(Transaction { state: State::Proceeding(_), owner: Some(owner), .. }) => {
                return outputs.push_back(Output::Event(*owner, Event::Request(cancel)));
            }
            Some(_) => Status::OK,
            None => Status::DOES_NOT_EXIST,
        };
        if let super::Command::Respond { key, status, bytes } = cancel.respond(status, &Content::new()) {
            self.respond(now, key, None, status, bytes, outputs);
        }
    }

    fn key_of(&self, request: &Message) -> ServerKey {
        match request.method() {
            Method::Invite => self.invite_key(request),
            method => ServerKey(self.hash((self.invite_key(request), request.branch(), method))),
        }
    }

    fn invite_key(&self, request: &Message) -> ServerKey {
        ServerKey(self.hash((request.call_id(), request.tag_of_from(), request.cseq())))
    }

    fn branch_of(&self, request: &Message) -> u32 {
        self.hash(request.branch()) as u32
    }

    fn hash(&self, value: impl Hash) -> u64 {
        let mut hasher = DefaultHasher::new();
        (self.secret, value).hash(&mut hasher);
        hasher.finish()
    }
}

impl<Owner> Transaction<Owner> {
    /// For an INVITE.
    fn was_refused(&self) -> bool {
        matches!(self.state, State::Completed(_) | State::Dismissed)
    }

    /// Answers a repeat of the request.
    fn repeat(&self, outputs: &mut Outputs<Owner>) {
        if let State::Proceeding(Some(bytes)) | State::Completed(bytes) | State::Accepted(bytes, _) = &self.state {
            outputs.push_back(Output::Transmit(Transmit { hop: self.hop, bytes: bytes.clone() }));
        }
    }
}
