//! The sections about running the server: `[admin]`, `[log]`, `[records]` and `[hep]`.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::Level;
use tracing::level_filters::LevelFilter;

use super::problem::Diagnostics;
use super::section::Section;
use super::value::{SocketAddress, TIMER};
use super::{ConfigError, read_secret, read_text};
use crate::observe::Exports;
use crate::security::digest::Secret;

const MIN_TOKEN_LENGTH: usize = 16;
const LEVELS: [(&str, Level); 4] =
    [("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO), ("debug", Level::DEBUG)];

/// The settings for operating a server: its admin listener, its outputs and its shutdown.
#[derive(Clone, Debug)]
pub struct OperationSettings {
    pub admin: AdminSettings,
    pub log: LogSettings,
    /// The file of call records.
    pub records: Option<PathBuf>,
    pub hep: Option<HepSettings>,
    /// How long a draining server waits for its calls to end.
    pub drain_time: Duration,
}

/// The `[admin]` section.
#[derive(Clone, Debug)]
pub struct AdminSettings {
    pub is_enabled: bool,
    /// `None` means [`Self::DEFAULT_ADDRESS`]. If that default cannot be bound, the server runs without an admin
    /// listener.
    pub listen: Option<SocketAddr>,
    pub token: Option<Secret>,
    /// The file from which the token was read. `None` if the token is in the configuration itself, or absent.
    pub token_file: Option<PathBuf>,
}

/// The `[log]` section.
#[derive(Clone, Copy, Debug)]
pub struct LogSettings {
    pub level: LevelFilter,
    pub format: LogFormat,
    /// Whether the log shows pseudonyms in place of identities.
    pub redacts: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

/// The `[hep]` section: the collector, such as Homer, that gets a copy of the SIP messages.
#[derive(Clone, Debug)]
pub struct HepSettings {
    pub collector: SocketAddr,
    pub agent: u32,
    pub password: Option<Secret>,
}

impl OperationSettings {
    pub fn exports(&self) -> Exports {
        Exports { records: self.records.is_some(), hep: self.hep.is_some() }
    }
}

impl AdminSettings {
    pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 8080));

    /// Reads only `[admin]`, so that `callout ctl` can reach a server while the rest of the file has mistakes.
    pub fn load(file: &Path) -> Result<Self, ConfigError> {
        let text = read_text(file)?;
        let diagnostics = Diagnostics::new(file, &text);
        let document = diagnostics.parse_toml()?;
        let settings = read_admin(Section::root(&diagnostics, &document).section("admin"));
        diagnostics.finish().map(|_| settings)
    }
}

pub fn read(root: &mut Section<'_>, calls: &mut Section<'_>) -> OperationSettings {
    let [admin, mut log, mut records, hep] = ["admin", "log", "records", "hep"].map(|key| root.section(key));
    let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
    let drain_time = calls.duration("drain-time", Duration::ZERO..=*TIMER.end());
    let operation = OperationSettings {
        admin: read_admin(admin),
        log: LogSettings {
            level: log.choice("level", &LEVELS).unwrap_or(Level::INFO).into(),
            format: log.choice("format", &formats).unwrap_or(LogFormat::Text),
            redacts: log.get("redact").unwrap_or(false),
        },
        records: records.path("path"),
        hep: read_hep(hep),
        drain_time: drain_time.unwrap_or(Duration::from_secs(120)),
    };
    [log, records].into_iter().for_each(Section::finish);
    operation
}

fn read_admin(mut section: Section<'_>) -> AdminSettings {
    const TOKEN_REMEDY: &str = "make one with: openssl rand -hex 32";
    let listen = section.get("listen").map(|SocketAddress(address)| address);
    let (written, file) = (section.get::<Secret>("token"), section.path("token-file"));
    let key = if file.is_some() { "token-file" } else { "token" };
    let token = match (written, &file) {
        (Some(_), Some(_)) => Err("is given beside a token".into()),
        (None, Some(file)) => read_secret(file).map(Some).map_err(|it| format!("cannot be used: {it}")),
        (written, None) => Ok(written),
    };
    let is_valid = |token: &str| token.len() >= MIN_TOKEN_LENGTH && token.bytes().all(|it| it.is_ascii_graphic());
    match &token {
        Err(fault) => section.reject(key, fault, "give one token, here or in a file that this user can read"),
        Ok(Some(token)) if !is_valid(&token.0) => {
            let what = format_args!("needs {MIN_TOKEN_LENGTH} or more ASCII characters and no space");
            section.reject(key, what, TOKEN_REMEDY);
        }
        Ok(None) if listen.is_some_and(|address| !address.ip().is_loopback()) => {
            let remedy = format_args!("add admin.token or admin.token-file; {TOKEN_REMEDY}");
            section.reject("listen", "is not on loopback, and there is no token", remedy);
        }
        Ok(_) => {}
    }
    let is_enabled = section.get("enabled").unwrap_or(true);
    section.finish();
    AdminSettings { is_enabled, listen, token: token.unwrap_or_default(), token_file: file }
}

fn read_hep(mut section: Section<'_>) -> Option<HepSettings> {
    if !section.is_empty() {
        section.check_present("collector", "\"192.0.2.40:9060\"");
    }
    let collector = section.get("collector").map(|SocketAddress(address)| address);
    let (agent, password) = (section.number("agent-id", 0..=u32::MAX).unwrap_or(2001), section.get("password"));
    section.finish();
    Some(HepSettings { collector: collector?, agent, password })
}
