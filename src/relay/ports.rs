//! Handing out ports. Streams have ports of their own until the range is full and share them after
//! that, told apart by the peer's address.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::net::IpAddr;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::stream::{Route, StreamId};
use super::worker_of;
use crate::call::Peer;

/// How many of the least used pairs are searched for one that the peer's address does not use yet.
const SEARCH_WIDTH: usize = 16;

/// The order in which pairs are handed out: the least used, and of those the longest unchanged, which
/// keeps a past call's late packets out of the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    leases: u32,
    turn: u64,
    port: u16,
}

pub struct Ports {
    order: BTreeSet<Rank>,
    ranks: HashMap<u16, Rank>,
    turn: u64,
    /// The peers' ports that are in use, by our pair and their address.
    claims: HashMap<(u16, IpAddr), SmallVec<[u16; 4]>>,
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
        let order: BTreeSet<_> = pairs.into_iter().map(|port| Rank { leases: 0, turn: 0, port }).collect();
        let ranks = order.iter().map(|rank| (rank.port, *rank)).collect();
        Self { order, ranks, turn: 0, claims: HashMap::default(), ids: vec![Ids::default(); workers] }
    }

    /// A pair for a stream from `ip`, on which `peer`, if it is known, would be the only one of its kind.
    /// Two streams of one address on one port could not latch, so that is avoided too.
    pub fn lease(&mut self, ip: IpAddr, peer: Option<&Peer>) -> Option<u16> {
        let fitting =
            || self.order.iter().map(|rank| rank.port).filter(|port| peer.is_none_or(|p| self.fits(*port, p)));
        let unshared = fitting().take(SEARCH_WIDTH).find(|port| !self.claims.contains_key(&(*port, ip)));
        let port = unshared.or_else(|| fitting().next())?;
        self.rerank(port, |leases| leases + 1);
        Some(port)
    }

    /// That very pair, if it is one of ours.
    pub fn lease_again(&mut self, port: u16) -> bool {
        self.rerank(port, |leases| leases + 1);
        self.ranks.contains_key(&port)
    }

    pub fn release(&mut self, port: u16) {
        self.rerank(port, |leases| leases - 1);
    }

    pub fn fits(&self, port: u16, peer: &Peer) -> bool {
        claims_of(Route::all(port, peer))
            .all(|(key, port)| self.claims.get(&key).is_none_or(|ports| !ports.contains(&port)))
    }

    /// Records a stream with a peer that [`Self::fits`].
    pub fn claim(&mut self, port: u16, peer: &Peer) -> StreamId {
        claims_of(Route::all(port, peer)).for_each(|(key, port)| self.claims.entry(key).or_default().push(port));
        let ids = self.ids_for(port);
        ids.free.pop().unwrap_or_else(|| {
            ids.issued += 1;
            StreamId(ids.issued - 1)
        })
    }

    pub fn unclaim(&mut self, port: u16, id: StreamId, routes: impl Iterator<Item = Route>) {
        for (key, peer_port) in claims_of(routes) {
            if let Entry::Occupied(mut claimed) = self.claims.entry(key) {
                claimed.get_mut().retain(|port| *port != peer_port);
                if claimed.get().is_empty() {
                    claimed.remove();
                }
            }
        }
        self.ids_for(port).free.push(id);
    }

    pub fn leases(&self) -> usize {
        self.order.iter().map(|rank| rank.leases as usize).sum()
    }

    pub fn pairs(&self) -> [usize; 2] {
        [self.order.iter().filter(|rank| rank.leases > 0).count(), self.order.len()]
    }

    fn ids_for(&mut self, port: u16) -> &mut Ids {
        let worker = worker_of(port, self.ids.len());
        &mut self.ids[worker]
    }

    fn rerank(&mut self, port: u16, change: fn(u32) -> u32) {
        let Some(rank) = self.ranks.get_mut(&port) else { return };
        self.order.remove(rank);
        self.turn += 1;
        *rank = Rank { leases: change(rank.leases), turn: self.turn, port };
        self.order.insert(*rank);
    }
}

/// An RTCP route counts as the route one port below it at both ends. For nearly every peer that is its RTP
/// route, so one claim covers both.
fn claims_of(routes: impl Iterator<Item = Route>) -> impl Iterator<Item = ((u16, IpAddr), u16)> {
    let mut last = None;
    let claims = routes.map(|route| ((route.port & !1, route.peer_ip), route.peer_port.wrapping_sub(route.port & 1)));
    claims.filter(move |claim| last.replace(*claim) != Some(*claim))
}
