//! The controlling function's decisions in a private call, and on any call's control channel (TS 24.281 10.2.2.4,
//! TS 24.379 11.1.1.4).

use std::sync::Arc;
use std::time::Duration;

use crate::directory::Raised;
use crate::procedure::affiliation::resolve_callee;
use crate::procedure::context::RequestContext;
use crate::procedure::control_channel::Role;
use crate::procedure::emergency::{
    Details, Effects, EmergencyAuthorisation, EmergencyDecision, EmergencyNotification, check_resource_priority,
    state_timestamp,
};
use crate::procedure::identifiers::CALLER;
use crate::procedure::invitation::{Emergency, Invitation};
use crate::procedure::party::Party;
use crate::procedure::refusal::Refusal;
use crate::procedure::sdp::check_media_statement;
use crate::settings::Settings;
use crate::sip::Leg;
use crate::wire::rights::{Alarm, Claim, Scope};
use crate::wire::sip::Name;
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::Extension;
use crate::wire::xml::info::{Info, SessionType};

/// 10.2.2.4.1 steps 1 to 3 and 6. Nothing else that the caller has claimed goes on unverified.
pub fn address_to_callee(
    invitation: &mut Invitation,
    caller: &Party,
    context: &RequestContext<'_>,
    effects: &mut Effects,
) -> Result<(), Refusal> {
    let claim = Claim::of_invite(invitation.service, &invitation.info)?;
    check_media_statement(invitation.service, &invitation.info, &invitation.offer)?;
    invitation.callee = resolve_callee(invitation.service, invitation.callee.clone(), &mut invitation.info, context)?;
    let case = EmergencyAuthorisation {
        service: invitation.service,
        scope: Scope::Private,
        party: caller,
        target: &invitation.callee,
        called_alias: None,
    };
    case.check_not_cancelled(&invitation.info, context)?;
    let Info { session_type, alias, called_alias, end_to_end_security, callout, extensions, .. } =
        std::mem::take(&mut invitation.info);
    let callout = Extension { request_id: callout.request_id, media: callout.media, ..Extension::default() };
    let (calling_user, request_uri) = (Some(invitation.caller.clone()), Some(invitation.callee.clone()));
    invitation.info = Info {
        session_type,
        calling_user,
        request_uri,
        alias,
        called_alias,
        end_to_end_security,
        callout,
        extensions,
        ..Info::default()
    };
    weigh_emergency(invitation, claim, caller, context, effects)
}

/// Steps 2 and 6.
fn weigh_emergency(
    invitation: &mut Invitation,
    claim: Option<Claim>,
    caller: &Party,
    context: &RequestContext<'_>,
    effects: &mut Effects,
) -> Result<(), Refusal> {
    let (service, called_alias) = (invitation.service, invitation.info.called_alias.as_ref());
    let case = EmergencyAuthorisation {
        service,
        scope: Scope::Private,
        party: caller,
        target: &invitation.callee,
        called_alias,
    };
    let EmergencyDecision { granted, partial_refusal } = case.judge(claim, Urgency::Normal, context)?;
    // What is raised to one who is no user could never be cancelled. That call is refused in a moment.
    if granted.is_some() && context.directory.user_or_visitor(&invitation.callee).is_none() {
        return Ok(());
    }
    let details = Details {
        report: invitation.location.take(),
        request_id: invitation.info.callout.request_id,
        ..Details::default()
    };
    let notification = granted.map(|claim| case.enact(claim, details, context, effects).0);
    let is_callers = |raised: &Arc<Raised>| raised.alarm == Alarm::Emergency && raised.user == caller.user.id;
    let passed_on = std::mem::take(&mut invitation.passed_on);
    let Some(raised) = case.standing(context).into_iter().find(is_callers) else {
        invitation.passed_on = passed_on.headers(Name::ResourcePriority, &invitation.resource_priority);
        return check_resource_priority(service, &invitation.resource_priority, Urgency::Normal, context.settings);
    };
    if let Some(EmergencyNotification { info, .. }) = &notification {
        let own = &mut invitation.info;
        (own.emergency, own.alert, own.organisation) = (info.emergency, info.alert, info.organisation.clone());
    }
    invitation.info.callout.stated_at = Some(state_timestamp(context));
    let priority = context.settings.of(service).resource_priorities.of(Urgency::Emergency);
    let location = notification.as_ref().and_then(|notification| notification.location.clone());
    invitation.passed_on = passed_on.header(Name::ResourcePriority, priority).parts(location);
    invitation.emergency = Some(Emergency { raised, notification, partial_refusal }.into());
    Ok(())
}

/// 10.2.2.4.1 step 9: the value of the private call timer.
pub fn max_duration(invitation: &Invitation, parties: &[Party], settings: &Settings) -> Option<Duration> {
    let service = settings.of(invitation.service);
    let limit =
        if invitation.offer.control().is_some() { service.max_duration } else { service.max_duration_without_control };
    parties.iter().filter_map(|party| party.profile.max_private_call_duration).chain(limit).min()
}

/// In a private call. In a push call only the caller sends, in a pull call only the callee.
pub fn private_call_role(invitation: &Invitation, leg: Leg) -> Role {
    match invitation.info.session_type {
        Some(SessionType::VideoPush) => Role { sends: leg == CALLER, receives: leg != CALLER },
        Some(SessionType::VideoPull) => Role { sends: leg != CALLER, receives: leg == CALLER },
        _ => Role { sends: true, receives: true },
    }
}
