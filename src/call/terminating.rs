//! The terminating participating function (TS 24.281 10.2.2.3.2, TS 24.379 11.1.1.3.2).

use super::device::{Device, devices_of};
use super::invitation::{Invitation, Party};
use super::{Clause, Desk, Refusal};
use crate::directory::User;
use crate::sip::Rejection;
use crate::wire::multipart;
use crate::wire::rights::Right;
use crate::wire::sdp;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Name, Status};
use crate::wire::warning::{Warning, WarningCode};

/// Gives the callee, and the devices that are to ring.
pub fn terminate(invitation: &Invitation, desk: &Desk<'_>) -> Result<(Party, Vec<Device>), Refusal> {
    let (mut callee, devices) = find_devices(invitation, desk)?;
    authorise_participation(invitation, &callee)?;
    authorise_caller(invitation, &callee)?;
    // A call that a user takes counts towards the limit on those that it makes.
    if invitation.service == Service::McPtt {
        callee._permit = desk.directory.private_calls.acquire(&callee.user.id, None);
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
pub fn refusal_by_callee(service: Service, callee: &User, response: &Message, status: Status) -> Refusal {
    let relayed = match status {
        // RFC 3261 16.7: the caller would take it that this server is unavailable.
        Status::SERVICE_UNAVAILABLE => Status::SERVER_INTERNAL_ERROR,
        // These ask something of the callee's own hop, which the caller cannot give.
        Status::UNAUTHORIZED | Status::PROXY_AUTHENTICATION_REQUIRED | Status::SESSION_INTERVAL_TOO_SMALL => {
            Status::TEMPORARILY_UNAVAILABLE
        }
        _ if status.is_redirection() => Status::TEMPORARILY_UNAVAILABLE,
        _ => status,
    };
    let warning = response.list(Name::Warning).find_map(Warning::parse);
    let warning = warning.map(|warning| format!(" \"{warning}\"")).unwrap_or_default();
    let content = response_content(response).copy(Name::RetryAfter, response);
    let reason = format!("{} answered {}{warning}", callee.id, status.0);
    Refusal::new(Rejection { content, ..Rejection::new(relayed) }, clause(service), reason)
}

pub fn clause(service: Service) -> Clause {
    Clause::of(service, "10.2.2.3.2", "11.1.1.3.2")
}

/// A user without a binding has no settings either. MCVideo looks for the settings first, MCPTT for
/// the binding.
fn find_devices(invitation: &Invitation, desk: &Desk<'_>) -> Result<(Party, Vec<Device>), Refusal> {
    let Invitation { service, callee, .. } = invitation;
    let refusal = |lacks_binding: bool, reason: &str| match (service, format!("{callee} {reason}")) {
        (Service::McPtt, reason) if lacks_binding => {
            Refusal::new(Rejection::new(Status::NOT_FOUND), clause(*service), reason)
        }
        (_, reason) => {
            Refusal::coded(Status::TEMPORARILY_UNAVAILABLE, WarningCode::NO_SERVICE_SETTINGS, clause(*service), reason)
        }
    };
    let user = desk.directory.user(callee).ok_or_else(|| refusal(true, "is not a user"))?;
    // TS 23.281 7.2.2: the designated device if it is there, else all.
    let designated =
        user.designated_client.as_deref().map(|id| devices_of(user, *service, |client| client == id, desk));
    let mut devices = designated.unwrap_or_default();
    devices.iter_mut().for_each(|device| device.is_singled_out = true);
    if devices.is_empty() {
        devices = devices_of(user, *service, |_| true, desk);
    }
    let first = devices.first().ok_or_else(|| {
        match desk.directory.bindings.of(callee, desk.now).iter().any(|binding| binding.service == *service) {
            true => refusal(false, "has published no answer mode, or uploaded no key"),
            false => refusal(true, "is not logged on"),
        }
    })?;
    Ok((first.party(user, *service).ok_or_else(|| refusal(true, "has no profile for this service"))?, devices))
}

fn authorise_participation(invitation: &Invitation, callee: &Party) -> Result<(), Refusal> {
    let right = Right::PrivateCallParticipation;
    if callee.profile.allows(right) {
        return Ok(());
    }
    let reason = format!("profile {} of {} lacks {right}", callee.profile.name, callee.user.id);
    Err(Refusal::coded(Status::FORBIDDEN, WarningCode::CANNOT_BE_CALLED, clause(invitation.service), reason))
}

fn authorise_caller(invitation: &Invitation, callee: &Party) -> Result<(), Refusal> {
    let (profile, list) = (&callee.profile, &callee.profile.incoming_private_call_list);
    if list.is_empty() || list.contains(&invitation.caller) || profile.allows(Right::PrivateCallFromAnyUser) {
        return Ok(());
    }
    let reason = format!("{} is not on the incoming-private-call-list of profile {}", invitation.caller, profile.name);
    Err(Refusal::coded(Status::FORBIDDEN, WarningCode::CALLER_NOT_ALLOWED, clause(invitation.service), reason))
}
