//! The chat group call at the controlling function (TS 24.281 9.2.2.4.1.1, TS 24.379 10.1.2.4.1.1).
//! A refusal cites the clause without a step.

use super::controlling_steps::{authorise_urgency, check_feature_tags, find_group};
use super::join_request::{JoinRequest, JoinTarget};
use super::originating_steps::GroupCallRequest;
use crate::procedure::{Initiation, Refusal, RequestContext, check_media_statement, claims_focus};
use crate::wire::Indications;
use crate::wire::sip::Status;

/// Makes the checks on a request to start or join a chat call that need no running call.
pub fn control_chat_call(mut call: GroupCallRequest<'_>, context: &RequestContext<'_>) -> Result<JoinRequest, Refusal> {
    // Callout's own check: the SDP agrees with the signed info body on whether the media is protected. Otherwise 488.
    check_media_statement(call.request.service, &call.request.info, &call.offer)?;

    // The last step of the participating function: take the location of the caller. A malformed report gets 400.
    call.take_location(context)?;

    // Accept-Contact has the feature tag and the ICSI of the service. Otherwise 403.
    check_feature_tags(&call)?;

    // The Contact of an INVITE does not have "isfocus". Otherwise 403.
    if matches!(call.request.initiation, Initiation::OnDemand) && claims_focus(call.request.message) {
        let cause = "the caller claims to be a focus";
        return Err(Refusal::with_cause(Status::FORBIDDEN, call.controlling_clause(), cause));
    }

    // The emergency, imminent peril and alert indications are a valid combination. Otherwise 403, warning 150.
    let claim = Indications::of_invite(call.request.service, &call.request.info)?;

    // The group exists and has this kind of call (otherwise 404). The group is in use and has the caller as a member
    // (otherwise 403).
    let group = find_group(&call, context)?;

    // The caller may make its emergency or imminent peril claim, and Resource-Priority fits the claim. Otherwise 403.
    let urgency = authorise_urgency(&call, &group.id, claim.clone(), context)?;

    // Joining affiliates the device implicitly. At the limit of affiliations: 486.
    let has_affiliated = call.ensure_affiliation(&group, context)?;

    // The other steps depend on the running call, so `src/call/group/` carries them out. The call checks that the
    // caller may join and that the call is not full, and answers. A chat call invites nobody.
    Ok(JoinRequest { has_affiliated, ..call.into_join_request(JoinTarget::Group(group), claim, urgency, context) })
}
