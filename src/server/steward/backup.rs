//! Exporting and importing everything that the store holds, except the calls.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Entity, Rejected, Steward, no_store};
use crate::server::dispatch::Work;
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

impl Steward {
    pub fn export(&self) -> Backup {
        let state = self.state.lock();
        Backup::of(
            Entity::ALL.map(|entity| state.definitions.added.all(entity)),
            Vec::from_iter(state.definitions.disabled.0.iter().cloned()),
            &self.node.directory(),
            clocks(),
        )
    }

    pub fn import(&self, backup: Backup) -> Result<Imported, Rejected> {
        let (state, clocks) = (&mut *self.state.lock(), clocks());
        let store = state.store.clone().ok_or_else(|| no_store("it"))?;
        let presence = backup.read_presence(&self.node.settings, clocks).map_err(Rejected::Invalid)?;
        let (mut next, mut rows) = (state.definitions.clone(), Vec::new());
        let [users, groups] = [backup.users.len(), backup.groups.len()];
        for (entity, definitions) in Entity::ALL.into_iter().zip([backup.users, backup.groups]) {
            for definition in definitions {
                let id = next.added.put(entity, definition, &state.files)?;
                rows.push(next.added.row(entity, id));
            }
        }
        for user in backup.disabled {
            next.disabled.set(&user, true);
            rows.push(next.disabled.row(user));
        }
        self.store_and_install(state, next, rows, "it")?;

        let [bound, raising] = presence.take_up(&self.node.directory(), clocks);
        let (log_ons, alarms) = (bound.len(), raising.len());
        for user in &bound {
            for shard in &self.shards {
                let _ = shard.send(Work::Changed(user.clone()));
            }
        }
        store.save_behind([bound, raising].concat());
        tracing::info!("an import has brought {users} users, {groups} groups, {log_ons} log-ons and {alarms} alarms");
        Ok(Imported { users, groups, log_ons, alarms, notices: state.definitions.added.overshadowed(&state.files) })
    }
}
