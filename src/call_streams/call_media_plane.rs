//! The implementation of [`MediaPlane`] and [`RelayControl`], through which a call and its floor or transmission
//! control server use the call's media.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use super::{CallStreams, ServerLeg, SessionPorts};
use crate::leg::MediaPlane;
use crate::media_plane_control::Ssrcs;
use crate::media_plane_control::server::{RelayControl, RtpActivity};
use crate::procedure::pre_established::SessionMediaChannel;
use crate::relay::{Datagram, IdleStreams, MediaPeer, PortLease, Route, Stream, StreamOwner, TableCommand};
use crate::security::Srtcp;
use crate::sip::LegId;
use crate::snapshot;
use crate::time::Moment;
use crate::wire::control::session::SsrcBlock;
use crate::wire::control::{ControlMessage, MessageKind};
use crate::wire::rtcp::CompoundPacket;
use crate::wire::{MediaKind, Ssrc, Urgency};

/// The SSRC of the RTCP packets that the server itself sends.
const OUR_SSRC: Ssrc = Ssrc(u32::from_be_bytes(*b"MCsv"));
const OUR_CNAME: &str = "server";
const MAX_HELD_CONTROL: usize = 128;

/// A call's media while the call handles one input, with the buffers that receive the output.
pub struct CallMediaPlane<'a> {
    pub media: &'a mut CallStreams,
    pub outbox: &'a mut VecDeque<Datagram>,
    /// Receives each leg whose streams or traffic class have changed.
    pub changed: &'a mut Vec<LegId>,
    /// Receives the kind of each sent control message, for the call's ladder.
    pub sent_control: &'a mut Vec<(LegId, MessageKind)>,
}

impl MediaPlane for CallMediaPlane<'_> {
    fn protect(&mut self, leg: LegId, srtcp: Option<Srtcp>) {
        self.media.leg(leg).srtcp = srtcp;
    }

    fn mark_peer_as_server(&mut self, leg: LegId) {
        self.media.leg(leg).server.get_or_insert_default();
    }

    fn defer_control(&mut self, leg: LegId) {
        if let Some(server) = self.media.server_leg(leg) {
            server.held_control.get_or_insert_default();
        }
    }

    fn release_control(&mut self, leg: LegId) {
        let held = self.media.server_leg(leg).and_then(|server| server.held_control.take());
        held.into_iter().flatten().for_each(|bytes| self.send_control(leg, bytes));
    }

    fn reserve(&mut self, leg: LegId, kind: MediaKind, expected: IpAddr) -> Option<u16> {
        self.disconnect(leg, kind);
        let port = self.media.relay.ports().lease(expected, None)?;
        self.media.leg(leg).ports[kind.index()] =
            Some(PortLease { relay: self.media.relay.clone(), port, stream: None });
        Some(port)
    }

    fn connect(&mut self, leg: LegId, kind: MediaKind, peer: MediaPeer) -> Option<u16> {
        let media = &mut *self.media;
        if let Some(channel) = media.media_channel(leg).filter(|_| kind == MediaKind::Control) {
            return channel.control_port;
        }
        let is_unchanged = |stream: &&Arc<Stream>| {
            stream.flows().map(|flow| flow.declared).eq(Route::all(stream.port(), &peer))
                && stream.receives == peer.direction.receives()
        };
        if let Some(stream) = media.stream(leg, kind).filter(is_unchanged) {
            return Some(stream.port());
        }
        self.changed.push(leg);
        media.create_stream(leg, kind, peer, [None; 2])
    }

    fn disconnect(&mut self, leg: LegId, kind: MediaKind) {
        let Some(lease) = self.media.take_lease(leg, kind) else { return };
        self.changed.push(leg);
        if let Some(session_ports) = &mut self.media.leg(leg).session_ports {
            session_ports.unused[kind.index()] = Some(lease);
        }
    }

    fn take_rtp_streams(&mut self, leg: LegId) -> IdleStreams {
        IdleStreams(MediaKind::RTP.map(|kind| self.media.take_lease(leg, kind)).into())
    }

    fn adopt_rtp_streams(
        &mut self,
        leg: LegId,
        idle_streams: IdleStreams,
        ssrc_block: SsrcBlock,
        channel: Option<SessionMediaChannel>,
    ) {
        let media = &mut *self.media;
        let owner = StreamOwner { call: media.call, leg, topology: media.topology };
        channel.iter().for_each(|channel| channel.set_urgency(media.urgency));
        media.leg(leg).session_ports =
            channel.map(|channel| SessionPorts { media_channel: channel, unused: Default::default() }.into());
        let for_this_call = |former: Arc<Stream>| Arc::new(former.for_new_owner(owner, ssrc_block));
        for mut lease in (*idle_streams.0).into_iter().flatten() {
            // The new stream may not send and has no receivers, whatever state the last owner has left.
            let Some(stream) = lease.stream.take().map(for_this_call) else { continue };
            stream.set_urgency(media.urgency);
            media.relay.send(lease.port, TableCommand::Remove(stream.id));
            media.relay.send(lease.port, TableCommand::Insert(stream.clone()));
            let kind = lease.stream.insert(stream).kind;
            media.leg(leg).ports[kind.index()] = Some(lease);
            media.open_paths_of_stream(leg, kind);
        }
        self.changed.push(leg);
    }

    fn remove(&mut self, leg: LegId) {
        MediaKind::ALL.into_iter().for_each(|kind| self.disconnect(leg, kind));
        self.media.legs.remove(leg);
    }

    fn set_urgency(&mut self, urgency: Urgency) {
        if std::mem::replace(&mut self.media.urgency, urgency) != urgency {
            self.media.streams().for_each(|stream| stream.set_urgency(urgency));
            let channels = self.media.legs.legs().filter_map(|leg| self.media.media_channel(leg));
            channels.for_each(|channel| channel.set_urgency(urgency));
            self.changed.extend(self.media.legs.legs());
        }
    }

    fn last_packet(&self) -> Option<Moment> {
        self.media.streams().filter_map(|stream| stream.last_packet()).max()
    }

    fn snapshot(&self, leg: LegId) -> Vec<snapshot::Stream> {
        MediaKind::ALL.into_iter().filter_map(|kind| Some(self.media.stream(leg, kind)?.snapshot())).collect()
    }

    fn snapshot_idle_streams(&self, idle_streams: &IdleStreams) -> Vec<snapshot::Stream> {
        let leases = idle_streams.0.iter().flatten();
        leases.filter_map(|lease| Some(lease.stream.as_ref()?.snapshot())).collect()
    }

    fn restore(&mut self, leg: LegId, saved: &snapshot::Stream) -> bool {
        let (media, kind, port) = (&mut *self.media, saved.kind.restore(), saved.port);
        if media.stream(leg, kind).is_none_or(|current| current.port() != port) {
            if !media.relay.ports().lease_port(port) {
                return false;
            }
            drop(media.take_lease(leg, kind));
            media.leg(leg).ports[kind.index()] = Some(PortLease { relay: media.relay.clone(), port, stream: None });
        }
        self.changed.push(leg);
        media.create_stream(leg, kind, MediaPeer::restore(saved), saved.latched) == Some(port)
    }
}

impl RelayControl for CallMediaPlane<'_> {
    fn send_control(&mut self, to: LegId, bytes: Vec<u8>) {
        if let Some(channel) = self.media.media_channel(to) {
            self.sent_control.extend(ControlMessage::first_kind_in(&bytes).map(|kind| (to, kind)));
            channel.send_control(bytes);
        } else if let Some(ServerLeg { held_control: Some(held) }) = self.media.server_leg(to) {
            held.extend((held.len() < MAX_HELD_CONTROL).then_some(bytes));
        } else if let Some(stream) = self.media.stream(to, MediaKind::Control) {
            self.sent_control.extend(ControlMessage::first_kind_in(&bytes).map(|kind| (to, kind)));
            self.outbox.extend(stream.datagram(bytes));
        }
    }

    fn permit(&mut self, sender: LegId, ssrcs: Ssrcs) {
        self.media.leg(sender).permitted = Some(ssrcs);
        for stream in self.media.rtp_streams(sender) {
            stream.reset_media_times();
            self.media.set_gate(stream);
        }
    }

    fn forbid(&mut self, sender: LegId) {
        self.media.forbid(sender);
    }

    fn open_path(&mut self, from: LegId, to: LegId) {
        if !self.media.leg(to).sources.contains(&from) {
            self.media.leg(to).sources.push(from);
            for path_kind in self.media.path_kinds() {
                MediaKind::RTP.into_iter().for_each(|kind| self.media.open_stream_path(from, to, kind, *path_kind));
            }
        }
    }

    fn close_path(&mut self, from: LegId, to: LegId) {
        let path_kinds = self.media.path_kinds();
        self.media.legs.get_mut(to).into_iter().for_each(|leg| leg.unlink(from, path_kinds));
    }

    fn request_key_frame(&mut self, sender: LegId, ssrc: Ssrc) {
        if let Some(stream) = self.media.stream(sender, MediaKind::Video) {
            let bytes = CompoundPacket::new(OUR_SSRC, OUR_CNAME, None, &[]).key_frame_request(ssrc).finish();
            self.outbox.extend(stream.datagram(bytes));
        }
    }

    fn activity(&self, sender: LegId) -> RtpActivity {
        let activities = || self.media.rtp_streams(sender).map(|stream| stream.activity());
        let first = activities().filter_map(|activity| activity.first).min();
        RtpActivity { first, last: activities().filter_map(|activity| activity.last).max() }
    }
}
