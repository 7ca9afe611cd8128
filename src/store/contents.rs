//! The contents of a store at startup, whether the store is a file or Redis.

use std::io;
use std::path::PathBuf;

use zeroize::Zeroizing;

use super::calls::SavedCalls;
use super::journal::Journal;
use super::{file, redis};
use crate::config::StorePlace;
use crate::wire::identity::Identity;

/// The version of the stored format. Raise it, and add a migration, with any change that an earlier version of Callout
/// could not read.
pub const FORMAT: u32 = 2;

/// Why a store cannot be read or written.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "it is damaged, or is not a store ({0}). It has not been changed: restore a copy, or move it away to start with nobody logged on, no alert outstanding, and no user added or disabled"
    )]
    Damaged(String),
    #[error(
        "it has format {0}, and this version reads up to {FORMAT}. It has not been changed: run the version that wrote it"
    )]
    Newer(u32),
    #[error("another server has it open")]
    InUse,
    #[error("another process has taken this node's name, and its calls")]
    Replaced,
    #[error("{0}")]
    Redis(String),
    #[error("Redis has reached its maxmemory")]
    RedisFull,
    #[error(transparent)]
    File(#[from] redb::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The tables of the store. Each maps an MC ID to JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Table {
    Bindings,
    Alarms,
    /// The users that were added through the API.
    Users,
    /// The groups that were added through the API.
    Groups,
    /// The users whom an operator has disabled.
    Disabled,
    /// Only in a cluster: for each user, the devices that an operator has last logged off.
    LogOffs,
}

/// A write to one row of a [`Table`].
#[derive(Clone)]
pub struct Row {
    pub table: Table,
    pub id: Identity,
    /// `None` deletes the row.
    pub json: Option<String>,
}

/// Everything that was read from a store at startup.
pub struct Contents {
    pub(super) source: Source,
    pub calls: SavedCalls,
    pub(super) rows: [Vec<(String, Zeroizing<String>)>; Table::ALL.len()],
}

/// The store from which the contents were read, with the state that is needed to go on writing to that store.
pub(super) enum Source {
    /// Reading has not changed the file.
    File { path: PathBuf, journal: Journal, format: u32 },
    /// Reading has claimed the node's name from any other process that held the name.
    Redis(Box<redis::Link>),
}

impl Table {
    pub(super) const ALL: [Self; 6] =
        [Self::Bindings, Self::Alarms, Self::Users, Self::Groups, Self::Disabled, Self::LogOffs];

    /// The table's name in the file and in Redis keys.
    pub(super) fn name(self) -> &'static str {
        ["bindings", "alarms", "users", "groups", "disabled", "log-offs"][self as usize]
    }
}

impl Contents {
    pub fn read(place: &StorePlace) -> Result<Self, StoreError> {
        match place {
            StorePlace::File(path) => file::read_or_create(path),
            StorePlace::Redis(settings) => redis::claim_and_read(settings.clone()),
        }
    }

    /// Calls `decode` with the ID and the JSON of each row of a table. If `decode` fails, the store counts as damaged.
    pub fn restore<T>(
        &self,
        table: Table,
        mut restore: impl FnMut(&str, &str) -> Result<T, String>,
    ) -> Result<Vec<T>, StoreError> {
        let rows = self.rows[table as usize].iter();
        rows.map(|(id, json)| restore(id, json).map_err(|error| damaged(format_args!("the record of {id}: {error}"))))
            .collect()
    }
}

pub fn damaged(cause: impl ToString) -> StoreError {
    StoreError::Damaged(cause.to_string())
}
