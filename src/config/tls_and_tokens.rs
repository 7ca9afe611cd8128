//! The sections about authentication: `[tls]` and `[tokens]`.

use std::path::{Path, PathBuf};

use super::section::Section;
use super::{SafeUrl, decode};
use crate::security::token::{ExpectedClaims, JwkSet};
use crate::transport::tls::{ClientCertificates, OwnCertificate, Tls, TrustedAuthorities};

/// The source of the public keys that verify access tokens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeySource {
    /// A JWK Set in a file.
    File(PathBuf),
    /// The token issuer, from which the server fetches the keys.
    Issuer(SafeUrl),
}

/// What the server needs TLS for. A server that listens for TLS must have a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsUse {
    None,
    Connects,
    Listens,
}

impl KeySource {
    pub fn read_file(file: &Path) -> Result<JwkSet, String> {
        let bytes = std::fs::read(file).map_err(|error| error.to_string());
        let keys = bytes.and_then(|bytes| JwkSet::parse(&decode(&bytes).map_err(|error| error.to_string())?));
        keys.map_err(|error| format!("{}: {error}", file.display()))
    }
}

pub fn read_tokens(mut tokens: Section<'_>) -> (Option<KeySource>, ExpectedClaims) {
    let expectations = ExpectedClaims { issuer: tokens.get("issuer"), audience: tokens.get("audience") };
    let source = match (tokens.path("keys"), &expectations.issuer) {
        (Some(file), _) => {
            if let Err(error) = KeySource::read_file(&file) {
                let remedy = "name a JWK Set, or make one for a lab with: callout keys signer";
                tokens.reject_unusable("keys", error, remedy);
            }
            Some(KeySource::File(file))
        }
        (None, Some(issuer)) => SafeUrl::parse(issuer).map(KeySource::Issuer).or_else(|| {
            let remedy = "write it like \"https://idms.example.org\", or give its keys as tokens.keys";
            tokens.reject("issuer", "is not an https URL", remedy);
            None
        }),
        (None, None) => None,
    };
    tokens.finish();
    (source, expectations)
}

/// Reads `[tls]`. Also returns the CAs that verify the servers to which this server connects.
pub fn read_tls(mut section: Section<'_>, usage: TlsUse) -> (Tls, TrustedAuthorities) {
    if usage == TlsUse::Listens {
        section.check_present("certificate", "\"server.pem\"");
        section.check_present("key", "\"server.key\"");
    }
    let own = section.path("certificate").zip(section.path("key")).and_then(|(chain, key)| {
        let remedy = "name the certificate chain and its private key, both in PEM form";
        OwnCertificate::load(&chain, &key)
            .inspect_err(|error| section.reject_unusable("certificate", error, remedy))
            .ok()
    });
    let servers = read_authorities(&mut section, "ca").unwrap_or_default();
    let clients = read_authorities(&mut section, "client-ca");
    let clients = match (clients, section.get("require-client-certificate")) {
        (Some(authorities), Some(true)) => ClientCertificates::Required(authorities),
        (Some(authorities), _) => ClientCertificates::Optional(authorities),
        (None, is_required) => {
            if is_required == Some(true) {
                section.check_present("client-ca", "\"clients.pem\"");
            }
            ClientCertificates::NotAsked
        }
    };
    let tls = if usage == TlsUse::None { Ok(Tls::default()) } else { Tls::new(own, &servers, &clients) };
    let tls = tls
        .inspect_err(|error| section.reject_unusable("client-ca", error, "name CA certificates"))
        .unwrap_or_default();
    section.finish();
    (tls, servers)
}

fn read_authorities(section: &mut Section<'_>, key: &'static str) -> Option<TrustedAuthorities> {
    let authorities = TrustedAuthorities::load(&section.path(key)?).unwrap_or_else(|error| {
        section.reject_unusable(key, error, "name a file of CA certificates in PEM form");
        TrustedAuthorities::default()
    });
    Some(authorities)
}
