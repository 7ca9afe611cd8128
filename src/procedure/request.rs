//! Reading a client's INVITE: which service it is for, whether we believe its sender, and its bodies.

use super::context::RequestContext;
use super::party::Party;
use super::refusal::{Clause, Refusal, partners_only};
use super::sender::Sender;
use crate::directory::Function;
use crate::procedure::registration::identify_sender;
use crate::settings::Settings;
use crate::sip::{Hop, Incoming, Rejection};
use crate::wire::multipart::{self, Part};
use crate::wire::sdp;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Name, NameAddr, Parameters, Status, Uri, parse_ip};
use crate::wire::urgency::Urgency;
use crate::wire::xml::info::Info;
use crate::wire::xml::resource_lists;

/// A "SIP INVITE request for originating participating function".
pub struct Request<'a> {
    pub initiation: Initiation,
    pub service: Service,
    pub message: &'a Message,
    pub sender: Sender,
    pub info: Info,
    /// By its body or its header. The controlling function refuses a claim that is not true.
    pub claimed: Urgency,
    /// The entries of the resource-lists body.
    pub entries: Vec<String>,
    pub sdp: Option<Part>,
    pub other_parts: Vec<Part>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Initiation {
    OnDemand,
    /// On a pre-established session.
    Refer,
}

impl Initiation {
    pub fn private_clause(self, service: Service) -> Clause {
        match self {
            Self::OnDemand => Clause::of(service, "10.2.2.3.1.1", "11.1.1.3.1.1"),
            Self::Refer => Clause::of(service, "10.2.2.3.1.2", "11.1.1.3.1.2"),
        }
    }
}

impl<'a> Request<'a> {
    pub fn read(invite: &'a Incoming, context: &mut RequestContext<'_>) -> Result<Self, Refusal> {
        let service = addressed_service(invite, context)?;
        check_hops(&invite.message)?;
        let sender = identify_sender(invite, context)?;
        Self::of(&invite.message, service, sender, bodies_of(&invite.message, service)?, context.settings)
    }

    pub fn of(
        message: &'a Message,
        service: Service,
        sender: Sender,
        (info, mut parts): (Info, Vec<Part>),
        settings: &Settings,
    ) -> Result<Self, Refusal> {
        if info.session_type.is_none() {
            return Err(Refusal::malformed(format_args!(
                "the {}-info body has no session-type",
                service.names().prefix
            )));
        }
        let entries = entries_among(&parts)?;
        parts.retain(|part| !part.is(resource_lists::CONTENT_TYPE));
        let sdp = multipart::take(&mut parts, |part| part.is(sdp::CONTENT_TYPE));
        let claimed = info.urgency().max(urgency_by_header(message, service, settings));
        Ok(Self {
            initiation: Initiation::OnDemand,
            service,
            message,
            sender,
            info,
            claimed,
            entries,
            sdp,
            other_parts: parts,
        })
    }

    /// Whether a partner's participating function has sent it, to our controlling function.
    pub fn is_from_partner(&self) -> bool {
        matches!(self.sender, Sender::Partner { .. })
    }

    /// 6.3.2.1.3: the caller's identity and its preferences, for the next function.
    pub fn headers_passed_on(&self, caller: &Party) -> Content {
        let content = Content::new().copy(Name::AcceptContact, self.message).copy(Name::RejectContact, self.message);
        caller.identify(self.message, !matches!(self.sender, Sender::Authenticated(_)), content)
    }

    pub fn resource_priority(&self) -> Vec<String> {
        self.message.list(Name::ResourcePriority).map(str::to_owned).collect()
    }

    /// An urgent call is exempt from a limit on concurrent calls.
    pub fn limit(&self, limit: Option<u32>) -> Option<u32> {
        limit.filter(|_| !self.claimed.is_raised())
    }
}

/// The info body, which there must be, and the others.
pub fn bodies_of(request: &Message, service: Service) -> Result<(Info, Vec<Part>), Refusal> {
    let mut parts = multipart::parts_of(request).map_err(Refusal::malformed)?;
    let missing = || Refusal::malformed(format_args!("the request has no {}-info body", service.names().prefix));
    let info = info_among(&parts, service)?.ok_or_else(missing)?;
    drop_info_bodies(&mut parts);
    Ok((info, parts))
}

/// The other service's goes too, since it would carry identities that nobody has verified.
pub fn drop_info_bodies(parts: &mut Vec<Part>) {
    parts.retain(|part| !Service::ALL.into_iter().any(|service| Info::is_in(part, service)));
}

/// What its Resource-Priority claims.
pub fn urgency_by_header(request: &Message, service: Service, settings: &Settings) -> Urgency {
    settings.of(service).resource_priorities.urgency_of(request.list(Name::ResourcePriority))
}

/// The opaque part of the session identity that is its Request-URI.
pub fn session_in(request: &Message) -> Option<&str> {
    Uri::parse(request.request_uri())?.parameters.get("gr")
}

pub fn claims_focus(request: &Message) -> bool {
    request.list(Name::Contact).filter_map(NameAddr::parse).any(|contact| contact.parameters.get("isfocus").is_some())
}

pub fn accepts_icsi(message: &Message, service: Service) -> bool {
    let is_ours = |value: &str| {
        value.replace("%3A", ":").replace("%3a", ":").split(',').any(|icsi| icsi.trim() == service.names().icsi)
    };
    let mut wishes = message.list(Name::AcceptContact).map(|value| Parameters::split_off(value).1);
    wishes.any(|tags| tags.get("+g.3gpp.icsi-ref").is_some_and(is_ours))
}

pub fn entries_among(parts: &[Part]) -> Result<Vec<String>, Refusal> {
    let list = parts.iter().find(|part| part.is(resource_lists::CONTENT_TYPE));
    list.map_or(Ok(Vec::new()), |list| resource_lists::parse(&list.content))
        .map_err(|error| Refusal::malformed(format_args!("malformed resource-lists body: {error}")))
}

/// The public service identities are `sip:SERVICE@domain` and `sip:SERVICE-FUNCTION@domain`. Test tools put our
/// address for the domain.
pub fn addressed_function<'a>(request: &'a Incoming, settings: &Settings) -> Option<(Service, Option<&'a str>)> {
    addressed_function_of(&request.message, request.source, settings)
}

pub fn addressed_function_of<'a>(
    request: &'a Message,
    source: Hop,
    settings: &Settings,
) -> Option<(Service, Option<&'a str>)> {
    let is_ours = |host: &str| host.eq_ignore_ascii_case(&settings.domain) || parse_ip(host) == Some(source.local.ip());
    function_named(Uri::parse(request.request_uri()).filter(|uri| is_ours(uri.host))?.user?)
}

pub fn function_named(name: &str) -> Option<(Service, Option<&str>)> {
    let (service, function) = name.split_once('-').map_or((name, None), |(service, rest)| (service, Some(rest)));
    Some((Service::named(service)?, function))
}

/// For a request of a client's.
pub fn addressed_service(invite: &Incoming, context: &RequestContext<'_>) -> Result<Service, Refusal> {
    let (target, clause, settings) = (invite.message.request_uri(), Clause::sip("8.2.2.1"), context.settings);
    check_role(context)?;
    match addressed_function(invite, settings) {
        Some((service, None)) => Ok(service),
        Some((_, Some(name))) if Function::named(name).is_some() => Err(partners_only()),
        _ => {
            let cause = format!("no such service: call sip:mcvideo@{0} or sip:mcptt@{0}", settings.domain);
            Err(Refusal::new(Rejection::because(Status::NOT_FOUND, cause), clause, format!("{target} is not served")))
        }
    }
}

/// Only a participating function has clients.
pub fn check_role(context: &RequestContext<'_>) -> Result<(), Refusal> {
    if context.directory.partners.own_role.has(Function::Terminating) { Ok(()) } else { Err(partners_only()) }
}

/// RFC 7332: a back-to-back user agent takes part in loop detection.
pub fn check_hops(message: &Message) -> Result<(), Refusal> {
    match message.header(Name::MaxForwards).and_then(|hops| hops.parse::<u32>().ok()) {
        Some(0) => Err(Refusal::open(Status::TOO_MANY_HOPS, Clause::sip("16.3"), "Max-Forwards is 0")),
        _ => Ok(()),
    }
}

pub fn event_of(request: &Message) -> &str {
    Parameters::split_off(request.header(Name::Event).unwrap_or_default()).0
}

pub fn info_among(parts: &[Part], service: Service) -> Result<Option<Info>, Refusal> {
    Info::among(parts, service)
        .map_err(|error| Refusal::malformed(format_args!("malformed {}-info body: {error}", service.names().prefix)))
}
