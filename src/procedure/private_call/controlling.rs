//! The private call at the controlling function (TS 24.281 10.2.2.4, TS 24.379 11.1.1.4).
//!
//! The step numbers are those of TS 24.281 10.2.2.4.1. A refusal under 10.2.2.4.2 cites no step.

use std::time::Duration;

use super::terminating::find_callee_targets;
use crate::procedure::affiliation::resolve_callee;
use crate::procedure::emergency::{EmergencyDecision, EmergencyDetails, check_resource_priority, emergency_state_time};
use crate::procedure::{
    Admitted, CALLER, CallParty, EmergencyAuthorisation, EmergencyEffects, EmergencyNotification, Invitation,
    MediaRole, OriginatedCall, PrivateCallPlan, PrivateEmergency, Refusal, RequestContext, check_media_statement,
};
use crate::procedure_settings::Settings;
use crate::sip::LegId;
use crate::wire::sip::Header;
use crate::wire::xml::CalloutExtension;
use crate::wire::{EmergencyKind, EmergencyScope, Indications, Info, SessionType, Urgency};

/// 10.2.2.4.2: receives the invitation of the originating participating function.
pub fn control_private_call(
    mut call: OriginatedCall<'_>,
    effects: &mut EmergencyEffects,
    context: &RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    let (service, invitation) = (call.invitation.service, &mut call.invitation);

    // The checks of the caller, of the resource list and of the codec are not repeated here. Every call has passed
    // them in `originating_invite.rs` or `originating_refer.rs`, including a call from a partner.

    // The emergency and alert indications are a valid combination (6.3.3.1.16). Otherwise 403, warning 150.
    let claim = Indications::of_invite(service, &invitation.info)?;

    // Callout's own check: the SDP agrees with the signed info body on whether the media is protected. Otherwise 488.
    check_media_statement(service, &invitation.info, &invitation.offer)?;

    // A called functional alias has a holder. Otherwise 403, warning 145. A 300 may name the holder to the caller.
    invitation.callee = resolve_callee(service, invitation.callee.clone(), &mut invitation.info, context)?;

    // Callout's own check: the INVITE is not the retry of an emergency that has been cancelled since. Otherwise 403.
    EmergencyAuthorisation::new(service, EmergencyScope::Private, &call.caller, &invitation.callee)
        .check_not_cancelled(&invitation.info, context)?;

    // Invite the callee. `src/call/private/` later relays the 180 and the 200 of the callee to the caller.
    invite_callee(call, claim, effects, context)
}

/// 10.2.2.4.1: invites the callee.
fn invite_callee(
    OriginatedCall { mut invitation, caller, return_hop, .. }: OriginatedCall<'_>,
    claim: Option<Indications>,
    effects: &mut EmergencyEffects,
    context: &RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    // Step 1: generate the INVITE (6.3.3.1.2). The new info body takes only these elements from the body of the
    // caller, so that no unverified claim is passed on. `callout` is Callout's own XML extension, of which only the
    // request ID and the statement on media protection are kept.
    let Info { session_type, alias, called_alias, end_to_end_security, callout, extensions, .. } =
        std::mem::take(&mut invitation.info);
    let CalloutExtension { request_id, media, .. } = callout;
    let info = Info::from(CalloutExtension { request_id, media, ..CalloutExtension::default() });
    let info = Info { session_type, alias, called_alias, end_to_end_security, extensions, ..info };
    let (calling_user, request_uri) = (Some(invitation.caller.clone()), Some(invitation.callee.clone()));
    invitation.info = Info { calling_user, request_uri, ..info };

    // Step 2: an authorised emergency sets <emergency-ind> (2a), and sets <alert-ind> to whether an alert was asked for
    // and is authorised (2b, 2c). An unauthorised emergency gets 403.
    apply_emergency(&mut invitation, claim, &caller, context, effects)?;

    // Step 3: <mcvideo-request-uri> is the MC ID of the callee. Step 1 above has set the element.

    // Step 4: address the terminating participating function of the callee, in a partner or in this node. If an
    // emergency call cannot reach its callee, the callee is told of the emergency by MESSAGE.
    let (callee, devices) = find_callee_targets(&invitation, context).inspect_err(|_| {
        effects.users_to_notify.extend(invitation.emergency.is_some().then(|| invitation.callee.clone()))
    })?;

    // Step 5: copy P-Asserted-Identity. The headers that the invitation passes on have the header already.
    // Step 6: an emergency call gets the emergency Resource-Priority. `apply_emergency` has added the header.
    // Step 7: the SDP offer is based on the offer of the caller (6.3.3.1.1). `src/leg/` builds our offer, because the
    // offer needs media ports, which only a running call has.
    // Step 8: send the INVITE. `src/call/private/` does that when the server starts the call from this plan.
    // Step 9: start the private call timer. The call does that too, with the value of `max_duration` below.
    let plan = PrivateCallPlan { invitation, parties: [caller, callee], devices, return_hop, reservation: None };
    Ok(Admitted::Private(plan))
}

// On 200 (OK), which `src/call/private/` handles.
// Step 1: cache the Contact of the callee. The SIP dialog in `src/sip/` keeps the Contact as its remote target.
// Step 2: interact with the media plane. The call connects the streams, and starts transmission or floor control.
//
// When the private call timer expires, `src/call/private/` releases the call (10.2.5.4).

/// Steps 2 and 6: authorises and records the emergency that the caller claims, and marks the invitation. An earlier
/// emergency of the caller towards this callee makes the call an emergency call too (step 6b).
fn apply_emergency(
    invitation: &mut Invitation,
    claim: Option<Indications>,
    caller: &CallParty,
    context: &RequestContext<'_>,
    effects: &mut EmergencyEffects,
) -> Result<(), Refusal> {
    let (service, called_alias) = (invitation.service, invitation.info.called_alias.as_ref());
    let authorisation = EmergencyAuthorisation::new(service, EmergencyScope::Private, caller, &invitation.callee);
    let authorisation = EmergencyAuthorisation { called_alias, ..authorisation };
    let EmergencyDecision { granted, partial_refusal } = authorisation.authorise(claim, Urgency::Normal, context)?;
    // An emergency towards an unknown user could never be cancelled, so none is recorded. The terminating function is
    // about to refuse that call.
    if granted.is_some() && context.directory.local_or_partner_user(&invitation.callee).is_none() {
        return Ok(());
    }
    let (report, request_id) = (invitation.location.take(), invitation.info.callout.request_id);
    let details = EmergencyDetails { report, request_id, ..EmergencyDetails::default() };
    let notification = granted.map(|claim| authorisation.apply(claim, details, context, effects).notification);
    // Step 6b: an emergency that the caller has raised earlier counts too. Without any, the call is ordinary.
    let passed_on = std::mem::take(&mut invitation.forwarded);
    let Some(state) = authorisation.raised_by_party(EmergencyKind::Emergency, context) else {
        invitation.forwarded = passed_on.headers(Header::ResourcePriority, &invitation.resource_priority);
        return check_resource_priority(service, &invitation.resource_priority, Urgency::Normal, context.settings);
    };
    // Steps 2a to 2c: set <emergency-ind>, <alert-ind> and the organisation.
    if let Some(EmergencyNotification { info, .. }) = &notification {
        invitation.info.emergency = info.emergency;
        invitation.info.alert = info.alert;
        invitation.info.organisation = info.organisation.clone();
    }
    // The time lets the callee ignore this indication if a later one has already arrived.
    invitation.info.callout.stated_at = Some(emergency_state_time(context));
    // Step 6a: add the emergency Resource-Priority.
    let priority = context.settings.of(service).resource_priorities.of(Urgency::Emergency);
    let location = notification.as_ref().and_then(|notification| notification.location.clone());
    invitation.forwarded = passed_on.header(Header::ResourcePriority, priority).parts(location);
    invitation.emergency = Some(PrivateEmergency { state, notification, partial_refusal }.into());
    Ok(())
}

/// 10.2.2.4.1 step 9: the value of the private call timer.
pub fn max_duration(invitation: &Invitation, parties: &[CallParty], settings: &Settings) -> Option<Duration> {
    let service = settings.of(invitation.service);
    let limit =
        if invitation.offer.control().is_some() { service.max_duration } else { service.max_duration_without_control };
    parties.iter().filter_map(|party| party.profile.max_private_call_duration).chain(limit).min()
}

/// The directions of a party in a private call. In video push only the caller sends, and in video pull only the callee.
pub fn private_call_role(invitation: &Invitation, leg: LegId) -> MediaRole {
    match invitation.info.session_type {
        Some(SessionType::VideoPush) => MediaRole { sends: leg == CALLER, receives: leg != CALLER },
        Some(SessionType::VideoPull) => MediaRole { sends: leg != CALLER, receives: leg == CALLER },
        _ => MediaRole { sends: true, receives: true },
    }
}
