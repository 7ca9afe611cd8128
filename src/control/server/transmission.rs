//! The transmission control server (TS 24.581 6.3.4 and 6.3.5): who may send video.

use super::queue::Request;
use super::reception::KeyFrames;
use super::repeats::REPEAT_INTERVAL;
use super::room::{REVOKE_SENDINGS, Room, Verdict};
use super::{Context, Delivery, Inactive, Rules};
use crate::control::{Ssrcs, Subject};
use crate::saved;
use crate::sip::{Leg, LegMap};
use crate::time::{Moment, earliest};
use crate::wire::control::cause::Cause;
use crate::wire::control::{ControlMessage, Kind, field};

/// "G: Transmit Idle" while there is none.
#[derive(Default)]
pub struct Transmissions {
    /// In the order of their grants.
    pub(super) active: Vec<Transmission>,
    /// T5.
    pub(super) unreceived_until: Option<Moment>,
}

pub struct Transmission {
    pub request: Request,
    pub subject: Subject,
    pub viewers: LegMap<()>,
    pub key_frames: KeyFrames,
    /// T11.
    pub unwatched_until: Option<Moment>,
    /// In "G: pending Transmission Revoke", when we stop waiting for the sender to end it.
    revoked_until: Option<Moment>,
}

impl Rules for Transmissions {
    fn grant(&mut self, room: &mut Room, context: &mut Context<'_>, request: Request, delivery: Delivery) -> Ssrcs {
        let member = room.member(request.member);
        let mut taken: Vec<_> = self.active.iter().map(|transmission| transmission.subject.ssrcs).collect();
        let audio = Some(Room::choose_ssrc(context, member.proposed.audio, &taken));
        taken.push(Ssrcs { audio, video: None });
        let ssrcs = Ssrcs { audio, video: Some(Room::choose_ssrc(context, member.proposed.video, &taken)) };
        self.begin(room, context, (request, ssrcs), delivery);
        self.announce(room, context, self.active.len() - 1);
        ssrcs
    }

    fn request(&mut self, room: &mut Room, context: &mut Context<'_>, request: Request, delivery: Delivery) {
        let from = request.member;
        match self.sent_by(from).map(|index| &self.active[index]) {
            Some(own) if own.revoked_until.is_some() => room.refuse(context, from, &Cause::OTHER),
            Some(own) => room.send(context, from, &room.with_indicator(context, from, own.granted(context))),
            None if self.active.len() < context.policy.video_senders => {
                _ = self.grant(room, context, request, delivery)
            }
            None => self.contend(room, context, request),
        }
    }

    fn follow_urgency(&mut self, room: &mut Room, context: &mut Context<'_>) {
        for transmission in &mut self.active {
            let member = room.member(transmission.request.member);
            transmission.request.urgency = member.urgency;
            if !member.may_ask() {
                transmission.revoke(room, context, room.revoked(&Cause::NO_PERMISSION));
            }
        }
        if room.urgency.is_raised() {
            (0..self.active.len()).for_each(|index| self.show_to_all(room, context, index));
        }
    }

    fn revoke_outranked(&mut self, room: &mut Room, context: &mut Context<'_>) {
        if let Some(weakest) = self.weakest().filter(|weakest| room.is_outranked(context, weakest.request)) {
            weakest.revoke(room, context, room.revoked(&Cause::PRE_EMPTED));
        }
    }

    fn handle_message(&mut self, room: &mut Room, context: &mut Context<'_>, from: Leg, message: &ControlMessage) {
        match message.kind {
            Kind::TransmissionRequest => drop(self.handle_request(room, context, from, message, Delivery::Once)),
            Kind::TransmissionEndRequest | Kind::TransmissionRelease => self.handle_end_request(room, context, from),
            Kind::TransmissionEndResponse => {
                if let Some(index) = self.sent_by(from).filter(|index| self.active[*index].revoked_until.is_some()) {
                    self.end(room, context, index);
                }
            }
            Kind::QueuePositionRequest => room.tell_position(context, from),
            Kind::ReceiveMediaRequest => self.handle_receive_request(room, context, from, message),
            Kind::MediaReceptionEndRequest => self.handle_reception_end_request(room, context, from, message),
            Kind::RemoteTransmissionRequest | Kind::RemoteTransmissionCancelRequest => {
                self.handle_remote_request(room, context, from, message);
            }
            _ => {}
        }
    }

    fn welcome(&mut self, room: &mut Room, context: &mut Context<'_>, member: Leg) {
        (0..self.active.len()).for_each(|index| self.introduce(room, context, index, member));
    }

    fn forget(&mut self, room: &mut Room, context: &mut Context<'_>, member: Leg) {
        (0..self.active.len()).for_each(|index| self.remove_viewer(context, index, member));
        if let Some(index) = self.sent_by(member) {
            self.end(room, context, index);
        }
    }

    fn handle_timeout(&mut self, room: &mut Room, context: &mut Context<'_>) -> Option<Inactive> {
        let now = context.now;
        while let Some(index) = self.active.iter().position(|t| t.revoked_until.is_some_and(|until| until <= now)) {
            self.end(room, context, index);
        }
        for transmission in &mut self.active {
            if now.expires(&mut transmission.key_frames.due) {
                transmission.ask_for_key_frame(context);
            }
            if now.expires(&mut transmission.unwatched_until) {
                let end = transmission.message(Kind::TransmissionEndRequest, context);
                transmission.revoke(room, context, end.with(field::CAUSE, &Cause::NO_RECEIVER));
            }
        }
        if !now.expires(&mut self.unreceived_until) {
            return None;
        }
        self.restart_reception_timer(context);
        Some(Inactive)
    }

    fn deadline(&self) -> Option<Moment> {
        let timers = self.active.iter().flat_map(|transmission| {
            [transmission.unwatched_until, transmission.revoked_until, transmission.key_frames.due]
        });
        earliest(timers.chain([self.unreceived_until]))
    }

    fn senders(&self) -> impl Iterator<Item = Leg> {
        self.active.iter().map(|transmission| transmission.request.member)
    }

    fn save(&self) -> Vec<saved::Sender> {
        Vec::from_iter(self.active.iter().map(|transmission| saved::Sender {
            request: transmission.request.save(),
            ssrcs: transmission.subject.ssrcs.save(),
            viewers: transmission.viewers.iter().map(|(Leg(viewer), ())| viewer).collect(),
            is_revoked: transmission.revoked_until.is_some(),
        }))
    }

    fn resume(&mut self, room: &mut Room, context: &mut Context<'_>, request: Request, sender: &saved::Sender) {
        let delivery = if sender.is_revoked { Delivery::InAnswer } else { Delivery::Repeated };
        self.begin(room, context, (request, Ssrcs::resume(sender.ssrcs)), delivery);
        let Some(transmission) = self.active.last_mut() else { return };
        transmission.resume_reception(room, context, &sender.viewers);
        if sender.is_revoked {
            transmission.revoke(room, context, room.revoked(&Cause::OTHER));
        }
    }
}

impl Transmissions {
    fn begin(
        &mut self,
        room: &mut Room,
        context: &mut Context<'_>,
        (request, ssrcs): (Request, Ssrcs),
        delivery: Delivery,
    ) {
        let subject = Subject { user: Some(room.member(request.member).user.clone()), ssrcs };
        let transmission = Transmission {
            request,
            subject,
            viewers: LegMap::default(),
            key_frames: KeyFrames::default(),
            unwatched_until: None,
            revoked_until: None,
        };

        context.plane.permit(request.member, ssrcs);
        room.deliver_grant(context, request.member, transmission.granted(context), delivery);
        self.active.reserve_exact(1);
        self.active.push(transmission);
    }

    /// Says whether the member now has permission.
    fn handle_request(
        &mut self,
        room: &mut Room,
        context: &mut Context<'_>,
        from: Leg,
        message: &ControlMessage,
        delivery: Delivery,
    ) -> bool {
        let Some(request) = room.screen(context, from, message) else { return false };
        self.request(room, context, request, delivery);
        self.sent_by(from).is_some_and(|index| self.active[index].revoked_until.is_none())
    }

    /// The transmission to pre-empt. A place that is already being freed needs no second victim. Among equals the
    /// latest goes.
    fn weakest(&mut self) -> Option<&mut Transmission> {
        let is_freeing = self.active.iter().any(|transmission| transmission.revoked_until.is_some());
        self.active.iter_mut().rev().min_by_key(|transmission| transmission.request.rank()).filter(|_| !is_freeing)
    }

    fn contend(&mut self, room: &mut Room, context: &mut Context<'_>, request: Request) {
        let weakest = self.weakest();
        let verdict = room.contend(context, request, weakest.as_ref().map(|weakest| weakest.request));
        if let (Verdict::PreEmpt, Some(weakest)) = (verdict, weakest) {
            weakest.revoke(room, context, room.revoked(&Cause::PRE_EMPTED));
        }
    }

    fn handle_end_request(&mut self, room: &mut Room, context: &mut Context<'_>, from: Leg) {
        if let Some(index) = self.sent_by(from) {
            room.send(context, from, &self.active[index].message(Kind::TransmissionEndResponse, context));
            return self.end(room, context, index);
        }
        // The server's text sends no response here, yet the client waits for one.
        room.withdraw(context, from);
        room.send(context, from, &ControlMessage::new(Kind::TransmissionEndResponse));
        if self.active.is_empty() {
            room.send_idle(context, [from]);
        }
        self.active.iter().for_each(|transmission| transmission.notify(room, context, from));
    }

    /// TS 24.581 gives only the codings; the procedure follows TS 23.281 7.7.1.3.7.
    fn handle_remote_request(
        &mut self,
        room: &mut Room,
        context: &mut Context<'_>,
        from: Leg,
        message: &ControlMessage,
    ) {
        let user = message.get(field::USER).filter(|_| room.member(from).may_direct);
        let target = room.others(from).find(|leg| Some(&room.member(*leg).user) == user.as_ref());
        let (response, succeeded) = if message.kind == Kind::RemoteTransmissionRequest {
            let request = ControlMessage::new(Kind::TransmissionRequest);
            let granted =
                target.is_some_and(|target| self.handle_request(room, context, target, &request, Delivery::Repeated));
            (Kind::RemoteTransmissionResponse, granted)
        } else {
            let index = target.and_then(|target| self.sent_by(target));
            if let Some(index) = index {
                self.active[index].revoke(room, context, room.revoked(&Cause::TERMINATE));
            }
            (Kind::RemoteTransmissionCancelResponse, index.is_some())
        };
        room.send(context, from, &ControlMessage::new(response).with(field::RESULT, &succeeded));
    }

    fn end(&mut self, room: &mut Room, context: &mut Context<'_>, index: usize) {
        let ended = self.active.remove(index);
        let next = room.vacate(context, ended.request.member);
        self.announce_end(room, context, &ended);
        match next {
            Some(next) => drop(self.grant(room, context, next, Delivery::Repeated)),
            None if self.active.is_empty() => room.fall_idle(context),
            None => {}
        }
    }

    fn sent_by(&self, member: Leg) -> Option<usize> {
        self.active.iter().position(|transmission| transmission.request.member == member)
    }
}

impl Transmission {
    /// A message that names this transmission.
    pub fn message(&self, kind: Kind, context: &Context<'_>) -> ControlMessage {
        self.subject.message(kind, context.policy.video_ssrc_field)
    }

    fn granted(&self, context: &Context<'_>) -> ControlMessage {
        let granted = ControlMessage::new(Kind::TransmissionGranted).with(field::PRIORITY, &self.request.priority);
        self.subject.ssrcs.add_to(granted, context.policy.video_ssrc_field)
    }

    /// Its media is still forwarded until the sender ends it or we give up.
    fn revoke(&mut self, room: &mut Room, context: &mut Context<'_>, message: ControlMessage) {
        if self.revoked_until.is_none() {
            self.revoked_until = Some(context.now + REPEAT_INTERVAL * REVOKE_SENDINGS.into());
            room.send_revoke(context, self.request.member, message);
        }
    }
}
