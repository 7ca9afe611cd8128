//! One shard's SIP, without I/O: transactions, finding a request's call, and admitting new calls.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rand::RngExt;
use rand::rngs::StdRng;

use super::node::Node;
use super::registry::Handle;
use super::runner::Runner;
use crate::call::{self, CALLEE, CALLER, Call, Capacity, Clause, Input, Naming, Refusal};
use crate::observe::Counter;
use crate::relay::Datagram;
use crate::sip::{self, Command, Event, Inbound, Incoming, Leg, Rejection, Transactions, Transmit};
use crate::time::Moment;
use crate::wire::sip::{Method, Status};

/// At four for each call and 32 s for each, room for 8,000 calls a second on one shard.
const MAX_TRANSACTIONS: usize = 1 << 20;

pub enum Output {
    Sip(Transmit),
    Media(Datagram),
    /// The host must give it a mailbox before it polls again, and then [`Input::Start`].
    Start(Runner),
}

pub struct Dispatcher {
    pub(super) node: Arc<Node>,
    pub(super) shard: usize,
    pub(super) random: StdRng,
    transactions: Transactions<(Handle, Leg)>,
    /// Where a call puts what it sends.
    pub(super) commands: Vec<(Leg, Command)>,
    pub(super) outbox: VecDeque<Datagram>,
}

impl Dispatcher {
    pub fn new(node: Arc<Node>, shard: usize, mut random: StdRng) -> Self {
        let transactions = Transactions::new(MAX_TRANSACTIONS, &mut random);
        Self { node, shard, random, transactions, commands: Vec::new(), outbox: VecDeque::new() }
    }

    pub fn handle_inbound(&mut self, now: Moment, inbound: Inbound) {
        if let Inbound::Malformed(malformed, source) = &inbound {
            self.node.counters.count(Counter::SipMalformed);
            tracing::debug!("malformed SIP from {}: {}", source.remote, malformed.fault);
        }
        self.transactions.handle_inbound(now, inbound);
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
        while let Some(output) = self.transactions.poll() {
            match output {
                sip::Output::Transmit(transmit) => return Some(Output::Sip(transmit)),
                sip::Output::Event((call, leg), event) => self.deliver(now, call, leg, event),
                sip::Output::Request(request) => {
                    if let Some(runner) = self.dispatch(now, request) {
                        return Some(Output::Start(runner));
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

    fn dispatch(&mut self, now: Moment, request: Box<Incoming>) -> Option<Runner> {
        let message = &request.message;
        let answer = match (sip::inspect(message), message.tag_of_to(), message.method()) {
            (Err(rejection), ..) => request.reject(rejection),
            (Ok(()), Some(tag), _) => match self.read_tag(tag) {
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

    fn handle_invite(&mut self, now: Moment, invite: &Incoming) -> Option<Runner> {
        let admitted = catch_unwind(AssertUnwindSafe(|| self.admit(invite))).unwrap_or_else(|_| {
            self.node.counters.count(Counter::CallsPanicked);
            Err(Refusal::open(Status::SERVER_INTERNAL_ERROR, Clause::sip("21.5.1"), "an internal error"))
        });
        match admitted {
            Ok(runner) => {
                self.transactions.execute(now, Some((runner.handle(), CALLER)), Command::Adopt(invite.key));
                Some(runner)
            }
            Err(refusal) => {
                tracing::info!(from = %invite.source.remote, "refused with {refusal}");
                self.node.counters.count(Counter::CallsRefused);
                self.node.refusals.push(&refusal);
                let (status, content) =
                    (refusal.rejection.status, refusal.rejection.into_content(&self.node.settings.domain));
                self.transactions.execute(now, None, invite.respond(status, &content));
                None
            }
        }
    }

    fn admit(&mut self, invite: &Incoming) -> Result<Runner, Refusal> {
        let node = self.node.clone();
        let key = node.shards.hasher.hash_one((invite.message.call_id(), invite.message.tag_of_from()));
        if node.invites.contains(&key) {
            return Err(Refusal::open(Status::LOOP_DETECTED, Clause::sip("8.2.2.2"), "this call exists already"));
        }
        if node.is_stopping.load(Ordering::Relaxed) {
            return Err(Refusal::open(Status::SERVICE_UNAVAILABLE, Clause::sip("21.5.4"), "the server is stopping"));
        }
        let slot = node.calls.reserve();
        let capacity = if slot.is_some() { Capacity::Available } else { Capacity::Exhausted };
        let admitted = call::admit(invite, capacity, &node.directory, &node.settings)?;
        let slot = slot.expect("no call is admitted without capacity");
        let call = Call::new(invite, admitted, self.name(slot.handle()), &node.settings)?;
        Ok(Runner::new(node.clone(), slot, key, call))
    }

    /// A tag leads back to its call and leg with no map. The session checks its unguessable part.
    fn name(&mut self, call: Handle) -> Naming {
        let session = format!("{:x}.{call:x}", self.node.epoch);
        let tags = [CALLER, CALLEE].map(|Leg(leg)| format!("{session}.{leg}.{:x}", self.random.random::<u64>()));
        let call_id = loop {
            let candidate = format!("{:032x}", self.random.random::<u128>());
            if self.node.shards.of(&candidate) == self.shard {
                break candidate;
            }
        };
        Naming { tags, call_id, session }
    }

    fn read_tag(&self, tag: &str) -> Option<(Handle, Leg)> {
        let mut numbers = tag.split('.').map(|number| u64::from_str_radix(number, 16).ok());
        let (epoch, call, leg) = (numbers.next()??, numbers.next()??, numbers.next()??);
        let leg = [CALLER, CALLEE].into_iter().find(|known| u64::from(known.0) == leg)?;
        (epoch == u64::from(self.node.epoch)).then_some((Handle::from_bits(call), leg))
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
