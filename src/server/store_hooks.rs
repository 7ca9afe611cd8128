//! The server's callbacks for the store's thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use arc_swap::ArcSwap;
use crossbeam_channel::Sender;
use tokio::sync::mpsc::UnboundedSender;

use super::dispatch::ShardWork;
use super::node::Node;
use super::provisioning::{Definitions, Provisioner};
use crate::directory::Directory;
use crate::leg::Input;
use crate::observe::Fault;
use crate::procedure_settings::Settings;
use crate::snapshot::Clocks;
use crate::state::RuntimeState;
use crate::store::{NodePhase, Row, StoreEvent, StoreHooks};
use crate::threads;
use crate::transport::clock;

/// The server's implementation of [`StoreHooks`].
pub struct ServerStoreHooks {
    node: Arc<Node>,
    shards: Vec<UnboundedSender<ShardWork>>,
    /// Wakes the thread that applies the changes of other nodes.
    wake_provisioner: Sender<()>,
    stored: Arc<ArcSwap<Definitions>>,
}

impl ServerStoreHooks {
    /// Starts a thread on which the provisioner applies the changes of other nodes. The store's thread cannot do that
    /// work, because the work is slow and the provisioner may itself be waiting for the store.
    pub fn new(provisioner: &Arc<Provisioner>) -> io::Result<Self> {
        let (node, shards) = (provisioner.node.clone(), provisioner.shards.clone());
        let (stored, provisioner) = (provisioner.stored.clone(), Arc::downgrade(provisioner));
        let (wake, wake_ups) = crossbeam_channel::bounded(1);
        let apply_changes = move || {
            for provisioner in wake_ups.iter().map_while(|()| provisioner.upgrade()) {
                provisioner.apply_changes_of_other_nodes();
            }
        };
        threads::spawn("provisioner", apply_changes)?;
        Ok(Self { node, shards, wake_provisioner: wake, stored })
    }
}

impl StoreHooks for ServerStoreHooks {
    fn directory(&self) -> Arc<Directory> {
        self.node.directory().clone()
    }

    fn state(&self) -> &Arc<RuntimeState> {
        &self.node.state
    }

    fn settings(&self) -> &Settings {
        &self.node.settings
    }

    fn phase(&self) -> NodePhase {
        let Node { has_resumed, is_suspending, is_draining, is_stopping, .. } = &*self.node;
        if !has_resumed.load(SeqCst) || is_suspending.load(SeqCst) {
            NodePhase::Restarting
        } else if is_draining.load(SeqCst) || is_stopping.load(SeqCst) {
            NodePhase::Draining
        } else {
            NodePhase::Serving
        }
    }

    fn clocks(&self) -> Clocks {
        crate::store::clocks()
    }

    fn definitions(&self) -> Vec<Row> {
        self.stored.load().rows()
    }

    fn notify(&self, event: StoreEvent) {
        let node = &self.node;
        // Sending fails only if the shard has stopped, and then the work is no longer needed.
        let send_work = |shard: usize, work| _ = self.shards[shard].send(work);
        match event {
            StoreEvent::BindingsChanged(user) => {
                send_work(node.shards.of(user.as_str()), ShardWork::RemoteUserChanged(user))
            }
            StoreEvent::EmergencyChanged(state) => {
                send_work(node.shards.of(state.target.as_str()), ShardWork::RemoteEmergencyChanged(state))
            }
            StoreEvent::DefinitionsChanged => _ = self.wake_provisioner.try_send(()),
            StoreEvent::CallsMayBeLost => node.calls.handles().for_each(|call| node.post(call, Input::SaveWhole)),
            StoreEvent::FileRewritten(message) => {
                node.observer.faults.report(Fault::StoreRewritten, Ok(()));
                node.observer.faults.report_transient(Fault::StoreRewritten, clock::now(), || message);
            }
            StoreEvent::NodeReplaced => _ = node.is_replaced.send_replace(true),
        }
    }
}
