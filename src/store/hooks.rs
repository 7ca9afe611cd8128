//! The callbacks through which the store reads the server's state and notifies the server of events.

use std::sync::Arc;

use super::Row;
use crate::directory::{Directory, Raised};
use crate::saved::Clocks;
use crate::settings::Settings;
use crate::wire::identity::Identity;

/// The server's callbacks for the store.
pub trait Member: Send + Sync {
    fn directory(&self) -> Arc<Directory>;
    fn settings(&self) -> &Settings;
    fn phase(&self) -> Phase;
    fn clocks(&self) -> Clocks;
    /// The rows of the added users, the added groups and the disabled users. Must not block.
    fn definitions(&self) -> Vec<Row>;
    /// Must not block.
    fn hear(&self, news: News);
}

/// The stage of a node's life, which determines what its heartbeat tells the other nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The node's calls are passing from one process to the next. What the other nodes know of these calls must stay
    /// valid.
    ChangingOver,
    Serving,
    Draining,
}

/// An event of which the store notifies the server.
pub enum News {
    /// Another node has changed this user's bindings. The change is already in the directory.
    Bindings(Identity),
    /// Another node has raised or cleared this emergency state. The change is already in the directory.
    Alarm(Arc<Raised>),
    /// [`StoreHandle::take_definitions`](super::StoreHandle::take_definitions) has new rows.
    Definitions,
    /// The store may have lost saved calls, so every running call must be saved again in full.
    CallsDoubted,
    /// The damaged file has been rewritten. The string is the message for the operator.
    Rewritten(String),
    /// Another process has claimed this node's name.
    Replaced,
}
