//! Ringing all of the callee's devices at once, each by the first of its hops that works (RFC 3263 4.3).

use std::fmt::Display;
use std::net::IpAddr;
use std::sync::Arc;

use super::call_leg::CallLeg;
use super::context::Context;
use super::offer_answer::{Ports, build_offer};
use super::outgoing::Approach;
use super::pre_established::{PreEstablishedLeg, Subject};
use super::two_party::Sessions;
use crate::procedure::interconnect::{response_timeout, suspect_server, unresponsive};
use crate::procedure::private_call::{no_port, refusal_by_callee, terminating_clause};
use crate::procedure::{CALLEE, CALLER, ForkTarget, Invitation, Party, Refusal};
use crate::sip::{Failure, Hop, Leg, Rejection};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::sdp::ControlParameters;
use crate::wire::service::Service;
use crate::wire::sip::{Message, Name, Status};
use crate::wire::warning::{Warning, WarningCode};

pub struct Fork {
    attempts: Vec<Attempt>,
    last_leg: Leg,
    /// What the caller is told if no device answers.
    outcome: Option<(Weight, Refusal)>,
}

struct Attempt {
    /// With the hops that have not been tried.
    device: ForkTarget,
    /// `None` when the next hop is due.
    current: Option<(Leg, Hop)>,
    fail_over_at: Option<Moment>,
    /// It relies on a pre-established session, and so has not used up its hop.
    has_fallback: bool,
}

/// A device's own word says more than the failure to reach another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Weight {
    Unreached,
    Answered,
}

impl Fork {
    pub fn new(mut devices: Vec<ForkTarget>) -> Self {
        // Those that ring together share our ports, so none can use those of its pre-established session.
        let is_shared = devices.len() > 1;
        for device in &mut devices {
            device.is_on_demand = is_shared;
        }
        let attempts = devices
            .into_iter()
            .map(|device| Attempt { device, current: None, fail_over_at: None, has_fallback: false })
            .collect();
        Self { attempts, last_leg: CALLER, outcome: None }
    }

    /// With others, after a redirection.
    pub fn start_again(&mut self, devices: Vec<ForkTarget>) {
        *self = Self { last_leg: self.last_leg, ..Self::new(devices) };
    }

    /// Where the callee's media will most likely come from.
    fn likely_address(&self) -> Option<IpAddr> {
        self.attempts.iter().find_map(|attempt| attempt.device.hops.front()).map(|hop| hop.remote.ip())
    }

    pub fn identity_on(&mut self, leg: Leg) -> Option<&Identity> {
        self.on(leg).map(|attempt| &attempt.device.public_identity)
    }

    pub fn client_on(&mut self, leg: Leg) -> Option<Arc<str>> {
        self.on(leg).map(|attempt| attempt.device.client.clone())
    }

    /// Invites each device whose next hop is due. Fails when no device is left.
    pub fn advance(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        (invitation, callee): (&Invitation, Option<&Party>),
        ports: &mut Ports,
        control: ControlParameters,
    ) -> Result<(), Refusal> {
        let service = invitation.service;
        let is_overdue = |attempt: &&Attempt| attempt.fail_over_at.is_some_and(|at| at <= context.now);
        for (leg, _) in Vec::from_iter(self.attempts.iter().filter(is_overdue).filter_map(|attempt| attempt.current)) {
            sessions.give_up(&mut context.sip(), leg);
            self.note_failure(context, leg, service, Failure::Timeout);
        }
        self.pass_over_lost_nodes(context, service);
        self.attempts.retain(|attempt| attempt.current.is_some() || !attempt.device.hops.is_empty());
        let expected = self.likely_address().unwrap_or(sessions.caller.hop().remote.ip());
        for Attempt { device, current, fail_over_at, has_fallback } in
            self.attempts.iter_mut().filter(|attempt| attempt.current.is_none())
        {
            let Some(&hop) = device.hops.front() else { continue };
            let Invitation { commencement, info, offer, passed_on, caller, .. } = invitation;
            self.last_leg.0 += 1;
            let leg = self.last_leg;
            *current = Some((leg, hop));
            if std::mem::take(has_fallback) {
                context.media.remove(CALLEE);
                *ports = Ports::default();
            }
            let replaces = match device.approach(context, (service, callee), *commencement, (info, offer)) {
                Approach::Invite(replaces) => replaces,
                // As the only attempt and the first, it has the number of the callee's media.
                Approach::Session(reservation, mode) => {
                    let subject = Subject::of(info, info.calling_group.as_ref());
                    let content = passed_on.clone().first_part(info.to_part(service));
                    let lent = PreEstablishedLeg::for_callee(
                        context,
                        (leg, reservation),
                        (subject, caller),
                        offer,
                        (mode, content),
                    );
                    (*ports, *has_fallback) = (Ports::lent(&lent.local, offer), true);
                    sessions.add(CallLeg::Lent(lent.into()));
                    continue;
                }
            };
            if *ports == Ports::default() {
                *ports = Ports::reserve(context, CALLEE, expected, offer).map_err(|error| no_port(service, &error))?;
            }
            *has_fallback = replaces.is_some();
            if !*has_fallback {
                device.hops.pop_front();
            }
            let has_next_hop = (!device.hops.is_empty() && !*has_fallback) || device.has_understudy(context.directory);
            *fail_over_at = response_timeout(context.directory, hop, has_next_hop, invitation.urgency())
                .map(|time| context.now + time);
            let content = device.invite_content(
                service,
                *commencement,
                info,
                passed_on.clone().headers(Name::Replaces, replaces),
            );
            let offer = build_offer(context, *ports, hop.remote.ip(), offer, control);
            sessions.add(device.invite(context, service, (leg, hop), offer, (content, *fail_over_at)));
        }
        if !self.attempts.is_empty() {
            return Ok(());
        }
        let nowhere = || unreached(service, Failure::Unreachable, "a host name for which DNS has given no address");
        Err(self.outcome.take().map_or_else(nowhere, |(_, refusal)| refusal))
    }

    /// The hop is alive.
    pub fn note_response(&mut self, leg: Leg) {
        if let Some(attempt) = self.on(leg) {
            attempt.fail_over_at = None;
        }
    }

    /// A user who declines on one device has declined on all.
    pub fn note_refusal(
        &mut self,
        leg: Leg,
        service: Service,
        callee: &dyn Display,
        response: &Message,
    ) -> Result<(), Refusal> {
        let status = response.status().unwrap_or(Status::SERVER_INTERNAL_ERROR);
        let refusal = refusal_by_callee(service, callee, response, status);
        let has_declined = response
            .list(Name::Warning)
            .filter_map(Warning::parse)
            .any(|warning| warning.code == Some(WarningCode::DECLINED));
        if has_declined || status >= Status::BUSY_EVERYWHERE {
            return Err(refusal);
        }
        if let Some(attempt) = self.on(leg).filter(|attempt| !may_try_again(status, attempt.has_fallback)) {
            attempt.device.hops.clear();
        }
        self.conclude(leg, Weight::Answered, refusal);
        Ok(())
    }

    pub fn note_failure(&mut self, context: &Context<'_>, leg: Leg, service: Service, failure: Failure) {
        let Some(Attempt { current: Some((_, hop)), device, .. }) = self.on(leg) else { return };
        suspect_server(context.directory, context.now, *hop);
        let refusal = match hop.server {
            Some(server) => unresponsive(context.directory, server, (service, device.request_uri())),
            None => unreached(service, failure, hop.remote),
        };
        self.conclude(leg, Weight::Unreached, refusal);
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest(self.attempts.iter().map(|attempt| attempt.fail_over_at))
    }

    fn pass_over_lost_nodes(&mut self, context: &Context<'_>, service: Service) {
        for Attempt { device, .. } in self.attempts.iter_mut().filter(|attempt| attempt.current.is_none()) {
            if let Some(node) = device.server().filter(|it| context.directory.partners.server(*it).health.is_lost()) {
                device.hops.clear();
                let refusal = unresponsive(context.directory, node, (service, device.request_uri()));
                self.outcome.get_or_insert((Weight::Unreached, refusal));
            }
        }
    }

    fn conclude(&mut self, leg: Leg, weight: Weight, refusal: Refusal) {
        if let Some(attempt) = self.on(leg) {
            (attempt.current, attempt.fail_over_at) = (None, None);
        }
        if self.outcome.as_ref().is_none_or(|(known, _)| *known <= weight) {
            self.outcome = Some((weight, refusal));
        }
    }

    fn on(&mut self, leg: Leg) -> Option<&mut Attempt> {
        self.attempts.iter_mut().find(|attempt| attempt.current.is_some_and(|(current, _)| current == leg))
    }
}

/// A device that has lost its pre-established session answers Replaces with 481.
pub fn may_try_again(status: Status, has_fallback: bool) -> bool {
    status == Status::SERVICE_UNAVAILABLE
        || (has_fallback && matches!(status, Status::DOES_NOT_EXIST | Status::BAD_EXTENSION))
}

fn unreached(service: Service, failure: Failure, place: impl Display) -> Refusal {
    let (status, cause) = match failure {
        Failure::Timeout => (Status::REQUEST_TIMEOUT, "the called user's device does not respond"),
        Failure::Unreachable => (Status::TEMPORARILY_UNAVAILABLE, "the called user's device cannot be reached"),
    };
    Refusal::new(Rejection::because(status, cause), terminating_clause(service), format_args!("{cause} at {place}"))
}
