//! What several subcommands share: the default configuration, argument parsers and the stop signals.

use std::path::Path;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::Failure;
use crate::config::{self, Config, KeyCheck};
use crate::key_folder::lab_folder;
use crate::transport::clock;
use crate::wire::{Identity, Service};

pub const DEFAULT_CONFIG_FILE: &str = "callout.toml";
/// For how many future key periods the lab's KMS issues keys. With the default period, this is about a year.
pub const PERIODS_AHEAD: u32 = 12;

/// Loads `file`. Without a file, loads the built-in lab, and issues any keys that the lab lacks.
pub fn load_config(file: Option<&Path>, check: KeyCheck) -> Result<Config, Failure> {
    match file {
        Some(file) => Ok(Config::load_with(file, check)?),
        None => Config::with_lab_keys(&lab_folder()?.join("lab.toml"), config::LAB, clock::unix_time(), PERIODS_AHEAD),
    }
}

/// Parses a duration. The limit ensures that adding the duration to the current time cannot overflow.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    const CENTURY: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
    let time = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if time <= CENTURY { Ok(time) } else { Err("that is over a hundred years".into()) }
}

pub fn parse_service(name: &str) -> Result<Service, &'static str> {
    Service::from_name(name).ok_or("write mcvideo or mcptt")
}

/// Parses an MC ID from `sip:bob@domain`, `bob@domain` or `bob`.
pub fn identity(name: &str, domain: &str) -> Result<Identity, Failure> {
    let whole = if name.contains(':') {
        name.to_owned()
    } else if name.contains('@') {
        format!("sip:{name}")
    } else {
        format!("sip:{name}@{domain}")
    };
    whole.parse().map_err(|error| format!("{name} is {error}").into())
}

/// A listener for SIGINT and SIGTERM.
pub struct StopSignals {
    interrupt: Signal,
    terminate: Signal,
}

impl StopSignals {
    pub fn listen() -> std::io::Result<Self> {
        Ok(Self { interrupt: signal(SignalKind::interrupt())?, terminate: signal(SignalKind::terminate())? })
    }

    pub async fn wait(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
        }
    }
}
