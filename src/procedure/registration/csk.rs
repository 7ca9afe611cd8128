//! The CSK, which protects the signalling of a device (TS 24.281 6.6): finds the key for a request, and gives the key
//! to a binding.

use std::sync::{Arc, PoisonError};

use crate::directory::{Binding, Reach, User};
use crate::procedure::interconnect::partner_function;
use crate::procedure::{
    Clause, Refusal, RequestContext, Uploaded, addressed_function, check_serves_clients, partners_only,
};
use crate::security::hop::{HopKey, Shield};
use crate::security::key::KeyId;
use crate::security::mikey::MikeyError;
use crate::security::xml::{Breach, Opened, key_named_in};
use crate::sip::Incoming;
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::service::Service;
use crate::wire::sip::{Method, Name, NameAddr, Status};
use crate::wire::warning::WarningCode;
use crate::wire::xml::info::Info;

/// The clause on the upload of a CSK.
pub const UPLOAD_CLAUSE: Clause = Clause::security("5.4");

/// Verifies and decrypts a request that belongs to no session. The sender is authenticated afterwards.
pub fn unprotect_request(request: &mut Incoming, context: &RequestContext<'_>) -> Result<(), Refusal> {
    if partner_function(request, context).is_some() {
        request.shield =
            context.directory.partners.server(request.source.server.ok_or_else(partners_only)?).shield.clone();
        return request.shield.open(&mut request.message).map_err(|error| protection_failure(request, &error));
    }
    check_serves_clients(context)?;
    let switches = context.settings.protection.switches;
    request.shield = security_context_for_request(request, context);
    request
        .shield
        .open_demanding(&mut request.message, switches)
        .map_err(|error| protection_failure(request, &error))?;
    if switches.any() && request.shield == Shield::default() {
        let reason = "its sender has no key here";
        return Err(Refusal::coded(Status::NOT_FOUND, WarningCode::USER_UNKNOWN, clause(request), reason));
    }
    Ok(())
}

/// Like [`unprotect_request`], but for a REGISTER only selects the key. The procedure of a REGISTER decrypts the bodies
/// itself, because an IMS core wraps them in another message.
pub fn unprotect_and_take_key(request: &mut Incoming, context: &RequestContext<'_>) -> Result<(), Refusal> {
    if request.message.method() != Method::Register {
        return unprotect_request(request, context);
    }
    request.shield = security_context_for_request(request, context);
    Ok(())
}

/// The security context for requests to a device. Returns `None` if the device needs a key and has none, in which case
/// nothing may be sent to the device.
pub fn security_context_of(user: &User, binding: Option<&Binding>, context: &RequestContext<'_>) -> Option<Shield> {
    if !context.settings.protection.has_keys {
        return Some(Shield::default());
    }
    let uploaded = binding.map(|binding| binding.shield.clone()).filter(|shield| *shield != Shield::default());
    let shield = uploaded.or_else(|| context.directory.shields.get(&user.id).map(|shield| shield.clone()));
    shield.or((!context.settings.protection.switches.any()).then(Shield::default))
}

/// Verifies and decrypts the bodies of a client's REGISTER, which may use one key for each service.
pub fn unprotect_register_bodies(
    request: &Incoming,
    parts: Vec<Part>,
    context: &RequestContext<'_>,
) -> Result<Vec<Opened>, Refusal> {
    let shield = match &context.uploads[..] {
        [] => {
            let keys = security_contexts_of_sender(request, context).into_iter().filter_map(|(shield, _)| shield.key());
            let is_named = |key: &Arc<HopKey>| parts.iter().any(|part| key.is_named_in(&part.content));
            security_context_with(keys.filter(is_named), context)
        }
        uploads => security_context_with(uploads.iter().map(|upload| upload.key.clone()), context),
    };
    shield.open_parts(parts, context.settings.protection.switches).map_err(|error| protection_failure(request, &error))
}

/// Checks and returns the key that a binding is to have after a request that is protected with the key `named`. `None`
/// means that the binding keeps its present key.
pub fn check_key_for_binding(
    user: &User,
    service: Service,
    named: Option<KeyId>,
    context: &RequestContext<'_>,
) -> Result<Option<Arc<HopKey>>, Refusal> {
    if let Some(upload) = upload_named(named, context) {
        let used = context.directory.used_uploads.lock().unwrap_or_else(PoisonError::into_inner);
        let checked =
            if upload.user == user.id { used.check(upload.fingerprint, service) } else { Err(MikeyError::Initiator) };
        return checked.map(|()| Some(upload.key.clone())).map_err(refused_key);
    }
    let Some(named) = named.filter(|_| !context.directory.shields.contains_key(&user.id)) else { return Ok(None) };
    let own = context.directory.bindings.of(&user.id, context.now);
    let key = own.iter().find_map(|binding| binding.shield.key_named(named));
    let key = key.filter(|key| !key.indexes.are_running_out()).ok_or_else(|| {
        let (clause, reason) =
            (Clause::of(service, "6.6.3.2", "6.6.3.2"), "its key is another user's, or nearly used up");
        Refusal::coded(Status::FORBIDDEN, WarningCode::INTEGRITY_CHECK_FAILED, clause, reason)
    })?;
    Ok(Some(key))
}

/// Gives the key of a request to the binding of a device. Calls in progress switch to the new key too.
pub fn assign_key(
    user: &User,
    service: Service,
    client: &str,
    named: Option<KeyId>,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    let Some(key) = check_key_for_binding(user, service, named, context)? else { return Ok(()) };
    let upload = upload_named(named, context);
    if let Some(upload) = upload {
        let mut used = context.directory.used_uploads.lock().unwrap_or_else(PoisonError::into_inner);
        used.record(upload.fingerprint, service, context.unix_time).map_err(refused_key)?;
    }
    context.directory.bindings.change(&user.id, context.now, |bindings| {
        // Two shards may have decrypted the same key at once, but a key must have only one SRTCP index counter.
        let mut held = bindings.iter().filter_map(|binding| binding.shield.key_named(key.key.id));
        let key = held.find(|held| held.key == key.key).unwrap_or(key);
        for binding in bindings.iter_mut().filter(|binding| (binding.service, &*binding.client_id) == (service, client))
        {
            match binding.shield.key() {
                None => binding.shield = security_context_for_binding(user, service, client, key.clone(), context),
                // This is a late request under the former key of the binding.
                Some(_) if upload.is_none() && binding.shield.key_named(key.key.id).is_some() => {}
                Some(_) => binding.shield.switch_to(key.clone()),
            }
        }
    });
    Ok(())
}

/// The security context for a binding that has none. If a call of the device still uses an earlier context, that
/// context gets the key and is used again.
fn security_context_for_binding(
    user: &User,
    service: Service,
    client: &str,
    key: Arc<HopKey>,
    context: &RequestContext<'_>,
) -> Shield {
    let mut in_use = context.directory.shields_in_use.entry(user.id.clone()).or_default();
    in_use.retain(|(.., shield)| shield.upgrade().is_some());
    let former = in_use.iter().find(|(own_service, own_client, _)| (*own_service, &**own_client) == (service, client));
    if let Some(shield) = former.and_then(|(.., shield)| shield.upgrade()) {
        shield.switch_to(shield.key_named(key.key.id).filter(|held| held.key == key.key).unwrap_or(key));
        return shield;
    }
    let shield = Shield::new(context.settings.protection.switches, key);
    in_use.push((service, client.into(), shield.downgrade()));
    shield
}

/// The identities that a request claims to come from. They have not been verified.
pub fn claimed_identities(request: &Incoming, context: &RequestContext<'_>) -> Vec<Identity> {
    let message = &request.message;
    let name = if message.method() == Method::Register {
        Name::To
    } else if context.settings.trusts(request.source.remote.ip()) && message.header(Name::PAssertedIdentity).is_some() {
        Name::PAssertedIdentity
    } else {
        Name::From
    };
    message.list(name).filter_map(|value| NameAddr::parse(value)?.uri.parse().ok()).take(2).collect()
}

pub fn claimed_users<'a>(request: &Incoming, context: &RequestContext<'a>) -> Vec<&'a Arc<User>> {
    let (directory, mut users) = (context.directory, Vec::<&Arc<User>>::new());
    for identity in claimed_identities(request, context) {
        let bound = Service::ALL.map(|service| directory.user(&directory.bindings.user_of(service, &identity)?));
        for user in [directory.owner_of(&identity).or(directory.user(&identity))].into_iter().chain(bound).flatten() {
            if !users.iter().any(|known| Arc::ptr_eq(known, user)) {
                users.push(user);
            }
        }
    }
    users
}

/// Selects the security context for a request. Clients choose their own key IDs, so the search covers only the keys of
/// the claimed sender.
fn security_context_for_request(request: &Incoming, context: &RequestContext<'_>) -> Shield {
    if !context.uploads.is_empty() || !context.settings.protection.has_keys {
        return security_context_with(context.uploads.iter().map(|upload| upload.key.clone()), context);
    }
    let named = key_named_in(request.message.body());
    let service = addressed_function(request, context.settings).map(|(service, _)| service);
    let rank = |(shield, binding): &(Shield, Option<Binding>)| {
        let hop = match binding.as_ref().map(|binding| &binding.reach) {
            Some(Reach::Registered(registration)) => Some(registration.hop.remote),
            _ => None,
        };
        let is_named = named.is_some_and(|id| shield.key_named(id).is_some());
        let is_for_service = binding.as_ref().is_none_or(|binding| Some(binding.service) == service);
        (is_named, is_for_service, hop == Some(request.source.remote))
    };
    security_contexts_of_sender(request, context)
        .into_iter()
        .max_by_key(rank)
        .map(|(shield, _)| shield)
        .unwrap_or_default()
}

fn security_contexts_of_sender(request: &Incoming, context: &RequestContext<'_>) -> Vec<(Shield, Option<Binding>)> {
    let mut shields = Vec::new();
    for user in claimed_users(request, context) {
        shields.extend(context.directory.shields.get(&user.id).map(|shield| (shield.clone(), None)));
        let bindings = context.directory.bindings.of(&user.id, context.now).into_iter();
        let with_keys = bindings.filter(|binding| binding.shield != Shield::default());
        shields.extend(with_keys.map(|binding| (binding.shield.clone(), Some(binding))));
    }
    shields
}

/// A security context for one request, with up to two keys.
fn security_context_with(mut keys: impl Iterator<Item = Arc<HopKey>>, context: &RequestContext<'_>) -> Shield {
    let Some(first) = keys.next() else { return Shield::default() };
    let shield = Shield::new(context.settings.protection.switches, first.clone());
    if let Some(second) = keys.find(|other| !Arc::ptr_eq(other, &first)) {
        shield.expect(second);
    }
    shield
}

/// The uploaded key that has the ID `named`, or else the first uploaded key.
fn upload_named<'a>(named: Option<KeyId>, context: &'a RequestContext<'_>) -> Option<&'a Uploaded> {
    context.uploads.iter().find(|upload| Some(upload.key.key.id) == named).or(context.uploads.first())
}

fn protection_failure(request: &Incoming, error: &Breach) -> Refusal {
    Refusal::coded(Status::FORBIDDEN, error.code(), clause(request), error)
}

/// The ID of the key that has protected the info body of a service.
pub fn key_of_info(bodies: &[Opened], service: Service) -> Option<KeyId> {
    bodies.iter().find(|body| Info::is_in(&body.part, service))?.key
}

fn clause(request: &Incoming) -> Clause {
    let is_video = request.message.request_uri().contains(Service::McVideo.names().prefix);
    Clause::of(if is_video { Service::McVideo } else { Service::McPtt }, "6.6", "6.6")
}

pub fn refused_key(error: MikeyError) -> Refusal {
    Refusal::coded(Status::FORBIDDEN, WarningCode::KEY_MESSAGE_REFUSED, UPLOAD_CLAUSE, error)
}
