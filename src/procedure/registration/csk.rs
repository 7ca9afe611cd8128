//! The CSK, which protects the signalling of a device (TS 24.281 6.6): finds the key for a request, and gives the key
//! to a binding.

use std::sync::Arc;

use crate::directory::User;
use crate::procedure::interconnect::partner_function;
use crate::procedure::{
    Clause, Refusal, RequestContext, UploadedCsk, addressed_function, check_serves_clients, forbidden, identities_in,
    partners_only,
};
use crate::security::mikey::MikeyError;
use crate::security::xml::{ClearBody, ProtectionError, key_named_in};
use crate::security::{HopKey, KeyId, SecurityContext};
use crate::sip::IncomingRequest;
use crate::state::Binding;
use crate::wire::sip::{Header, Method, Status};
use crate::wire::{Identity, Info, Part, Service, WarningCode};

/// The clause on the upload of a CSK.
pub const UPLOAD_CLAUSE: Clause = Clause::security("5.4");

/// Verifies and decrypts a request that belongs to no session. The sender is authenticated afterwards.
pub fn unprotect_request(request: &mut IncomingRequest, context: &RequestContext<'_>) -> Result<(), Refusal> {
    if partner_function(request, context).is_some() {
        request.security =
            context.directory.partners.server(request.source.server.ok_or_else(partners_only)?).security.clone();
        return request.security.unprotect(&mut request.message).map_err(|error| protection_failure(request, &error));
    }
    check_serves_clients(context)?;
    let policy = context.settings.protection.policy;
    request.security = security_context_for_request(request, context);
    let unprotected = request.security.unprotect_with_policy(&mut request.message, policy);
    unprotected.map_err(|error| protection_failure(request, &error))?;
    if policy.protects_anything() && request.security == SecurityContext::default() {
        let reason = "its sender has no key here";
        return Err(Refusal::with_warning(Status::NOT_FOUND, WarningCode::USER_UNKNOWN, clause(request), reason));
    }
    Ok(())
}

/// Like [`unprotect_request`], but for a REGISTER only selects the key. The procedure of a REGISTER decrypts the bodies
/// itself, because an IMS core wraps them in another message.
pub fn unprotect_unless_register(request: &mut IncomingRequest, context: &RequestContext<'_>) -> Result<(), Refusal> {
    if request.message.method() != Method::Register {
        return unprotect_request(request, context);
    }
    request.security = security_context_for_request(request, context);
    Ok(())
}

/// The security context for requests to a device. Returns `None` if the device needs a key and has none, in which case
/// nothing may be sent to the device.
pub fn security_context_of(
    user: &User,
    binding: Option<&Binding>,
    context: &RequestContext<'_>,
) -> Option<SecurityContext> {
    if !context.settings.protection.has_keys {
        return Some(SecurityContext::default());
    }
    let uploaded =
        binding.map(|binding| binding.security.clone()).filter(|security| *security != SecurityContext::default());
    let security =
        uploaded.or_else(|| context.state.configured_security.get(&user.id).map(|security| security.clone()));
    security.or((!context.settings.protection.policy.protects_anything()).then(SecurityContext::default))
}

/// Verifies and decrypts the bodies of a client's REGISTER, which may use one key for each service.
pub fn unprotect_register_bodies(
    request: &IncomingRequest,
    parts: Vec<Part>,
    context: &RequestContext<'_>,
) -> Result<Vec<ClearBody>, Refusal> {
    let security = match &context.uploads[..] {
        [] => {
            let candidates = security_contexts_of_sender(request, context);
            let keys = candidates.iter().filter_map(|(security, _)| security.sending_key());
            let is_named = |key: &Arc<HopKey>| parts.iter().any(|part| key.is_named_in(&part.content));
            security_context_with(keys.filter(is_named), context)
        }
        uploads => security_context_with(uploads.iter().map(|upload| upload.key.clone()), context),
    };
    let bodies = security.unprotect_parts(parts, context.settings.protection.policy);
    bodies.map_err(|error| protection_failure(request, &error))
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
        if upload.user != user.id {
            return Err(refused_key(MikeyError::WrongInitiator));
        }
        context.state.used_uploads.lock().check(upload.fingerprint, service).map_err(refused_key)?;
        return Ok(Some(upload.key.clone()));
    }
    let Some(named) = named.filter(|_| !context.state.configured_security.contains_key(&user.id)) else {
        return Ok(None);
    };
    let bindings = context.state.bindings.of(&user.id, context.now);
    let key = bindings.iter().find_map(|binding| binding.security.key_with_id(named));
    let (clause, reason) = (Clause::of(service, "6.6.3.2", "6.6.3.2"), "its key is another user's, or nearly used up");
    let refusal = || forbidden(WarningCode::INTEGRITY_CHECK_FAILED, clause, reason);
    key.filter(|key| !key.indexes.needs_rekey()).map(Some).ok_or_else(refusal)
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
        let mut used = context.state.used_uploads.lock();
        used.record(upload.fingerprint, service, context.unix_time).map_err(refused_key)?;
    }
    context.state.bindings.change(&user.id, context.now, |bindings| {
        // Two shards may have decrypted the same key at once, but a key must have only one SRTCP index counter.
        let mut held = bindings.iter().filter_map(|binding| binding.security.key_with_id(key.key.id));
        let key = held.find(|held| held.key == key.key).unwrap_or(key);
        for binding in bindings.iter_mut().filter(|binding| binding.is_of(service, client)) {
            match binding.security.sending_key() {
                None => binding.security = security_context_for_binding(user, service, client, key.clone(), context),
                // This is a late request under the former key of the binding.
                Some(_) if upload.is_none() && binding.security.key_with_id(key.key.id).is_some() => {}
                Some(_) => binding.security.switch_key(key.clone()),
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
) -> SecurityContext {
    let mut in_use = context.state.security_in_use.entry(user.id.clone()).or_default();
    in_use.retain(|(.., security)| security.upgrade().is_some());
    let former = in_use.iter().find(|(its_service, its_client, _)| (*its_service, &**its_client) == (service, client));
    if let Some(security) = former.and_then(|(.., security)| security.upgrade()) {
        security.switch_key(security.key_with_id(key.key.id).filter(|held| held.key == key.key).unwrap_or(key));
        return security;
    }
    let security = SecurityContext::new(context.settings.protection.policy, key);
    in_use.push((service, client.into(), security.downgrade()));
    security
}

/// The identities that a request claims to come from. They have not been verified.
pub fn claimed_identities(request: &IncomingRequest, context: &RequestContext<'_>) -> Vec<Identity> {
    let message = &request.message;
    let is_trusted = || context.settings.trusts(request.source.remote.ip());
    let name = match message.method() {
        Method::Register => Header::To,
        _ if is_trusted() && message.header(Header::PAssertedIdentity).is_some() => Header::PAssertedIdentity,
        _ => Header::From,
    };
    identities_in(message, name).take(2).collect()
}

pub fn claimed_users<'a>(request: &IncomingRequest, context: &RequestContext<'a>) -> Vec<&'a Arc<User>> {
    let (directory, mut users) = (context.directory, Vec::<&Arc<User>>::new());
    for identity in claimed_identities(request, context) {
        let bound = Service::ALL.map(|service| directory.user(&context.state.bindings.user_of(service, &identity)?));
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
fn security_context_for_request(request: &IncomingRequest, context: &RequestContext<'_>) -> SecurityContext {
    if !context.uploads.is_empty() || !context.settings.protection.has_keys {
        return security_context_with(context.uploads.iter().map(|upload| upload.key.clone()), context);
    }
    let named = key_named_in(request.message.body());
    let service = addressed_function(&request.message, request.source, context.settings).map(|(service, _)| service);
    let rank = |(security, binding): &(SecurityContext, Option<Binding>)| {
        let is_named = named.is_some_and(|id| security.key_with_id(id).is_some());
        let is_for_service = binding.as_ref().is_none_or(|binding| Some(binding.service) == service);
        (is_named, is_for_service, binding.as_ref().and_then(Binding::registered_source) == Some(request.source.remote))
    };
    let best = security_contexts_of_sender(request, context).into_iter().max_by_key(rank);
    best.map(|(security, _)| security).unwrap_or_default()
}

fn security_contexts_of_sender(
    request: &IncomingRequest,
    context: &RequestContext<'_>,
) -> Vec<(SecurityContext, Option<Binding>)> {
    let mut security_contexts = Vec::new();
    for user in claimed_users(request, context) {
        security_contexts
            .extend(context.state.configured_security.get(&user.id).map(|security| (security.clone(), None)));
        let bindings = context.state.bindings.of(&user.id, context.now).into_iter();
        let with_keys = bindings.filter(|binding| binding.security != SecurityContext::default());
        security_contexts.extend(with_keys.map(|binding| (binding.security.clone(), Some(binding))));
    }
    security_contexts
}

/// A security context for one request, with up to two keys.
fn security_context_with(mut keys: impl Iterator<Item = Arc<HopKey>>, context: &RequestContext<'_>) -> SecurityContext {
    let Some(first) = keys.next() else { return SecurityContext::default() };
    let security = SecurityContext::new(context.settings.protection.policy, first.clone());
    if let Some(second) = keys.find(|other| !Arc::ptr_eq(other, &first)) {
        security.accept_key(second);
    }
    security
}

/// The uploaded key that has the ID `named`, or else the first uploaded key.
fn upload_named<'a>(named: Option<KeyId>, context: &'a RequestContext<'_>) -> Option<&'a UploadedCsk> {
    context.uploads.iter().find(|upload| Some(upload.key.key.id) == named).or(context.uploads.first())
}

fn protection_failure(request: &IncomingRequest, error: &ProtectionError) -> Refusal {
    forbidden(error.warning_code(), clause(request), error)
}

/// The ID of the key that has protected the info body of a service.
pub fn key_of_info(bodies: &[ClearBody], service: Service) -> Option<KeyId> {
    bodies.iter().find(|body| Info::is_info_body(&body.part, service))?.key
}

fn clause(request: &IncomingRequest) -> Clause {
    let is_video = request.message.request_uri().contains(Service::McVideo.names().prefix);
    Clause::of(if is_video { Service::McVideo } else { Service::McPtt }, "6.6", "6.6")
}

pub fn refused_key(error: MikeyError) -> Refusal {
    forbidden(WarningCode::KEY_MESSAGE_REFUSED, UPLOAD_CLAUSE, error)
}
