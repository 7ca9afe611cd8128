//! The summary of a call, or of a refused request, that the log, the records and the admin API show.

use std::net::SocketAddr;

use super::context::RequestContext;
use super::refusal::Clause;
use super::request::{addressed_function, event_of, read_bodies_of, read_resource_list, urgency_by_header};
use crate::procedure::pre_established::SESSION_FUNCTION;
use crate::sip::Hop;
use crate::wire::refer::ReferRequest;
use crate::wire::sip::{Header, Message, Method, NameAddr};
use crate::wire::text::printable;
use crate::wire::xml::poc_settings;
use crate::wire::{Identity, Info, Service, SessionType, Urgency};

const MAX_NAME_CHARACTERS: usize = 80;

const MAX_CALL_ID_CHARACTERS: usize = 256;

/// The parties and the kind of a call or of a refused request.
#[derive(Clone, Debug)]
pub struct CallSummary {
    pub service: Option<Service>,
    pub kind: CallKind,
    /// The caller. For a refused request, this is the identity that the request claims.
    pub from: Option<Identity>,
    pub from_name: Option<Box<str>>,
    /// A user or a group.
    pub to: Option<Identity>,
    /// The Call-ID of the first request.
    pub sip_call_id: Box<str>,
    /// The address from which the first request came.
    pub source: SocketAddr,
}

/// The kind of a call, or of a request that is not a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CallKind {
    Private,
    Adhoc,
    Prearranged,
    Chat,
    /// A call whose body could not be read.
    Unknown,
    /// A registration or a service authorisation, which is not a call.
    Registration,
    /// Any other request that is not a call.
    OtherRequest,
}

impl CallSummary {
    pub fn new(request: &Message, source: Hop, service: Option<Service>, kind: CallKind) -> Self {
        let sanitise = |text: &str, length| match text.len() <= length && text.bytes().all(|it| it.is_ascii_graphic()) {
            true => Box::from(text),
            false => printable(text).take(length).collect(),
        };
        let name = request.header(Header::From).and_then(NameAddr::display_name);
        Self {
            service,
            kind,
            from: None,
            from_name: name.map(|name| sanitise(&name, MAX_NAME_CHARACTERS)),
            to: None,
            sip_call_id: sanitise(request.call_id(), MAX_CALL_ID_CHARACTERS),
            source: source.remote,
        }
    }
}

impl CallKind {
    pub fn of(session_type: &SessionType) -> Self {
        match session_type {
            SessionType::Private | SessionType::VideoPush | SessionType::VideoPull => Self::Private,
            SessionType::Adhoc => Self::Adhoc,
            SessionType::Prearranged => Self::Prearranged,
            SessionType::Chat => Self::Chat,
            SessionType::Other(_) => Self::Unknown,
        }
    }

    /// The kind of the call that an info body describes.
    pub fn of_info(info: &Info) -> Self {
        info.session_type.as_ref().map_or(Self::Unknown, Self::of)
    }

    /// The clause of the originating participating function for an on-demand call of this kind.
    pub fn originating_clause(self, service: Service) -> Clause {
        match self {
            Self::Adhoc => Clause::of(service, "22.3.2.1.1", "17.3.2.1.1"),
            Self::Prearranged => Clause::of(service, "9.2.1.3.1", "10.1.1.3.1"),
            Self::Chat => Clause::of(service, "9.2.2.3.1", "10.1.2.3.1"),
            _ => Clause::of(service, "10.2.2.3.1.1", "11.1.1.3.1.1"),
        }
    }

    /// The clause of the terminating participating function for a call of this kind. For a chat call and for every
    /// MCPTT group call, this is the enclosing clause, which covers the originating function too.
    pub fn terminating_clause(self, service: Service) -> Clause {
        match self {
            Self::Adhoc => Clause::of(service, "22.3.2.1.2", "17.3.2.1"),
            Self::Prearranged => Clause::of(service, "9.2.1.3.2", "10.1.1.3"),
            Self::Chat => Clause::of(service, "9.2.2.3", "10.1.2.3"),
            _ => Clause::of(service, "10.2.2.3.2", "11.1.1.3.2"),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Private => "private",
            Self::Adhoc => "adhoc",
            Self::Prearranged => "prearranged",
            Self::Chat => "chat",
            Self::Unknown => "call",
            Self::Registration => "log-on",
            Self::OtherRequest => "request",
        }
    }

    /// The kind of call that has this name, or `Unknown`.
    pub fn from_name(name: &str) -> Self {
        let known = [Self::Private, Self::Adhoc, Self::Prearranged, Self::Chat];
        known.into_iter().find(|kind| kind.name() == name).unwrap_or(Self::Unknown)
    }

    pub fn is_call(self) -> bool {
        !matches!(self, Self::Registration | Self::OtherRequest)
    }
}

/// Summarises as much of a request as can be read, and returns the urgency that the request claims. Nothing in the
/// result has been verified.
pub fn summarise_request(request: &Message, source: Hop, context: &RequestContext<'_>) -> (CallSummary, Urgency) {
    let (service, function) = addressed_function(request, source, context.settings).unzip();
    let (info, entries) = service.and_then(|service| read_bodies(request, service)).unwrap_or_default();
    let kind = match request.method() {
        Method::Invite if function == Some(Some(SESSION_FUNCTION)) => CallKind::OtherRequest,
        Method::Invite | Method::Refer => CallKind::of_info(&info),
        Method::Register => CallKind::Registration,
        Method::Publish if event_of(request) == poc_settings::EVENT => CallKind::Registration,
        _ => CallKind::OtherRequest,
    };
    let uri = request.uri_in(Header::PAssertedIdentity).or(request.uri_in(Header::From));
    let user_of = |public: Identity| {
        let bound = Service::ALL.into_iter().find_map(|service| context.state.bindings.user_of(service, &public));
        bound.or_else(|| Some(context.directory.owner_of(&public)?.id.clone())).unwrap_or(public)
    };
    let sender = uri.and_then(|uri| uri.parse().ok()).map(user_of);
    let from = info.calling_user.clone().filter(|_| source.server.is_some()).or(sender);
    let listed = entries.first().filter(|_| kind == CallKind::Private).and_then(|entry| entry.parse().ok());
    let to = listed.or(info.request_uri.clone()).filter(|_| kind != CallKind::Registration);
    let header_urgency = service.map(|service| urgency_by_header(request, service, context.settings));
    let urgency = info.urgency().max(header_urgency.unwrap_or_default());
    (CallSummary { from, to, ..CallSummary::new(request, source, service, kind) }, urgency)
}

fn read_bodies(request: &Message, service: Service) -> Option<(Info, Vec<String>)> {
    if request.method() == Method::Refer {
        let referral = ReferRequest::parse(request, service).ok()?;
        return Some((Info::from_bodies(&referral.parts, service).ok()??, referral.targets));
    }
    let (info, parts) = read_bodies_of(request, service).ok()?;
    Some((info, read_resource_list(&parts).unwrap_or_default()))
}
