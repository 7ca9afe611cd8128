//! The snapshot of floor and transmission control, and its restoration after a restart.
//!
//! Nobody could send or ask while the server was down, so every timer starts anew. The snapshot may lack the last
//! change before the restart, so all participants are told the restored state.

use std::time::Duration;

use super::arbitration::IdleTimers;
use super::context::{ControlContext, GrantDelivery, ParticipantInfo};
use super::participants::ControlledCall;
use super::queue::Request;
use super::{ControlServer, Machine};
use crate::media_plane_control::Ssrcs;
use crate::sip::LegId;
use crate::snapshot;
use crate::wire::{Identity, Priority, Ssrc, Urgency};

/// The snapshot rounds the sequence number down to a multiple of this value, so that few messages change the snapshot.
const SEQUENCE_ROUNDING: u16 = 64;
/// A restored sequence number jumps this far, in order to pass every number that was sent but not saved.
const SEQUENCE_JUMP: u16 = 4096;
/// If the store is restored from a backup, the same snapshot is restored twice. So the jump also grows with the time
/// of day, by up to this value. The whole jump stays below half of the number range, so clients see a newer number.
const SEQUENCE_SPREAD: u128 = 16384;
/// The jump grows by one in this time, which is faster than a call uses sequence numbers.
const SEQUENCE_TICK: Duration = Duration::from_millis(16);

impl ControlServer {
    pub fn snapshot_participant(&self, leg: LegId) -> Option<snapshot::ControlParticipant> {
        let info = self.participants.get(leg)?;
        Some(snapshot::ControlParticipant {
            header_ssrc: info.header_ssrc.0,
            queueing: info.queueing,
            max_priority: info.max_priority.0,
            may_send: info.may_send,
            may_receive: info.may_receive,
            may_control_remotely: info.may_control_remotely,
            proposed_ssrcs: info.proposed_ssrcs.snapshot(),
            max_streams: info.max_streams,
        })
    }

    pub fn snapshot(&self) -> snapshot::FloorSnapshot {
        snapshot::FloorSnapshot {
            sequence: self.participants.sequence_number / SEQUENCE_ROUNDING * SEQUENCE_ROUNDING,
            senders: self.machine.logic().snapshot_senders(),
            queue: self.participants.queue.requests().iter().map(|request| request.snapshot()).collect(),
        }
    }

    /// Takes the place of [`Self::start`]. Senders and queued requests whose legs were not restored are left out.
    pub fn restore(&mut self, context: &mut ControlContext<'_>, saved: &snapshot::FloorSnapshot, unix_time: Duration) {
        let spread = (unix_time.as_millis() / SEQUENCE_TICK.as_millis() % SEQUENCE_SPREAD) as u16;
        self.participants.sequence_number = saved.sequence.wrapping_add(SEQUENCE_ROUNDING + SEQUENCE_JUMP + spread);
        let call = &mut ControlledCall::new(&mut self.participants, context);
        for request in &saved.queue {
            if let Some(request) = Request::restore(*request, call) {
                call.participants.queue.insert(request);
            }
        }
        for sender in &saved.senders {
            if let Some(request) = Request::restore(sender.request, call) {
                self.machine.logic_mut().restore_sender(call, request, sender);
            }
        }
        if let Machine::Transmission(transmission) = &mut self.machine {
            transmission.reception().update_state(call);
        }
        let logic = self.machine.logic_mut();
        if !logic.senders().is_empty() {
            return;
        }
        if let Some(next) = call.dequeue_first() {
            logic.grant(call, next, GrantDelivery::Retransmitted);
        } else {
            // Nearly all participants know already that the call is idle, and all calls are restored at the same
            // time. So the idle message is retransmitted only once.
            let mut timers = IdleTimers::start(call);
            timers.retransmissions_left = 1;
            logic.enter_idle(timers);
        }
    }
}

impl ParticipantInfo {
    pub fn restore(saved: &snapshot::ControlParticipant, user: Identity, urgency: Urgency) -> Self {
        Self {
            user,
            header_ssrc: Ssrc(saved.header_ssrc),
            queueing: saved.queueing,
            max_priority: Priority(saved.max_priority),
            urgency,
            may_send: saved.may_send,
            may_receive: saved.may_receive,
            may_control_remotely: saved.may_control_remotely,
            proposed_ssrcs: Ssrcs::restore(saved.proposed_ssrcs),
            max_streams: saved.max_streams,
        }
    }
}

impl Request {
    pub(super) fn snapshot(self) -> snapshot::Request {
        snapshot::Request { leg: self.leg.0, priority: self.priority.0 }
    }

    fn restore(snapshot::Request { leg, priority }: snapshot::Request, call: &ControlledCall<'_>) -> Option<Self> {
        call.participants.contains(LegId(leg)).then(|| call.request_of(LegId(leg), Priority(priority)))
    }
}

/// The stored format has the audio SSRC first and the video SSRC second.
impl Ssrcs {
    pub(super) fn snapshot(self) -> [Option<u32>; 2] {
        [self.audio, self.video].map(|ssrc| Some(ssrc?.0))
    }

    pub(super) fn restore([audio, video]: [Option<u32>; 2]) -> Self {
        Self { audio: audio.map(Ssrc), video: video.map(Ssrc) }
    }
}
