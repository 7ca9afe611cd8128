//! A MESSAGE outside a call, which is a location report (TS 24.281 18.2.4) or an emergency alert (11.2).

use super::context::RequestContext;
use super::location::{malformed_location, store_location};
use super::non_call_result::{AcceptedRequest, RequestResult};
use super::refusal::{Clause, Refusal};
use super::request::{addressed_service, read_info};
use super::sender::Sender;
use crate::procedure::emergency::{handle_alert, kinds_named_in};
use crate::procedure::registration::{authenticate_sender, determine_sender};
use crate::sip::{IncomingRequest, Rejection};
use crate::wire::sip::{Header, Message, Status};
use crate::wire::xml::location::LocationReport;
use crate::wire::{Info, Part, Service, multipart};

/// Handles the MESSAGE of a client.
pub fn handle_message(request: &IncomingRequest, context: &mut RequestContext<'_>) -> RequestResult {
    let service = addressed_service(request, context)?;
    let sender = authenticate_sender(request, context)?;
    let parts = multipart::parts_of(&request.message).map_err(Refusal::malformed)?;
    handle_message_bodies(service, &request.message, &sender, read_info(&parts, service)?, parts, context)
}

/// Handles the bodies of a MESSAGE from a client or from another server.
pub fn handle_message_bodies(
    service: Service,
    message: &Message,
    sender: &Sender,
    info: Option<Info>,
    parts: Vec<Part>,
    context: &mut RequestContext<'_>,
) -> RequestResult {
    let clause = Clause::of(service, "18.2.4", "13.2.4");
    // Some clients put an indication of false into every request. A real cancellation also names its target.
    let is_about_alert = |info: &Info| {
        let names_target = info.request_uri.is_some() || info.adhoc_alert.is_some();
        (names_target || info.alert == Some(true)) && !kinds_named_in(info).is_empty()
    };
    if let Some(info) = info.filter(is_about_alert) {
        let party = determine_sender(service, message, sender, info.client_id.as_deref(), clause, context)?;
        return handle_alert(service, sender, &party, message, info, parts, context);
    }
    let Some(report) = LocationReport::from_bodies(&parts, service).map_err(malformed_location)? else {
        let rejection =
            Rejection::because(Status::UNSUPPORTED_MEDIA_TYPE, "a MESSAGE here must be a location report or an alert");
        let rejection = rejection.header(Header::Accept, service.names().location_type);
        return Err(Refusal::new(rejection, clause, "the MESSAGE is no location report"));
    };
    let user = determine_sender(service, message, sender, None, clause, context)?.user.id.clone();
    store_location(&user, &report, context);
    let log_message = format!("{user} has reported its location");
    Ok(AcceptedRequest { log_message, located_user: Some(user), ..AcceptedRequest::default() })
}
