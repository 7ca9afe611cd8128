//! The server's clients of other services.
//!
//! The server asks other services for token keys, DNS records and bearers, and sends them call records and copies of
//! SIP messages. Each client has its own thread, so no call waits for a service. The token keys and the DNS results are
//! kept up to date in the state.

pub mod dns;
mod export_thread;
pub mod hep;
mod jwks;
pub mod pcf;
pub mod records;

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::oneshot;

use self::dns::Locator;
pub use self::export_thread::{ExportThread, FlushHandle};
pub use self::jwks::http_agent;
use crate::config::IoSettings;
use crate::sip::{Endpoint, Transport, UriTarget};
use crate::state::RuntimeState;

/// The threads that keep the token keys and the DNS results up to date. The threads stop soon after this value is
/// dropped.
pub struct Refreshers {
    _keys_stopper: Option<jwks::Stopper>,
    dns_stopper: Option<oneshot::Sender<()>>,
    dns_targets: HashSet<UriTarget>,
    dns_servers: Vec<SocketAddr>,
    transports: Vec<Transport>,
    state: Arc<RuntimeState>,
}

impl Refreshers {
    /// Starts to refresh the token keys. No names are resolved until [`Self::set_dns_targets`] is called.
    pub fn start(settings: &IoSettings, state: &Arc<RuntimeState>, listeners: &[Endpoint]) -> io::Result<Self> {
        let refresh_keys = |source| jwks::spawn(source, settings.authorities.clone(), state.clone());
        Ok(Self {
            _keys_stopper: settings.token_keys.clone().map(refresh_keys).transpose()?,
            dns_stopper: None,
            dns_targets: HashSet::new(),
            dns_servers: settings.dns_servers.clone(),
            transports: listeners.iter().map(|listener| listener.transport).collect(),
            state: state.clone(),
        })
    }

    /// Replaces the set of names that are kept resolved. Waits briefly for the first DNS responses.
    pub fn set_dns_targets(&mut self, names: HashSet<UriTarget>) -> io::Result<()> {
        if names != self.dns_targets {
            let refresh = || dns::spawn(&names, Locator::new(&self.dns_servers, self.transports.clone())?, &self.state);
            self.dns_stopper = (!names.is_empty()).then(refresh).transpose()?;
            self.state.resolved_hosts.retain(|name, _| names.contains(name));
            self.dns_targets = names;
        }
        Ok(())
    }
}
