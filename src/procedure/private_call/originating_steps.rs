//! The bodies of the steps that `originating_invite.rs` and `originating_refer.rs` share. Those files give the order
//! and the step numbers. Each function here cites the `clause` that its caller passes.

use super::controlling::control_private_call;
use crate::procedure::affiliation::active_alias;
use crate::procedure::interconnect::{RemoteController, find_controller, forward_invitation};
use crate::procedure::{
    Admitted, CallKind, CallParty, CallRequest, Clause, Commencement, EmergencyEffects, Invitation, MediaError,
    OriginatedCall, Refusal, RequestContext, check_service_hosted, forbidden, lack_of_resources, no_called_party,
    no_controlling_function, read_first_sdp, take_location_report, unacceptable_media,
};
use crate::procedure_settings::Settings;
use crate::sip::Rejection;
use crate::state::Permit;
use crate::wire::sip::{Header, Status};
use crate::wire::{Description, Identity, ResourcePriority, Right, Service, SessionType, WarningCode};

/// The clause of the private call on a pre-established session.
pub fn refer_clause(service: Service) -> Clause {
    Clause::of(service, "10.2.2.3.1.2", "11.1.1.3.1.2")
}

/// A step of [`refer_clause`]. The number is that of TS 24.281, so an MCPTT refusal cites only the clause.
pub fn refer_step(service: Service, number: &'static str) -> Clause {
    if service == Service::McVideo { refer_clause(service).step(number) } else { refer_clause(service) }
}

/// RFC 4412 4.6.2: an unknown Resource-Priority is ignored, unless the request has "Require: resource-priority".
pub fn check_required_priority(request: &CallRequest<'_>, clause: Clause, settings: &Settings) -> Result<(), Refusal> {
    let is_known = |value: &str| {
        ResourcePriority::parse(value).is_some_and(|value| {
            ResourcePriority::NAMESPACES.contains(&&*value.namespace)
                || settings.of(request.service).resource_priorities.0.contains(&value)
        })
    };
    let values = || request.message.list(Header::ResourcePriority);
    let is_required = request.message.has_list_item(Header::Require, "resource-priority");
    if !is_required || values().next().is_none() || values().any(is_known) {
        return Ok(());
    }
    let accepted = ResourcePriority::NAMESPACES
        .map(|name| (0..=ResourcePriority::HIGHEST_LEVEL).map(move |n| format!("{name}.{n}")));
    let accepted = accepted.into_iter().flatten().collect::<Vec<_>>().join(", ");
    let rejection = Rejection::new(Status::UNKNOWN_RESOURCE_PRIORITY).header(Header::AcceptResourcePriority, accepted);
    Err(Refusal::new(rejection, clause, "the required Resource-Priority is not mcpttp or mcpttq"))
}

/// Finds the server that has the controlling function of a private call. Returns `None` for this node.
pub fn find_controlling_function(
    request: &CallRequest<'_>,
    caller: &CallParty,
    clause: Clause,
    context: &RequestContext<'_>,
) -> Result<Option<RemoteController>, Refusal> {
    let CallRequest { service, info, entries, .. } = request;
    let is_push_or_pull = matches!(info.session_type, Some(SessionType::VideoPush | SessionType::VideoPull));
    if !(info.session_type == Some(SessionType::Private) || (is_push_or_pull && *service == Service::McVideo)) {
        let name = info.session_type.as_ref().map_or("", SessionType::as_str);
        return Err(no_controlling_function(clause, format_args!("{service} has no session type {name:?} here")));
    }
    check_service_hosted(*service, clause, context.settings)?;
    // A call to a functional alias goes to the system that owns the alias, because only that system knows the holder.
    let alias = entries.first().filter(|_| info.calls_alias == Some(true)).and_then(|entry| entry.parse().ok());
    find_controller(request, alias.as_ref().unwrap_or(&caller.user.id), clause, context)
}

/// Counts an MCPTT call against the caller's limit of private calls. MCVideo has no such limit, and gets no permit.
pub fn count_private_call(
    request: &CallRequest<'_>,
    CallParty { user, profile, .. }: &CallParty,
    clause: Clause,
    context: &RequestContext<'_>,
) -> Result<Option<Permit>, Refusal> {
    if request.service != Service::McPtt {
        return Ok(None);
    }
    let permit = context.state.private_calls.acquire(&user.id, request.call_limit(profile.max_private_calls));
    permit.map(Some).ok_or_else(|| {
        let reason = format_args!("{} has reached max-private-calls of profile {}", user.id, profile.name);
        Refusal::with_warning(Status::BUSY_HERE, WarningCode::TOO_MANY_PRIVATE_CALLS, clause, reason)
    })
}

pub fn parse_callee(entry: &str, clause: Clause) -> Result<Identity, Refusal> {
    entry.parse().map_err(|_| no_called_party(clause, "the entry of the resource list is not an identity"))
}

/// Checks the callee against the `<PrivateCall>` list of the caller. An empty list allows every callee.
pub fn check_private_call_list(
    CallRequest { service, info, .. }: &CallRequest<'_>,
    CallParty { profile, .. }: &CallParty,
    callee: &Identity,
    clause: Clause,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    let list = &profile.private_call_list;
    if list.is_empty() || list.contains(callee) || profile.allows(Right::PrivateCallToAnyUser) {
        return Ok(());
    }
    // After a 300 has named the holder of a functional alias, the list of the caller may have only the alias.
    let is_held_by_callee = |alias: &&Identity| context.holdings().holders(*service, alias).contains(callee);
    let called = info.called_alias.as_ref().filter(is_held_by_callee).unwrap_or(callee);
    if list.contains(called) {
        return Ok(());
    }
    let reason = format_args!("{called} is not on the private-call-list of profile {}", profile.name);
    Err(forbidden(WarningCode::CALLEE_NOT_ALLOWED, clause, reason))
}

pub fn validate_media(request: &CallRequest<'_>, clause: Clause, settings: &Settings) -> Result<Description, Refusal> {
    read_first_sdp(request.service, request.sdp.as_ref(), settings).map_err(|error| unacceptable_media(clause, error))
}

/// Collects the contents of the INVITE to the controlling function (6.3.2.1.3 and 6.3.2.1.4).
pub fn build_invitation<'a>(
    mut request: CallRequest<'a>,
    caller: CallParty,
    callee: Identity,
    commencement: Commencement,
    offer: Description,
    context: &RequestContext<'_>,
) -> OriginatedCall<'a> {
    let (service, resource_priority) = (request.service, request.resource_priority());
    let take_location = || take_location_report(service, &caller.user.id, &mut request.other_parts, context);
    let location = request.info.urgency().is_raised().then(take_location).flatten();
    let lacks_tags = request.headers(Header::AcceptContact).next().is_none();
    let tags = service.accept_contact().into_iter().filter(|_| lacks_tags);
    let forwarded = request.forwarded_headers(&caller).headers(Header::AcceptContact, tags).parts(request.other_parts);
    let CallRequest { message, return_hop, mut info, .. } = request;
    info.alias = active_alias(service, &caller, info.alias, context);
    let invitation = Invitation::new(service, caller.user.id.clone(), callee, info, offer);
    let invitation = Invitation { commencement, forwarded, resource_priority, location, ..invitation };
    OriginatedCall { invitation, caller, message, return_hop }
}

/// Hands the call to the controlling function in the server `controller`, or in this node if that is `None`.
pub fn send_to_controlling_function(
    call: OriginatedCall<'_>,
    controller: Option<RemoteController>,
    effects: &mut EmergencyEffects,
    context: &RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    let Some(controller) = controller else { return control_private_call(call, effects, context) };
    let entries = [call.invitation.callee.to_string()];
    forward_invitation(call, &entries, controller, context).map(Admitted::from)
}

/// The refusal of a call for which the relay has no media port. That is a lack of resources: step 2 of a private
/// call, and step 1 of an ad hoc call.
pub fn no_media_port(invitation: &Invitation, error: &MediaError) -> Refusal {
    let kind = CallKind::of_info(&invitation.info);
    let clause = match (kind, kind.originating_clause(invitation.service)) {
        (CallKind::Prearranged | CallKind::Chat, clause) => clause,
        (CallKind::Adhoc, clause) => clause.step("1"),
        (_, clause) => clause.step("2"),
    };
    lack_of_resources(clause, &error.to_string())
}
