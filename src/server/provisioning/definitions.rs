//! The changes that an operator has made through the API: added users and groups, and disabled users.

use super::added::AddedDefinitions;
use crate::store::{Row, StoreContents, StoreError, Table};
use crate::wire::Identity;

/// The added users and groups, and the disabled users. A clone is cheap, because it shares all unchanged entries.
#[derive(Clone, Default)]
pub struct Definitions {
    pub added: AddedDefinitions,
    pub disabled: DisabledUsers,
}

/// The disabled users, whether from the files or added. The store has an empty row for each of them.
#[derive(Clone, Default)]
pub struct DisabledUsers(pub rpds::RedBlackTreeSetSync<Identity>);

impl Definitions {
    /// Returns all definitions as rows for the store.
    pub fn rows(&self) -> Vec<Row> {
        self.added.rows().chain(self.disabled.0.iter().map(|id| self.disabled.row(id.clone()))).collect()
    }
}

impl DisabledUsers {
    pub fn restore(stored: &StoreContents) -> Result<Self, StoreError> {
        let ids = stored.decode_rows(Table::Disabled, |id, _| Ok(id.parse::<Identity>()?))?;
        Ok(Self(ids.into_iter().collect()))
    }

    /// Disables or enables a user. Returns whether anything has changed.
    pub fn set(&mut self, user: &Identity, is_disabled: bool) -> bool {
        let was_disabled = self.0.remove_mut(user);
        if is_disabled {
            self.0.insert_mut(user.clone());
        }
        was_disabled != is_disabled
    }

    /// Returns the store's row for a user. If the user is not disabled, the row is a deletion.
    pub fn row(&self, id: Identity) -> Row {
        Row { table: Table::Disabled, json: self.0.contains(&id).then(|| "{}".into()), id }
    }
}
