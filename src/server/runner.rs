//! One call with everything that it holds on its node. An actor runs it, and so does the simulator.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::bearers::Bearers;
use super::dispatch::Dispatcher;
use super::names::CallNames;
use super::node::{Entry, Mailbox, Node};
use super::registry::{Handle, Slot};
use super::room::Rank;
use crate::call::{Call, Context, Ending, Input, Refusal, Tidings};
use crate::observe::Counter;
use crate::relay::{CallMedia, Topology, WithOutbox};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::service::Service;

pub struct Runner(Box<Held>);

struct Held {
    call: Call,
    media: CallMedia,
    bearers: Bearers,
    index: Index,
    node: Arc<Node>,
    /// Last, so that a call that no longer counts holds nothing else either.
    slot: Slot<Entry>,
}

/// Where else the node has it listed.
pub enum Index {
    /// In [`Node::invites`].
    Invite(u64),
    /// In [`Node::group_calls`], and in [`Node::calls_with_criteria`] while it has any.
    Group((Service, Identity)),
}

impl Runner {
    pub(super) fn new(node: Arc<Node>, slot: Slot<Entry>, index: Index, call: Call) -> Self {
        let topology = match (call.is_group(), call.is_at_gateway()) {
            (true, _) => Topology::Crowd,
            (_, true) => Topology::Gateway,
            _ => Topology::Pair,
        };
        let media = CallMedia::new(node.relay.clone(), slot.handle().to_bits(), topology);
        Self(Box::new(Held { call, media, bearers: Bearers::default(), index, node, slot }))
    }

    pub fn handle(&self) -> Handle {
        self.0.slot.handle()
    }

    pub fn publish(&self, dispatcher: &Dispatcher, mailbox: impl Mailbox + 'static) {
        self.0.slot.publish(Entry {
            shard: dispatcher.shard,
            is_group: self.0.call.is_group(),
            berth: self.0.call.berth().cloned(),
            rank: Rank::new(self.0.call.rank()),
            mailbox: Box::new(mailbox),
        });
    }

    /// After a break, the runner must be dropped.
    pub fn step(&mut self, dispatcher: &mut Dispatcher, now: Moment, input: Input) -> ControlFlow<()> {
        let Held { call, media, bearers, node, slot, .. } = &mut *self.0;
        let (former_rank, mut tidings) = (call.rank(), Tidings::default());
        let (was_connected, had_criteria) =
            (call.is_connected(), call.has_criteria() && !matches!(input, Input::Start));
        let Dispatcher { random, commands, outbox, changed_legs, shard, .. } = dispatcher;
        let names = &CallNames { node, shard: *shard, call: slot.handle() };
        let plane = &mut WithOutbox { media, outbox, changed: changed_legs };
        let (unix_time, directory, settings, mut refusals) =
            ((node.wall_clock)(now), &node.directory, &node.settings, Vec::new());
        let ending = call.handle(
            &mut Context {
                now,
                unix_time,
                random,
                commands,
                refusals: &mut refusals,
                tidings: &mut tidings,
                media: plane,
                directory,
                berths: &node.berths,
                settings,
                names,
            },
            input,
        );
        match (had_criteria, call.has_criteria()) {
            (false, true) => _ = node.calls_with_criteria.insert(slot.handle()),
            (true, false) => _ = node.calls_with_criteria.remove(&slot.handle()),
            _ => {}
        }
        if call.rank() != former_rank {
            node.calls.read(slot.handle(), |entry| entry.map(|entry| entry.rank.set(call.rank())));
        }
        if ending.is_none() && call.berth().is_none() {
            bearers.follow(node, (slot.handle(), call), media, changed_legs);
        }
        changed_legs.clear();
        dispatcher.execute(now, slot.handle());
        dispatcher.spread(now, tidings);
        if !was_connected && call.is_connected() {
            node.counters.count(Counter::CallsConnected);
            self.log(format_args!("connected"));
        }
        refusals.iter().for_each(|refusal| self.record_refusal("has refused a request", refusal));
        ending.map_or(ControlFlow::Continue(()), |ending| {
            self.record(&ending);
            ControlFlow::Break(())
        })
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.0.call.deadline()
    }

    fn record(&self, ending: &Ending) {
        match ending {
            Ending::Refused(refusal) if refusal.is_routine() => return,
            Ending::Refused(refusal) => return self.record_refusal("refused", refusal),
            Ending::Panic => self.0.node.counters.count(Counter::CallsPanicked),
            _ => {}
        }
        self.log(format_args!("ended: {ending}"));
    }

    fn record_refusal(&self, what: &str, refusal: &Refusal) {
        self.0.node.counters.count(Counter::CallsRefused);
        self.0.node.refusals.push(refusal);
        self.log(format_args!("{what} with {refusal}"));
    }

    fn log(&self, what: std::fmt::Arguments<'_>) {
        let Held { call, node, slot, .. } = &*self.0;
        tracing::info!(call = format_args!("{:x}.{:x}", node.epoch, slot.handle()), "{call} {what}");
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        match &self.index {
            Index::Invite(key) => _ = self.node.invites.remove(key),
            Index::Group(key) => {
                self.node.group_calls.remove(key);
                self.node.calls_with_criteria.remove(&self.slot.handle());
            }
        }
    }
}
