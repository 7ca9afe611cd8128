//! The status of each node of a cluster.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;

use crate::directory::NodeName;

/// The status of a cluster node, as the store last reported it.
#[derive(Debug)]
pub struct NodeStatus {
    pub name: NodeName,
    /// The node has sent a heartbeat recently, so its call counts are reliable.
    pub has_recent_heartbeat: AtomicBool,
    pub is_draining: AtomicBool,
}

/// The status of every known cluster node.
#[derive(Default)]
pub struct NodeStatuses(DashMap<NodeName, Arc<NodeStatus>>);

impl NodeStatuses {
    /// Returns a node's status, and creates the status if the node is new.
    pub fn named(&self, name: &NodeName) -> Arc<NodeStatus> {
        let new =
            || NodeStatus { name: name.clone(), has_recent_heartbeat: false.into(), is_draining: false.into() }.into();
        self.0.entry(name.clone()).or_insert_with(new).clone()
    }

    pub(super) fn is_draining(&self, name: &NodeName) -> bool {
        self.0.get(name).is_some_and(|status| status.is_draining.load(Relaxed))
    }
}
