//! The first step of a start: binding the sockets for SIP, media and the PCF's notifications.

use std::net::TcpListener;
use std::sync::Arc;

use super::error::{StartError, failed_to};
use super::host_limits::raise_descriptor_limit;
use crate::config::{Config, PcfSettings};
use crate::relay::Sockets;
use crate::sip::Endpoint;
use crate::transport::{self, Listener};

/// A configuration with its sockets bound. The store has not been touched yet, so a start that fails at this point
/// loses no saved call.
pub struct BoundSockets {
    pub(super) config: Config,
    pub(super) listeners: Vec<Listener>,
    pub(super) sockets: Arc<Sockets>,
    pub(super) pcf_listener: Option<TcpListener>,
}

impl BoundSockets {
    pub fn new(mut config: Config) -> Result<Self, StartError> {
        raise_descriptor_limit();
        let settings = &config.settings;
        let bind_sip = |(local, advertised): (&Endpoint, &Endpoint)| {
            Listener::bind(*local, advertised.address.ip())
                .map_err(failed_to(format!("listen on {local} (sip.listen)")))
        };
        let listeners: Vec<_> =
            config.listeners.iter().zip(&settings.listeners).map(bind_sip).collect::<Result<_, _>>()?;
        let addresses = Vec::from_iter(settings.media_addresses.iter().map(|address| address.bound));
        let ports = &settings.media_ports;
        let what =
            format!("bind ports {}-{} on {addresses:?} (media.address, media.ports)", ports.start(), ports.end());
        let sockets = Arc::new(Sockets::bind(&addresses, ports, settings.dscp).map_err(failed_to(what))?);
        let bind_pcf = |pcf: &PcfSettings| {
            transport::listen(pcf.listen)
                .map_err(failed_to(format!("listen on {} (pcf.notify-url, pcf.listen)", pcf.listen)))
        };
        let pcf_listener = config.io.pcf.as_ref().map(bind_pcf).transpose()?;
        // Where the configuration gave port 0, the settings now get the port that the system chose.
        config.settings.listeners = listeners.iter().map(|listener| listener.advertised).collect();
        Ok(Self { config, listeners, sockets, pcf_listener })
    }
}
