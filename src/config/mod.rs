//! The operator's configuration file.

mod problem;
mod section;
mod server;
mod text;
mod users;
mod value;

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use toml::de::DeTable;

pub use self::problem::ConfigError;
use self::problem::Findings;
use self::section::Section;
pub use self::text::decode;
use crate::call::Settings;
use crate::directory::User;
use crate::sip::Transport;

/// The built-in lab, and what `callout init` writes.
pub const LAB: &str = include_str!("lab.toml");

/// A checked configuration, from which a [`Server`](crate::Server) starts.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) settings: Settings,
    pub(crate) listeners: Vec<Listen>,
    pub(crate) limits: Limits,
    pub(crate) threads: Threads,
    pub(crate) users: Vec<User>,
    notices: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listen {
    pub transport: Transport,
    pub address: SocketAddr,
}

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.transport.name(), self.address)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub calls: usize,
    pub connections: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Threads {
    pub shards: usize,
    pub workers: usize,
    pub backend: BackendChoice,
    pub batching_window: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackendChoice {
    /// io_uring if the host allows it.
    Automatic,
    IoUring,
    Mmsg,
}

impl Config {
    /// Reads and checks a TOML file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let name = path.as_ref().display().to_string();
        let bytes = std::fs::read(path).map_err(|error| ConfigError::unreadable(&name, &error))?;
        Self::read(&name, &decode(&bytes).map_err(|error| ConfigError::undecodable(&name, error))?)
    }

    /// Checks the text of such a file.
    pub fn from_toml(text: &str) -> Result<Self, ConfigError> {
        Self::read("configuration", text)
    }

    /// What is worth knowing about the file but does not stop it from running, a line each.
    pub fn notices(&self) -> impl Iterator<Item = &str> {
        self.notices.iter().map(String::as_str)
    }

    fn read(name: &str, text: &str) -> Result<Self, ConfigError> {
        let findings = Findings::new(name, text);
        let document = DeTable::parse(text).map_err(|error| findings.syntax_error(&error))?;
        let mut root = Section::root(&findings, document.get_ref());
        let (settings, listeners, limits, threads) = server::read(&mut root);
        let users = users::read(&mut root, &listeners);
        root.finish();
        let notices = findings.conclude()?;
        Ok(Self { settings, listeners, limits, threads, users, notices })
    }
}

#[cfg(test)]
mod tests;
