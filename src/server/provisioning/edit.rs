//! An edit of a user or a group through the API, and the reasons for rejecting a change.

use std::fmt;

use crate::config::{ConfigError, Definition};
use crate::store::Table;
use crate::wire::Identity;

/// The kind of thing that the API can add.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntityKind {
    User,
    Group,
}

/// An edit of one user or group.
pub enum Edit {
    Add(Definition),
    /// A JSON merge patch, in which a null removes its key (RFC 7396).
    Change(Definition),
    Remove,
}

/// The reason why a reload, an edit or an order was rejected. Nothing has been changed.
#[derive(Debug, thiserror::Error)]
pub enum ProvisioningError {
    #[error(transparent)]
    File(#[from] ConfigError),
    #[error("{0}")]
    Invalid(String),
    /// The change is well formed, but conflicts with the current state.
    #[error("{0}")]
    Conflict(String),
    #[error("there is no {0} {1}")]
    Unknown(EntityKind, Identity),
    #[error("{0} has no device {1} that is logged on")]
    NoDevice(Identity, String),
    #[error("the store cannot be written: {0}")]
    Store(String),
}

impl EntityKind {
    pub(super) const ALL: [Self; 2] = [Self::User, Self::Group];

    pub(super) fn table(self) -> Table {
        if self == Self::User { Table::Users } else { Table::Groups }
    }
}

impl fmt::Display for EntityKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::User { "user" } else { "group" })
    }
}

impl Edit {
    pub(super) fn past_tense(&self) -> &'static str {
        match self {
            Self::Add(_) => "added",
            Self::Change(_) => "changed",
            Self::Remove => "removed",
        }
    }
}
