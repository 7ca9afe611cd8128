//! The controlling function's side. The two arbiters share the [`Room`]: members, queue and repeats.

mod floor;
mod queue;
mod reception;
mod repeats;
mod room;
mod transmission;

use std::time::Duration;

use rand::rngs::StdRng;

use self::floor::Floor;
use self::queue::Request;
use self::room::Room;
use self::transmission::Transmissions;
use super::Ssrcs;
use crate::saved;
use crate::sip::Leg;
use crate::time::{Moment, earliest};
use crate::wire::control::field::Indicator;
use crate::wire::control::{ControlMessage, Field, Priority, Protocol, ReceptionMode, Source, field};
use crate::wire::identity::Identity;
use crate::wire::rtp::Ssrc;
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;

/// The operator's choices, where the standard leaves them to configuration or local policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    /// Inactivity: T1 of TS 24.581, T4 of TS 24.380.
    pub hang_time: Duration,
    /// T5 of TS 24.581. `None` keeps a call in which nobody receives.
    pub reception_hang_time: Option<Duration>,
    /// T11 of TS 24.581.
    pub unwatched_time: Duration,
    /// T1 of TS 24.380.
    pub end_of_speech_time: Duration,
    /// T2 of TS 24.380.
    pub talk_time: Duration,
    /// T3 of TS 24.380.
    pub grace_time: Duration,
    /// The limit of Cx.
    pub video_senders: usize,
    pub reception: ReceptionMode,
    pub queue_size: usize,
    /// A request of at least this priority displaces a sender below it.
    pub pre_emptive_priority: Priority,
    pub video_ssrc_field: Field<Ssrc>,
    /// What kind of call it is.
    pub indicator: Indicator,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            hang_time: Duration::from_secs(30),
            reception_hang_time: None,
            unwatched_time: Duration::from_secs(10),
            end_of_speech_time: Duration::from_secs(4),
            talk_time: Duration::from_secs(30),
            grace_time: Duration::from_secs(3),
            video_senders: 2,
            reception: ReceptionMode::Manual,
            queue_size: 10,
            pre_emptive_priority: Priority(200),
            video_ssrc_field: field::VIDEO_SSRC,
            indicator: Indicator::NORMAL,
        }
    }
}

/// A participant, as signalling has negotiated it.
#[derive(Clone, Debug)]
pub struct Member {
    pub user: Identity,
    /// Goes into the header of what we send it.
    pub header_ssrc: Ssrc,
    pub queueing: bool,
    pub max_priority: Priority,
    /// What its own user has raised.
    pub urgency: Urgency,
    pub may_send: bool,
    pub may_receive: bool,
    /// May start and stop another member's transmission.
    pub may_direct: bool,
    /// The SSRCs of its SDP, which it keeps if they are free.
    pub proposed: Ssrcs,
    /// The limit of C9.
    pub max_streams: Option<u32>,
}

impl Member {
    /// One who has raised the call is heard even in a broadcast.
    fn may_ask(&self) -> bool {
        self.may_send || self.urgency.is_raised()
    }
}

/// When a sender's RTP has arrived since it was permitted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    pub first: Option<Moment>,
    pub last: Option<Moment>,
}

/// What an arbiter asks of the relay. A change takes effect before any later packet is forwarded.
pub trait Plane {
    fn send_control(&mut self, to: Leg, datagram: Vec<u8>);
    /// Accepts RTP from `sender`: with these SSRCs, or with any where none is given.
    fn permit(&mut self, sender: Leg, ssrcs: Ssrcs);
    /// Stops accepting it, and closes its paths.
    fn forbid(&mut self, sender: Leg);
    fn open_path(&mut self, from: Leg, to: Leg);
    fn close_path(&mut self, from: Leg, to: Leg);
    fn request_key_frame(&mut self, sender: Leg, ssrc: Ssrc);
    fn activity(&self, sender: Leg) -> Activity;
}

pub struct Context<'a> {
    pub now: Moment,
    pub random: &'a mut StdRng,
    pub plane: &'a mut dyn Plane,
    pub policy: &'a Policy,
}

/// The request to send that an INVITE carries.
#[derive(Clone, Copy, Debug)]
pub struct ImplicitRequest {
    pub member: Leg,
    pub delivery: Delivery,
}

/// How a member learns of its grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// By `mc_granted` in the SDP answer.
    InAnswer,
    /// By one message: the member repeats its request if that is lost.
    Once,
    /// By a message that is repeated until media comes: the member has stopped asking.
    Repeated,
}

/// The inactivity timer has expired. Signalling decides what follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inactive;

pub struct Arbiter {
    room: Room,
    machine: Machine,
}

enum Machine {
    Floor(Floor),
    Transmissions(Transmissions),
}

/// What differs between the two protocols.
trait Rules {
    fn grant(&mut self, room: &mut Room, context: &mut Context<'_>, request: Request, delivery: Delivery) -> Ssrcs;
    fn request(&mut self, room: &mut Room, context: &mut Context<'_>, request: Request, delivery: Delivery);
    /// The urgency of the call or of some of its members has changed.
    fn follow_urgency(&mut self, room: &mut Room, context: &mut Context<'_>);
    /// Revokes a sender whom the first request in the queue has come to pre-empt.
    fn revoke_outranked(&mut self, room: &mut Room, context: &mut Context<'_>);
    fn handle_message(&mut self, room: &mut Room, context: &mut Context<'_>, from: Leg, message: &ControlMessage);
    /// Tells a newcomer how things stand, if anyone is sending.
    fn welcome(&mut self, room: &mut Room, context: &mut Context<'_>, member: Leg);
    /// For one that has left the room.
    fn forget(&mut self, room: &mut Room, context: &mut Context<'_>, member: Leg);
    fn handle_timeout(&mut self, room: &mut Room, context: &mut Context<'_>) -> Option<Inactive>;
    fn deadline(&self) -> Option<Moment>;
    fn senders(&self) -> impl Iterator<Item = Leg>;
    fn save(&self) -> Vec<saved::Sender>;
    /// Lets a sender go on, and tells everyone so.
    fn resume(&mut self, room: &mut Room, context: &mut Context<'_>, request: Request, sender: &saved::Sender);
}

/// Runs the same code on whichever machine there is.
macro_rules! with_rules {
    ($machine:expr, $rules:ident => $body:expr) => {
        match $machine {
            Machine::Floor($rules) => $body,
            Machine::Transmissions($rules) => $body,
        }
    };
}

// After the macro, which it uses.
mod saving;

impl Arbiter {
    pub fn new(service: Service, urgency: Urgency, members: impl IntoIterator<Item = (Leg, Member)>) -> Self {
        let machine = match service {
            Service::McPtt => Machine::Floor(Floor::default()),
            Service::McVideo => Machine::Transmissions(Transmissions::default()),
        };
        Self { room: Room::new(Protocol::of(service), urgency, members), machine }
    }

    /// Gives the SSRCs to send with, if an implicit request is granted.
    pub fn start(&mut self, context: &mut Context<'_>, implicit: Option<ImplicitRequest>) -> Option<Ssrcs> {
        if let Machine::Transmissions(transmissions) = &mut self.machine {
            transmissions.restart_reception_timer(context);
        }
        let Some(implicit) = implicit.filter(|implicit| self.room.member(implicit.member).may_ask()) else {
            self.room.fall_idle(context);
            return None;
        };
        let request = self.room.request_of(implicit.member, Priority(u8::MAX));
        Some(with_rules!(&mut self.machine, rules => rules.grant(&mut self.room, context, request, implicit.delivery)))
    }

    /// For a call that has been raised or lowered. A request that waits is weighed again.
    pub fn set_urgency(&mut self, context: &mut Context<'_>, call: Urgency, of_user: impl Fn(&Identity) -> Urgency) {
        let outdated = self.room.set_urgency(context, call, of_user);
        with_rules!(&mut self.machine, rules => rules.follow_urgency(&mut self.room, context));
        for request in outdated {
            with_rules!(&mut self.machine, rules => rules.request(&mut self.room, context, request, Delivery::Repeated));
        }
        with_rules!(&mut self.machine, rules => rules.revoke_outranked(&mut self.room, context));
    }

    /// The implicit request of a re-INVITE.
    pub fn request(&mut self, context: &mut Context<'_>, member: Leg) {
        if self.room.has(member) && self.room.member(member).may_ask() {
            let request = self.room.request_of(member, Priority(u8::MAX));
            with_rules!(&mut self.machine, rules => rules.request(&mut self.room, context, request, Delivery::Repeated));
        }
    }

    pub fn join(&mut self, context: &mut Context<'_>, leg: Leg, member: Member) {
        self.room.seat(leg, member);
        if self.senders().is_empty() {
            self.room.send_idle(context, [leg]);
        }
        with_rules!(&mut self.machine, rules => rules.welcome(&mut self.room, context, leg));
    }

    pub fn leave(&mut self, context: &mut Context<'_>, leg: Leg) {
        self.room.unseat(context, leg);
        with_rules!(&mut self.machine, rules => rules.forget(&mut self.room, context, leg));
    }

    /// A viewer has lost the picture of the transmission with this SSRC.
    pub fn handle_key_frame_request(&mut self, context: &mut Context<'_>, from: Leg, ssrc: Ssrc) {
        if let Machine::Transmissions(transmissions) = &mut self.machine {
            transmissions.handle_key_frame_request(context, from, ssrc);
        }
    }

    pub fn handle_datagram(&mut self, context: &mut Context<'_>, from: Leg, datagram: &[u8]) {
        /// Keeps one datagram from drawing a flood of answers.
        const MAX_MESSAGES: usize = 8;
        if !self.room.has(from) {
            return;
        }
        let protocol = self.room.protocol;
        let messages = ControlMessage::parse_all(datagram).filter(|(_, message)| message.kind.protocol() == protocol);
        for (_, message) in messages.take(MAX_MESSAGES) {
            if let Some(ack) = message.acknowledgement(Source::CONTROLLING_FUNCTION) {
                self.room.send(context, from, &ack);
            }
            match message.acknowledged() {
                Some(kind) => self.room.repeats.handle_ack(from, kind),
                None => {
                    with_rules!(&mut self.machine, rules => rules.handle_message(&mut self.room, context, from, &message))
                }
            }
        }
    }

    /// The relay has dropped RTP from a member that may not send.
    pub fn handle_unpermitted_media(&mut self, context: &mut Context<'_>, from: Leg) {
        let senders = self.senders();
        if self.room.has(from) && !senders.contains(&from) {
            self.room.warn_off(context, from, !senders.is_empty());
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) -> Option<Inactive> {
        let unwatched = with_rules!(&mut self.machine, rules => rules.handle_timeout(&mut self.room, context));
        self.room.handle_timeout(context).or(unwatched)
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.room.deadline(), with_rules!(&self.machine, rules => rules.deadline())])
    }

    pub fn senders(&self) -> Vec<Leg> {
        with_rules!(&self.machine, rules => rules.senders().collect())
    }
}

#[cfg(test)]
mod tests;
