//! Allocates ports to streams.
//!
//! Each stream gets its own pair of ports until the range is full. After that, streams share ports, and the peer's
//! address tells them apart.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::port_pool::PortPool;
use super::route::{Route, RouteMap};
use super::stream::StreamId;
use crate::relay::MediaPeer;

/// How many of the least used pairs are searched for a pair that the peer's IP address does not use yet.
const SEARCH_WIDTH: usize = 16;

/// The allocator of port pairs and stream IDs.
pub struct PortAllocator {
    pool: PortPool,
    /// The peer ports that are in use. The key is a route with the even port of our pair and with peer port zero.
    claims: RouteMap<SmallVec<[u16; 4]>>,
    /// The stream IDs of each worker.
    ids: Vec<StreamIds>,
}

/// The allocator of one worker's stream IDs.
#[derive(Clone, Default)]
struct StreamIds {
    free: Vec<StreamId>,
    issued: u32,
}

/// The number of port pairs that have a stream, and the number of all port pairs.
pub struct PortUsage {
    pub used: usize,
    pub bound: usize,
}

impl PortAllocator {
    pub fn new(pairs: impl IntoIterator<Item = u16>, workers: usize) -> Self {
        Self { pool: PortPool::new(pairs), claims: RouteMap::default(), ids: vec![StreamIds::default(); workers] }
    }

    /// Allocates a pair for a stream from `ip`. If `peer` is known, no other stream on the pair has the same route.
    ///
    /// Prefers a pair that has no other stream from `ip`, because two streams from one address on one port could not
    /// latch.
    pub fn lease(&mut self, ip: IpAddr, peer: Option<&MediaPeer>) -> Option<u16> {
        let fitting = || self.pool.ports().filter(|port| peer.is_none_or(|peer| self.is_free_for(*port, peer)));
        let is_unshared = |port: &u16| self.claims.get(Route { port: *port, peer_port: 0, peer_ip: ip }).is_none();
        let port = fitting().take(SEARCH_WIDTH).find(is_unshared).or_else(|| fitting().next())?;
        self.pool.lease(port);
        Some(port)
    }

    /// Allocates the pair of a resumed stream. Returns false if the pair is not one of ours.
    pub fn lease_port(&mut self, port: u16) -> bool {
        self.pool.lease(port);
        self.pool.contains(port)
    }

    pub fn release(&mut self, port: u16) {
        self.pool.release(port);
    }

    /// Whether no stream on the pair at `port` has the same address and port as `peer`.
    pub fn is_free_for(&self, port: u16, peer: &MediaPeer) -> bool {
        claims_of(Route::all(port, peer))
            .all(|(key, peer_port)| self.claims.get(key).is_none_or(|ports| !ports.contains(&peer_port)))
    }

    /// Records the routes of a new stream, and returns the stream's ID. [`Self::is_free_for`] must be true for the
    /// peer.
    pub fn claim(&mut self, port: u16, peer: &MediaPeer) -> StreamId {
        for (key, peer_port) in claims_of(Route::all(port, peer)) {
            self.claims.get_or_insert(key, SmallVec::new()).push(peer_port);
        }
        let ids = self.ids_for(port);
        ids.free.pop().unwrap_or_else(|| {
            ids.issued += 1;
            StreamId(ids.issued - 1)
        })
    }

    pub fn unclaim(&mut self, port: u16, id: StreamId, routes: impl Iterator<Item = Route>) {
        for (key, peer_port) in claims_of(routes) {
            self.claims.remove_if(key, |claimed| {
                claimed.retain(|port| *port != peer_port);
                claimed.is_empty()
            });
        }
        self.ids_for(port).free.push(id);
    }

    pub fn leases(&self) -> usize {
        self.pool.leases().map(|leases| leases as usize).sum()
    }

    pub fn pairs(&self) -> PortUsage {
        PortUsage { used: self.pool.leases().filter(|leases| *leases > 0).count(), bound: self.pool.leases().len() }
    }

    fn ids_for(&mut self, port: u16) -> &mut StreamIds {
        let worker = worker_of(port, self.ids.len());
        &mut self.ids[worker]
    }
}

/// The key and the peer port under which each route is claimed.
///
/// An RTCP route is claimed as the route that is one port lower at both ends. For nearly every peer that is the RTP
/// route, so one claim covers both routes.
fn claims_of(routes: impl Iterator<Item = Route>) -> impl Iterator<Item = (Route, u16)> {
    let mut last = None;
    let claims = routes.map(|route| {
        (Route { port: route.port & !1, peer_port: 0, ..route }, route.peer_port.wrapping_sub(route.port & 1))
    });
    claims.filter(move |claim| last.replace(*claim) != Some(*claim))
}

/// The index of the worker that receives on `port`. Both ports of a pair belong to the same worker.
pub fn worker_of(port: u16, workers: usize) -> usize {
    usize::from(port / 2) % workers
}
