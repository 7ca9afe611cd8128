//! Parallel forking: inviting all of one callee's targets at once. The first 2xx wins.

use std::fmt::Display;

use super::caller_and_callee::Sides;
use super::context::CallContext;
use super::outgoing::{InviteParameters, OutgoingInvite};
use super::pre_established::ConnectInfo;
use super::set::LegSet;
use crate::procedure::interconnect::server_timeout;
use crate::procedure::private_call::{no_media_port, refusal_by_callee};
use crate::procedure::{CALLEE, CALLER, CallParty, Clause, ForkTarget, Invitation, Refusal};
use crate::sip::TransactionFailure::{self, Timeout, Unreachable};
use crate::sip::{LegId, Rejection};
use crate::time::{Moment, earliest};
use crate::wire::sdp::ControlParameters;
use crate::wire::sip::{Message, Status};
use crate::wire::{Service, WarningCode};

/// The invitations of all targets of the callee in a private or back-to-back call.
pub struct Fork {
    service: Service,
    /// The clause of the terminating participating function, which a refusal cites.
    pub clause: Clause,
    invites: Vec<OutgoingInvite>,
    last_leg: LegId,
    /// The caller's final response if no target answers.
    best_refusal: Option<(Precedence, Refusal)>,
}

/// A response from one target tells the caller more than the failure to reach another target.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    Unreachable,
    Rejected,
}

impl Fork {
    pub fn new(service: Service, clause: Clause, targets: Vec<ForkTarget>) -> Self {
        // Targets that ring together share our ports, so none of them can use the ports of a pre-established session.
        let is_on_demand = targets.len() > 1;
        let invite = |mut target: ForkTarget| {
            target.is_on_demand = is_on_demand;
            OutgoingInvite::new(target)
        };
        let invites = targets.into_iter().map(invite).collect();
        Self { service, clause, invites, last_leg: CALLER, best_refusal: None }
    }

    /// Forgets the earlier targets and their responses, for example after a redirection.
    pub fn restart(&mut self, target: ForkTarget) {
        *self = Self { last_leg: self.last_leg, ..Self::new(self.service, self.clause, vec![target]) };
    }

    /// Gives up the hops that have not responded in time, and invites each target for which an attempt is due. Fails
    /// when no target is left.
    pub fn send_due_invites(
        &mut self,
        context: &mut CallContext<'_>,
        Sides { legs, streams }: &mut Sides,
        invitation: &Invitation,
        callee: Option<&CallParty>,
        mapped_session: Option<&str>,
        control: ControlParameters,
    ) -> Result<(), Refusal> {
        let (service, now) = (self.service, context.now);
        let is_overdue = |invite: &&OutgoingInvite| invite.response_deadline().is_some_and(|deadline| deadline <= now);
        while let Some(leg) = self.invites.iter().find(is_overdue).and_then(OutgoingInvite::leg) {
            self.handle_failure(context, legs, leg, Timeout);
        }
        for invite in &mut self.invites {
            if let Some(node) = invite.skip_lost_node(context.directory) {
                let refusal = server_timeout(context.directory, node, service, &invite.target.request_uri);
                self.best_refusal.get_or_insert((Precedence::Unreachable, refusal));
            }
            if invite.next_hop().is_some() {
                let parameters = InviteParameters {
                    service,
                    caller: &invitation.caller,
                    callee,
                    connect_info: ConnectInfo::of(&invitation.info, invitation.info.calling_group.as_ref()),
                    mapped_session,
                    commencement: invitation.commencement,
                    urgency: invitation.urgency(),
                    info: &invitation.info,
                    forwarded: invitation.forwarded.clone(),
                    offer: &invitation.offer,
                    control,
                };
                self.last_leg.0 += 1;
                let sent = invite.send(context, legs, self.last_leg, &mut streams[CALLEE.index()], parameters);
                sent.map_err(|error| no_media_port(invitation, &error))?;
            }
        }
        self.invites.retain(|invite| invite.leg().is_some());
        if !self.invites.is_empty() {
            return Ok(());
        }
        let no_address = || unreachable(self.clause, Unreachable, "a host name for which DNS has given no address");
        Err(self.best_refusal.take().map_or_else(no_address, |(_, refusal)| refusal))
    }

    /// Records in `callee` which device has answered on `leg`.
    pub fn record_answer(&mut self, leg: LegId, callee: &mut CallParty) {
        if let Some(invite) = self.invite_on(leg) {
            callee.public_identity = invite.target.public_identity.clone();
            callee.client_id = invite.target.client_id.clone();
        }
    }

    /// Fails on a 6xx, or if the user has declined: a user who declines on one device has declined on all devices.
    pub fn record_rejection(&mut self, leg: LegId, callee: &dyn Display, response: &Message) -> Result<(), Refusal> {
        let status = response.status().unwrap_or(Status::SERVER_INTERNAL_ERROR);
        let refusal = refusal_by_callee(self.clause, callee, response, status);
        if WarningCode::DECLINED.is_in(response) || status >= Status::BUSY_EVERYWHERE {
            return Err(refusal);
        }
        if let Some(invite) = self.invite_on(leg) {
            invite.record_rejection(status);
        }
        self.record_refusal(Precedence::Rejected, refusal);
        Ok(())
    }

    /// The INVITE on `leg` has had no final response: the transport has failed, or a timer has expired.
    pub fn handle_failure(
        &mut self,
        context: &mut CallContext<'_>,
        legs: &mut LegSet,
        leg: LegId,
        failure: TransactionFailure,
    ) {
        legs.remove(context, leg);
        let (service, clause) = (self.service, self.clause);
        let Some(invite) = self.invite_on(leg) else { return };
        let Some(hop) = invite.record_failure(context) else { return };
        let refusal = match hop.server {
            Some(server) => server_timeout(context.directory, server, service, &invite.target.request_uri),
            None => unreachable(clause, failure, hop.remote),
        };
        self.record_refusal(Precedence::Unreachable, refusal);
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest(self.invites.iter().map(OutgoingInvite::response_deadline))
    }

    fn record_refusal(&mut self, precedence: Precedence, refusal: Refusal) {
        if self.best_refusal.as_ref().is_none_or(|(best, _)| *best <= precedence) {
            self.best_refusal = Some((precedence, refusal));
        }
    }

    pub fn invite_on(&mut self, leg: LegId) -> Option<&mut OutgoingInvite> {
        self.invites.iter_mut().find(|invite| invite.leg() == Some(leg))
    }
}

fn unreachable(clause: Clause, failure: TransactionFailure, place: impl Display) -> Refusal {
    let (status, cause) = match failure {
        Timeout => (Status::REQUEST_TIMEOUT, "the called user's device does not respond"),
        Unreachable => (Status::TEMPORARILY_UNAVAILABLE, "the called user's device cannot be reached"),
    };
    Refusal::new(Rejection::because(status, cause), clause, format_args!("{cause} at {place}"))
}
