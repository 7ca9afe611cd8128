//! The bodies of the steps that the controlling function has for several kinds of group call. The files that are named
//! for a kind of call give the order.

use std::sync::Arc;

use super::kind::GroupCallKind;
use super::originating_steps::{GroupCallRequest, too_many_affiliations};
use crate::directory::{Group, GroupKind};
use crate::procedure::affiliation::{ImplicitAffiliation, affiliate_implicitly, is_affiliated};
use crate::procedure::emergency::{EmergencyDecision, check_resource_priority};
use crate::procedure::{EmergencyAuthorisation, Refusal, RequestContext, accepts_icsi, forbidden};
use crate::wire::sip::{Header, Message, Parameters, Status, split_list};
use crate::wire::{Identity, Indications, Urgency, WarningCode};

pub fn check_feature_tags(call: &GroupCallRequest<'_>) -> Result<(), Refusal> {
    let service = call.request.service;
    let values = || call.request.headers(Header::AcceptContact).flat_map(|line| split_list(line, b','));
    let has_feature_tag = |value| Parameters::split_off(value).1.get(service.names().feature_tag).is_some();
    if values().any(has_feature_tag) && accepts_icsi(values(), service) {
        return Ok(());
    }
    let cause = "Accept-Contact lacks the service's feature tag or its ICSI";
    Err(Refusal::with_cause(Status::FORBIDDEN, call.controlling_clause(), cause))
}

/// Finds the prearranged or chat group that the request names, and checks that the caller can use the group.
pub fn find_group(call: &GroupCallRequest<'_>, context: &RequestContext<'_>) -> Result<Arc<Group>, Refusal> {
    let (GroupCallRequest { request, caller, .. }, kind, clause) = (call, call.kind, call.controlling_clause());
    let (service, id) = (request.service, request.info.request_uri.as_ref());
    let name = id.map_or("a request without request-uri", Identity::as_str);
    let refusal = |status, code: WarningCode, reason: &str| {
        Err(Refusal::with_warning(status, code.for_service(service), clause, format_args!("{name} {reason}")))
    };
    match id.and_then(|id| context.directory.group(id)) {
        None => refusal(Status::NOT_FOUND, WarningCode::NO_SUCH_GROUP, "names no group"),
        Some(group) if group.is_disabled => refusal(Status::FORBIDDEN, WarningCode::GROUP_DISABLED, "is disabled"),
        Some(group) if !context.directory.is_member(&caller.user.id, &group.id) => {
            refusal(Status::FORBIDDEN, WarningCode::NOT_A_MEMBER, &format!("has no member {}", caller.user.id))
        }
        Some(group) if kind == GroupCallKind::Chat && group.kind != GroupKind::Chat => {
            refusal(Status::NOT_FOUND, WarningCode::IS_PREARRANGED, "is a prearranged group")
        }
        Some(group) if kind != GroupCallKind::Chat && group.kind == GroupKind::Chat => {
            refusal(Status::NOT_FOUND, WarningCode::IS_CHAT, "is a chat group")
        }
        Some(group) if group.is_preconfigured_only => {
            refusal(Status::FORBIDDEN, WarningCode::PRECONFIGURED_GROUP, "is preconfigured-only")
        }
        Some(group) => Ok(group.clone()),
    }
}

/// Authorises the claim of a request for the call of `group`. Returns the urgency that the call is to have.
pub fn authorise_urgency(
    GroupCallRequest { request, kind, caller, .. }: &GroupCallRequest<'_>,
    group: &Identity,
    claim: Option<Indications>,
    context: &RequestContext<'_>,
) -> Result<Urgency, Refusal> {
    let authorisation = EmergencyAuthorisation::new(request.service, kind.scope(), caller, group);
    authorisation.check_not_cancelled(&request.info, context)?;
    authorise_indications(&authorisation, claim, request.message, context).map(|(_, urgency)| urgency)
}

/// Authorises the indications and the Resource-Priority of an INVITE against the emergency state of the group. Returns
/// the decision, and the urgency that the call has after the decision.
pub fn authorise_indications(
    authorisation: &EmergencyAuthorisation<'_>,
    claim: Option<Indications>,
    invite: &Message,
    context: &RequestContext<'_>,
) -> Result<(EmergencyDecision, Urgency), Refusal> {
    let current = context.state.emergencies.urgency_of(authorisation.service, authorisation.target);
    let decision = authorisation.authorise(claim, current, context)?;
    let urgency = decision.urgency(current);
    check_resource_priority(authorisation.service, invite.list(Header::ResourcePriority), urgency, context.settings)?;
    Ok((decision, urgency))
}

impl GroupCallRequest<'_> {
    /// Refuses with 403 and warning 120 unless the device of the caller is affiliated to the group.
    pub fn require_affiliation(&self, group: &Group, context: &RequestContext<'_>) -> Result<(), Refusal> {
        if is_affiliated(self.request.service, &self.caller, &group.id, context) {
            return Ok(());
        }
        let reason = format_args!("this device of {} is not affiliated to {}", self.caller.user.id, group.id);
        Err(forbidden(WarningCode::NOT_AFFILIATED, self.controlling_clause(), reason))
    }

    /// Affiliates the device of the caller, unless it is affiliated already. Returns whether the binding has changed.
    pub fn ensure_affiliation(&self, group: &Group, context: &RequestContext<'_>) -> Result<bool, Refusal> {
        match affiliate_implicitly(self.request.service, &self.caller, &group.id, context) {
            ImplicitAffiliation::OverLimit => Err(too_many_affiliations(&self.caller, self.controlling_clause())),
            outcome => Ok(outcome == ImplicitAffiliation::Added),
        }
    }
}
