//! A call's ports, streams and paths, each a handle that lets go on drop.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use super::Relay;
use super::stream::{Owner, Route, Stream};
use super::table::{Command, Gate, Lane};
use crate::call::{MediaPlane, Peer};
use crate::control::Ssrcs;
use crate::control::server::{Activity, Plane};
use crate::sip::Leg;
use crate::time::Moment;
use crate::wire::rtcp::Compound;
use crate::wire::rtp::Ssrc;
use crate::wire::sdp::MediaKind;

/// Who we are in the RTCP that we send ourselves.
const OUR_SSRC: Ssrc = Ssrc(u32::from_be_bytes(*b"MCsv"));
const OUR_CNAME: &str = "server";

/// A packet of the server's own.
#[derive(Debug)]
pub struct Datagram {
    pub route: Route,
    pub bytes: Vec<u8>,
}

pub struct CallMedia {
    /// Before the legs, so that paths close before their streams' ids are given back.
    paths: Vec<Path>,
    /// Who is sent whose RTP.
    links: Vec<(Leg, Leg)>,
    legs: Vec<LegMedia>,
    relay: Relay,
    call: u64,
}

#[derive(Default)]
struct LegMedia {
    ports: [Option<Lease>; MediaKind::ALL.len()],
    permitted: Option<Ssrcs>,
}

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

/// A call's media for the length of one step, with somewhere to put what it sends.
pub struct WithOutbox<'a> {
    pub media: &'a mut CallMedia,
    pub outbox: &'a mut VecDeque<Datagram>,
}

impl CallMedia {
    pub fn new(relay: Relay, call: u64, legs: usize) -> Self {
        Self {
            paths: Vec::with_capacity(3 * legs),
            links: Vec::new(),
            legs: (0..legs).map(|_| LegMedia::default()).collect(),
            relay,
            call,
        }
    }

    fn stream(&self, leg: Leg, kind: MediaKind) -> Option<&Arc<Stream>> {
        self.legs[leg.index()].ports[kind.index()].as_ref()?.stream.as_ref()
    }

    fn rtp_streams(&self, leg: Leg) -> impl Iterator<Item = &Arc<Stream>> {
        MediaKind::RTP.into_iter().filter_map(move |kind| self.stream(leg, kind))
    }

    fn open(&mut self, from: Leg, to: Leg, kind: MediaKind, lane: Lane) {
        let (Some(from), Some(to)) = (self.stream(from, kind).cloned(), self.stream(to, kind).cloned()) else { return };
        self.relay.send(from.port(), Command::Open { from: from.id, lane, to: to.clone() });
        self.paths.push(Path { relay: self.relay.clone(), from, to, lane });
    }

    fn set_gate(&self, stream: &Stream) {
        let gate = self.legs[stream.owner.leg.index()].permitted.map_or(Gate::Shut, |ssrcs| {
            let ssrc = if stream.kind == MediaKind::Video { ssrcs.video } else { ssrcs.audio };
            ssrc.map_or(Gate::Any, Gate::Only)
        });
        self.relay.send(stream.port(), Command::SetGate(stream.id, gate));
    }

    /// Gives a new stream the gate and the paths that its leg has. RTCP passes whoever may send.
    fn wire_up(&mut self, leg: Leg, kind: MediaKind) {
        if self.legs[leg.index()].permitted.is_some() {
            self.stream(leg, kind).into_iter().for_each(|stream| self.set_gate(stream));
        }
        for other in (0..self.legs.len() as u16).map(Leg).filter(|other| *other != leg) {
            for (from, to) in [(leg, other), (other, leg)] {
                self.open(from, to, kind, Lane::Rtcp);
                if self.links.contains(&(from, to)) {
                    self.open(from, to, kind, Lane::Rtp);
                }
            }
        }
    }

    fn take_lease(&mut self, leg: Leg, kind: MediaKind) -> Option<Lease> {
        self.paths.retain(|path| path.from.kind != kind || (path.from.owner.leg != leg && path.to.owner.leg != leg));
        self.legs[leg.index()].ports[kind.index()].take()
    }

    fn close_links(&mut self, closes: impl Fn(Leg, Leg) -> bool) {
        self.links.retain(|(from, to)| !closes(*from, *to));
        self.paths.retain(|path| path.lane == Lane::Rtcp || !closes(path.from.owner.leg, path.to.owner.leg));
    }
}

impl MediaPlane for WithOutbox<'_> {
    fn reserve(&mut self, leg: Leg, kind: MediaKind, expected: IpAddr) -> Option<u16> {
        self.disconnect(leg, kind);
        let port = self.media.relay.ports().lease(expected, None)?;
        self.media.legs[leg.index()].ports[kind.index()] =
            Some(Lease { relay: self.media.relay.clone(), port, stream: None });
        Some(port)
    }

    fn connect(&mut self, leg: Leg, kind: MediaKind, peer: Peer) -> Option<u16> {
        let media = &mut *self.media;
        let is_unchanged = |stream: &&Arc<Stream>| {
            stream.flows().map(|flow| flow.declared).eq(Route::all(stream.port(), &peer))
                && stream.receives == peer.direction.receives()
        };
        if let Some(stream) = media.stream(leg, kind).filter(is_unchanged) {
            return Some(stream.port());
        }
        let mut held = media.take_lease(leg, kind);
        let former = held.as_mut().and_then(Lease::vacate);
        let (port, id) = {
            let mut ports = media.relay.ports();
            let kept = held.as_ref().map(|lease| lease.port).filter(|port| ports.fits(*port, &peer));
            let port = kept.or_else(|| ports.lease(peer.address.ip(), Some(&peer)))?;
            (port, ports.claim(port, &peer))
        };
        let stream = Arc::new(Stream::new(id, Owner { call: media.call, leg }, kind, port, &peer, former.as_deref()));
        media.relay.send(port, Command::Insert(stream.clone()));
        let lease = held.filter(|lease| lease.port == port);
        let mut lease = lease.unwrap_or_else(|| Lease { relay: media.relay.clone(), port, stream: None });
        lease.stream = Some(stream);
        media.legs[leg.index()].ports[kind.index()] = Some(lease);
        if kind != MediaKind::Control {
            media.wire_up(leg, kind);
        }
        Some(port)
    }

    fn disconnect(&mut self, leg: Leg, kind: MediaKind) {
        self.media.take_lease(leg, kind);
    }

    fn last_packet(&self) -> Option<Moment> {
        let leases = self.media.legs.iter().flat_map(|leg| leg.ports.iter().flatten());
        leases.filter_map(|lease| lease.stream.as_ref()?.last_packet()).max()
    }
}

impl Plane for WithOutbox<'_> {
    fn send_control(&mut self, to: Leg, bytes: Vec<u8>) {
        if let Some(stream) = self.media.stream(to, MediaKind::Control) {
            self.outbox.push_back(Datagram { route: stream.main_route(), bytes });
        }
    }

    fn permit(&mut self, sender: Leg, ssrcs: Ssrcs) {
        self.media.legs[sender.index()].permitted = Some(ssrcs);
        for stream in self.media.rtp_streams(sender) {
            stream.forget_media();
            self.media.set_gate(stream);
        }
    }

    fn forbid(&mut self, sender: Leg) {
        self.media.legs[sender.index()].permitted = None;
        self.media.rtp_streams(sender).for_each(|stream| self.media.set_gate(stream));
        self.media.close_links(|from, _| from == sender);
    }

    fn open_path(&mut self, from: Leg, to: Leg) {
        if !self.media.links.contains(&(from, to)) {
            self.media.links.push((from, to));
            MediaKind::RTP.into_iter().for_each(|kind| self.media.open(from, to, kind, Lane::Rtp));
        }
    }

    fn close_path(&mut self, from: Leg, to: Leg) {
        self.media.close_links(|link_from, link_to| (link_from, link_to) == (from, to));
    }

    fn request_key_frame(&mut self, sender: Leg, ssrc: Ssrc) {
        if let Some(stream) = self.media.stream(sender, MediaKind::Video) {
            let bytes = Compound::new(OUR_SSRC, OUR_CNAME, None, &[]).key_frame_request(ssrc).finish();
            self.outbox.push_back(Datagram { route: stream.rtcp_route(), bytes });
        }
    }

    fn activity(&self, sender: Leg) -> Activity {
        let activities = || self.media.rtp_streams(sender).map(|stream| stream.activity());
        Activity { first: activities().filter_map(|a| a.first).min(), last: activities().filter_map(|a| a.last).max() }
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
