//! The entry points for requests that belong to no call yet. Each entry point chooses the procedure by the sender (a
//! client or another server), the method and the event.
//!
//! The procedures make every check that needs no running call, before the server builds anything for the call.

use super::admitted_call::Admitted;
use super::call_request::CallRequest;
use super::context::{Capacity, RequestContext};
use super::message::{handle_message, handle_message_bodies};
use super::non_call_result::{AcceptedRequest, RequestResult};
use super::refusal::{Clause, Refusal};
use super::request::{addressed_service, check_max_forwards, check_serves_clients, event_of, read_bodies_of};
use crate::directory::{Function, ServerRole};
use crate::procedure::affiliation::{
    PresenceSubscription, admit_presence_subscription, handle_peer_publish, publish_presence,
};
use crate::procedure::group_call::{
    ConferenceSubscription, admit_adhoc_invite, admit_chat_call, admit_prearranged_call,
};
use crate::procedure::interconnect::{
    PeerRequest, RequestToForward, admit_gateway_invite, admit_terminating_invite, authenticate_peer,
    deliver_for_partner, forward_at_gateway, forward_subscription, handle_reentry_request, interconnect_clause,
    sender_of,
};
use crate::procedure::private_call::{admit_private_invite, check_required_priority};
use crate::procedure::registration::{
    authenticate_sender, is_third_party, publish_settings, register, third_party_register,
};
use crate::procedure::{EmergencyEffects, GroupCallKind};
use crate::sip::{Hop, IncomingRequest, Rejection};
use crate::state::MappedSession;
use crate::wire::sip::{Header, Method, Status};
use crate::wire::xml::{conference, poc_settings, presence};

/// Admits an INVITE for a call. An emergency is recorded even if the callee cannot be reached, so `effects` may have
/// notifications to send after a refusal too.
pub fn admit_invite(
    invite: &IncomingRequest,
    capacity: Capacity,
    effects: &mut EmergencyEffects,
    context: &mut RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    let request = match authenticate_peer(invite, context)? {
        None => read_client_invite(invite, context)?,
        Some(peer_request) => match (context.directory.partners.local_role, peer_request.function) {
            (ServerRole::Gateway, _) => return admit_gateway_invite(peer_request, context).map(Admitted::from),
            (_, Function::Terminating) => return admit_terminating_invite(peer_request, context).map(Admitted::from),
            (_, Function::Controlling) => {
                let sender = sender_of(&peer_request, context)?;
                peer_request.into_request(sender, context)?
            }
        },
    };
    // The session type selects the procedure of the originating participating function.
    let Some(kind) = request.info.session_type.as_ref().and_then(GroupCallKind::of) else {
        return admit_private_invite(request, capacity, effects, context);
    };
    // Only the clause for private calls has a step for this check, but RFC 4412 requires the check for every call.
    check_required_priority(&request, Clause::UNKNOWN_RESOURCE_PRIORITY, context.settings)?;
    match kind {
        GroupCallKind::Adhoc => admit_adhoc_invite(request, capacity, context),
        GroupCallKind::Prearranged => admit_prearranged_call(request, context),
        GroupCallKind::Chat => admit_chat_call(request, context),
    }
}

fn read_client_invite<'a>(
    invite: &'a IncomingRequest,
    context: &mut RequestContext<'_>,
) -> Result<CallRequest<'a>, Refusal> {
    let service = addressed_service(invite, context)?;
    check_max_forwards(&invite.message)?;
    let sender = authenticate_sender(invite, context)?;
    let (info, parts) = read_bodies_of(&invite.message, service)?;
    CallRequest::from_invite(invite, service, sender, info, parts, context.settings)
}

/// Handles a REGISTER, a PUBLISH or a MESSAGE.
pub fn handle_request(request: &IncomingRequest, context: &mut RequestContext<'_>) -> RequestResult {
    if let Some(peer_request) = authenticate_peer(request, context)? {
        return handle_peer_request(peer_request, context);
    }
    check_serves_clients(context)?;
    match (request.message.method(), event_of(&request.message)) {
        (Method::Register, _) if is_third_party(request, context) => third_party_register(request, context),
        (Method::Register, _) => register(request, context),
        (Method::Message, _) => handle_message(request, context),
        (_, poc_settings::EVENT) => publish_settings(request, context),
        (_, presence::EVENT) => publish_presence(request, context),
        _ => Err(bad_event([poc_settings::EVENT, presence::EVENT])),
    }
}

/// Admits a SUBSCRIBE to the presence event (affiliations and functional aliases) or to the conference event.
pub fn admit_subscription(
    request: &IncomingRequest,
    context: &mut RequestContext<'_>,
) -> Result<AdmittedSubscription, Refusal> {
    if let Some(peer_request) = authenticate_peer(request, context)? {
        return admit_peer_subscription(peer_request, context);
    }
    let service = addressed_service(request, context)?;
    match event_of(&request.message) {
        presence::EVENT => admit_presence_subscription(service, request, context).map(AdmittedSubscription::Presence),
        conference::EVENT => {
            let sender = authenticate_sender(request, context)?;
            let subscription = ConferenceSubscription::admit(service, request, &sender, context)?;
            route_conference_subscription(subscription, |_| true, context)
        }
        _ => Err(bad_event([presence::EVENT, conference::EVENT])),
    }
}

fn bad_event(known: [&str; 2]) -> Refusal {
    let rejection = Rejection::new(Status::BAD_EVENT).header(Header::AllowEvents, known.join(", "));
    Refusal::new(rejection, Clause::sip("21.4"), format_args!("the event is neither {}", known.join(" nor ")))
}

/// Handles a PUBLISH or a MESSAGE from another server.
fn handle_peer_request(peer_request: PeerRequest<'_>, context: &mut RequestContext<'_>) -> RequestResult {
    let message = &peer_request.request.message;
    match (context.directory.partners.local_role, peer_request.function, message.method()) {
        (ServerRole::Gateway, ..) => Ok(AcceptedRequest::forwarding(forward_at_gateway(peer_request, context)?)),
        (_, Function::Terminating, Method::Message) => deliver_for_partner(peer_request, context),
        (_, Function::Controlling, Method::Message) => {
            let sender = sender_of(&peer_request, context)?;
            // Another node asks this node to invite a device back into a group call that the device has lost.
            if peer_request.partner.node.is_some() && peer_request.info.callout.asks_for_invitation {
                return handle_reentry_request(&peer_request, sender, context);
            }
            let PeerRequest { service, info, other_parts, .. } = peer_request;
            handle_message_bodies(service, message, &sender, Some(info), other_parts, context)
        }
        (_, Function::Controlling, _) if event_of(message) == presence::EVENT => {
            handle_peer_publish(peer_request, context)
        }
        _ => Err(unknown_event(&peer_request)),
    }
}

fn admit_peer_subscription(
    peer_request: PeerRequest<'_>,
    context: &mut RequestContext<'_>,
) -> Result<AdmittedSubscription, Refusal> {
    match (context.directory.partners.local_role, peer_request.function) {
        (ServerRole::Gateway, _) => {
            let return_hop = peer_request.request.source;
            Ok(AdmittedSubscription::Forwarded(forward_at_gateway(peer_request, context)?.into(), return_hop))
        }
        (_, Function::Controlling) if event_of(&peer_request.request.message) == conference::EVENT => {
            let sender = sender_of(&peer_request, context)?;
            let subscription =
                ConferenceSubscription::admit(peer_request.service, peer_request.request, &sender, context)?;
            route_conference_subscription(subscription, |session| session.partner.node.is_some(), context)
        }
        _ => Err(unknown_event(&peer_request)),
    }
}

fn unknown_event(peer_request: &PeerRequest<'_>) -> Refusal {
    let reason = format_args!("the {} function has no such event", peer_request.function.name());
    Refusal::with_status(Status::BAD_EVENT, interconnect_clause(peer_request.service), reason)
}

/// A SUBSCRIBE that has passed the checks.
pub enum AdmittedSubscription {
    Presence(PresenceSubscription),
    Conference(Box<ConferenceSubscription>),
    /// The SUBSCRIBE goes on to another server. The hop leads back to the subscriber.
    Forwarded(Box<RequestToForward>, Hop),
}

/// Routes a conference subscription to the other server that has the call, if `may_forward` allows that. Otherwise the
/// subscription is for a call in this node.
fn route_conference_subscription(
    subscription: ConferenceSubscription,
    may_forward: impl Fn(&MappedSession) -> bool,
    context: &RequestContext<'_>,
) -> Result<AdmittedSubscription, Refusal> {
    let Some(session) = context.state.sessions.find(&subscription.session).filter(|session| may_forward(session))
    else {
        return Ok(AdmittedSubscription::Conference(subscription.into()));
    };
    let forward = forward_subscription(&subscription, session, context)?;
    Ok(AdmittedSubscription::Forwarded(forward.into(), subscription.subscribe.notify_hop))
}
