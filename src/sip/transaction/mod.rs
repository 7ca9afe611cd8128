//! Transactions (RFC 3261 17, as RFC 6026 corrects it).
//!
//! They outlive calls, so the duties that can fall due after a call has gone are here too: repeating
//! a 2xx until its ACK, acknowledging a repeated 2xx, cancelling an abandoned INVITE, and ending a dialog
//! that nobody wants any more.

mod client;
mod large;
mod relayed;
mod schedule;
mod server;

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;

use bytes::Bytes;
use rand::RngExt;
use rand::rngs::StdRng;

use self::client::ClientTransactions;
use self::relayed::RelayedAnswers;
pub use self::schedule::{T1, TIMEOUT};
use self::server::ServerTransactions;
use super::{Hop, Leg, Rejection, Transmit};
use crate::security::hop::Shield;
use crate::time::{Moment, earliest};
use crate::wire::address::Written;
use crate::wire::sip::{Content, Malformed, Message, Method, ResponseHead, Status};

const MAGIC_COOKIE: &str = "z9hG4bK";

/// What a transport hands up.
#[derive(Debug)]
pub enum Inbound {
    Message(Box<Message>, Hop),
    Malformed(Malformed, Hop),
    /// A message of ours that could not be sent.
    Undeliverable(Box<Message>),
    /// The answer to a keep-alive, with the address that the peer saw if it was STUN.
    Pong(Hop, Option<SocketAddr>),
    /// A connection has ended, for this cause.
    Closed(Hop, String),
    /// It came on a connection for which there is no room.
    Surplus(Box<Message>, Hop),
    /// The repeat of a datagram that an overloaded server has dropped.
    Shed(Box<Message>, Hop),
}

impl Inbound {
    pub fn parse(bytes: Bytes, source: Hop) -> Self {
        match Message::parse(bytes) {
            Ok(message) => Self::Message(message.into(), source),
            Err(malformed) => Self::Malformed(malformed, source),
        }
    }

    pub fn call_id(&self) -> &str {
        match self {
            Self::Message(message, _) | Self::Shed(message, _) | Self::Undeliverable(message) => message.call_id(),
            Self::Malformed(Malformed { request: Some(request), .. }, _) => request.call_id(),
            Self::Malformed(..) | Self::Pong(..) | Self::Closed(..) | Self::Surplus(..) => "",
        }
    }
}

/// The branch of one of our own requests. It cannot be guessed, so a forged response matches nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Branch(u64);

impl Branch {
    pub fn new(random: &mut StdRng) -> Self {
        Self(random.random())
    }

    /// For the ACK of the 2xx to the INVITE that had this branch.
    pub fn for_ack(self) -> Self {
        Self(!self.0)
    }

    fn of(message: &Message) -> Option<Self> {
        u64::from_str_radix(message.branch().strip_prefix(MAGIC_COOKIE)?, 16).ok().map(Self)
    }
}

impl fmt::Display for Branch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{MAGIC_COOKIE}{:016x}", self.0)
    }
}

/// Names a server transaction: a keyed hash of what identifies its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ServerKey(u64);

/// A new request, which must be given a final response.
#[derive(Clone, Debug)]
pub struct Incoming {
    pub key: ServerKey,
    pub message: Message,
    pub source: Hop,
    /// That of its hop, once someone has opened it.
    pub shield: Shield,
}

impl Incoming {
    /// Its responses, and any dialog that it starts, are protected in the same way.
    pub fn open(&mut self, shield: &Shield) -> Result<(), Rejection> {
        self.shield = shield.clone();
        shield.open(&mut self.message).map_err(|breach| Rejection::coded(Status::FORBIDDEN, breach.code()))
    }

    pub fn response_head(&self, tag: &str) -> ResponseHead {
        ResponseHead::new(&self.message, self.source.remote, Some(tag))
    }

    /// A response that creates no dialog.
    pub fn respond(&self, status: Status, content: &Content) -> Command {
        let head = self.response_head(&format!("{:x}", self.key.0 as u32));
        Command::Respond { key: self.key, status, bytes: head.write(status, &self.shield.seal(content)) }
    }

    pub fn reject(&self, rejection: Rejection) -> Command {
        self.respond(rejection.status, &rejection.into_content(self.source.local))
    }
}

#[derive(Debug)]
pub enum Command {
    Respond {
        key: ServerKey,
        status: Status,
        bytes: Bytes,
    },
    /// With 200, once our request with this branch has its final response.
    RespondAfter {
        awaited: Branch,
        key: ServerKey,
        bytes: Bytes,
    },
    Request {
        branch: Branch,
        kind: RequestKind,
        transmit: Transmit,
    },
    /// Becomes the owner of a request, to be told of its CANCEL, without responding yet.
    Adopt(ServerKey),
    /// The first ACK of the 2xx that started our dialog.
    Acknowledge(Transmit),
    /// Gives up an INVITE that starts a dialog: CANCEL when that is allowed, and BYE if it succeeds
    /// all the same. Any other request is just no longer repeated.
    Abandon(Branch),
    /// Sends CANCEL for a re-INVITE, when that is allowed. Its owner still gets the final response.
    Withdraw(Branch),
    /// Sends a request that has had no response once more, ahead of its timer.
    Repeat(Branch),
    /// Stops the retransmissions of a request. A response is still taken.
    StopRepeating(Branch),
    /// Acknowledges this 2xx, and ends the dialog that it created.
    Dismiss(Box<Message>),
    /// The 2xx of this transaction has evidently arrived, though its ACK has not.
    Confirm(ServerKey),
    /// The same for a dialog that has ended, so what has waited for the ACK is not sent.
    Retire(ServerKey),
}

impl Command {
    /// Makes the 200 of this transaction wait for the answer to the request that has just been put last, if one has.
    pub fn answer_after_the_last_request(commands: &mut [(Leg, Self)], key: ServerKey) {
        let Some(&(_, Self::Request { branch: awaited, .. })) = commands.last() else { return };
        for (_, command) in commands {
            match command {
                Self::Respond { key: own, bytes, .. } if *own == key => {
                    *command = Self::RespondAfter { awaited, key, bytes: std::mem::take(bytes) };
                }
                _ => {}
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    InitialInvite,
    ReInvite,
    /// RFC 3261 15: a BYE waits for the ACK of our 2xx, lest it overtake that 2xx.
    AfterAck(ServerKey),
    Other,
}

/// What the owner of a transaction is told.
#[derive(Debug)]
pub enum Event {
    Request(Box<Incoming>),
    Ack(Box<Message>),
    /// Our 2xx was never acknowledged.
    Unacknowledged,
    Response {
        branch: Branch,
        response: Box<Message>,
        source: SocketAddr,
    },
    Failed {
        branch: Branch,
        failure: Failure,
    },
    /// From the session's owner, which knows by other means that the peer is gone.
    PeerLost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Timeout,
    Unreachable,
}

impl Event {
    /// What must still be done about an event whose session has ended.
    pub fn unwanted(self) -> Option<Command> {
        match self {
            Self::Request(request) => {
                let cancels = request.message.method() == Method::Cancel;
                Some(request.respond(if cancels { Status::OK } else { Status::DOES_NOT_EXIST }, &Content::new()))
            }
            Self::Response { response, .. } if response.status().is_some_and(Status::is_success) => {
                (response.method() == Method::Invite).then_some(Command::Dismiss(response))
            }
            _ => None,
        }
    }
}

#[derive(Debug)]
pub enum Output<Owner> {
    Transmit(Transmit),
    /// A request that nobody owns yet.
    Request(Box<Incoming>),
    Event(Owner, Event),
}

type Outputs<Owner> = VecDeque<Output<Owner>>;

pub struct Transactions<Owner> {
    servers: ServerTransactions<Owner>,
    clients: ClientTransactions<Owner>,
    relayed: RelayedAnswers,
    outputs: Outputs<Owner>,
}

impl<Owner: Copy> Transactions<Owner> {
    /// Beyond `limit` transactions, requests outside a dialog get 503.
    pub fn new(limit: usize, random: &mut StdRng) -> Self {
        Self {
            servers: ServerTransactions::new(limit, random.random()),
            clients: ClientTransactions::new(random.random()),
            relayed: RelayedAnswers::default(),
            outputs: VecDeque::new(),
        }
    }

    /// For one who listens on TCP as well.
    pub fn send_large_requests_by_tcp(&mut self) {
        self.clients.large_requests.is_enabled = true;
    }

    /// Answers a request without a transaction.
    pub fn reject(&mut self, request: &Message, source: Hop, rejection: Rejection) {
        if request.status().is_none() && request.method() != Method::Ack {
            self.outputs.push_back(reject_statelessly(request, source, rejection));
        }
    }

    pub fn handle_inbound(&mut self, now: Moment, inbound: Inbound) {
        match inbound {
            Inbound::Message(response, source) if response.status().is_some() => {
                if response.method() == Method::Bye
                    && response.status().is_some_and(|status| !status.is_provisional())
                    && let Some(answer) = Branch::of(&response).and_then(|branch| self.relayed.release(branch))
                {
                    self.relay_answer(now, answer);
                }
                self.clients.handle_response(now, response, source, &mut self.outputs);
            }
            Inbound::Message(request, source) => {
                let released = self.servers.handle_request(now, request, source, &mut self.outputs);
                self.release(now, released);
            }
            Inbound::Malformed(Malformed { fault, request: Some(request) }, source) => {
                self.reject(&request, source, Rejection::because(fault.status(), fault));
            }
            Inbound::Surplus(request, source) => {
                self.reject(&request, source, Rejection::unavailable("too many connections"))
            }
            Inbound::Malformed(..) | Inbound::Pong(..) | Inbound::Closed(..) | Inbound::Shed(..) => {}
            Inbound::Undeliverable(message) => self.clients.handle_undeliverable(now, &message, &mut self.outputs),
        }
    }

    pub fn execute(&mut self, now: Moment, owner: Option<Owner>, command: Command) {
        match command {
            Command::Respond { key, status, bytes } => {
                self.servers.respond(now, key, owner, status, bytes, &mut self.outputs);
            }
            Command::RespondAfter { awaited, key, bytes } => self.relayed.hold(now, awaited, (key, bytes)),
            Command::Request { branch, kind: RequestKind::AfterAck(key), transmit } => {
                let released = self.servers.hold_until_ack(key, (branch, transmit));
                self.release(now, released);
            }
            Command::Request { branch, kind, transmit } => {
                self.clients.start(now, owner, branch, kind, transmit, &mut self.outputs);
            }
            Command::Adopt(key) => self.servers.adopt(key, owner),
            Command::Acknowledge(ack) => self.outputs.push_back(Output::Transmit(ack)),
            Command::Abandon(branch) => self.clients.abandon(now, branch, &mut self.outputs),
            Command::Withdraw(branch) => self.clients.withdraw(now, branch, &mut self.outputs),
            Command::Repeat(branch) => self.clients.repeat(branch, &mut self.outputs),
            Command::StopRepeating(branch) => self.clients.stop_repeating(branch),
            Command::Dismiss(response) => self.clients.dismiss(now, &response, &mut self.outputs),
            Command::Retire(key) => drop(self.servers.confirm(key)),
            Command::Confirm(key) => {
                let released = self.servers.confirm(key);
                self.release(now, released);
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        while let Some(released) = self.servers.expire_next(now, &mut self.outputs) {
            self.release(now, released);
        }
        while let Some(answer) = self.relayed.release_overdue(now) {
            self.relay_answer(now, answer);
        }
        self.clients.handle_timeout(now, &mut self.outputs);
    }

    pub fn poll(&mut self) -> Option<Output<Owner>> {
        self.outputs.pop_front()
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.servers.table.deadline(), self.clients.table.deadline(), self.relayed.deadline()])
    }

    #[cfg(feature = "internals")]
    pub fn count(&self) -> usize {
        self.servers.table.count() + self.clients.table.count()
    }

    /// Whether the request is a repeat of one that has a transaction.
    pub fn knows(&mut self, request: &Message) -> bool {
        self.servers.knows(request)
    }

    /// Whether the room that is left must be kept for emergencies.
    pub fn is_crowded(&self) -> bool {
        self.servers.is_crowded()
    }

    /// Whether anything of ours still awaits its answer, and so may have to be sent again.
    pub fn is_awaiting(&self) -> bool {
        self.clients.is_awaiting() || self.servers.is_awaiting()
    }

    fn relay_answer(&mut self, now: Moment, (key, bytes): (ServerKey, Bytes)) {
        self.servers.respond(now, key, None, Status::OK, bytes, &mut self.outputs);
    }

    fn release(&mut self, now: Moment, held: Option<(Branch, Transmit)>) {
        if let Some((branch, transmit)) = held {
            self.clients.start(now, None, branch, RequestKind::Other, transmit, &mut self.outputs);
        }
    }
}

fn reject_statelessly<Owner>(request: &Message, source: Hop, rejection: Rejection) -> Output<Owner> {
    let status = rejection.status;
    let head = ResponseHead::new(request, source.remote, Some("stateless"));
    let bytes = head.write(status, &rejection.into_content(Written(source.local)));
    Output::Transmit(Transmit { hop: source.for_responses(request), bytes })
}

#[cfg(test)]
mod tests;
