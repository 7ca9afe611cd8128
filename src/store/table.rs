//! The tables of the store, and the version of the stored format.

use zeroize::Zeroizing;

use crate::wire::Identity;

/// The version of the stored format. Raise it, and add a migration, with any change that an earlier version of Callout
/// could not read.
pub const FORMAT: u32 = 2;

/// The tables of the store. Each maps an MC ID to JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Table {
    Bindings,
    Emergencies,
    /// The users that were added through the API.
    Users,
    /// The groups that were added through the API.
    Groups,
    /// The users whom an operator has disabled.
    Disabled,
    /// Only in a cluster: for each user, the devices that an operator has last logged off.
    Deregistrations,
}

/// A write to one row of a [`Table`].
#[derive(Clone)]
pub struct Row {
    pub table: Table,
    pub id: Identity,
    /// `None` deletes the row.
    pub json: Option<String>,
}

/// The rows that were read from one table: each MC ID with its JSON. The JSON may hold keys, so it is wiped on drop.
pub type StoredRows = Vec<(String, Zeroizing<String>)>;

impl Table {
    pub(super) const ALL: [Self; 6] =
        [Self::Bindings, Self::Emergencies, Self::Users, Self::Groups, Self::Disabled, Self::Deregistrations];

    /// The table's name in the file and in Redis keys.
    pub(super) fn name(self) -> &'static str {
        ["bindings", "alarms", "users", "groups", "disabled", "log-offs"][self as usize]
    }
}
