//! Finds the changed settings that a reload cannot apply, and that therefore need a restart.

use std::collections::{BTreeMap, BTreeSet};

use toml::de::{DeTable, DeValue};

use super::Config;

/// The sections that a reload applies.
const RELOADABLE_SECTIONS: [&str; 8] = ["aliases", "groups", "import", "nodes", "partners", "profiles", "tls", "users"];
/// Prefixes of the keys against which users and partners are checked. If one of these keys has changed, the new users
/// and partners were checked against values that the server does not have, so the reload is refused.
const RELOAD_BLOCKING_KEYS: [&str; 6] = ["domain", "role", "sip.trusted", "protection.", "store.url", "store.node"];

/// The changed keys that make a reload impossible.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the rest depends on {}, which needs a restart", .0.join(" and "))]
pub struct ReloadBlocked(pub Vec<String>);

/// Collects the value of every key in the file that a reload cannot change.
pub fn startup_values(root: &DeTable<'_>) -> BTreeMap<String, String> {
    let mut values = BTreeMap::new();
    for (key, value) in root.iter().filter(|(key, _)| !RELOADABLE_SECTIONS.contains(&&**key.get_ref())) {
        match value.get_ref().as_table() {
            Some(section) => values
                .extend(section.iter().map(|(inner, value)| (format!("{key}.{inner}"), normalised(value.get_ref())))),
            None => _ = values.insert(key.to_string(), normalised(value.get_ref())),
        }
    }
    values
}

impl Config {
    /// A copy without the users and the groups, which can be large.
    pub(crate) fn without_users_and_groups(&self) -> Self {
        Self { users: Vec::new(), groups: Vec::new(), ..self.clone() }
    }

    /// Names the settings that differ from `started`, the configuration with which the server started. These settings
    /// take effect only after a restart.
    ///
    /// If any of the settings is among the [`RELOAD_BLOCKING_KEYS`], nothing can be reloaded, and the error names those
    /// keys.
    pub(crate) fn settings_needing_restart(&self, started: &Self) -> Result<Vec<String>, ReloadBlocked> {
        let (new, old) = (&self.startup_values, &started.startup_values);
        let keys = new.keys().chain(old.keys()).filter(|key| new.get(*key) != old.get(*key));
        let mut names = BTreeSet::from_iter(keys.cloned());
        if names.is_empty() && self.settings.services != started.settings.services {
            names.insert("the service configuration documents".into());
        }
        if self.settings.protection != started.settings.protection && !names.iter().any(|name| blocks_reload(name)) {
            names.insert("protection.confidentiality or integrity, as the documents set them".into());
        }
        if self.operation.admin.token != started.operation.admin.token && !names.contains("admin.token") {
            names.insert("admin.token-file".into());
        }
        match Vec::from_iter(names.iter().filter(|name| blocks_reload(name)).cloned()) {
            blocking if blocking.is_empty() => Ok(names.into_iter().collect()),
            blocking => Err(ReloadBlocked(blocking)),
        }
    }
}

fn blocks_reload(name: &str) -> bool {
    RELOAD_BLOCKING_KEYS.iter().any(|prefix| name.starts_with(prefix))
}

/// Formats a value so that quoting and spacing make no difference, and so that one value equals a list of that value.
fn normalised(value: &DeValue<'_>) -> String {
    match value {
        DeValue::Array(items) => Vec::from_iter(items.iter().map(|item| normalised(item.get_ref()))).join("\n"),
        DeValue::String(text) => text.to_string(),
        other => format!("{other:?}"),
    }
}
