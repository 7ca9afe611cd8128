//! Client transactions (RFC 3261 17.1).

use std::hash::{DefaultHasher, Hash, Hasher};

use bytes::Bytes;

use super::large::{self, LargeRequests};
use super::schedule::{RINGING_LIMIT, Schedule, T2, TIMEOUT, Table};
use super::{Branch, Event, Failure, Output, Outputs, RequestKind};
use crate::sip::dialog::Dialog;
use crate::sip::{Hop, Transmit};
use crate::time::Moment;
use crate::wire::sip::{Content, Message, Method, Name, Status};

/// A CANCEL has the branch of its INVITE.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Request(Branch),
    Cancel(Branch),
}

pub struct ClientTransactions<Owner> {
    pub table: Table<Key, Transaction<Owner>>,
    secret: u64,
    pub large_requests: LargeRequests,
}

pub struct Transaction<Owner> {
    hop: Hop,
    /// `None` once nobody waits for the outcome.
    owner: Option<Owner>,
    kind: RequestKind,
    /// It is on TCP only for its size.
    may_fall_back: bool,
    is_withdrawn: bool,
    state: State,
}

enum State {
    Calling(Bytes),
    Proceeding(Bytes),
    /// An INVITE has its final response, each repeat of which gets this ACK.
    Completed(Bytes),
    /// An initial INVITE has made the dialog with this hash.
    Accepted(u64),
}

impl<Owner: Copy> ClientTransactions<Owner> {
    pub fn new(secret: u64) -> Self {
        Self { table: Table::new(), secret, large_requests: LargeRequests::default() }
    }

    pub fn start(
        &mut self,
        now: Moment,
        owner: Option<Owner>,
        branch: Branch,
        kind: RequestKind,
        transmit: Transmit,
        outputs: &mut Outputs<Owner>,
    ) {
        let by_tcp = self.large_requests.by_tcp(now, &transmit);
        let (may_fall_back, transmit) = (by_tcp.is_some(), by_tcp.unwrap_or(transmit));
        let transaction = Transaction {
            hop: transmit.hop,
            owner,
            kind,
            may_fall_back,
            is_withdrawn: false,
            state: State::Calling(transmit.bytes.clone()),
        };
        let schedule =
            if may_fall_back { Schedule::ending(now + large::TCP_PATIENCE) } else { transaction.first_schedule(now) };
        self.table.insert(Key::Request(branch), schedule, transaction);
        outputs.push_back(Output::Transmit(transmit));
    }

    pub fn handle_response(&mut self, now: Moment, response: Box<Message>, source: Hop, outputs: &mut Outputs<Owner>) {
        let (Some(key), Some(status)) = (Key::of(&response), response.status()) else { return };
        let Some(transaction) = self.table.get(key) else { return };
        let (owner, is_invite) = (transaction.owner, transaction.is_invite());
        if std::mem::take(&mut transaction.may_fall_back) {
            self.table.reschedule(key, |_| Schedule::ending(now + TIMEOUT));
        }
        let is_news = if status.is_provisional() {
            self.handle_provisional(now, key, status, outputs)
        } else if is_invite {
            self.handle_invite_final(now, key, &response, outputs)
        } else {
            // Repeats of the response will match nothing, which absorbs them as timer K would.
            self.table.remove(key).is_some()
        };
        if is_news && let (Some(owner), Key::Request(branch)) = (owner, key) {
            outputs.push_back(Output::Event(owner, Event::Response { branch, response, source: source.remote }));
        }
    }

    pub fn handle_undeliverable(&mut self, now: Moment, message: &Message, outputs: &mut Outputs<Owner>) {
        // The failure of an attempt by TCP may come after we have fallen back.
        let is_current = |transaction: &mut Transaction<Owner>| {
            message.top_via().is_some_and(|via| via.sent.starts_with(&format!("SIP/2.0/{}", transaction.hop.transport)))
        };
        let key = Key::of(message).filter(|_| message.status().is_none() && message.method() != Method::Ack);
        if let Some(key) = key.filter(|key| self.table.get(*key).is_some_and(is_current)) {
            self.fail(now, key, Failure::Unreachable, outputs);
        }
    }

    pub fn handle_timeout(&mut self, now: Moment, outputs: &mut Outputs<Owner>) {
        while let Some((key, schedule)) = self.table.next_due(now) {
            if schedule.has_ended(now) {
                self.fail(now, key, Failure::Timeout, outputs);
                continue;
            }
            if let Some(Transaction { hop, state: State::Calling(bytes) | State::Proceeding(bytes), .. }) =
                self.table.get(key)
            {
                outputs.push_back(Output::Transmit(Transmit { hop: *hop, bytes: bytes.clone() }));
            }
            self.table.reschedule(key, |schedule| schedule.after_repeat(now));
        }
    }

    pub fn abandon(&mut self, now: Moment, branch: Branch, outputs: &mut Outputs<Owner>) {
        let Some(transaction) = self.table.get(Key::Request(branch)) else { return };
        if !transaction.is_invite() {
            self.table.remove(Key::Request(branch));
            return;
        }
        // 9.1: a CANCEL must wait for a provisional response.
        if transaction.owner.take().is_some() && matches!(transaction.state, State::Proceeding(_)) {
            self.cancel(now, branch, outputs);
        }
    }

    pub fn withdraw(&mut self, now: Moment, branch: Branch, outputs: &mut Outputs<Owner>) {
        if let Some(transaction) = self.table.get(Key::Request(branch)) {
            transaction.is_withdrawn = true;
        }
        self.cancel(now, branch, outputs);
    }

    pub fn repeat(&mut self, branch: Branch, outputs: &mut Outputs<Owner>) {
        if let Some(Transaction { hop, state: State::Calling(bytes), .. }) = self.table.get(Key::Request(branch))
            && !hop.transport.is_reliable()
        {
            outputs.push_back(Output::Transmit(Transmit { hop: *hop, bytes: bytes.clone() }));
        }
    }

    pub fn stop_repeating(&mut self, branch: Branch) {
        if self.table.get(Key::Request(branch)).is_some() {
            self.table.reschedule(Key::Request(branch), Schedule::without_repeats);
        }
    }

    pub fn dismiss(&mut self, now: Moment, response: &Message, outputs: &mut Outputs<Owner>) {
        let transaction = Key::of(response).and_then(|key| self.table.get(key));
        let Some(&mut Transaction { hop, kind: RequestKind::InitialInvite, .. }) = transaction else { return };
        let mut dialog = Dialog::answered(response, hop);
        let ack = dialog.request(Method::Ack, Branch(self.hash(response, Method::Ack)), &Content::new());
        outputs.push_back(Output::Transmit(ack));
        // The same for each repeat of the response, so that they share one BYE transaction.
        let branch = Branch(self.hash(response, Method::Bye));
        if self.table.get(Key::Request(branch)).is_none() {
            let bye = dialog.skipping_ahead().request(Method::Bye, branch, &Content::new());
            self.start(now, None, branch, RequestKind::Other, bye, outputs);
        }
    }

    pub fn is_awaiting(&self) -> bool {
        self.table.transactions().any(Transaction::is_pending)
    }

    /// Says whether the transaction is still pending.
    fn handle_provisional(&mut self, now: Moment, key: Key, status: Status, outputs: &mut Outputs<Owner>) -> bool {
        let Some(transaction) = self.table.get(key) else { return false };
        let (is_pending, is_withdrawn) = (transaction.is_pending(), transaction.is_withdrawn);
        // A call on a pre-established session rings by re-INVITE.
        if transaction.kind == RequestKind::ReInvite && status == Status::RINGING && is_pending && !is_withdrawn {
            self.table.reschedule(key, |_| Schedule::ending(now + RINGING_LIMIT));
        }
        let Some(transaction) = self.table.get(key) else { return false };
        let State::Calling(request) = &transaction.state else { return is_pending };
        transaction.state = State::Proceeding(request.clone());
        match (transaction.kind, transaction.owner, key) {
            (.., Key::Request(branch)) if is_withdrawn => self.cancel(now, branch, outputs),
            (RequestKind::InitialInvite, None, Key::Request(branch)) => self.cancel(now, branch, outputs),
            (RequestKind::InitialInvite, ..) => self.table.reschedule(key, |_| Schedule::ending(now + RINGING_LIMIT)),
            (RequestKind::ReInvite, ..) => self.table.reschedule(key, Schedule::without_repeats),
            _ => self.table.reschedule(key, Schedule::at_slowest),
        }
        true
    }

    /// Says whether the response is the first. It is acknowledged here, unless it is the 2xx that
    /// starts its owner's dialog: the peer takes that ACK to mean that we are ready for media.
    fn handle_invite_final(&mut self, now: Moment, key: Key, response: &Message, outputs: &mut Outputs<Owner>) -> bool {
        let dialog_hash = self.hash(response, Method::Ack);
        let Some(transaction) = self.table.get(key) else { return false };
        let (hop, is_first) = (transaction.hop, transaction.is_pending());
        let succeeded = response.status().is_some_and(Status::is_success);
        if succeeded && transaction.kind == RequestKind::InitialInvite {
            let is_wanted = match transaction.state {
                State::Accepted(wanted) => wanted == dialog_hash,
                _ => is_first && transaction.owner.is_some(),
            };
            if is_first {
                transaction.state = State::Accepted(dialog_hash);
            }
            match Branch::of(response) {
                _ if is_wanted && is_first => {}
                Some(branch) if is_wanted => {
                    let ack = Dialog::answered(response, hop).request(Method::Ack, branch.for_ack(), &Content::new());
                    outputs.push_back(Output::Transmit(ack));
                }
                _ => self.dismiss(now, response, outputs),
            }
        } else {
            if let State::Calling(request) | State::Proceeding(request) = &transaction.state {
                // The ACK of a 2xx is a transaction of its own; that of a failure is not.
                let branch = succeeded.then_some(Branch(dialog_hash));
                transaction.state = State::Completed(sibling(request, Method::Ack, branch, response.header(Name::To)));
            }
            if let State::Completed(ack) = &transaction.state {
                outputs.push_back(Output::Transmit(Transmit { hop, bytes: ack.clone() }));
            }
        }
        if is_first {
            self.table.reschedule(key, |_| Schedule::ending(now + TIMEOUT));
        }
        is_first
    }

    fn cancel(&mut self, now: Moment, branch: Branch, outputs: &mut Outputs<Owner>) {
        let Some(Transaction { hop, state: State::Proceeding(invite), .. }) = self.table.get(Key::Request(branch))
        else {
            return;
        };
        let (hop, bytes) = (*hop, sibling(invite, Method::Cancel, None, None));
        let cancel = Transaction {
            hop,
            owner: None,
            kind: RequestKind::Other,
            may_fall_back: false,
            is_withdrawn: false,
            state: State::Calling(bytes.clone()),
        };
        self.table.insert(Key::Cancel(branch), cancel.first_schedule(now), cancel);
        self.table.reschedule(Key::Request(branch), |_| Schedule::ending(now + TIMEOUT));
        outputs.push_back(Output::Transmit(Transmit { hop, bytes }));
    }

    fn fail(&mut self, now: Moment, key: Key, failure: Failure, outputs: &mut Outputs<Owner>) {
        let failed = self.table.remove(key).filter(Transaction::is_pending);
        if let (
            Some(Transaction { hop, owner, kind, is_withdrawn, may_fall_back: true, state: State::Calling(bytes) }),
            Key::Request(branch),
        ) = (&failed, key)
        {
            let by_udp = self.large_requests.by_udp(now, &Transmit { hop: *hop, bytes: bytes.clone() });
            self.start(now, *owner, branch, *kind, by_udp, outputs);
            if *is_withdrawn {
                self.withdraw(now, branch, outputs);
            }
            return;
        }
        let owner = failed.and_then(|transaction| transaction.owner);
        if let (Some(owner), Key::Request(branch)) = (owner, key) {
            outputs.push_back(Output::Event(owner, Event::Failed { branch, failure }));
        }
    }

    fn hash(&self, response: &Message, purpose: Method) -> u64 {
        let mut hasher = DefaultHasher::new();
        (self.secret, response.branch(), response.tag_of_to(), purpose).hash(&mut hasher);
        hasher.finish()
    }
}

impl Key {
    fn of(message: &Message) -> Option<Self> {
        Branch::of(message).map(if message.method() == Method::Cancel { Self::Cancel } else { Self::Request })
    }
}

impl<Owner> Transaction<Owner> {
    fn is_invite(&self) -> bool {
        matches!(self.kind, RequestKind::InitialInvite | RequestKind::ReInvite)
    }

    fn is_pending(&self) -> bool {
        matches!(self.state, State::Calling(_) | State::Proceeding(_))
    }

    /// Timers A and B, or E and F.
    fn first_schedule(&self, now: Moment) -> Schedule {
        let schedule = Schedule::repeating(now, if self.is_invite() { TIMEOUT } else { T2 });
        if self.hop.transport.is_reliable() { schedule.without_repeats() } else { schedule }
    }
}

/// The ACK or CANCEL that goes the same way as an INVITE of ours (9.1, 17.1.1.3).
fn sibling(invite: &Bytes, method: Method, branch: Option<Branch>, to: Option<&str>) -> Bytes {
    let invite = match Message::parse(invite.clone()) {
        Ok(invite) => invite,
        // With the bodies and headers that it passes on, ours may exceed what we would accept.
        Err(malformed) => match malformed.request {
            Some(invite) => *invite,
            None => return Bytes::new(),
        },
    };
    let own = |name| invite.header(name).unwrap_or_default();
    let via = match (branch, invite.top_via()) {
        (Some(branch), Some(via)) => format!("{};branch={branch};rport", via.sent),
        _ => own(Name::Via).to_owned(),
    };
    let cseq = own(Name::CSeq).split(' ').next().unwrap_or_default();
    Content::new()
        .header(Name::Via, via)
        .header(Name::MaxForwards, 70)
        .copy(Name::From, &invite)
        .header(Name::To, to.unwrap_or(own(Name::To)))
        .copy(Name::CallId, &invite)
        .header(Name::CSeq, format_args!("{cseq} {method}"))
        .copy(Name::Route, &invite)
        .finish(&[method.as_str(), " ", invite.request_uri(), " SIP/2.0\r\n"])
}
