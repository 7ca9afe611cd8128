//! The per-shard inputs from which the context of a procedure is built.

use std::sync::Arc;

use arc_swap::{ArcSwap, Cache};
use rand::rngs::StdRng;

use crate::directory::Directory;
use crate::procedure::{DeviceScope, RequestContext};
use crate::server::node::Node;
use crate::time::Moment;

/// A shard's view of the node, with the shard's own random number generator.
///
/// These fields are separate from the rest of the dispatcher, so that the dispatcher stays usable while a
/// [`RequestContext`] borrows them.
pub struct Environment {
    node: Arc<Node>,
    /// A cached pointer to the node's current directory. The pointer is refreshed only after a reload or an edit.
    pub directory: Cache<Arc<ArcSwap<Directory>>, Arc<Directory>>,
    pub random: StdRng,
}

impl Environment {
    pub fn new(node: Arc<Node>, random: StdRng) -> Self {
        Self { directory: Cache::new(node.directory.clone()), node, random }
    }

    pub fn request_context(&mut self, now: Moment) -> RequestContext<'_> {
        RequestContext {
            now,
            unix_time: (self.node.wall_clock)(now),
            random: &mut self.random,
            directory: self.directory.load(),
            state: &self.node.state,
            session_handles: &self.node.session_handles,
            settings: &self.node.settings,
            authenticated_user: None,
            readmitted_sender: None,
            uploads: Vec::new(),
            device_scope: DeviceScope::Cluster,
        }
    }
}
