//! A call's ports, streams and forwarding paths. Each of them is released at the relay when its handle is dropped.

mod call_media_plane;

use std::net::SocketAddr;
use std::sync::Arc;

use smallvec::SmallVec;

pub use self::call_media_plane::CallMediaPlane;
use crate::media_plane_control::Ssrcs;
use crate::procedure::pre_established::SessionMediaChannel;
use crate::relay::{
    Gate, IdleStreams, MediaPeer, PathKind, PortLease, Relay, Route, Stream, StreamOwner, TableCommand, Topology,
};
use crate::security::Srtcp;
use crate::sip::{LegId, LegMap};
use crate::wire::{MediaKind, Urgency};

/// The media resources of one call at the relay.
pub struct CallStreams {
    legs: LegMap<LegMedia>,
    relay: Relay,
    /// The call's handle in the registry, as bits.
    call: u64,
    topology: Topology,
    urgency: Urgency,
}

/// The media resources of one leg.
#[derive(Default)]
struct LegMedia {
    /// The paths that end at this leg. A path is kept at its destination, so that a listener can join or leave at no
    /// cost to the other legs.
    paths: Vec<Path>,
    /// The legs whose RTP is forwarded to this leg.
    sources: SmallVec<[LegId; 2]>,
    ports: [Option<PortLease>; MediaKind::ALL.len()],
    /// `Some` while the leg may send, with the SSRCs that it may use.
    permitted: Option<Ssrcs>,
    session_ports: Option<Box<SessionPorts>>,
    srtcp: Option<Srtcp>,
    /// `Some` if the peer is another server.
    server: Option<Box<ServerLeg>>,
}

/// The state of a leg whose peer is another server.
#[derive(Default)]
struct ServerLeg {
    /// While this field is `Some`, control messages for the server wait here.
    held_control: Option<Vec<Vec<u8>>>,
}

/// The state of a leg that uses the RTP ports of a pre-established session. The session keeps the control stream for
/// itself.
struct SessionPorts {
    media_channel: SessionMediaChannel,
    /// The session's ports that this call does not use.
    unused: [Option<PortLease>; MediaKind::RTP.len()],
}

/// An open forwarding path from one stream to another.
struct Path {
    relay: Relay,
    from: Arc<Stream>,
    to: Arc<Stream>,
    path_kind: PathKind,
}

impl CallStreams {
    pub fn new(relay: Relay, call: u64, topology: Topology) -> Self {
        Self { legs: LegMap::with_capacity(2), relay, call, topology, urgency: Urgency::Normal }
    }

    /// For each media kind, returns a device's route for RTP or control and its route for RTCP, as the device's SDP
    /// declares them. A leg to another server has no routes.
    pub fn routes_of(&self, leg: LegId) -> [[Option<Route>; 2]; MediaKind::ALL.len()] {
        let is_device = self.legs.get(leg).is_some_and(|media| media.server.is_none());
        MediaKind::ALL.map(|kind| {
            let mut flows = self.stream(leg, kind).filter(|_| is_device).into_iter().flat_map(|stream| stream.flows());
            [flows.next(), flows.next()].map(|flow| Some(flow?.declared))
        })
    }

    fn streams(&self) -> impl Iterator<Item = &Arc<Stream>> {
        self.legs.iter().flat_map(|(_, leg)| leg.ports.iter().flatten()).filter_map(|lease| lease.stream.as_ref())
    }

    fn leg(&mut self, leg: LegId) -> &mut LegMedia {
        self.legs.get_or_insert_with(leg, LegMedia::default)
    }

    fn server_leg(&mut self, leg: LegId) -> Option<&mut ServerLeg> {
        self.legs.get_mut(leg)?.server.as_deref_mut()
    }

    fn media_channel(&self, leg: LegId) -> Option<&SessionMediaChannel> {
        Some(&self.legs.get(leg)?.session_ports.as_ref()?.media_channel)
    }

    fn permitted(&self, leg: LegId) -> Option<Ssrcs> {
        self.legs.get(leg)?.permitted
    }

    fn stream(&self, leg: LegId, kind: MediaKind) -> Option<&Arc<Stream>> {
        self.legs.get(leg)?.ports[kind.index()].as_ref()?.stream.as_ref()
    }

    fn rtp_streams(&self, leg: LegId) -> impl Iterator<Item = &Arc<Stream>> {
        MediaKind::RTP.into_iter().filter_map(move |kind| self.stream(leg, kind))
    }

    fn open_stream_path(&mut self, from: LegId, to: LegId, kind: MediaKind, path_kind: PathKind) {
        let (Some(from), Some(to)) = (self.stream(from, kind).cloned(), self.stream(to, kind).cloned()) else { return };
        self.relay.send(from.port(), TableCommand::OpenPath { from: from.id, path_kind, to: to.clone() });
        let (relay, leg) = (self.relay.clone(), to.owner.leg);
        self.leg(leg).paths.push(Path { relay, from, to, path_kind });
    }

    /// Closes a sender's gates and all paths that depend on its permission to send.
    fn forbid(&mut self, sender: LegId) {
        self.leg(sender).permitted = None;
        self.rtp_streams(sender).for_each(|stream| self.set_gate(stream));
        if self.topology == Topology::Group {
            self.rtp_streams(sender)
                .for_each(|stream| self.relay.send(stream.port(), TableCommand::CloseAllPaths(stream.id)));
        }
        let path_kinds = self.path_kinds();
        self.legs.values_mut().for_each(|leg| leg.unlink(sender, path_kinds));
    }

    /// Tells the relay which RTP of a stream to accept.
    fn set_gate(&self, stream: &Stream) {
        let gate = self.permitted(stream.owner.leg).map_or(Gate::Closed, |ssrcs| {
            let ssrc = if stream.kind == MediaKind::Video { ssrcs.video } else { ssrcs.audio };
            ssrc.map_or(Gate::Any, Gate::Only)
        });
        self.relay.send(stream.port(), TableCommand::SetGate(stream.id, gate));
    }

    /// The kinds of path that open and close with a sender's permission.
    fn path_kinds(&self) -> &'static [PathKind] {
        if self.topology != Topology::Group { &[PathKind::Rtp] } else { &[PathKind::Rtp, PathKind::Rtcp] }
    }

    /// Gives a new stream the gate and the paths that its leg should have.
    fn open_paths_of_stream(&mut self, leg: LegId, kind: MediaKind) {
        let mut links = Vec::from_iter(self.leg(leg).sources.iter().map(|source| (*source, leg)));
        if self.permitted(leg).is_some() {
            self.stream(leg, kind).into_iter().for_each(|stream| self.set_gate(stream));
            let receivers = self.legs.iter().filter(|(_, other)| other.sources.contains(&leg));
            links.extend(receivers.map(|(receiver, _)| (leg, receiver)));
        }
        for (from, to) in links {
            self.path_kinds().iter().for_each(|path_kind| self.open_stream_path(from, to, kind, *path_kind));
        }
        if self.topology != Topology::Group {
            for other in self.legs.legs().filter(|other| *other != leg) {
                self.open_stream_path(leg, other, kind, PathKind::Rtcp);
                self.open_stream_path(other, leg, kind, PathKind::Rtcp);
            }
        }
    }

    /// Creates a stream to a peer, and returns our port. The stream keeps the leg's current port, unless another stream
    /// has the same peer there. `latched` gives the latched sources of RTP and RTCP for a restored stream.
    fn create_stream(
        &mut self,
        leg: LegId,
        kind: MediaKind,
        peer: MediaPeer,
        latched: [Option<SocketAddr>; 2],
    ) -> Option<u16> {
        let mut held = self.take_lease(leg, kind);
        let former = held.as_mut().and_then(PortLease::vacate);
        let (port, id) = {
            let mut ports = self.relay.ports();
            let kept = held.as_ref().map(|lease| lease.port).filter(|port| ports.is_free_for(*port, &peer));
            let port = kept.or_else(|| ports.lease(peer.address.ip(), Some(&peer)))?;
            (port, ports.claim(port, &peer))
        };
        let owner = StreamOwner { call: self.call, leg, topology: self.topology };
        let mut stream = Stream::new(id, owner, kind, port, &peer, former.as_deref());
        stream.srtcp = self.leg(leg).srtcp.clone();
        if self.leg(leg).server.is_some() {
            stream.mark_as_server();
        }
        for (flow, source) in stream.flows().zip(latched) {
            source.into_iter().for_each(|source| flow.latch_to(Route::new(flow.declared.port, source)));
        }
        let stream = Arc::new(stream);
        stream.set_urgency(self.urgency);
        self.relay.send(port, TableCommand::Insert(stream.clone()));
        let lease = held.filter(|lease| lease.port == port);
        let mut lease = lease.unwrap_or_else(|| PortLease { relay: self.relay.clone(), port, stream: None });
        lease.stream = Some(stream);
        self.leg(leg).ports[kind.index()] = Some(lease);
        if kind != MediaKind::Control {
            self.open_paths_of_stream(leg, kind);
        }
        Some(port)
    }

    /// Removes a leg's lease for one media kind, and closes the paths from and to its stream.
    fn take_lease(&mut self, leg: LegId, kind: MediaKind) -> Option<PortLease> {
        if self.topology != Topology::Group || self.permitted(leg).is_some() {
            let starts_elsewhere = |path: &Path| (path.from.owner.leg, path.from.kind) != (leg, kind);
            self.legs.values_mut().for_each(|other| other.paths.retain(starts_elsewhere));
        }
        let media = self.legs.get_mut(leg)?;
        media.paths.retain(|path| path.to.kind != kind);
        media.ports[kind.index()].take()
    }
}

impl LegMedia {
    fn unlink(&mut self, source: LegId, path_kinds: &[PathKind]) {
        self.sources.retain(|other| *other != source);
        self.paths.retain(|path| path.from.owner.leg != source || !path_kinds.contains(&path.path_kind));
    }
}

impl Drop for LegMedia {
    fn drop(&mut self) {
        let Some(session_ports) = self.session_ports.take() else { return };
        let SessionPorts { media_channel, mut unused } = *session_ports;
        self.paths.clear();
        let leases = MediaKind::RTP.map(|kind| self.ports[kind.index()].take().or(unused[kind.index()].take()));
        media_channel.return_streams(IdleStreams(leases.into()));
    }
}

impl Drop for CallStreams {
    /// Closes all paths first, because a path must close before the IDs of its streams are freed.
    fn drop(&mut self) {
        if self.topology == Topology::Group {
            for leg in self.legs.legs() {
                if self.permitted(leg).is_some() {
                    self.forbid(leg);
                }
            }
        }
        self.legs.values_mut().for_each(|leg| leg.paths.clear());
    }
}

impl Drop for Path {
    fn drop(&mut self) {
        let close = TableCommand::ClosePath { from: self.from.id, path_kind: self.path_kind, to: self.to.clone() };
        self.relay.send(self.from.port(), close);
    }
}
