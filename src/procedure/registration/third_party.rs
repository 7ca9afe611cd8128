//! The third-party REGISTER of an IMS core (TS 24.281 7.3.2, TS 24.229 5.4.1.7). Its body is the REGISTER of the
//! client.

use std::time::Duration;

use super::csk::{assign_key, check_key_for_binding, key_of_info, unprotect_register_bodies};
use super::service_authorisation::{address_of_record, authorise, bind, bindings_to, multiple_devices};
use crate::procedure::{AcceptedRequest, Clause, Refusal, RequestContext, RequestResult, read_info};
use crate::sip::{Hop, IncomingRequest};
use crate::state::{Binding, BindingRoute};
use crate::time::Moment;
use crate::wire::sip::{Content, Header, Message, Status};
use crate::wire::{Identity, Service, multipart};

/// The default of RFC 3261 10.2.1.1.
const DEFAULT_EXPIRES: Duration = Duration::from_secs(3600);

pub fn third_party_register(request: &IncomingRequest, context: &RequestContext<'_>) -> RequestResult {
    let (message, public_identity) = (&request.message, address_of_record(&request.message)?);
    // A proxy forwards a request that seems to belong to a dialog without authenticating the sender.
    if message.tag_of_to().is_some() {
        return Err(Refusal::malformed("a third-party REGISTER has no To tag"));
    }
    let time = message.seconds_in(Header::Expires).unwrap_or(DEFAULT_EXPIRES);
    let inner = client_register(message, &public_identity)?;
    let parts = inner.as_ref().map_or(Ok(Vec::new()), multipart::parts_of).map_err(Refusal::malformed)?;
    let hop = message.uri_in(Header::Contact).map_or(request.source, |core| request.source.towards(core));

    let action = if time.is_zero() { "deregistered" } else { "registered" };
    let content = Content::new().header(Header::Expires, time.as_secs());
    let mut accepted = AcceptedRequest::new(content, format!("the core has {action} {public_identity}"));
    let bodies = match unprotect_register_bodies(request, parts, context) {
        Ok(bodies) => bodies,
        // The device has logged off, and its key is gone. The other devices of the identity must stay registered.
        Err(_) if time.is_zero() => return Ok(accepted),
        Err(refusal) => {
            accepted.suppressed_refusals.push(refusal);
            Vec::new()
        }
    };
    let parts = Vec::from_iter(bodies.iter().map(|bodies| bodies.part.clone()));
    let infos = [read_info(&parts, Service::ALL[0])?, read_info(&parts, Service::ALL[1])?];
    let client_id = infos.iter().flatten().find_map(|info| info.client_id.clone());
    for (service, info) in Service::ALL.into_iter().zip(infos) {
        let (info, clause) = (info.unwrap_or_default(), Clause::of(service, "7.3.2", "7.3.2"));
        let Some(token) = info.access_token.filter(|_| !time.is_zero()) else {
            let client_id = info.client_id.as_deref().or(client_id.as_deref());
            let user = apply_registration(service, &public_identity, client_id, hop, context.now + time, context);
            accepted.changed_users.extend(user);
            continue;
        };
        let bound = authorise(service, &token, clause, context).and_then(|authorised| {
            let client_id = info.client_id.as_deref().unwrap_or(public_identity.as_str());
            let route = BindingRoute::Core { hop, is_registered: true };
            let binding = Binding::new(service, client_id.into(), public_identity.clone(), route, context.now + time);
            // The binding outlasts the token. A device registers again only when the IMS core asks for that, and tokens
            // last only for minutes.
            let binding = Binding { token_expires_at: Some(authorised.until.max(context.now + time)), ..binding };
            let key = key_of_info(&bodies, service);
            check_key_for_binding(&authorised.user, service, key, context)?;
            accepted.changed_users.extend(bind(&authorised.user, binding, clause, context)?);
            assign_key(&authorised.user, service, client_id, key, context)?;
            Ok(multiple_devices(service, &authorised.user, context))
        });
        match bound {
            Ok(others) => accepted.content = accepted.content.parts(others),
            // The keys of the token issuer are being fetched, so a retry will succeed.
            Err(refusal) if refusal.rejection.status == Status::SERVICE_UNAVAILABLE => return Err(refusal),
            // The clause has no failure response, and an IMS core may react to a failure by deregistering the user.
            Err(refusal) => accepted.suppressed_refusals.push(refusal),
        }
    }
    accepted.changed_users.dedup();
    Ok(accepted)
}

/// Applies a registration that has no token. Such a registration still sets the hop and the lifetime of the existing
/// bindings to its identity. Returns the user of those bindings.
fn apply_registration(
    service: Service,
    public_identity: &Identity,
    client_id: Option<&str>,
    hop: Hop,
    until: Moment,
    context: &RequestContext<'_>,
) -> Option<Identity> {
    let (user, _) = bindings_to(service, public_identity, context)?;
    let is_meant = |binding: &&mut Binding| {
        (binding.service, &binding.public_identity) == (service, public_identity)
            && matches!(binding.route, BindingRoute::Core { .. })
            && client_id.is_none_or(|client_id| client_id == &*binding.client_id)
    };
    context.state.bindings.change(&user.id, context.now, |bindings| {
        for binding in bindings.iter_mut().filter(is_meant) {
            binding.route = BindingRoute::Core { hop, is_registered: true };
            binding.set_expiry(until);
        }
    });
    Some(user.id.clone())
}

/// The REGISTER of the client in the body, if its To is `public_identity`. Some IMS cores send the REGISTER of an
/// earlier client when the right one is too large, and that REGISTER must not create a binding.
pub fn client_register(outer: &Message, public_identity: &Identity) -> Result<Option<Message>, Refusal> {
    let parts = multipart::parts_of(outer).map_err(Refusal::malformed)?;
    let messages = parts.into_iter().filter(|part| part.has_type("message/sip"));
    let mut requests = messages.filter_map(|part| Message::parse(part.content).ok()).filter(|it| it.status().is_none());
    Ok(requests.find(|inner| address_of_record(inner).is_ok_and(|identity| identity == *public_identity)))
}
