//! The on-demand private call at the originating participating function: TS 24.281 10.2.2.3.1.1 (MCVideo) and
//! TS 24.379 11.1.1.3.1.1 (MCPTT).
//!
//! A path in a comment starts from `src/procedure/`, unless it starts with `src/`. The comments have the step numbers
//! of TS 24.281. `step("10", "8")` means step 10 for MCVideo and step 8 for MCPTT.
//!
//! If this node has the controlling function too, no SIP passes between the two functions: an [`Invitation`] takes the
//! place of the outgoing INVITE, and `src/call/private/` runs the call. If another server has the controlling
//! function, `src/call/b2bua/` runs the call, and sends the INVITE through `src/leg/`.
//!
//! [`Invitation`]: crate::procedure::Invitation

use super::originating_steps::{
    build_invitation, check_private_call_list, check_required_priority, count_private_call, find_controlling_function,
    parse_callee, send_to_controlling_function, validate_media,
};
use crate::procedure::{
    Admitted, CallKind, CallRequest, Capacity, Commencement, EmergencyEffects, Refusal, RequestContext,
    no_called_party, too_many_calls_on_server,
};
use crate::wire::sip::{AnswerMode, Header};
use crate::wire::{Right, Service, WarningCode};

/// Carries out the steps for an INVITE whose session type is not that of a group call.
///
/// Our controlling function runs the same steps on the INVITE of a partner, with the profile that this server has for
/// the caller.
pub fn admit_private_invite(
    request: CallRequest<'_>,
    capacity: Capacity,
    effects: &mut EmergencyEffects,
    context: &RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    let service = request.service;
    let clause = CallKind::Private.originating_clause(service);
    let step = |mcvideo, mcptt| clause.step(if service == Service::McVideo { mcvideo } else { mcptt });

    // Step 1: if the INVITE requires Resource-Priority, we must know one of the values. Otherwise 417.
    check_required_priority(&request, step("1", "1"), context.settings)?;

    // Step 2: the server has the resources for another call. Otherwise 500 with Retry-After. An emergency or an
    // imminent peril is exempt (note 1).
    if capacity == Capacity::Exhausted && !request.claimed_urgency.is_raised() {
        return Err(too_many_calls_on_server(step("2", "2")));
    }

    // Step 3: determine the MC ID of the caller from the public user identity, which is in P-Asserted-Identity if the
    // request comes from an IMS core. `registration/authentication.rs` has authenticated the sender already, as for
    // every request. Steps 4, 10, 11 and 16 authorise the caller.
    // Step 4: the public user identity has a binding. Otherwise 404, warning 141.
    let mut caller = request.determine_caller(step("4", "4"), context)?;

    // Step 5: the session type "private" makes the call a private call. So do video push and video pull.
    // Step 6: determine the controlling function, which is in this node or in a partner.
    // Step 7: there is such a function. Otherwise 404, warning 142. An unknown session type gets that response too.
    let controller = find_controlling_function(&request, &caller, step("7", "5"), context)?;

    // MCPTT step 6, which MCVideo lacks: the caller is below its limit of private calls. Otherwise 486, warning 124.
    // An emergency or an imminent peril is exempt.
    caller.call_count = count_private_call(&request, &caller, clause.step("6"), context)?;

    // Step 8: the INVITE has a resource list. Otherwise 403, warning 145.
    let Some(entry) = request.entries.first() else {
        return Err(no_called_party(step("8", "7"), "the request has no resource list with an entry"));
    };

    // Step 9: the resource list has only one entry. Otherwise 403, warning 145.
    let count = request.entries.len();
    if count > 1 {
        return Err(no_called_party(step("9", "7"), format_args!("the resource list has {count} entries")));
    }
    // An entry that is not an identity counts as a missing list (step 8).
    let callee = parse_callee(entry, step("8", "7"))?;

    // Step 10: the profile has <allow-private-call>. Otherwise 403, warning 107.
    caller.require(Right::PrivateCall, WarningCode::NO_PRIVATE_CALLS, step("10", "8"))?;

    match request.answer_mode(Header::AnswerMode) {
        // Step 11a: "Answer-Mode: Auto" needs <allow-automatic-commencement>. Otherwise 403, warning 125.
        Some(AnswerMode::Automatic) => {
            caller.require(Right::AutomaticCommencement, WarningCode::NO_AUTOMATIC_COMMENCEMENT, step("11a", "9"))?
        }
        // Step 11b: "Answer-Mode: Manual" needs <allow-manual-commencement>. Otherwise 403, warning 126.
        Some(AnswerMode::Manual) => {
            caller.require(Right::ManualCommencement, WarningCode::NO_MANUAL_COMMENCEMENT, step("11b", "10"))?
        }
        None => {}
    }

    // Step 11c: if the profile has a <PrivateCall> list with entries, then i) the list names the callee, or ii) the
    // profile has <allow-private-call-to-any-user>. Otherwise 403, warning 144.
    check_private_call_list(&request, &caller, &callee, step("11c", "11"), context)?;

    // Step 12: the SDP offer has the codec of the service. Otherwise 488.
    let offer = validate_media(&request, step("12", "12"), context.settings)?;

    // Step 13: generate the outgoing INVITE (6.3.2.1.3). `build_invitation` does that below, after step 16, because
    // step 16 can still refuse the call. Steps 13a and 13b select among several entries, so after step 9 they have
    // nothing to do.
    // Step 14: the Request-URI is the public service identity of the controlling function. Only an INVITE to another
    // server has a Request-URI, which `forward_invitation` in `interconnect/originating.rs` sets.
    // Step 15: <mcvideo-calling-user-id> is the MC ID of the caller. `build_invitation` takes the MC ID from the
    // binding. `private_call/controlling.rs` or `interconnect/originating.rs` writes the element, with the rest of the
    // info body.

    let commencement = match request.commencement() {
        // Step 16a: "Priv-Answer-Mode: Manual" is dropped. A partner has carried this step out itself.
        Commencement::ForcedManual(answer_mode) if !request.is_from_partner() => Commencement::new(None, answer_mode),
        // Step 16b: "Priv-Answer-Mode: Auto" needs <allow-force-auto-answer>. Otherwise 403, warning 143.
        // Step 16c: with that right, the header is passed on, in the place of Answer-Mode.
        Commencement::Forced => {
            caller.require(Right::ForceAutoAnswer, WarningCode::NO_FORCED_ANSWER, step("16b", "17"))?;
            Commencement::Forced
        }
        // Step 16d: otherwise Answer-Mode is passed on.
        other => other,
    };

    // Step 17: the outgoing SDP offer is based on the offer of the caller (6.3.2.1.1.1). The invitation keeps the
    // caller's offer. `src/leg/offer_answer.rs` builds ours, because our offer needs media ports, which only a running
    // call has.
    // Step 18: Resource-Priority is passed on. `build_invitation` copies the values into the invitation.
    let call = build_invitation(request, caller, callee, commencement, offer, context);

    // Step 19: forward the INVITE to the controlling function.
    send_to_controlling_function(call, controller, effects, context)
}

// The responses arrive after this function has returned, so the running call handles them: `src/call/private/setup.rs`
// if this node has the controlling function, and `src/call/b2bua/setup.rs` if another server has that function. Both
// files have the step numbers.
//
// On 180 (Ringing). The call treats every provisional response but 100 in this way. A response with the same
// status as the previous response is not passed on.
// Step 1: generate the 180 (6.3.2.1.5.1). The caller's leg does that, in `src/leg/incoming.rs`.
// Step 2: copy P-Asserted-Identity. `add_asserted_identity` in `party.rs` copies the header from a trusted source,
// and otherwise writes the public user identity that this server knows for the callee.
// Step 3: copy the Warning headers. See `forwarded_response_content` in `callee_response.rs`.
// Step 4: send the 180 to the caller, on the caller's leg.
//
// On 200 (OK).
// Step 1: generate the 200 (6.3.2.1.5.2). The caller's leg does that, in `src/leg/incoming.rs`.
// Step 2: include the SDP answer (6.3.2.1.2.1). `src/leg/offer_answer.rs` builds the answer, with the media ports of
// the call.
// Step 3: copy the Warning headers, as for the 180.
// Step 4: copy P-Asserted-Identity, as for the 180.
// Step 5: put a session identity into Contact. `identifiers.rs` writes the identity. If another server has the
// controlling function, `interconnect/focus.rs` maps our identity to the identity in that server's Contact.
// Step 6: send the 200 to the caller, on the caller's leg.
// Step 7: interact with the media plane. `src/leg/offer_answer.rs` connects the streams. If this node has the
// controlling function, the call also starts transmission or floor control in `src/media_plane_control/server/`.
// Step 8: start the session timer (RFC 4028). `src/sip/session/refresh.rs` does that for every SIP session.
//
// Any other response is forwarded with its bodies. See `refusal_by_callee` in `callee_response.rs`.
// A 503 becomes 500. A 3xx, 401, 407 or 422 becomes 480, because the caller could not act on those responses.
