//! The store, which keeps bindings, emergency states, added users and running calls across a restart.
//!
//! The store is either a file, or a Redis server that the nodes of a cluster share. Calls read only the directory in
//! memory, and a writer thread saves the changes in the background. Only a registration and the 200 to an alert wait
//! for that thread.

mod backend;
pub mod backlog;
mod backup;
pub mod bindings;
mod calls;
mod contents;
mod csk;
pub mod emergencies;
mod error;
pub mod file;
mod handle;
mod hooks;
pub mod journal;
pub mod mapped_memory;
pub mod redis;
mod table;
mod writer;

pub use self::backend::clocks;
pub use self::backup::Backup;
pub use self::calls::{Partition, RecoveryOutcome};
pub use self::contents::StoreContents;
pub use self::error::StoreError;
pub use self::handle::{Store, StoreHandle};
pub use self::hooks::{NodePhase, StoreEvent, StoreHooks};
pub use self::table::{Row, Table};
#[cfg(feature = "internals")]
pub use self::{
    calls::{SavedCalls, position_of},
    journal::Index as JournalIndex,
    redis::{layout::RowName, row_cache::RowCache},
};
