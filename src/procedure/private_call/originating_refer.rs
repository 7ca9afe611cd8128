//! The private call on a pre-established session, at the originating participating function: TS 24.281 10.2.2.3.1.2
//! (MCVideo) and TS 24.379 11.1.1.3.1.2 (MCPTT).
//!
//! The step numbers are those of TS 24.281. The checks are those of `originating_invite.rs`, in another order.

use super::originating_steps::{
    build_invitation, check_private_call_list, count_private_call, find_controlling_function, parse_callee,
    refer_clause, refer_step, validate_media,
};
use crate::procedure::interconnect::RemoteController;
use crate::procedure::{CallParty, CallRequest, Commencement, OriginatedCall, Refusal, RequestContext};
use crate::wire::sip::{AnswerMode, Header};
use crate::wire::{Right, WarningCode};

/// A private call whose REFER has passed the checks, and so gets 200 whatever the controlling function decides.
pub struct ReferredPrivateCall<'a> {
    pub call: OriginatedCall<'a>,
    /// `None` if this node has the controlling function.
    pub controller: Option<RemoteController>,
}

/// Carries out the steps for a REFER whose session type is "private".
pub fn admit_private_refer<'a>(
    request: CallRequest<'a>,
    mut caller: CallParty,
    context: &RequestContext<'_>,
) -> Result<ReferredPrivateCall<'a>, Refusal> {
    let service = request.service;
    let step = |number| refer_step(service, number);

    // `pre_established/refer.rs` has carried out steps 1 to 6, because the kind of call is unknown until step 6:
    // Step 1: the server has the resources for another call. Otherwise 500 with Retry-After.
    // Step 2: determine the MC ID of the caller from the public user identity.
    // Step 3: the public user identity has a binding. Otherwise 404, warning 141.
    // Step 4: Refer-To names a resource list. Otherwise 403, warning 145.
    // Step 5: the resource list has only one entry. Otherwise 403, warning 145.
    // Step 6: the session type is "private". Otherwise 403, warning 145.

    // Step 7: determine the controlling function, which is in this node or in a partner.
    // Step 8: there is such a function. Otherwise 404, warning 142.
    let controller = find_controlling_function(&request, &caller, step("8"), context)?;

    // MCPTT only: the caller is below its limit of private calls. Otherwise 486, warning 124.
    caller.call_count = count_private_call(&request, &caller, refer_clause(service), context)?;

    // An entry that is not an identity counts as a missing list (step 4).
    let callee = parse_callee(request.entries.first().map_or("", String::as_str), step("4"))?;

    // Step 9: the profile has <allow-private-call>. Otherwise 403, warning 107.
    caller.require(Right::PrivateCall, WarningCode::NO_PRIVATE_CALLS, step("9"))?;

    match request.answer_mode(Header::AnswerMode) {
        // Step 10a: "Answer-Mode: Auto" needs <allow-automatic-commencement>. Otherwise 403, warning 125.
        Some(AnswerMode::Automatic) => {
            caller.require(Right::AutomaticCommencement, WarningCode::NO_AUTOMATIC_COMMENCEMENT, step("10a"))?
        }
        // Step 10b: "Answer-Mode: Manual" needs <allow-manual-commencement>. Otherwise 403, warning 126.
        Some(AnswerMode::Manual) => {
            caller.require(Right::ManualCommencement, WarningCode::NO_MANUAL_COMMENCEMENT, step("10b"))?
        }
        None => {}
    }

    // Step 10c: "Priv-Answer-Mode: Auto" needs <allow-force-auto-answer>. Otherwise 403, warning 143.
    let commencement = request.commencement();
    if commencement == Commencement::Forced {
        caller.require(Right::ForceAutoAnswer, WarningCode::NO_FORCED_ANSWER, step("10c"))?;
    }

    // Step 10d: the <PrivateCall> list of the profile allows the callee. Otherwise 403, warning 144.
    check_private_call_list(&request, &caller, &callee, step("10d"), context)?;

    // Step 11: create no implicit subscription (RFC 4488). Callout never creates one, and says "Refer-Sub: false".
    // Steps 12 and 13: generate the 200 for the REFER, and send it. The call in `src/call/` does that as it starts,
    // because the server must first find capacity for the call.

    // Step 14: generate the outgoing INVITE (6.3.2.1.4), with an SDP offer that is made from the media of the session.
    // An unusable offer gets 488. Steps 14a and 14b select among several entries, so after step 5 they have nothing
    // to do.
    let offer = validate_media(&request, step("14"), context.settings)?;

    // Step 15: the Request-URI is the public service identity of the controlling function. Only an INVITE to another
    // server has a Request-URI, which `forward_invitation` in `interconnect/originating.rs` sets.
    // Steps 16a to 16c: `commencement` passes Priv-Answer-Mode on, and Answer-Mode too unless the former is "Auto".
    // Step 17: Resource-Priority is passed on.
    // Step 17a: the functional alias of the caller is passed on only if the alias is active.
    let call = build_invitation(request, caller, callee, commencement, offer, context);

    // Step 18: forward the INVITE. `pre_established/refer.rs` calls `send_to_controlling_function`, because a refusal
    // from now on must reach the caller by the media plane of the session.
    Ok(ReferredPrivateCall { call, controller })
}

// The responses arrive after this function has returned. The caller's pre-established leg in `src/leg/` handles them.
//
// On a provisional response. Step 1: discard the response.
// On 200 (OK). Step 1: interact with the media plane. The session sends Connect to the caller.
// On 4xx, 5xx or 6xx. Step 1: interact with the media plane. The session sends Disconnect to the caller.
