//! What an operator is shown of a call, or of a request that has been refused.

use std::net::SocketAddr;

use super::desk::event_of;
use super::request::{addressed_function_of, bodies_of, entries_among, urgency_by_header};
use super::{Body, CALLEE, CALLER, Call, Desk, Link};
use crate::sip::{Hop, Incoming, Leg};
use crate::wire::identity::Identity;
use crate::wire::referral::Referral;
use crate::wire::service::Service;
use crate::wire::sip::{Message, Method, Name, NameAddr};
use crate::wire::text::printable;
use crate::wire::urgency::Urgency;
use crate::wire::xml::info::{Info, SessionType};
use crate::wire::xml::poc_settings;

const MAX_NAME_CHARACTERS: usize = 80;
const MAX_CALL_ID_CHARACTERS: usize = 256;

#[derive(Clone, Debug)]
pub struct Heading {
    pub service: Option<Service>,
    pub kind: CallKind,
    /// In a refusal, it is whom the request has claimed to be from.
    pub from: Option<Identity>,
    pub from_name: Option<Box<str>>,
    /// A user or a group.
    pub to: Option<Identity>,
    /// These two are of the first request.
    pub sip_call_id: Box<str>,
    pub source: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CallKind {
    Private,
    Adhoc,
    Prearranged,
    Chat,
    /// A call whose body could not be read.
    Unknown,
    /// These two are no calls.
    LogOn,
    OtherRequest,
}

#[derive(Clone, Debug)]
pub struct Attendee {
    pub user: Identity,
    /// Otherwise it rings.
    pub has_joined: bool,
    /// It has the floor, or leave to send video.
    pub is_sending: bool,
    pub address: Option<SocketAddr>,
    /// The device has said that it cannot open the media of the call.
    pub lacks_key: bool,
}

impl Heading {
    fn new(request: &Message, source: Hop, service: Option<Service>, kind: CallKind) -> Self {
        let harmless = |text: &str, length| match text.len() <= length && text.bytes().all(|it| it.is_ascii_graphic()) {
            true => Box::from(text),
            false => printable(text).take(length).collect(),
        };
        let name = request.header(Name::From).and_then(NameAddr::display_name);
        Self {
            service,
            kind,
            from: None,
            from_name: name.map(|name| harmless(&name, MAX_NAME_CHARACTERS)),
            to: None,
            sip_call_id: harmless(request.call_id(), MAX_CALL_ID_CHARACTERS),
            source: source.remote,
        }
    }
}

impl CallKind {
    pub(super) fn of(session_type: &SessionType) -> Self {
        match session_type {
            SessionType::Private | SessionType::VideoPush | SessionType::VideoPull => Self::Private,
            SessionType::Adhoc => Self::Adhoc,
            SessionType::Prearranged => Self::Prearranged,
            SessionType::Chat => Self::Chat,
            SessionType::Other(_) => Self::Unknown,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Private => "private",
            Self::Adhoc => "adhoc",
            Self::Prearranged => "prearranged",
            Self::Chat => "chat",
            Self::Unknown => "call",
            Self::LogOn => "log-on",
            Self::OtherRequest => "request",
        }
    }

    /// Of a call.
    pub fn named(name: &str) -> Self {
        let known = [Self::Private, Self::Adhoc, Self::Prearranged, Self::Chat];
        known.into_iter().find(|kind| kind.name() == name).unwrap_or(Self::Unknown)
    }

    pub fn is_call(self) -> bool {
        !matches!(self, Self::LogOn | Self::OtherRequest)
    }
}

impl Call {
    /// `None` for a pre-established session.
    pub fn heading(&self, request: &Message, source: Hop) -> Option<Heading> {
        let (kind, parties) = self.title()?;
        let [from, to] = parties.map(|party| Some(party.clone()));
        Some(Heading { from, to, ..Heading::new(request, source, Some(self.service), kind) })
    }

    /// For a call that this node has started in the place of a lost one. `source` is the node's own address.
    pub fn heading_without_request(&self, source: SocketAddr) -> Option<Heading> {
        let (kind, parties) = self.title()?;
        let [from, to] = parties.map(|party| Some(party.clone()));
        Some(Heading { service: Some(self.service), kind, from, from_name: None, to, sip_call_id: "".into(), source })
    }

    /// Of a group call that has yet to start.
    pub fn first_request(&self) -> Option<&Incoming> {
        if let Body::Group(.., Some(joining)) = &self.body { Some(&joining.invite) } else { None }
    }

    /// The senders come first. Also gives how many there are in all.
    pub fn attendees(&self, limit: usize) -> (Vec<Attendee>, usize) {
        let (sessions, senders) = match &self.body {
            Body::Private(sessions, core) => (sessions, core.senders()),
            Body::Bridged(sessions, _) => (sessions, Vec::new()),
            Body::Group(crowd, core, _) => {
                let (senders, legs) = core.legs();
                let describe = |leg| {
                    let address = crowd.get(leg).map(|link| link.hop().remote);
                    Some(Attendee { is_sending: senders.contains(&leg), address, ..core.attendee(leg)? })
                };
                let ordered = senders.iter().copied().chain(legs.filter(|leg| !senders.contains(leg)));
                let attendees = Vec::from_iter(ordered.filter_map(describe).take(limit));
                let count = core.size().max(attendees.len());
                return (attendees, count);
            }
            Body::Session(_) => return Default::default(),
        };
        let mut addresses = sessions.all().map(Link::hop).map(|hop| hop.remote);
        let parties = self.title().into_iter().flat_map(|(_, parties)| parties).zip([CALLER, CALLEE]);
        let mut attendees = Vec::from_iter(parties.map(|(user, leg)| Attendee {
            user: user.clone(),
            has_joined: leg == CALLER || self.is_connected(),
            is_sending: senders.contains(&leg),
            address: addresses.next(),
            lacks_key: false,
        }));
        attendees.sort_by_key(|attendee| !attendee.is_sending);
        (attendees, 2)
    }

    /// Of a group call.
    pub fn attendee_on(&self, leg: Leg) -> Option<Attendee> {
        if let Body::Group(_, core, _) = &self.body { core.attendee(leg) } else { None }
    }

    /// For a leg that has streams with a device.
    pub fn user_on(&self, leg: Leg) -> Option<Identity> {
        match &self.body {
            Body::Private(_, core) => Some(core.party(leg).user.id.clone()),
            Body::Bridged(_, core) => Some(core.user()?.user.id.clone()),
            Body::Group(_, core, _) => Some(core.attendee(leg)?.user),
            Body::Session(_) => None,
        }
    }

    /// Whether it is this node that decides who may send.
    pub fn arbitrates(&self) -> bool {
        matches!(self.body, Body::Private(..) | Body::Group(..))
    }

    fn title(&self) -> Option<(CallKind, [&Identity; 2])> {
        Some(match &self.body {
            Body::Private(_, core) => (CallKind::Private, [CALLER, CALLEE].map(|leg| &core.party(leg).user.id)),
            Body::Bridged(_, core) => (core.kind(), core.parties().each_ref()),
            Body::Group(_, core, _) => core.title(),
            Body::Session(_) => return None,
        })
    }
}

impl Desk<'_> {
    /// As much as can be read of a request, and the urgency that it claims. None of it has been verified.
    pub fn heading_of(&self, request: &Message, source: Hop) -> (Heading, Urgency) {
        let (service, function) = addressed_function_of(request, source, self.settings).unzip();
        let (info, entries) = service.and_then(|service| read_bodies(request, service)).unwrap_or_default();
        let kind = match request.method() {
            Method::Invite if function == Some(Some(super::preestablished::FUNCTION)) => CallKind::OtherRequest,
            Method::Invite | Method::Refer => info.session_type.as_ref().map_or(CallKind::Unknown, CallKind::of),
            Method::Register => CallKind::LogOn,
            Method::Publish if event_of(request) == poc_settings::EVENT => CallKind::LogOn,
            _ => CallKind::OtherRequest,
        };
        let uri = request.uri_in(Name::PAssertedIdentity).or(request.uri_in(Name::From));
        let user_behind = |public: Identity| {
            let bound = Service::ALL.into_iter().find_map(|service| self.directory.bindings.user_of(service, &public));
            bound.or_else(|| Some(self.directory.owner_of(&public)?.id.clone())).unwrap_or(public)
        };
        let sender = uri.and_then(|uri| uri.parse().ok()).map(user_behind);
        let from = info.calling_user.clone().filter(|_| source.server.is_some()).or(sender);
        let listed = entries.first().filter(|_| kind == CallKind::Private).and_then(|entry| entry.parse().ok());
        let to = listed.or(info.request_uri.clone()).filter(|_| kind != CallKind::LogOn);
        let asked = service.map(|service| urgency_by_header(request, service, self.settings));
        (
            Heading { from, to, ..Heading::new(request, source, service, kind) },
            info.urgency().max(asked.unwrap_or_default()),
        )
    }
}

fn read_bodies(request: &Message, service: Service) -> Option<(Info, Vec<String>)> {
    if request.method() == Method::Refer {
        let referral = Referral::read(request, service).ok()?;
        return Some((Info::among(&referral.parts, service).ok()??, referral.targets));
    }
    let (info, parts) = bodies_of(request, service).ok()?;
    Some((info, entries_among(&parts).unwrap_or_default()))
}
