//! Handing out ports. Streams have ports of their own until the range is full and share them after
//! that, told apart by the peer's address.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::rota::Rota;
use super::route_map::RouteMap;
use super::stream::{Route, StreamId};
use super::worker_of;
use crate::leg::Peer;

/// How many of the least used pairs are searched for one that the peer's address does not use yet.
const SEARCH_WIDTH: usize = 16;

pub struct Ports {
    rota: Rota,
    /// The peers' ports that are in use, by a route from our pair whose peer port is zero.
    claims: RouteMap<SmallVec<[u16; 4]>>,
    /// For each worker.
    ids: Vec<Ids>,
}

#[derive(Clone, Default)]
struct Ids {
    free: Vec<StreamId>,
    issued: u32,
}

impl Ports {
    pub fn new(pairs: impl IntoIterator<Item = u16>, workers: usize) -> Self {
        Self { rota: Rota::new(pairs), claims: RouteMap::default(), ids: vec![Ids::default(); workers] }
    }

    /// A pair for a stream from `ip`, on which `peer`, if it is known, would be the only one of its kind.
    /// Two streams of one address on one port could not latch, so that is avoided too.
    pub fn lease(&mut self, ip: IpAddr, peer: Option<&Peer>) -> Option<u16> {
        let fitting = || self.rota.ports().filter(|port| peer.is_none_or(|peer| self.fits(*port, peer)));
        let is_unshared = |port: &u16| self.claims.get(Route { port: *port, peer_port: 0, peer_ip: ip }).is_none();
        let port = fitting().take(SEARCH_WIDTH).find(is_unshared).or_else(|| fitting().next())?;
        self.rota.lease(port);
        Some(port)
    }

    /// That very pair, if it is one of ours.
    pub fn lease_again(&mut self, port: u16) -> bool {
        self.rota.lease(port);
        self.rota.has(port)
    }

    pub fn release(&mut self, port: u16) {
        self.rota.release(port);
    }

    pub fn fits(&self, port: u16, peer: &Peer) -> bool {
        claims_of(Route::all(port, peer))
            .all(|(key, peer_port)| self.claims.get(key).is_none_or(|ports| !ports.contains(&peer_port)))
    }

    /// Records a stream with a peer that [`Self::fits`].
    pub fn claim(&mut self, port: u16, peer: &Peer) -> StreamId {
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
        self.rota.leases().map(|leases| leases as usize).sum()
    }

    pub fn pairs(&self) -> [usize; 2] {
        [self.rota.leases().filter(|leases| *leases > 0).count(), self.rota.leases().len()]
    }

    fn ids_for(&mut self, port: u16) -> &mut Ids {
        let worker = worker_of(port, self.ids.len());
        &mut self.ids[worker]
    }
}

/// An RTCP route counts as the route one port below it at both ends. For nearly every peer that is its RTP
/// route, so one claim covers both.
fn claims_of(routes: impl Iterator<Item = Route>) -> impl Iterator<Item = (Route, u16)> {
    let mut last = None;
    let claims = routes.map(|route| {
        (Route { port: route.port & !1, peer_port: 0, ..route }, route.peer_port.wrapping_sub(route.port & 1))
    });
    claims.filter(move |claim| last.replace(*claim) != Some(*claim))
}
