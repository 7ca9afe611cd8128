//! The server's clients of other services.
//!
//! The server asks other services for token keys, DNS records and bearers, and sends them call records and copies of
//! SIP messages. Each client has its own thread, so no call waits for a service. The token keys and the DNS results are
//! kept up to date in the directory.

pub mod dns;
pub mod hep;
mod keys;
pub mod pcf;
pub mod records;
mod spooler;

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc};

use tokio::sync::oneshot;

pub use self::keys::http_agent;
pub use self::spooler::{Prod, Spooler};
use crate::config::Outside;
use crate::directory::Live;
use crate::sip::{Endpoint, Target, Transport};

/// The threads that keep the token keys and the DNS results up to date. The threads stop soon after this value is
/// dropped.
pub struct Keepers {
    _keys_stopper: Option<mpsc::Sender<()>>,
    dns_stopper: Option<oneshot::Sender<()>>,
    host_names: HashSet<Target>,
    dns_servers: Vec<SocketAddr>,
    transports: Vec<Transport>,
    directory: Arc<Live>,
}

impl Keepers {
    /// Starts to refresh the token keys. No names are resolved until [`Self::set_dns_targets`] is called.
    pub fn start(outside: &Outside, directory: &Arc<Live>, listeners: &[Endpoint]) -> io::Result<Self> {
        let keep_keys = |source| keys::keep(source, &outside.authorities, directory.clone());
        Ok(Self {
            _keys_stopper: outside.keys.clone().map(keep_keys).transpose()?,
            dns_stopper: None,
            host_names: HashSet::new(),
            dns_servers: outside.dns_servers.clone(),
            transports: listeners.iter().map(|listener| listener.transport).collect(),
            directory: directory.clone(),
        })
    }

    /// Replaces the set of names that are kept resolved. Waits briefly for the first DNS responses.
    pub fn look_up(&mut self, names: HashSet<Target>) -> io::Result<()> {
        if names != self.host_names {
            let (wanted, transports) = (Vec::from_iter(names.iter().cloned()), self.transports.clone());
            let keep = || dns::keep(wanted, &self.dns_servers, transports, self.directory.clone());
            self.dns_stopper = (!names.is_empty()).then(keep).transpose()?;
            self.directory.located.retain(|name, _| names.contains(name));
            self.host_names = names;
        }
        Ok(())
    }
}
