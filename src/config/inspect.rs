//! Opens a configuration to this package's tests. [`Config`] is public API, so it cannot have public members for them.

use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

pub use super::documents::element::parse_duration;
use super::problem::Diagnostics;
pub use super::problem::KnownKeys;
pub use super::restart::ReloadBlocked;
use super::{Config, ConfigError, IoSettings, KeyCheck, OperationSettings};
use crate::directory::{Alias, Group, Partners, User};
use crate::procedure_settings::Settings;
use crate::sip::Endpoint;

/// The fields of a [`Config`] that the tests read.
pub struct ConfigParts {
    pub settings: Settings,
    pub listeners: Vec<Endpoint>,
    pub io: IoSettings,
    pub operation: OperationSettings,
    pub users: Vec<Arc<User>>,
    pub groups: Vec<Group>,
    pub aliases: Vec<Alias>,
    pub partners: Partners,
}

pub fn parts_of(config: Config) -> ConfigParts {
    let Config { settings, listeners, io, operation, users, groups, aliases, partners, .. } = config;
    ConfigParts { settings, listeners, io, operation, users, groups, aliases, partners }
}

pub fn load_without_keys(file: &Path) -> Result<Config, ConfigError> {
    Config::load_with(file, KeyCheck::Skipped)
}

/// Reads `text` as the contents of `file`, and adds each TOML key that the reader asks for to `known_keys`.
pub fn read_without_keys(file: &Path, text: &str, known_keys: &RefCell<KnownKeys>) -> Result<Config, ConfigError> {
    let mut diagnostics = Diagnostics::new(file, text);
    diagnostics.known_keys = Some(known_keys);
    Config::read(diagnostics, KeyCheck::Skipped)
}

/// Formats all of a configuration, except the copy of the file's values that a reload compares.
pub fn describe(config: Config) -> String {
    format!("{:?}", Config { startup_values: Default::default(), ..config })
}

pub fn settings_needing_restart(config: &Config, started: &Config) -> Result<Vec<String>, ReloadBlocked> {
    config.settings_needing_restart(started)
}
