//! The set-up that private calls and back-to-back calls share: one caller waits while the callee's targets are invited.

use std::time::Duration;

use super::caller_and_callee::Sides;
use super::context::CallContext;
use super::fork::Fork;
use super::incoming::{ReferResponse, WaitingCaller};
use super::offer_answer::Ports;
use super::set::LegSet;
use crate::procedure::private_call::{no_answer, no_media_port, unusable_answer};
use crate::procedure::{CALLEE, CALLER, ForkTarget, Invitation, Refusal, read_first_sdp};
use crate::sip::LegId;
use crate::time::{Moment, earliest};
use crate::wire::sip::{Message, Status};
use crate::wire::{Description, Part};

/// The state of a two-party call from the caller's request until the callee's 2xx.
pub struct TwoPartySetup {
    pub invitation: Invitation,
    pub caller: WaitingCaller,
    pub fork: Fork,
    ring_until: Option<Moment>,
}

impl TwoPartySetup {
    pub fn new(invitation: Invitation, targets: Vec<ForkTarget>) -> Self {
        let fork = Fork::new(invitation.service, invitation.terminating_clause(), targets);
        Self { invitation, caller: WaitingCaller::new(CALLER), fork, ring_until: None }
    }

    /// Starts the caller's leg and the timers. The call is refused if nobody answers within `ring_time`.
    pub fn start(
        &mut self,
        context: &mut CallContext<'_>,
        sides: &mut Sides,
        refer_response: ReferResponse,
        ring_time: Duration,
    ) -> Result<(), Refusal> {
        let Invitation { service, ref offer, .. } = self.invitation;
        let ports = sides.leg(CALLER).start_incoming(context, service, refer_response, offer, |_| true);
        sides.streams[CALLER.index()].ports = ports.map_err(|error| no_media_port(&self.invitation, &error))?;
        self.caller.start(context.now);
        self.ring_until = Some(context.now + ring_time);
        Ok(())
    }

    /// Records a provisional response from the target on `leg`. Returns the status if the caller is to get it too.
    pub fn record_provisional(&mut self, leg: LegId, response: &Message) -> Option<Status> {
        let status = response.status()?;
        if let Some(invite) = self.fork.invite_on(leg) {
            invite.record_provisional(status);
        }
        self.caller.needs(status).then_some(status)
    }

    /// Parses and checks the SDP answer in the callee's 2xx.
    pub fn read_answer(&self, context: &CallContext<'_>, sdp: Option<&Part>) -> Result<Description, Refusal> {
        let service = self.invitation.service;
        read_first_sdp(service, sdp, context.settings).map_err(|error| unusable_answer(self.fork.clause, &error))
    }

    /// Connects the streams that the callee has accepted, and disconnects the caller's other streams.
    pub fn connect_streams(
        &self,
        context: &mut CallContext<'_>,
        Sides { legs, streams: [callers, callees] }: &mut Sides,
        answer: &Description,
    ) -> Result<(), Refusal> {
        let unusable = |error| unusable_answer(self.fork.clause, &error);
        callees.apply_answer(context, legs.side(CALLEE), answer).map_err(unusable)?;
        let (offer, signalling) = (&self.invitation.offer, legs.side(CALLER).hop().remote.ip());
        callers.ports =
            Ports::connect(context, CALLER, offer, signalling, |kind| callees.ports.has(kind)).map_err(unusable)?;
        Ok(())
    }

    /// Sends the 100 when it is due. Fails when the ring time is over.
    pub fn handle_timeout(&mut self, context: &mut CallContext<'_>, legs: &mut LegSet) -> Result<(), Refusal> {
        if context.now.take_if_expired(&mut self.ring_until) {
            return Err(no_answer(self.fork.clause));
        }
        self.caller.handle_timeout(context, legs);
        Ok(())
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.caller.deadline(), self.ring_until, self.fork.deadline()])
    }
}
