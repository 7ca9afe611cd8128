//! The far end of a stream, as its SDP and its signalling describe it.

use std::net::{IpAddr, SocketAddr};

use crate::snapshot;
use crate::wire::MediaKind;
use crate::wire::sdp::{Direction, Media};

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
    pub fn of(media: &Media, signalling_ip: IpAddr) -> Option<Self> {
        let address = media.address?;
        let rtcp = media.rtcp_address().filter(|rtcp| *rtcp != address && media.kind != Some(MediaKind::Control));
        Some(Self { address, rtcp, signalling_ip, direction: media.direction })
    }

    pub fn snapshot(self, kind: MediaKind, port: u16, latched: [Option<SocketAddr>; 2]) -> snapshot::Stream {
        let (Self { address: peer, rtcp, signalling_ip, direction }, kind) = (self, snapshot::StreamKind::of(kind));
        snapshot::Stream { kind, port, peer, rtcp, signalling: signalling_ip, receives: direction.receives(), latched }
    }

    pub fn restore(saved: &snapshot::Stream) -> Self {
        let direction = if saved.receives { Direction::SendReceive } else { Direction::SendOnly };
        Self { address: saved.peer, rtcp: saved.rtcp, signalling_ip: saved.signalling, direction }
    }
}
