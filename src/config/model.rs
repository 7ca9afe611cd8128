//! The checked configuration, and the settings in it that belong to no single section.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::profiles::Profiles;
use super::{KeySource, Operation, PcfSettings, StorePlace};
use crate::call::Settings;
use crate::directory::{Alias, Group, Partners, User};
use crate::keys::Keys;
use crate::sip::Endpoint;
use crate::transport::tls::{Authorities, Tls};

/// A checked configuration, from which a [`Server`](crate::Server) starts.
///
/// ```
/// let error = callout::Config::from_toml("domain = 'mc.example.org'\n[sip]\nlisen = 'udp://127.0.0.1:5060'").unwrap_err();
/// assert!(error.to_string().contains("lisen"));
/// ```
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) settings: Settings,
    /// What to bind for each of the listeners in `settings`.
    pub(crate) listeners: Vec<Endpoint>,
    pub(crate) limits: Limits,
    pub(crate) threads: Threads,
    pub(crate) outside: Outside,
    pub(crate) operation: Operation,
    pub(crate) users: Vec<Arc<User>>,
    pub(crate) groups: Vec<Group>,
    pub(crate) aliases: Vec<Alias>,
    pub(crate) partners: Partners,
    /// `None` for one that was given as text.
    pub(crate) file: Option<PathBuf>,
    pub(super) profiles: Profiles,
    /// The value of each key in the file that a reload cannot change.
    pub(super) startup_values: BTreeMap<String, String>,
    pub(super) notices: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub calls: usize,
    /// Beyond those, for urgent calls.
    pub reserved_calls: usize,
    pub pre_established: usize,
    /// How long an ordinary request may wait before it is refused.
    pub queue_delay: Duration,
    pub connections: usize,
    /// From one address that is not trusted.
    pub requests_a_second: u32,
    /// The keys that clients have sent, and that have yet to be opened.
    pub waiting_uploads: usize,
}

impl Config {
    /// Those for whom this node is the participating function.
    pub(crate) fn served_users(&self) -> impl Iterator<Item = &Arc<User>> {
        self.users.iter().filter(|user| self.partners.serves(&user.id))
    }
}

impl Limits {
    /// An emergency does not wait for the call that it displaces to end.
    pub fn slots(self) -> usize {
        const BEING_DISPLACED: usize = 1024;
        self.calls + self.reserved_calls + self.pre_established + BEING_DISPLACED
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Threads {
    pub shards: usize,
    pub workers: usize,
    /// They open the keys that clients send.
    pub openers: usize,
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

/// The files and services that a running server deals with. The cores know nothing of them.
#[derive(Clone, Debug, Default)]
pub struct Outside {
    pub store: Option<StorePlace>,
    pub saves_calls: bool,
    /// Those that sign tokens.
    pub keys: Option<KeySource>,
    pub key_folder: PathBuf,
    pub own_keys: Option<Keys>,
    pub tls: Tls,
    pub pcf: Option<PcfSettings>,
    /// For the servers that we connect to.
    pub authorities: Authorities,
    pub dns_servers: Vec<SocketAddr>,
}
