//! The SIP transaction layer (RFC 3261 17, as RFC 6026 corrects it).
//!
//! Transactions outlive calls. So this layer also has the duties of the UA core that can fall due after a call has
//! gone: retransmitting a 2xx until its ACK arrives, acknowledging a retransmitted 2xx, cancelling an abandoned INVITE,
//! and ending a dialog that nobody wants any more.

mod client;
mod deferred_response;
mod interface;
mod server;
mod tcp_fallback;
mod timers;

use std::collections::VecDeque;

use rand::RngExt;
use rand::rngs::StdRng;

use self::client::ClientTransactions;
use self::deferred_response::DeferredResponses;
pub use self::interface::{
    Branch, Command, Inbound, IncomingRequest, RequestKind, ServerKey, TransactionEvent, TransactionFailure,
    TransactionOutput,
};
use self::interface::{ClientRequest, Outputs, ServerResponse};
use self::server::{ServerTransactions, stateless_response};
pub use self::timers::{T1, TRANSACTION_TIMEOUT};
use super::{Hop, Rejection};
use crate::time::{Moment, earliest};
use crate::wire::sip::{MalformedMessage, Message, Method};

/// The transaction layer of one shard or one client. `Owner` identifies the transaction user that gets the events of a
/// transaction.
pub struct Transactions<Owner> {
    servers: ServerTransactions<Owner>,
    clients: ClientTransactions<Owner>,
    deferred_responses: DeferredResponses,
    outputs: Outputs<Owner>,
}

impl<Owner: Copy> Transactions<Owner> {
    /// Once there are `limit` server transactions, a new request outside a dialog gets 503.
    pub fn new(limit: usize, random: &mut StdRng) -> Self {
        Self {
            servers: ServerTransactions::new(limit, random.random()),
            clients: ClientTransactions::new(random.random()),
            deferred_responses: DeferredResponses::default(),
            outputs: Outputs(VecDeque::new()),
        }
    }

    /// Enables the change to TCP for large requests (RFC 3261 18.1.1). The endpoint must listen on TCP as well.
    pub fn send_large_requests_by_tcp(&mut self) {
        self.clients.tcp_fallback.is_enabled = true;
    }

    /// Rejects a request statelessly. A response or an ACK is ignored.
    pub fn reject(&mut self, request: &Message, source: Hop, rejection: Rejection) {
        if request.status().is_none() && request.method() != Method::Ack {
            self.outputs.transmit(stateless_response(request, source, rejection));
        }
    }

    pub fn handle_inbound(&mut self, now: Moment, inbound: Inbound) {
        match inbound {
            Inbound::Message(response, source) if response.status().is_some() => {
                if response.method() == Method::Bye
                    && response.status().is_some_and(|status| !status.is_provisional())
                    && let Some(awaited) = Branch::of(&response)
                    && let Some(deferred) = self.deferred_responses.remove(awaited)
                {
                    self.servers.respond(now, None, deferred, &mut self.outputs);
                }
                self.clients.handle_response(now, response, source, &mut self.outputs);
            }
            Inbound::Message(request, source) => {
                let released = self.servers.handle_request(now, request, source, &mut self.outputs);
                self.send_deferred_request(now, released);
            }
            Inbound::Malformed(MalformedMessage { error, request: Some(request) }, source) => {
                self.reject(&request, source, Rejection::because(error.status(), error));
            }
            Inbound::OverConnectionLimit(request, source) => {
                self.reject(&request, source, Rejection::unavailable("too many connections"))
            }
            Inbound::Malformed(..) | Inbound::Pong(..) | Inbound::Closed(..) | Inbound::RetransmissionOfShed(..) => {}
            Inbound::Undeliverable(message) => self.clients.handle_undeliverable(now, &message, &mut self.outputs),
        }
    }

    /// Carries out a command of the transaction user `owner`.
    pub fn execute(&mut self, now: Moment, owner: Option<Owner>, command: Command) {
        match command {
            Command::Respond { key, response } => {
                self.servers.respond(now, owner, ServerResponse { key, response }, &mut self.outputs);
            }
            Command::RespondAfter { awaited, key, response } => {
                self.deferred_responses.insert(now, awaited, ServerResponse { key, response })
            }
            Command::Request { branch, kind: RequestKind::AfterAck(key), transmit } => {
                let request = ClientRequest { branch, kind: RequestKind::Other, transmit };
                let released = self.servers.defer_until_ack(key, request);
                self.send_deferred_request(now, released);
            }
            Command::Request { branch, kind, transmit } => {
                self.clients.start(now, owner, ClientRequest { branch, kind, transmit }, &mut self.outputs);
            }
            Command::SetOwner(key) => self.servers.set_owner(key, owner),
            Command::SendAck(ack) => self.outputs.transmit(ack),
            Command::Abandon(branch) => self.clients.abandon(now, branch, &mut self.outputs),
            Command::CancelReinvite(branch) => self.clients.cancel_reinvite(now, branch, &mut self.outputs),
            Command::RetransmitNow(branch) => self.clients.retransmit_now(branch, &mut self.outputs),
            Command::StopRetransmitting(branch) => self.clients.stop_retransmitting(branch),
            Command::AckAndBye(response) => self.clients.ack_and_bye(now, &response, &mut self.outputs),
            Command::StopAwaitingAck(key) => drop(self.servers.stop_2xx_retransmissions(key)),
            Command::AssumeAck(key) => {
                let released = self.servers.stop_2xx_retransmissions(key);
                self.send_deferred_request(now, released);
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        while let Some(timer) = self.servers.table.poll_expired(now) {
            let released = self.servers.expire(timer, &mut self.outputs);
            self.send_deferred_request(now, released);
        }
        while let Some(deferred) = self.deferred_responses.remove_overdue(now) {
            self.servers.respond(now, None, deferred, &mut self.outputs);
        }
        self.clients.handle_timeout(now, &mut self.outputs);
    }

    pub fn poll(&mut self) -> Option<TransactionOutput<Owner>> {
        self.outputs.0.pop_front()
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.servers.table.deadline(), self.clients.table.deadline(), self.deferred_responses.deadline()])
    }

    #[cfg(feature = "internals")]
    pub fn count(&self) -> usize {
        self.servers.table.count() + self.clients.table.count()
    }

    /// Whether the request is a retransmission of a request that has a transaction.
    pub fn has_transaction_for(&mut self, request: &Message) -> bool {
        self.servers.contains(request)
    }

    /// Whether so little capacity is left that it must be kept for emergencies.
    pub fn is_nearly_full(&self) -> bool {
        self.servers.is_nearly_full()
    }

    /// Whether any message that we sent still awaits its response or ACK, and so may have to be retransmitted.
    pub fn awaits_peer(&self) -> bool {
        self.clients.awaits_response() || self.servers.awaits_ack()
    }

    fn send_deferred_request(&mut self, now: Moment, request: Option<ClientRequest>) {
        if let Some(request) = request {
            self.clients.start(now, None, request, &mut self.outputs);
        }
    }
}
