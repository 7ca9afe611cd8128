//! The callbacks through which the store reads the server's state and notifies the server of events.

use std::sync::Arc;

use super::Row;
use crate::directory::Directory;
use crate::procedure_settings::Settings;
use crate::snapshot::Clocks;
use crate::state::{EmergencyState, RuntimeState};
use crate::wire::Identity;

/// The server's callbacks for the store.
pub trait StoreHooks: Send + Sync {
    fn directory(&self) -> Arc<Directory>;
    fn state(&self) -> &Arc<RuntimeState>;
    fn settings(&self) -> &Settings;
    fn phase(&self) -> NodePhase;
    fn clocks(&self) -> Clocks;
    /// The rows of the added users, the added groups and the disabled users. Must not block.
    fn definitions(&self) -> Vec<Row>;
    /// Must not block.
    fn notify(&self, event: StoreEvent);
}

/// The stage of a node's life, which determines what its heartbeat tells the other nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodePhase {
    /// The node is suspending its calls for the next process, or is resuming the calls of the last process. The node
    /// sends no heartbeat, so the other nodes keep their counts of these calls.
    Restarting,
    Serving,
    Draining,
}

/// An event of which the store notifies the server.
pub enum StoreEvent {
    /// Another node has changed this user's bindings. The change is already in memory.
    BindingsChanged(Identity),
    /// Another node has raised or cleared this emergency state. The change is already in memory.
    EmergencyChanged(Arc<EmergencyState>),
    /// [`StoreHandle::take_definitions`](super::StoreHandle::take_definitions) has new rows.
    DefinitionsChanged,
    /// The store may have lost saved calls, so every running call must be saved again in full.
    CallsMayBeLost,
    /// The damaged file has been rewritten. The string is the message for the operator.
    FileRewritten(String),
    /// Another process has claimed this node's name.
    NodeReplaced,
}
