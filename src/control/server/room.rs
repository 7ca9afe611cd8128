//! What floor control and transmission control have in common: the members, the rule for a request
//! that must wait, and the idle state.

use std::time::Duration;

use rand::RngExt;

use super::queue::{Queue, Request};
use super::repeats::{REPEAT_INTERVAL, Repeats};
use super::{Context, Delivery, Inactive, Member};
use crate::control::Ssrcs;
use crate::saved;
use crate::sip::{Leg, LegMap};
use crate::time::{Moment, earliest};
use crate::wire::control::cause::Cause;
use crate::wire::control::field::{self, Indicator};
use crate::wire::control::{ControlMessage, Kind, Priority, Protocol, QueuePosition};
use crate::wire::identity::Identity;
use crate::wire::rtp::Ssrc;
use crate::wire::urgency::Urgency;

/// C4 and C6 of TS 24.581; C20 of TS 24.380.
const SENDINGS: u8 = 3;
pub const REVOKE_SENDINGS: u8 = 5;
/// C2 of TS 24.581; C7 of TS 24.380.
const IDLE_SENDINGS: u8 = 10;
/// RTP may trail the message that ends it.
const TRAILING_MEDIA: Duration = Duration::from_millis(500);
/// A turn costs messages to everyone. So in a group a member gets four a second, after a burst of as many.
const TURN_COST: Duration = Duration::from_millis(250);
const TURN_CREDIT: Duration = Duration::from_secs(1);

/// A sequence number is saved to this grain, and is resumed so far past any that was sent but not saved.
const SEQUENCE_GRAIN: u16 = 64;
const SEQUENCE_STEP: u16 = 4096;
/// A store that is restored resumes one saved call twice. So the step also grows with the time of day, faster than a
/// call counts, up to this much. The sum stays below half of the numbers, and so counts as ahead.
const SEQUENCE_SPREAD: u128 = 16384;
const SEQUENCE_TICK: Duration = Duration::from_millis(16);

/// The messages that mean the same in both protocols.
pub struct Vocabulary {
    pub granted: Kind,
    pub refused: Kind,
    pub revoked: Kind,
    pub position: Kind,
    pub idle: Kind,
    pub queue_full: Cause,
}

const FLOOR: &Vocabulary = &Vocabulary {
    granted: Kind::FloorGranted,
    refused: Kind::FloorDeny,
    revoked: Kind::FloorRevoke,
    position: Kind::FloorQueuePositionInfo,
    idle: Kind::FloorIdle,
    queue_full: Cause::QUEUE_FULL,
};

const TRANSMISSION: &Vocabulary = &Vocabulary {
    granted: Kind::TransmissionGranted,
    refused: Kind::TransmissionRejected,
    revoked: Kind::TransmissionRevoked,
    position: Kind::QueuePositionInfo,
    idle: Kind::TransmissionIdle,
    queue_full: Cause::TAKEN,
};

pub struct Room {
    pub protocol: Protocol,
    pub urgency: Urgency,
    seats: LegMap<Seat>,
    queue: Queue,
    sequence: u16,
    pub repeats: Repeats,
    idle: Option<Idle>,
}

struct Seat {
    member: Member,
    last_sent_until: Option<Moment>,
    /// Each turn puts this off by `TURN_COST`.
    rested_at: Moment,
}

impl Seat {
    fn new(member: Member) -> Self {
        Self { member, last_sent_until: None, rested_at: Moment::START }
    }
}

struct Idle {
    repeat_at: Option<Moment>,
    repeats_left: u8,
    inactive_at: Moment,
}

/// What becomes of a request while the limit on senders is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It is queued, and the weakest sender is to be revoked.
    PreEmpt,
    /// It is queued or refused, and the member has been told.
    Settled,
}

impl Room {
    pub fn new(protocol: Protocol, urgency: Urgency, members: impl IntoIterator<Item = (Leg, Member)>) -> Self {
        let seats = members.into_iter().map(|(leg, member)| (leg, Seat::new(member))).collect();
        Self { protocol, urgency, seats, queue: Queue::default(), sequence: 0, repeats: Repeats::default(), idle: None }
    }

    pub fn seat(&mut self, leg: Leg, member: Member) {
        self.seats.get_or_insert_with(leg, || Seat::new(member));
    }

    pub fn unseat(&mut self, context: &mut Context<'_>, leg: Leg) {
        self.withdraw(context, leg);
        self.repeats.forget(leg);
        self.seats.remove(leg);
    }

    /// Refuses the waiting requests of members who may no longer ask. Gives, as they now are, the others that this
    /// changes.
    pub fn set_urgency(
        &mut self,
        context: &mut Context<'_>,
        call: Urgency,
        of_user: impl Fn(&Identity) -> Urgency,
    ) -> Vec<Request> {
        self.urgency = call;
        self.seats.values_mut().for_each(|seat| seat.member.urgency = of_user(&seat.member.user));
        let waiting = self.queue.requests().iter().map(|request| request.member);
        for listener in Vec::from_iter(waiting.filter(|leg| !self.member(*leg).may_ask())) {
            self.withdraw(context, listener);
            self.refuse(context, listener, &Cause::RECEIVE_ONLY);
        }
        let changed = |old: &Request| Some(self.request_of(old.member, old.priority)).filter(|new| new != old);
        self.queue.requests().iter().filter_map(changed).collect()
    }

    pub fn has_waiting(&self) -> bool {
        !self.queue.requests().is_empty()
    }

    /// Whether the first request in the queue pre-empts this sender's.
    pub fn is_outranked(&self, context: &Context<'_>, sender: Request) -> bool {
        self.queue.requests().first().is_some_and(|first| strength(context, *first) > strength(context, sender))
    }

    /// At no more than the member's own priority.
    pub fn request_of(&self, leg: Leg, wanted: Priority) -> Request {
        let member = self.member(leg);
        Request { member: leg, urgency: member.urgency, priority: wanted.min(member.max_priority) }
    }

    pub fn has(&self, leg: Leg) -> bool {
        self.seats.contains(leg)
    }

    pub fn words(&self) -> &'static Vocabulary {
        if self.protocol == Protocol::Floor { FLOOR } else { TRANSMISSION }
    }

    pub fn member(&self, leg: Leg) -> &Member {
        &self.seats.get(leg).expect("whoever leaves is forgotten by the queue and the rules").member
    }

    pub fn legs(&self) -> impl Iterator<Item = Leg> + use<> {
        self.seats.legs()
    }

    /// The members that are to hear of, or from, `sender`.
    pub fn others(&self, sender: Leg) -> impl Iterator<Item = Leg> + use<> {
        self.legs().filter(move |leg| *leg != sender)
    }

    pub fn send(&self, context: &mut Context<'_>, to: Leg, message: &ControlMessage) {
        context.plane.send_control(to, message.write(self.member(to).header_ssrc));
    }

    /// Floor messages always say what kind of call this is; in TS 24.581 a normal call need not.
    pub fn with_indicator(&self, context: &Context<'_>, to: Leg, message: ControlMessage) -> ControlMessage {
        match (self.protocol, context.policy.indicator.with_urgency(self.urgency)) {
            (Protocol::Floor, indicator) if self.member(to).queueing => {
                message.with(field::INDICATOR, &indicator.with_queueing())
            }
            (Protocol::Floor, indicator) => message.with(field::INDICATOR, &indicator),
            (_, Indicator::NORMAL) => message,
            (_, indicator) => message.with(field::INDICATOR, &indicator),
        }
    }

    /// Sends the message until it is acknowledged, in place of an earlier one like it.
    pub fn send_reliably(&mut self, context: &mut Context<'_>, to: Leg, subject: Leg, message: ControlMessage) {
        self.send_repeatedly(context, to, subject, message.wanting_ack(), SENDINGS);
    }

    pub fn deliver_grant(&mut self, context: &mut Context<'_>, to: Leg, granted: ControlMessage, delivery: Delivery) {
        self.idle = None;
        self.repeats.stop_about(to);
        let granted = self.with_indicator(context, to, granted);
        match delivery {
            Delivery::InAnswer => {}
            Delivery::Once => self.send(context, to, &granted),
            Delivery::Repeated => self.send_repeatedly(context, to, to, granted, SENDINGS),
        }
    }

    pub fn send_revoke(&mut self, context: &mut Context<'_>, to: Leg, message: ControlMessage) {
        self.stop_repeats_to(to, to, self.words().granted);
        let message = self.with_indicator(context, to, message);
        self.send_repeatedly(context, to, to, message, REVOKE_SENDINGS);
    }

    pub fn revoked(&self, cause: &Cause) -> ControlMessage {
        ControlMessage::new(self.words().revoked).with(field::CAUSE, cause)
    }

    pub fn refuse(&self, context: &mut Context<'_>, to: Leg, cause: &Cause) {
        let refusal = ControlMessage::new(self.words().refused).with(field::CAUSE, cause);
        self.send(context, to, &self.with_indicator(context, to, refusal));
    }

    pub fn stop_repeats_to(&mut self, to: Leg, subject: Leg, kind: Kind) {
        self.repeats.stop_to(to, |about, message| (about, message.kind) == (subject, kind));
    }

    /// The request in `message`, unless the member must rest, or may not send at all and has been told so.
    pub fn screen(&self, context: &mut Context<'_>, from: Leg, message: &ControlMessage) -> Option<Request> {
        let member = self.member(from);
        let cause = match (self.seats.len(), member.may_ask()) {
            (_, false) => Cause::RECEIVE_ONLY,
            (0 | 1, _) => Cause::ONLY_ONE_PARTICIPANT,
            // It will repeat its request.
            (3.., _) if self.seats.get(from)?.rested_at > context.now + TURN_CREDIT => return None,
            _ => return Some(self.request_of(from, message.get(field::PRIORITY).unwrap_or_default())),
        };
        self.refuse(context, from, &cause);
        None
    }

    /// 6.3.5.4.4 of both specifications. `weakest` is the lowest in rank among the senders that
    /// are not being revoked already.
    pub fn contend(&mut self, context: &mut Context<'_>, request: Request, weakest: Option<Request>) -> Verdict {
        if self.queue.requests().contains(&request) {
            self.tell_position_if_negotiated(context, request.member);
            return Verdict::Settled;
        }
        let former_place = self.queue.remove(request.member);
        let strength = |request: Request| strength(context, request);
        let mut rivals = weakest.iter().chain(self.queue.requests());
        let pre_empts =
            strength(request) > (Urgency::Normal, false) && rivals.all(|rival| strength(*rival) < strength(request));
        let is_full = self.queue.requests().len() >= context.policy.queue_size.min(Queue::MAX_SIZE);
        let refusal = if pre_empts {
            None
        } else if !self.member(request.member).queueing {
            Some(&Cause::TAKEN)
        } else if is_full {
            Some(&self.words().queue_full)
        } else {
            None
        };
        let place = match refusal {
            None => Some(self.queue.insert(request)),
            Some(cause) => {
                self.refuse(context, request.member, cause);
                None
            }
        };
        self.tell_positions_from(context, place.into_iter().chain(former_place).min());
        if pre_empts { Verdict::PreEmpt } else { Verdict::Settled }
    }

    /// The member no longer wants to send: takes it off the queue, and stops warning it off.
    pub fn withdraw(&mut self, context: &mut Context<'_>, member: Leg) {
        self.stop_repeats_to(member, member, self.words().revoked);
        let place = self.queue.remove(member);
        self.tell_positions_from(context, place);
    }

    /// Ends a member's permission, and gives the request that is next.
    pub fn vacate(&mut self, context: &mut Context<'_>, sender: Leg) -> Option<Request> {
        context.plane.forbid(sender);
        self.repeats.stop_about(sender);
        if let Some(seat) = self.seats.get_mut(sender) {
            (seat.last_sent_until, seat.rested_at) = (Some(context.now), seat.rested_at.max(context.now) + TURN_COST);
        }
        self.next_in_queue(context)
    }

    pub fn next_in_queue(&mut self, context: &mut Context<'_>) -> Option<Request> {
        let next = *self.queue.requests().first()?;
        self.withdraw(context, next.member);
        Some(next)
    }

    pub fn tell_position(&self, context: &mut Context<'_>, to: Leg) {
        let info: (QueuePosition, Priority) = self.queue.position(to);
        let message = ControlMessage::new(self.words().position).with(field::QUEUE_INFO, &info);
        self.send(context, to, &self.with_indicator(context, to, message));
    }

    /// "U: not permitted but sends media". In an idle call, only a former sender is told.
    pub fn warn_off(&mut self, context: &mut Context<'_>, member: Leg, is_taken: bool) {
        let is_rogue = match self.seats.get(member).and_then(|seat| seat.last_sent_until) {
            Some(ended) => context.now.since(ended) > TRAILING_MEDIA,
            None => is_taken,
        };
        let revoked = self.words().revoked;
        if is_rogue && !self.repeats.has(member, revoked) {
            self.send_revoke(context, member, self.revoked(&Cause::NO_PERMISSION));
        }
    }

    /// Nobody sends any more: says so to all, and starts the inactivity timer.
    pub fn fall_idle(&mut self, context: &mut Context<'_>) {
        self.idle = Some(Idle {
            repeat_at: Some(context.now + REPEAT_INTERVAL),
            repeats_left: IDLE_SENDINGS - 1,
            inactive_at: context.now + context.policy.hang_time,
        });
        self.send_idle(context, self.legs());
    }

    pub fn send_idle(&mut self, context: &mut Context<'_>, to: impl IntoIterator<Item = Leg>) {
        let idle = ControlMessage::new(self.words().idle).with(field::SEQUENCE, &self.next_sequence());
        for leg in to {
            self.send(context, leg, &self.with_indicator(context, leg, idle.clone()));
        }
    }

    pub fn save(&self, senders: Vec<saved::Sender>) -> saved::Turns {
        let queue = self.queue.requests().iter().map(|request| request.save()).collect();
        saved::Turns { sequence: self.sequence - self.sequence % SEQUENCE_GRAIN, senders, queue }
    }

    pub fn resume(&mut self, turns: &saved::Turns, unix_time: Duration) {
        let spread = (unix_time.as_millis() / SEQUENCE_TICK.as_millis() % SEQUENCE_SPREAD) as u16;
        self.sequence = turns.sequence.wrapping_add(SEQUENCE_GRAIN + SEQUENCE_STEP + spread);
        for request in &turns.queue {
            if let Some(request) = Request::resume(*request, self) {
                self.queue.insert(request);
            }
        }
    }

    /// Nearly everyone knows already, and all calls come at once, so it is repeated only once.
    pub fn resume_idle(&mut self, context: &mut Context<'_>) {
        self.fall_idle(context);
        if let Some(idle) = &mut self.idle {
            idle.repeats_left = 1;
        }
    }

    pub fn next_sequence(&mut self) -> u16 {
        self.sequence = self.sequence.wrapping_add(1);
        self.sequence
    }

    /// The proposed SSRC if it is free, since end-to-end SRTP rules out changing it; else a new one.
    pub fn choose_ssrc(context: &mut Context<'_>, proposed: Option<Ssrc>, taken: &[Ssrcs]) -> Ssrc {
        let mut ssrc = proposed.unwrap_or_else(|| Ssrc(context.random.random()));
        while taken.iter().any(|ssrcs| ssrcs.contains(ssrc)) {
            ssrc = Ssrc(context.random.random());
        }
        ssrc
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) -> Option<Inactive> {
        self.send_due_repeats(context);
        let idle = self.idle.as_mut()?;
        if idle.inactive_at <= context.now {
            idle.inactive_at = context.now + context.policy.hang_time;
            return Some(Inactive);
        }
        if context.now.expires(&mut idle.repeat_at) {
            idle.repeats_left -= 1;
            idle.repeat_at = (idle.repeats_left > 0).then(|| context.now + REPEAT_INTERVAL);
            self.send_idle(context, self.legs());
        }
        None
    }

    pub fn deadline(&self) -> Option<Moment> {
        let idle = self.idle.iter().flat_map(|idle| [idle.repeat_at, Some(idle.inactive_at)]);
        earliest(idle.chain([self.repeats.deadline()]))
    }

    fn send_repeatedly(
        &mut self,
        context: &mut Context<'_>,
        to: Leg,
        subject: Leg,
        message: ControlMessage,
        sendings: u8,
    ) {
        self.send(context, to, &message);
        self.stop_repeats_to(to, subject, message.kind);
        self.repeats.add(context.now, to, subject, message, sendings - 1);
    }

    fn send_due_repeats(&mut self, context: &mut Context<'_>) {
        while let Some((to, message)) = self.repeats.next_due(context.now) {
            // Media is what acknowledges a grant.
            match message.kind == self.words().granted && context.plane.activity(to).first.is_some() {
                true => self.stop_repeats_to(to, to, message.kind),
                false => self.send(context, to, &message),
            }
        }
    }

    fn tell_positions_from(&self, context: &mut Context<'_>, place: Option<usize>) {
        for waiting in place.and_then(|place| self.queue.requests().get(place..)).unwrap_or_default() {
            self.tell_position_if_negotiated(context, waiting.member);
        }
    }

    fn tell_position_if_negotiated(&self, context: &mut Context<'_>, to: Leg) {
        if self.member(to).queueing {
            self.tell_position(context, to);
        }
    }

    #[cfg(test)]
    pub fn waiting(&self) -> &[Request] {
        self.queue.requests()
    }
}

/// A request pre-empts only a sender of less strength.
fn strength(context: &Context<'_>, request: Request) -> (Urgency, bool) {
    (request.urgency, request.priority >= context.policy.pre_emptive_priority)
}
