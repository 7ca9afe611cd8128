//! The types through which the transaction layer talks to the transports below it and to its users above it.

use std::collections::VecDeque;
use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::net::SocketAddr;

use bytes::Bytes;
use rand::RngExt;
use rand::rngs::StdRng;

use crate::security::SecurityContext;
use crate::sip::{Hop, Rejection, Transmit};
use crate::wire::sip::{Content, Head, MalformedMessage, Message, Method, OutgoingMessage, Status};

/// The start of every branch parameter (RFC 3261 8.1.1.7).
const MAGIC_COOKIE: &str = "z9hG4bK";

/// A message or an event that a transport passes up.
#[derive(Debug)]
pub enum Inbound {
    Message(Box<Message>, Hop),
    Malformed(MalformedMessage, Hop),
    /// A message that we could not send.
    Undeliverable(Box<Message>),
    /// The response to a keep-alive. A STUN response also gives the address from which the peer saw the keep-alive
    /// come.
    Pong(Hop, Option<SocketAddr>),
    /// A connection has ended. The text gives the cause.
    Closed(Hop, String),
    /// A message that arrived on a connection above the connection limit.
    OverConnectionLimit(Box<Message>, Hop),
    /// The retransmission of a datagram that the server dropped because of overload.
    RetransmissionOfShed(Box<Message>, Hop),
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
            Self::Message(message, _) | Self::RetransmissionOfShed(message, _) | Self::Undeliverable(message) => {
                message.call_id()
            }
            Self::Malformed(MalformedMessage { request: Some(request), .. }, _) => request.call_id(),
            Self::Malformed(..) | Self::Pong(..) | Self::Closed(..) | Self::OverConnectionLimit(..) => "",
        }
    }
}

/// The Via branch of a request that we send, which identifies the client transaction. A branch cannot be guessed, so a
/// forged response matches no transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Branch(pub(super) u64);

impl Branch {
    pub fn new(random: &mut StdRng) -> Self {
        Self(random.random())
    }

    /// The branch for the ACK of the 2xx to the INVITE that had this branch.
    pub fn for_ack(self) -> Self {
        Self(!self.0)
    }

    pub(super) fn of(message: &Message) -> Option<Self> {
        u64::from_str_radix(message.branch().strip_prefix(MAGIC_COOKIE)?, 16).ok().map(Self)
    }
}

impl fmt::Display for Branch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{MAGIC_COOKIE}{:016x}", self.0)
    }
}

/// The identifier of a server transaction: a keyed hash of the fields that identify the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ServerKey(pub(super) u64);

/// A request that has started a server transaction. The transaction user must send a final response.
#[derive(Clone, Debug)]
pub struct IncomingRequest {
    pub key: ServerKey,
    pub message: Message,
    pub source: Hop,
    /// The security context of the request's hop. It is the default context until the request has been decrypted and
    /// verified.
    pub security: SecurityContext,
}

impl IncomingRequest {
    /// Decrypts and verifies the request. The responses, and any dialog that the request starts, are protected with the
    /// same security context.
    pub fn decrypt_and_verify(&mut self, security: &SecurityContext) -> Result<(), Rejection> {
        self.security = security.clone();
        security.unprotect(&mut self.message).map_err(|error| Rejection::coded(Status::FORBIDDEN, error.warning_code()))
    }

    pub fn response_head(&self, tag: &str) -> Head {
        Head::of_response(&self.message, self.source.remote, tag)
    }

    /// Builds the command for a response that creates no dialog.
    pub fn respond(&self, status: Status, content: &Content) -> Command {
        Command::Respond { key: self.key, response: self.write_response(status, content) }
    }

    /// Writes a response that creates no dialog.
    pub fn write_response(&self, status: Status, content: &Content) -> OutgoingMessage {
        let head = self.response_head(&format!("{:x}", self.key.0 as u32));
        head.write_response(status, &self.security.protect(content))
    }

    pub fn reject(&self, rejection: Rejection) -> Command {
        self.respond(rejection.status, &rejection.into_content(self.source.local))
    }
}

/// An instruction from a transaction user to the transaction layer.
#[derive(Debug)]
pub enum Command {
    /// Sends a response in a server transaction.
    Respond { key: ServerKey, response: OutgoingMessage },
    /// Sends a 200 when our request with the branch `awaited` has its final response.
    RespondAfter { awaited: Branch, key: ServerKey, response: OutgoingMessage },
    /// Starts a client transaction.
    Request { branch: Branch, kind: RequestKind, transmit: Transmit },
    /// Makes the sender of the command the owner of a server transaction, without responding yet. The owner is told if
    /// a CANCEL arrives.
    SetOwner(ServerKey),
    /// Sends the first ACK for the 2xx that established our dialog.
    SendAck(Transmit),
    /// Gives up a request. An initial INVITE is cancelled as soon as that is allowed, and its dialog is ended by BYE if
    /// the INVITE succeeds all the same. Any request but an INVITE is just no longer retransmitted.
    Abandon(Branch),
    /// Cancels a re-INVITE as soon as that is allowed. The owner still gets the final response.
    CancelReinvite(Branch),
    /// Retransmits a request that has had no response, without waiting for timer A or E.
    RetransmitNow(Branch),
    /// Stops the retransmissions of a request. A response is still passed to the owner.
    StopRetransmitting(Branch),
    /// Sends ACK for this 2xx, and then BYE for the dialog that the 2xx created.
    AckAndBye(Box<Message>),
    /// Stops retransmitting the 2xx of this transaction, because the peer evidently has the 2xx although no ACK has
    /// arrived. A request that waited for the ACK is sent.
    AssumeAck(ServerKey),
    /// Stops retransmitting the 2xx of this transaction, because the dialog has ended. A request that waited for the
    /// ACK is discarded.
    StopAwaitingAck(ServerKey),
}

/// The distinctions between requests that matter to a client transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    InitialInvite,
    ReInvite,
    /// A request, such as BYE, that waits for the ACK of our 2xx in this server transaction, so that the request cannot
    /// overtake the 2xx (RFC 3261 15).
    AfterAck(ServerKey),
    Other,
}

impl RequestKind {
    pub(super) fn is_invite(self) -> bool {
        matches!(self, Self::InitialInvite | Self::ReInvite)
    }
}

/// An event that the transaction layer reports to the owner of a transaction.
#[derive(Debug)]
pub enum TransactionEvent {
    /// A request within the owner's dialog, or a CANCEL of the owner's INVITE.
    Request(Box<IncomingRequest>),
    /// The ACK for our 2xx.
    Ack(Box<Message>),
    /// No ACK arrived for our 2xx within 64*T1 (RFC 3261 13.3.1.4).
    Unacknowledged,
    /// A response to our request, with the address that the response came from.
    Response { branch: Branch, response: Box<Message>, source: SocketAddr },
    /// Our request has ended without a final response.
    Failed { branch: Branch, failure: TransactionFailure },
    /// The peer is gone. This event comes from the session's owner, which has learnt that by other means.
    PeerLost,
}

/// The reason why a client transaction ended without a final response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransactionFailure {
    /// Timer B or timer F expired, or an INVITE stayed in "Proceeding" for too long.
    Timeout,
    /// The transport reported an error.
    Unreachable,
}

impl TransactionEvent {
    /// Returns the command that is still needed for an event whose session has ended.
    pub fn default_command(self) -> Option<Command> {
        match self {
            Self::Request(request) => {
                let cancels = request.message.method() == Method::Cancel;
                Some(request.respond(if cancels { Status::OK } else { Status::DOES_NOT_EXIST }, &Content::new()))
            }
            Self::Response { response, .. } if response.status().is_some_and(Status::is_success) => {
                (response.method() == Method::Invite).then_some(Command::AckAndBye(response))
            }
            _ => None,
        }
    }
}

/// An output of the transaction layer.
#[derive(Debug)]
pub enum TransactionOutput<Owner> {
    Transmit(Transmit),
    /// A request that nobody owns yet.
    Request(Box<IncomingRequest>),
    TransactionEvent(Owner, TransactionEvent),
}

/// The outputs that wait to be polled, the oldest first.
pub struct Outputs<Owner>(pub VecDeque<TransactionOutput<Owner>>);

impl<Owner> Outputs<Owner> {
    pub fn transmit(&mut self, transmit: Transmit) {
        self.0.push_back(TransactionOutput::Transmit(transmit));
    }

    /// Reports an event to the owner of a transaction, if the transaction has an owner.
    pub fn report(&mut self, owner: Option<Owner>, event: TransactionEvent) {
        self.0.extend(owner.map(|owner| TransactionOutput::TransactionEvent(owner, event)));
    }
}

/// A request that is to start a client transaction.
pub struct ClientRequest {
    pub branch: Branch,
    pub kind: RequestKind,
    pub transmit: Transmit,
}

/// A response that is to be sent in the server transaction `key`.
pub struct ServerResponse {
    pub key: ServerKey,
    pub response: OutgoingMessage,
}

/// A hash that a peer cannot predict without the secret.
pub fn keyed_hash(secret: u64, value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one((secret, value))
}
