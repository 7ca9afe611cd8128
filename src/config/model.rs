//! The checked configuration, and the settings in it that belong to no single section.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::profiles::Profiles;
use super::{OperationSettings, PcfSettings, SafeUrl, StoreLocation};
use crate::directory::{Alias, Group, Partners, User};
use crate::key_folder::Keys;
use crate::procedure_settings::Settings;
use crate::relay::BackendChoice;
use crate::sip::Endpoint;
use crate::transport::tls::{Tls, TrustedAuthorities};

/// A checked configuration, from which a [`Server`](crate::Server) starts.
///
/// ```
/// let error = callout::Config::from_toml("domain = 'mc.example.org'\n[sip]\nlisen = 'udp://127.0.0.1:5060'").unwrap_err();
/// assert!(error.to_string().contains("lisen"));
/// ```
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) settings: Settings,
    /// The local address to bind for each listener in `settings`. The listeners in `settings` have the advertised
    /// addresses.
    pub(crate) listeners: Vec<Endpoint>,
    pub(crate) limits: Limits,
    pub(crate) threads: Threads,
    pub(crate) io: IoSettings,
    pub(crate) operation: OperationSettings,
    pub(crate) users: Vec<Arc<User>>,
    pub(crate) groups: Vec<Group>,
    pub(crate) aliases: Vec<Alias>,
    pub(crate) partners: Partners,
    /// The file that was loaded. `None` if the configuration was given as text.
    pub(crate) file: Option<PathBuf>,
    pub(crate) profiles: Profiles,
    /// The value of each key in the file that a reload cannot change.
    pub(crate) startup_values: BTreeMap<String, String>,
    pub(crate) notices: Vec<String>,
}

/// The capacity limits of a server.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most ordinary calls at one time.
    pub calls: usize,
    /// The number of extra calls, beyond `calls`, that only emergency and imminent peril calls may use.
    pub reserved_calls: usize,
    /// The most pre-established sessions at one time.
    pub pre_established: usize,
    /// How long an ordinary request may wait in the overload queue before the server refuses the request.
    pub queue_delay: Duration,
    /// The most SIP connections over TCP and TLS at one time.
    pub connections: usize,
    /// The highest rate of requests from one untrusted address.
    pub requests_per_second: u32,
    /// The most CSK uploads that may wait for decryption.
    pub pending_csk_uploads: usize,
}

impl Config {
    /// The users for whom this node is the participating function.
    pub(crate) fn served_users(&self) -> impl Iterator<Item = &Arc<User>> {
        self.users.iter().filter(|user| self.partners.serves(&user.id))
    }
}

impl Limits {
    /// The size of the call registry. An emergency call starts before the call that it pre-empts has ended, so the
    /// registry needs spare slots.
    pub fn slots(self) -> usize {
        const SLOTS_FOR_PREEMPTED_CALLS: usize = 1024;
        self.calls + self.reserved_calls + self.pre_established + SLOTS_FOR_PREEMPTED_CALLS
    }
}

/// The numbers of threads, and the settings of the relay's workers.
#[derive(Clone, Copy, Debug)]
pub struct Threads {
    /// The number of threads that handle SIP and run calls.
    pub shards: usize,
    /// The number of threads that relay media.
    pub workers: usize,
    /// The number of threads that decrypt the CSKs that clients upload.
    pub mikey_workers: usize,
    pub backend: BackendChoice,
    /// How long a relay worker lets packets accumulate before forwarding them as a batch.
    pub batching_window: Duration,
}

/// The files and external services that a running server uses. The cores, which do no I/O, never see these settings.
#[derive(Clone, Debug, Default)]
pub struct IoSettings {
    pub store: Option<StoreLocation>,
    pub saves_calls: bool,
    /// The source of the public keys that verify access tokens.
    pub token_keys: Option<KeySource>,
    /// The folder of the server's key material from the KMS.
    pub key_folder: PathBuf,
    /// The keys from `key_folder`. `None` if the server needs no keys, or if the key check was skipped.
    pub own_keys: Option<Keys>,
    pub tls: Tls,
    pub pcf: Option<PcfSettings>,
    /// The CAs that verify the servers to which this server connects.
    pub authorities: TrustedAuthorities,
    pub dns_servers: Vec<SocketAddr>,
}

/// The source of the public keys that verify access tokens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeySource {
    /// A JWK Set in a file.
    File(PathBuf),
    /// The token issuer, from which the server fetches the keys.
    Issuer(SafeUrl),
}
