//! Backups: the contents of a store as one JSON document that another server can import.
//!
//! A backup has no calls and no client keys, so a server with different keys can import the backup.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{bindings, emergencies};
use crate::config::Definition;
use crate::directory::Directory;
use crate::procedure_settings::Settings;
use crate::snapshot::Clocks;
use crate::state::{Binding, EmergencyState, RuntimeState};
use crate::wire::Identity;

/// The version of the backup format. Raise it, and add a migration, with any change that an earlier version of Callout
/// could not read.
const FORMAT: u32 = 1;

// The doc comments of the fields are part of docs/openapi.json.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Backup {
    format: u32,
    /// Those that were added, with the keys of `[[users]]` and `[[groups]]`.
    #[serde(default)]
    #[schema(value_type = Vec<Object>)]
    pub users: Vec<Definition>,
    #[serde(default)]
    #[schema(value_type = Vec<Object>)]
    pub groups: Vec<Definition>,
    /// The users whom an operator has disabled.
    #[serde(default)]
    #[schema(value_type = Vec<String>)]
    pub disabled: Vec<Identity>,
    /// By user, its log-ons with their affiliations and aliases.
    #[serde(default)]
    #[schema(value_type = Object)]
    bindings: BTreeMap<String, Value>,
    /// By user, the alerts and emergencies that it has raised.
    #[serde(default)]
    #[schema(value_type = Object)]
    alarms: BTreeMap<String, Value>,
}

/// The bindings and emergency states of a backup, decoded but not yet put into memory.
pub struct BackupState {
    bindings: Vec<(Identity, Vec<Binding>)>,
    emergencies: Vec<EmergencyState>,
}

/// The users whose state an import has put into memory.
#[derive(Default)]
pub struct RestoredUsers {
    pub with_bindings: Vec<Identity>,
    /// A user occurs once for each restored emergency state.
    pub with_emergencies: Vec<Identity>,
}

impl Backup {
    /// A backup of the bindings and the emergency states. The caller fills in the users and the groups.
    pub fn of(state: &RuntimeState, clocks: Clocks) -> Self {
        let entry =
            |user: &Identity, json: Option<String>| Some((user.to_string(), serde_json::from_str(&json?).ok()?));
        let bindings = state.bindings.users().into_iter().filter_map(|user| {
            let mut bindings = state.bindings.of(&user, clocks.now);
            bindings.retain(|binding| !binding.is_presumed());
            bindings.iter_mut().for_each(|binding| binding.node = None);
            entry(&user, bindings::encode(&user, &bindings, clocks, None))
        });
        let outstanding = state.emergencies.all_outstanding();
        let raised_by = |user| entry(user, emergencies::encode(&state.emergencies.raised_by(user), clocks));
        let alarms = outstanding.iter().filter_map(|emergency| raised_by(&emergency.user)).collect();
        let (users, groups, disabled) = Default::default();
        Self { format: FORMAT, users, groups, disabled, bindings: bindings.collect(), alarms }
    }

    /// Decodes the bindings and the emergency states. Changes nothing in memory.
    pub fn decode_state(&self, settings: &Settings, clocks: Clocks) -> Result<BackupState, String> {
        if self.format > FORMAT {
            return Err(format!("it has format {}, and this version reads up to {FORMAT}", self.format));
        }
        let mut state = BackupState { bindings: Vec::new(), emergencies: Vec::new() };
        for (user, json) in &self.bindings {
            let read = bindings::decode(user, &json.to_string(), clocks, None, settings);
            let mut record = read.map_err(|error| format!("the bindings of {user}: {error}"))?;
            // An export never has keys, so a key in the file cannot have come from a client.
            record.bindings.iter_mut().for_each(|binding| binding.security = Default::default());
            state.bindings.push((record.user, record.bindings));
        }
        for (user, json) in &self.alarms {
            let read = emergencies::decode(user, &json.to_string(), clocks);
            state.emergencies.extend(read.map_err(|error| format!("the alarms of {user}: {error}"))?);
        }
        Ok(state)
    }
}

impl BackupState {
    /// Puts the bindings and emergency states into memory. State that the server already has takes precedence.
    pub fn restore(self, directory: &Directory, state: &RuntimeState, clocks: Clocks) -> RestoredUsers {
        let mut restored = RestoredUsers::default();
        for (user, bindings) in self.bindings {
            let is_unknown = state.bindings.of(&user, clocks.now).is_empty();
            if is_unknown && bindings::restore(&user, bindings, directory, state, clocks) {
                restored.with_bindings.push(user);
            }
        }
        for emergency in self.emergencies.into_iter().filter(|emergency| !emergency.lasts_only_with_its_call()) {
            let (user, outstanding) =
                (emergency.user.clone(), state.emergencies.outstanding_on(emergency.service, &emergency.target));
            let is_known = outstanding.iter().any(|known| known.kind == emergency.kind && known.user == user);
            if !is_known && emergencies::restore(emergency, directory, state) {
                restored.with_emergencies.push(user);
            }
        }
        restored
    }
}
