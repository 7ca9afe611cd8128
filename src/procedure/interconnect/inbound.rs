//! Authenticates a request from another server.
//!
//! The functions trust the identities in such a request. So this file checks which server has sent the request, for
//! whom that server may speak, and which traffic the server is allowed.

use std::sync::Arc;
use std::time::Duration;

use super::addressed_function::partner_function;
use super::client_id::{exported_client, imported_client};
use super::forward::traffic_of;
use super::routing::{check_policy, interconnect_clause};
use crate::directory::{Function, NodeName, Partner, ServerRole, TrafficKind};
use crate::procedure::emergency::kinds_named_in;
use crate::procedure::registration::MAX_CLIENT_ID_LENGTH;
use crate::procedure::{
    CallRequest, DeviceScope, Refusal, RequestContext, Sender, check_max_forwards, no_controlling_function,
    partners_only, read_bodies_of,
};
use crate::sip::{IncomingRequest, Rejection, ServerId};
use crate::state::{Binding, BindingRoute};
use crate::wire::sip::{Method, Status};
use crate::wire::{Identity, Info, Part, Service, WarningCode};

/// An authenticated request from another server.
pub struct PeerRequest<'a> {
    pub request: &'a IncomingRequest,
    pub partner: Arc<Partner>,
    pub service: Service,
    pub function: Function,
    pub traffic: Option<TrafficKind>,
    pub info: Info,
    pub other_parts: Vec<Part>,
}

/// Returns `None` for the request of a client.
pub fn authenticate_peer<'a>(
    request: &'a IncomingRequest,
    context: &mut RequestContext<'_>,
) -> Result<Option<PeerRequest<'a>>, Refusal> {
    let Some((service, function)) = partner_function(request, context) else { return Ok(None) };
    let (server, role) = (request.source.server.ok_or_else(partners_only)?, context.directory.partners.local_role);
    check_max_forwards(&request.message)?;
    if role != ServerRole::Gateway && !role.has(function) {
        let reason = format_args!("the role of this node is {}", role.name());
        return Err(no_controlling_function(interconnect_clause(service), reason));
    }
    let (info, other_parts) = read_bodies_of(&request.message, service)?;
    let traffic = match request.message.method() {
        Method::Invite => Some(traffic_of(&info)),
        Method::Message if !kinds_named_in(&info).is_empty() => Some(TrafficKind::Alerts),
        _ => None,
    };
    let partner = match context.directory.partners.node_at(request.source) {
        Some(node) => node.clone(),
        None => sending_partner(server, service, function, &info, traffic, context)?,
    };
    if partner.node.is_some() && function == Function::Terminating {
        context.device_scope = DeviceScope::Node;
    }
    check_policy(&partner, service, traffic, WarningCode::NOT_AUTHORISED_BY_PARTNER)?;
    Ok(Some(PeerRequest { request, partner, service, function, traffic, info, other_parts }))
}

/// Finds the partner behind `server` that has the sending function. That is the partner of the user, or of the group
/// whose call or alert the request concerns.
fn sending_partner(
    server: ServerId,
    service: Service,
    function: Function,
    info: &Info,
    traffic: Option<TrafficKind>,
    context: &RequestContext<'_>,
) -> Result<Arc<Partner>, Refusal> {
    let (user, group) = (info.calling_user.as_ref(), info.calling_group.as_ref());
    let sender = if function == Function::Controlling { Function::Terminating } else { Function::Controlling };
    let subjects = match (function, traffic) {
        (Function::Controlling, _) | (_, Some(TrafficKind::PrivateCalls)) => [user, None],
        (_, Some(TrafficKind::GroupCalls | TrafficKind::AdhocCalls)) => [group, None],
        // The MESSAGE of a private alert names the other party as its group, and so is excluded here.
        _ if group.is_some_and(|group| context.directory.user(group).is_none()) => [group, None],
        _ => [user, group],
    };
    let partners = &context.directory.partners;
    let owners = subjects.into_iter().flatten().filter_map(|id| partners.with_function(sender, id));
    // The servers inside a gateway host calls for the users of any system.
    let found = owners.chain(partners.all.iter().filter(|it| it.is_inside)).find(|partner| partner.server == server);
    found.cloned().ok_or_else(|| {
        let subject = subjects.into_iter().flatten().next().map_or("a request that names nobody", Identity::as_str);
        let rejection = Rejection::because(Status::FORBIDDEN, "a partner may speak only for its own domains");
        let reason = format_args!("{} has spoken for {subject}", partners.server(server));
        Refusal::new(rejection, interconnect_clause(service), reason)
    })
}

/// The user and the device for which another server speaks. Devices are distinguished only if we learn of all of them,
/// by their affiliation to a group or by their registration.
pub fn sender_of(
    PeerRequest { service, info, partner, .. }: &PeerRequest<'_>,
    context: &RequestContext<'_>,
) -> Result<Sender, Refusal> {
    let user = info.calling_user.clone().ok_or_else(partners_only)?;
    let claimed = info.client_id.as_deref().filter(|client| client.len() <= MAX_CLIENT_ID_LENGTH);
    if let Some(node) = &partner.node {
        return Ok(Sender::Partner { client: client_at(node, *service, &user, claimed, context), user });
    }
    let is_for_group = info.request_uri.as_ref().is_some_and(|target| context.directory.group(target).is_some());
    let is_registered = |client: &Arc<str>| {
        let mut bindings = context.bindings_of(&user, *service).into_iter();
        bindings.any(|it| it.client_id == *client && it.route == BindingRoute::Partner { has_registered: true })
    };
    let client =
        claimed.map(|client| imported_client(&user, client)).filter(|client| is_for_group || is_registered(client));
    Ok(Sender::Partner { client: client.unwrap_or_else(Binding::fixed_client), user })
}

impl<'a> PeerRequest<'a> {
    pub fn into_request(self, sender: Sender, context: &RequestContext<'_>) -> Result<CallRequest<'a>, Refusal> {
        CallRequest::from_invite(self.request, self.service, sender, self.info, self.other_parts, context.settings)
    }
}

/// The lifetime of a binding that is only presumed from the request of another node.
const PRESUMED_BINDING_LIFETIME: Duration = Duration::from_secs(3600);

/// The client ID of the device for which another node speaks. A device that has registered while the store was
/// unavailable is unknown here, and gets a presumed binding.
fn client_at(
    node: &NodeName,
    service: Service,
    id: &Identity,
    claimed: Option<&str>,
    context: &RequestContext<'_>,
) -> Arc<str> {
    let Some(claimed) = claimed else { return Binding::fixed_client() };
    let (client, limit) = (imported_client(id, claimed), context.settings.of(service).max_devices as usize);
    let user = context.directory.user(id).filter(|_| context.directory.partners.serves(id));
    context.state.bindings.change(id, context.now, |bindings| {
        let of_service = || bindings.iter().filter(|binding| binding.service == service);
        if let Some(known) = of_service().find(|binding| exported_client(id, &binding.client_id) == claimed) {
            return known.client_id.clone();
        }
        let has_capacity =
            &*client != Binding::FIXED_CLIENT && of_service().filter(|it| it.is_presumed()).count() < limit;
        if has_capacity && let Some(user) = user {
            let (identity, route) = (user.public_identity.clone(), BindingRoute::Partner { has_registered: true });
            let binding =
                Binding::new(service, client.clone(), identity, route, context.now + PRESUMED_BINDING_LIFETIME);
            bindings.push(Binding { node: Some(node.clone()), ..binding });
        }
        client
    })
}
