//! The media plane of a connected call: floor or transmission control, and RTP and RTCP in both directions.

use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;

use super::media_protection::CallProtection;
use super::{Channel, Context, MediaAction};
use crate::client::media::{Payload, Received, Receiver, Sender};
use crate::client::{self, CallKind, ClientError, Event, Frame, Reason, Track};
use crate::media_plane_control::SenderIdentity;
use crate::media_plane_control::client::{
    ClientParticipant, ControlEvent, ControlOutput, ImplicitRequestOutcome, NegotiatedControl,
};
use crate::time::{Moment, earliest};
use crate::wire::control::QueuePosition;
use crate::wire::rtcp::{self, CompoundPacket, RtcpContent};
use crate::wire::rtp::{self, PacketClass, RtpHeader};
use crate::wire::{Description, Identity, MediaKind, Service, Ssrc};

/// The interval between RTCP reports, in milliseconds. RFC 3550 6.3.1 randomises the interval around five seconds.
const REPORT_INTERVAL: std::ops::Range<u64> = 2500..7500;
/// The shortest interval between our requests for a key frame.
const KEY_FRAME_INTERVAL: Duration = Duration::from_millis(500);
/// The most incoming streams of one track. A further stream replaces the oldest stream.
const MAX_RECEIVERS: usize = 8;

/// The media and the media control of one connected call.
pub struct MediaPlane {
    service: Service,
    pub protection: CallProtection,
    /// `None` in a call without floor or transmission control.
    control: Option<Control>,
    tracks: [Option<Box<Stream>>; Track::ALL.len()],
    /// The time of the next RTCP report. The timer runs only while there is media to report on.
    report_at: Option<Moment>,
    key_frame_requested_at: Option<Moment>,
    senders: Senders,
    /// Whether we have had the permission to send and have released it.
    pub has_released: bool,
}

/// The users who currently send in a group call. `None` in a private call, where frames need not name their sender.
struct Senders(Option<Vec<SenderIdentity>>);

/// The floor or transmission control channel.
struct Control {
    participant: ClientParticipant,
    server: SocketAddr,
    header_ssrc: Ssrc,
}

/// The state of one track: the server's addresses, our outgoing stream and the incoming streams.
struct Stream {
    track: Track,
    rtp: SocketAddr,
    rtcp: Option<SocketAddr>,
    may_send: bool,
    sender: Sender,
    receivers: Vec<Receiver>,
}

impl MediaPlane {
    /// Creates the media plane from the negotiated SDP, and tells the user that the call is connected.
    pub fn new(
        context: &mut Context,
        service: Service,
        kind: CallKind,
        ours: &Description,
        theirs: &Description,
        protection: CallProtection,
        implicit: ImplicitRequestOutcome,
    ) -> Self {
        let config = &context.device.config;
        let control = ours.control().zip(theirs.stream(MediaKind::Control)).and_then(|(ours, theirs)| {
            let negotiated = NegotiatedControl {
                service,
                user: config.user.clone(),
                urgency: context.urgency,
                queueing: ours.queueing && theirs.control.queueing,
                max_priority: ours.priority.min(theirs.control.priority).unwrap_or_default(),
                reception_priority: ours.reception_priority.min(theirs.control.reception_priority),
                confirm_queued_grants: config.confirm_queued_grants,
            };
            let header_ssrc =
                theirs.control.header_ssrc.or(ours.header_ssrc).unwrap_or_else(|| Ssrc(context.random.random()));
            let participant = ClientParticipant::new(context.now, negotiated, implicit);
            Some(Control { participant, server: theirs.address?, header_ssrc })
        });
        let tracks = Track::ALL.map(|track| {
            let (ours, theirs) = ours.stream(track.kind()).zip(theirs.stream(track.kind()))?;
            let sender = Sender::new(ours.ssrc()?, Payload::choose(track, theirs)?.0, &mut context.random);
            let may_send = ours.direction.sends() && theirs.direction.receives();
            let (rtp, rtcp) = (theirs.address?, theirs.rtcp_address());
            Some(Box::new(Stream { track, rtp, rtcp, may_send, sender, receivers: Vec::new() }))
        });
        if protection.is_on || context.urgency.is_raised() {
            context.outputs.push_back(super::Output::EndToEnd(context.call, protection.is_on));
        }
        let mut plane = Self {
            service,
            protection,
            control,
            tracks,
            report_at: None,
            key_frame_requested_at: None,
            senders: Senders(kind.is_group().then(Vec::new)),
            has_released: false,
        };
        context.emit(Event::Connected);
        if plane.control.is_none() && Track::ALL.into_iter().any(|track| plane.rtp_sender(track).is_ok()) {
            plane.grant_without_control(context);
        }
        plane.flush_control(context);
        plane
    }

    /// Applies the addresses and directions of a later SDP from the server.
    pub fn apply_remote_sdp(&mut self, theirs: &Description) {
        if let Some((control, media)) = self.control.as_mut().zip(theirs.stream(MediaKind::Control)) {
            control.server = media.address.unwrap_or(control.server);
        }
        for stream in self.tracks.iter_mut().flatten() {
            if let Some(media) = theirs.stream(stream.track.kind()) {
                (stream.rtp, stream.rtcp) = (media.address.unwrap_or(stream.rtp), media.rtcp_address());
                stream.may_send = media.direction.receives();
            }
        }
    }

    pub fn act(&mut self, context: &mut Context, action: MediaAction) -> Result<(), ClientError> {
        use MediaAction::*;
        match action {
            Request(_) if self.control.is_none() => self.grant_without_control(context),
            Release if self.control.is_none() => context.emit(Event::Released),
            Request(priority) => self.with_control(context, |participant, now| participant.request(now, priority)),
            Release => self.with_control(context, ClientParticipant::release),
            RequestQueuePosition => self.with_control(context, ClientParticipant::request_queue_position),
            StartReceiving(ssrc) => {
                self.with_control(context, |participant, now| participant.start_receiving(now, ssrc))
            }
            StopReceiving(ssrc) => self.with_control(context, |participant, now| participant.stop_receiving(now, ssrc)),
            RequestKeyFrame => self.request_key_frames(context, |_| true),
            Send(frame) => self.send_frame(context, &frame)?,
        }
        Ok(())
    }

    /// Runs `act` on the floor or transmission participant, if the call has one, and then handles its outputs.
    fn with_control(&mut self, context: &mut Context, act: impl FnOnce(&mut ClientParticipant, Moment)) {
        if let Some(control) = &mut self.control {
            control.participant.set_urgency(context.urgency);
            act(&mut control.participant, context.now);
            self.flush_control(context);
        }
    }

    /// The destination and the sender state of a track's RTP. Fails unless we may send now.
    pub fn rtp_sender(&self, track: Track) -> Result<(SocketAddr, &Sender), ClientError> {
        let stream = self.tracks[track.index()].as_ref().ok_or(ClientError::NoTrack(track))?;
        match stream.may_send && self.control.as_ref().is_none_or(|control| control.participant.may_send()) {
            true => Ok((stream.rtp, &stream.sender)),
            false => Err(ClientError::NotPermitted),
        }
    }

    fn send_frame(&mut self, context: &mut Context, frame: &Frame) -> Result<(), ClientError> {
        let (to, _) = self.rtp_sender(frame.track)?;
        let stream = self.tracks[frame.track.index()].as_mut().ok_or(ClientError::NoTrack(frame.track))?;
        for packet in stream.sender.packetise(context.now, frame).ok_or(ClientError::MalformedFrame)? {
            if let Some(packet) = self.protection.encrypt(context, packet) {
                context.send_packet(self.service, Channel::Rtp(frame.track), to, packet);
            }
        }
        self.start_reporting(context);
        Ok(())
    }

    pub fn handle_datagram(&mut self, context: &mut Context, channel: Channel, datagram: &[u8]) {
        match (channel, rtp::classify(datagram)) {
            (Channel::Control, _) => {
                self.with_control(context, |participant, now| participant.handle_datagram(now, datagram))
            }
            (Channel::Rtp(track), PacketClass::Media(_)) => self.handle_rtp(context, track, datagram),
            (Channel::Rtp(track) | Channel::Rtcp(track), PacketClass::Rtcp) => {
                self.handle_rtcp(context, track, datagram)
            }
            _ => {}
        }
    }

    /// Loads new group keys and decrypts the buffered packets. Returns whether the call has a new key.
    pub fn renew_keys(&mut self, context: &mut Context) -> bool {
        let Some(buffered) = self.protection.renew_keys(context) else { return false };
        buffered.into_iter().for_each(|(track, packet)| self.handle_rtp(context, track, &packet));
        true
    }

    /// Requests a key frame for each video stream that `needs_one` selects, unless we have just made such a request.
    fn request_key_frames(&mut self, context: &mut Context, needs_one: impl Fn(&Receiver) -> bool) {
        let is_too_soon = self.key_frame_requested_at.is_some_and(|at| context.now.since(at) < KEY_FRAME_INTERVAL);
        let Some(stream) = self.tracks[Track::Video.index()].as_ref().filter(|_| !is_too_soon) else { return };
        let Some(to) = stream.rtcp else { return };
        for receiver in stream.receivers.iter().filter(|receiver| needs_one(receiver)) {
            let request = CompoundPacket::new(stream.sender.ssrc, &context.device.cname, None, &[])
                .key_frame_request(receiver.ssrc);
            context.send_packet(self.service, Channel::Rtcp(Track::Video), to, request.finish());
            self.key_frame_requested_at = Some(context.now);
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        self.with_control(context, ClientParticipant::handle_timeout);
        self.drain(context);
        if context.now.take_if_expired(&mut self.report_at) {
            self.send_reports(context);
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        let receivers = self.tracks.iter().flatten().flat_map(|stream| &stream.receivers).map(Receiver::deadline);
        let control = self.control.as_ref().and_then(|control| control.participant.deadline());
        earliest(receivers.chain([self.report_at, self.protection.deadline(), control]))
    }

    /// Removes the receivers whose SSRC `ends` selects, and delivers the frames that they still hold.
    pub fn finish_receivers(&mut self, context: &mut Context, ends: impl Fn(Ssrc) -> bool) {
        for stream in self.tracks.iter_mut().flatten() {
            for receiver in stream.receivers.extract_if(.., |receiver| ends(receiver.ssrc)) {
                let (track, ssrc, now) = (stream.track, receiver.ssrc, context.now);
                receiver.finish(now, &mut |received| context.emit(self.senders.event_of(track, ssrc, received)));
            }
        }
    }

    /// Grants a request at once in a call without control. An application can then use the same code for calls with and
    /// without control.
    fn grant_without_control(&self, context: &mut Context) {
        if Track::ALL.into_iter().all(|track| self.rtp_sender(track).is_err()) {
            return context.emit(Event::Denied(Reason::new(None, "receive only")));
        }
        context.emit(Event::Granted(None));
        if self.rtp_sender(Track::Video).is_ok() {
            context.emit(Event::Watched(None));
        }
    }

    fn handle_rtp(&mut self, context: &mut Context, track: Track, datagram: &[u8]) {
        let decrypted = self.protection.decrypt(datagram);
        if decrypted.is_none() && self.protection.is_on {
            let sender = RtpHeader::parse(datagram).and_then(|(header, _)| self.senders.user_of(header.ssrc));
            return self.protection.buffer(context, track, datagram, sender);
        }
        let Some((header, payload)) = RtpHeader::parse(decrypted.as_deref().unwrap_or(datagram)) else { return };
        self.protection.forget_report(|| self.senders.user_of(header.ssrc));
        let mut is_admitted = true;
        self.with_control(context, |participant, now| is_admitted = participant.admit_media(now, header.ssrc));
        let Some(stream) = self.tracks[track.index()].as_mut().filter(|_| is_admitted) else { return };
        if stream.receiver_of(header.ssrc).is_none() {
            stream.receivers.truncate(MAX_RECEIVERS - 1);
            stream.receivers.insert(0, Receiver::new(header.ssrc, stream.sender.payload.clone()));
        }
        if let Some(receiver) = stream.receiver_of(header.ssrc) {
            receiver.push(context.now, header, payload);
        }
        self.drain(context);
        self.start_reporting(context);
    }

    fn handle_rtcp(&mut self, context: &mut Context, track: Track, datagram: &[u8]) {
        let Some(stream) = &mut self.tracks[track.index()] else { return };
        let mut is_key_frame_wanted = false;
        for feedback in rtcp::packets(datagram).filter_map(|packet| packet.content()) {
            match feedback {
                RtcpContent::KeyFrameRequest { media } => is_key_frame_wanted |= media == stream.sender.ssrc,
                RtcpContent::SenderReport { sender, ntp_time } => {
                    if let Some(receiver) = stream.receiver_of(sender) {
                        receiver.record_sender_report(context.now, ntp_time);
                    }
                }
                RtcpContent::ReceiverReport | RtcpContent::Goodbye => {}
            }
        }
        if is_key_frame_wanted && track == Track::Video {
            context.emit(Event::KeyFrameRequested);
        }
    }

    fn drain(&mut self, context: &mut Context) {
        for stream in self.tracks.iter_mut().flatten() {
            for receiver in &mut stream.receivers {
                let (track, ssrc) = (stream.track, receiver.ssrc);
                receiver.drain(context.now, &mut |received| context.emit(self.senders.event_of(track, ssrc, received)));
            }
        }
        self.request_key_frames(context, Receiver::needs_key_frame);
    }

    fn start_reporting(&mut self, context: &mut Context) {
        self.report_at
            .get_or_insert_with(|| context.now + Duration::from_millis(context.random.random_range(REPORT_INTERVAL)));
    }

    fn send_reports(&mut self, context: &mut Context) {
        let (now, mut has_reported) = (context.now, false);
        for stream in self.tracks.iter_mut().flatten() {
            let Some(to) = stream.rtcp else { continue };
            let sent = stream.sender.report(now, context.unix_time());
            let received: Vec<_> = stream.receivers.iter_mut().filter_map(|receiver| receiver.report(now)).collect();
            if sent.is_some() || !received.is_empty() {
                let report = CompoundPacket::new(stream.sender.ssrc, &context.device.cname, sent, &received);
                context.send_packet(self.service, Channel::Rtcp(stream.track), to, report.finish());
                has_reported = true;
            }
        }
        if has_reported {
            self.start_reporting(context);
        }
    }

    /// Sends the participant's control messages, and reports its events to the user.
    fn flush_control(&mut self, context: &mut Context) {
        while let Some(control) = &mut self.control
            && let Some(output) = control.participant.poll()
        {
            match output {
                ControlOutput::Send(message) => {
                    let packet = message.write(control.header_ssrc);
                    context.send_packet(self.service, Channel::Control, control.server, packet);
                }
                ControlOutput::Event(event) => {
                    let event = self.apply_control_event(context, event);
                    context.emit(event);
                }
            }
        }
    }

    fn apply_control_event(&mut self, context: &mut Context, event: ControlEvent) -> Event {
        if let ControlEvent::SenderStopped(identity) | ControlEvent::ReceptionEnded(identity, _) = &event {
            self.finish_receivers(context, |ssrc| identity.ssrcs.contains(ssrc));
        }
        self.senders.apply_control_event(&event);
        self.has_released |= event == ControlEvent::Released;
        match event {
            ControlEvent::Granted { ssrcs, duration } => {
                // We send with the SSRCs that the server has assigned in its grant.
                for stream in self.tracks.iter_mut().flatten() {
                    let granted = if stream.track == Track::Speech { ssrcs.audio } else { ssrcs.video };
                    stream.sender.ssrc = granted.unwrap_or(stream.sender.ssrc);
                }
                Event::Granted(duration)
            }
            ControlEvent::GrantOffered => Event::GrantOffered,
            ControlEvent::Queued(position) => Event::Queued((position != QueuePosition::UNKNOWN).then_some(position.0)),
            ControlEvent::Denied(reason) => Event::Denied(Reason::new(reason, "the server did not answer")),
            ControlEvent::Revoked(reason) => Event::Revoked(Reason::new(reason, "the server has ended the turn")),
            ControlEvent::Released => Event::Released,
            ControlEvent::ReceptionNotified(user) => Event::Watched(user),
            ControlEvent::SenderStarted(identity) => {
                let sender = client::Sender(identity);
                if context.device.config.receive_all
                    && let (Some(control), Some(ssrc)) = (&mut self.control, sender.ssrc())
                {
                    control.participant.start_receiving(context.now, ssrc);
                }
                Event::SenderStarted(sender)
            }
            ControlEvent::SenderStopped(identity) => Event::SenderStopped(client::Sender(identity)),
            ControlEvent::Receiving(identity) => Event::Receiving(client::Sender(identity)),
            ControlEvent::ReceptionEnded(identity, reason) => {
                Event::ReceptionEnded(client::Sender(identity), reason.map(Reason::of))
            }
        }
    }
}

impl Stream {
    fn receiver_of(&mut self, ssrc: Ssrc) -> Option<&mut Receiver> {
        self.receivers.iter_mut().find(|receiver| receiver.ssrc == ssrc)
    }
}

impl Senders {
    fn apply_control_event(&mut self, event: &ControlEvent) {
        match (&mut self.0, event) {
            (Some(senders), ControlEvent::SenderStarted(identity)) => senders.push(identity.clone()),
            (Some(senders), ControlEvent::SenderStopped(identity)) => senders.retain(|sender| sender != identity),
            _ => {}
        }
    }

    /// The user who sends with this SSRC. A talker of an earlier 3GPP release uses an SSRC that the server has not
    /// announced, but such a talker is the only sender.
    fn user_of(&self, ssrc: Ssrc) -> Option<&Identity> {
        let senders = self.0.as_deref()?;
        let only = senders.first().filter(|_| senders.len() == 1);
        senders.iter().find(|sender| sender.ssrcs.contains(ssrc)).or(only)?.user.as_ref()
    }

    fn event_of(&self, track: Track, ssrc: Ssrc, received: Received) -> Event {
        match received {
            Received::Frame(frame) => Event::Frame(Frame { sender: self.user_of(ssrc).cloned(), ..frame }),
            Received::Lost(packets) => Event::Loss(track, packets),
        }
    }
}
