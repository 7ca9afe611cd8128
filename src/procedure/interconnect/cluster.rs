//! Requests between the nodes of a cluster, which use the same SIP procedures as partners.

use super::forward::max_forwards;
use super::inbound::PeerRequest;
use super::routing::RemoteController;
use crate::procedure::{
    AcceptedRequest, CallRequest, Reentry, Refusal, RequestContext, RequestResult, Sender, claims_focus, find_body,
};
use crate::sip::Hop;
use crate::wire::sip::{Content, Message};
use crate::wire::{Description, Identity, sdp};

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
    let host = context.state.other_host_of(&context.directory.partners, service, group);
    host.filter(|_| may_forward).map(RemoteController::of)
}

/// Handles the request of another node to invite a device again. That node has chosen this node, so the request is not
/// forwarded.
pub fn handle_reentry_request(
    peer_request: &PeerRequest<'_>,
    sender: Sender,
    context: &RequestContext<'_>,
) -> RequestResult {
    let PeerRequest { service, info, other_parts, .. } = peer_request;
    let (Some(group), Sender::Partner { user, client: client_id }) = (info.request_uri.clone(), sender) else {
        return Err(Refusal::malformed("the request for a re-entry names no group"));
    };
    let formats = find_body(other_parts, sdp::CONTENT_TYPE).map(|sdp| Description::parse(*service, sdp));
    let formats = formats.transpose().map_err(Refusal::malformed)?;
    let others = context.directory.partners.nodes.values().filter(|it| !context.directory.partners.is_this_node(it));
    let excluded_nodes = others.map(|node| node.server).collect();
    let mut accepted = AcceptedRequest::new(Content::new(), format!("{user} is to re-enter {group}"));
    accepted.effects.reentries.push(Reentry { service: *service, group, user, client_id, formats, excluded_nodes });
    Ok(accepted)
}

/// Whether an INVITE comes from another node's controlling function.
pub fn is_controlled_by_a_node(invite: &Message, source: Hop, context: &RequestContext<'_>) -> bool {
    context.directory.partners.node_at(source).is_some() && claims_focus(invite)
}
