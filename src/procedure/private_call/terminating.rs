//! The private call at the terminating participating function (TS 24.281 10.2.2.3.2, TS 24.379 11.1.1.3.2).
//!
//! The checks are in the order of the clause. A refusal cites the clause without a step.

use crate::directory::{Function, Partner, TrafficKind};
use crate::procedure::interconnect::{find_partner, partner_target};
use crate::procedure::{
    CallParty, DeviceScope, ForkTarget, Invitation, Refusal, RequestContext, forbidden, private_call_targets,
};
use crate::wire::sip::Status;
use crate::wire::{Right, Service, WarningCode};

/// Checks that the callee can take the call. Returns the callee and the devices to invite.
pub fn find_callee_targets(
    invitation: &Invitation,
    context: &RequestContext<'_>,
) -> Result<(CallParty, Vec<ForkTarget>), Refusal> {
    let clause = invitation.terminating_clause();

    // If a partner serves the callee, that partner carries this clause out.
    if let Some(partner) = find_partner(Function::Terminating, &invitation.callee, clause, context)? {
        return route_to_partner(invitation, partner, context);
    }

    // The Contact of the controlling function has "isfocus". Otherwise 403, warning 104. Only an INVITE from another
    // server has a Contact, so `interconnect/terminating.rs` makes this check.

    // The callee has published an answer mode. Otherwise 480, warning 146.
    // The callee has a binding. Otherwise 404.
    let (mut callee, devices) = find_devices(invitation, context)?;
    let CallParty { user, profile, .. } = &callee;

    // The profile of the callee has <allow-private-call-participation>. Otherwise 403, warning 127.
    if !profile.allows(Right::PrivateCallParticipation) {
        let reason = format_args!("profile {} of {} lacks {}", profile.name, user.id, Right::PrivateCallParticipation);
        return Err(forbidden(WarningCode::CANNOT_BE_CALLED, clause, reason));
    }

    // The <IncomingPrivateCallList> of the callee allows the caller. Otherwise 403, warning 159.
    let (list, caller) = (&profile.incoming_private_call_list, &invitation.caller);
    if !(list.is_empty() || list.contains(caller) || profile.allows(Right::PrivateCallFromAnyUser)) {
        let reason = format_args!("{caller} is not on the incoming-private-call-list of profile {}", profile.name);
        return Err(forbidden(WarningCode::CALLER_NOT_ALLOWED, clause, reason));
    }

    // An incoming MCPTT call is never refused for the limit of private calls, but counts towards that limit. If this
    // node acts for another node of a cluster, that node has counted the call already.
    if invitation.service == Service::McPtt && context.device_scope == DeviceScope::Cluster {
        callee.call_count = context.state.private_calls.acquire(&callee.user.id, None);
    }

    // Choose automatic (6.3.2.2.5) or manual (6.3.2.2.6) commencement, on demand or on a pre-established session.
    // `src/leg/` chooses as it invites each device, because a session can be free at one moment and busy at the next.
    // `ForkTarget::invite_content` in `targets.rs` writes the answer mode.
    Ok((callee, devices))
}

/// Makes the terminating participating function of a partner the only target (10.2.2.4.1 step 4).
fn route_to_partner(
    invitation: &Invitation,
    partner: &Partner,
    context: &RequestContext<'_>,
) -> Result<(CallParty, Vec<ForkTarget>), Refusal> {
    let (service, callee) = (invitation.service, &invitation.callee);
    let user = context.directory.user(callee).filter(|user| user.profile(service, None).is_some());
    let user = user.cloned().unwrap_or_else(|| partner.unlisted_user(callee));
    let (function, traffic) = (Function::Terminating, Some(TrafficKind::PrivateCalls));
    let device =
        partner_target(partner, function, service, traffic, &user.public_identity, invitation.urgency(), context)?;
    Ok((device.party(&user, service).expect("an unlisted user has a profile for each service"), vec![device]))
}

/// Finds the devices of the callee that can be called.
///
/// A user without a binding has no service settings either. MCVideo looks for the settings first, so such a user gets
/// 480. MCPTT looks for the binding first, so such a user gets 404.
fn find_devices(
    invitation: &Invitation,
    context: &RequestContext<'_>,
) -> Result<(CallParty, Vec<ForkTarget>), Refusal> {
    let Invitation { service, callee, .. } = invitation;
    let clause = invitation.terminating_clause();
    let no_settings = |reason: &str| {
        let code = WarningCode::NO_SERVICE_SETTINGS;
        Refusal::with_warning(Status::TEMPORARILY_UNAVAILABLE, code, clause, format_args!("{callee} {reason}"))
    };
    let no_binding = |reason: &str| match service {
        Service::McVideo => no_settings(reason),
        Service::McPtt => Refusal::with_status(Status::NOT_FOUND, clause, format_args!("{callee} {reason}")),
    };
    let user = context.directory.user(callee).ok_or_else(|| no_binding("is not a user"))?;
    // The call goes to the designated device if that device is available, and otherwise to all (TS 23.281 7.2.2).
    let targets_of = |id: &str| private_call_targets(user, *service, |client| client == id, context);
    let mut devices = user.designated_client.as_deref().map(targets_of).unwrap_or_default();
    devices.iter_mut().for_each(ForkTarget::select_by_instance);
    if devices.is_empty() {
        devices = private_call_targets(user, *service, |_| true, context);
    }
    let first = devices.first().ok_or_else(|| match context.bindings_of(callee, *service).is_empty() {
        true => no_binding("is not logged on"),
        false => no_settings("has published no answer mode, or uploaded no key"),
    })?;
    Ok((first.party(user, *service).ok_or_else(|| no_binding("has no profile for this service"))?, devices))
}
