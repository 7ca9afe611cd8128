//! Requests that belong to no call yet. Every check that can be made without one is made here, before
//! anything is built.

use super::accepted::Accepted;
use super::admitted::{Admitted, Plan, PrivateCallPlan};
use super::context::{Capacity, RequestContext};
use super::message::handle_message;
use super::refusal::{Clause, Refusal};
use super::request::{Request, addressed_service, check_role, event_of};
use super::subscription::{Subscription, route_conference_subscription};
use crate::procedure::affiliation::{admit_watcher, publish_presence};
use crate::procedure::emergency::Effects;
use crate::procedure::group_call::{Kind, Watcher, admit_group_call};
use crate::procedure::interconnect::{
    admit_peer_invite, admit_peer_subscription, authenticate_peer, forward_invitation, handle_peer_request,
};
use crate::procedure::private_call::{Originated, address_to_callee, originate, terminate};
use crate::procedure::registration::{handle_register, identify_sender, publish_settings};
use crate::sip::{Hop, Incoming, Rejection};
use crate::wire::sip::{Message, Method, Name, Status};
use crate::wire::xml::{conference, poc_settings, presence};

/// An emergency is on record even if its callee cannot be reached, so there may be tidings after a refusal.
pub fn admit_invite(
    invite: &Incoming,
    capacity: Capacity,
    effects: &mut Effects,
    context: &mut RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    if let Some(peer_request) = authenticate_peer(invite, context)? {
        return admit_peer_invite(peer_request, capacity, effects, context);
    }
    let request = Request::read(invite, context)?;
    let way_back = request.sender.way_back(invite);
    admit_request(request, way_back, capacity, effects, context)
}

pub fn admit_request(
    request: Request<'_>,
    way_back: Hop,
    capacity: Capacity,
    effects: &mut Effects,
    context: &mut RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    if let Some(kind) = request.info.session_type.as_ref().and_then(Kind::of) {
        return admit_group_call(request, kind, way_back, capacity, context);
    }
    let invite = request.message;
    place_private_call(originate(request, capacity, context)?, (invite, way_back), effects, context)
}

/// The controlling and terminating steps, or the way to the server that takes them.
pub fn place_private_call(
    Originated { mut invitation, caller, controller }: Originated,
    (invite, way_back): (&Message, Hop),
    effects: &mut Effects,
    context: &RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    if let Some(controller) = controller {
        let entries = [invitation.callee.to_string()];
        return forward_invitation((invitation, caller), (invite, &entries), controller, way_back, context)
            .map(Admitted::from);
    }
    address_to_callee(&mut invitation, &caller, context, effects)?;
    let (callee, devices) = terminate(&invitation, context)
        .inspect_err(|_| effects.to_repeat.extend(invitation.emergency.is_some().then(|| invitation.callee.clone())))?;
    let plan = PrivateCallPlan { invitation, parties: [caller, callee], devices, way_back, reservation: None };
    Ok(Admitted::TwoSided(Plan::Private(plan)))
}

/// For REGISTER, PUBLISH and MESSAGE.
pub fn handle_request(request: &Incoming, context: &mut RequestContext<'_>) -> Result<Accepted, Refusal> {
    if let Some(peer_request) = authenticate_peer(request, context)? {
        return handle_peer_request(peer_request, context);
    }
    check_role(context)?;
    match (request.message.method(), event_of(&request.message)) {
        (Method::Register, _) => handle_register(request, context),
        (Method::Message, _) => handle_message(request, context),
        (_, poc_settings::EVENT) => publish_settings(request, context),
        (_, presence::EVENT) => publish_presence(request, context),
        _ => Err(bad_event([poc_settings::EVENT, presence::EVENT])),
    }
}

pub fn admit_subscription(request: &Incoming, context: &mut RequestContext<'_>) -> Result<Subscription, Refusal> {
    if let Some(peer_request) = authenticate_peer(request, context)? {
        return admit_peer_subscription(peer_request, context);
    }
    let service = addressed_service(request, context)?;
    match event_of(&request.message) {
        presence::EVENT => admit_watcher(service, request, context).map(Subscription::Presence),
        conference::EVENT => {
            let sender = identify_sender(request, context)?;
            let watcher = Watcher::admit(service, request, &sender, context)?;
            route_conference_subscription(watcher, |_| true, context)
        }
        _ => Err(bad_event([presence::EVENT, conference::EVENT])),
    }
}

fn bad_event(known: [&str; 2]) -> Refusal {
    let rejection = Rejection::new(Status::BAD_EVENT).header(Name::AllowEvents, known.join(", "));
    Refusal::new(rejection, Clause::sip("21.4"), format_args!("the event is neither {}", known.join(" nor ")))
}
