//! What we ask of other services: signing keys, DNS and bearers. Each has a thread of its own, so no call
//! waits for any. The first two keep their answers fresh in the directory.

pub mod dns;
mod keys;
pub mod pcf;

use std::io;
use std::sync::{Arc, mpsc};

use tokio::sync::oneshot;

use crate::config::Outside;
use crate::directory::Directory;
use crate::sip::Endpoint;

/// The threads stop soon after this is dropped.
pub struct Keepers {
    _keys: Option<mpsc::Sender<()>>,
    _dns: Option<oneshot::Sender<()>>,
}

impl Keepers {
    pub fn start(outside: &Outside, directory: &Arc<Directory>, listeners: &[Endpoint]) -> io::Result<Self> {
        let keep_keys = |source| keys::keep(source, &outside.authorities, directory.clone());
        let transports = listeners.iter().map(|listener| listener.transport).collect();
        let keep_names = || dns::keep(outside.host_names.clone(), &outside.dns_servers, transports, directory.clone());
        Ok(Self {
            _keys: outside.keys.clone().map(keep_keys).transpose()?,
            _dns: (!outside.host_names.is_empty()).then(keep_names).transpose()?,
        })
    }
}
