//! The implementation of [`MediaPlane`] and [`RelayControl`], through which a call and its arbiter use the call's
//! media.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use super::{Borrowed, CallMedia, Datagram, Lease, RtpLeases, ServerLeg};
use crate::control::Ssrcs;
use crate::control::server::{Activity, Plane};
use crate::leg::{MediaPlane, Peer};
use crate::procedure::pre_established::{IdleStreams, SessionMediaChannel};
use crate::relay::route::Route;
use crate::relay::stream::{Owner, Stream};
use crate::relay::table::Command;
use crate::saved;
use crate::security::hop::Srtcp;
use crate::sip::Leg;
use crate::time::Moment;
use crate::wire::control::session::Epoch;
use crate::wire::control::{ControlMessage, Kind};
use crate::wire::rtcp::Compound;
use crate::wire::rtp::Ssrc;
use crate::wire::sdp::MediaKind;
use crate::wire::urgency::Urgency;

/// The SSRC of the RTCP packets that the server itself sends.
const OUR_SSRC: Ssrc = Ssrc(u32::from_be_bytes(*b"MCsv"));
const OUR_CNAME: &str = "server";
const MAX_HELD_CONTROL: usize = 128;

/// A call's media for the length of one step, with the buffers that receive the step's output.
pub struct WithOutbox<'a> {
    pub media: &'a mut CallMedia,
    pub outbox: &'a mut VecDeque<Datagram>,
    /// Receives each leg whose streams or traffic class have changed.
    pub changed: &'a mut Vec<Leg>,
    /// Receives the kind of each sent control message, for the call's ladder.
    pub spoken: &'a mut Vec<(Leg, Kind)>,
}

impl MediaPlane for WithOutbox<'_> {
    fn protect(&mut self, leg: Leg, srtcp: Option<Srtcp>) {
        self.media.leg(leg).srtcp = srtcp;
    }

    fn pin(&mut self, leg: Leg) {
        self.media.leg(leg).server.get_or_insert_default();
    }

    fn hold_control(&mut self, leg: Leg) {
        if let Some(server) = self.media.server_leg(leg) {
            server.held_control.get_or_insert_default();
        }
    }

    fn release_control(&mut self, leg: Leg) {
        let held = self.media.server_leg(leg).and_then(|server| server.held_control.take());
        held.into_iter().flatten().for_each(|bytes| self.send_control(leg, bytes));
    }

    fn reserve(&mut self, leg: Leg, kind: MediaKind, expected: IpAddr) -> Option<u16> {
        self.disconnect(leg, kind);
        let port = self.media.relay.ports().lease(expected, None)?;
        self.media.leg(leg).ports[kind.index()] = Some(Lease { relay: self.media.relay.clone(), port, stream: None });
        Some(port)
    }

    fn connect(&mut self, leg: Leg, kind: MediaKind, peer: Peer) -> Option<u16> {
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
        media.tie(leg, kind, peer, [None; 2])
    }

    fn disconnect(&mut self, leg: Leg, kind: MediaKind) {
        let Some(lease) = self.media.take_lease(leg, kind) else { return };
        self.changed.push(leg);
        if let Some(borrowed) = &mut self.media.leg(leg).borrowed {
            borrowed.unused[kind.index()] = Some(lease);
        }
    }

    fn pack(&mut self, leg: Leg) -> IdleStreams {
        let leases: RtpLeases = MediaKind::RTP.map(|kind| self.media.take_lease(leg, kind));
        Box::new(leases)
    }

    fn unpack(&mut self, leg: Leg, idle_streams: IdleStreams, epoch: Epoch, channel: Option<SessionMediaChannel>) {
        let media = &mut *self.media;
        let owner = Owner { call: media.call, leg, topology: media.topology };
        channel.iter().for_each(|channel| channel.set_urgency(media.urgency));
        media.leg(leg).borrowed =
            channel.map(|channel| Borrowed { media_channel: channel, unused: Default::default() }.into());
        for mut lease in idle_streams.downcast::<RtpLeases>().into_iter().flat_map(|leases| *leases).flatten() {
            // The new stream starts with its gate closed and without paths, whatever state the last owner has left.
            let Some(stream) = lease.stream.take().map(|former| Arc::new(former.handed_to(owner, epoch))) else {
                continue;
            };
            stream.set_urgency(media.urgency);
            media.relay.send(lease.port, Command::Remove(stream.id));
            media.relay.send(lease.port, Command::Insert(stream.clone()));
            let kind = lease.stream.insert(stream).kind;
            media.leg(leg).ports[kind.index()] = Some(lease);
            media.wire_up(leg, kind);
        }
        self.changed.push(leg);
    }

    fn remove(&mut self, leg: Leg) {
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

    fn save(&self, leg: Leg) -> Vec<saved::Stream> {
        MediaKind::ALL.into_iter().filter_map(|kind| Some(self.media.stream(leg, kind)?.save())).collect()
    }

    fn save_idle_streams(&self, idle_streams: &IdleStreams) -> Vec<saved::Stream> {
        let leases = idle_streams.downcast_ref::<RtpLeases>().into_iter().flatten().flatten();
        leases.filter_map(|lease| Some(lease.stream.as_ref()?.save())).collect()
    }

    fn resume(&mut self, leg: Leg, saved: &saved::Stream) -> bool {
        let (media, kind, port) = (&mut *self.media, saved.kind.read(), saved.port);
        if media.stream(leg, kind).is_none_or(|lent| lent.port() != port) {
            if !media.relay.ports().lease_again(port) {
                return false;
            }
            drop(media.take_lease(leg, kind));
            media.leg(leg).ports[kind.index()] = Some(Lease { relay: media.relay.clone(), port, stream: None });
        }
        self.changed.push(leg);
        media.tie(leg, kind, Peer::resume(saved), saved.latched) == Some(port)
    }
}

impl Plane for WithOutbox<'_> {
    fn send_control(&mut self, to: Leg, bytes: Vec<u8>) {
        if let Some(channel) = self.media.media_channel(to) {
            self.spoken.extend(ControlMessage::kind_in(&bytes).map(|kind| (to, kind)));
            channel.send_control(bytes);
        } else if let Some(ServerLeg { held_control: Some(held) }) = self.media.server_leg(to) {
            held.extend((held.len() < MAX_HELD_CONTROL).then_some(bytes));
        } else if let Some(stream) = self.media.stream(to, MediaKind::Control) {
            self.spoken.extend(ControlMessage::kind_in(&bytes).map(|kind| (to, kind)));
            self.outbox.extend(stream.datagram(bytes));
        }
    }

    fn permit(&mut self, sender: Leg, ssrcs: Ssrcs) {
        self.media.leg(sender).permitted = Some(ssrcs);
        for stream in self.media.rtp_streams(sender) {
            stream.forget_media();
            self.media.set_gate(stream);
        }
    }

    fn forbid(&mut self, sender: Leg) {
        self.media.forbid(sender);
    }

    fn open_path(&mut self, from: Leg, to: Leg) {
        if !self.media.leg(to).sources.contains(&from) {
            self.media.leg(to).sources.push(from);
            for lane in self.media.lanes() {
                MediaKind::RTP.into_iter().for_each(|kind| self.media.open(from, to, kind, *lane));
            }
        }
    }

    fn close_path(&mut self, from: Leg, to: Leg) {
        let lanes = self.media.lanes();
        self.media.legs.get_mut(to).into_iter().for_each(|leg| leg.unlink(from, lanes));
    }

    fn request_key_frame(&mut self, sender: Leg, ssrc: Ssrc) {
        if let Some(stream) = self.media.stream(sender, MediaKind::Video) {
            let bytes = Compound::new(OUR_SSRC, OUR_CNAME, None, &[]).key_frame_request(ssrc).finish();
            self.outbox.extend(stream.datagram(bytes));
        }
    }

    fn activity(&self, sender: Leg) -> Activity {
        let activities = || self.media.rtp_streams(sender).map(|stream| stream.activity());
        Activity { first: activities().filter_map(|a| a.first).min(), last: activities().filter_map(|a| a.last).max() }
    }
}
