//! Load control for arriving messages: handling a request at once, queueing it, or refusing it for lack of time or
//! memory.

use std::time::Duration;

use super::Dispatcher;
use super::classify::{Classification, classify};
use super::overload_queue::QueuedRequest;
use crate::counters::Counter;
use crate::procedure::{Clause, Refusal, lack_of_resources};
use crate::server::memory::MemoryPressure;
use crate::server::overload::LoadClass;
use crate::sip::{self, Hop, Inbound, Rejection};
use crate::time::Moment;
use crate::wire::sip::{Message, Method, Status};

const OVERLOADED: &str = "the server is overloaded";

impl Dispatcher {
    /// Handles a message or an event from the transport. The caller of this method must call [`Self::serve_waiting`]
    /// afterwards.
    pub fn handle_inbound(&mut self, now: Moment, inbound: Inbound) {
        match inbound {
            Inbound::Message(request, source) if request.status().is_none() && request.method() != Method::Ack => {
                self.catch_panic(|this| this.classify_and_queue(now, request, source))
            }
            Inbound::RetransmissionOfShed(request, source) => {
                self.catch_panic(|this| this.refuse_shed_retransmission(now, request, source))
            }
            Inbound::Message(message, source) => self.pass_to_transactions(now, message, source),
            inbound => {
                if let Inbound::Malformed(malformed, source) = &inbound {
                    self.node.counters.increment(Counter::SipMalformed);
                    tracing::debug!("malformed SIP from {}: {}", source.remote, malformed.error);
                }
                self.transactions.handle_inbound(now, inbound);
            }
        }
    }

    /// Refuses the ordinary requests that have waited too long, and then handles up to `count` requests of each kind.
    pub fn serve_waiting(&mut self, now: Moment, count: usize) {
        self.overload_queue.begin_round();
        self.refuse_overdue(now);
        for _ in 0..count {
            for waiting in self.overload_queue.pop_next() {
                self.node.observer.queue_delays.observe(now.since(waiting.since));
                self.handle_queued(now, waiting);
            }
        }
    }

    pub fn has_waiting(&self) -> bool {
        !self.overload_queue.is_empty()
    }

    /// Applies the rate limit to a request, and then handles or queues the request.
    fn classify_and_queue(&mut self, now: Moment, request: Box<Message>, source: Hop) {
        let node = &self.node;
        let source = Hop { server: node.directory().partners.recognise(source), ..source };
        let Classification { rate_class, queue } = classify(node, &request, source);
        let is_exempt = source.server.is_some() || node.settings.trusts(source.remote.ip());
        if !is_exempt && !node.request_rate.admits(now, source.remote.ip(), rate_class) {
            node.counters.increment(Counter::SipRateLimited);
            let cause = "too many requests from this address";
            let reason = format_args!("{cause} (sip.max-request-rate)");
            let refusal = Refusal::new(Rejection::unavailable(cause), Clause::sip("21.5.4"), reason);
            return self.refuse_statelessly(now, &request, source, refusal);
        }
        let Some(kind) = queue else { return self.pass_to_transactions(now, request, source) };
        // The queue hands the request straight back if the request need not wait.
        match self.overload_queue.push(QueuedRequest { request, source, kind, since: now }) {
            Some(queued) => self.handle_queued(now, queued),
            None => self.refuse_overdue(now),
        }
    }

    /// Handles an ordinary request that has left the queue, unless memory or transactions are short.
    fn handle_queued(&mut self, now: Moment, queued: QueuedRequest) {
        let is_spared = match self.node.memory.pressure() {
            MemoryPressure::None => true,
            MemoryPressure::High => matches!(queued.kind, LoadClass::Registration | LoadClass::StartsNothing),
            MemoryPressure::Critical => false,
        };
        if !is_spared && self.node.memory.refuses_calls(self.node.calls.count()) {
            self.refuse_ordinary(now, queued, "the server is near its limit of memory");
        } else if self.transactions.is_nearly_full() {
            self.refuse_for_overload(now, queued);
        } else {
            self.pass_to_transactions(now, queued.request, queued.source);
        }
    }

    fn refuse_overdue(&mut self, now: Moment) {
        while let Some(waiting) = self.overload_queue.pop_overdue(now) {
            self.refuse_for_overload(now, waiting);
        }
    }

    /// Refuses a request for overload. Unless the request is a retransmission, the server then counts as overloaded.
    fn refuse_for_overload(&mut self, now: Moment, queued: QueuedRequest) {
        if !self.transactions.has_transaction_for(&queued.request) {
            if !self.node.overload.is_overloaded(now) {
                tracing::warn!("shard {} is overloaded, and refuses ordinary requests", self.shard);
            }
            self.node.overload.record_refusal(now, queued.kind);
        }
        self.refuse_ordinary(now, queued, OVERLOADED);
    }

    /// Refuses the retransmission of a request that was dropped unparsed.
    fn refuse_shed_retransmission(&mut self, now: Moment, request: Box<Message>, source: Hop) {
        match classify(&self.node, &request, source).queue {
            Some(kind) => self.refuse_ordinary(now, QueuedRequest { request, source, kind, since: now }, OVERLOADED),
            None => self.classify_and_queue(now, request, source),
        }
    }

    /// Refuses a request statelessly, so that the refusal leaves no transaction behind. A retransmission of an accepted
    /// request goes to its transaction instead.
    fn refuse_ordinary(&mut self, now: Moment, queued: QueuedRequest, cause: &str) {
        let QueuedRequest { request, source, kind, .. } = queued;
        if self.transactions.has_transaction_for(&request) {
            return self.pass_to_transactions(now, request, source);
        }
        // An IMS core whose probe failed would stop sending us emergencies too, and a 200 costs no more than a refusal.
        if request.method() == Method::Options && request.tag_of_to().is_none() {
            let response = Rejection { content: sip::capabilities(), ..Rejection::new(Status::OK) };
            return self.transactions.reject(&request, source, response);
        }
        self.node.counters.increment(Counter::RequestsOverdue);
        let refusal = match kind {
            LoadClass::Call => lack_of_resources(Clause::sip("21.5.1"), cause),
            _ => Refusal::new(Rejection::unavailable(cause), Clause::sip("21.5.4"), cause),
        };
        self.refuse_statelessly(now, &request, source, refusal);
    }

    /// Passes a message to the transaction layer.
    fn pass_to_transactions(&mut self, now: Moment, message: Box<Message>, source: Hop) {
        self.tracer.record_received(&self.node, now, &message, source);
        self.transactions.handle_inbound(now, Inbound::Message(message, source));
    }

    /// Sends a stateless refusal. Only a sample of these refusals is recorded, because the shard has no time for more.
    fn refuse_statelessly(&mut self, now: Moment, request: &Message, source: Hop, refusal: Refusal) {
        const SAMPLE_PERIOD: Duration = Duration::from_millis(100);
        self.tracer.record_received(&self.node, now, request, source);
        if self.last_sample.is_none_or(|last| now.since(last) >= SAMPLE_PERIOD) {
            self.last_sample = Some(now);
            self.write_refusal_record(now, request, source, &refusal);
        }
        self.transactions.reject(request, source, *refusal.rejection);
    }
}
