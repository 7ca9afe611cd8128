//! One call with all the resources that it holds on its node.

mod ledger;
mod resuming;
mod step;

use std::sync::Arc;

use self::ledger::{Ledger, State};
use super::bearers::Bearers;
use super::entry::Rank;
use super::node::{Entry, Mailbox, Node};
use super::registry::{Handle, Slot};
use crate::call::Call;
use crate::directory::Permit;
use crate::observe::Story;
use crate::relay::{CallMedia, Topology};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::service::Service;

/// A call or a pre-established session, with its media, bearers, trace and registry slot. The call's actor drives the
/// runner in the server, and the simulator drives it in tests.
pub struct Runner {
    call: Call,
    media: CallMedia,
    bearers: Bearers,
    /// `None` for a pre-established session.
    story: Option<Arc<Story>>,
    ledger: Ledger,
    index: Index,
    node: Arc<Node>,
    /// This field is dropped last, so that a call which is no longer counted holds no other resource either.
    slot: Slot<Entry>,
}

/// The index of the node that lists a call, apart from the registry.
pub enum Index {
    /// The call is listed in [`Node::invite_keys`] under this key.
    Invite(u64),
    /// The call's REFER came within the dialog of a pre-established session, and that session already has the key.
    Unlisted,
    /// The call is listed in [`Node::group_calls`], and also in [`Node::calls_with_criteria`] while it has criteria.
    Group { key: (Service, Identity), _hosting: Option<Permit> },
}

impl Index {
    pub fn of_invite(node: &Node, key: u64) -> Self {
        if node.invites.insert(key) { Self::Invite(key) } else { Self::Unlisted }
    }

    pub fn of_group(node: &Node, key: (Service, Identity)) -> Self {
        Self::Group { _hosting: node.directory().hosted[key.0.index()].acquire(&key.1, None), key }
    }
}

impl Runner {
    pub(super) fn new(
        node: Arc<Node>,
        slot: Slot<Entry>,
        index: Index,
        call: Call,
        story: Option<Arc<Story>>,
    ) -> Box<Self> {
        let topology = if call.is_group() {
            Topology::Crowd
        } else if call.is_at_gateway() {
            Topology::Gateway
        } else {
            Topology::Pair
        };
        let media = CallMedia::new(node.relay.clone(), slot.handle().to_bits(), topology);
        Box::new(Self { call, media, bearers: Bearers::default(), story, ledger: Ledger::default(), index, node, slot })
    }

    pub fn handle(&self) -> Handle {
        self.slot.handle()
    }

    /// Puts the call's entry into the registry, so that other threads can reach the call.
    pub fn publish(&self, shard: usize, mailbox: impl Mailbox + 'static) {
        self.slot.publish(Entry {
            shard,
            is_group: self.call.is_group(),
            session_handle: self.call.session_handle().cloned(),
            rank: Rank::new(self.call.rank()),
            story: self.story.clone(),
            mailbox: Box::new(mailbox),
            has_missed_changes: false.into(),
        });
    }

    pub fn call(&self) -> &Call {
        &self.call
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.call.deadline().filter(|_| self.ledger.state != State::Suspended)
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        match &self.index {
            Index::Invite(key) => _ = self.node.invites.remove(key),
            Index::Unlisted => {}
            Index::Group { key, .. } => {
                self.node.group_calls.remove(key);
                self.node.calls_with_criteria.remove(&self.slot.handle());
            }
        }
    }
}
