//! The name and the status of a cluster node.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dashmap::DashMap;

/// The name of a cluster node. The name is safe within a Redis key and within a SIP URI.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeName(Arc<str>);

#[derive(Debug, thiserror::Error)]
#[error("not a name of up to {} lower-case letters, digits and hyphens", NodeName::MAX_LENGTH)]
pub struct InvalidNodeName;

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

impl NodeName {
    const MAX_LENGTH: usize = 63;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for NodeName {
    type Err = InvalidNodeName;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_plain = text.bytes().all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || it == b'-');
        (is_plain && (1..=Self::MAX_LENGTH).contains(&text.len())).then(|| Self(text.into())).ok_or(InvalidNodeName)
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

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
