//! The terminating participating function (TS 24.281 10.2.2.3.2, TS 24.379 11.1.1.3.2).

use std::fmt::Display;

use crate::directory::{Function, Partner, Traffic};
use crate::procedure::context::{DeviceScope, RequestContext};
use crate::procedure::interconnect::{find_partner, reach_partner};
use crate::procedure::invitation::Invitation;
use crate::procedure::party::Party;
use crate::procedure::refusal::{Clause, Refusal};
use crate::procedure::sdp::MediaError;
use crate::procedure::targets::{ForkTarget, devices_of};
use crate::sip::Rejection;
use crate::wire::rights::Right;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Name, Status};
use crate::wire::warning::{Warning, WarningCode};
use crate::wire::{multipart, sdp};

/// Gives the callee, and the devices that are to ring.
pub fn terminate(invitation: &Invitation, context: &RequestContext<'_>) -> Result<(Party, Vec<ForkTarget>), Refusal> {
    if let Some(partner) =
        find_partner(Function::Terminating, &invitation.callee, terminating_clause(invitation.service), context)?
    {
        return hand_over(invitation, partner, context);
    }
    let (mut callee, devices) = find_devices(invitation, context)?;
    authorise_participation(invitation, &callee)?;
    authorise_caller(invitation, &callee)?;
    // A call that a user takes counts towards the limit on those that it makes.
    if invitation.service == Service::McPtt && context.device_scope == DeviceScope::Cluster {
        callee.permit = context.directory.private_calls.acquire(&callee.user.id, None);
    }
    Ok((callee, devices))
}

/// What passes from the callee's response into ours: warnings, and every body but SDP.
pub fn response_content(response: &Message) -> Content {
    let parts = multipart::parts_of(response).unwrap_or_default();
    Content::new()
        .copy(Name::Warning, response)
        .copy(Name::PAnswerState, response)
        .parts(parts.into_iter().filter(|part| !part.is(sdp::CONTENT_TYPE)))
}

/// The callee's failure response, as the caller is to get it.
pub fn refusal_by_callee(service: Service, callee: &dyn Display, response: &Message, status: Status) -> Refusal {
    let warning = response.list(Name::Warning).find_map(Warning::parse);
    let warning = warning.map(|warning| format!(" \"{warning}\"")).unwrap_or_default();
    let content = response_content(response).copy(Name::RetryAfter, response);
    let reason = format!("{callee} answered {}{warning}", status.0);
    Refusal::new(Rejection { content, ..Rejection::new(relayed_status(status)) }, terminating_clause(service), reason)
}

pub fn relayed_status(status: Status) -> Status {
    match status {
        // RFC 3261 16.7: the caller would take it that this server is unavailable.
        Status::SERVICE_UNAVAILABLE => Status::SERVER_INTERNAL_ERROR,
        // These ask something of the callee's own hop, which the caller cannot give.
        Status::UNAUTHORIZED | Status::PROXY_AUTHENTICATION_REQUIRED | Status::SESSION_INTERVAL_TOO_SMALL => {
            Status::TEMPORARILY_UNAVAILABLE
        }
        _ if status.is_redirection() => Status::TEMPORARILY_UNAVAILABLE,
        _ => status,
    }
}

pub fn no_answer(service: Service) -> Refusal {
    Refusal::open(Status::TEMPORARILY_UNAVAILABLE, terminating_clause(service), "the called user did not answer")
}

pub fn unusable_answer(service: Service, error: &MediaError) -> Refusal {
    Refusal::open(
        Status::NOT_ACCEPTABLE_HERE,
        terminating_clause(service),
        format_args!("in the called user's answer, {error}"),
    )
}

pub fn terminating_clause(service: Service) -> Clause {
    Clause::of(service, "10.2.2.3.2", "11.1.1.3.2")
}

/// 10.2.2.4.1 step 4: the callee's own server makes the checks, and finds its devices.
fn hand_over(
    invitation: &Invitation,
    partner: &Partner,
    context: &RequestContext<'_>,
) -> Result<(Party, Vec<ForkTarget>), Refusal> {
    let (service, callee) = (invitation.service, &invitation.callee);
    let user = context.directory.user(callee).filter(|user| user.profile(service, None).is_some());
    let user = user.cloned().unwrap_or_else(|| partner.visitor(callee));
    let (function, kind) = ((partner, Function::Terminating), (service, Some(Traffic::PrivateCalls)));
    let device = reach_partner(function, kind, &user.public_identity, invitation.urgency(), context)?;
    Ok((device.party(&user, service).expect("a visitor has a profile for each service"), vec![device]))
}

/// A user without a binding has no settings either. MCVideo looks for the settings first, MCPTT for
/// the binding.
fn find_devices(invitation: &Invitation, context: &RequestContext<'_>) -> Result<(Party, Vec<ForkTarget>), Refusal> {
    let Invitation { service, callee, .. } = invitation;
    let no_settings = |reason: &str| {
        let reason = format_args!("{callee} {reason}");
        Refusal::coded(
            Status::TEMPORARILY_UNAVAILABLE,
            WarningCode::NO_SERVICE_SETTINGS,
            terminating_clause(*service),
            reason,
        )
    };
    let no_binding = |reason: &str| match service {
        Service::McVideo => no_settings(reason),
        Service::McPtt => Refusal::new(
            Rejection::new(Status::NOT_FOUND),
            terminating_clause(*service),
            format_args!("{callee} {reason}"),
        ),
    };
    let user = context.directory.user(callee).ok_or_else(|| no_binding("is not a user"))?;
    // TS 23.281 7.2.2: the designated device if it is there, else all.
    let designated =
        user.designated_client.as_deref().map(|id| devices_of(user, *service, |client| client == id, context));
    let mut devices = designated.unwrap_or_default();
    devices.iter_mut().for_each(ForkTarget::single_out);
    if devices.is_empty() {
        devices = devices_of(user, *service, |_| true, context);
    }
    let first = devices.first().ok_or_else(|| {
        if context.directory.bindings.of(callee, context.now).iter().any(|binding| binding.service == *service) {
            no_settings("has published no answer mode, or uploaded no key")
        } else {
            no_binding("is not logged on")
        }
    })?;
    Ok((first.party(user, *service).ok_or_else(|| no_binding("has no profile for this service"))?, devices))
}

fn authorise_participation(invitation: &Invitation, callee: &Party) -> Result<(), Refusal> {
    let right = Right::PrivateCallParticipation;
    if callee.profile.allows(right) {
        return Ok(());
    }
    let reason = format!("profile {} of {} lacks {right}", callee.profile.name, callee.user.id);
    Err(Refusal::coded(
        Status::FORBIDDEN,
        WarningCode::CANNOT_BE_CALLED,
        terminating_clause(invitation.service),
        reason,
    ))
}

fn authorise_caller(invitation: &Invitation, callee: &Party) -> Result<(), Refusal> {
    let (profile, list) = (&callee.profile, &callee.profile.incoming_private_call_list);
    if list.is_empty() || list.contains(&invitation.caller) || profile.allows(Right::PrivateCallFromAnyUser) {
        return Ok(());
    }
    let reason = format!("{} is not on the incoming-private-call-list of profile {}", invitation.caller, profile.name);
    Err(Refusal::coded(
        Status::FORBIDDEN,
        WarningCode::CALLER_NOT_ALLOWED,
        terminating_clause(invitation.service),
        reason,
    ))
}
