//! The terminating participating function (TS 24.281 10.2.2.3.2, TS 24.379 11.1.1.3.2).

use std::sync::Arc;

use super::invitation::{Commencement, Invitation, Party};
use super::{Clause, Desk, Refusal};
use crate::directory::{Binding, Contact, Reach, Right, User};
use crate::sip::{Hop, Rejection};
use crate::wire::identity::Identity;
use crate::wire::multipart;
use crate::wire::sdp;
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Content, Message, Name, Status};
use crate::wire::warning::{Warning, WarningCode};

/// One of the callee's devices, or all those that a core knows by one public identity.
#[derive(Debug)]
pub struct Device {
    pub public_identity: Identity,
    pub request_uri: String,
    pub routes: Vec<String>,
    /// In the order in which to try them.
    pub hops: Vec<Hop>,
    answer_mode: AnswerMode,
    profile_index: Option<u8>,
    /// Asks a core to ring this one alone.
    instance: Option<Arc<str>>,
}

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

/// The headers and bodies of the INVITE to a client, but for its SDP (6.3.2.2.5.2, 6.3.2.2.6.2).
pub fn invite_content(invitation: &Invitation, device: &Device) -> Content {
    let (name, mode) = match invitation.commencement {
        Commencement::Forced => (Name::PrivAnswerMode, AnswerMode::Automatic),
        Commencement::Requested(mode) => (Name::AnswerMode, mode),
        Commencement::Unspecified => (Name::AnswerMode, device.answer_mode),
    };
    let content = invitation.passed_on.clone().header(Name::PAssertedService, invitation.service.names().icsi);
    let instance = device.instance.as_ref().map(|id| format!("*;+sip.instance=\"<{id}>\";require;explicit"));
    content
        .headers(Name::AcceptContact, instance)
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
    let mut bindings = desk.directory.bindings.of(callee, desk.now);
    bindings.retain(|binding| binding.service == *service);
    if bindings.is_empty() && user.contact.is_none() {
        return Err(refusal(true, "is not logged on"));
    }
    let devices = choose_devices(user, &bindings, desk);
    let first = devices.first().ok_or_else(|| refusal(false, "has published no answer mode"))?;
    let profile =
        user.profile(*service, first.profile_index).ok_or_else(|| refusal(true, "has no profile for this service"))?;
    Ok((
        Party {
            user: user.clone(),
            profile: profile.clone(),
            public_identity: first.public_identity.clone(),
            _permit: None,
        },
        devices,
    ))
}

/// TS 23.281 7.2.2: the designated device if it is there, else all.
fn choose_devices(user: &User, bindings: &[Binding], desk: &Desk<'_>) -> Vec<Device> {
    let is_designated = |binding: &&Binding| user.designated_client.as_deref() == Some(&binding.client_id);
    if let Some(designated) =
        bindings.iter().filter(is_designated).find_map(|binding| Device::bound(user, binding, desk))
    {
        return vec![Device { instance: user.designated_client.as_deref().map(Into::into), ..designated }];
    }
    let mut devices = Vec::from_iter(user.contact.as_ref().map(|contact| Device::fixed(user, contact, desk)));
    for device in bindings.iter().filter_map(|binding| Device::bound(user, binding, desk)) {
        // A core forks to the devices that share a public identity.
        if !devices.iter().any(|known| known.request_uri == device.request_uri && known.hops == device.hops) {
            devices.push(device);
        }
    }
    devices
}

impl Device {
    fn fixed(user: &User, contact: &Contact, desk: &Desk<'_>) -> Self {
        let (routes, hops) = by_proxy(desk)
            .unwrap_or_else(|| (Vec::new(), desk.directory.hops_to(&contact.target, &desk.settings.listeners)));
        let (public_identity, answer_mode) =
            (user.public_identity.clone(), user.answer_mode.unwrap_or(AnswerMode::Manual));
        Self {
            public_identity,
            request_uri: contact.uri.clone(),
            routes,
            hops,
            answer_mode,
            profile_index: None,
            instance: None,
        }
    }

    /// `None` if its answer mode is not known.
    fn bound(user: &User, binding: &Binding, desk: &Desk<'_>) -> Option<Self> {
        let settings = binding.settings(desk.now);
        let answer_mode = settings.and_then(|settings| settings.answer_mode).or(user.answer_mode)?;
        let (request_uri, (routes, hops)) = match &binding.reach {
            Reach::Registered(registration) => {
                (registration.contact.clone(), (registration.path.clone(), vec![registration.hop]))
            }
            Reach::Core { hop, .. } => {
                (binding.public_identity.to_string(), by_proxy(desk).unwrap_or_else(|| (Vec::new(), vec![*hop])))
            }
        };
        let (public_identity, profile_index) =
            (binding.public_identity.clone(), settings.and_then(|settings| settings.profile_index));
        Some(Self { public_identity, request_uri, routes, hops, answer_mode, profile_index, instance: None })
    }
}

fn by_proxy(desk: &Desk<'_>) -> Option<(Vec<String>, Vec<Hop>)> {
    let proxy = desk.settings.outbound_proxy.as_ref()?;
    Some((vec![format!("<{}>", proxy.uri)], desk.directory.hops_to(&proxy.target, &desk.settings.listeners)))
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
