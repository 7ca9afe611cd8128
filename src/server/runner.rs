//! One call with everything that it holds on its node. An actor runs it, and so does the simulator.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::dispatch::Dispatcher;
use super::names::CallNames;
use super::node::{Entry, Mailbox, Node};
use super::registry::{Handle, Slot};
use crate::call::{CALLEE, CALLER, Call, Context, Ending, Input};
use crate::observe::Counter;
use crate::relay::{CallMedia, WithOutbox};
use crate::time::Moment;

pub struct Runner(Box<Held>);

struct Held {
    call: Call,
    media: CallMedia,
    /// Its key in [`Node::invites`].
    invite: u64,
    node: Arc<Node>,
    /// Last, so that a call that no longer counts holds nothing else either.
    slot: Slot<Entry>,
}

impl Runner {
    pub(super) fn new(node: Arc<Node>, slot: Slot<Entry>, invite: u64, call: Call) -> Self {
        node.invites.insert(invite);
        let media = CallMedia::new(node.relay.clone(), slot.handle().to_bits(), [CALLER, CALLEE].len());
        Self(Box::new(Held { call, media, invite, node, slot }))
    }

    pub fn handle(&self) -> Handle {
        self.0.slot.handle()
    }

    pub fn publish(&self, dispatcher: &Dispatcher, mailbox: impl Mailbox + 'static) {
        self.0.slot.publish(Entry { shard: dispatcher.shard, mailbox: Box::new(mailbox) });
    }

    /// After a break, the runner must be dropped.
    pub fn step(&mut self, dispatcher: &mut Dispatcher, now: Moment, input: Input) -> ControlFlow<()> {
        let Held { call, media, node, slot, .. } = &mut *self.0;
        let was_connected = call.is_connected();
        let Dispatcher { random, commands, outbox, shard, .. } = dispatcher;
        let names = &CallNames { node, shard: *shard, call: slot.handle() };
        let media = &mut WithOutbox { media, outbox };
        let ending = call.handle(&mut Context { now, random, commands, media, settings: &node.settings, names }, input);
        dispatcher.execute(now, slot.handle());
        if !was_connected && call.is_connected() {
            node.counters.count(Counter::CallsConnected);
            self.log(format_args!("connected"));
        }
        ending.map_or(ControlFlow::Continue(()), |ending| {
            self.record(&ending);
            ControlFlow::Break(())
        })
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.0.call.deadline()
    }

    fn record(&self, ending: &Ending) {
        let node = &self.0.node;
        match ending {
            Ending::Refused(refusal) => {
                node.counters.count(Counter::CallsRefused);
                node.refusals.push(refusal);
                return self.log(format_args!("refused with {refusal}"));
            }
            Ending::Panic => node.counters.count(Counter::CallsPanicked),
            _ => {}
        }
        self.log(format_args!("ended: {ending}"));
    }

    fn log(&self, what: std::fmt::Arguments<'_>) {
        let Held { call, node, slot, .. } = &*self.0;
        tracing::info!(
            call = format_args!("{:x}.{:x}", node.epoch, slot.handle()),
            "{} call from {} to {} {what}",
            call.service(),
            call.user(CALLER),
            call.user(CALLEE),
        );
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.node.invites.remove(&self.invite);
    }
}
