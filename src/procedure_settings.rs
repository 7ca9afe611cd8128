//! The part of the operator's configuration that the procedures and the calls read.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

use crate::directory::{CallRules, Contact};
use crate::media_plane_control::server::ControlPolicy;
use crate::security::ProtectionPolicy;
use crate::security::digest::Algorithm;
use crate::security::token::ExpectedClaims;
use crate::sip::Endpoint;
use crate::wire::{Dscp, Identity, ResourcePriorities, Service};

/// The settings of the server, other than its users, groups and partners.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub domain: String,
    /// The addresses whose P-Asserted-Identity is trusted.
    pub trusted: Vec<IpNet>,
    pub session_interval: Duration,
    /// The SIP listeners, with the addresses by which peers know them.
    pub listeners: Vec<Endpoint>,
    /// The next hop of every new request, except for requests to a device that has registered with this server.
    pub outbound_proxy: Option<Contact>,
    /// The digest algorithms, in the order in which a challenge offers them.
    pub digest_algorithms: Vec<Algorithm>,
    pub tokens: ExpectedClaims,
    pub protection: ProtectionSettings,
    /// There is at least one address, and at most one of each IP version.
    pub media_addresses: Vec<MediaAddress>,
    pub media_ports: RangeInclusive<u16>,
    pub dscp: Dscp,
    /// The services for which this server is the controlling function.
    pub hosted_services: Vec<Service>,
    /// The group whose key protects an ad hoc call that asks for end-to-end security.
    pub preconfigured_group: Option<Identity>,
    pub ring_time: Duration,
    /// How long a call without floor or transmission control may carry no packet.
    pub media_timeout: Duration,
    pub services: [ServiceSettings; 2],
}

/// The settings of signalling protection (TS 24.281 6.6).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ProtectionSettings {
    pub policy: ProtectionPolicy,
    /// The MDSI, which is the identity to which clients encrypt their CSKs.
    pub identity: String,
    /// Whether the server has key material. With keys but with all protection turned off, the server accepts both
    /// protected and unprotected requests.
    pub has_keys: bool,
}

/// The settings of one service, from the service configuration document (TS 24.484 8.4, 9.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServiceSettings {
    pub control: ControlPolicy,
    /// The private call timer for a call with floor or transmission control. A profile may shorten the timer.
    pub max_duration: Option<Duration>,
    /// The private call timer for a call without such control. A profile may shorten this timer too.
    pub max_duration_without_control: Option<Duration>,
    pub resource_priorities: ResourcePriorities,
    /// TNG2. Without this limit, the emergency of a group lasts until it is cancelled.
    pub group_emergency_limit: Option<Duration>,
    /// Without this limit, a private emergency lasts until it is cancelled.
    pub private_emergency_limit: Option<Duration>,
    /// The limit on the devices of one user, if the profile has no limit of its own.
    pub max_devices: u32,
    /// The rules of ad hoc calls, or `None` if such calls are turned off. The limit on participants does not count the
    /// initiator.
    pub adhoc: Option<CallRules>,
}

/// A local address for media.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaAddress {
    pub bound: IpAddr,
    /// The address that goes into SDP.
    pub advertised: IpAddr,
}

impl Default for ServiceSettings {
    fn default() -> Self {
        Self {
            control: ControlPolicy::default(),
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

    /// The media address to offer to a peer at `peer`.
    pub fn media_address_for(&self, peer: IpAddr) -> IpAddr {
        self.media_address_like(peer).unwrap_or(&self.media_addresses[0]).advertised
    }

    /// Whether media may be sent to `peer`. Our own ports are ruled out, because a packet could then loop for ever.
    pub fn may_relay_to(&self, peer: SocketAddr) -> bool {
        let ip = peer.ip();
        let is_unicast =
            !ip.is_unspecified() && !ip.is_multicast() && ip != IpAddr::from([255; 4]) && ip == ip.to_canonical();
        self.media_address_like(ip).is_some_and(|local| {
            let is_ours = [local.bound, local.advertised].contains(&ip) && self.media_ports.contains(&peer.port());
            is_unicast && !is_ours && (!ip.is_loopback() || local.bound.is_loopback())
        })
    }

    fn media_address_like(&self, peer: IpAddr) -> Option<&MediaAddress> {
        self.media_addresses.iter().find(|local| local.bound.is_ipv4() == peer.is_ipv4())
    }
}
