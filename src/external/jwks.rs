//! Keeps the keys that verify access tokens (a JWKS) up to date, from a file or from an OpenID Connect issuer.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use serde_json::Value;
use ureq::config::ConfigBuilder;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::typestate::AgentScope;

use crate::config::{KeySource, SafeUrl};
use crate::security::token::{JwkSet, JwksCache};
use crate::state::RuntimeState;
use crate::threads;
use crate::transport::tls::{self, TrustedAuthorities};

const TICK: Duration = Duration::from_millis(100);
const FILE_INTERVAL: Duration = Duration::from_secs(1);
const ISSUER_INTERVAL: Duration = Duration::from_secs(300);
/// Tokens with unknown keys cause a fetch from the issuer at most this often.
const MIN_ISSUER_INTERVAL: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_DOCUMENT_SIZE: u64 = 1 << 20;

/// The state of the thread that reloads the keys.
struct JwksRefresher {
    source: KeySource,
    authorities: TrustedAuthorities,
    last_attempt: Option<Instant>,
    /// Why the last attempt failed. The earlier keys stay in use.
    last_error: Option<String>,
}

/// A sender on which nothing is sent. Dropping the sender stops the thread that reloads the keys.
pub type Stopper = mpsc::Sender<()>;

/// Starts the thread that reloads the keys.
pub fn spawn(source: KeySource, authorities: TrustedAuthorities, state: Arc<RuntimeState>) -> io::Result<Stopper> {
    let mut refresher = JwksRefresher { source, authorities, last_attempt: None, last_error: None };
    match refresher.source {
        KeySource::File(_) => refresher.refresh_if_due(&state.token_keys),
        KeySource::Issuer(_) => state.token_keys.can_refresh.store(true, Relaxed),
    }
    let (stopper, stop) = mpsc::channel();
    threads::spawn("keys", move || {
        refresher.refresh_if_due(&state.token_keys);
        while stop.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
            refresher.refresh_if_due(&state.token_keys);
        }
    })?;
    Ok(stopper)
}

impl JwksRefresher {
    /// Reloads the keys if a reload is due.
    fn refresh_if_due(&mut self, cache: &JwksCache) {
        let age = self.last_attempt.map_or(Duration::MAX, |last| last.elapsed());
        let keys = match &self.source {
            KeySource::File(file) if age >= FILE_INTERVAL => KeySource::read_file(file),
            KeySource::Issuer(issuer) if age >= MIN_ISSUER_INTERVAL => {
                cache.can_refresh.store(true, Relaxed);
                if age < ISSUER_INTERVAL && self.last_error.is_none() && !cache.refresh_requested.load(Relaxed) {
                    return;
                }
                self.fetch(issuer)
            }
            _ => return,
        };
        self.last_attempt = Some(Instant::now());
        match keys {
            Ok(keys) => {
                cache.replace(keys);
                cache.can_refresh.store(false, Relaxed);
                cache.refresh_requested.store(false, Relaxed);
                if self.last_error.take().is_some() {
                    tracing::info!("the keys for access tokens can be read again");
                }
            }
            Err(error) if self.last_error.as_ref() != Some(&error) => {
                tracing::warn!("the keys for access tokens cannot be read, so any earlier ones stay in use: {error}");
                self.last_error = Some(error);
            }
            Err(_) => {}
        }
    }

    /// OpenID Connect Discovery 1.0, section 4.
    fn fetch(&self, issuer: &SafeUrl) -> Result<JwkSet, String> {
        let base = issuer.as_str().trim_end_matches('/');
        let text = self.get(&format!("{base}/.well-known/openid-configuration"))?;
        let document: Value = text.parse().map_err(|_| format!("the configuration of {base} is not JSON"))?;
        if document["issuer"] != issuer.as_str() {
            return Err(format!("{base} calls itself {}: write that as tokens.issuer", document["issuer"]));
        }
        let url = document["jwks_uri"].as_str().ok_or(format!("the configuration of {base} has no jwks_uri"))?;
        JwkSet::parse(&self.get(url)?).map_err(|error| format!("{url}: {error}"))
    }

    fn get(&self, url: &str) -> Result<String, String> {
        let safe = SafeUrl::parse(url).ok_or_else(|| format!("{url} is not https"))?;
        let proxy = ureq::Proxy::try_from_env().filter(|_| !safe.is_loopback());
        let agent = http_agent(&self.authorities, FETCH_TIMEOUT).proxy(proxy).build().new_agent();
        let read = || agent.get(url).call()?.body_mut().with_config().limit(MAX_DOCUMENT_SIZE).read_to_string();
        read().map_err(|error| format!("{url}: {error}"))
    }
}

/// The configuration of an HTTP client that trusts `authorities` and follows no redirects.
pub fn http_agent(authorities: &TrustedAuthorities, timeout: Duration) -> ConfigBuilder<AgentScope> {
    let roots = RootCerts::from(authorities.certificates().iter().map(|der| Certificate::from_der(der).to_owned()));
    let tls = TlsConfig::builder().root_certs(roots).unversioned_rustls_crypto_provider(tls::crypto_provider());
    ureq::Agent::config_builder().tls_config(tls.build()).max_redirects(0).timeout_global(Some(timeout))
}
