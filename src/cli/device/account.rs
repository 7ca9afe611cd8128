//! The options that say who the command-line client is, and how the client reaches its server.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::cli::{DEFAULT_CONFIG_FILE, Failure, comma_separated, file_error, lab_lock, load_config};
use crate::client::{ClientConfig, MediaProtection, Protection};
use crate::config::{Config, KeyCheck, decode_xml, read_secret};
use crate::external::dns::Locator;
use crate::key_folder::Keys;
use crate::security::digest::Secret;
use crate::sip::{Transport, UriTarget};
use crate::wire::{Identity, Priority};

pub const KEYS_REMEDY: &str =
    "Name your keys with --keys; `callout keys issue` makes them for a lab. For a server in clear, give --clear";

#[derive(clap::Args)]
#[command(next_help_heading = "Account")]
pub struct Account {
    /// Who you are: an MC ID, or a name in the configuration [default: alice calls, bob answers]
    #[arg(short, long)]
    user: Option<String>,
    /// Takes the server's address and the user's details from a server's configuration [default: the built-in lab if it
    /// is running, otherwise callout.toml if it exists]
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The server or the IMS core, for use without a configuration. A name without a port is looked up by DNS SRV
    #[arg(long, value_name = "HOST[:PORT]", requires = "user", conflicts_with = "config")]
    server: Option<String>,
    /// Your public user identity, which is used at the SIP layer [default: the MC ID]
    #[arg(long, value_name = "URI")]
    public_identity: Option<Identity>,
    /// Logs on with this password. Prefer the environment variable, because other users of the host can see an option
    #[arg(long, env = "CALLOUT_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// Logs on with the access token in this file, which is read again when it changes
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// This device's permanent client ID, such as urn:uuid:… [default: a new ID]
    #[arg(long, value_name = "URN")]
    client_id: Option<String>,
    /// The address on which to listen for SIP, such as the contact of a fixed position [default: any free port]
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<SocketAddr>,
    /// Uses SIP over TCP
    #[arg(long)]
    tcp: bool,
    /// Uses SIP over TLS
    #[arg(long, conflicts_with = "tcp")]
    tls: bool,
    /// The CA certificates that verify the server's certificate [default: the system's CAs]
    #[arg(long, value_name = "FILE", requires = "tls")]
    ca: Option<PathBuf>,
    /// Your certificate, for a server that asks for one
    #[arg(long, value_name = "FILE", requires = "tls", requires = "key")]
    certificate: Option<PathBuf>,
    /// The private key of your certificate
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// The folder of your keys from the KMS [default: the keys that `callout keys issue` has put beside the
    /// configuration]
    #[arg(long, value_name = "FOLDER")]
    keys: Option<PathBuf>,
    /// Whether a call's media must be protected from end to end [default: unless-emergency]
    #[arg(long, value_name = "WHEN")]
    media_protection: Option<MediaProtection>,
    /// Sends XML and control packets in clear, for a server without protection. Without --keys, media is in clear too
    #[arg(long)]
    clear: bool,
    /// The identity under which the server has its keys [default: sip:mc-server@ and the domain]
    #[arg(long, value_name = "URI")]
    server_identity: Option<Identity>,
    /// The KMS of the users whom you call, unless a --document names one [default: your own]
    #[arg(long, value_name = "URI")]
    kms: Option<String>,
    /// An XML user profile, service configuration or UE initial configuration, from which to take rights, priorities
    /// and KMS URIs
    #[arg(long, value_name = "FILE")]
    document: Vec<PathBuf>,
    /// The highest priority to ask for [default: the highest that you have]
    #[arg(long, value_name = "0-255")]
    priority: Option<u8>,
}

impl Account {
    pub async fn client_config(&self, default_user: &str) -> Result<ClientConfig, Failure> {
        let user = self.user.as_deref().unwrap_or(default_user);
        let transport = self.tcp.then_some(Transport::Tcp).or(self.tls.then_some(Transport::Tls));
        let (mut config, issued) = match &self.server {
            Some(server) => (config_for_address(user, server, transport.unwrap_or(Transport::Udp)).await?, None),
            None => {
                let servers = load_config(self.config_file().map(PathBuf::as_path), KeyCheck::Skipped)?;
                let config = config_of_user(&servers, user, transport)?;
                let issued = servers.key_folder_of(&config.user);
                (config, issued)
            }
        };
        config.public_identity = self.public_identity.clone().unwrap_or(config.public_identity);
        config.password = self.password.clone().map(Secret).or(config.password);
        config.access_token = self.token_file.as_deref().map(read_token).transpose()?;
        config.client_id = self.client_id.clone();
        config.listen = self.listen.or(config.listen);
        config.tls.ca_file = self.ca.clone();
        config.tls.certificate_and_key_files = self.certificate.clone().zip(self.key.clone());
        config.max_priority = self.priority.map_or(config.max_priority, Priority);
        for file in &self.document {
            let text = decode_xml(&std::fs::read(file).map_err(file_error(file))?).map_err(file_error(file))?;
            config.read_document(&text).map_err(file_error(file))?;
        }
        self.protect(&mut config, issued)?;
        Ok(config)
    }

    /// Applies the protection options, and loads the keys. `issued` is the folder in which the lab's KMS puts the
    /// user's keys.
    fn protect(&self, config: &mut ClientConfig, issued: Option<PathBuf>) -> Result<(), Failure> {
        let protection = &mut config.protection;
        if self.clear {
            *protection = Protection::off();
        }
        let default = if self.keys.is_some() { MediaProtection::default() } else { protection.media };
        protection.media = self.media_protection.unwrap_or(default);
        protection.server_identity = self.server_identity.clone().or(protection.server_identity.take());
        protection.kms = self.kms.clone();
        let is_on = protection.policy().protects_anything() || protection.media != MediaProtection::Off;
        let keys = self.keys.clone().or(issued).filter(|_| is_on).map(Keys::load).transpose();
        config.keys = keys.map_err(|error| format!("{error}. {KEYS_REMEDY}"))?;
        Ok(())
    }

    /// The server configuration to read. `None` means the built-in lab.
    fn config_file(&self) -> Option<&PathBuf> {
        static DEFAULT: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
            Some(PathBuf::from(DEFAULT_CONFIG_FILE)).filter(|file| file.exists() && !lab_lock::is_held())
        });
        self.config.as_ref().or_else(|| DEFAULT.as_ref())
    }

    /// The files that these options name as input.
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        let named = [&self.token_file, &self.ca, &self.certificate, &self.key].into_iter().flatten();
        named.chain(self.config_file()).chain(&self.document)
    }
}

/// Builds the client configuration for a user from the server's configuration.
pub fn config_of_user(config: &Config, name: &str, transport: Option<Transport>) -> Result<ClientConfig, Failure> {
    const NAMES_SHOWN: usize = 10;
    let id = name.parse::<Identity>().ok();
    let is_named = |user: &Identity| id.as_ref().map_or(user.name() == name, |id| user == id);
    let Some(user) = config.users.iter().find(|user| is_named(&user.id)) else {
        let names = comma_separated(config.users.iter().take(NAMES_SHOWN).map(|user| user.id.name()));
        return Err(format!("the configuration has no user {name}; it has: {names}").into());
    };
    let mut client = ClientConfig::of_user(config, user).ok_or("the configuration has no listener")?;
    if let Some(transport) = transport.filter(|wanted| *wanted != client.transport) {
        let listener = config.settings.listeners.iter().find(|listener| listener.transport == transport);
        client.server = listener.ok_or(format!("the configuration has no {transport} listener"))?.address;
        client.transport = transport;
    }
    Ok(client)
}

pub fn read_token(file: &Path) -> Result<Secret, Failure> {
    let token = read_secret(file)?;
    if token.0.is_empty() || !token.0.bytes().all(|octet| octet.is_ascii_graphic()) {
        return Err(file_error(file)("it holds no token; make one with: callout keys token USER"));
    }
    Ok(token)
}

/// Builds the client configuration for `--server`, and resolves the server's name.
async fn config_for_address(user: &str, server: &str, transport: Transport) -> Result<ClientConfig, Failure> {
    let user = Identity::parse_loosely(user)
        .map_err(|_| "with --server, --user is a whole MC ID such as sip:alice@mc.example.org")?;
    let target = [format!("sip:{server}"), format!("sip:[{server}]")].into_iter().find_map(|uri| UriTarget::of(&uri));
    let mut target = target.ok_or_else(|| format!("--server {server} is not a host with or without a port"))?;
    target.transport = Some(transport);
    let endpoints = match target.ip() {
        Some(ip) => vec![target.at(ip)],
        None => {
            let located = Locator::new(&[], vec![transport])?.locate(&target).await;
            located.map_err(|error| format!("--server {server}: {error}"))?.endpoints
        }
    };
    let mut config = ClientConfig::new(user, endpoints[0].address);
    config.fallback_servers = endpoints[1..].iter().map(|endpoint| endpoint.address).collect();
    (config.transport, config.tls.server_name) = (transport, target.ip().is_none().then_some(target.host));
    Ok(config)
}
