//! A call's ports, streams and paths, each a handle that lets go on drop.

mod plane;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use smallvec::SmallVec;

pub use self::plane::WithOutbox;
use super::Relay;
use super::stream::{Owner, Route, Stream};
use super::table::{Command, Gate, Lane};
use crate::control::Ssrcs;
use crate::control::server::Plane;
use crate::leg::Peer;
use crate::procedure::pre_established::SessionMediaChannel;
use crate::security::hop::Srtcp;
use crate::sip::{Leg, LegMap};
use crate::wire::sdp::MediaKind;
use crate::wire::urgency::Urgency;

/// A packet of the server's own.
#[derive(Debug)]
pub struct Datagram {
    pub route: Route,
    pub urgency: Urgency,
    pub bytes: Vec<u8>,
}

/// Where RTCP goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topology {
    /// Both ways, whoever may send.
    Pair,
    /// Only along with RTP. A viewer's requests for a key frame go to the call, which passes few on.
    Crowd,
    /// As in a pair, and without the addresses that it may name.
    Gateway,
}

pub struct CallMedia {
    legs: LegMap<LegMedia>,
    relay: Relay,
    call: u64,
    topology: Topology,
    urgency: Urgency,
}

/// A path is kept at its destination, so a listener comes and goes at no cost to the others.
#[derive(Default)]
struct LegMedia {
    paths: Vec<Path>,
    /// Those whose RTP it is sent.
    sources: SmallVec<[Leg; 2]>,
    ports: [Option<Lease>; MediaKind::ALL.len()],
    permitted: Option<Ssrcs>,
    borrowed: Option<Box<Borrowed>>,
    srtcp: Option<Srtcp>,
    server: Option<Box<ServerLeg>>,
}

#[derive(Default)]
struct ServerLeg {
    held_control: Option<Vec<Vec<u8>>>,
}

/// A leg whose ports are those of a pre-established session, which keeps the control stream for itself.
struct Borrowed {
    media_channel: SessionMediaChannel,
    /// Those for which this call has no use.
    unused: RtpLeases,
}

/// What a [`Kit`] holds.
type RtpLeases = [Option<Lease>; MediaKind::RTP.len()];

/// A pair of ports, and the stream on it once the peer is known.
struct Lease {
    relay: Relay,
    port: u16,
    stream: Option<Arc<Stream>>,
}

struct Path {
    relay: Relay,
    from: Arc<Stream>,
    to: Arc<Stream>,
    lane: Lane,
}

impl CallMedia {
    pub fn new(relay: Relay, call: u64, topology: Topology) -> Self {
        Self { legs: LegMap::with_capacity(2), relay, call, topology, urgency: Urgency::Normal }
    }

    /// By kind, the routes of a device's RTP or control and of its RTCP, as its SDP has them.
    pub fn routes_of(&self, leg: Leg) -> [[Option<Route>; 2]; MediaKind::ALL.len()] {
        let is_device = self.legs.get(leg).is_some_and(|own| own.server.is_none());
        MediaKind::ALL.map(|kind| {
            let mut flows = self.stream(leg, kind).filter(|_| is_device).into_iter().flat_map(|stream| stream.flows());
            [flows.next(), flows.next()].map(|flow| Some(flow?.declared))
        })
    }

    fn streams(&self) -> impl Iterator<Item = &Arc<Stream>> {
        self.legs.iter().flat_map(|(_, leg)| leg.ports.iter().flatten()).filter_map(|lease| lease.stream.as_ref())
    }

    fn leg(&mut self, leg: Leg) -> &mut LegMedia {
        self.legs.get_or_insert_with(leg, LegMedia::default)
    }

    fn held_control(&mut self, leg: Leg) -> Option<&mut Option<Vec<Vec<u8>>>> {
        Some(&mut self.legs.get_mut(leg)?.server.as_mut()?.held_control)
    }

    fn media_channel(&self, leg: Leg) -> Option<&SessionMediaChannel> {
        Some(&self.legs.get(leg)?.borrowed.as_ref()?.media_channel)
    }

    fn permitted(&self, leg: Leg) -> Option<Ssrcs> {
        self.legs.get(leg)?.permitted
    }

    fn stream(&self, leg: Leg, kind: MediaKind) -> Option<&Arc<Stream>> {
        self.legs.get(leg)?.ports[kind.index()].as_ref()?.stream.as_ref()
    }

    fn rtp_streams(&self, leg: Leg) -> impl Iterator<Item = &Arc<Stream>> {
        MediaKind::RTP.into_iter().filter_map(move |kind| self.stream(leg, kind))
    }

    fn open(&mut self, from: Leg, to: Leg, kind: MediaKind, lane: Lane) {
        let (Some(from), Some(to)) = (self.stream(from, kind).cloned(), self.stream(to, kind).cloned()) else { return };
        self.relay.send(from.port(), Command::Open { from: from.id, lane, to: to.clone() });
        let (relay, leg) = (self.relay.clone(), to.owner.leg);
        self.leg(leg).paths.push(Path { relay, from, to, lane });
    }

    fn set_gate(&self, stream: &Stream) {
        let gate = self.permitted(stream.owner.leg).map_or(Gate::Shut, |ssrcs| {
            let ssrc = if stream.kind == MediaKind::Video { ssrcs.video } else { ssrcs.audio };
            ssrc.map_or(Gate::Any, Gate::Only)
        });
        self.relay.send(stream.port(), Command::SetGate(stream.id, gate));
    }

    /// The lanes that come and go with a sender's permission.
    fn lanes(&self) -> &'static [Lane] {
        if self.topology != Topology::Crowd { &[Lane::Rtp] } else { &[Lane::Rtp, Lane::Rtcp] }
    }

    /// Gives a new stream the gate and the paths that its leg has.
    fn wire_up(&mut self, leg: Leg, kind: MediaKind) {
        let mut links = Vec::from_iter(self.leg(leg).sources.iter().map(|source| (*source, leg)));
        if self.permitted(leg).is_some() {
            self.stream(leg, kind).into_iter().for_each(|stream| self.set_gate(stream));
            links.extend(
                self.legs.iter().filter(|(_, other)| other.sources.contains(&leg)).map(|(other, _)| (leg, other)),
            );
        }
        for (from, to) in links {
            self.lanes().iter().for_each(|lane| self.open(from, to, kind, *lane));
        }
        if self.topology != Topology::Crowd {
            for other in self.legs.legs().filter(|other| *other != leg) {
                self.open(leg, other, kind, Lane::Rtcp);
                self.open(other, leg, kind, Lane::Rtcp);
            }
        }
    }

    /// Makes a new stream, on the port that the leg has for it if the peer fits there.
    fn tie(&mut self, leg: Leg, kind: MediaKind, peer: Peer, latched: [Option<SocketAddr>; 2]) -> Option<u16> {
        let mut held = self.take_lease(leg, kind);
        let former = held.as_mut().and_then(Lease::vacate);
        let (port, id) = {
            let mut ports = self.relay.ports();
            let kept = held.as_ref().map(|lease| lease.port).filter(|port| ports.fits(*port, &peer));
            let port = kept.or_else(|| ports.lease(peer.address.ip(), Some(&peer)))?;
            (port, ports.claim(port, &peer))
        };
        let owner = Owner { call: self.call, leg, topology: self.topology };
        let mut stream = Stream::new(id, owner, kind, port, &peer, former.as_deref());
        stream.srtcp = self.leg(leg).srtcp.clone();
        if self.leg(leg).server.is_some() {
            stream.pin();
        }
        for (flow, source) in stream.flows().zip(latched) {
            source.into_iter().for_each(|source| flow.latch_to(Route::new(flow.declared.port, source)));
        }
        let stream = Arc::new(stream);
        stream.set_urgency(self.urgency);
        self.relay.send(port, Command::Insert(stream.clone()));
        let lease = held.filter(|lease| lease.port == port);
        let mut lease = lease.unwrap_or_else(|| Lease { relay: self.relay.clone(), port, stream: None });
        lease.stream = Some(stream);
        self.leg(leg).ports[kind.index()] = Some(lease);
        if kind != MediaKind::Control {
            self.wire_up(leg, kind);
        }
        Some(port)
    }

    fn take_lease(&mut self, leg: Leg, kind: MediaKind) -> Option<Lease> {
        if self.topology != Topology::Crowd || self.permitted(leg).is_some() {
            self.legs
                .values_mut()
                .for_each(|other| other.paths.retain(|path| (path.from.owner.leg, path.from.kind) != (leg, kind)));
        }
        let own = self.legs.get_mut(leg)?;
        own.paths.retain(|path| path.to.kind != kind);
        own.ports[kind.index()].take()
    }
}

impl LegMedia {
    fn unlink(&mut self, source: Leg, lanes: &[Lane]) {
        self.sources.retain(|other| *other != source);
        self.paths.retain(|path| path.from.owner.leg != source || !lanes.contains(&path.lane));
    }
}

impl Drop for LegMedia {
    fn drop(&mut self) {
        if let Some(Borrowed { media_channel, mut unused }) = self.borrowed.take().map(|borrowed| *borrowed) {
            self.paths.clear();
            let leases: RtpLeases =
                MediaKind::RTP.map(|kind| self.ports[kind.index()].take().or(unused[kind.index()].take()));
            media_channel.give_back(Box::new(leases));
        }
    }
}

impl Drop for CallMedia {
    /// Paths close before their streams' ids are given back.
    fn drop(&mut self) {
        if self.topology == Topology::Crowd {
            let mut plane = WithOutbox {
                media: self,
                outbox: &mut VecDeque::new(),
                changed: &mut Vec::new(),
                spoken: &mut Vec::new(),
            };
            for leg in plane.media.legs.legs() {
                plane.media.permitted(leg).into_iter().for_each(|_| plane.forbid(leg));
            }
        }
        self.legs.values_mut().for_each(|leg| leg.paths.clear());
    }
}

impl Lease {
    /// Takes the stream off the port. Its id is free only once the worker has been told.
    fn vacate(&mut self) -> Option<Arc<Stream>> {
        let stream = self.stream.take()?;
        self.relay.send(self.port, Command::Remove(stream.id));
        self.relay.ports().unclaim(self.port, stream.id, stream.flows().map(|flow| flow.declared));
        Some(stream)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.vacate();
        self.relay.ports().release(self.port);
    }
}

impl Drop for Path {
    fn drop(&mut self) {
        self.relay.send(self.from.port(), Command::Close { from: self.from.id, lane: self.lane, to: self.to.clone() });
    }
}
