//! Reads the parts that all requests share: the addressed service and function, Max-Forwards, and the bodies.

use super::context::RequestContext;
use super::refusal::{Clause, Refusal, no_controlling_function, partners_only};
use crate::directory::Function;
use crate::procedure_settings::Settings;
use crate::sip::{Hop, IncomingRequest, Rejection};
use crate::wire::sip::{Content, Header, Message, NameAddr, Parameters, Status, Uri, parse_ip};
use crate::wire::xml::{CalloutExtension, resource_lists};
use crate::wire::{Info, Part, Service, Urgency, multipart};

/// The service in a public service identity, and the name of the function if the identity has one.
pub type AddressedFunction<'a> = (Service, Option<&'a str>);

/// Returns the info body, which the request must have, and the other bodies.
pub fn read_bodies_of(request: &Message, service: Service) -> Result<(Info, Vec<Part>), Refusal> {
    let mut parts = multipart::parts_of(request).map_err(Refusal::malformed)?;
    let missing = || Refusal::malformed(format_args!("the request has no {}-info body", service.names().prefix));
    let info = read_info(&parts, service)?.ok_or_else(missing)?;
    drop_info_bodies(&mut parts);
    Ok((info, parts))
}

/// Removes the info bodies of both services. The body of the other service could carry identities that nobody has
/// verified.
pub fn drop_info_bodies(parts: &mut Vec<Part>) {
    parts.retain(|part| !Service::ALL.into_iter().any(|service| Info::is_info_body(part, service)));
}

/// The urgency that the Resource-Priority of a request claims.
pub fn urgency_by_header(request: &Message, service: Service, settings: &Settings) -> Urgency {
    settings.of(service).resource_priorities.urgency_of(request.list(Header::ResourcePriority))
}

/// Returns the opaque part of a session identity, or `None` if the URI is not a session identity.
pub fn session_in_uri(uri: &str) -> Option<&str> {
    Uri::parse(uri)?.parameters.get("gr")
}

/// Whether the Contact has the "isfocus" parameter.
pub fn claims_focus(request: &Message) -> bool {
    request.list(Header::Contact).filter_map(NameAddr::parse).any(|contact| contact.parameters.get("isfocus").is_some())
}

/// Whether one of the Accept-Contact values names the ICSI of the service.
pub fn accepts_icsi<'a>(accept_contact: impl Iterator<Item = &'a str>, service: Service) -> bool {
    let is_ours = |value: &str| {
        value.replace("%3A", ":").replace("%3a", ":").split(',').any(|icsi| icsi.trim() == service.names().icsi)
    };
    let mut tag_lists = accept_contact.map(|value| Parameters::split_off(value).1);
    tag_lists.any(|tags| tags.get("+g.3gpp.icsi-ref").is_some_and(is_ours))
}

/// The content of the first body that has this type.
pub fn find_body<'a>(parts: &'a [Part], content_type: &str) -> Option<&'a [u8]> {
    parts.iter().find(|part| part.has_type(content_type)).map(|part| &part.content[..])
}

/// Adds to `content` every line of `message` that has one of the `names`.
pub fn copy_headers(content: Content, names: impl IntoIterator<Item = Header>, message: &Message) -> Content {
    names.into_iter().fold(content, |content, name| content.copy_header(name, message))
}

/// The entries of the resource-lists body, or none if there is no such body.
pub fn read_resource_list(parts: &[Part]) -> Result<Vec<String>, Refusal> {
    let entries = find_body(parts, resource_lists::CONTENT_TYPE).map_or(Ok(Vec::new()), resource_lists::parse);
    entries.map_err(|error| Refusal::malformed(format_args!("malformed resource-lists body: {error}")))
}

/// Reads the service and the name of the function from the Request-URI. The public service identities are
/// `sip:SERVICE@domain` and `sip:SERVICE-FUNCTION@domain`. Our IP address may stand for the domain, because test tools
/// write it there.
pub fn addressed_function<'a>(request: &'a Message, source: Hop, settings: &Settings) -> Option<AddressedFunction<'a>> {
    let is_ours = |host: &str| host.eq_ignore_ascii_case(&settings.domain) || parse_ip(host) == Some(source.local.ip());
    parse_psi_user(Uri::parse(request.request_uri()).filter(|uri| is_ours(uri.host))?.user?)
}

/// Splits the user part of a public service identity into the service and the name of the function.
pub fn parse_psi_user(name: &str) -> Option<AddressedFunction<'_>> {
    let (service, function) = name.split_once('-').map_or((name, None), |(service, rest)| (service, Some(rest)));
    Some((Service::from_name(service)?, function))
}

/// The service to which a client has addressed its request.
pub fn addressed_service(invite: &IncomingRequest, context: &RequestContext<'_>) -> Result<Service, Refusal> {
    let (target, clause, settings) = (invite.message.request_uri(), Clause::sip("8.2.2.1"), context.settings);
    check_serves_clients(context)?;
    match addressed_function(&invite.message, invite.source, settings) {
        Some((service, None)) => Ok(service),
        Some((_, Some(name))) if Function::from_name(name).is_some() => Err(partners_only()),
        _ => {
            let cause = format!("no such service: call sip:mcvideo@{0} or sip:mcptt@{0}", settings.domain);
            Err(Refusal::new(Rejection::because(Status::NOT_FOUND, cause), clause, format!("{target} is not served")))
        }
    }
}

/// Refuses the request of a client unless this node has a participating function.
pub fn check_serves_clients(context: &RequestContext<'_>) -> Result<(), Refusal> {
    if context.directory.partners.local_role.has(Function::Terminating) { Ok(()) } else { Err(partners_only()) }
}

/// Refuses a request whose Max-Forwards is 0. A back-to-back user agent takes part in loop detection (RFC 7332).
pub fn check_max_forwards(message: &Message) -> Result<(), Refusal> {
    match message.header(Header::MaxForwards).and_then(|hops| hops.parse::<u32>().ok()) {
        Some(0) => Err(Refusal::with_cause(Status::TOO_MANY_HOPS, Clause::sip("16.3"), "Max-Forwards is 0")),
        _ => Ok(()),
    }
}

/// The event package in the Event header, without parameters.
pub fn event_of(request: &Message) -> &str {
    Parameters::split_off(request.header(Header::Event).unwrap_or_default()).0
}

pub fn read_info(parts: &[Part], service: Service) -> Result<Option<Info>, Refusal> {
    Info::from_bodies(parts, service)
        .map_err(|error| Refusal::malformed(format_args!("malformed {}-info body: {error}", service.names().prefix)))
}

/// An info body that has nothing but Callout's extension.
impl From<CalloutExtension> for Info {
    fn from(callout: CalloutExtension) -> Self {
        Self { callout, ..Self::default() }
    }
}

/// Refuses with 404 and warning 142 if the configuration has turned the service off.
pub fn check_service_hosted(service: Service, clause: Clause, settings: &Settings) -> Result<(), Refusal> {
    match settings.hosted_services.contains(&service) {
        true => Ok(()),
        false => Err(no_controlling_function(clause, format_args!("calls.services leaves out {service}"))),
    }
}

/// The info body as it was received, to be passed on unchanged. A body that cannot be read counts as absent.
pub fn info_body_of(message: &Message, service: Service) -> Option<Part> {
    multipart::parts_of(message).ok()?.into_iter().find(|part| Info::is_info_body(part, service))
}

/// The info body of a message within a call. A body that cannot be read counts as absent.
pub fn info_of(message: &Message, service: Service) -> Option<Info> {
    Info::parse(service, &info_body_of(message, service)?.content).ok()
}
