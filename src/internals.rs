//! Opens the private modules to this package's tests and benchmarks. The types of the public API cannot have public
//! members for them, so the functions here read those members.

use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::config::problem::{Diagnostics, KnownKeys};
use crate::config::restart::ReloadBlocked;
use crate::config::{IoSettings, KeyCheck, Limits, OperationSettings};
use crate::directory::{Alias, Group, Partners, User};
use crate::{Client, ClientConfig, Config, ConfigError, Events, Keys, Server};

macro_rules! expose {
    ($($module:ident)*) => {$(
        pub mod $module {
            pub use crate::$module::*;
        }
    )*};
}

expose!(time wire snapshot security sip directory state media_plane_control threads transport counters relay);
expose!(procedure_settings procedure leg pre_established call call_streams observe key_folder config external);
expose!(store server client);
#[cfg(feature = "cli")]
expose!(load cli);

/// The fields of a [`Config`] that the tests read.
pub struct ConfigParts {
    pub settings: procedure_settings::Settings,
    pub listeners: Vec<sip::Endpoint>,
    pub limits: Limits,
    pub io: IoSettings,
    pub operation: OperationSettings,
    pub users: Vec<Arc<User>>,
    pub groups: Vec<Group>,
    pub aliases: Vec<Alias>,
    pub partners: Partners,
}

pub fn parts_of(config: Config) -> ConfigParts {
    let Config { settings, listeners, limits, io, operation, users, groups, aliases, partners, .. } = config;
    ConfigParts { settings, listeners, limits, io, operation, users, groups, aliases, partners }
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

/// With whatever keys it lacks made by the lab's KMS, as of this Unix time.
pub fn config_with_keys(file: &Path, text: &str, unix_time: Duration) -> Config {
    Config::with_lab_keys(file, text, unix_time, 1).unwrap_or_else(|error| panic!("{error}"))
}

/// With the keys that the lab's KMS has made.
pub fn clients_of(config: &Config) -> impl Iterator<Item = ClientConfig> {
    config.users.iter().filter_map(|user| {
        let keys = config.key_folder_of(&user.id).and_then(|folder| Keys::load(folder).ok());
        Some(ClientConfig { keys, ..ClientConfig::of_user(config, user)? })
    })
}

pub async fn connect_with_tap(config: ClientConfig, tap: client::Tap) -> (Client, Events) {
    Client::connect_with_tap(config, Some(tap)).await.expect("the server answers")
}

pub fn ring_of(keys: &Keys) -> &security::mikey::KeyRing {
    &keys.ring
}

pub fn folder_of(keys: &Keys) -> &Path {
    &keys.folder
}

pub fn node_of(server: &Server) -> &Arc<server::node::Node> {
    server.node()
}
