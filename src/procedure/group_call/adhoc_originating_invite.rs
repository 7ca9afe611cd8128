//! The on-demand ad hoc group call at the originating participating function: TS 24.281 22.3.2.1.1 (MCVideo) and
//! TS 24.379 17.3.2.1.1 (MCPTT). The step numbers are those of TS 24.281.
//!
//! If this node has the controlling function too, no SIP passes between the two functions: a [`JoinRequest`] takes the
//! place of the outgoing INVITE, and `src/call/group/` runs the call. If another server has the controlling function,
//! `src/call/b2bua/` runs the call, and sends the INVITE through `src/leg/`.
//!
//! [`JoinRequest`]: super::JoinRequest

use super::adhoc_controlling::control_adhoc_call;
use super::kind::GroupCallKind;
use super::originating_steps::{
    GroupCallRequest, check_local_policy, count_group_call, find_group_controller, forward_group_call,
    too_many_group_calls, validate_group_media,
};
use crate::procedure::{Admitted, CallKind, CallRequest, Capacity, Refusal, RequestContext, too_many_calls_on_server};
use crate::wire::{Right, WarningCode};

/// Carries out the steps for an INVITE whose session type is "adhoc".
pub fn admit_adhoc_invite(
    request: CallRequest<'_>,
    capacity: Capacity,
    context: &mut RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    let service = request.service;
    let step = |number| CallKind::Adhoc.originating_clause(service).step(number);
    // An INVITE to a session identity rejoins a running call. Steps 1, 6 and 9 do not refuse such an INVITE.
    let is_new_call = request.session().is_none();

    // Before step 1, `entry_points.rs` has refused a required but unknown Resource-Priority with 417 (RFC 4412).
    //
    // Step 1: the server has the resources for another call. Otherwise 500 with Retry-After. An emergency or an
    // imminent peril is exempt.
    if is_new_call && capacity == Capacity::Exhausted && !request.claimed_urgency.is_raised() {
        return Err(too_many_calls_on_server(step("1")));
    }

    // Step 2: determine the MC ID of the caller from the public user identity, which is in P-Asserted-Identity if the
    // request comes from an IMS core. `registration/authentication.rs` has authenticated the sender already, as for
    // every request. Steps 3, 4 and 9 authorise the caller.
    // Step 3: the public user identity has a binding. Otherwise 404, warning 141.
    let caller = request.determine_caller(step("3"), context)?;

    // Step 4: local policy (`barred-calls` in the profile) allows ad hoc calls. Otherwise 403, warning 184.
    check_local_policy(&caller, GroupCallKind::Adhoc, step("4"))?;

    // Step 5: the SDP offer has the codec of the service, and a control channel. Otherwise 488.
    let offer = validate_group_media(&request, step("5"), context.settings)?;

    // Step 6: the caller is below <MaxSimultaneousCallsN6>. Otherwise 486, warning 103. For a rejoin, the running call
    // decides, because the user may be counted in that call already. Beyond the clause, an emergency or an imminent
    // peril is exempt.
    let permit = count_group_call(&request, &caller, context);
    if is_new_call && permit.is_none() {
        return Err(too_many_group_calls(service, &caller, step("6")));
    }

    // Step 7: determine the controlling function, which is in this node or in another server.
    // Step 8: there is such a function. Otherwise 404, warning 142. `controller` is `None` if this node has the
    // function.
    let controller = find_group_controller(&request, GroupCallKind::Adhoc, &caller, step("8"), context)?;

    // Step 9: the profile has <allow-adhoc-group-call>. Otherwise 403, warning 185.
    if is_new_call {
        caller.require(Right::AdhocCall, WarningCode::NO_ADHOC_CALLS, step("9"))?;
    }

    // Steps 10 to 17 build the outgoing INVITE, which has two forms. For another server, `forward_group_call` builds
    // the INVITE, with `forward_invitation` in `interconnect/originating.rs`. For this node, `into_join_request` builds
    // the `JoinRequest`, after the controlling function has made its checks. `forward_group_call`,
    // `into_join_request` and `take_location` are in `originating_steps.rs`.
    //
    // Step 10: generate the INVITE (6.3.2.1.3). Both forms copy Accept-Contact, Reject-Contact and the other bodies.
    // Step 11: the Request-URI is the public service identity of the controlling function. Only an INVITE to another
    // server has a Request-URI, which `forward_invitation` sets.
    // Step 12: neither form copies Answer-Mode (12a) or Priv-Answer-Mode (12b).
    // Step 13: both forms set <mcvideo-calling-user-id> to the MC ID of `caller`.
    // Step 14: the outgoing SDP offer is based on `offer` (6.3.2.1.1.1). `src/leg/offer_answer.rs` builds ours, because
    // our offer needs media ports, which only a running call has.
    // Step 15: both forms keep <functional-alias-URI> only if the alias is active. See `active_alias` in
    // `affiliation/alias.rs`.
    // Step 16: Resource-Priority is copied for another server. Our own controlling function reads the header in the
    // caller's INVITE.
    // Step 17: with an implicit request to send media, both forms have the location report of the INVITE, or else the
    // last known location of the caller. Beyond the clause, an emergency or an imminent peril has the location even
    // without an implicit request. `location` starts as `None` below, and `take_location` fills it in as each form is
    // built.
    //
    // Step 18: send the INVITE to the controlling function.
    let call = GroupCallRequest { request, kind: GroupCallKind::Adhoc, caller, permit, offer, location: None };
    match controller {
        Some(controller) => forward_group_call(call, controller, context),
        None => control_adhoc_call(call, context).map(Admitted::Group),
    }
}

// The responses come after this function has returned, so the running call handles them. If another server has the
// controlling function, `src/call/b2bua/` receives the response and builds the response for the caller. If this node
// has the controlling function, `src/call/group/` builds one response on behalf of both functions.
//
// On 2xx.
// Step 1: generate the 200 (6.3.2.1.4.2), without <MKFC-GKTPs>. In both cases the call writes a new info body, which
// never has that element.
// Step 2: include the SDP answer (6.3.2.1.2.1). `src/leg/offer_answer.rs` builds the answer, with the media ports of
// the call.
// Step 3: include the Warning headers. `forwarded_response_content` in `private_call/callee_response.rs` copies those
// of another server. Our own controlling function writes its warnings straight into the 200.
// Step 4: P-Asserted-Identity is the public service identity of the participating function. The header is added in
// `src/call/b2bua/setup.rs` or in `src/call/group/join.rs`.
// Step 5: put a session identity into Contact. `identifiers.rs` writes the identity. If another server has the
// controlling function, `interconnect/focus.rs` maps our identity to the identity in that server's Contact.
// Step 6: include P-Answer-State. `forwarded_response_content` copies the header from another server. Our own
// controlling function copies the header from the answer of a member.
// Step 7: send the 200 to the caller, on the caller's leg in `src/leg/incoming.rs`.
// Step 8: interact with the media plane. `src/leg/offer_answer.rs` connects the streams. If this node has the
// controlling function, the call also starts transmission or floor control in `src/media_plane_control/server/`.
// Step 9: start the session timer (RFC 4028). `src/sip/session/refresh.rs` does that for every SIP session.
//
// On 4xx, 5xx or 6xx.
// Step 1: generate the response. `refusal_by_callee` in `private_call/callee_response.rs` makes a `Refusal` of the
// response of another server. Our own controlling function returns a `Refusal` itself.
// A 503 becomes 500. A 3xx, 401, 407 or 422 becomes 480, because the caller could not act on those responses.
// Step 2: include the Warning headers. The `Refusal` carries them.
// Step 3: send the response to the caller. The call does that as it ends. For a `Refusal` that this function returns,
// `src/server/` sends the response.
