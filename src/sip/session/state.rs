//! The states of an INVITE session, and the data that each state holds.

use std::time::Duration;

use crate::sip::Hop;
use crate::sip::session_timer::SessionTimer;
use crate::sip::transaction::{Branch, IncomingRequest, RequestKind, ServerKey};
use crate::time::Moment;
use crate::wire::Part;
use crate::wire::sip::{Content, Head, Header, Message, Method, OutgoingMessage, Status};

/// The states of a session.
pub enum State {
    Calling(Box<Calling>),
    Called(Box<Called>),
    Established(Exchanges),
    /// The session has ended, or an outgoing session has not started yet.
    Ended,
}

/// The state in which our INVITE awaits its final response.
pub struct Calling {
    pub branch: Branch,
    /// The headers and bodies of the INVITE, which are kept for a retry after 422.
    pub content: Content,
    pub early_dialogs: Vec<EarlyDialog>,
    /// How many PRACKs have been sent, over all early dialogs.
    pub pracks: u32,
}

/// An early dialog in which a reliable provisional response has arrived.
pub struct EarlyDialog {
    pub tag: String,
    pub rseq: u32,
    pub answer: Option<Part>,
}

/// The state in which the peer's INVITE awaits our final response.
pub struct Called {
    pub key: ServerKey,
    pub head: Head,
    pub cseq: u32,
    pub requires_reliability: bool,
    pub last_rseq: Option<u32>,
    pub unacknowledged: Option<UnacknowledgedProvisional>,
    /// The provisional response that waits for the PRACK of the previous response.
    pub next: Option<QueuedProvisional>,
}

/// A provisional response that has not been sent yet.
pub struct QueuedProvisional {
    pub status: Status,
    pub content: Content,
}

/// A reliable provisional response that is retransmitted until its PRACK arrives.
pub struct UnacknowledgedProvisional {
    pub message: OutgoingMessage,
    pub retransmit_at: Moment,
    pub interval: Duration,
}

impl Calling {
    /// Returns the SDP answer that came in a reliable provisional response, in the early dialog that this 2xx confirms.
    pub fn early_answer(self, success: &Message) -> Option<Part> {
        self.early_dialogs.into_iter().find(|fork| Some(&*fork.tag) == success.tag_of_to())?.answer
    }
}

impl Called {
    pub fn new(invite: &IncomingRequest, tag: &str) -> Self {
        Self {
            key: invite.key,
            head: invite.response_head(tag),
            cseq: invite.message.cseq(),
            requires_reliability: invite.message.has_list_item(Header::Require, "100rel"),
            last_rseq: None,
            unacknowledged: None,
            next: None,
        }
    }
}

/// The state of an established session: the re-INVITE, UPDATE and offer-and-answer exchanges that are in progress.
#[derive(Default)]
pub struct Exchanges {
    /// The transaction of our latest 2xx to an INVITE, until the ACK arrives.
    pub unacknowledged: Option<ServerKey>,
    /// Whether that 2xx carried an SDP offer.
    pub answer_comes_in_ack: bool,
    /// Our re-INVITE, UPDATE or probe that has no final response yet.
    pub outstanding: Option<OutstandingRequest>,
    /// The headers and bodies that the owner wants to send. Each entry gets a re-INVITE of its own.
    pub queued_reinvites: Vec<Content>,
    /// Whether the outstanding request is the first queued re-INVITE.
    pub is_reinvite_sent: bool,
    /// Whether that re-INVITE has been cancelled, and so must not be retried.
    pub is_reinvite_cancelled: bool,
    /// The peer's re-INVITE or UPDATE to which the owner has yet to respond.
    pub deferred: Option<Box<Reoffer>>,
    /// Whether our next offer is waiting for the ACK, because the offer must not overtake our 2xx.
    pub awaits_ack: bool,
    pub offer_state: OfferState,
    /// Whether the peer is still to be asked if it has the session, for example after a restart.
    pub needs_probe: bool,
    /// Whether the response to the peer's BYE is left to the session of the next hop.
    pub defers_bye_response: bool,
    /// When to try again to send a re-INVITE, UPDATE or probe.
    pub retry_at: Option<Moment>,
}

/// Our request in an established session that has no final response yet.
#[derive(Clone, Copy)]
pub struct OutstandingRequest {
    pub branch: Branch,
    pub method: Method,
}

/// The progress of our latest SDP through offer and answer.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum OfferState {
    Unsent,
    Offered,
    #[default]
    Agreed,
}

impl Exchanges {
    /// The queued re-INVITEs, without the one that has been cancelled.
    pub fn reinvites_to_save(&self) -> &[Content] {
        &self.queued_reinvites[usize::from(self.is_reinvite_cancelled).min(self.queued_reinvites.len())..]
    }

    /// Whether a restored session must send an offer. An outstanding re-INVITE counts, because its 2xx would never get
    /// an ACK after a restart, and only another re-INVITE makes up for that.
    pub fn owes_offer(&self) -> bool {
        self.offer_state != OfferState::Agreed || (self.has_outstanding_invite() && self.reinvites_to_save().is_empty())
    }

    pub fn has_outstanding_invite(&self) -> bool {
        self.outstanding.is_some_and(|request| request.method == Method::Invite)
    }

    pub fn has_something_to_offer(&self) -> bool {
        self.offer_state != OfferState::Agreed || !self.queued_reinvites.is_empty()
    }

    /// Records the final response to our outstanding request. Returns whether a queued re-INVITE is thereby finished,
    /// and will not be retried.
    pub fn complete_reinvite(&mut self, asks_for_retry: bool, now: Moment) -> bool {
        let will_retry = !std::mem::take(&mut self.is_reinvite_cancelled) && asks_for_retry;
        let is_finished = std::mem::take(&mut self.is_reinvite_sent) && !will_retry;
        if is_finished {
            self.queued_reinvites.remove(0);
        }
        if !self.queued_reinvites.is_empty() {
            self.retry_at.get_or_insert(now);
        }
        is_finished
    }

    pub fn outstanding_request(&self) -> Option<Branch> {
        self.outstanding.map(|request| request.branch)
    }

    /// The kind for a request that must not overtake our 2xx.
    pub fn after_ack(&self) -> RequestKind {
        self.unacknowledged.map_or(RequestKind::Other, RequestKind::AfterAck)
    }
}

/// A re-INVITE or UPDATE from the peer that carries an SDP offer or other bodies.
#[derive(Clone, Debug)]
pub struct Reoffer {
    pub sdp: Option<Part>,
    pub(super) request: Box<IncomingRequest>,
    pub(super) timer: SessionTimer,
}

impl Reoffer {
    pub fn source(&self) -> Hop {
        self.request.source
    }

    pub fn message(&self) -> &Message {
        &self.request.message
    }
}

/// The periodic OPTIONS of one session.
pub struct Probe {
    pub interval: Duration,
    /// The headers for each OPTIONS.
    pub content: Content,
    pub due: Moment,
    pub outstanding: Option<Branch>,
    /// The latest provisional response with a To tag, which identifies the early dialog.
    pub provisional: Option<Box<Message>>,
}
