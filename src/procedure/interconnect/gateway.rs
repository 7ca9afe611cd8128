//! The gateway server, as exit point and as entry point (TS 24.281 6.9, TS 24.379 6.8). A gateway forwards requests
//! between the partners inside and the partners outside, and never between two partners on one side.

use std::sync::Arc;

use super::b2bua_plan::{B2buaPlan, B2buaRole};
use super::focus::RemoteFocus;
use super::forward::{RequestToForward, onward_headers};
use super::inbound::PeerRequest;
use super::routing::{RemoteController, interconnect_clause, partner_target};
use crate::directory::{Function, Partner, Partners, TrafficKind};
use crate::procedure::{
    Commencement, ForkTarget, Invitation, Refusal, RequestContext, no_controlling_function, parse_psi_user,
    read_first_sdp, session_in_uri, unacceptable_media, urgency_by_header,
};
use crate::security::sha256;
use crate::state::{LoopGuard, MappedSession};
use crate::wire::sip::{Content, Header, Message, Parameters, Status, Uri, parse_ip};
use crate::wire::topology_hiding::masked;
use crate::wire::{Identity, Urgency, Warning, WarningCode, multipart, sdp};

/// The headers that a gateway forwards. Every other header is dropped.
const FORWARDED_HEADERS: [Header; 8] = [
    Header::AcceptContact,
    Header::RejectContact,
    Header::PAssertedIdentity,
    Header::ResourcePriority,
    Header::Event,
    Header::Expires,
    Header::Accept,
    Header::SipIfMatch,
];

/// The server to which a gateway forwards a request, and the headers of the forwarded request.
struct NextHop {
    partner: Arc<Partner>,
    session: Option<Arc<MappedSession>>,
    target: ForkTarget,
    content: Content,
    loop_guard: LoopGuard,
}

pub fn admit_gateway_invite(peer_request: PeerRequest<'_>, context: &RequestContext<'_>) -> Result<B2buaPlan, Refusal> {
    let (service, message) = (peer_request.service, &peer_request.request.message);
    let urgency = peer_request.info.urgency().max(urgency_by_header(message, service, context.settings));
    let NextHop { partner, session, target, content, loop_guard } = find_next_hop(&peer_request, urgency, context)?;
    let PeerRequest { request, partner: sender, function, info, mut other_parts, .. } = peer_request;
    let sdp = multipart::remove_part(&mut other_parts, |part| part.has_type(sdp::CONTENT_TYPE));
    let mut offer = read_first_sdp(service, sdp.as_ref(), context.settings)
        .map_err(|error| unacceptable_media(interconnect_clause(service), error))?;
    offer.mask_addresses();
    let focus = match function {
        Function::Controlling => RemoteFocus::unknown(partner),
        Function::Terminating => RemoteFocus::of(sender, message, info.calling_group.as_ref(), context.state),
    };
    let caller = target.public_identity.clone();
    let callee = session.map(|session| session.group.clone()).or(info.request_uri.clone()).unwrap_or(caller.clone());
    let (commencement, forwarded) = (Commencement::of(message), content.parts(other_parts));
    let invitation = Invitation { commencement, forwarded, ..Invitation::new(service, caller, callee, info, offer) };
    let plan = B2buaPlan::new(invitation, B2buaRole::Gateway(function), vec![target], request.source, focus);
    Ok(B2buaPlan { urgency, loop_guard: Some(loop_guard), ..plan })
}

pub fn forward_at_gateway(
    peer_request: PeerRequest<'_>,
    context: &RequestContext<'_>,
) -> Result<RequestToForward, Refusal> {
    let urgency = if peer_request.traffic == Some(TrafficKind::Alerts) { Urgency::Emergency } else { Urgency::Normal };
    let NextHop { session, target, content, loop_guard, .. } = find_next_hop(&peer_request, urgency, context)?;
    let content = content.parts([peer_request.info.to_part(peer_request.service)]).parts(peer_request.other_parts);
    Ok(RequestToForward { service: peer_request.service, target, content, session, loop_guard: Some(loop_guard) })
}

fn find_next_hop(
    peer_request: &PeerRequest<'_>,
    urgency: Urgency,
    context: &RequestContext<'_>,
) -> Result<NextHop, Refusal> {
    let (&PeerRequest { service, function, traffic, .. }, message) = (peer_request, &peer_request.request.message);
    let looped = |reason| Refusal::with_cause(Status::LOOP_DETECTED, interconnect_clause(service), reason);
    let RemoteController { partner, session } = find_next_server(peer_request, context)?;
    if partner.is_inside == peer_request.partner.is_inside {
        return Err(looped("it would go back to the side from which it has come"));
    }
    let id = session_id(message);
    let subject = peer_request.info.request_uri.as_ref().map_or("", Identity::as_str);
    let marks = [&id, function.name(), message.method().as_str(), subject];
    let marks = marks.into_iter().chain(message.list(Header::AcceptContact));
    let loop_guard = context.state.loop_detector.enter(sha256(&Vec::from_iter(marks.map(str::as_bytes))));
    let loop_guard = loop_guard.ok_or_else(|| looped("it has passed this gateway already"))?;

    let sender = peer_request.info.calling_user.as_ref().or(peer_request.info.calling_group.as_ref());
    let sender = sender.ok_or_else(|| Refusal::malformed("the info body has no calling-user-id"))?;
    let mut target = partner_target(&partner, function, service, traffic, sender, urgency, context)?;
    match &session {
        Some(session) => target.request_uri.clone_from(&session.uri),
        None if Uri::parse(message.request_uri()).and_then(|uri| parse_psi_user(uri.user?)).is_none() => {
            target.request_uri = message.request_uri().into()
        }
        None => {}
    }
    let content = hide_topology(&onward_headers(message, FORWARDED_HEADERS), &context.settings.domain)
        .header(Header::SessionId, format_args!("{id};remote={:032}", 0));
    Ok(NextHop { partner, session, target, content, loop_guard })
}

/// Finds the next server by the Request-URI, and among several servers by the user or the group. A server on the other
/// side of the gateway is preferred.
fn find_next_server(peer_request: &PeerRequest<'_>, context: &RequestContext<'_>) -> Result<RemoteController, Refusal> {
    let (&PeerRequest { service, function, request, .. }, info) = (peer_request, &peer_request.info);
    let (clause, partners) = (interconnect_clause(service), &context.directory.partners.all);
    if function == Function::Controlling
        && let Some(session) = session_in_uri(request.message.request_uri())
    {
        let reason = "the session identity is none that this gateway has given";
        let unknown = || Refusal::with_warning(Status::NOT_FOUND, WarningCode::NO_SUCH_CALL, clause, reason);
        return RemoteController::of_session(session, context).ok_or_else(unknown);
    }
    let target = request.message.request_uri();
    let host = Uri::parse(target).map(|uri| uri.host).filter(|host| parse_ip(host) != Some(request.source.local.ip()));
    let is_meant = |partner: &&Arc<Partner>| {
        partner.role.has(function)
            && (partner.identity_of(function, service) == target
                || partner.has_domain(host.unwrap_or(&context.settings.domain)))
    };
    let subject = info.request_uri.as_ref().or(info.calling_user.as_ref());
    let on_side = |is_inside: bool| {
        let mut meant = partners.iter().filter(is_meant).filter(move |it| it.is_inside == is_inside);
        subject.and_then(|id| Partners::best_match(meant.clone(), function, id)).or(meant.next())
    };
    let found = on_side(!peer_request.partner.is_inside).or(on_side(peer_request.partner.is_inside));
    let unknown = || no_controlling_function(clause, format_args!("no partner has {target}"));
    found.map(RemoteController::of).ok_or_else(unknown)
}

/// The Session-ID of a request, which is made up if there is none. Only this header stays the same from one
/// back-to-back user agent to the next (RFC 7989).
fn session_id(request: &Message) -> String {
    let made_up = || hex::encode(&sha256(&[request.call_id().as_bytes(), request.tag_of_from().as_bytes()])[..16]);
    let id = request.header(Header::SessionId).map(|value| Parameters::split_off(value).0);
    id.filter(|id| id.len() == 32 && id.bytes().all(|digit| digit.is_ascii_hexdigit())).map_or_else(made_up, Into::into)
}

/// Rewrites the headers from one side of a gateway so that the other side sees no internal address or host.
pub fn hide_topology(content: &Content, domain: &str) -> Content {
    content.map_header_values(|name, value| match (name, masked(value)) {
        (Header::Warning, value) => {
            Warning::parse(&value).unwrap_or(Warning::plain("")).header_value(domain).to_string()
        }
        (Header::PAssertedIdentity, hidden) if hidden != value => format!("<sip:gateway@{domain}>"),
        (_, hidden) => hidden,
    })
}
