//! What the procedures need to know of the operator's configuration.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

use crate::control::server::Policy;
use crate::directory::{CallRules, Contact};
use crate::security::digest::Algorithm;
use crate::security::hop::Switches;
use crate::security::token::Expectations;
use crate::sip::Endpoint;
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::urgency::{Dscp, ResourcePriorities};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub domain: String,
    /// The addresses whose P-Asserted-Identity is believed.
    pub trusted: Vec<IpNet>,
    pub session_interval: Duration,
    /// As peers know them.
    pub listeners: Vec<Endpoint>,
    /// Takes every new request but those to a device that has registered here.
    pub outbound_proxy: Option<Contact>,
    /// In the order in which they are offered.
    pub digest_algorithms: Vec<Algorithm>,
    pub tokens: Expectations,
    pub protection: Protection,
    /// At least one, and at most one of each IP version.
    pub media_addresses: Vec<MediaAddress>,
    pub media_ports: RangeInclusive<u16>,
    pub dscp: Dscp,
    /// The services for which this server is the controlling function.
    pub hosted_services: Vec<Service>,
    /// Named in an ad hoc call that asks for end-to-end security.
    pub preconfigured_group: Option<Identity>,
    pub ring_time: Duration,
    /// How long a call without floor or transmission control may carry no packet.
    pub media_timeout: Duration,
    pub services: [ServiceSettings; 2],
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Protection {
    pub switches: Switches,
    /// The MDSI, to which clients encrypt their keys.
    pub identity: String,
    /// It may have keys with every switch off, and then takes what is protected and what is not.
    pub has_keys: bool,
}

/// What the service configuration document sets (TS 24.484 8.4, 9.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServiceSettings {
    pub control: Policy,
    /// The private call timer, for a call with control and for one without. A profile may shorten it.
    pub max_duration: Option<Duration>,
    pub max_duration_without_control: Option<Duration>,
    pub resource_priorities: ResourcePriorities,
    /// TNG2. Without these two, an emergency stands until it is cancelled.
    pub group_emergency_limit: Option<Duration>,
    pub private_emergency_limit: Option<Duration>,
    /// Where a profile has no limit of its own.
    pub max_devices: u32,
    /// `None` if there are no ad hoc calls. Their limit on participants leaves the initiator out.
    pub adhoc: Option<CallRules>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaAddress {
    pub bound: IpAddr,
    /// What goes into SDP.
    pub advertised: IpAddr,
}

impl Default for ServiceSettings {
    fn default() -> Self {
        Self {
            control: Policy::default(),
            max_duration: None,
            max_duration_without_control: None,
            resource_priorities: ResourcePriorities::default(),
            group_emergency_limit: None,
            private_emergency_limit: None,
            max_devices: 16,
            adhoc: Some(CallRules { max_participants: 1000, ..CallRules::default() }),
        }
    }
}

impl Settings {
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted.iter().any(|network| network.contains(&address))
    }

    pub fn of(&self, service: Service) -> &ServiceSettings {
        &self.services[service.index()]
    }

    /// The address to offer to someone at `peer`.
    pub fn media_address_for(&self, peer: IpAddr) -> IpAddr {
        self.media_address_like(peer).unwrap_or(&self.media_addresses[0]).advertised
    }

    /// Whether media may be sent there. Our own ports are ruled out, or a packet could circle for ever.
    pub fn may_relay_to(&self, peer: SocketAddr) -> bool {
        let ip = peer.ip();
        let is_unicast =
            !ip.is_unspecified() && !ip.is_multicast() && ip != IpAddr::from([255; 4]) && ip == ip.to_canonical();
        self.media_address_like(ip).is_some_and(|own| {
            let is_ours = [own.bound, own.advertised].contains(&ip) && self.media_ports.contains(&peer.port());
            is_unicast && !is_ours && (!ip.is_loopback() || own.bound.is_loopback())
        })
    }

    fn media_address_like(&self, peer: IpAddr) -> Option<&MediaAddress> {
        self.media_addresses.iter().find(|own| own.bound.is_ipv4() == peer.is_ipv4())
    }
}
