//! The settings that a reload cannot change.

use std::collections::{BTreeMap, BTreeSet};

use toml::de::{DeTable, DeValue};

use super::Config;

const RELOADED: [&str; 8] = ["aliases", "groups", "import", "nodes", "partners", "profiles", "tls", "users"];
/// Users and partners are checked against these, so what a file says of them is wrong under the former values.
const PREMISES: [&str; 6] = ["domain", "role", "sip.trusted", "protection.", "store.url", "store.node"];

/// Collects the value of every key in the file that a reload cannot change.
pub fn startup_values(root: &DeTable<'_>) -> BTreeMap<String, String> {
    let mut values = BTreeMap::new();
    for (key, value) in root.iter().filter(|(key, _)| !RELOADED.contains(&&**key.get_ref())) {
        match value.get_ref().as_table() {
            Some(section) => {
                values.extend(section.iter().map(|(inner, value)| (format!("{key}.{inner}"), plain(value.get_ref()))))
            }
            None => _ = values.insert(key.to_string(), plain(value.get_ref())),
        }
    }
    values
}

impl Config {
    pub(crate) fn without_people(&self) -> Self {
        Self { users: Vec::new(), groups: Vec::new(), ..self.clone() }
    }

    /// Names what differs from the configuration with which the server has started, and so waits for a restart.
    /// If any of that is among the [`PREMISES`], nothing can be reloaded, and the error names those.
    pub(crate) fn needing_restart(&self, started: &Self) -> Result<Vec<String>, Vec<String>> {
        let (new, old) = (&self.startup_values, &started.startup_values);
        let keys = new.keys().chain(old.keys()).filter(|key| new.get(*key) != old.get(*key));
        let mut names = BTreeSet::from_iter(keys.cloned());
        if names.is_empty() && self.settings.services != started.settings.services {
            names.insert("the service configuration documents".into());
        }
        if self.settings.protection != started.settings.protection && !names.iter().any(|name| is_premise(name)) {
            names.insert("protection.confidentiality or integrity, as the documents set them".into());
        }
        if self.operation.admin.token != started.operation.admin.token && !names.contains("admin.token") {
            names.insert("admin.token-file".into());
        }
        match Vec::from_iter(names.iter().filter(|name| is_premise(name)).cloned()) {
            premises if premises.is_empty() => Ok(names.into_iter().collect()),
            premises => Err(premises),
        }
    }
}

fn is_premise(name: &str) -> bool {
    PREMISES.iter().any(|premise| name.starts_with(premise))
}

/// The same however it is quoted and spaced, and for one value as for a list of one.
fn plain(value: &DeValue<'_>) -> String {
    match value {
        DeValue::Array(items) => Vec::from_iter(items.iter().map(|item| plain(item.get_ref()))).join("\n"),
        DeValue::String(text) => text.to_string(),
        other => format!("{other:?}"),
    }
}
