//! The prearranged group call at the originating participating function, on demand and on a pre-established session
//! (TS 24.281 9.2.1.3.1, TS 24.379 10.1.1.3.1). A refusal cites the clause without a step.

use super::controlling_steps::find_group;
use super::kind::GroupCallKind;
use super::originating_steps::{check_caller_and_offer, find_group_controller, forward_group_call};
use super::prearranged_controlling::control_prearranged_call;
use crate::procedure::{Admitted, CallRequest, Clause, Refusal, RequestContext};

/// Carries out the steps for an INVITE or a REFER whose session type is "prearranged".
pub fn admit_prearranged_call(request: CallRequest<'_>, context: &RequestContext<'_>) -> Result<Admitted, Refusal> {
    let (kind, clause) = (GroupCallKind::Prearranged, Clause::of(request.service, "9.2.1.3.1", "10.1.1.3.1"));

    // The caller has a binding (404, warning 141), local policy allows prearranged calls (403), and the SDP offer can
    // be used (488). The call is counted against <MaxSimultaneousCallsN6>.
    let call = check_caller_and_offer(request, kind, clause, context)?;

    // The group has a controlling function. Otherwise 404, warning 142.
    let controller = find_group_controller(&call.request, kind, &call.caller, clause, context)?;

    // Build the INVITE, as in steps 10 to 17 of `adhoc_originating_invite.rs`, and send it to that function.
    let Some(controller) = controller else { return control_prearranged_call(call, context).map(Admitted::Group) };
    // If another node of the cluster hosts the call, this node checks the group and the affiliation, because only the
    // node of the device is sure to know the affiliation. An urgent call affiliates its caller implicitly.
    if controller.partner.node.is_some() {
        let group = find_group(&call, context)?;
        if call.request.forwarding_node(context).is_none() && !call.request.info.urgency().is_raised() {
            call.require_affiliation(&group, context)?;
        }
    }
    forward_group_call(call, controller, context)
}

// The responses are handled as for an ad hoc call. See the end of `adhoc_originating_invite.rs`.
