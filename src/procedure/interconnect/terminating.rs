//! The terminating participating function, for a controlling function in another server (TS 24.281 6.3.2.2).

use std::sync::Arc;

use super::b2bua_plan::{B2buaPlan, B2buaRole};
use super::client_id::exported_client;
use super::focus::RemoteFocus;
use super::inbound::PeerRequest;
use super::routing::find_partner;
use crate::directory::{Function, TrafficKind, User};
use crate::procedure::emergency::Recipients;
use crate::procedure::group_call::too_many_group_calls;
use crate::procedure::private_call::find_callee_targets;
use crate::procedure::{
    AcceptedRequest, CallKind, CallParty, Clause, Commencement, DeviceScope, EmergencyNotification, ForkTarget,
    Invitation, Refusal, RequestContext, RequestResult, Sender, claims_focus, copy_headers, device_targets, forbidden,
    no_called_party, no_controlling_function, read_first_sdp, unacceptable_media,
};
use crate::sip::IncomingRequest;
use crate::state::{Binding, SharedPermit};
use crate::wire::sip::{Content, Header, Message, Parameters, Status};
use crate::wire::xml::StatementTime;
use crate::wire::{EmergencyScope, Identity, Right, Urgency, WarningCode};

const INSTANCE: &str = "+sip.instance";

/// Admits an INVITE from the controlling function of another server.
pub fn admit_terminating_invite(
    peer_request: PeerRequest<'_>,
    context: &RequestContext<'_>,
) -> Result<B2buaPlan, Refusal> {
    let PeerRequest { service, traffic, request: IncomingRequest { message, source, .. }, .. } = peer_request;
    let (clause, partner) = (clause_of(&peer_request), peer_request.partner.clone());
    if !claims_focus(message) {
        return Err(forbidden(WarningCode::NOT_A_FOCUS, clause, "its Contact lacks isfocus"));
    }
    let callee = addressee(&peer_request, context)?;
    let request = peer_request.into_request(Sender::Asserted, context)?;
    let offer = read_first_sdp(service, request.sdp.as_ref(), context.settings);
    let offer = offer.map_err(|error| unacceptable_media(clause, error))?;
    let preferences = message.list(Header::AcceptContact).filter(|value| instance_in(value).is_none());
    let forwarded = Content::new().headers(Header::AcceptContact, preferences).parts(request.other_parts);
    let copied = [Header::RejectContact, Header::PAssertedIdentity, Header::ResourcePriority];
    let forwarded = copy_headers(forwarded, copied, message);
    let focus = RemoteFocus::of(partner, message, request.info.calling_group.as_ref(), context.state);
    let caller = request.info.calling_user.clone().or(request.info.calling_group.clone()).unwrap_or(callee.clone());
    let invitation = Invitation::new(service, caller, callee, request.info, offer);
    let invitation = Invitation { commencement: Commencement::of(message), forwarded, ..invitation };
    let (party, devices, shared_permit) = match traffic {
        Some(TrafficKind::PrivateCalls) => {
            find_callee_targets(&invitation, context).map(|(party, devices)| (party, devices, None))?
        }
        _ => find_member(&invitation, message, traffic, request.claimed_urgency, context)?,
    };
    let plan = B2buaPlan::new(invitation, B2buaRole::Terminating(party), devices, *source, focus);
    Ok(B2buaPlan { urgency: request.claimed_urgency, shared_permit, ..plan })
}

/// Delivers the MESSAGE of another server, with an alert, a receipt or the state of a group. The response of the
/// devices becomes our response.
pub fn deliver_for_partner(peer_request: PeerRequest<'_>, context: &RequestContext<'_>) -> RequestResult {
    let (id, clause) = (addressee(&peer_request, context)?, clause_of(&peer_request));
    let PeerRequest { service, request, mut info, other_parts, .. } = peer_request;

    let unknown = || Refusal::with_status(Status::NOT_FOUND, clause, format_args!("{id} is not logged on"));
    let user = context.directory.user(&id).ok_or_else(unknown)?;
    let named = info.client_id.as_deref().or(instance_of(&request.message));
    // The calling group may be an ad hoc group, or the other party of a private alert. Then no device is affiliated.
    let affiliated = named.is_none().then(|| device_targets(user, service, info.calling_group.as_ref(), context));
    let devices = affiliated.filter(|devices| !devices.is_empty());
    let devices = devices.unwrap_or_else(|| only_named(device_targets(user, service, None, context), user, named));
    let clients: Vec<Arc<str>> = devices.into_iter().map(|device| device.client_id).collect();
    if clients.is_empty() {
        return Err(unknown());
    }
    // A fixed position knows itself by a client ID that we have not kept.
    if &*clients[0] == Binding::FIXED_CLIENT {
        info.client_id = None;
    }
    let location = other_parts.into_iter().find(|part| part.has_type(service.names().location_type));
    let log_message = format!("{id} has had a MESSAGE from a partner");
    let blank = EmergencyNotification::about(service, EmergencyScope::Private, &id, StatementTime::default());
    let notification = EmergencyNotification { info, location, recipients: Recipients::Devices(id, clients), ..blank };
    Ok(AcceptedRequest { log_message, relayed_notification: Some(notification.into()), ..AcceptedRequest::default() })
}

/// The user that a request is for, who must be a user of this server. Only a gateway forwards from one partner to
/// another.
fn addressee(peer_request: &PeerRequest<'_>, context: &RequestContext<'_>) -> Result<Identity, Refusal> {
    let (clause, id) = (clause_of(peer_request), peer_request.info.request_uri.clone());
    let id = id.ok_or_else(|| no_called_party(clause, "the info body has no request-uri"))?;
    match find_partner(Function::Terminating, &id, clause, context)? {
        Some(partner) => Err(no_controlling_function(clause, format_args!("{id} is a user of {partner}"))),
        None => Ok(id),
    }
}

/// Finds the devices of a member who is invited to a group call, and counts the call (9.2.1.3.2 and 22.3.2.1.2).
fn find_member(
    Invitation { service, callee, info, .. }: &Invitation,
    invite: &Message,
    traffic: Option<TrafficKind>,
    urgency: Urgency,
    context: &RequestContext<'_>,
) -> Result<(CallParty, Vec<ForkTarget>, Option<SharedPermit>), Refusal> {
    let (service, clause) = (*service, CallKind::of_info(info).terminating_clause(*service));
    let is_adhoc = traffic == Some(TrafficKind::AdhocCalls);
    let absent = || {
        let reason = format_args!("{callee} has no device that is logged on for this group");
        Refusal::with_warning(Status::TEMPORARILY_UNAVAILABLE, WarningCode::NO_SERVICE_SETTINGS, clause, reason)
    };
    let (user, group) = context.directory.user(callee).zip(info.calling_group.as_ref()).ok_or_else(absent)?;
    let devices =
        only_named(device_targets(user, service, (!is_adhoc).then_some(group), context), user, instance_of(invite));
    let party = devices.first().and_then(|device| device.party(user, service)).ok_or_else(absent)?;
    if is_adhoc {
        party.require(Right::AdhocParticipation, WarningCode::MAY_NOT_TAKE_PART, clause)?;
    }
    if context.device_scope == DeviceScope::Node {
        return Ok((party, devices, None));
    }
    let limit = party.profile.max_group_calls.filter(|_| !urgency.is_raised());
    let permit = context.state.group_calls[service.index()].acquire(callee, limit);
    let shared_permit = context.state.shared_permits.acquire(service, callee, group, permit);
    let shared_permit = shared_permit.ok_or_else(|| too_many_group_calls(service, &party, clause))?;
    Ok((party, devices, Some(shared_permit)))
}

/// Keeps only the device that the partner has named, or all devices if the partner has named none.
fn only_named(mut devices: Vec<ForkTarget>, user: &User, named: Option<&str>) -> Vec<ForkTarget> {
    devices.retain(|device| named.is_none_or(|named| named == exported_client(&user.id, &device.client_id)));
    devices
}

fn clause_of(peer_request: &PeerRequest<'_>) -> Clause {
    CallKind::of_info(&peer_request.info).terminating_clause(peer_request.service)
}

fn instance_of(request: &Message) -> Option<&str> {
    request.list(Header::AcceptContact).find_map(instance_in)
}

fn instance_in(accept_contact: &str) -> Option<&str> {
    Parameters::split_off(accept_contact).1.get(INSTANCE).map(|id| id.trim_matches(['<', '>']))
}
