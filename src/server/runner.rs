//! One call with everything that it holds on its node. An actor runs it, and so does the simulator.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::bearers::Bearers;
use super::chronicle::Chronicle;
use super::dispatch::Dispatcher;
use super::names::CallNames;
use super::node::{Entry, Mailbox, Node};
use super::registry::{Handle, Slot};
use super::room::Rank;
use crate::call::{Call, Context, Input, Tidings};
use crate::observe::Story;
use crate::relay::{CallMedia, Topology, WithOutbox};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::service::Service;

pub struct Runner(Box<Held>);

struct Held {
    call: Call,
    media: CallMedia,
    bearers: Bearers,
    /// `None` for a pre-established session.
    story: Option<Arc<Story>>,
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
    pub(super) fn new(node: Arc<Node>, slot: Slot<Entry>, index: Index, call: Call, story: Option<Arc<Story>>) -> Self {
        let topology = match (call.is_group(), call.is_at_gateway()) {
            (true, _) => Topology::Crowd,
            (_, true) => Topology::Gateway,
            _ => Topology::Pair,
        };
        let media = CallMedia::new(node.relay.clone(), slot.handle().to_bits(), topology);
        Self(Box::new(Held { call, media, bearers: Bearers::default(), story, index, node, slot }))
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
            story: self.0.story.clone(),
            mailbox: Box::new(mailbox),
        });
    }

    /// After a break, the runner must be dropped.
    pub fn step(&mut self, dispatcher: &mut Dispatcher, now: Moment, input: Input) -> ControlFlow<()> {
        let joiner = self.chronicle(now).note_input(&input);
        let Held { call, media, bearers, node, slot, .. } = &mut *self.0;
        let (former_rank, mut tidings) = (call.rank(), Tidings::default());
        let (was_connected, had_criteria) =
            (call.is_connected(), call.has_criteria() && !matches!(input, Input::Start));
        let Dispatcher { random, commands, outbox, changed_legs, spoken, shard, directory, .. } = dispatcher;
        let names = &CallNames { node, shard: *shard, call: slot.handle() };
        let plane = &mut WithOutbox { media, outbox, changed: changed_legs, spoken };
        let (unix_time, directory, settings, mut refusals) =
            ((node.wall_clock)(now), directory.load(), &node.settings, Vec::new());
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
        let (handle, chronicle) = (slot.handle(), self.chronicle(now));
        chronicle.note_step(dispatcher, (was_connected, former_rank.0));
        dispatcher.changed_legs.clear();
        dispatcher.execute(now, handle);
        dispatcher.spread(now, tidings);
        refusals.iter().for_each(|refusal| chronicle.note_refusal(refusal, joiner.as_deref()));
        ending.map_or(ControlFlow::Continue(()), |ending| {
            chronicle.note_ending(&ending);
            ControlFlow::Break(())
        })
    }

    pub fn call(&self) -> &Call {
        &self.0.call
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.0.call.deadline()
    }

    fn chronicle(&self, now: Moment) -> Chronicle<'_> {
        let Held { call, story, node, slot, .. } = &*self.0;
        Chronicle { node, handle: slot.handle(), call, story: story.as_ref(), now }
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
