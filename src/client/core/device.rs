//! The identity, the addresses and the shared state of one client.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;

use super::csk::CskState;
use super::emergency::DeviceEmergencies;
use crate::client::{ClientConfig, Track};
use crate::security::HopKey;
use crate::sip::Hop;
use crate::wire::Service;
use crate::wire::sip::{Content, Header};

/// One of a device's media sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Channel {
    Rtp(Track),
    Rtcp(Track),
    Control,
}

impl Channel {
    /// All channels, in the order of their ports. RTP comes before the control channel, so that the last packets of a
    /// transmission are read before the message that ends the transmission.
    pub const ALL: [Self; 5] = [
        Self::Rtp(Track::Speech),
        Self::Rtcp(Track::Speech),
        Self::Rtp(Track::Video),
        Self::Rtcp(Track::Video),
        Self::Control,
    ];

    pub fn index(self) -> usize {
        match self {
            Self::Rtp(track) => track.index() * 2,
            Self::Rtcp(track) => track.index() * 2 + 1,
            Self::Control => Track::ALL.len() * 2,
        }
    }
}

/// One of our media sockets, with the server's address from which that socket receives a call's packets.
pub type MediaSource = (Channel, SocketAddr);

/// The state that all calls of one client share.
pub struct Device {
    pub config: ClientConfig,
    /// The next hop for SIP: the server or the IMS core.
    pub(super) hop: Hop,
    /// The Service-Route of our registration (RFC 3608).
    pub(super) routes: Vec<String>,
    /// The local ports, indexed by [`Channel::index`]. Each RTCP port is its RTP port plus one.
    ports: [u16; Channel::ALL.len()],
    pub(super) client_id: String,
    pub(super) emergencies: DeviceEmergencies,
    pub(super) csk: CskState,
    pub(super) cname: String,
    pub(super) unix_time_at_start: Duration,
}

impl Device {
    /// `unix_time_at_start` is the wall-clock time at [`Moment::START`](crate::time::Moment::START).
    pub fn new(
        config: ClientConfig,
        configured_key: Option<Arc<HopKey>>,
        sip: SocketAddr,
        ports: [u16; Channel::ALL.len()],
        unix_time_at_start: Duration,
        random: &mut StdRng,
    ) -> Self {
        let hop = Hop::new(config.transport, sip, config.server);
        // A registered device sends everything over its one flow, whatever address a Contact header gives.
        let hop = if config.registers() { hop.as_flow() } else { hop };
        let (a, b, c, d, e): (u32, u16, u16, u16, u64) = random.random();
        let new_id = || format!("urn:uuid:{a:08x}-{b:04x}-4{:03x}-{:04x}-{:012x}", c >> 4, 0x8000 | d >> 2, e >> 16);
        let client_id = config.client_id.clone().unwrap_or_else(new_id);
        // RFC 7022: a random CNAME does not reveal the user.
        let cname = format!("{:016x}", random.random::<u64>());
        Self {
            csk: CskState::new(&config, configured_key, random),
            config,
            hop,
            routes: Vec::new(),
            ports,
            client_id,
            emergencies: DeviceEmergencies::default(),
            cname,
            unix_time_at_start,
        }
    }

    pub fn address(&self, channel: Channel) -> SocketAddr {
        SocketAddr::new(self.hop.local.ip(), self.ports[channel.index()])
    }

    /// Decrypts an SRTCP packet that we have sent or received, for display in a trace.
    pub fn peek(&self, packet: &[u8]) -> Option<Vec<u8>> {
        Service::ALL.into_iter().find_map(|service| self.csk.security.srtcp(service)?.decrypt_for_display(packet))
    }

    /// The public service identity of the participating function.
    pub(super) fn service_identity(&self, service: Service) -> String {
        service.participating_psi(&self.config.domain)
    }

    pub(super) fn own_uri(&self) -> String {
        self.hop.local_uri(self.config.user.name())
    }

    pub(super) fn contact(&self, service: Service) -> String {
        format!("<{}>{}", self.own_uri(), service.contact_tags())
    }

    /// Our identity header, and the headers that route a request to an MC service.
    pub(super) fn service_headers(&self, service: Service) -> Content {
        let content = self.identity_header().headers(Header::AcceptContact, service.accept_contact());
        content.header(Header::PPreferredService, service.names().icsi)
    }

    /// The identity header for our requests. A registered device sends P-Preferred-Identity. A fixed position is on a
    /// trusted address, and sends P-Asserted-Identity (RFC 3325).
    pub(super) fn identity_header(&self) -> Content {
        let name = if self.config.registers() { Header::PPreferredIdentity } else { Header::PAssertedIdentity };
        Content::new().header(name, format_args!("<{}>", self.config.public_identity))
    }
}
