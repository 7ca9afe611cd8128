//! Where a SIP message comes from or goes to.

use std::fmt;
use std::net::SocketAddr;

use bytes::Bytes;

use crate::wire::sip::{DEFAULT_PORT, Message, Uri};

/// What carries SIP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Transport {
    /// Datagrams, which SIP itself repeats until they are answered.
    Udp,
    /// A connection.
    Tcp,
}

impl Transport {
    pub(crate) fn named(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp].into_iter().find(|transport| transport.name().eq_ignore_ascii_case(name))
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
        }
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
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub transport: Transport,
    /// Our listening address, as it goes into Via and Contact.
    pub local: SocketAddr,
    pub remote: SocketAddr,
    /// A connection to use while it is open, rather than one to `remote`.
    pub connection: Option<ConnectionId>,
}

impl Hop {
    /// Where responses go, for a request that came over this hop (RFC 3261 18.2.2, RFC 3581).
    pub fn for_responses(mut self, request: &Message) -> Self {
        let symmetric = self.transport == Transport::Udp;
        if let Some(via) = request.top_via().filter(|via| !symmetric || via.parameters.get("rport").is_none()) {
            self.remote.set_port(via.port.unwrap_or(DEFAULT_PORT));
        }
        self
    }

    /// The hop towards `uri`. What the URI leaves open, a host name included, stays as on this hop.
    pub fn towards(self, uri: &str) -> Self {
        let Some(uri) = Uri::parse(uri) else { return self };
        let transport = uri.parameters.get("transport").and_then(Transport::named).unwrap_or(self.transport);
        let remote = uri.address().filter(|address| address.is_ipv4() == self.local.is_ipv4());
        let connection = self.connection.filter(|_| transport == self.transport);
        Self { transport, remote: remote.unwrap_or(self.remote), connection, ..self }
    }

    /// The URI at which `user` is reached over this hop.
    pub fn local_uri(&self, user: &str) -> String {
        match self.transport {
            Transport::Udp => format!("sip:{user}@{}", self.local),
            other => format!("sip:{user}@{};transport={}", self.local, other.name()),
        }
    }
}

/// A message that is ready to leave.
#[derive(Clone, Debug)]
pub struct Transmit {
    pub hop: Hop,
    pub bytes: Bytes,
}
