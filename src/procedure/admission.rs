//! Requests that belong to no call yet. Every check that can be made without one is made here, before
//! anything is built.

use super::accepted::Accepted;
use super::admitted::{Admitted, Plan, PrivateCallPlan};
use super::context::{Capacity, Desk};
use super::message::handle_message;
use super::refusal::{Clause, Refusal};
use super::request::{Request, addressed_service, check_role, event_of};
use super::subscription::{Subscription, route_conference_subscription};
use crate::procedure::affiliation::{admit_watcher, publish_presence};
use crate::procedure::emergency::Tidings;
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
    tidings: &mut Tidings,
    desk: &mut Desk<'_>,
) -> Result<Admitted, Refusal> {
    if let Some(visit) = authenticate_peer(invite, desk)? {
        return admit_peer_invite(visit, capacity, tidings, desk);
    }
    let request = Request::read(invite, desk)?;
    let way_back = request.sender.way_back(invite);
    admit_request(request, way_back, capacity, tidings, desk)
}

pub fn admit_request(
    request: Request<'_>,
    way_back: Hop,
    capacity: Capacity,
    tidings: &mut Tidings,
    desk: &mut Desk<'_>,
) -> Result<Admitted, Refusal> {
    if let Some(kind) = request.info.session_type.as_ref().and_then(Kind::of) {
        return admit_group_call(request, kind, way_back, capacity, desk);
    }
    let invite = request.message;
    place_private_call(originate(request, capacity, desk)?, (invite, way_back), tidings, desk)
}

/// The controlling and terminating steps, or the way to the server that takes them.
pub fn place_private_call(
    Originated { mut invitation, caller, controller }: Originated,
    (invite, way_back): (&Message, Hop),
    tidings: &mut Tidings,
    desk: &Desk<'_>,
) -> Result<Admitted, Refusal> {
    if let Some(controller) = controller {
        let entries = [invitation.callee.to_string()];
        return forward_invitation((invitation, caller), (invite, &entries), controller, way_back, desk)
            .map(Admitted::from);
    }
    address_to_callee(&mut invitation, &caller, desk, tidings)?;
    let (callee, devices) = terminate(&invitation, desk)
        .inspect_err(|_| tidings.to_repeat.extend(invitation.emergency.is_some().then(|| invitation.callee.clone())))?;
    let plan = PrivateCallPlan { invitation, parties: [caller, callee], devices, way_back, loan: None };
    Ok(Admitted::TwoSided(Plan::Private(plan)))
}

/// For REGISTER, PUBLISH and MESSAGE.
pub fn handle_request(request: &Incoming, desk: &mut Desk<'_>) -> Result<Accepted, Refusal> {
    if let Some(visit) = authenticate_peer(request, desk)? {
        return handle_peer_request(visit, desk);
    }
    check_role(desk)?;
    match (request.message.method(), event_of(&request.message)) {
        (Method::Register, _) => handle_register(request, desk),
        (Method::Message, _) => handle_message(request, desk),
        (_, poc_settings::EVENT) => publish_settings(request, desk),
        (_, presence::EVENT) => publish_presence(request, desk),
        _ => Err(bad_event([poc_settings::EVENT, presence::EVENT])),
    }
}

pub fn admit_subscription(request: &Incoming, desk: &mut Desk<'_>) -> Result<Subscription, Refusal> {
    if let Some(visit) = authenticate_peer(request, desk)? {
        return admit_peer_subscription(visit, desk);
    }
    let service = addressed_service(request, desk)?;
    match event_of(&request.message) {
        presence::EVENT => admit_watcher(service, request, desk).map(Subscription::Presence),
        conference::EVENT => {
            let sender = identify_sender(request, desk)?;
            let watcher = Watcher::admit(service, request, &sender, desk)?;
            route_conference_subscription(watcher, |_| true, desk)
        }
        _ => Err(bad_event([presence::EVENT, conference::EVENT])),
    }
}

fn bad_event(known: [&str; 2]) -> Refusal {
    let rejection = Rejection::new(Status::BAD_EVENT).header(Name::AllowEvents, known.join(", "));
    Refusal::new(rejection, Clause::sip("21.4"), format_args!("the event is neither {}", known.join(" nor ")))
}
