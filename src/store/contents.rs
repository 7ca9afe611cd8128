//! What a store holds when a server starts, whichever kind it is.

use std::io;
use std::path::PathBuf;

use zeroize::Zeroizing;

use super::calls::SavedCalls;
use super::journal::Journal;
use super::{file, redis};
use crate::config::StorePlace;
use crate::wire::identity::Identity;

/// Raise it with any change that an earlier version could not read, and migrate.
pub const FORMAT: u32 = 2;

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

/// Each holds JSON, by MC ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Table {
    Bindings,
    Alarms,
    /// These two have what was added through the API.
    Users,
    Groups,
    /// The users whom an operator has disabled.
    Disabled,
    /// In a cluster, the last devices of each user that an operator has logged off.
    LogOffs,
}

#[derive(Clone)]
pub struct Row {
    pub table: Table,
    pub id: Identity,
    /// `None` removes it.
    pub json: Option<String>,
}

pub struct Contents {
    pub(super) source: Source,
    pub calls: SavedCalls,
    pub(super) rows: [Vec<(String, Zeroizing<String>)>; Table::ALL.len()],
}

pub(super) enum Source {
    /// Reading it has changed nothing.
    File { path: PathBuf, journal: Journal, format: u32 },
    /// Reading it has taken the node's name from any other process.
    Redis(Box<redis::Link>),
}

impl Table {
    pub(super) const ALL: [Self; 6] =
        [Self::Bindings, Self::Alarms, Self::Users, Self::Groups, Self::Disabled, Self::LogOffs];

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

    /// Gives `restore` each ID and its record.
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
