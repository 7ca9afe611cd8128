//! The sections about authentication: `[tls]` and `[tokens]`.

use std::path::Path;

use super::file_encoding::read_decoded;
use super::section::Section;
use super::{IoSettings, KeySource, SafeUrl};
use crate::security::token::{ExpectedClaims, JwkSet};
use crate::sip::{Endpoint, Transport};
use crate::transport::tls::{ClientCertificates, OwnCertificate, Tls, TrustedAuthorities};

impl KeySource {
    pub fn read_file(file: &Path) -> Result<JwkSet, String> {
        JwkSet::parse(&read_decoded(file)?).map_err(|error| format!("{}: {error}", file.display()))
    }
}

/// Reads `[tokens]`. Puts the source of the keys into `io`, and returns the claims that a token must have.
pub fn read_tokens(mut tokens: Section<'_>, io: &mut IoSettings) -> ExpectedClaims {
    let expectations = ExpectedClaims { issuer: tokens.get("issuer"), audience: tokens.get("audience") };
    io.token_keys = match (tokens.path("keys"), &expectations.issuer) {
        (Some(file), _) => {
            let remedy = "name a JWK Set, or make one for a lab with: callout keys signer";
            tokens.usable("keys", KeySource::read_file(&file), remedy);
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
    expectations
}

/// Reads `[tls]` into `io`, which must already hold the PCF's settings. A server that listens for TLS must have a
/// certificate.
pub fn read_tls(mut section: Section<'_>, listeners: &[Endpoint], io: &mut IoSettings) {
    let listens = listeners.iter().any(|listener| listener.transport == Transport::Tls)
        || io.pcf.as_ref().is_some_and(|pcf| pcf.notify_url.is_secure);
    if listens {
        section.check_present("certificate", "\"server.pem\"");
        section.check_present("key", "\"server.key\"");
    }
    let certificate = section.path("certificate").zip(section.path("key")).and_then(|(chain, key)| {
        let remedy = "name the certificate chain and its private key, both in PEM form";
        section.usable("certificate", OwnCertificate::load(&chain, &key), remedy)
    });
    io.authorities = read_authorities(&mut section, "ca").unwrap_or_default();
    let clients = read_authorities(&mut section, "client-ca");
    let clients = match (clients, section.get("require-client-certificate")) {
        (Some(authorities), Some(true)) => ClientCertificates::Required(authorities),
        (Some(authorities), _) => ClientCertificates::Optional(authorities),
        (None, Some(true)) => {
            section.check_present("client-ca", "\"clients.pem\"");
            ClientCertificates::NotAsked
        }
        (None, _) => ClientCertificates::NotAsked,
    };
    if listens || io.pcf.as_ref().is_some_and(|pcf| pcf.url.is_secure) {
        let tls = Tls::new(certificate, &io.authorities, &clients);
        io.tls = section.usable("client-ca", tls, "name CA certificates").unwrap_or_default();
    }
    section.finish();
}

fn read_authorities(section: &mut Section<'_>, key: &'static str) -> Option<TrustedAuthorities> {
    let authorities = TrustedAuthorities::load(&section.path(key)?);
    Some(section.usable(key, authorities, "name a file of CA certificates in PEM form").unwrap_or_default())
}
