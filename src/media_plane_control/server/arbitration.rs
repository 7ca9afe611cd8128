//! The parts that the general state machines of TS 24.380 6.3.4 and TS 24.581 6.3.4 have in common.

use super::context::{GrantDelivery, Inactive};
use super::participants::{ControlledCall, ParticipantState};
use super::queue::Request;
use super::retransmit::RETRANSMIT_INTERVAL;
use crate::media_plane_control::Ssrcs;
use crate::sip::LegId;
use crate::snapshot;
use crate::time::Moment;
use crate::wire::control::ControlMessage;

/// How often Floor Idle or Transmission Idle is sent in all: the limit of C7 of TS 24.380, and of C2 of TS 24.581.
const IDLE_COUNTER_LIMIT: u8 = 10;

/// The events of a general state machine, which decides who may send. Each of the two protocols has such a machine.
pub trait ArbitrationLogic {
    /// Enters "G: Floor Idle" or "G: Transmit Idle".
    fn enter_idle(&mut self, timers: IdleTimers);
    /// Grants a request without further checks, and returns the SSRCs to send with.
    fn grant(&mut self, call: &mut ControlledCall<'_>, request: Request, delivery: GrantDelivery) -> Ssrcs;
    /// Grants, queues or denies the request of a participant who has the right to ask.
    fn handle_request(&mut self, call: &mut ControlledCall<'_>, request: Request, delivery: GrantDelivery);
    /// Updates the senders after the urgency of the call, or of some participants, has changed.
    fn apply_urgency(&mut self, call: &mut ControlledCall<'_>);
    /// Revokes a sender's permission if the first request in the queue now pre-empts that sender.
    fn pre_empt_for_queue(&mut self, call: &mut ControlledCall<'_>);
    fn handle_message(&mut self, call: &mut ControlledCall<'_>, from: LegId, message: &ControlMessage);
    /// Tells a new participant who is sending, or that nobody is.
    fn handle_join(&mut self, call: &mut ControlledCall<'_>, leg: LegId);
    /// Ends the sending and receiving of a participant who has just been removed from the call.
    fn handle_leave(&mut self, call: &mut ControlledCall<'_>, leg: LegId);
    /// Handles the senders' timers, then the retransmissions, and then the timers of the idle state.
    fn handle_timeout(&mut self, call: &mut ControlledCall<'_>) -> Option<Inactive>;
    fn deadline(&self) -> Option<Moment>;
    /// The state of 6.3.5 towards one participant.
    fn state_towards(&self, call: &ControlledCall<'_>, leg: LegId) -> ParticipantState;
    fn senders(&self) -> Vec<LegId>;
    fn snapshot_senders(&self) -> Vec<snapshot::Sender>;
    /// Gives a sender its permission back after a restart, and tells all participants so.
    fn restore_sender(&mut self, call: &mut ControlledCall<'_>, request: Request, sender: &snapshot::Sender);
}

/// The timers and the counter of "G: Floor Idle" and "G: Transmit Idle" (6.3.4.3 of both specifications).
pub struct IdleTimers {
    /// T7 (Floor Idle) of TS 24.380, or T2 (Transmission Idle) of TS 24.581.
    idle_timer: Option<Moment>,
    /// The distance of C7 of TS 24.380, or of C2 of TS 24.581, from its limit.
    pub retransmissions_left: u8,
    /// T4 (Inactivity) of TS 24.380, or T1 (Inactivity) of TS 24.581.
    inactivity_timer: Moment,
}

impl IdleTimers {
    /// 6.3.4.3.2: sends Floor Idle or Transmission Idle to all participants, and starts both timers.
    pub fn start(call: &mut ControlledCall<'_>) -> Self {
        call.send_idle(call.legs());
        Self {
            idle_timer: Some(call.now + RETRANSMIT_INTERVAL),
            retransmissions_left: IDLE_COUNTER_LIMIT - 1,
            inactivity_timer: call.now + call.policy.hang_time,
        }
    }

    pub fn handle_timeout(&mut self, call: &mut ControlledCall<'_>) -> Option<Inactive> {
        // TS 24.380 6.3.4.3, TS 24.581 6.3.4.3.5: the timer restarts, because signalling may keep the call.
        if self.inactivity_timer <= call.now {
            self.inactivity_timer = call.now + call.policy.hang_time;
            return Some(Inactive);
        }
        // 6.3.4.3.4: the idle message is sent again, with the next sequence number.
        if call.now.take_if_expired(&mut self.idle_timer) {
            self.retransmissions_left -= 1;
            self.idle_timer = (self.retransmissions_left > 0).then(|| call.now + RETRANSMIT_INTERVAL);
            call.send_idle(call.legs());
        }
        None
    }

    pub fn deadline(&self) -> Moment {
        self.idle_timer.map_or(self.inactivity_timer, |idle_timer| idle_timer.min(self.inactivity_timer))
    }
}
