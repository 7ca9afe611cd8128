//! The configuration as it was last loaded from its files.

use std::ops::Deref;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::EntityKind;
use crate::config::Config;
use crate::directory::User;
use crate::wire::Identity;

/// A configuration with an index of its users and groups.
pub struct LoadedConfig {
    config: Config,
    users_by_id: HashMap<Identity, Arc<User>>,
    group_ids: HashSet<Identity>,
}

impl LoadedConfig {
    pub fn new(config: Config) -> Self {
        let users_by_id = config.users.iter().map(|user| (user.id.clone(), user.clone())).collect();
        Self { users_by_id, group_ids: config.groups.iter().map(|group| group.id.clone()).collect(), config }
    }

    pub fn user(&self, id: &Identity) -> Option<&Arc<User>> {
        self.users_by_id.get(id)
    }

    pub fn has(&self, entity: EntityKind, id: &Identity) -> bool {
        match entity {
            EntityKind::User => self.users_by_id.contains_key(id),
            EntityKind::Group => self.group_ids.contains(id),
        }
    }
}

impl Deref for LoadedConfig {
    type Target = Config;

    fn deref(&self) -> &Config {
        &self.config
    }
}
