//! What a store needs of its server, and what one that is shared has to tell it.

use std::sync::Arc;

use super::Row;
use crate::directory::{Directory, Raised};
use crate::saved::Clocks;
use crate::settings::Settings;
use crate::wire::identity::Identity;

pub trait Member: Send + Sync {
    fn directory(&self) -> Arc<Directory>;
    fn settings(&self) -> &Settings;
    fn phase(&self) -> Phase;
    fn clocks(&self) -> Clocks;
    /// The rows of the added users and groups and of the disabled users. Neither this nor the next may wait.
    fn definitions(&self) -> Vec<Row>;
    fn hear(&self, news: News);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Its calls are passing from one process to the next, so what the other nodes know of them must stand.
    ChangingOver,
    Serving,
    Draining,
}

pub enum News {
    /// These two are in the directory already.
    Bindings(Identity),
    /// It has been raised or cleared.
    Alarm(Arc<Raised>),
    /// [`Writer::take_definitions`](super::Writer::take_definitions) has some.
    Definitions,
    /// Each must be saved whole.
    CallsDoubted,
    /// The file has been written anew. It has the words for the operator.
    Rewritten(String),
    Replaced,
}
