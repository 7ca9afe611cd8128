//! Restoring a saved call, with all the resources that it held on its node.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use super::ledger::{Ledger, Reach};
use super::step::{Aftermath, within};
use super::{Index, Runner};
use crate::call::Call;
use crate::leg::{ReleaseCause, RestoreError};
use crate::observe::{Counter, End, Ladder, Story};
use crate::relay::{CallMedia, Topology};
use crate::saved::{self, Body, Clocks};
use crate::server::bearers::Bearers;
use crate::server::chronicle::Before;
use crate::server::dispatch::Dispatcher;
use crate::server::node::Entry;
use crate::server::owner::TransactionOwner;
use crate::server::registry::Slot;
use crate::sip::Leg;
use crate::time::Moment;
use crate::wire::sip::NameAddr;

impl Runner {
    /// Returns `None` if the call cannot be restored. The call's dialogs have then been released, and its call record
    /// has been written.
    pub(in crate::server) fn resume(
        dispatcher: &mut Dispatcher,
        now: Moment,
        slot: Slot<Entry>,
        mut saved: saved::Call,
        probing_time: Duration,
    ) -> Option<Box<Self>> {
        let directory = dispatcher.env.directory.load();
        // A new call shares the directory's copy of each user's ID. A resumed call does the same, so that it needs no
        // more memory than a new call.
        for id in saved.user_ids_mut() {
            if let Some(user) = directory.user(id) {
                *id = user.id.clone();
            }
        }
        let (node, handle, service) = (dispatcher.node.clone(), slot.handle(), saved.head.service);
        let topology = match &saved.head.body {
            Body::Group(_) => Topology::Crowd,
            Body::Bridge(bridge) if bridge.party.is_none() => Topology::Gateway,
            _ => Topology::Pair,
        };
        let mut media = CallMedia::new(node.relay.clone(), saved.number, topology);
        let (call, Aftermath { effects, .. }) = within(dispatcher, now, handle, &mut media, |context| {
            catch_unwind(AssertUnwindSafe(|| Call::resume(context, &saved, probing_time)))
                .unwrap_or(Err(RestoreError::Unreadable))
        });
        let (id, clocks) = (node.id_of(handle), Clocks { now, unix_time: (node.wall_clock)(now) });
        let story = saved.head.story.clone().map(|story| Arc::new(Story::resume(id, service, story, clocks)));
        let call = match call {
            Ok(call) => call,
            Err(error) => {
                let ending = ReleaseCause::NotResumed(error);
                tracing::warn!(call = %id, "a call or a pre-established session has ended: {ending}");
                if let Some(story) = story {
                    let has_connected = story.progress().connected.is_some();
                    node.observer.conclude(story, End::of(now, &ending, has_connected));
                }
                dispatcher.changed_legs.clear();
                dispatcher.spoken.clear();
                dispatcher.execute(now, TransactionOwner::Call(handle));
                return None;
            }
        };
        let index = match &saved.head.body {
            Body::Group(group) => {
                if let Some(story) = &story {
                    story.progress().ladder = Ladder::of_group(group.initiator.clone());
                }
                Index::of_group(&node, node.group_calls.entry((service, group.id.clone())).insert(handle).key().clone())
            }
            _ => {
                let first = saved.dialogs().next().map(|(_, dialog)| dialog);
                let tag = first.and_then(|dialog| NameAddr::parse(&dialog.remote)?.tag());
                let key =
                    first.map_or(saved.number, |dialog| node.key_of_invite(&dialog.call_id, tag.unwrap_or_default()));
                Index::of_invite(&node, key)
            }
        };
        let (urgency, _) = call.rank();
        if let Some(story) = &story {
            story.set_urgency(urgency);
            node.counters.count(Counter::CallsResumed);
        }
        let ledger = Ledger::of_resumed();
        // All saved legs count as changed, so that the legs which could not be restored are deleted from the store.
        dispatcher.changed_legs.extend(saved.legs.keys().map(|leg| Leg(*leg)));
        let mut runner = Box::new(Self { call, media, bearers: Bearers::default(), story, ledger, index, node, slot });
        runner.follow_up(dispatcher, now, Reach::Resumption, Before { was_connected: true, urgency }, effects);
        if let Some(story) = &runner.story {
            runner.chronicle(now).note_protection(story);
        }
        Some(runner)
    }
}
