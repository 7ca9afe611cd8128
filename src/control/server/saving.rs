//! Floor and transmission control across a restart. Nobody could send or ask meanwhile, so every timer starts anew.
//! A change in the last moment may not have been saved, so everyone is told how things stand.

use std::time::Duration;

use super::queue::Request;
use super::room::Room;
use super::{Arbiter, Context, Machine, Member, Rules};
use crate::control::Ssrcs;
use crate::saved;
use crate::sip::Leg;
use crate::wire::control::Priority;
use crate::wire::identity::Identity;
use crate::wire::rtp::Ssrc;
use crate::wire::urgency::Urgency;

impl Arbiter {
    pub fn save_member(&self, leg: Leg) -> Option<saved::Member> {
        let member = self.room.has(leg).then(|| self.room.member(leg))?;
        Some(saved::Member {
            header_ssrc: member.header_ssrc.0,
            queueing: member.queueing,
            max_priority: member.max_priority.0,
            may_send: member.may_send,
            may_receive: member.may_receive,
            may_direct: member.may_direct,
            proposed: member.proposed.save(),
            max_streams: member.max_streams,
        })
    }

    pub fn save(&self) -> saved::Turns {
        self.room.save(with_rules!(&self.machine, rules => rules.save()))
    }

    /// In the place of [`Self::start`]. Whoever has not been resumed is passed over.
    pub fn resume(&mut self, context: &mut Context<'_>, turns: &saved::Turns, unix_time: Duration) {
        let Self { room, machine } = self;
        room.resume(turns, unix_time);
        for sender in &turns.senders {
            if let Some(request) = Request::resume(sender.request, room) {
                with_rules!(machine, rules => rules.resume(room, context, request, sender));
            }
        }
        if let Machine::Transmissions(transmissions) = machine {
            transmissions.restart_reception_timer(context);
        }
        if with_rules!(machine, rules => rules.senders().next().is_none()) {
            match room.next_in_queue(context) {
                Some(next) => {
                    _ = with_rules!(machine, rules => rules.grant(room, context, next, super::Delivery::Repeated))
                }
                None => room.resume_idle(context),
            }
        }
    }
}

impl Member {
    pub fn resume(saved: &saved::Member, user: Identity, urgency: Urgency) -> Self {
        Self {
            user,
            header_ssrc: Ssrc(saved.header_ssrc),
            queueing: saved.queueing,
            max_priority: Priority(saved.max_priority),
            urgency,
            may_send: saved.may_send,
            may_receive: saved.may_receive,
            may_direct: saved.may_direct,
            proposed: Ssrcs::resume(saved.proposed),
            max_streams: saved.max_streams,
        }
    }
}

impl Request {
    pub(super) fn save(self) -> saved::Request {
        saved::Request { leg: self.member.0, priority: self.priority.0 }
    }

    pub(super) fn resume(saved::Request { leg, priority }: saved::Request, room: &Room) -> Option<Self> {
        room.has(Leg(leg)).then(|| room.request_of(Leg(leg), Priority(priority)))
    }
}

impl Ssrcs {
    pub(super) fn save(self) -> [Option<u32>; 2] {
        [self.audio, self.video].map(|ssrc| Some(ssrc?.0))
    }

    pub(super) fn resume([audio, video]: [Option<u32>; 2]) -> Self {
        Self { audio: audio.map(Ssrc), video: video.map(Ssrc) }
    }
}
