//! Transports, addresses and hops: where a SIP message comes from, and where it goes.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use crate::wire::sip::{DEFAULT_PORT, Message, OutgoingMessage, Scheme, Uri, parse_ip};

#[cfg(feature = "server")]
use crate::snapshot;

/// The transport protocol that carries SIP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Transport {
    /// UDP. SIP itself retransmits a request until a response arrives.
    Udp,
    /// TCP.
    Tcp,
    /// TLS over TCP.
    Tls,
}

impl Transport {
    pub(crate) fn named(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp, Self::Tls].into_iter().find(|transport| transport.name().eq_ignore_ascii_case(name))
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        }
    }

    pub(crate) fn default_port(self) -> u16 {
        DEFAULT_PORT + u16::from(self == Self::Tls)
    }

    pub(crate) fn is_reliable(self) -> bool {
        self != Self::Udp
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        })
    }
}

/// The identifier of a TCP or TLS connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ConnectionId(pub u32);

/// The identifier of one of the other servers that the configuration names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ServerId(pub u8);

/// The path between us and an adjacent SIP element: the transport, both addresses, and any connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub transport: Transport,
    /// Our listening address, as it goes into Via and Contact.
    pub local: SocketAddr,
    pub remote: SocketAddr,
    /// A connection to use for as long as it is open, in place of a new connection to `remote`.
    pub connection: Option<ConnectionId>,
    pub routing: Routing,
    /// The configured server at the far end, if any. For a received message, the sender must have proved that it is
    /// this server.
    pub server: Option<ServerId>,
}

/// How firmly a hop fixes the transport and the address of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routing {
    /// Nobody has named a transport, so a large request may go by TCP instead (RFC 3261 18.1.1).
    AnyTransport,
    /// The transport has been named, so a large request keeps it.
    Explicit,
    /// Every request uses exactly this hop, whatever address the peer gives, because the peer may be behind a NAT (RFC
    /// 5626).
    Flow,
}

/// A transport and an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub transport: Transport,
    pub address: SocketAddr,
}

impl Endpoint {
    /// Whether the endpoint has this transport, and the IP version of `address`.
    fn is_like(self, transport: Transport, address: SocketAddr) -> bool {
        self.transport == transport && self.address.is_ipv4() == address.is_ipv4()
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.transport.name(), self.address)
    }
}

/// The host, port and transport that a SIP URI names. The procedures of RFC 3263 supply the parts that are missing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct UriTarget {
    pub host: String,
    pub port: Option<u16>,
    pub transport: Option<Transport>,
}

impl UriTarget {
    pub fn of(uri: &str) -> Option<Self> {
        let uri = Uri::parse(uri)?;
        let transport = match (uri.scheme, uri.parameters.get("transport")) {
            (Scheme::Sips, _) => Some(Transport::Tls),
            (Scheme::Sip, None) => None,
            (Scheme::Sip, Some(name)) => Some(Transport::named(name)?),
            (Scheme::Tel | Scheme::Other, _) => return None,
        };
        Some(Self { host: uri.host.to_ascii_lowercase(), port: uri.port, transport })
    }

    pub fn ip(&self) -> Option<IpAddr> {
        parse_ip(&self.host)
    }

    /// The endpoint at one of the host's addresses, for use when no SRV record gives a port and a transport.
    pub fn at(&self, ip: IpAddr) -> Endpoint {
        let transport = self.transport.unwrap_or(Transport::Udp);
        Endpoint { transport, address: SocketAddr::new(ip, self.port.unwrap_or(transport.default_port())) }
    }

    /// Returns the hop from the most suitable of our listeners, or `None` if no listener has the transport and the IP
    /// version.
    pub fn hop_to(&self, Endpoint { transport, address: remote }: Endpoint, listeners: &[Endpoint]) -> Option<Hop> {
        let usable = || listeners.iter().filter(|listener| listener.is_like(transport, remote));
        let is_as_local = |listener: &&Endpoint| listener.address.ip().is_loopback() == remote.ip().is_loopback();
        let listener = usable().find(is_as_local).or(usable().next())?;
        let routing = if self.transport.is_some() { Routing::Explicit } else { Routing::AnyTransport };
        Some(Hop { routing, ..Hop::new(transport, listener.address, remote) })
    }
}

impl Hop {
    pub fn new(transport: Transport, local: SocketAddr, remote: SocketAddr) -> Self {
        Self { transport, local, remote, connection: None, routing: Routing::Explicit, server: None }
    }

    pub fn as_flow(self) -> Self {
        Self { routing: Routing::Flow, ..self }
    }

    /// The hop for the responses to a request that arrived over this hop (RFC 3261 18.2.2, RFC 3581).
    pub fn for_responses(mut self, request: &Message) -> Self {
        let is_udp = self.transport == Transport::Udp;
        if let Some(via) = request.top_via().filter(|via| !is_udp || via.parameters.get("rport").is_none()) {
            self.remote.set_port(via.port.unwrap_or(self.transport.default_port()));
        }
        self
    }

    /// The hop towards `uri`. Anything that the URI leaves open stays as on this hop, and so does the address if the
    /// URI has a host name. A TLS hop stays on TLS.
    pub fn towards(self, uri: &str) -> Self {
        let Some(target) = Some(uri).filter(|_| self.routing != Routing::Flow).and_then(UriTarget::of) else {
            return self;
        };
        let transport = target.transport.filter(|_| self.transport != Transport::Tls).unwrap_or(self.transport);
        let ip = target.ip().filter(|ip| ip.is_ipv4() == self.local.is_ipv4());
        let remote = ip.map_or(self.remote, |ip| SocketAddr::new(ip, target.port.unwrap_or(transport.default_port())));
        let connection = self.connection.filter(|_| transport == self.transport);
        let routing = if target.transport.is_some() { Routing::Explicit } else { Routing::AnyTransport };
        Self { transport, remote, connection, routing, ..self }
    }

    /// The URI at which `user` is reached over this hop.
    pub fn local_uri(&self, user: &str) -> String {
        let (transport, address) = (self.transport, self.local);
        match transport {
            Transport::Udp => format!("sip:{user}@{address}"),
            _ => format!("sip:{user}@{address};transport={}", transport.name()),
        }
    }
}

#[cfg(feature = "server")]
impl Hop {
    pub fn snapshot(self) -> snapshot::Hop {
        let routing = match self.routing {
            Routing::AnyTransport => snapshot::Routing::Open,
            Routing::Explicit => snapshot::Routing::Explicit,
            Routing::Flow => snapshot::Routing::Flow,
        };
        snapshot::Hop { transport: self.transport.name().into(), local: self.local, remote: self.remote, routing }
    }

    /// Restores a hop. If the hop's listener no longer exists, another listener with the same transport and IP version
    /// takes its place.
    pub fn restore(saved: &snapshot::Hop, listeners: &[Endpoint]) -> Option<Self> {
        let transport = Transport::named(&saved.transport)?;
        let alike = listeners.iter().filter(|listener| listener.is_like(transport, saved.local));
        let local =
            alike.map(|listener| listener.address).max_by_key(|address| *address == saved.local).unwrap_or(saved.local);
        let routing = match saved.routing {
            snapshot::Routing::Open => Routing::AnyTransport,
            snapshot::Routing::Explicit => Routing::Explicit,
            snapshot::Routing::Flow => Routing::Flow,
        };
        Some(Self { routing, ..Self::new(transport, local, saved.remote) })
    }
}

/// A message that is ready to be sent, with its hop.
#[derive(Clone, Debug)]
pub struct Transmit {
    pub hop: Hop,
    pub message: OutgoingMessage,
}
