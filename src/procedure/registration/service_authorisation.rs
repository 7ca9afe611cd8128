//! Service authorisation (clause 7 of TS 24.281 and of TS 24.379): verifies an access token, binds an MC ID to a public
//! user identity, and finds the sender of a later request by that binding.

use std::sync::Arc;

use crate::directory::User;
use crate::procedure::{CallParty, Clause, Refusal, RequestContext, Sender, forbidden};
use crate::security::token::TokenError;
use crate::sip::{IncomingRequest, Rejection};
use crate::state::Binding;
use crate::time::Moment;
use crate::wire::sip::{Header, Message, Method, Status};
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Identity, Info, Part, Service, WarningCode};

/// This limit bounds the size of a binding.
pub const MAX_CLIENT_ID_LENGTH: usize = 512;

/// The user whom a valid access token names, and the time at which the token expires.
pub struct AuthorisedUser {
    pub(super) user: Arc<User>,
    pub(super) until: Moment,
}

/// Whether a request is the third-party REGISTER of an IMS core.
pub fn is_third_party(request: &IncomingRequest, context: &RequestContext<'_>) -> bool {
    let message = &request.message;
    message.method() == Method::Register
        && context.settings.trusts(request.source.remote.ip())
        && message.uri_in(Header::From) != message.uri_in(Header::To)
}

/// Determines the MC ID and the profile of the sender of a request, by the binding of the public user identity.
pub fn determine_sender(
    service: Service,
    message: &Message,
    sender: &Sender,
    client_id: Option<&str>,
    clause: Clause,
    context: &RequestContext<'_>,
) -> Result<CallParty, Refusal> {
    if let Sender::Partner { user, client } = sender {
        let mut bindings = context.bindings_of(user, service).into_iter().filter(|it| it.client_id == *client);
        let index = bindings.find_map(|binding| binding.settings(context.now)?.profile_index);
        let party = context.directory.local_or_partner_user(user).and_then(|user| {
            let (profile, public_identity) = (user.profile(service, index)?.clone(), user.public_identity.clone());
            Some(CallParty::new(user, profile, public_identity, client.clone()))
        });
        let reason = format_args!("{user} has no profile for {service} here");
        return party.ok_or_else(|| forbidden(WarningCode::NOT_AUTHORISED, clause, reason));
    }
    let identities = sender.public_identities(message);
    let mut parties = identities.iter().filter_map(|identity| bound_party(service, identity, client_id, context));
    let is_served = |user: &User| context.directory.partners.home_of(&user.id).is_none();
    parties.find(|party| sender.may_be(&party.user) && is_served(&party.user)).ok_or_else(|| {
        let reason = match identities.first() {
            Some(identity) => format!("{identity} is not logged on for {service}"),
            None => "the request has no P-Asserted-Identity".to_owned(),
        };
        Refusal::with_warning(Status::NOT_FOUND, WarningCode::USER_UNKNOWN, clause, reason)
    })
}

/// The user who is bound to a public user identity, with the profile that the device has selected.
fn bound_party(
    service: Service,
    public_identity: &Identity,
    client_id: Option<&str>,
    context: &RequestContext<'_>,
) -> Option<CallParty> {
    let (user, client, index) = match context.directory.owner_of(public_identity).filter(|user| user.contact.is_some())
    {
        Some(fixed_position) => (fixed_position, Binding::fixed_client(), None),
        None => {
            let (user, bindings) = bindings_to(service, public_identity, context)?;
            let binding = bindings.iter().find(|it| Some(&*it.client_id) == client_id).unwrap_or(&bindings[0]);
            (user, binding.client_id.clone(), binding.settings(context.now).and_then(|settings| settings.profile_index))
        }
    };
    Some(CallParty::new(user.clone(), user.profile(service, index)?.clone(), public_identity.clone(), client))
}

/// The user who is bound to a public user identity, and the bindings to that identity. The list is never empty.
pub fn bindings_to<'a>(
    service: Service,
    public_identity: &Identity,
    context: &RequestContext<'a>,
) -> Option<(&'a Arc<User>, Vec<Binding>)> {
    let user = context.directory.user(&context.state.bindings.user_of(service, public_identity)?)?;
    let mut bindings = context.bindings_of(&user.id, service);
    bindings.retain(|binding| binding.public_identity == *public_identity);
    (!bindings.is_empty()).then_some((user, bindings))
}

/// Verifies an access token, and finds the user that the token names.
pub fn authorise(
    service: Service,
    token: &str,
    clause: Clause,
    context: &RequestContext<'_>,
) -> Result<AuthorisedUser, Refusal> {
    let failed = |reason| forbidden(WarningCode::AUTHORISATION_FAILED, clause, reason);
    let keys = &context.state.token_keys;
    let grant = match keys.current().verify(token, service, &context.settings.tokens, context.unix_time) {
        Ok(grant) => grant,
        Err(TokenError::UnknownKey) if keys.request_refresh() => {
            let rejection = Rejection::because(Status::SERVICE_UNAVAILABLE, "the issuer's keys are being fetched");
            let reason = "the token has a key that we have yet to fetch";
            return Err(Refusal::new(rejection.header(Header::RetryAfter, 1), clause, reason));
        }
        Err(error) => return Err(failed(format!("the {service} token is refused: {error}"))),
    };
    let user = context.directory.user(&grant.user).filter(|user| user.profile(service, None).is_some());
    let user = user.filter(|user| context.directory.partners.home_of(&user.id).is_none());
    let user = user.ok_or_else(|| failed(format!("{} is not a user of {service}", grant.user)))?;
    Ok(AuthorisedUser { user: user.clone(), until: context.now + grant.time_left })
}

/// Checks that the user may have the binding `new` in addition to `bindings`.
pub fn check_binding(
    user: &User,
    bindings: &[Binding],
    new: &Binding,
    clause: Clause,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    let (service, client_id) = (new.service, &*new.client_id);
    if client_id.len() > MAX_CLIENT_ID_LENGTH {
        return Err(Refusal::malformed(format_args!("the client ID is longer than {MAX_CLIENT_ID_LENGTH} bytes")));
    }
    let profile_limit = user.profile(service, None).and_then(|profile| profile.max_devices);
    let limit = profile_limit.unwrap_or(context.settings.of(service).max_devices);
    let known = || bindings.iter().filter(|known| known.service == service);
    if known().any(|known| &*known.client_id == client_id)
        || known().filter(|known| !known.is_presumed()).count() < limit as usize
    {
        return Ok(());
    }
    let code = match service {
        Service::McPtt => WarningCode::TOO_MANY_MCPTT_DEVICES,
        Service::McVideo => WarningCode::TOO_MANY_MCVIDEO_DEVICES,
    };
    Err(Refusal::with_warning(Status::BUSY_HERE, code, clause, format_args!("{} has max-devices logged on", user.id)))
}

/// Adds a binding, or renews a binding and keeps its settings, key, groups and aliases.
///
/// Returns the users whose bindings have changed. A public user identity has one user at a time, so another user may
/// have lost the identity.
pub fn bind(
    user: &User,
    mut binding: Binding,
    clause: Clause,
    context: &RequestContext<'_>,
) -> Result<Vec<Identity>, Refusal> {
    let (service, public_identity) = (binding.service, binding.public_identity.clone());
    let bindings = &context.state.bindings;
    let implicit = user.profile(service, None).into_iter().flat_map(|profile| &profile.implicit_affiliations);
    let former_user = bindings.user_of(service, &public_identity).filter(|former| *former != user.id);
    bindings.change(&user.id, context.now, |bindings| {
        check_binding(user, bindings, &binding, clause, context)?;
        if let Some(former) = bindings.extract_if(.., |known| known.is_of(service, &binding.client_id)).last() {
            let Binding { settings, security, holdings, publications, .. } = former;
            binding = Binding { settings, security, holdings, publications, ..binding };
        } else {
            let groups = implicit.filter(|group| context.directory.may_hold(&user.id, MembershipKind::Groups, group));
            binding.holdings[MembershipKind::Groups.index()] = groups.cloned().collect();
        }
        bindings.push(binding);
        Ok(())
    })?;
    if let Some(former) = &former_user {
        bindings.change(former, context.now, |bindings| {
            bindings.retain(|known| known.service != service || known.public_identity != public_identity)
        });
    }
    Ok([user.id.clone()].into_iter().chain(former_user).collect())
}

/// The info body that tells a device that its user has other devices, if there are any.
pub fn multiple_devices(service: Service, user: &User, context: &RequestContext<'_>) -> Option<Part> {
    let count = context.bindings_of(&user.id, service).len();
    (count > 1).then(|| Info { multiple_devices: Some(true), ..Info::default() }.to_part(service))
}

pub fn address_of_record(register: &Message) -> Result<Identity, Refusal> {
    let identity = register.uri_in(Header::To).and_then(|uri| uri.parse().ok());
    identity.ok_or_else(|| Refusal::malformed("To is not a SIP or tel URI with a user part"))
}
