//! What a call asks of the relay, beyond what its arbiter does.

use std::net::{IpAddr, SocketAddr};

use crate::control::server::Plane;
use crate::procedure::pre_established::{IdleStreams, SessionMediaChannel};
use crate::saved;
use crate::security::hop::Srtcp;
use crate::sip::Leg;
use crate::time::Moment;
use crate::wire::control::session::Epoch;
use crate::wire::sdp::{Direction, Media, MediaKind};
use crate::wire::urgency::Urgency;

/// The far end of one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub address: SocketAddr,
    /// `None` if RTCP shares the port, or the stream has none.
    pub rtcp: Option<SocketAddr>,
    /// Where its SIP comes from. Behind a NAT, its media will come from there too.
    pub signalling: IpAddr,
    /// As the peer sees it.
    pub direction: Direction,
}

impl Peer {
    pub fn of(media: &Media, signalling: IpAddr) -> Option<Self> {
        let address = media.address?;
        let rtcp = media.rtcp_address().filter(|rtcp| *rtcp != address && media.kind != Some(MediaKind::Control));
        Some(Self { address, rtcp, signalling, direction: media.direction })
    }

    pub fn save(self, kind: MediaKind, port: u16, latched: [Option<SocketAddr>; 2]) -> saved::Stream {
        let (Self { address: peer, rtcp, signalling, direction }, kind) = (self, saved::StreamKind::of(kind));
        saved::Stream { kind, port, peer, rtcp, signalling, receives: direction.receives(), latched }
    }

    pub fn resume(&saved::Stream { peer, rtcp, signalling, receives, .. }: &saved::Stream) -> Self {
        let direction = if receives { Direction::SendReceive } else { Direction::SendOnly };
        Self { address: peer, rtcp, signalling, direction }
    }
}

/// Each leg has at most one stream of each kind.
pub trait MediaPlane: Plane {
    /// For the RTCP and the control packets of the streams that are connected from now on.
    fn protect(&mut self, leg: Leg, srtcp: Option<Srtcp>);

    /// The leg is another server's, which has many calls at one address and no NAT. So its streams never latch.
    fn pin(&mut self, leg: Leg);

    /// A server can take no control message before it has our answer, so they wait until it has acknowledged that.
    fn hold_control(&mut self, leg: Leg);

    fn release_control(&mut self, leg: Leg);

    /// Our port for a stream that we offer to someone at `expected`.
    fn reserve(&mut self, leg: Leg, kind: MediaKind, expected: IpAddr) -> Option<u16>;

    /// Ties a stream to its peer, and gives our port. That is the one it had, unless another stream
    /// has the same peer there. `None` if every port has.
    fn connect(&mut self, leg: Leg, kind: MediaKind, peer: Peer) -> Option<u16>;

    fn disconnect(&mut self, leg: Leg, kind: MediaKind);

    /// Takes a leg's RTP streams out, still latched.
    fn pack(&mut self, leg: Leg) -> IdleStreams;

    /// Makes them those of `leg`. A lender carries the leg's control messages, and gets the kit back when the leg goes.
    fn unpack(&mut self, leg: Leg, idle_streams: IdleStreams, epoch: Epoch, media_channel: Option<SessionMediaChannel>);

    /// For a leg that has left, and that may no longer send.
    fn remove(&mut self, leg: Leg);

    /// Marks what is sent from now on.
    fn set_urgency(&mut self, urgency: Urgency);

    /// When anything last arrived on any stream.
    fn last_packet(&self) -> Option<Moment>;
    fn save(&self, leg: Leg) -> Vec<saved::Stream>;
    fn save_idle_streams(&self, idle_streams: &IdleStreams) -> Vec<saved::Stream>;
    /// Connects a stream on the very port that it had, latched as it was. Says whether that could be had.
    fn resume(&mut self, leg: Leg, stream: &saved::Stream) -> bool;
}
