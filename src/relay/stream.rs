//! One media or control stream of one call leg. The call's actor and the relay's workers share the stream.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use super::Datagram;
use super::route::Route;
use crate::media_plane_control::server::RtpActivity;
use crate::relay::MediaPeer;
use crate::security::Srtcp;
use crate::sip::LegId;
use crate::snapshot;
use crate::time::Moment;
use crate::wire::control::session::SsrcBlock;
use crate::wire::sdp::Direction;
use crate::wire::{MediaKind, Urgency};

/// The shape of a call, which decides where RTCP is forwarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topology {
    /// Two parties. RTCP is forwarded in both directions, whichever party may send.
    Pair,
    /// A group. RTCP is forwarded only along with RTP. A viewer's requests for a key frame go to the call's actor,
    /// which passes few of them on.
    Group,
    /// Two parties at a gateway. RTCP is forwarded as for a pair, but any addresses in it are masked.
    Gateway,
}

/// The call and leg to which a stream belongs, and to which a worker reports the stream's events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamOwner {
    /// The call's handle in the registry.
    pub call: u64,
    pub leg: LegId,
    pub topology: Topology,
}

/// A stream's index in its worker's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamId(pub u32);

/// The audio, video or control stream between the relay and one peer.
///
/// Only the atomic fields change. A change of the peer's SDP makes a new stream.
#[derive(Debug)]
pub struct Stream {
    pub id: StreamId,
    pub owner: StreamOwner,
    pub kind: MediaKind,
    /// The IP address from which the peer's SIP comes. The stream may also latch to this address.
    pub signalling_ip: IpAddr,
    /// Whether the peer wants to receive RTP.
    pub receives: bool,
    /// The peer is another server, so the stream never latches to an address that is not in the SDP.
    pub is_to_server: bool,
    /// The flow of RTP, or of control packets.
    pub main: Flow,
    /// `None` if RTCP shares the main flow.
    pub rtcp: Option<Flow>,
    /// Only on a pre-established session: identifies the current call, so that late media of an earlier call is
    /// dropped.
    pub ssrc_block: Option<SsrcBlock>,
    /// Protects the stream's RTCP or control packets.
    pub srtcp: Option<Srtcp>,
    /// The urgency of the stream's call, as an index into [`Urgency::ALL`].
    urgency: AtomicU8,
    first_media: AtomicU64,
    last_media: AtomicU64,
    last_packet: AtomicU64,
}

/// The packets between one of our ports and one of the peer's ports.
#[derive(Debug)]
pub struct Flow {
    /// The route according to the peer's SDP.
    pub declared: Route,
    /// The source before the SDP changed. Late packets from that source must not latch the flow.
    pub previous_source: Option<Box<Route>>,
    /// Zero until the flow has latched. Then the source's port, with one of the two flags below for the source's IP
    /// address.
    latch: AtomicU32,
}

const TO_DECLARED_IP: u32 = 1 << 16;
const TO_SIGNALLING_IP: u32 = 1 << 17;

impl Stream {
    /// `former` is the stream that this one replaces.
    pub fn new(
        id: StreamId,
        owner: StreamOwner,
        kind: MediaKind,
        port: u16,
        peer: &MediaPeer,
        former: Option<&Self>,
    ) -> Self {
        let flow = |declared: Route, was: Option<(&Self, &Flow)>| match was {
            // Only the media direction has changed, so the NAT's mapping is still valid.
            Some((stream, was)) if was.declared == declared && stream.signalling_ip == peer.signalling_ip => {
                Flow { declared, previous_source: was.previous_source.clone(), latch: was.latch.load(Relaxed).into() }
            }
            _ => Flow { declared, previous_source: was.map(|(stream, was)| stream.route(was).into()), latch: 0.into() },
        };
        let carried = |field: fn(&Self) -> &AtomicU64| former.map_or(0, |former| field(former).load(Relaxed)).into();
        let former_rtcp = former.and_then(|former| Some((former, former.rtcp.as_ref()?)));
        Self {
            id,
            owner,
            kind,
            signalling_ip: peer.signalling_ip,
            receives: peer.direction.receives(),
            is_to_server: false,
            main: flow(Route::new(port, peer.address), former.map(|former| (former, &former.main))),
            rtcp: peer.rtcp.map(|rtcp| flow(Route::new(port + 1, rtcp), former_rtcp)),
            ssrc_block: former.and_then(|former| former.ssrc_block),
            srtcp: former.and_then(|former| former.srtcp.clone()),
            urgency: 0.into(),
            first_media: carried(|stream| &stream.first_media),
            last_media: carried(|stream| &stream.last_media),
            last_packet: carried(|stream| &stream.last_packet),
        }
    }

    /// A copy of the stream for another owner, with the same flows and the same latched sources.
    pub fn for_new_owner(&self, owner: StreamOwner, ssrc_block: SsrcBlock) -> Self {
        let peer = self.peer();
        let stream = Self {
            ssrc_block: Some(ssrc_block),
            ..Self::new(self.id, owner, self.kind, self.port(), &peer, Some(self))
        };
        stream.reset_media_times();
        stream
    }

    pub fn snapshot(&self) -> snapshot::Stream {
        let source = |flow: Option<&Flow>| flow.filter(|flow| flow.is_latched()).map(|flow| self.route(flow).peer());
        self.peer().snapshot(self.kind, self.port(), [Some(&self.main), self.rtcp.as_ref()].map(source))
    }

    fn peer(&self) -> MediaPeer {
        let direction = if self.receives { Direction::SendReceive } else { Direction::SendOnly };
        let rtcp = self.rtcp.as_ref().map(|flow| flow.declared.peer());
        MediaPeer { address: self.main.declared.peer(), rtcp, signalling_ip: self.signalling_ip, direction }
    }

    /// Marks the peer as another server, and latches each flow to the address in the SDP.
    pub fn mark_as_server(&mut self) {
        self.is_to_server = true;
        self.flows().for_each(|flow| flow.latch_to(flow.declared));
    }

    pub fn port(&self) -> u16 {
        self.main.declared.port
    }

    pub fn flows(&self) -> impl Iterator<Item = &Flow> {
        std::iter::once(&self.main).chain(&self.rtcp)
    }

    /// The flow that arrives on one of the stream's ports.
    pub fn flow_on(&self, port: u16) -> &Flow {
        self.rtcp.as_ref().filter(|rtcp| rtcp.declared.port == port).unwrap_or(&self.main)
    }

    /// The destination of one of the stream's flows: the latched source, or the address in the SDP until the flow has
    /// latched.
    pub fn route(&self, flow: &Flow) -> Route {
        match flow.latch.load(Relaxed) {
            0 => flow.declared,
            latch if latch & TO_DECLARED_IP != 0 => Route { peer_port: latch as u16, ..flow.declared },
            latch => Route { peer_port: latch as u16, peer_ip: self.signalling_ip, ..flow.declared },
        }
    }

    pub fn main_route(&self) -> Route {
        self.route(&self.main)
    }

    pub fn rtcp_route(&self) -> Route {
        self.route(self.rtcp.as_ref().unwrap_or(&self.main))
    }

    /// Makes the datagram for an RTCP or control packet, with SRTCP if the stream has a key. Returns `None` if the
    /// packet is too short to protect.
    pub fn datagram(&self, plaintext: Vec<u8>) -> Option<Datagram> {
        let bytes = match &self.srtcp {
            Some(srtcp) => srtcp.protect(&plaintext)?,
            None => plaintext,
        };
        Some(Datagram { route: self.rtcp_route(), urgency: self.urgency(), bytes })
    }

    pub fn urgency(&self) -> Urgency {
        Urgency::ALL[usize::from(self.urgency.load(Relaxed))]
    }

    pub fn set_urgency(&self, urgency: Urgency) {
        self.urgency.store(urgency.index() as u8, Relaxed);
    }

    pub fn record_packet(&self, now: Moment) {
        self.last_packet.store(now.to_bits(), Relaxed);
    }

    pub fn record_media(&self, now: Moment) {
        if self.first_media.load(Relaxed) == 0 {
            self.first_media.store(now.to_bits(), Relaxed);
        }
        self.last_media.store(now.to_bits(), Relaxed);
    }

    pub fn reset_media_times(&self) {
        self.first_media.store(0, Relaxed);
        self.last_media.store(0, Relaxed);
    }

    pub fn activity(&self) -> RtpActivity {
        let [first, last] = [&self.first_media, &self.last_media].map(|bits| Moment::from_bits(bits.load(Relaxed)));
        RtpActivity { first, last }
    }

    pub fn last_packet(&self) -> Option<Moment> {
        Moment::from_bits(self.last_packet.load(Relaxed))
    }
}

impl Flow {
    pub fn is_latched(&self) -> bool {
        self.latch.load(Relaxed) != 0
    }

    /// `source` must be at the declared address or the signalling address.
    pub fn latch_to(&self, source: Route) {
        let ip = if source.peer_ip == self.declared.peer_ip { TO_DECLARED_IP } else { TO_SIGNALLING_IP };
        self.latch.store(ip | u32::from(source.peer_port), Relaxed);
    }
}
