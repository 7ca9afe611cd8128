//! What the procedures need to know of the operator's configuration.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

use crate::control::server::Policy;
use crate::wire::service::Service;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub domain: String,
    /// The addresses whose P-Asserted-Identity is believed.
    pub trusted: Vec<IpNet>,
    pub session_interval: Duration,
    pub media_address: IpAddr,
    pub media_ports: RangeInclusive<u16>,
    /// The services for which this server is the controlling function of private calls.
    pub private_call_services: Vec<Service>,
    pub ring_time: Duration,
    /// How long a call without floor or transmission control may carry no packet.
    pub media_timeout: Duration,
    pub control: Policy,
}

impl Settings {
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted.iter().any(|network| network.contains(&address))
    }

    /// Whether media may be sent there. Our own ports are ruled out, or a packet could circle for ever.
    pub fn may_relay_to(&self, peer: SocketAddr) -> bool {
        let ip = peer.ip();
        let is_unicast = !ip.is_unspecified() && !ip.is_multicast() && ip != IpAddr::from([255; 4]);
        let is_reachable = ip.is_ipv4() == self.media_address.is_ipv4()
            && ip == ip.to_canonical()
            && (!ip.is_loopback() || self.media_address.is_loopback());
        is_unicast && is_reachable && !(ip == self.media_address && self.media_ports.contains(&peer.port()))
    }
}
