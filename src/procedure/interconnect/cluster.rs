//! Requests between the nodes of a cluster, which use the same SIP procedures as partners.

use super::forward::max_forwards;
use super::inbound::PeerRequest;
use super::routing::RemoteController;
use crate::procedure::group_call::Reentry;
use crate::procedure::{AcceptedRequest, CallRequest, Refusal, RequestContext, Sender, claims_focus};
use crate::sip::Hop;
use crate::wire::identity::Identity;
use crate::wire::sdp::{self, Description};
use crate::wire::sip::Message;

/// The Max-Forwards of an INVITE to the node of a group. That node may know of a better host and forward the INVITE,
/// but only once.
pub const MAX_FORWARDS_TO_NODE: u32 = 2;

/// Finds the other node that hosts the call of a group, or that is to host the call.
pub fn find_host(
    request: &CallRequest<'_>,
    group: &Identity,
    context: &RequestContext<'_>,
) -> Option<RemoteController> {
    let (service, via) = (request.service, request.forwarding_node(context));
    if let Some(name) = via.and_then(|node| node.node.as_ref()) {
        // The forwarding node evidently has no call for this group, whatever the store has said.
        context.state.hosted[service.index()].set_at(&context.state.node_statuses.named(name), group, 0);
    }
    let may_forward =
        context.readmitted_sender.is_none() && (via.is_none() || max_forwards(request.message) >= MAX_FORWARDS_TO_NODE);
    context
        .state
        .other_host_of(&context.directory.partners, service, group)
        .filter(|_| may_forward)
        .map(RemoteController::of)
}

/// Handles the request of another node to invite a device again. That node has chosen this node, so the request is not
/// forwarded.
pub fn handle_reentry_request(
    peer_request: &PeerRequest<'_>,
    sender: Sender,
    context: &RequestContext<'_>,
) -> Result<AcceptedRequest, Refusal> {
    let (Some(group), Sender::Partner { user, client: client_id }) = (peer_request.info.request_uri.clone(), sender)
    else {
        return Err(Refusal::malformed("the request for a re-entry names no group"));
    };
    let (service, sdp) =
        (peer_request.service, peer_request.other_parts.iter().find(|part| part.has_type(sdp::CONTENT_TYPE)));
    let formats = sdp.map(|sdp| Description::parse(service, &sdp.content)).transpose();
    let others = context.directory.partners.nodes.values().filter(|it| !context.directory.partners.is_this_node(it));
    let (formats, excluded_nodes) = (formats.map_err(Refusal::malformed)?, others.map(|node| node.server).collect());
    let mut accepted =
        AcceptedRequest { log_message: format!("{user} is to re-enter {group}"), ..AcceptedRequest::default() };
    accepted.effects.reentries.push(Reentry { service, group, user, client_id, formats, excluded_nodes });
    Ok(accepted)
}

/// Whether an INVITE comes from another node's controlling function.
pub fn is_controlled_by_a_node(invite: &Message, source: Hop, context: &RequestContext<'_>) -> bool {
    context.directory.partners.node_at(source).is_some() && claims_focus(invite)
}
