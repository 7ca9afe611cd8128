//! Load control for arriving messages: handling a request at once, queueing it, or refusing it for lack of time or
//! memory.

use std::time::Duration;

use super::Dispatcher;
use super::lobby::Queued;
use super::screening::{Classification, screen};
use crate::observe::Counter;
use crate::procedure::{Clause, Refusal, lack_of_resources};
use crate::server::memory::Pressure;
use crate::server::overload::RequestKind;
use crate::sip::{self, Hop, Inbound, Rejection};
use crate::time::Moment;
use crate::wire::sip::{Message, Method, Status};

const OVERLOADED: &str = "the server is overloaded";

impl Dispatcher {
    /// Handles a message or an event from the transport. The host must call [`Self::serve_waiting`] afterwards.
    pub fn handle_inbound(&mut self, now: Moment, inbound: Inbound) {
        match inbound {
            Inbound::Message(request, source) if request.status().is_none() && request.method() != Method::Ack => {
                self.contain(|this| this.sort(now, request, source))
            }
            Inbound::Shed(request, source) => self.contain(|this| this.refuse_repeat(now, request, source)),
            Inbound::Message(message, source) => self.take_in(now, message, source),
            inbound => {
                if let Inbound::Malformed(malformed, source) = &inbound {
                    self.node.counters.count(Counter::SipMalformed);
                    tracing::debug!("malformed SIP from {}: {}", source.remote, malformed.fault);
                }
                self.transactions.handle_inbound(now, inbound);
            }
        }
    }

    /// Refuses the ordinary requests that have waited too long, and then handles up to `count` requests of each kind.
    pub fn serve_waiting(&mut self, now: Moment, count: usize) {
        self.lobby.begin_round();
        self.refuse_overdue(now);
        for _ in 0..count {
            for waiting in self.lobby.pop_next() {
                self.node.observer.queue_delays.observe(now.since(waiting.since));
                self.serve(now, waiting);
            }
        }
    }

    pub fn has_waiting(&self) -> bool {
        !self.lobby.is_empty()
    }

    /// Applies the rate limit to a request, and then handles or queues the request.
    fn sort(&mut self, now: Moment, request: Box<Message>, source: Hop) {
        let node = &self.node;
        let source = Hop { server: node.directory().partners.recognise(source), ..source };
        let Classification { lane, queue } = screen(node, &request, source);
        let is_exempt = source.server.is_some() || node.settings.trusts(source.remote.ip());
        if !is_exempt && !node.request_rate.admits(now, source.remote.ip(), lane) {
            node.counters.count(Counter::SipRateLimited);
            let cause = "too many requests from this address";
            let reason = format_args!("{cause} (sip.max-request-rate)");
            let refusal = Refusal::new(Rejection::unavailable(cause), Clause::sip("21.5.4"), reason);
            return self.turn_away(now, &request, source, refusal);
        }
        let Some(kind) = queue else { return self.take_in(now, request, source) };
        match self.lobby.push(Queued { request, source, kind, since: now }) {
            Some(queued) => self.serve(now, queued),
            None => self.refuse_overdue(now),
        }
    }

    /// Handles an ordinary request whose turn has come, unless memory or transactions are short.
    fn serve(&mut self, now: Moment, queued: Queued) {
        let lacks_memory = match (self.node.memory.pressure(), queued.kind) {
            (Pressure::None, _) | (Pressure::High, RequestKind::LogOn | RequestKind::Upkeep) => false,
            _ => self.node.memory.refuses_calls(self.node.calls.count()),
        };
        if lacks_memory {
            self.refuse_ordinary(now, queued, "the server is near its limit of memory");
        } else if self.transactions.is_crowded() {
            self.shed(now, queued);
        } else {
            self.take_in(now, queued.request, queued.source);
        }
    }

    fn refuse_overdue(&mut self, now: Moment) {
        while let Some(waiting) = self.lobby.pop_overdue(now) {
            self.shed(now, waiting);
        }
    }

    /// Refuses a request for overload. Unless the request is a retransmission, the server then counts as overloaded.
    fn shed(&mut self, now: Moment, queued: Queued) {
        if !self.transactions.knows(&queued.request) {
            if !self.node.overload.holds_for_any(now) {
                tracing::warn!("shard {} is overloaded, and refuses ordinary requests", self.shard);
            }
            self.node.overload.note_refusal(now, queued.kind);
        }
        self.refuse_ordinary(now, queued, OVERLOADED);
    }

    /// Refuses the retransmission of a request that was dropped unparsed.
    fn refuse_repeat(&mut self, now: Moment, request: Box<Message>, source: Hop) {
        match screen(&self.node, &request, source).queue {
            Some(kind) => self.refuse_ordinary(now, Queued { request, source, kind, since: now }, OVERLOADED),
            None => self.sort(now, request, source),
        }
    }

    /// Refuses a request statelessly, so that the refusal leaves no transaction behind. A retransmission of an accepted
    /// request goes to its transaction instead.
    fn refuse_ordinary(&mut self, now: Moment, Queued { request, source, kind, .. }: Queued, cause: &str) {
        if self.transactions.knows(&request) {
            return self.take_in(now, request, source);
        }
        // An IMS core whose probe failed would stop sending us emergencies too, and a 200 costs no more than a refusal.
        if request.method() == Method::Options && request.tag_of_to().is_none() {
            let response = Rejection { content: sip::capabilities(), ..Rejection::new(Status::OK) };
            return self.transactions.reject(&request, source, response);
        }
        self.node.counters.count(Counter::RequestsOverdue);
        let refusal = match kind {
            RequestKind::Call => lack_of_resources(Clause::sip("21.5.1"), cause),
            _ => Refusal::new(Rejection::unavailable(cause), Clause::sip("21.5.4"), cause),
        };
        self.turn_away(now, &request, source, refusal);
    }

    /// Passes a message to the transaction layer.
    fn take_in(&mut self, now: Moment, message: Box<Message>, source: Hop) {
        self.witness.see_received(&self.node, now, &message, source);
        self.transactions.handle_inbound(now, Inbound::Message(message, source));
    }

    /// Sends a stateless refusal. Only a sample of these refusals is recorded, because the shard has no time for more.
    fn turn_away(&mut self, now: Moment, request: &Message, source: Hop, refusal: Refusal) {
        const SAMPLE_PERIOD: Duration = Duration::from_millis(100);
        self.witness.see_received(&self.node, now, request, source);
        if self.last_sample.is_none_or(|last| now.since(last) >= SAMPLE_PERIOD) {
            self.last_sample = Some(now);
            self.file_refusal(now, request, source, &refusal);
        }
        self.transactions.reject(request, source, *refusal.rejection);
    }
}
