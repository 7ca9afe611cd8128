//! The ad hoc group call on a pre-established session, at the originating participating function: TS 24.281 22.3.2.2.1
//! (MCVideo) and TS 24.379 17.3.2.2.1 (MCPTT).
//!
//! The step numbers are those of TS 24.281. The checks are those of `adhoc_originating_invite.rs`.

use super::adhoc_controlling::control_adhoc_call;
use super::kind::{GroupCallKind, group_refer_clause};
use super::originating_steps::{
    GroupCallRequest, check_local_policy, count_group_call, find_group_controller, forward_group_call,
    too_many_group_calls, validate_group_media,
};
use crate::procedure::{Admitted, CallParty, CallRequest, Refusal, RequestContext};
use crate::wire::{Right, WarningCode};

/// Carries out the steps for a REFER whose session type is "adhoc".
pub fn admit_adhoc_refer(
    request: CallRequest<'_>,
    caller: CallParty,
    context: &mut RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    let service = request.service;
    let step = |number| group_refer_clause(service, GroupCallKind::Adhoc).step(number);
    // A REFER that names a session identity rejoins a running call. Steps 5 and 8 do not refuse such a REFER.
    let is_new_call = request.session().is_none();

    // `pre_established/refer.rs` has carried out steps 1 to 3, which are the same for every kind of call:
    // Step 1: the server has the resources for another call. Otherwise 500 with Retry-After.
    // Step 2: determine the MC ID of the caller from the public user identity.
    // Step 3: the public user identity has a binding. Otherwise 404, warning 141.

    // Step 4: local policy (`barred-calls` in the profile) allows ad hoc calls. Otherwise 403, warning 184.
    check_local_policy(&caller, GroupCallKind::Adhoc, step("4"))?;

    // Step 12 needs an SDP offer, which is made from the media of the session. An unusable offer gets 488 here, at the
    // place where an INVITE has this check.
    let offer = validate_group_media(&request, step("12"), context.settings)?;

    // Step 5: the caller is below <MaxSimultaneousCallsN6>. Otherwise 486, warning 103.
    let permit = count_group_call(&request, &caller, context);
    if is_new_call && permit.is_none() {
        return Err(too_many_group_calls(service, &caller, step("5")));
    }

    // Step 6: determine the controlling function, which is in this node or in another server.
    // Step 7: there is such a function. Otherwise 404, warning 142.
    let controller = find_group_controller(&request, GroupCallKind::Adhoc, &caller, step("7"), context)?;

    // Step 8: the profile has <allow-adhoc-group-call>. Otherwise 403, warning 185.
    if is_new_call {
        caller.require(Right::AdhocCall, WarningCode::NO_ADHOC_CALLS, step("8"))?;
    }

    // Step 9: create no implicit subscription (RFC 4488). Callout never creates one, and says "Refer-Sub: false".
    // Steps 10 and 11: the 200 for the REFER waits for the response of the controlling function. The caller's
    // pre-established leg in `src/leg/` keeps the REFER until then.
    // Step 12: generate the INVITE (6.3.2.1.4), as in steps 10 to 17 of `adhoc_originating_invite.rs`. For step 12a,
    // `pre_established/refer.rs` has moved the group of an alert from the resource list into the info body.
    // Step 13: the Request-URI is the public service identity of the controlling function.
    // Step 14: neither Answer-Mode nor Priv-Answer-Mode is copied.
    // Step 15: Resource-Priority is passed on.
    // Step 16: with an implicit request to send media, the location of the caller is passed on.
    // Step 17: forward the INVITE to the controlling function.
    let call = GroupCallRequest { request, kind: GroupCallKind::Adhoc, caller, permit, offer, location: None };
    match controller {
        Some(controller) => forward_group_call(call, controller, context),
        None => control_adhoc_call(call, context).map(Admitted::Group),
    }
}

// The responses come after this function has returned. The caller's pre-established leg in `src/leg/` handles them.
//
// On a provisional response. Step 1: discard the response.
// On 200 (OK). Step 1: interact with the media plane; the session sends Connect to the caller. Steps 2 and 3: answer
// the REFER with 200 and the info body of the controlling function.
// On 4xx, 5xx or 6xx. Steps 1 and 2: answer the REFER with the failure.
