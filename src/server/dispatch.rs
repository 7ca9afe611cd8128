//! One shard's SIP, without I/O: transactions, finding a request's call, and admitting new calls.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rand::rngs::StdRng;

use super::names::{self, CallNames};
use super::node::Node;
use super::registry::Handle;
use super::runner::Runner;
use crate::call::{self, CALLER, Call, Capacity, Clause, Desk, Input, Refusal, logon};
use crate::observe::Counter;
use crate::relay::Datagram;
use crate::sip::{
    self, Command, ConnectionId, Event, Inbound, Incoming, Leg, Rejection, Transactions, Transmit, Transport,
};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::sip::{Content, Message, Method, Name, Status};
use crate::wire::warning::Warning;

/// At four for each call and 32 s for each, room for 8,000 calls a second on one shard.
const MAX_TRANSACTIONS: usize = 1 << 20;

pub enum Output {
    Sip(Transmit),
    Media(Datagram),
    /// The host must give it a mailbox before it polls again, and then [`Input::Start`].
    Start(Runner),
    /// The host must store these users' bindings, and then call [`Dispatcher::acknowledge`].
    Store(Vec<Identity>, LogOn),
    /// The peer on this connection has proved to be this user, or else is trusted.
    Vouch(ConnectionId, Option<Identity>),
}

/// A log-on whose 200 waits for the store.
pub struct LogOn(Box<Incoming>, Content);

pub struct Dispatcher {
    pub(super) node: Arc<Node>,
    pub(super) shard: usize,
    pub(super) random: StdRng,
    transactions: Transactions<(Handle, Leg)>,
    /// Where a call puts what it sends.
    pub(super) commands: Vec<(Leg, Command)>,
    pub(super) outbox: VecDeque<Datagram>,
    vouched: Option<Output>,
}

impl Dispatcher {
    pub fn new(node: Arc<Node>, shard: usize, mut random: StdRng) -> Self {
        let mut transactions = Transactions::new(MAX_TRANSACTIONS, &mut random);
        if node.settings.listeners.iter().any(|listener| listener.transport == Transport::Tcp) {
            transactions.send_large_requests_by_tcp();
        }
        Self { node, shard, random, transactions, commands: Vec::new(), outbox: VecDeque::new(), vouched: None }
    }

    pub fn handle_inbound(&mut self, now: Moment, inbound: Inbound) {
        match &inbound {
            Inbound::Malformed(malformed, source) => {
                self.node.counters.count(Counter::SipMalformed);
                tracing::debug!("malformed SIP from {}: {}", source.remote, malformed.fault);
            }
            Inbound::Message(request, source) if self.is_too_frequent(now, request, source.remote.ip()) => {
                self.node.counters.count(Counter::SipRateLimited);
                return self.transactions.reject(
                    request,
                    *source,
                    Rejection::unavailable("too many requests from this address"),
                );
            }
            _ => {}
        }
        self.transactions.handle_inbound(now, inbound);
    }

    /// A log-on that could not be stored still holds until the server stops: a full disk must not keep
    /// users from calling.
    pub fn acknowledge(&mut self, now: Moment, LogOn(request, content): LogOn, is_stored: bool) {
        let warning = (!is_stored).then(|| Warning::plain("this log-on will not survive a restart"));
        let content =
            content.headers(Name::Warning, warning.as_ref().map(|warning| warning.sent_by(&self.node.settings.domain)));
        self.transactions.execute(now, None, request.respond(Status::OK, &content));
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.transactions.handle_timeout(now);
    }

    /// For an input that was queued for a call when it ended.
    pub fn handle_leftover(&mut self, now: Moment, input: Input) {
        if let Input::Sip(_, event) = input {
            event.unwanted().into_iter().for_each(|command| self.transactions.execute(now, None, command));
        }
    }

    /// SIP comes before control messages, which mean nothing to a client until it has its 200.
    pub fn poll(&mut self, now: Moment) -> Option<Output> {
        if self.vouched.is_some() {
            return self.vouched.take();
        }
        while let Some(output) = self.transactions.poll() {
            match output {
                sip::Output::Transmit(transmit) => return Some(Output::Sip(transmit)),
                sip::Output::Event((call, leg), event) => self.deliver(now, call, leg, event),
                sip::Output::Request(request) => {
                    if let Some(output) = self.dispatch(now, request) {
                        return Some(output);
                    }
                }
            }
        }
        self.outbox.pop_front().map(Output::Media)
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.transactions.deadline()
    }

    pub fn transactions(&self) -> &Transactions<(Handle, Leg)> {
        &self.transactions
    }

    /// Carries out what a call has put into `commands`.
    pub(super) fn execute(&mut self, now: Moment, call: Handle) {
        for (leg, command) in self.commands.drain(..) {
            self.transactions.execute(now, Some((call, leg)), command);
        }
    }

    /// What belongs to a call in progress has an allowance of its own, so that a flood cannot stop a BYE.
    fn is_too_frequent(&self, now: Moment, message: &Message, source: IpAddr) -> bool {
        let node = &self.node;
        if message.status().is_some() || message.method() == Method::Ack || node.settings.trusts(source) {
            return false;
        }
        let is_in_call =
            |tag| names::read_tag(node, tag).is_some_and(|(call, _)| node.calls.read(call, |entry| entry.is_some()));
        !node.request_rate.admits(now, source, message.tag_of_to().is_some_and(is_in_call))
    }

    fn dispatch(&mut self, now: Moment, request: Box<Incoming>) -> Option<Output> {
        let message = &request.message;
        let inspected = sip::inspect(message, request.source, &[Method::Register, Method::Publish]);
        let answer = match (inspected, message.tag_of_to(), message.method()) {
            (Err(rejection), ..) => request.reject(rejection),
            (Ok(()), _, Method::Register | Method::Publish) => return self.handle_log_on(now, request),
            (Ok(()), Some(tag), _) => match names::read_tag(&self.node, tag) {
                Some((call, leg)) => {
                    self.deliver(now, call, leg, Event::Request(request));
                    return None;
                }
                None => request.reject(Rejection::new(Status::DOES_NOT_EXIST)),
            },
            (Ok(()), None, Method::Invite) => return self.handle_invite(now, &request),
            (Ok(()), None, Method::Options) => request.respond(Status::OK, &sip::capabilities()),
            (Ok(()), None, _) => request.reject(Rejection::new(Status::DOES_NOT_EXIST)),
        };
        self.transactions.execute(now, None, answer);
        None
    }

    fn handle_log_on(&mut self, now: Moment, request: Box<Incoming>) -> Option<Output> {
        let accepted = self.consider(now, &request, Counter::LogOnsRefused, |_, desk| logon::handle(&request, desk))?;
        tracing::debug!(from = %request.source.remote, "{}", accepted.what);
        accepted.ignored.iter().for_each(|refusal| self.note_refusal(&request, refusal, Counter::LogOnsRefused));
        Some(Output::Store(accepted.changed, LogOn(request, accepted.content)))
    }

    fn handle_invite(&mut self, now: Moment, invite: &Incoming) -> Option<Output> {
        let shard = self.shard;
        let runner =
            self.consider(now, invite, Counter::CallsRefused, |node, desk| admit(node, shard, invite, desk))?;
        self.transactions.execute(now, Some((runner.handle(), CALLER)), Command::Adopt(invite.key));
        Some(Output::Start(runner))
    }

    /// Runs a procedure on a request that belongs to no call. If it refuses or panics, answers so.
    fn consider<T>(
        &mut self,
        now: Moment,
        request: &Incoming,
        refusals: Counter,
        procedure: impl FnOnce(&Arc<Node>, &mut Desk<'_>) -> Result<T, Refusal>,
    ) -> Option<T> {
        let node = &self.node;
        let (unix_time, random) = ((node.wall_clock)(now), &mut self.random);
        let mut desk =
            Desk { now, unix_time, random, directory: &node.directory, settings: &node.settings, proven: None };
        let outcome = catch_unwind(AssertUnwindSafe(|| procedure(node, &mut desk))).unwrap_or_else(|_| {
            node.counters.count(Counter::CallsPanicked);
            Err(Refusal::open(Status::SERVER_INTERNAL_ERROR, Clause::sip("21.5.1"), "an internal error"))
        });
        match outcome {
            Ok(accepted) => {
                self.vouched = request.source.connection.map(|connection| Output::Vouch(connection, desk.proven));
                Some(accepted)
            }
            Err(refusal) => {
                self.note_refusal(request, &refusal, refusals);
                let (status, content) =
                    (refusal.rejection.status, refusal.rejection.into_content(&node.settings.domain));
                self.transactions.execute(now, None, request.respond(status, &content));
                None
            }
        }
    }

    fn note_refusal(&self, request: &Incoming, refusal: &Refusal, counter: Counter) {
        if !refusal.is_challenge() {
            tracing::info!(from = %request.source.remote, "{} refused with {refusal}", request.message.method());
            self.node.counters.count(counter);
            self.node.refusals.push(refusal);
        }
    }

    fn deliver(&mut self, now: Moment, call: Handle, leg: Leg, event: Event) {
        let input = Input::Sip(leg, event);
        // Every Call-ID of a call leads to its shard, so a request on another shard is not part of it.
        let leftover = self.node.calls.read(call, |entry| match entry.filter(|entry| entry.shard == self.shard) {
            Some(entry) => {
                entry.mailbox.post(input);
                None
            }
            None => Some(input),
        });
        leftover.into_iter().for_each(|input| self.handle_leftover(now, input));
    }
}

fn admit(node: &Arc<Node>, shard: usize, invite: &Incoming, desk: &mut Desk<'_>) -> Result<Runner, Refusal> {
    let key = node.shards.hasher.hash_one((invite.message.call_id(), invite.message.tag_of_from()));
    if node.invites.contains(&key) {
        return Err(Refusal::open(Status::LOOP_DETECTED, Clause::sip("8.2.2.2"), "this call exists already"));
    }
    if node.is_stopping.load(Ordering::Relaxed) {
        return Err(Refusal::open(Status::SERVICE_UNAVAILABLE, Clause::sip("21.5.4"), "the server is stopping"));
    }
    let slot = node.calls.reserve();
    let capacity = if slot.is_some() { Capacity::Available } else { Capacity::Exhausted };
    let admitted = call::admit(invite, capacity, desk)?;
    let slot = slot.expect("no call is admitted without capacity");
    let call = Call::new(invite, admitted, &CallNames { node, shard, call: slot.handle() }, desk)?;
    Ok(Runner::new(node.clone(), slot, key, call))
}
