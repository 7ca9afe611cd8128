//! The `[store]` section: a local file, or a Redis server that the nodes of a cluster share.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use redis::{
    Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisResult, TlsCertificates,
};

use super::read_secret;
use super::section::Section;
use super::value::HostAndPort;
use crate::directory::NodeName;
use crate::security::digest::Secret;

const URL_EXAMPLE: &str = "write it like \"redis://192.0.2.60:6379/0\", or with rediss:// for TLS";

/// Where the server keeps its durable state.
#[derive(Clone, Debug)]
pub enum StoreLocation {
    File(PathBuf),
    Redis(Arc<RedisSettings>),
}

/// How to connect to Redis. The `Debug` output shows no password.
#[derive(Debug)]
pub struct RedisSettings {
    /// The Redis server. With Sentinel, the host in this address is the name of the master.
    pub server: ConnectionInfo,
    pub sentinels: Vec<ConnectionInfo>,
    certificates: Option<TlsCertificates>,
    /// The MC domain. Every Redis key begins with the domain, so several systems can share a database.
    pub domain: String,
    pub node: NodeName,
}

impl StoreLocation {
    /// The key of `[store]` that names this location.
    pub fn key(&self) -> &'static str {
        if matches!(self, Self::File(_)) { "path" } else { "url" }
    }

    pub fn redis(&self) -> Option<&Arc<RedisSettings>> {
        if let Self::Redis(settings) = self { Some(settings) } else { None }
    }
}

impl fmt::Display for StoreLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Redis(redis) if redis.sentinels.is_empty() => write!(f, "Redis at {}", redis.server.addr()),
            Self::Redis(redis) => write!(f, "Redis master {}", redis.master_name()),
        }
    }
}

impl RedisSettings {
    pub fn master_name(&self) -> &str {
        match self.server.addr() {
            ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => host,
            _ => "",
        }
    }

    /// Creates a client with the configured certificates. The client does not connect yet.
    pub fn client_for(&self, info: ConnectionInfo) -> RedisResult<Client> {
        match self.certificates.clone() {
            Some(certificates) => Client::build_with_tls(info, certificates),
            None => Client::open(info),
        }
    }

    /// Builds an address from a host and a port. The address uses TLS if `url` does.
    pub fn address_at(url: &ConnectionInfo, host: String, port: u16) -> ConnectionAddr {
        match url.addr() {
            ConnectionAddr::TcpTls { .. } => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            _ => ConnectionAddr::Tcp(host, port),
        }
    }
}

pub fn read(section: &mut Section<'_>, domain: &str) -> Option<StoreLocation> {
    let (path, url, node) = (section.path("path"), section.get::<Secret>("url"), section.get::<NodeName>("node"));
    let [password, sentinel_password] = ["password-file", "sentinel-password-file"].map(|key| {
        let file = section.path(key)?;
        section.usable(key, read_secret(&file), "name a file with the password")
    });
    let (sentinels, certificates) = (section.list::<HostAndPort>("sentinels"), read_certificates(section));
    let Some(url) = url else {
        let has_password = password.is_some() || sentinel_password.is_some();
        if node.is_some() || sentinels.is_some() || certificates.is_some() || has_password {
            section.check_present("url", "\"redis://192.0.2.60:6379/0\"");
        }
        return path.map(StoreLocation::File);
    };
    section.check_present("node", "\"a\", a name that only this node and its standby have");
    if path.is_some() {
        section.reject("path", "is given beside a url", "keep one of the two; callout ctl export moves a store");
    }
    let server =
        url.0.as_str().into_connection_info().inspect_err(|_| section.reject("url", "is no Redis URL", URL_EXAMPLE));
    let with_password = |info: ConnectionInfo, password: &Option<Secret>| match password {
        Some(password) => info.clone().set_redis_settings(info.redis_settings().clone().set_password(&password.0)),
        None => info,
    };
    let server = with_password(server.ok()?, &password);
    let sentinels = sentinels.into_iter().flatten().map(|HostAndPort(host, port)| {
        let address = RedisSettings::address_at(&server, host, port);
        with_password(server.clone().set_addr(address).set_redis_settings(Default::default()), &sentinel_password)
    });
    let settings =
        RedisSettings { sentinels: sentinels.collect(), server, certificates, domain: domain.into(), node: node? };
    match (settings.server.addr(), settings.client_for(settings.server.clone())) {
        (ConnectionAddr::TcpTls { insecure: true, .. }, _) => {
            section.reject("url", "would leave the certificate unchecked", "remove #insecure, and set store.ca")
        }
        (ConnectionAddr::TcpTls { .. }, Err(error)) => {
            section.reject_unusable("url", error, "give store.ca, certificate and key in PEM form")
        }
        (_, Err(_)) => section.reject("url", "has no TLS, and certificates are given", "begin it with rediss://"),
        (_, Ok(_)) => {}
    }
    Some(StoreLocation::Redis(settings.into()))
}

fn read_certificates(section: &mut Section<'_>) -> Option<TlsCertificates> {
    let [root_cert, certificate, key] = ["ca", "certificate", "key"].map(|key| {
        let file = section.path(key)?;
        let reject = |error| section.reject(key, format_args!("cannot be read: {error}"), "name a file in PEM form");
        std::fs::read(file).map_err(reject).ok()
    });
    if certificate.is_some() != key.is_some() {
        section.check_present("certificate", "\"node.pem\"");
        section.check_present("key", "\"node.key\"");
    }
    let client_tls = certificate.zip(key).map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
    (root_cert.is_some() || client_tls.is_some()).then_some(TlsCertificates { client_tls, root_cert })
}
