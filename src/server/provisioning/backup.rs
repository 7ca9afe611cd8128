//! Exporting and importing everything that the store holds, except the calls.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Definitions, EntityKind, Provisioner, ProvisioningError, no_store};
use crate::server::dispatch::ShardWork;
use crate::store::{Backup, clocks};

/// How many of each were taken.
#[derive(Serialize, ToSchema)]
pub struct Imported {
    users: usize,
    groups: usize,
    /// Users who count as logged on again.
    log_ons: usize,
    alarms: usize,
    notices: Vec<String>,
}

impl Provisioner {
    pub fn export(&self) -> Backup {
        let Definitions { added, disabled } = &self.state.lock().definitions;
        let mut backup = Backup::of(&self.node.state, clocks());
        (backup.users, backup.groups) = (added.all(EntityKind::User), added.all(EntityKind::Group));
        backup.disabled = disabled.0.iter().cloned().collect();
        backup
    }

    pub fn import(&self, backup: Backup) -> Result<Imported, ProvisioningError> {
        let (state, clocks) = (&mut *self.state.lock(), clocks());
        let store = state.store.clone().ok_or_else(|| no_store("it"))?;
        let backup_state = backup.decode_state(&self.node.settings, clocks).map_err(ProvisioningError::Invalid)?;
        let (mut next, mut rows) = (state.definitions.clone(), Vec::new());
        let [users, groups] = [backup.users.len(), backup.groups.len()];
        for (entity, definitions) in EntityKind::ALL.into_iter().zip([backup.users, backup.groups]) {
            for definition in definitions {
                let id = next.added.put(entity, definition, &state.files)?;
                rows.push(next.added.row(entity, id));
            }
        }
        for user in backup.disabled {
            next.disabled.0.insert_mut(user.clone());
            rows.push(next.disabled.row(user));
        }
        self.store_and_install(state, next, rows, "it")?;

        let restored = backup_state.restore(&self.node.directory(), &self.node.state, clocks);
        let (log_ons, alarms) = (restored.with_bindings.len(), restored.with_emergencies.len());
        self.send_to_all_shards(|| restored.with_bindings.iter().cloned().map(ShardWork::UserChanged).collect());
        store.save_in_background([restored.with_bindings, restored.with_emergencies].concat());
        tracing::info!("an import has brought {users} users, {groups} groups, {log_ons} log-ons and {alarms} alarms");
        let notices = state.definitions.added.notices_of_overridden(&state.files);
        Ok(Imported { users, groups, log_ons, alarms, notices })
    }
}
