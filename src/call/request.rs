//! Reading a client's INVITE: which service it is for, whether we believe its sender, and its bodies.

use super::logon::Sender;
use super::{Clause, Desk, Refusal, Settings};
use crate::sip::{Incoming, Rejection};
use crate::wire::multipart::{self, Part};
use crate::wire::sdp;
use crate::wire::service::Service;
use crate::wire::sip::{Message, Name, Parameters, Status, Uri, parse_ip};
use crate::wire::urgency::Urgency;
use crate::wire::xml::info::Info;
use crate::wire::xml::resource_lists;

/// A "SIP INVITE request for originating participating function".
pub struct Request<'a> {
    pub manner: Manner,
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
pub enum Manner {
    OnDemand,
    /// On a pre-established session.
    Refer,
}

impl Manner {
    pub fn private_clause(self, service: Service) -> Clause {
        match self {
            Self::OnDemand => Clause::of(service, "10.2.2.3.1.1", "11.1.1.3.1.1"),
            Self::Refer => Clause::of(service, "10.2.2.3.1.2", "11.1.1.3.1.2"),
        }
    }
}

impl<'a> Request<'a> {
    pub fn read(invite: &'a Incoming, desk: &mut Desk<'_>) -> Result<Self, Refusal> {
        let service = addressed_service(invite, desk.settings)?;
        check_hops(&invite.message)?;
        let sender = desk.identify(invite)?;

        let malformed = |cause: String| Refusal::malformed(cause);
        let prefix = service.names().prefix;
        let mut parts = multipart::parts_of(&invite.message).map_err(|error| malformed(error.to_string()))?;
        let info = multipart::take(&mut parts, |part| Info::is_in(part, service))
            .ok_or_else(|| malformed(format!("the request has no {prefix}-info body")))?;
        let info = Info::parse(service, &info.content)
            .map_err(|error| malformed(format!("malformed {prefix}-info body: {error}")))?;
        if info.session_type.is_none() {
            return Err(malformed(format!("the {prefix}-info body has no session-type")));
        }
        let entries = entries_among(&parts)?;
        parts.retain(|part| !part.is(resource_lists::CONTENT_TYPE));
        let sdp = multipart::take(&mut parts, |part| part.is(sdp::CONTENT_TYPE));
        // The other service's info body would carry identities that nobody has verified.
        parts.retain(|part| !Service::ALL.into_iter().any(|service| Info::is_in(part, service)));
        let asked =
            desk.settings.of(service).resource_priorities.urgency_of(invite.message.list(Name::ResourcePriority));
        let claimed = info.urgency().max(asked);
        Ok(Self {
            manner: Manner::OnDemand,
            service,
            message: &invite.message,
            sender,
            info,
            claimed,
            entries,
            sdp,
            other_parts: parts,
        })
    }

    pub fn resource_priority(&self) -> Vec<String> {
        self.message.list(Name::ResourcePriority).map(str::to_owned).collect()
    }

    /// An urgent call is exempt from a limit on concurrent calls.
    pub fn limit(&self, limit: Option<u32>) -> Option<u32> {
        limit.filter(|_| !self.claimed.is_raised())
    }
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
    let is_ours =
        |host: &str| host.eq_ignore_ascii_case(&settings.domain) || parse_ip(host) == Some(request.source.local.ip());
    let name = Uri::parse(request.message.request_uri()).filter(|uri| is_ours(uri.host))?.user?;
    let (service, function) = name.split_once('-').map_or((name, None), |(service, rest)| (service, Some(rest)));
    Some((Service::named(service)?, function))
}

pub fn addressed_service(invite: &Incoming, settings: &Settings) -> Result<Service, Refusal> {
    let (target, clause) = (invite.message.request_uri(), Clause::sip("8.2.2.1"));
    match addressed_function(invite, settings) {
        Some((service, None)) => Ok(service),
        Some((_, Some("controlling" | "terminating"))) => {
            Err(Refusal::open(Status::FORBIDDEN, clause, "this function answers partner servers only"))
        }
        _ => {
            let cause = format!("no such service: call sip:mcvideo@{0} or sip:mcptt@{0}", settings.domain);
            Err(Refusal::new(Rejection::because(Status::NOT_FOUND, cause), clause, format!("{target} is not served")))
        }
    }
}

/// RFC 7332: a back-to-back user agent takes part in loop detection.
fn check_hops(message: &Message) -> Result<(), Refusal> {
    match message.header(Name::MaxForwards).and_then(|hops| hops.parse::<u32>().ok()) {
        Some(0) => Err(Refusal::open(Status::TOO_MANY_HOPS, Clause::sip("16.3"), "Max-Forwards is 0")),
        _ => Ok(()),
    }
}
