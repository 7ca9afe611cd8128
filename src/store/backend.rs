//! The interface of both kinds of store, and the changes that wait between the server and the writer thread.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use super::backlog::{Backlog, CallBatch};
use super::{Row, StoreError, Table};
use crate::snapshot::Clocks;
use crate::time::Moment;
use crate::transport::clock;
use crate::wire::Identity;

/// One kind of store: a file or Redis. The methods block.
pub trait Backend: Send {
    /// Writes the bindings and emergency states that the memory now has for `users`, and the changes to `calls`.
    fn save(&mut self, users: &BTreeSet<Identity>, calls: &CallBatch) -> Result<(), StoreError>;

    /// Writes all of the rows or none of them.
    fn write_definitions(&mut self, rows: Vec<Row>) -> Result<(), StoreError>;

    /// When [`Self::save`] is due even if there is nothing to write. The call lets Redis be read for other nodes'
    /// writes, and the file be checked for damage.
    fn next_poll(&self) -> Option<Moment>;
}

/// The changes that pass between the server and the writer thread. A later entry replaces an earlier entry with the
/// same key.
#[derive(Default)]
pub struct PendingWrites {
    pub backlog: Mutex<Backlog>,
    /// The users and groups that other nodes have written, and that the provisioner has not applied yet.
    pub definitions: Mutex<BTreeMap<(Table, Identity), Option<String>>>,
}

/// The current monotonic time and Unix time, for converting between deadlines and stored timestamps.
pub fn clocks() -> Clocks {
    Clocks { now: clock::now(), unix_time: clock::unix_time() }
}
