//! The route of a media packet, a packet that the server sends on a route, and a map with routes as keys.

use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use foldhash::HashMap;

use crate::relay::MediaPeer;
use crate::wire::Urgency;

/// One of our ports with a peer's address and port. A route identifies the stream of an incoming packet, and the
/// destination of an outgoing packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Route {
    pub port: u16,
    pub peer_port: u16,
    pub peer_ip: IpAddr,
}

impl Route {
    pub fn new(port: u16, peer: SocketAddr) -> Self {
        Self { port, peer_port: peer.port(), peer_ip: peer.ip() }
    }

    pub fn socket(self) -> SocketId {
        SocketId { port: self.port, is_ipv6: self.peer_ip.is_ipv6() }
    }

    pub fn peer(self) -> SocketAddr {
        SocketAddr::new(self.peer_ip, self.peer_port)
    }

    /// The RTP route and any RTCP route of a stream with this peer, on the pair whose even port is `port`.
    pub fn all(port: u16, peer: &MediaPeer) -> impl Iterator<Item = Self> + use<> {
        [Some(Self::new(port, peer.address)), peer.rtcp.map(|rtcp| Self::new(port + 1, rtcp))].into_iter().flatten()
    }
}

/// Identifies one of the relay's sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SocketId {
    pub port: u16,
    pub is_ipv6: bool,
}

impl SocketId {
    pub fn to_bits(self) -> u64 {
        u64::from(self.is_ipv6) << 16 | u64::from(self.port)
    }

    pub fn from_bits(bits: u64) -> Self {
        Self { port: bits as u16, is_ipv6: bits >> 16 != 0 }
    }
}

/// A map with [`Route`] keys. IPv4 and IPv6 have separate tables, because each call has about twenty entries in such
/// maps, and an IPv4 key needs a third of the space.
pub struct RouteMap<V> {
    v4: HashMap<(u16, u16, Ipv4Addr), V>,
    v6: HashMap<(u16, u16, Ipv6Addr), V>,
}

impl<V> Default for RouteMap<V> {
    fn default() -> Self {
        Self { v4: HashMap::default(), v6: HashMap::default() }
    }
}

impl<V> RouteMap<V> {
    pub fn get(&self, Route { port, peer_port, peer_ip }: Route) -> Option<&V> {
        match peer_ip {
            IpAddr::V4(ip) => self.v4.get(&(port, peer_port, ip)),
            IpAddr::V6(ip) => self.v6.get(&(port, peer_port, ip)),
        }
    }

    pub fn get_or_insert(&mut self, Route { port, peer_port, peer_ip }: Route, value: V) -> &mut V {
        match peer_ip {
            IpAddr::V4(ip) => self.v4.entry((port, peer_port, ip)).or_insert(value),
            IpAddr::V6(ip) => self.v6.entry((port, peer_port, ip)).or_insert(value),
        }
    }

    /// Removes the entry if `should_remove` returns true. `should_remove` may also change a value that stays.
    pub fn remove_if(&mut self, Route { port, peer_port, peer_ip }: Route, should_remove: impl FnOnce(&mut V) -> bool) {
        match peer_ip {
            IpAddr::V4(ip) => remove_if(&mut self.v4, (port, peer_port, ip), should_remove),
            IpAddr::V6(ip) => remove_if(&mut self.v6, (port, peer_port, ip), should_remove),
        }
    }

    #[cfg(feature = "internals")]
    pub fn is_empty(&self) -> bool {
        self.v4.is_empty() && self.v6.is_empty()
    }
}

fn remove_if<K: Eq + Hash, V>(map: &mut HashMap<K, V>, key: K, should_remove: impl FnOnce(&mut V) -> bool) {
    if let Entry::Occupied(mut entry) = map.entry(key)
        && should_remove(entry.get_mut())
    {
        entry.remove();
    }
}

/// A packet that the server itself sends: a control message or RTCP.
#[derive(Debug)]
pub struct Datagram {
    pub route: Route,
    pub urgency: Urgency,
    pub bytes: Vec<u8>,
}
