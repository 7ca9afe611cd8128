//! Restoring a saved call, with all the resources that it held on its node.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::dirty::{DirtyScope, SnapshotTracker};
use super::step::{StepEffects, with_call_context};
use super::{CallRunner, IndexEntry, StepStart};
use crate::call_streams::CallStreams;
use crate::counters::Counter;
use crate::leg::{ReleaseCause, RestoreError};
use crate::observe::{CallEnd, CallTrace, Ladder};
use crate::relay::Topology;
use crate::server::bearers::Bearers;
use crate::server::dispatch::Dispatcher;
use crate::server::recovery::RecoveredCall;
use crate::server::{ActorState, TransactionOwner};
use crate::sip::LegId;
use crate::snapshot::{CallVariant, Clocks};
use crate::time::Moment;
use crate::wire::sip::NameAddr;

impl CallRunner {
    /// Returns `None` if the call cannot be restored. The call's dialogs have then been released, and its call record
    /// has been written.
    pub fn restore(dispatcher: &mut Dispatcher, now: Moment, call: RecoveredCall) -> Option<Box<Self>> {
        let RecoveredCall { slot, mut saved, probing_time } = call;
        let directory = dispatcher.env.directory.load();
        // A new call shares the directory's copy of each user's ID. A resumed call does the same, so that it needs no
        // more memory than a new call.
        for id in saved.user_ids_mut() {
            if let Some(user) = directory.user(id) {
                *id = user.id.clone();
            }
        }
        let (node, handle, service) = (dispatcher.node.clone(), slot.handle(), saved.head.service);
        let topology = match &saved.head.variant {
            CallVariant::Group(_) => Topology::Group,
            CallVariant::B2bua(b2bua) if b2bua.party.is_none() => Topology::Gateway,
            _ => Topology::Pair,
        };
        let mut media = CallStreams::new(node.relay.clone(), saved.number, topology);
        let (state, StepEffects { effects, .. }) = with_call_context(dispatcher, now, handle, &mut media, |context| {
            catch_unwind(AssertUnwindSafe(|| ActorState::restore(context, &saved, probing_time)))
                .unwrap_or(Err(RestoreError::Unreadable))
        });
        let (id, clocks) = (node.id_of(handle), Clocks { now, unix_time: (node.wall_clock)(now) });
        let trace = saved.head.details.clone().map(|trace| Arc::new(CallTrace::restore(id, service, trace, clocks)));
        let state = match state {
            Ok(state) => state,
            Err(error) => {
                let cause = ReleaseCause::NotRestored(error);
                tracing::warn!(call = %id, "a call or a pre-established session has ended: {cause}");
                if let Some(trace) = trace {
                    let has_connected = trace.state().connected.is_some();
                    node.observer.record_end(trace, CallEnd::of(now, &cause, has_connected));
                }
                dispatcher.changed_legs.clear();
                dispatcher.sent_control.clear();
                dispatcher.execute(now, TransactionOwner::Call(handle));
                return None;
            }
        };
        let index = match &saved.head.variant {
            CallVariant::Group(group) => {
                if let Some(trace) = &trace {
                    trace.state().ladder = Ladder::of_group(group.initiator.clone());
                }
                IndexEntry::of_group(&node, node.group_calls.entry((service, group.id.clone())), handle)
            }
            _ => {
                let first = saved.dialogs().next().map(|(_, dialog)| dialog);
                let tag = first.and_then(|dialog| NameAddr::parse(&dialog.remote)?.tag());
                let key =
                    first.map_or(saved.number, |dialog| node.key_of_invite(&dialog.call_id, tag.unwrap_or_default()));
                IndexEntry::of_invite(&node, key)
            }
        };
        let urgency = state.urgency();
        if let Some(trace) = &trace {
            trace.set_urgency(urgency);
            node.counters.increment(Counter::CallsResumed);
        }
        let (bearers, snapshots) = (Bearers::default(), SnapshotTracker::of_resumed());
        // All saved legs count as changed, so that the legs which could not be restored are deleted from the store.
        dispatcher.changed_legs.extend(saved.legs.keys().map(|leg| LegId(*leg)));
        let mut runner = Box::new(Self { state, media, bearers, trace, snapshots, index, node, slot });
        let start = StepStart { now, scope: DirtyScope::Resumption, was_established: true, urgency };
        runner.finish_step(dispatcher, start, effects);
        if let Some(trace) = &runner.trace {
            runner.record_protection(trace);
        }
        Some(runner)
    }
}
