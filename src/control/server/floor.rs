//! The floor control server (TS 24.380 6.3.4 and 6.3.5): one talker at a time.

use super::queue::Request;
use super::room::{Room, Verdict};
use super::{Context, Delivery, Inactive, Rules};
use crate::control::Ssrcs;
use crate::saved;
use crate::sip::Leg;
use crate::time::Moment;
use crate::wire::control::cause::Cause;
use crate::wire::control::{ControlMessage, Kind, field};
use crate::wire::rtp::Ssrc;

/// "G: Floor Idle" while there is no talker.
#[derive(Default)]
pub struct Floor {
    talker: Option<Talker>,
}

struct Talker {
    request: Request,
    ssrc: Ssrc,
    granted_at: Moment,
    /// When T1 or T2 could next expire. Packets move both, so they are worked out only then.
    check_at: Moment,
    /// T3, which runs in "G: pending Floor Revoke".
    grace_until: Option<Moment>,
}

impl Rules for Floor {
    fn grant(&mut self, room: &mut Room, context: &mut Context<'_>, request: Request, delivery: Delivery) -> Ssrcs {
        let ssrc = Room::choose_ssrc(context, room.member(request.member).proposed.audio, &[]);
        self.seat(room, context, (request, ssrc), delivery);
        Ssrcs { audio: Some(ssrc), video: None }
    }

    fn request(&mut self, room: &mut Room, context: &mut Context<'_>, request: Request, delivery: Delivery) {
        let Some(talker) = &mut self.talker else {
            self.grant(room, context, request, delivery);
            return;
        };
        let stays = talker.grace_until.is_none();
        if talker.request.member != request.member {
            if room.contend(context, request, stays.then_some(talker.request)) == Verdict::PreEmpt {
                talker.revoke(room, context, &Cause::PRE_EMPTED);
            } else if talker.is_past_talk_time(context) {
                talker.revoke(room, context, &Cause::BURST_TOO_LONG);
            }
        } else if stays {
            room.send(context, request.member, &room.with_indicator(context, request.member, talker.granted(context)));
        } else {
            room.refuse(context, request.member, &Cause::OTHER);
        }
    }

    fn follow_urgency(&mut self, room: &mut Room, context: &mut Context<'_>) {
        let Some(talker) = &mut self.talker else { return };
        let member = room.member(talker.request.member);
        talker.request.urgency = member.urgency;
        if !member.may_ask() {
            talker.revoke(room, context, &Cause::NO_PERMISSION);
        }
    }

    fn revoke_outranked(&mut self, room: &mut Room, context: &mut Context<'_>) {
        if let Some(talker) = self.talker.as_mut().filter(|talker| room.is_outranked(context, talker.request)) {
            talker.revoke(room, context, &Cause::PRE_EMPTED);
        }
    }

    fn handle_message(&mut self, room: &mut Room, context: &mut Context<'_>, from: Leg, message: &ControlMessage) {
        match message.kind {
            Kind::FloorRequest => {
                if let Some(request) = room.screen(context, from, message) {
                    self.request(room, context, request, Delivery::Once);
                }
            }
            Kind::FloorRelease => self.handle_release(room, context, from),
            Kind::FloorQueuePositionRequest => room.tell_position(context, from),
            _ => {}
        }
    }

    fn welcome(&mut self, room: &mut Room, context: &mut Context<'_>, member: Leg) {
        let Some(talker) = &self.talker else { return };
        if room.member(member).may_receive {
            context.plane.open_path(talker.request.member, member);
        }
        talker.announce(room, context, [member]);
    }

    fn forget(&mut self, room: &mut Room, context: &mut Context<'_>, member: Leg) {
        if self.senders().any(|talker| talker == member) {
            self.free(room, context);
        }
    }

    fn handle_timeout(&mut self, room: &mut Room, context: &mut Context<'_>) -> Option<Inactive> {
        let now = context.now;
        let talker = self.talker.as_mut().filter(|talker| talker.deadline() <= now)?;
        let activity = context.plane.activity(talker.request.member);
        let end_of_speech = activity.last.unwrap_or(talker.granted_at) + context.policy.end_of_speech_time;
        // T2 starts with the first packet, which may come at any time from now.
        let stop_talking = activity.first.unwrap_or(now) + context.policy.talk_time;
        if end_of_speech <= now || talker.grace_until.is_some_and(|until| until <= now) {
            self.free(room, context);
            return None;
        }
        // T2 shares the floor out, so the raiser of the call goes on while nobody else asks.
        let is_past_talk_time = stop_talking <= now;
        if is_past_talk_time && (room.has_waiting() || !talker.request.urgency.is_raised()) {
            talker.revoke(room, context, &Cause::BURST_TOO_LONG);
        }
        talker.check_at = if talker.grace_until.is_some() || is_past_talk_time {
            end_of_speech
        } else {
            end_of_speech.min(stop_talking)
        };
        None
    }

    fn deadline(&self) -> Option<Moment> {
        self.talker.as_ref().map(Talker::deadline)
    }

    fn senders(&self) -> impl Iterator<Item = Leg> {
        self.talker.iter().map(|talker| talker.request.member)
    }

    fn save(&self) -> Vec<saved::Sender> {
        Vec::from_iter(self.talker.as_ref().map(|talker| saved::Sender {
            request: talker.request.save(),
            ssrcs: [Some(talker.ssrc.0), None],
            viewers: Vec::new(),
            is_revoked: talker.grace_until.is_some(),
        }))
    }

    fn resume(&mut self, room: &mut Room, context: &mut Context<'_>, request: Request, sender: &saved::Sender) {
        let delivery = if sender.is_revoked { Delivery::InAnswer } else { Delivery::Repeated };
        self.seat(room, context, (request, Ssrc(sender.ssrcs[0].unwrap_or_default())), delivery);
        if let Some(talker) = self.talker.as_mut().filter(|_| sender.is_revoked) {
            talker.revoke(room, context, &Cause::OTHER);
        }
    }
}

impl Floor {
    fn seat(
        &mut self,
        room: &mut Room,
        context: &mut Context<'_>,
        (request, ssrc): (Request, Ssrc),
        delivery: Delivery,
    ) {
        // Clients of earlier releases choose their own SSRC, so the leg alone identifies the talker.
        context.plane.permit(request.member, Ssrcs::default());
        for listener in room.others(request.member).filter(|leg| room.member(*leg).may_receive) {
            context.plane.open_path(request.member, listener);
        }
        let check_at = context.now + context.policy.end_of_speech_time.min(context.policy.talk_time);
        let talker = Talker { request, ssrc, granted_at: context.now, check_at, grace_until: None };
        room.deliver_grant(context, request.member, talker.granted(context), delivery);
        talker.announce(room, context, room.others(request.member));
        self.talker = Some(talker);
    }

    fn handle_release(&mut self, room: &mut Room, context: &mut Context<'_>, from: Leg) {
        room.withdraw(context, from);
        match &self.talker {
            Some(talker) if talker.request.member == from => self.free(room, context),
            Some(talker) => talker.announce(room, context, [from]),
            None => room.send_idle(context, [from]),
        }
    }

    /// The next in the queue is granted with no Floor Idle in between.
    fn free(&mut self, room: &mut Room, context: &mut Context<'_>) {
        let Some(talker) = self.talker.take() else { return };
        match room.vacate(context, talker.request.member) {
            Some(next) => drop(self.grant(room, context, next, Delivery::Repeated)),
            None => room.fall_idle(context),
        }
    }
}

impl Talker {
    /// Floor Granted, with the time that is left.
    fn granted(&self, context: &Context<'_>) -> ControlMessage {
        let talked = context.plane.activity(self.request.member).first.map(|first| context.now.since(first));
        let left = context.policy.talk_time.saturating_sub(talked.unwrap_or_default());
        ControlMessage::new(Kind::FloorGranted)
            .with(field::DURATION, &u16::try_from(left.as_secs()).unwrap_or(u16::MAX))
            .with(field::PRIORITY, &self.request.priority)
            .with(field::AUDIO_SSRC, &self.ssrc)
    }

    fn is_past_talk_time(&self, context: &Context<'_>) -> bool {
        let first = context.plane.activity(self.request.member).first;
        first.is_some_and(|first| context.now.since(first) >= context.policy.talk_time)
    }

    /// Floor Taken. Nothing else would make up for a lost one, so it asks for an Ack.
    fn announce(&self, room: &mut Room, context: &mut Context<'_>, to: impl IntoIterator<Item = Leg>) {
        let sequence = room.next_sequence();
        for listener in to {
            let taken = ControlMessage::new(Kind::FloorTaken)
                .with(field::SENDER, &room.member(self.request.member).user)
                .with(field::PERMISSION_TO_REQUEST, &room.member(listener).may_ask())
                .with(field::SEQUENCE, &sequence);
            let taken = room.with_indicator(context, listener, taken).with(field::AUDIO_SSRC, &self.ssrc);
            room.send_reliably(context, listener, self.request.member, taken);
        }
    }

    fn revoke(&mut self, room: &mut Room, context: &mut Context<'_>, cause: &Cause) {
        if self.grace_until.is_none() {
            self.grace_until = Some(context.now + context.policy.grace_time);
            room.send_revoke(context, self.request.member, room.revoked(cause));
        }
    }

    fn deadline(&self) -> Moment {
        self.grace_until.map_or(self.check_at, |until| until.min(self.check_at))
    }
}
