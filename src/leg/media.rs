//! The interface through which a call sets up its media streams at the relay.

use std::net::{IpAddr, SocketAddr};

use crate::control::server::RelayControl;
use crate::procedure::pre_established::{IdleStreams, SessionMediaChannel};
use crate::security::hop::Srtcp;
use crate::sip::LegId;
use crate::snapshot;
use crate::time::Moment;
use crate::wire::control::session::SsrcBlock;
use crate::wire::sdp::{Direction, Media, MediaKind};
use crate::wire::urgency::Urgency;

/// The far end of one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaPeer {
    pub address: SocketAddr,
    /// The peer's RTCP address. `None` if RTCP shares the RTP port, or if the stream has no RTCP.
    pub rtcp: Option<SocketAddr>,
    /// The address from which the peer's SIP comes. Behind a NAT, the peer's media comes from this address too.
    pub signalling_ip: IpAddr,
    /// The stream's direction, as the peer sees it.
    pub direction: Direction,
}

impl MediaPeer {
    /// Returns the peer of an SDP media description, or `None` if the description has no address.
    pub fn of(media: &Media, signalling: IpAddr) -> Option<Self> {
        let address = media.address?;
        let rtcp = media.rtcp_address().filter(|rtcp| *rtcp != address && media.kind != Some(MediaKind::Control));
        Some(Self { address, rtcp, signalling_ip: signalling, direction: media.direction })
    }

    pub fn snapshot(self, kind: MediaKind, port: u16, latched: [Option<SocketAddr>; 2]) -> snapshot::Stream {
        let (Self { address: peer, rtcp, signalling_ip: signalling, direction }, kind) =
            (self, snapshot::StreamKind::of(kind));
        snapshot::Stream { kind, port, peer, rtcp, signalling, receives: direction.receives(), latched }
    }

    pub fn restore(&snapshot::Stream { peer, rtcp, signalling, receives, .. }: &snapshot::Stream) -> Self {
        let direction = if receives { Direction::SendReceive } else { Direction::SendOnly };
        Self { address: peer, rtcp, signalling_ip: signalling, direction }
    }
}

/// A call's operations on its streams, beyond the operations of its arbiter. Each leg has at most one stream of each
/// media kind.
pub trait MediaPlane: RelayControl {
    /// Sets the protection for the RTCP and the control packets of the leg's streams that are connected from now on.
    fn protect(&mut self, leg: LegId, srtcp: Option<Srtcp>);

    /// Marks the leg's peer as another server. A server has many calls at one address and is not behind a NAT, so its
    /// streams never latch.
    fn mark_as_server(&mut self, leg: LegId);

    /// Holds back the control messages for a server's leg. A server cannot handle a control message before it has our
    /// SDP answer, so the messages wait for its ACK.
    fn hold_control(&mut self, leg: LegId);

    /// Sends the control messages that were held back.
    fn release_control(&mut self, leg: LegId);

    /// Reserves our port for a stream that we offer to a peer who is expected at this address.
    fn reserve(&mut self, leg: LegId, kind: MediaKind, expected: IpAddr) -> Option<u16>;

    /// Connects a stream to its peer, and returns our port. The stream keeps its port, unless another stream has the
    /// same peer on that port. Returns `None` if every port has such a stream.
    fn connect(&mut self, leg: LegId, kind: MediaKind, peer: MediaPeer) -> Option<u16>;

    fn disconnect(&mut self, leg: LegId, kind: MediaKind);

    /// Takes a leg's RTP streams out of the call. The streams stay latched.
    fn take_rtp_streams(&mut self, leg: LegId) -> IdleStreams;

    /// Makes the idle streams the RTP streams of `leg`. If `media_channel` is given, that channel carries the leg's
    /// control messages, and gets the streams back when the leg is removed.
    fn adopt_rtp_streams(
        &mut self,
        leg: LegId,
        idle_streams: IdleStreams,
        ssrc_block: SsrcBlock,
        media_channel: Option<SessionMediaChannel>,
    );

    /// Removes a leg that has left the call. The leg must have no permission to send.
    fn remove(&mut self, leg: LegId);

    /// Sets the traffic class of all packets that are sent from now on.
    fn set_urgency(&mut self, urgency: Urgency);

    /// When a packet last arrived on any stream.
    fn last_packet(&self) -> Option<Moment>;
    fn snapshot(&self, leg: LegId) -> Vec<snapshot::Stream>;
    fn snapshot_idle_streams(&self, idle_streams: &IdleStreams) -> Vec<snapshot::Stream>;
    /// Restores a stream on the same port that it had, latched as it was. Returns whether that port was available.
    fn restore(&mut self, leg: LegId, stream: &snapshot::Stream) -> bool;
}
