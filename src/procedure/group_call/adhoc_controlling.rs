//! The ad hoc group call at the controlling function (TS 24.281 22.4.2, TS 24.379 17.4.2).
//!
//! The step numbers in the function are those of TS 24.379 17.4.2.2. A refusal cites the clause without a step.

use super::adhoc_selection::{AdhocMembers, new_adhoc_group};
use super::controlling_steps::{authorise_urgency, check_feature_tags};
use super::join_request::{JoinRequest, JoinTarget};
use super::originating_steps::GroupCallRequest;
use crate::procedure::{CallRequest, Refusal, RequestContext, check_media_statement, no_key_info};
use crate::sip::Rejection;
use crate::wire::Indications;
use crate::wire::sip::Status;

/// 22.4.2.2: makes the checks on a request to start or rejoin an ad hoc call that need no running call.
pub fn control_adhoc_call(
    mut call: GroupCallRequest<'_>,
    context: &mut RequestContext<'_>,
) -> Result<JoinRequest, Refusal> {
    let (service, session) = (call.request.service, call.request.session());

    // Callout's own check: the SDP agrees with the signed info body on whether the media is protected. Otherwise 488.
    check_media_statement(call.request.service, &call.request.info, &call.offer)?;

    // Callout's own check: a new call with protected media needs the key of the preconfigured group. Otherwise 488,
    // with a body that allows the caller to try again without protection.
    if session.is_none() && call.offer.is_secure() && context.settings.preconfigured_group.is_none() {
        let rejection = Rejection::because(Status::NOT_ACCEPTABLE_HERE, "there is no group key for ad hoc calls");
        let refusal = Refusal::new(rejection, call.controlling_clause(), "adhoc.preconfigured-group is not set");
        return Err(refusal.with_info(service, &no_key_info(call.request.info.callout.request_id)));
    }

    // The last step of the participating function: take the location of the caller. A malformed report gets 400.
    call.take_location(context)?;

    // Accept-Contact has the feature tag and the ICSI of the service. Otherwise 403.
    check_feature_tags(&call)?;

    // Step 3A: the emergency and imminent peril indications are a valid combination. Otherwise 403, warning 150.
    let claim = Indications::of_invite(call.request.service, &call.request.info)?;

    // Steps 3B to 3D follow step 12 below, because the authorisation of an emergency needs the identity of the group.
    // Step 4: <allow-adhoc-group-call>. The originating steps have checked that, for the user of a partner too.

    let CallRequest { entries, info, .. } = &call.request;
    let destination = match session {
        // A rejoin (17.4.4). The running call checks that the caller is a member.
        Some(session) => JoinTarget::Session(session.to_owned()),
        // Steps 7A and 7B: the call is for the group of an outstanding ad hoc alert. Otherwise 403, warning 187.
        None if info.calls_alert_group == Some(true) => {
            let (group, selection) = AdhocMembers::of_alert(service, info.request_uri.as_ref(), &call.caller, context)?;
            JoinTarget::Adhoc(group, selection)
        }
        // Step 5: the service allows ad hoc calls. Otherwise 403, warning 186.
        // Step 6: the list is not longer than the limit on participants. Otherwise 403, warning 189.
        // Step 7: the request has either a list or criteria, which select somebody. Otherwise 403, warning 187.
        // Step 10: create the identity of the ad hoc group.
        // Step 12: determine the users to invite.
        None => {
            let group = new_adhoc_group(context)?;
            JoinTarget::Adhoc(group, AdhocMembers::of(service, entries, info, &call.caller.user.id, context)?)
        }
    };

    // Steps 3B to 3D: the caller may make its emergency or imminent peril claim, and Resource-Priority fits the claim.
    // Otherwise 403. For a rejoin, only the running call knows the group, and so makes this check.
    let urgency = match destination.group() {
        Some(group) => authorise_urgency(&call, group, claim.clone(), context)?,
        None => call.request.claimed_urgency,
    };

    // `src/call/group/` carries out the other steps, which need a running call. The call starts its timer (steps 13
    // and 14A), invites the members (steps 15 and 16), and answers the caller when a member has answered.
    Ok(call.into_join_request(destination, claim, urgency, context))
}

// TS 24.281 22.4.2.1.1, the INVITE to each member. `src/call/group/` carries out every step, because the call also
// invites members later, as they start to meet its criteria.
// Step 1: generate the INVITE (6.3.3.1.2).
// Step 2: the Request-URI is that of the terminating participating function. `device_targets` in `targets.rs` returns
// that function for the user of a partner, and the devices themselves for a user of this server.
// Step 3: P-Asserted-Identity is the public service identity of the controlling function.
// Step 4: the info body names the member (4a), the ad hoc group (4b) and any preconfigured group (4c).
// Step 5: the SDP offer is based on the offer of the caller (6.3.3.1.1). `src/leg/` builds the offer.
// Step 6: copy the location body, which is `JoinRequest::location`.
// Step 7: send the INVITE.
// On a reliable 183. Step 1: send PRACK. `src/sip/session/` does that for every SIP session.
// On 200 (OK). Step 1: interact with the media plane. Step 2: count the member among those who have answered.
