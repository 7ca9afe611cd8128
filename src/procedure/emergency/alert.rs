//! Raises or cancels an emergency alert by MESSAGE (TS 24.281 11.2.3, TS 24.379 12.1.3 and 12.1A).

use std::collections::BTreeSet;

use super::authorise::{EmergencyAuthorisation, alert_clause, kinds_named_in};
use super::cancellation::Cancellation;
use super::indications::invalid_indications;
use super::notification::{EmergencyNotification, Recipients};
use super::state_change::EmergencyDetails;
use crate::procedure::affiliation::{ImplicitAffiliation, active_alias, affiliate_implicitly};
use crate::procedure::group_call::{AdhocMembers, new_adhoc_group};
use crate::procedure::interconnect::{controller_of_alert, forward_alert};
use crate::procedure::{
    AcceptedRequest, CallParty, Refusal, RequestContext, RequestResult, Sender, accepts_icsi, check_service_hosted,
    forbidden, read_resource_list, take_location_report,
};
use crate::state::DeliveryState;
use crate::wire::sip::{Content, Header, Message, Status};
use crate::wire::{
    EmergencyKind, EmergencyScope, Identity, Info, NO_SUCH_ALERT, Part, Service, SessionType, Warning, WarningCode,
};

/// Handles a MESSAGE whose info body has an alert, emergency or imminent peril indication.
pub fn handle_alert(
    service: Service,
    sender: &Sender,
    party: &CallParty,
    message: &Message,
    info: Info,
    parts: Vec<Part>,
    context: &mut RequestContext<'_>,
) -> RequestResult {
    let clause = alert_clause(service);
    check_service_hosted(service, clause, context.settings)?;
    if !accepts_icsi(message.list(Header::AcceptContact), service) {
        return Err(Refusal::with_cause(Status::FORBIDDEN, clause, "Accept-Contact lacks the service's ICSI"));
    }
    let is_raising = info.indication(EmergencyKind::Alert) == Some(true);
    if !is_raising && info.urgency().is_raised() {
        return Err(invalid_indications(service, "only a call can raise an emergency or an imminent peril"));
    }
    if !matches!(sender, Sender::Partner { .. })
        && let Some(controller) = controller_of_alert(service, party, &info, clause, context)?
    {
        return forward_alert(service, party, message, info, parts, &controller, context);
    }
    let info = &info;
    let (scope, target) = determine_target(service, party, info, context)?;
    let authorisation = EmergencyAuthorisation::new(service, scope, party, &target);
    let log_message = format!("{} has sent an alert or its cancellation", party.user.id);
    let mut accepted = AcceptedRequest::new(Content::new(), log_message);
    let mut receipt = EmergencyNotification { recipients: Recipients::Sender, ..authorisation.notification(context) };
    let outstanding = match is_raising {
        true => raise_alert(&authorisation, info, parts, &mut receipt, &mut accepted, context)?,
        false => cancel_by_message(&authorisation, info, &mut receipt, &mut accepted, context)?,
    };
    // Build the receipt for the sender (6.3.3.1.19).
    receipt.info = Info {
        alert_received: (scope != EmergencyScope::Adhoc).then_some(true),
        adhoc_alert_received: (scope == EmergencyScope::Adhoc).then_some(true),
        // For a private alert, <calling-group-id> names the other party. No other element says which alert is meant.
        calling_group: Some(target.clone()),
        session_type: (scope == EmergencyScope::Private).then_some(SessionType::Private),
        client_id: info.client_id.clone(),
        callout: receipt.info.callout,
        ..outstanding
    };
    Ok(AcceptedRequest { receipt: Some(receipt), ..accepted })
}

/// Determines the group or the user that an alert is for. A user has one ad hoc alert at a time, so a second ad hoc
/// alert keeps the group of the first.
fn determine_target(
    service: Service,
    party: &CallParty,
    info: &Info,
    context: &mut RequestContext<'_>,
) -> Result<(EmergencyScope, Identity), Refusal> {
    let (directory, emergencies) = (context.directory, &context.state.emergencies);
    let is_private = info.session_type == Some(SessionType::Private);
    let is_outstanding = |id: &Identity| !emergencies.outstanding_on(service, id).is_empty();
    match (info.adhoc_alert, info.request_uri.clone()) {
        (Some(true), _) | (Some(false), None) => {
            let adhoc_alert = (service, EmergencyKind::Alert, EmergencyScope::Adhoc);
            let mut raised = emergencies.raised_by(&party.user.id).into_iter();
            let earlier = raised.find(|it| (it.service, it.kind, it.scope) == adhoc_alert).map(|it| it.target.clone());
            Ok((EmergencyScope::Adhoc, earlier.map_or_else(|| new_adhoc_group(context), Ok)?))
        }
        (_, Some(id)) if directory.group(&id).is_some() => Ok((EmergencyScope::Group, id)),
        (_, Some(id)) if directory.user(&id).is_some() => Ok((EmergencyScope::Private, id)),
        (_, Some(id)) if is_private && directory.partners.home_of(&id).is_some() => Ok((EmergencyScope::Private, id)),
        (Some(false), Some(id)) => Ok((EmergencyScope::Adhoc, id)),
        (_, Some(id)) if info.alert != Some(true) && is_outstanding(&id) => Ok((EmergencyScope::Adhoc, id)),
        (_, id) => {
            let reason =
                format_args!("{} names no group and no user", id.as_ref().map_or("request-uri", Identity::as_str));
            Err(Refusal::with_warning(Status::NOT_FOUND, WarningCode::NO_SUCH_GROUP, alert_clause(service), reason))
        }
    }
}

/// Authorises and records an alert. Returns the indications for the receipt.
fn raise_alert(
    authorisation: &EmergencyAuthorisation<'_>,
    info: &Info,
    mut parts: Vec<Part>,
    receipt: &mut EmergencyNotification,
    accepted: &mut AcceptedRequest,
    context: &RequestContext<'_>,
) -> Result<Info, Refusal> {
    let &EmergencyAuthorisation { service, scope, party, target, .. } = authorisation;
    let user = &party.user.id;
    let refusal = |code, reason| Err(forbidden(code, alert_clause(service), format_args!("{target} {reason}")));
    let group = context.directory.group(target);
    match group {
        Some(group) if group.is_disabled => return refusal(WarningCode::GROUP_DISABLED, "is disabled"),
        Some(group) if group.is_preconfigured_only => {
            return refusal(WarningCode::NO_ALERT_ON_PRECONFIGURED_GROUP, "is preconfigured-only");
        }
        _ => authorisation.authorise_alert(context)?,
    }
    if group.is_some() && !context.directory.is_member(user, target) {
        return refusal(WarningCode::NOT_AFFILIATED, "does not have the sender as a member");
    }
    authorisation.check_not_cancelled(info, context)?;
    let (mut notification, mut recipients) = (authorisation.notification(context), BTreeSet::new());
    if scope == EmergencyScope::Adhoc {
        recipients = AdhocMembers::of(service, &read_resource_list(&parts)?, info, user, context)?.members;
        recipients.extend(earlier_recipients(authorisation, &recipients, context));
        notification.recipients = Recipients::Users(recipients.iter().chain([user]).cloned().collect());
    }
    // The alert is sent even if the sender is at max-affiliations.
    if group.is_some() && affiliate_implicitly(service, party, target, context) == ImplicitAffiliation::Added {
        accepted.changed_users.push(user.clone());
    }
    let report = take_location_report(service, user, &mut parts, context);
    let details = EmergencyDetails { report, request_id: info.callout.request_id, cancellation_time: None, recipients };
    let alert = authorisation.raise(EmergencyKind::Alert, &details, context, &mut accepted.effects);
    // The device of the sender learns of the alert from the receipt.
    alert.deliveries().set(user, &party.client_id, DeliveryState::Sent);
    receipt.raised.push(alert.clone());
    notification.info = notification.info.with_indication(EmergencyKind::Alert, scope, true);
    notification.info.organisation = party.profile.organisation.clone();
    notification.info.alias = active_alias(service, party, info.alias.clone(), context);
    let location = details.report.map(|report| report.body);
    accepted.effects.notifications.push(EmergencyNotification { location, raised: vec![alert], ..notification });
    Ok(Info::default().with_indication(EmergencyKind::Alert, scope, true))
}

/// The earlier recipients of an ad hoc alert whom the repeated alert does not name. These users still need the
/// cancellation. Their number is limited, because otherwise each repetition could add more.
fn earlier_recipients(
    authorisation: &EmergencyAuthorisation<'_>,
    named: &BTreeSet<Identity>,
    context: &RequestContext<'_>,
) -> Vec<Identity> {
    let limit = context.settings.of(authorisation.service).adhoc.as_ref().map_or(0, |rules| rules.max_participants);
    let outstanding = authorisation.outstanding(context);
    let earlier = outstanding.iter().flat_map(|earlier| &earlier.audience);
    let reachable = earlier.filter(|id| !named.contains(*id) && context.directory.local_or_partner_user(id).is_some());
    reachable.take(limit).cloned().collect()
}

/// Cancels those of the named states that the sender may cancel. Returns the indications of the resulting states, for
/// the receipt. The request is refused only if the sender may cancel none of them.
fn cancel_by_message(
    authorisation: &EmergencyAuthorisation<'_>,
    info: &Info,
    receipt: &mut EmergencyNotification,
    accepted: &mut AcceptedRequest,
    context: &RequestContext<'_>,
) -> Result<Info, Refusal> {
    let (asked, sender) = (kinds_named_in(info), &authorisation.party.user.id);
    let owner = info.originated_by.as_ref().unwrap_or(sender);
    let effects = &mut accepted.effects;
    let mut notification = authorisation.notification(context);
    let mut outstanding = Info::default();
    let mut refusals = Vec::new();
    let (mut has_cleared_alert, mut has_changed_state) = (false, false);
    let (cancellation, alert) = (Cancellation::of(info), authorisation.alert_of(owner, context));
    let states = authorisation.outstanding(context).into_iter().filter(|raised| raised.kind != EmergencyKind::Alert);
    let named = Vec::from_iter(states.chain(alert.clone()).filter(|raised| asked.contains(&raised.kind)));
    authorisation.check_can_be_ordered(cancellation, &named, context)?;
    let has_newer_alert = alert.is_some_and(|alert| cancellation.precedes(sender, &alert));
    for &kind in &asked {
        let needs_right = || kind == EmergencyKind::Alert || authorisation.is_outstanding(kind, context);
        let refusal = authorisation.may_cancel(kind).err().filter(|_| needs_right());
        let is_refused = refusal.is_some();
        match refusal {
            Some(reason) => refusals.push(reason),
            None if kind == EmergencyKind::Alert && has_newer_alert => {}
            None if kind == EmergencyKind::Alert => {
                has_cleared_alert = authorisation.clear_alert(owner.clone(), &mut notification, context, effects);
                receipt.info.callout.had_no_alert = !has_cleared_alert;
            }
            None => {
                let cleared = authorisation.cancel_state(kind, cancellation, context, effects);
                has_changed_state |= !cleared.is_empty();
                if !cleared.is_empty() && !authorisation.is_outstanding(kind, context) {
                    notification.info = notification.info.with_indication(kind, authorisation.scope, false);
                }
                notification.ended.extend(cleared);
            }
        }
        let is_outstanding = is_refused
            || if kind == EmergencyKind::Alert { has_newer_alert } else { authorisation.is_outstanding(kind, context) };
        outstanding = outstanding.with_indication(kind, authorisation.scope, is_outstanding);
    }
    if refusals.len() == asked.len() {
        return Err(authorisation.refusal_with(outstanding, refusals.join("; ")));
    }
    if receipt.info.callout.had_no_alert {
        let warning = missing_alert_warning(authorisation, owner, has_changed_state, context).map(Warning::plain);
        let value = warning.as_ref().map(|warning| warning.header_value(&context.settings.domain));
        accepted.content = Content::new().headers(Header::Warning, value);
    }
    receipt.ended.clone_from(&notification.ended);
    if has_changed_state && authorisation.scope != EmergencyScope::Private {
        effects.group_state_changes.push(notification);
    } else if has_cleared_alert {
        effects.notifications.push(notification);
    }
    Ok(Info { originated_by: info.originated_by.clone(), ..outstanding })
}

/// The warning text for a cancellation that has found no alert. The request still gets 200. After a refusal, a device
/// could never cancel an alert that the server has forgotten (TS 24.281 11.2.1.2).
fn missing_alert_warning(
    authorisation: &EmergencyAuthorisation<'_>,
    owner: &Identity,
    has_changed_state: bool,
    context: &RequestContext<'_>,
) -> Option<String> {
    let &EmergencyAuthorisation { service, target, .. } = authorisation;
    let mut alerts = context.state.emergencies.raised_by(owner);
    alerts.retain(|raised| raised.kind == EmergencyKind::Alert && raised.service != service);
    match alerts.iter().find(|alert| alert.target == *target || alert.scope == EmergencyScope::Adhoc) {
        Some(alert) => Some(format!("{NO_SUCH_ALERT} in {service}, but one stands in {}", alert.service)),
        None => (!has_changed_state).then(|| NO_SUCH_ALERT.to_owned()),
    }
}
