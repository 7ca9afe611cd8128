//! The terminating participating function (TS 24.281 10.2.2.3.2, TS 24.379 11.1.1.3.2).

use std::sync::Arc;

use super::invitation::{Commencement, Invitation, Party};
use super::{Clause, Refusal};
use crate::directory::{Contact, Directory, Right, User};
use crate::sip::Rejection;
use crate::wire::multipart;
use crate::wire::sdp;
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Content, Message, Name, Status};
use crate::wire::warning::{Warning, WarningCode};

/// Gives the callee and where it is reached.
pub fn terminate<'d>(invitation: &Invitation, directory: &'d Directory) -> Result<(Party, &'d Contact), Refusal> {
    let (callee, contact) = find_binding(invitation, directory)?;
    authorise_participation(invitation, callee)?;
    authorise_caller(invitation, callee)?;
    // A call that a user takes counts towards the limit on those that it makes.
    let is_counted = invitation.service == Service::McPtt;
    let permit = is_counted.then(|| directory.private_calls.acquire(&callee.id, None)).flatten();
    Ok((Party { user: callee.clone(), _permit: permit }, contact))
}

/// The headers and bodies of the INVITE to the client, but for its SDP (6.3.2.2.5.2, 6.3.2.2.6.2).
pub fn invite_content(invitation: &mut Invitation, callee: &User) -> Content {
    let (name, mode) = match invitation.commencement {
        Commencement::Forced => (Name::PrivAnswerMode, AnswerMode::Automatic),
        Commencement::Requested(mode) => (Name::AnswerMode, mode),
        Commencement::Unspecified => (Name::AnswerMode, callee.answer_mode),
    };
    std::mem::take(&mut invitation.passed_on)
        .header(Name::PAssertedService, invitation.service.names().icsi)
        .header(name, mode.header_value())
        .first_part(invitation.info.to_part(invitation.service))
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
fn find_binding<'d>(
    invitation: &Invitation,
    directory: &'d Directory,
) -> Result<(&'d Arc<User>, &'d Contact), Refusal> {
    let reason = match directory.user(&invitation.callee).map(|user| (user, &user.contact)) {
        Some((user, Some(contact))) => return Ok((user, contact)),
        Some(_) => format!("{} has no contact", invitation.callee),
        None => format!("{} is not a user", invitation.callee),
    };
    let clause = clause(invitation.service);
    Err(match invitation.service {
        Service::McVideo => {
            Refusal::coded(Status::TEMPORARILY_UNAVAILABLE, WarningCode::NO_SERVICE_SETTINGS, clause, reason)
        }
        Service::McPtt => Refusal::new(Rejection::new(Status::NOT_FOUND), clause, reason),
    })
}

fn authorise_participation(invitation: &Invitation, callee: &User) -> Result<(), Refusal> {
    let right = Right::PrivateCallParticipation;
    if callee.profile.allows(right) {
        return Ok(());
    }
    let reason = format!("profile {} of {} lacks {right}", callee.profile.name, callee.id);
    Err(Refusal::coded(Status::FORBIDDEN, WarningCode::CANNOT_BE_CALLED, clause(invitation.service), reason))
}

fn authorise_caller(invitation: &Invitation, callee: &User) -> Result<(), Refusal> {
    let (profile, list) = (&callee.profile, &callee.profile.incoming_private_call_list);
    if list.is_empty() || list.contains(&invitation.caller) || profile.allows(Right::PrivateCallFromAnyUser) {
        return Ok(());
    }
    let reason = format!("{} is not on the incoming-private-call-list of profile {}", invitation.caller, profile.name);
    Err(Refusal::coded(Status::FORBIDDEN, WarningCode::CALLER_NOT_ALLOWED, clause(invitation.service), reason))
}
