//! The originating participating function, for a controlling function in another server (TS 24.281 6.3.2.1.3).

use std::sync::Arc;

use super::b2bua_plan::{B2buaPlan, B2buaRole};
use super::client_id::exported_client;
use super::cluster::MAX_FORWARDS_TO_NODE;
use super::focus::RemoteFocus;
use super::forward::{RequestToForward, next_max_forwards, onward_headers, traffic_of};
use super::routing::{RemoteController, find_partner, partner_target};
use crate::directory::{Function, TrafficKind};
use crate::procedure::affiliation::{ImplicitAffiliation, active_alias, affiliate_implicitly};
use crate::procedure::emergency::EmergencyDecision;
use crate::procedure::group_call::ConferenceSubscription;
use crate::procedure::{
    AcceptedRequest, CallParty, Clause, EmergencyAuthorisation, Invitation, OriginatedCall, PartialRefusal, Refusal,
    RequestContext, RequestResult, read_resource_list, take_location_report, with_asserted_identity,
};
use crate::state::{EmergencyState, MappedSession};
use crate::wire::sip::{Header, Message};
use crate::wire::xml::presence::MembershipKind;
use crate::wire::xml::{CalloutExtension, resource_lists};
use crate::wire::{EmergencyKind, EmergencyScope, Indications, Info, Part, Service, SessionType, Urgency};

/// The info body of a request, with only those indications that the profile of the sender allows.
pub struct AuthorisedInfo {
    pub info: Info,
    pub partial_refusal: Option<Box<PartialRefusal>>,
}

/// Authorises the indications of a request before the request is forwarded, because another system does not have the
/// profiles of our users. `current` is the present urgency of the call.
pub fn authorise_before_forwarding(
    authorisation: &EmergencyAuthorisation<'_>,
    claim: Option<Indications>,
    info: Info,
    current: Urgency,
    context: &RequestContext<'_>,
) -> Result<AuthorisedInfo, Refusal> {
    // Only the controlling function knows whether a more urgent state is outstanding.
    let current = if let Some(Indications::Raise { .. }) = claim { Urgency::Normal } else { current };
    let EmergencyDecision { granted, partial_refusal } = authorisation.authorise(claim, current, context)?;
    let info = match granted.filter(|_| partial_refusal.is_some()) {
        Some(Indications::Raise { .. }) => Info { alert: Some(false), adhoc_alert: None, ..info },
        Some(Indications::Cancel { .. }) => Info { alert: None, adhoc_alert: None, originated_by: None, ..info },
        None => info,
    };
    let info = on_behalf_of(authorisation.service, authorisation.party, info, context);
    Ok(AuthorisedInfo { info, partial_refusal })
}

/// Builds the plan for the INVITE to the controlling function (6.3.2.1.3). `entries` becomes the resource list.
///
/// In a group call, the callee of the invitation is the group. An ad hoc call has no group yet, and has the caller in
/// that place.
pub fn forward_invitation(
    OriginatedCall { mut invitation, caller: party, message, return_hop }: OriginatedCall<'_>,
    entries: &[String],
    RemoteController { partner, session }: RemoteController,
    context: &RequestContext<'_>,
) -> Result<B2buaPlan, Refusal> {
    let (service, info) = (invitation.service, std::mem::take(&mut invitation.info));
    let (traffic, called_alias) = (traffic_of(&info), info.called_alias.clone());
    let authorisation = EmergencyAuthorisation::new(service, traffic.scope(), &party, &invitation.callee);
    let authorisation = EmergencyAuthorisation { called_alias: called_alias.as_ref(), ..authorisation };
    let claim = Indications::of_invite(service, &info)?;
    let AuthorisedInfo { info, partial_refusal } =
        authorise_before_forwarding(&authorisation, claim, info, Urgency::Normal, context)?;
    // Resource-Priority without an indication may be justified, if the group is in an emergency. Such a call may use
    // the reserved capacity, but pre-empts no other call.
    let asked = context.settings.of(service).resource_priorities.urgency_of(&invitation.resource_priority);
    let urgency = info.urgency().max(asked.min(Urgency::ImminentPeril).min(authorisation.highest_urgency()));

    let mut device =
        partner_target(&partner, Function::Controlling, service, Some(traffic), &party.user.id, urgency, context)?;
    if let Some(session) = &session {
        device.request_uri.clone_from(&session.uri);
    }
    let list = (!entries.is_empty()).then(|| resource_lists::to_part(entries));
    let limit = if partner.node.is_some() { MAX_FORWARDS_TO_NODE } else { u32::MAX };
    invitation.forwarded = std::mem::take(&mut invitation.forwarded)
        .header(Header::MaxForwards, next_max_forwards(message).min(limit))
        .headers(Header::ResourcePriority, &invitation.resource_priority)
        .parts(list.into_iter().chain(invitation.location.take().map(|report| report.body)));
    let (invitation, focus) = (Invitation { info, ..invitation }, RemoteFocus::unknown(partner));
    let plan = B2buaPlan::new(invitation, B2buaRole::Originating(party), vec![device], return_hop, focus);
    Ok(B2buaPlan { urgency, partial_refusal, ..plan })
}

/// The partner that keeps the alert which a MESSAGE raises or cancels. Returns `None` if this node keeps the alert.
pub fn controller_of_alert(
    service: Service,
    sender: &CallParty,
    info: &Info,
    clause: Clause,
    context: &RequestContext<'_>,
) -> Result<Option<RemoteController>, Refusal> {
    let owner = info.originated_by.as_ref().unwrap_or(&sender.user.id);
    let is_private =
        |raised: &Arc<EmergencyState>| (raised.service, raised.scope) == (service, EmergencyScope::Private);
    let is_outstanding_here = || context.state.emergencies.raised_by(owner).iter().any(is_private);
    let (is_raising, own_role) = (info.alert == Some(true), context.directory.partners.local_role);
    let subject = match (&info.request_uri, scope_of_alert(info, context)) {
        (Some(group), EmergencyScope::Group) => group,
        (Some(group), EmergencyScope::Adhoc) if info.adhoc_alert != Some(true) => group,
        (_, EmergencyScope::Private) if !is_raising && is_outstanding_here() => return Ok(None),
        // The state was raised in a call that the other party had made, so the server of that party keeps the state.
        (Some(other), EmergencyScope::Private) if !is_raising && own_role.has(Function::Controlling) => other,
        _ => owner,
    };
    Ok(find_partner(Function::Controlling, subject, clause, context)?.map(RemoteController::of))
}

/// Forwards the MESSAGE of an alert to the controlling function (TS 24.281 11.2.2.1).
pub fn forward_alert(
    service: Service,
    party: &CallParty,
    request: &Message,
    info: Info,
    mut parts: Vec<Part>,
    controller: &RemoteController,
    context: &RequestContext<'_>,
) -> RequestResult {
    let (user, scope) = (&party.user.id, scope_of_alert(&info, context));
    let target = info.request_uri.clone().unwrap_or_else(|| user.clone());
    let info = EmergencyAuthorisation::new(service, scope, party, &target).authorise_forwarded_alert(info, context)?;
    let (partner, traffic) = (&controller.partner, Some(TrafficKind::Alerts));
    let to = partner_target(partner, Function::Controlling, service, traffic, user, Urgency::Emergency, context)?;
    let is_raising = info.indication(EmergencyKind::Alert) == Some(true);
    let has_affiliated = is_raising
        && scope == EmergencyScope::Group
        && context.directory.may_hold(user, MembershipKind::Groups, &target)
        && affiliate_implicitly(service, party, &target, context) == ImplicitAffiliation::Added;
    let report = take_location_report(service, user, &mut parts, context).filter(|_| is_raising);
    let entries = read_resource_list(&parts)?;
    let content = onward_headers(request, [Header::ResourcePriority])
        .parts([on_behalf_of(service, party, info, context).to_part(service)])
        .parts((!entries.is_empty()).then(|| resource_lists::to_part(entries)))
        .parts(report.map(|report| report.body));
    let content = with_asserted_identity(service, content, context);
    let forward = RequestToForward { service, target: to, content, session: None, loop_guard: None };
    let changed_users = Vec::from_iter(has_affiliated.then(|| user.clone()));
    Ok(AcceptedRequest { changed_users, ..AcceptedRequest::forwarding(forward) })
}

/// Forwards a conference subscription to the controlling function (TS 24.281 9.2.3.3).
pub fn forward_subscription(
    &ConferenceSubscription { service, ref party, ref subscribe, .. }: &ConferenceSubscription,
    session: Arc<MappedSession>,
    context: &RequestContext<'_>,
) -> Result<RequestToForward, Refusal> {
    let (partner, user) = (&session.partner, &party.user.id);
    let mut target = partner_target(partner, Function::Controlling, service, None, user, Urgency::Normal, context)?;
    target.request_uri.clone_from(&session.uri);
    let info =
        on_behalf_of(service, party, Info { request_uri: Some(session.group.clone()), ..Info::default() }, context);
    let content = onward_headers(&subscribe.request.message, [Header::Event, Header::Expires, Header::Accept]);
    let content = with_asserted_identity(service, content.parts([info.to_part(service)]), context);
    Ok(RequestToForward { service, target, content, session: Some(session), loop_guard: None })
}

/// Prepares the info body of a client for another server: names the user, and removes the elements that only a server
/// may set.
fn on_behalf_of(service: Service, party: &CallParty, info: Info, context: &RequestContext<'_>) -> Info {
    Info {
        calling_user: Some(party.user.id.clone()),
        client_id: Some(exported_client(&party.user.id, &party.client_id)),
        alias: active_alias(service, party, info.alias, context),
        access_token: None,
        calling_group: None,
        organisation: None,
        alert_received: None,
        adhoc_alert_received: None,
        multiple_devices: None,
        preconfigured_group: None,
        release_reason: None,
        callout: CalloutExtension { stated_at: None, deregistration: None, asks_for_invitation: false, ..info.callout },
        ..info
    }
}

fn scope_of_alert(info: &Info, context: &RequestContext<'_>) -> EmergencyScope {
    let is_for_user = info.request_uri.as_ref().is_some_and(|target| context.directory.user(target).is_some());
    match info.adhoc_alert {
        Some(_) => EmergencyScope::Adhoc,
        None if is_for_user || info.session_type == Some(SessionType::Private) => EmergencyScope::Private,
        None => EmergencyScope::Group,
    }
}
