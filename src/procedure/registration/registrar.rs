//! The built-in registrar (RFC 3261 10.3, with RFC 3327 and RFC 5626). The password proves who the user is, so a
//! registration here is also a service authorisation.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::authentication::authenticate_register;
use super::csk::{assign_key, check_key_for_binding, key_of_info, unprotect_register_bodies};
use super::service_authorisation::{bind, check_binding};
use crate::directory::User;
use crate::procedure::{AcceptedRequest, Clause, Refusal, RequestContext, RequestResult};
use crate::security::xml::ClearBody;
use crate::sip::{IncomingRequest, Rejection, Transport};
use crate::state::{Binding, BindingRoute, Registration};
use crate::wire::sip::{Content, Header, NameAddr, Status, Uri, seconds};
use crate::wire::{Service, multipart};

const MIN_EXPIRES: Duration = Duration::from_secs(60);

const MAX_EXPIRES: Duration = Duration::from_secs(3600);

/// The limit on the size of Contact and Path together, in bytes.
const MAX_ADDRESS_SIZE: usize = 4096;

const CLAUSE: Clause = Clause::sip("10.3");

/// The change that one Contact of a REGISTER asks for.
enum ContactAction<'a> {
    RemoveAll,
    Remove(NameAddr<'a>),
    Register { contact: NameAddr<'a>, source: SocketAddr, bindings: Vec<Binding> },
}

/// Handles a REGISTER that a client sends directly to this server.
pub fn register(request: &IncomingRequest, context: &mut RequestContext<'_>) -> RequestResult {
    let (message, user) = (&request.message, authenticate_register(request, context)?);
    let addresses = message.headers(Header::Contact).chain(message.headers(Header::Path));
    if addresses.map(str::len).sum::<usize>() > MAX_ADDRESS_SIZE {
        return Err(Refusal::malformed(format_args!("Contact and Path are longer than {MAX_ADDRESS_SIZE} bytes")));
    }
    let actions = message.list(Header::Contact).map(|value| read_contact(request, &user, value, context));
    let actions = actions.collect::<Result<Vec<_>, _>>()?;
    let bodies = unprotect_bodies(request, &actions, context)?;
    check_actions(&user, &actions, &bodies, context)?;

    let is_outbound =
        actions.iter().any(ContactAction::has_reg_id) && message.has_list_item(Header::Supported, "outbound");
    let what = match actions.last() {
        None => "has asked for its registrations",
        Some(ContactAction::RemoveAll) => "has logged all its devices off",
        Some(ContactAction::Remove(_)) => "has logged off",
        Some(ContactAction::Register { .. }) => "has registered",
    };
    let mut changed_users = vec![user.id.clone()];
    for action in &actions {
        context.state.bindings.change(&user.id, context.now, |bindings| bindings.retain(|it| !action.removes(it)));
        for binding in action.bindings() {
            changed_users.extend(bind(&user, binding.clone(), CLAUSE, context)?);
            assign_key(&user, binding.service, &binding.client_id, key_of_info(&bodies, binding.service), context)?;
        }
    }
    changed_users.dedup();

    let keep_alive_seconds = if request.source.transport == Transport::Udp { 25 } else { 90 };
    let path = message.headers(Header::Path).filter(|_| message.has_list_item(Header::Supported, "path"));
    let content = Content::new()
        .headers(Header::Contact, contacts_of(&user, context))
        .headers(Header::Path, path)
        .headers(Header::Require, is_outbound.then_some("outbound"))
        .headers(Header::FlowTimer, is_outbound.then_some(keep_alive_seconds));
    Ok(AcceptedRequest { changed_users, ..AcceptedRequest::new(content, format!("{} {what}", user.id)) })
}

fn read_contact<'a>(
    request: &IncomingRequest,
    user: &User,
    value: &'a str,
    context: &RequestContext<'_>,
) -> Result<ContactAction<'a>, Refusal> {
    let message = &request.message;
    let wanted = message.seconds_in(Header::Expires);
    if value == "*" && wanted == Some(Duration::ZERO) && message.list(Header::Contact).count() == 1 {
        return Ok(ContactAction::RemoveAll);
    }
    let contact = NameAddr::parse(value).filter(|contact| Uri::parse(contact.uri).is_some());
    let contact = contact.ok_or_else(|| Refusal::malformed("the Contact header is malformed"))?;
    let expires =
        contact.parameters.get("expires").and_then(seconds).or(wanted).unwrap_or(MAX_EXPIRES).min(MAX_EXPIRES);
    if expires.is_zero() {
        return Ok(ContactAction::Remove(contact));
    }
    if expires < MIN_EXPIRES {
        let rejection = Rejection::new(Status::INTERVAL_TOO_BRIEF).header(Header::MinExpires, MIN_EXPIRES.as_secs());
        return Err(Refusal::new(rejection, CLAUSE, format_args!("{} has asked for less than a minute", user.id)));
    }
    let path: Vec<_> = message.list(Header::Path).map(str::to_owned).collect();
    let hop = match path.first().and_then(|route| NameAddr::parse(route)) {
        Some(proxy) if context.settings.trusts(request.source.remote.ip()) => request.source.towards(proxy.uri),
        // Only a trusted proxy may name the next hop. Any other sender could make us send calls to a third party.
        _ => request.source.as_flow(),
    };
    let password = context.directory.password_fingerprint(user, contact.uri);
    let route =
        BindingRoute::Registered(Arc::new(Registration { contact: contact.uri.to_owned(), path, hop, password }));
    let client_id = Arc::<str>::from(client_id_of(contact));

    let names = |service: &Service| contact.parameters.get(service.names().feature_tag).is_some();
    let names_none = !Service::ALL.iter().any(names);
    let is_wanted = |service: &Service| (names_none || names(service)) && user.profile(*service, None).is_some();
    let bindings = Service::ALL.into_iter().filter(is_wanted).map(|service| {
        Binding::new(service, client_id.clone(), user.public_identity.clone(), route.clone(), context.now + expires)
    });
    Ok(ContactAction::Register { contact, source: hop.remote, bindings: bindings.collect() })
}

/// Decrypts the bodies of a REGISTER that uploads keys. The bodies show which key is for which service.
fn unprotect_bodies(
    request: &IncomingRequest,
    actions: &[ContactAction<'_>],
    context: &RequestContext<'_>,
) -> Result<Vec<ClearBody>, Refusal> {
    let devices = actions.iter().filter(|action| matches!(action, ContactAction::Register { .. })).count();
    if context.uploads.is_empty() || devices == 0 {
        return Ok(Vec::new());
    }
    if devices > 1 {
        return Err(Refusal::malformed("a REGISTER that brings a key must register one Contact"));
    }
    multipart::parts_of(&request.message)
        .map_or(Ok(Vec::new()), |parts| unprotect_register_bodies(request, parts, context))
}

/// Tries the changes on a copy of the bindings, because either all bindings change or none (RFC 3261 10.3 step 7).
fn check_actions(
    user: &User,
    actions: &[ContactAction<'_>],
    bodies: &[ClearBody],
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    let mut bindings = context.state.bindings.of(&user.id, context.now);
    for action in actions {
        bindings.retain(|known| !action.removes(known));
        for binding in action.bindings() {
            check_key_for_binding(user, binding.service, key_of_info(bodies, binding.service), context)?;
            check_binding(user, &bindings, binding, CLAUSE, context)?;
            bindings.retain(|known| !known.is_of(binding.service, &binding.client_id));
            bindings.push(binding.clone());
        }
    }
    Ok(())
}

fn contacts_of(user: &User, context: &RequestContext<'_>) -> BTreeSet<String> {
    let contact = |binding: Binding| {
        let BindingRoute::Registered(registration) = binding.route else { return None };
        Some(format!("<{}>;expires={}", registration.contact, binding.expires_at.since(context.now).as_secs()))
    };
    context.state.bindings.of(&user.id, context.now).into_iter().filter_map(contact).collect()
}

impl ContactAction<'_> {
    fn removes(&self, known: &Binding) -> bool {
        let BindingRoute::Registered(registration) = &known.route else { return false };
        match *self {
            Self::RemoveAll => true,
            Self::Remove(contact) => &*known.client_id == client_id_of(contact) || registration.contact == contact.uri,
            // A device that has restarted with a new instance ID on the same address replaces its former binding.
            Self::Register { contact, source, .. } => {
                &*known.client_id != client_id_of(contact)
                    && (&*registration.contact, registration.hop.remote) == (contact.uri, source)
            }
        }
    }

    fn bindings(&self) -> &[Binding] {
        if let Self::Register { bindings, .. } = self { bindings } else { &[] }
    }

    fn has_reg_id(&self) -> bool {
        match self {
            Self::RemoveAll => false,
            Self::Remove(contact) | Self::Register { contact, .. } => contact.parameters.get("reg-id").is_some(),
        }
    }
}

/// The client ID of a Contact: the instance ID, which survives a change of address, or else the URI.
fn client_id_of(contact: NameAddr<'_>) -> &str {
    contact.parameters.get("+sip.instance").map_or(contact.uri, |id| id.trim_matches(['<', '>']))
}
