//! The HTTP URLs that a configuration can name.

use crate::wire::sip::parse_ip;

/// A URL whose responses nobody on the network can forge: https, or http on loopback.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SafeUrl {
    text: String,
    is_loopback: bool,
}

impl SafeUrl {
    pub fn parse(text: &str) -> Option<Self> {
        let url: http::Uri = text.parse().ok()?;
        let host = url.host()?;
        let is_loopback = host == "localhost" || parse_ip(host).is_some_and(|ip| ip.is_loopback());
        let is_safe = matches!((url.scheme_str()?, is_loopback), ("https", _) | ("http", true));
        is_safe.then(|| Self { text: text.into(), is_loopback })
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn is_loopback(&self) -> bool {
        self.is_loopback
    }
}

/// An http or https URL without a query, split into its parts.
#[derive(Clone, Debug)]
pub struct ServiceUrl {
    /// The scheme and the authority.
    pub origin: String,
    /// The path, with no slash at the end.
    pub path: String,
    pub host: String,
    pub port: u16,
    pub is_secure: bool,
}

impl ServiceUrl {
    pub fn parse(text: &str) -> Option<Self> {
        let url: http::Uri = text.parse().ok()?;
        let scheme = url.scheme_str().filter(|scheme| ["http", "https"].contains(scheme))?;
        let authority = url.authority()?;
        let (host, is_secure) = (authority.host(), scheme == "https");
        if host.is_empty() || url.query().is_some() {
            return None;
        }
        let port = match authority.as_str().strip_prefix(host)? {
            "" if is_secure => 443,
            "" => 80,
            _ => authority.port_u16().filter(|port| *port > 0)?,
        };
        let (origin, path) = (format!("{scheme}://{authority}"), url.path().trim_end_matches('/').to_owned());
        Some(Self { origin, path, host: host.trim_matches(['[', ']']).to_owned(), port, is_secure })
    }
}
