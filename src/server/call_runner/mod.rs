//! One call with all the resources that it holds on its node.

mod dirty;
mod restore;
mod step;

use std::sync::Arc;

use dashmap::Entry;

use self::dirty::{DirtyScope, SaveState, SnapshotTracker};
use super::bearers::Bearers;
use super::call_entry::PreEmptionRank;
use super::call_registry::{CallHandle, Slot};
use super::node::{CallEntry, GroupCallKey, Mailbox, Node};
use crate::call::Call;
use crate::call_streams::CallStreams;
use crate::observe::CallTrace;
use crate::relay::Topology;
use crate::server::ActorState;
use crate::state::Permit;
use crate::time::Moment;
use crate::wire::Urgency;

/// A call or a pre-established session, with its media, bearers, trace and registry slot. The call's actor drives the
/// runner in the server, and the simulator drives it in tests.
pub struct CallRunner {
    pub(super) state: ActorState,
    media: CallStreams,
    bearers: Bearers,
    /// `None` for a pre-established session.
    pub(super) trace: Option<Arc<CallTrace>>,
    snapshots: SnapshotTracker,
    index: IndexEntry,
    pub(super) node: Arc<Node>,
    /// This field is dropped last, so that a call which is no longer counted holds no other resource either.
    slot: Slot<CallEntry>,
}

/// The start of a step: its time, the parts that its input can change, and the call's state before the step.
#[derive(Clone, Copy)]
pub(super) struct StepStart {
    pub now: Moment,
    scope: DirtyScope,
    pub was_established: bool,
    pub urgency: Urgency,
}

/// The entry for a call in one of the node's lookup tables, other than the call registry.
pub enum IndexEntry {
    /// The call is listed in [`Node::invite_keys`] under this key.
    Invite(u64),
    /// The call's REFER came within the dialog of a pre-established session, and that session already has the key.
    Unlisted,
    /// The call is listed in [`Node::group_calls`], and also in [`Node::calls_with_criteria`] while it has criteria.
    Group { key: GroupCallKey, _hosting: Option<Permit> },
}

impl IndexEntry {
    pub fn of_invite(node: &Node, key: u64) -> Self {
        if node.invite_keys.insert(key) { Self::Invite(key) } else { Self::Unlisted }
    }

    /// Enters a call into [`Node::group_calls`], and counts the group as hosted on this node.
    pub fn of_group(node: &Node, entry: Entry<'_, GroupCallKey, CallHandle>, call: CallHandle) -> Self {
        let listed = entry.insert(call);
        let key @ (service, group) = listed.key();
        Self::Group { _hosting: node.state.hosted[service.index()].acquire(group, None), key: key.clone() }
    }
}

impl CallRunner {
    pub(super) fn new(
        node: Arc<Node>,
        slot: Slot<CallEntry>,
        index: IndexEntry,
        state: ActorState,
        trace: Option<Arc<CallTrace>>,
    ) -> Box<Self> {
        let topology = match state.call() {
            Some(Call::Group(..)) => Topology::Group,
            Some(Call::B2bua(call)) if call.b2bua.is_gateway() => Topology::Gateway,
            _ => Topology::Pair,
        };
        let media = CallStreams::new(node.relay.clone(), slot.handle().to_bits(), topology);
        let (bearers, snapshots) = Default::default();
        Box::new(Self { state, media, bearers, trace, snapshots, index, node, slot })
    }

    pub fn handle(&self) -> CallHandle {
        self.slot.handle()
    }

    /// Puts the call's entry into the registry, so that other threads can reach the call.
    pub fn publish(&self, shard: usize, mailbox: impl Mailbox + 'static) {
        self.slot.publish(CallEntry {
            shard,
            is_group: self.state.is_group_call(),
            session_handle: self.state.session_handle().cloned(),
            rank: PreEmptionRank::of(self.state.call()),
            trace: self.trace.clone(),
            mailbox: Box::new(mailbox),
            has_user_change_queued: false.into(),
        });
    }

    pub fn state(&self) -> &ActorState {
        &self.state
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.state.deadline().filter(|_| self.snapshots.state != SaveState::Suspended)
    }
}

impl Drop for CallRunner {
    fn drop(&mut self) {
        match &self.index {
            IndexEntry::Invite(key) => _ = self.node.invite_keys.remove(key),
            IndexEntry::Unlisted => {}
            IndexEntry::Group { key, .. } => {
                self.node.group_calls.remove(key);
                self.node.calls_with_criteria.remove(&self.slot.handle());
            }
        }
    }
}
