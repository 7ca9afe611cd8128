//! The chat group call at the originating participating function, on demand and on a pre-established session
//! (TS 24.281 9.2.2.3.1, TS 24.379 10.1.2.3.1). A refusal cites the clause without a step.

use super::chat_controlling::control_chat_call;
use super::controlling_steps::find_group;
use super::kind::GroupCallKind;
use super::originating_steps::{
    GroupCallRequest, check_local_policy, count_group_call, find_group_controller, forward_group_call,
    validate_group_media,
};
use crate::procedure::{Admitted, CallRequest, Clause, Refusal, RequestContext};

/// Carries out the steps for an INVITE or a REFER whose session type is "chat".
pub fn admit_chat_call(request: CallRequest<'_>, context: &RequestContext<'_>) -> Result<Admitted, Refusal> {
    let (kind, clause) = (GroupCallKind::Chat, Clause::of(request.service, "9.2.2.3.1", "10.1.2.3.1"));

    // A lack of resources is not checked here, because the call of the group may be running already. `src/server/`
    // refuses with 500 if the request needs a new call and there is no capacity.

    // The public user identity of the caller has a binding. Otherwise 404, warning 141.
    let caller = request.determine_caller(clause, context)?;

    // Local policy (`barred-calls` in the profile) allows chat calls. Otherwise 403.
    check_local_policy(&caller, kind, clause)?;

    // The SDP offer has the codec of the service, and a control channel. Otherwise 488.
    let offer = validate_group_media(&request, clause, context.settings)?;

    // The caller is below <MaxSimultaneousCallsN6>. The refusal (486, warning 103) comes later, from the call or from
    // `forward_group_call`, because the user may be counted in the call of this group already.
    let permit = count_group_call(&request, &caller, context);

    // The group has a controlling function. Otherwise 404, warning 142.
    let controller = find_group_controller(&request, kind, &caller, clause, context)?;

    // Build the INVITE, as in steps 10 to 17 of `adhoc_originating_invite.rs`, and send it to that function.
    let call = GroupCallRequest { request, kind, caller, permit, offer };
    let Some(controller) = controller else { return control_chat_call(call, context).map(Admitted::Group) };
    // If another node of the cluster hosts the call, this node checks the group first, because forwarding the call
    // affiliates the caller implicitly.
    if controller.partner.node.is_some() {
        find_group(&call, context)?;
    }
    forward_group_call(call, controller, context)
}

// The responses are handled as for an ad hoc call. See the end of `adhoc_originating_invite.rs`.
