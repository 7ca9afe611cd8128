//! The prearranged group call at the controlling function (TS 24.281 9.2.1.4.2, TS 24.379 10.1.1.4.2).
//! A refusal cites the clause without a step.

use super::controlling_steps::{authorise_urgency, check_feature_tags, find_group};
use super::join_request::{JoinRequest, JoinTarget};
use super::originating_steps::GroupCallRequest;
use crate::procedure::{Refusal, RequestContext, check_media_statement};
use crate::wire::Indications;

/// Makes the checks on a request to start or join a prearranged call that need no running call.
pub fn control_prearranged_call(
    mut call: GroupCallRequest<'_>,
    context: &RequestContext<'_>,
) -> Result<JoinRequest, Refusal> {
    // Callout's own check: the SDP agrees with the signed info body on whether the media is protected. Otherwise 488.
    check_media_statement(call.request.service, &call.request.info, &call.offer)?;

    // The last step of the participating function: take the location of the caller. A malformed report gets 400.
    call.take_location(context)?;

    // Accept-Contact has the feature tag and the ICSI of the service. Otherwise 403.
    check_feature_tags(&call)?;

    // The emergency, imminent peril and alert indications are a valid combination. Otherwise 403, warning 150.
    let claim = Indications::of_invite(call.request.service, &call.request.info)?;

    // The group exists and has this kind of call (otherwise 404). The group is in use and has the caller as a member
    // (otherwise 403).
    let group = find_group(&call, context)?;

    // The caller may make its emergency or imminent peril claim, and Resource-Priority fits the claim. Otherwise 403.
    let urgency = authorise_urgency(&call, &group.id, claim.clone(), context)?;

    // The device is affiliated to the group. Otherwise 403, warning 120. An emergency or an imminent peril affiliates
    // the device implicitly. So does a request from another node of the cluster, which has checked the affiliation.
    let has_affiliated = if claim.is_some() || call.request.forwarding_node(context).is_some() {
        call.ensure_affiliation(&group, context)?
    } else {
        call.require_affiliation(&group, context)?;
        false
    };

    // The other steps depend on whether the call is running, so `src/call/group/` carries them out. The call checks
    // that the caller may initiate or join and that the call is not full, invites the members (9.2.1.4.1), and answers.
    Ok(JoinRequest { has_affiliated, ..call.into_join_request(JoinTarget::Group(group), claim, urgency, context) })
}
