//! The chat group call at the originating participating function, on demand and on a pre-established session
//! (TS 24.281 9.2.2.3.1, TS 24.379 10.1.2.3.1). A refusal cites the clause without a step.

use super::chat_controlling::control_chat_call;
use super::controlling_steps::find_group;
use super::kind::GroupCallKind;
use super::originating_steps::{check_caller_and_offer, find_group_controller, forward_group_call};
use crate::procedure::{Admitted, CallRequest, Clause, Refusal, RequestContext};

/// Carries out the steps for an INVITE or a REFER whose session type is "chat".
pub fn admit_chat_call(request: CallRequest<'_>, context: &RequestContext<'_>) -> Result<Admitted, Refusal> {
    let (kind, clause) = (GroupCallKind::Chat, Clause::of(request.service, "9.2.2.3.1", "10.1.2.3.1"));

    // The caller has a binding (404, warning 141), local policy allows chat calls (403), and the SDP offer can be used
    // (488). The call is counted against <MaxSimultaneousCallsN6>.
    let call = check_caller_and_offer(request, kind, clause, context)?;

    // The group has a controlling function. Otherwise 404, warning 142.
    let controller = find_group_controller(&call.request, kind, &call.caller, clause, context)?;

    // Build the INVITE, as in steps 10 to 17 of `adhoc_originating_invite.rs`, and send it to that function.
    let Some(controller) = controller else { return control_chat_call(call, context).map(Admitted::Group) };
    // If another node of the cluster hosts the call, this node checks the group first, because forwarding the call
    // affiliates the caller implicitly.
    if controller.partner.node.is_some() {
        find_group(&call, context)?;
    }
    forward_group_call(call, controller, context)
}

// The responses are handled as for an ad hoc call. See the end of `adhoc_originating_invite.rs`.
