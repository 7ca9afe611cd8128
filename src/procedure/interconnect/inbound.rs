//! A request from another server. The functions that it is for take its identities on trust, so here it is checked
//! who has sent it, for whom that one may speak, and what it is allowed.

use std::sync::Arc;

use super::cluster::{client_at, handle_reentry_request};
use super::forward::{imported_client, traffic_of};
use super::gateway::{function_beyond, pass_invitation, pass_request};
use super::routing::{check_policy, interconnect_clause};
use super::terminating::{deliver_for_partner, terminate_for_partner};
use crate::directory::{Binding, Function, Partner, Reach, Role, Traffic};
use crate::procedure::accepted::Accepted;
use crate::procedure::admission::admit_request;
use crate::procedure::admitted::Admitted;
use crate::procedure::affiliation::handle_peer_publish;
use crate::procedure::context::{Capacity, DeviceScope, RequestContext};
use crate::procedure::emergency::Effects;
use crate::procedure::group_call::Watcher;
use crate::procedure::message::handle_message_bodies;
use crate::procedure::refusal::{Refusal, no_such_function, partners_only};
use crate::procedure::registration::MAX_CLIENT_ID_LENGTH;
use crate::procedure::request::{Request, addressed_function, bodies_of, check_hops, event_of, session_in};
use crate::procedure::sender::Sender;
use crate::procedure::subscription::{Subscription, route_conference_subscription};
use crate::sip::{Incoming, Rejection, ServerId};
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::rights::Alarm;
use crate::wire::service::Service;
use crate::wire::sip::{Method, Status};
use crate::wire::warning::WarningCode;
use crate::wire::xml::info::Info;
use crate::wire::xml::{conference, presence};

pub struct PeerRequest<'a> {
    pub request: &'a Incoming,
    pub partner: Arc<Partner>,
    pub service: Service,
    pub function: Function,
    pub traffic: Option<Traffic>,
    pub info: Info,
    pub other_parts: Vec<Part>,
}

/// `None` for a request that is for none of the functions that servers address.
pub fn partner_function(request: &Incoming, context: &RequestContext<'_>) -> Option<(Service, Function)> {
    match context.directory.partners.own_role {
        _ if context.directory.partners.servers.is_empty() => None,
        Role::Gateway => function_beyond(&request.message, context),
        _ => match addressed_function(request, context.settings)? {
            (service, Some(name)) => Some((service, Function::named(name)?)),
            (service, None) => {
                request.source.server.and(session_in(&request.message)).map(|_| (service, Function::Controlling))
            }
        },
    }
}

pub fn authenticate_peer<'a>(
    request: &'a Incoming,
    context: &mut RequestContext<'_>,
) -> Result<Option<PeerRequest<'a>>, Refusal> {
    let Some((service, function)) = partner_function(request, context) else { return Ok(None) };
    let (server, role) = (request.source.server.ok_or_else(partners_only)?, context.directory.partners.own_role);
    check_hops(&request.message)?;
    if role != Role::Gateway && !role.has(function) {
        return Err(no_such_function(
            interconnect_clause(service),
            format_args!("the role of this node is {}", role.name()),
        ));
    }
    let (info, other_parts) = bodies_of(&request.message, service)?;
    let traffic = match request.message.method() {
        Method::Invite => Some(traffic_of(&info)),
        Method::Message => Alarm::ALL.iter().find_map(|alarm| info.indication(*alarm)).map(|_| Traffic::Alerts),
        _ => None,
    };
    let partner = match context.directory.partners.node_at(request.source) {
        Some(node) => node.clone(),
        None => sending_partner(server, (service, function), &info, traffic, context)?,
    };
    if partner.node.is_some() && function == Function::Terminating {
        context.device_scope = DeviceScope::Node;
    }
    check_policy(&partner, (service, traffic), WarningCode::NOT_AUTHORISED_BY_PARTNER)?;
    Ok(Some(PeerRequest { request, partner, service, function, traffic, info, other_parts }))
}

pub fn admit_peer_invite(
    peer_request: PeerRequest<'_>,
    capacity: Capacity,
    effects: &mut Effects,
    context: &mut RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    match (context.directory.partners.own_role, peer_request.function) {
        (Role::Gateway, _) => pass_invitation(peer_request, context).map(Admitted::from),
        (_, Function::Terminating) => terminate_for_partner(peer_request, context).map(Admitted::from),
        (_, Function::Controlling) => {
            let (sender, way_back) = (sender_of(&peer_request, context)?, peer_request.request.source);
            admit_request(peer_request.into_request(sender, context)?, way_back, capacity, effects, context)
        }
    }
}

/// For PUBLISH and MESSAGE.
pub fn handle_peer_request(
    peer_request: PeerRequest<'_>,
    context: &mut RequestContext<'_>,
) -> Result<Accepted, Refusal> {
    let message = &peer_request.request.message;
    match (context.directory.partners.own_role, peer_request.function, message.method()) {
        (Role::Gateway, ..) => Ok(Accepted::forwarding(pass_request(peer_request, context)?)),
        (_, Function::Terminating, Method::Message) => deliver_for_partner(peer_request, context),
        (_, Function::Controlling, Method::Message) => {
            let sender = sender_of(&peer_request, context)?;
            if peer_request.partner.node.is_some() && peer_request.info.callout.asks_for_reentry {
                return handle_reentry_request(&peer_request, sender, context);
            }
            handle_message_bodies(
                (peer_request.service, message),
                &sender,
                Some(peer_request.info),
                peer_request.other_parts,
                context,
            )
        }
        (_, Function::Controlling, _) if event_of(message) == presence::EVENT => {
            handle_peer_publish(peer_request, context)
        }
        _ => Err(unknown_event(&peer_request)),
    }
}

pub fn admit_peer_subscription(
    peer_request: PeerRequest<'_>,
    context: &mut RequestContext<'_>,
) -> Result<Subscription, Refusal> {
    match (context.directory.partners.own_role, peer_request.function) {
        (Role::Gateway, _) => {
            let way_back = peer_request.request.source;
            Ok(Subscription::Forwarded(pass_request(peer_request, context)?.into(), way_back))
        }
        (_, Function::Controlling) if event_of(&peer_request.request.message) == conference::EVENT => {
            let watcher = Watcher::admit(
                peer_request.service,
                peer_request.request,
                &sender_of(&peer_request, context)?,
                context,
            )?;
            route_conference_subscription(watcher, |session| session.partner.node.is_some(), context)
        }
        _ => Err(unknown_event(&peer_request)),
    }
}

/// Of the partners behind a server, the one that has the sending function: that of the user, or of the group
/// whose call or alert it is.
fn sending_partner(
    server: ServerId,
    (service, function): (Service, Function),
    info: &Info,
    traffic: Option<Traffic>,
    context: &RequestContext<'_>,
) -> Result<Arc<Partner>, Refusal> {
    let (user, group) = (info.calling_user.as_ref(), info.calling_group.as_ref());
    let (sender, subjects) = match (function, traffic) {
        (Function::Controlling, _) => (Function::Terminating, [user, None]),
        (Function::Terminating, Some(Traffic::PrivateCalls)) => (Function::Controlling, [user, None]),
        (Function::Terminating, Some(Traffic::GroupCalls | Traffic::AdhocCalls)) => {
            (Function::Controlling, [group, None])
        }
        // That of a private alert names the other party as its group.
        (Function::Terminating, _) if group.is_some_and(|group| context.directory.user(group).is_none()) => {
            (Function::Controlling, [group, None])
        }
        (Function::Terminating, _) => (Function::Controlling, [user, group]),
    };
    let partners = &context.directory.partners;
    let owners = subjects.into_iter().flatten().filter_map(|id| partners.with(sender, id));
    // A gateway's own servers host calls for the users of any system.
    let found = owners.chain(partners.all.iter().filter(|own| own.is_inside)).find(|partner| partner.server == server);
    found.cloned().ok_or_else(|| {
        let subject = subjects.into_iter().flatten().next().map_or("a request that names nobody", Identity::as_str);
        let rejection = Rejection::because(Status::FORBIDDEN, "a partner may speak only for its own domains");
        let reason = format_args!("{} has spoken for {subject}", partners.server(server));
        Refusal::new(rejection, interconnect_clause(service), reason)
    })
}

/// Devices are told apart only where we hear of all of them: by their affiliation to a group, or as they log on.
fn sender_of(
    PeerRequest { service, info, partner, .. }: &PeerRequest<'_>,
    context: &RequestContext<'_>,
) -> Result<Sender, Refusal> {
    let user = info.calling_user.clone().ok_or_else(partners_only)?;
    let claimed = info.client_id.as_deref().filter(|client| client.len() <= MAX_CLIENT_ID_LENGTH);
    if let Some(node) = &partner.node {
        return Ok(Sender::Partner { client: client_at(node, (*service, &user), claimed, context), user });
    }
    let is_for_group = info.request_uri.as_ref().is_some_and(|target| context.directory.group(target).is_some());
    let is_logged_on = |client: &Arc<str>| {
        let is_it = |binding: &Binding| (binding.service, &binding.client_id) == (*service, client);
        let bindings = context.directory.bindings.of(&user, context.now);
        bindings.iter().any(|binding| is_it(binding) && binding.reach == Reach::Partner { is_logged_on: true })
    };
    let client =
        claimed.map(|client| imported_client(&user, client)).filter(|client| is_for_group || is_logged_on(client));
    Ok(Sender::Partner { client: client.unwrap_or_else(Binding::fixed_client), user })
}

impl<'a> PeerRequest<'a> {
    pub fn into_request(self, sender: Sender, context: &RequestContext<'_>) -> Result<Request<'a>, Refusal> {
        Request::of(&self.request.message, self.service, sender, (self.info, self.other_parts), context.settings)
    }
}

fn unknown_event(peer_request: &PeerRequest<'_>) -> Refusal {
    let reason = format_args!("the {} function has no such event", peer_request.function.name());
    Refusal::new(Rejection::new(Status::BAD_EVENT), interconnect_clause(peer_request.service), reason)
}
