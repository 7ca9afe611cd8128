//! The interface through which a call sets up its media streams at the relay.

use std::net::IpAddr;

use crate::media_plane_control::server::RelayControl;
use crate::procedure::pre_established::SessionMediaChannel;
use crate::relay::{IdleStreams, MediaPeer};
use crate::security::Srtcp;
use crate::sip::LegId;
use crate::snapshot;
use crate::time::Moment;
use crate::wire::control::session::SsrcBlock;
use crate::wire::{MediaKind, Urgency};

/// A call's operations on its streams, beyond the operations of its floor or transmission control server. Each leg
/// has at most one stream of each media kind.
pub trait MediaPlane: RelayControl {
    /// Sets the protection for the RTCP and the control packets of the leg's streams that are connected from now on.
    fn protect(&mut self, leg: LegId, srtcp: Option<Srtcp>);

    /// Marks the leg's peer as another server. A server has many calls at one address and is not behind a NAT, so its
    /// streams never latch.
    fn mark_peer_as_server(&mut self, leg: LegId);

    /// Holds back the control messages for a server's leg. A server cannot handle a control message before it has our
    /// SDP answer, so the messages wait for its ACK.
    fn defer_control(&mut self, leg: LegId);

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
