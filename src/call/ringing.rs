//! Ringing all of the callee's devices at once, each by the first of its hops that works (RFC 3263 4.3).

use std::net::IpAddr;
use std::time::Duration;

use super::anchor::{self, Ports};
use super::device::Device;
use super::invitation::Invitation;
use super::sessions::Sessions;
use super::{CALLER, Context, Refusal, terminating};
use crate::directory::User;
use crate::sip::{Failure, Hop, Leg, Rejection};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::sdp::ControlParameters;
use crate::wire::service::Service;
use crate::wire::sip::{Message, Name, Status};
use crate::wire::warning::{Warning, WarningCode};

/// A hop that is silent this long is given up if there is another: SIP's own 32 s would lose the call.
pub const FAILOVER_TIME: Duration = Duration::from_secs(2);

pub struct Ringing {
    attempts: Vec<Attempt>,
    last_leg: Leg,
    /// What the caller is told if no device answers.
    outcome: Option<(Weight, Refusal)>,
}

struct Attempt {
    /// With the hops that have not been tried.
    device: Device,
    /// `None` when the next hop is due.
    current: Option<(Leg, Hop)>,
    fail_over_at: Option<Moment>,
}

/// A device's own word says more than the failure to reach another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Weight {
    Unreached,
    Answered,
}

impl Ringing {
    pub fn new(devices: Vec<Device>) -> Self {
        let attempts =
            devices.into_iter().map(|device| Attempt { device, current: None, fail_over_at: None }).collect();
        Self { attempts, last_leg: CALLER, outcome: None }
    }

    /// Where the callee's media will most likely come from.
    pub fn likely_address(&self) -> Option<IpAddr> {
        self.attempts.iter().find_map(|attempt| attempt.device.hops.front()).map(|hop| hop.remote.ip())
    }

    pub fn identity_on(&mut self, leg: Leg) -> Option<&Identity> {
        self.on(leg).map(|attempt| &attempt.device.public_identity)
    }

    /// Invites each device whose next hop is due. Fails when no device is left.
    pub fn advance(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        invitation: &Invitation,
        ports: Ports,
        control: ControlParameters,
    ) -> Result<(), Refusal> {
        let service = invitation.service;
        for attempt in &mut self.attempts {
            if let Some((leg, _)) = attempt.current.take_if(|_| context.now.expires(&mut attempt.fail_over_at)) {
                sessions.give_up(&mut context.sip(), leg);
            }
        }
        self.attempts.retain(|attempt| attempt.current.is_some() || !attempt.device.hops.is_empty());
        for Attempt { device, current, fail_over_at } in
            self.attempts.iter_mut().filter(|attempt| attempt.current.is_none())
        {
            let Some(hop) = device.hops.pop_front() else { continue };
            self.last_leg.0 += 1;
            *fail_over_at = (!device.hops.is_empty()).then(|| context.now + FAILOVER_TIME);
            let offer = anchor::offer(context, ports, hop.remote.ip(), &invitation.offer, control);
            let content =
                device.invite_content(service, invitation.commencement, &invitation.info, invitation.passed_on.clone());
            sessions.add(device.invite(context, service, *current.insert((self.last_leg, hop)), offer, content));
        }
        if !self.attempts.is_empty() {
            return Ok(());
        }
        let nowhere = || unreached(service, Failure::Unreachable, "a host name for which DNS has given no address");
        Err(self.outcome.take().map_or_else(nowhere, |(_, refusal)| refusal))
    }

    /// The hop is alive.
    pub fn note_response(&mut self, leg: Leg) {
        self.on(leg).into_iter().for_each(|attempt| attempt.fail_over_at = None);
    }

    /// A user who declines on one device has declined on all.
    pub fn note_refusal(
        &mut self,
        leg: Leg,
        service: Service,
        callee: &User,
        response: &Message,
    ) -> Result<(), Refusal> {
        let status = response.status().unwrap_or(Status::SERVER_INTERNAL_ERROR);
        let refusal = terminating::refusal_by_callee(service, callee, response, status);
        let has_declined = response
            .list(Name::Warning)
            .filter_map(Warning::parse)
            .any(|warning| warning.code == Some(WarningCode::DECLINED));
        if has_declined || status >= Status::BUSY_EVERYWHERE {
            return Err(refusal);
        }
        if let Some(attempt) = self.on(leg).filter(|_| status != Status::SERVICE_UNAVAILABLE) {
            attempt.device.hops.clear();
        }
        self.conclude(leg, Weight::Answered, refusal);
        Ok(())
    }

    pub fn note_failure(&mut self, leg: Leg, service: Service, failure: Failure) {
        if let Some((_, hop)) = self.on(leg).and_then(|attempt| attempt.current) {
            self.conclude(leg, Weight::Unreached, unreached(service, failure, hop.remote));
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest(self.attempts.iter().map(|attempt| attempt.fail_over_at))
    }

    fn conclude(&mut self, leg: Leg, weight: Weight, refusal: Refusal) {
        self.on(leg).into_iter().for_each(|attempt| (attempt.current, attempt.fail_over_at) = (None, None));
        if self.outcome.as_ref().is_none_or(|(known, _)| *known <= weight) {
            self.outcome = Some((weight, refusal));
        }
    }

    fn on(&mut self, leg: Leg) -> Option<&mut Attempt> {
        self.attempts.iter_mut().find(|attempt| attempt.current.is_some_and(|(current, _)| current == leg))
    }
}

fn unreached(service: Service, failure: Failure, place: impl std::fmt::Display) -> Refusal {
    let (status, cause) = match failure {
        Failure::Timeout => (Status::REQUEST_TIMEOUT, "the called user's device does not respond"),
        Failure::Unreachable => (Status::TEMPORARILY_UNAVAILABLE, "the called user's device cannot be reached"),
    };
    Refusal::new(Rejection::because(status, cause), terminating::clause(service), format_args!("{cause} at {place}"))
}
