//! The reception control server (TS 24.581 6.3.6 and 6.3.7): who is sent which transmission.
//!
//! The standard repeats neither a notification nor its end. Ours ask for an Ack and are repeated,
//! since a viewer that misses one would never see the stream.

use std::time::Duration;

use super::Context;
use super::room::Room;
use super::transmission::{Transmission, Transmissions};
use crate::control::Subject;
use crate::sip::Leg;
use crate::time::Moment;
use crate::wire::control::cause::Cause;
use crate::wire::control::{ControlMessage, Kind, ReceptionMode, field};
use crate::wire::rtp::Ssrc;

/// However many viewers want one, a sender is asked for a key frame no more often than this.
const KEY_FRAME_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct KeyFrames {
    asked_at: Option<Moment>,
    /// For those who wanted one too soon after the last.
    pub due: Option<Moment>,
}

impl Transmissions {
    /// Tells the others of a new transmission. In automatic mode they receive it at once.
    pub(super) fn announce(&mut self, room: &mut Room, context: &mut Context<'_>, index: usize) {
        if !is_automatic(room, context) {
            self.active[index].unwatched_until = Some(context.now + context.policy.unwatched_time);
        }
        for member in room.others(self.active[index].request.member) {
            self.introduce(room, context, index, member);
        }
    }

    pub(super) fn introduce(&mut self, room: &mut Room, context: &mut Context<'_>, index: usize, member: Leg) {
        if self.check_viewer(room, member) == Err(Cause::TOO_MANY_STREAMS) {
            self.make_way_for(room, context, index, member);
        }
        if is_automatic(room, context) && self.check_viewer(room, member).is_ok() {
            self.add_viewer(room, context, index, member);
        }
        self.active[index].notify(room, context, member);
    }

    /// For a transmission that was running when its call became urgent.
    pub(super) fn show_to_all(&mut self, room: &mut Room, context: &mut Context<'_>, index: usize) {
        for member in room.others(self.active[index].request.member) {
            if !self.active[index].viewers.contains(member) {
                self.introduce(room, context, index, member);
            }
        }
    }

    /// A viewer at its limit loses a stream that is less urgent than this one.
    fn make_way_for(&mut self, room: &mut Room, context: &mut Context<'_>, index: usize, viewer: Leg) {
        let watched = (0..self.active.len()).filter(|other| self.active[*other].viewers.contains(viewer));
        let weakest = watched.min_by_key(|other| self.active[*other].request.rank());
        if let Some(other) =
            weakest.filter(|other| self.active[*other].request.urgency < self.active[index].request.urgency)
        {
            self.remove_viewer(context, other, viewer);
            let (sender, end) = (
                self.active[other].request.member,
                self.active[other].message(Kind::MediaReceptionEndRequest, context),
            );
            room.stop_repeats_to(viewer, sender, Kind::ReceiveMediaResponse);
            room.stop_repeats_to(viewer, sender, Kind::MediaTransmissionNotification);
            room.send(context, viewer, &end);
        }
    }

    pub(super) fn handle_key_frame_request(&mut self, context: &mut Context<'_>, from: Leg, ssrc: Ssrc) {
        let is_meant = |transmission: &&mut Transmission| {
            transmission.subject.ssrcs.contains(ssrc) && transmission.viewers.contains(from)
        };
        self.active.iter_mut().filter(is_meant).for_each(|transmission| transmission.ask_for_key_frame(context));
    }

    pub(super) fn remove_viewer(&mut self, context: &mut Context<'_>, index: usize, viewer: Leg) {
        let transmission = &mut self.active[index];
        if transmission.viewers.remove(viewer).is_some() {
            context.plane.close_path(transmission.request.member, viewer);
            transmission.unwatched_until =
                transmission.viewers.is_empty().then(|| context.now + context.policy.unwatched_time);
            self.restart_reception_timer(context);
        }
    }

    pub(super) fn announce_end(&mut self, room: &mut Room, context: &mut Context<'_>, ended: &Transmission) {
        let notify = ended.message(Kind::TransmissionEndNotify, context);
        for member in room.others(ended.request.member) {
            room.send_reliably(context, member, ended.request.member, notify.clone());
        }
        if !ended.viewers.is_empty() {
            self.restart_reception_timer(context);
        }
    }

    pub(super) fn handle_receive_request(
        &mut self,
        room: &mut Room,
        context: &mut Context<'_>,
        from: Leg,
        request: &ControlMessage,
    ) {
        let wanted = Subject::of(request);
        let found = self.find(&wanted).filter(|index| self.active[*index].request.member != from).ok_or(Cause::OTHER);
        let admitted = found.and_then(|index| {
            if !self.active[index].viewers.contains(from) {
                self.check_viewer(room, from)?;
                self.add_viewer(room, context, index, from);
            }
            Ok(&self.active[index])
        });
        match admitted {
            Ok(transmission) => {
                let response = transmission.message(Kind::ReceiveMediaResponse, context).with(field::RESULT, &true);
                room.send_reliably(context, from, transmission.request.member, response);
            }
            Err(cause) => {
                let response = wanted.message(Kind::ReceiveMediaResponse, context.policy.video_ssrc_field);
                room.send(context, from, &response.with(field::RESULT, &false).with(field::CAUSE, &cause));
            }
        }
    }

    pub(super) fn handle_reception_end_request(
        &mut self,
        room: &mut Room,
        context: &mut Context<'_>,
        from: Leg,
        request: &ControlMessage,
    ) {
        let mut subject = Subject::of(request);
        if let Some(index) = self.find(&subject).filter(|index| self.active[*index].viewers.contains(from)) {
            room.stop_repeats_to(from, self.active[index].request.member, Kind::ReceiveMediaResponse);
            subject = self.active[index].subject.clone();
            self.remove_viewer(context, index, from);
        }
        room.send(context, from, &subject.message(Kind::MediaReceptionEndResponse, context.policy.video_ssrc_field));
    }

    /// T5 runs while nobody receives.
    pub(super) fn restart_reception_timer(&mut self, context: &Context<'_>) {
        let is_idle = self.active.iter().all(|transmission| transmission.viewers.is_empty());
        self.unreceived_until = context.policy.reception_hang_time.filter(|_| is_idle).map(|time| context.now + time);
    }

    fn check_viewer(&self, room: &Room, viewer: Leg) -> Result<(), Cause> {
        let member = room.member(viewer);
        let streams = self.active.iter().filter(|transmission| transmission.viewers.contains(viewer)).count();
        match member.max_streams {
            _ if !member.may_receive => Err(Cause::SEND_ONLY),
            Some(limit) if streams >= limit as usize => Err(Cause::TOO_MANY_STREAMS),
            _ => Ok(()),
        }
    }

    fn add_viewer(&mut self, room: &mut Room, context: &mut Context<'_>, index: usize, viewer: Leg) {
        let transmission = &mut self.active[index];
        let sender = transmission.request.member;
        context.plane.open_path(sender, viewer);
        transmission.viewers.get_or_insert_with(viewer, || ());
        (transmission.unwatched_until, self.unreceived_until) = (None, None);
        // A viewer can decode nothing before a key frame.
        transmission.ask_for_key_frame(context);
        let watched =
            ControlMessage::new(Kind::MediaReceptionNotification).with(field::USER, &room.member(viewer).user);
        let watched = transmission.subject.ssrcs.add_to(watched, context.policy.video_ssrc_field);
        // A sender waits only for its first viewer, and a crowd's Acks would drown its other messages.
        match transmission.viewers.len() {
            1 => room.send_reliably(context, sender, sender, watched),
            _ => room.send(context, sender, &watched),
        }
    }

    fn find(&self, subject: &Subject) -> Option<usize> {
        subject.find(self.active.iter().map(|transmission| &transmission.subject))
    }
}

impl Transmission {
    pub(super) fn ask_for_key_frame(&mut self, context: &mut Context<'_>) {
        self.key_frames.due =
            self.key_frames.asked_at.map(|last| last + KEY_FRAME_INTERVAL).filter(|next| *next > context.now);
        if let (None, Some(ssrc)) = (self.key_frames.due, self.subject.ssrcs.video) {
            self.key_frames.asked_at = Some(context.now);
            context.plane.request_key_frame(self.request.member, ssrc);
        }
    }

    /// The viewers have missed packets, and so need a key frame.
    pub(super) fn resume_reception(&mut self, room: &mut Room, context: &mut Context<'_>, viewers: &[u32]) {
        self.viewers = viewers.iter().map(|leg| (Leg(*leg), ())).filter(|(leg, ())| room.has(*leg)).collect();
        self.viewers.legs().for_each(|viewer| context.plane.open_path(self.request.member, viewer));
        self.unwatched_until = self.viewers.is_empty().then(|| context.now + context.policy.unwatched_time);
        self.ask_for_key_frame(context);
        room.others(self.request.member).for_each(|member| self.notify(room, context, member));
    }

    pub(super) fn notify(&self, room: &mut Room, context: &mut Context<'_>, to: Leg) {
        let is_sent = is_automatic(room, context) && self.viewers.contains(to);
        let mode = if is_sent { ReceptionMode::Automatic } else { ReceptionMode::Manual };
        let notification = self
            .message(Kind::MediaTransmissionNotification, context)
            .with(field::PERMISSION_TO_REQUEST, &room.member(to).may_ask())
            .with(field::RECEPTION_MODE, &mode);
        let notification = room.with_indicator(context, to, notification);
        room.send_reliably(context, to, self.request.member, notification);
    }
}

fn is_automatic(room: &Room, context: &Context<'_>) -> bool {
    context.policy.reception == ReceptionMode::Automatic || room.urgency.is_raised()
}
