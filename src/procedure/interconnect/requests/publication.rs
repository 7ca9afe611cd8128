//! One PUBLISH or MESSAGE in which the participating function tells a controlling function about a user.

use std::sync::Arc;

use crate::directory::Partner;
use crate::procedure::affiliation::MAX_EXPIRES;
use crate::procedure::interconnect::exported_client;
use crate::time::Moment;
use crate::wire::sip::{Content, Header, Method};
use crate::wire::xml::CalloutExtension;
use crate::wire::xml::location::LocationReport;
use crate::wire::xml::presence::{self, ClientMemberships, MembershipKind, MembershipStatus};
use crate::wire::{Identity, Info, Location, Service};

/// The aspect of a user that a publication is about.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Registration(Service),
    Membership(Service, MembershipKind, Identity),
    Location,
}

/// The value that is published for a subject.
#[derive(Clone, PartialEq)]
pub enum PublishedState {
    Devices(Vec<DeviceState>),
    Location(Location),
}

#[derive(Clone, PartialEq)]
pub struct DeviceState {
    pub client: Arc<str>,
    /// This time changes with each refresh. So each refresh causes a PUBLISH, which restores anything that the partner
    /// has lost.
    pub expires_at: Moment,
    pub takes_over: bool,
}

/// The state of one subject of one user, for one partner.
pub struct Publication {
    pub partner: Arc<Partner>,
    pub user: Identity,
    pub subject: Subject,
    /// `None` withdraws the state.
    pub state: Option<PublishedState>,
    pub has_started: bool,
}

impl Publication {
    pub fn write(&self, service: Service, now: Moment) -> (Method, Content) {
        let Self { user, subject, state, .. } = self;
        let about = |id: &Identity| {
            let info = Info::from(CalloutExtension { has_started: self.has_started, ..CalloutExtension::default() });
            let info = Info { request_uri: Some(id.clone()), calling_user: Some(user.clone()), ..info };
            Content::new().parts([info.to_part(service)])
        };
        let devices = match state {
            Some(PublishedState::Location(place)) => {
                return (Method::Message, about(user).parts([LocationReport::of(service, *place).body]));
            }
            Some(PublishedState::Devices(devices)) => &devices[..],
            None => &[],
        };
        let clients = devices.iter().map(|device| exported_client(user, &device.client));
        let (content, time) = match subject {
            Subject::Membership(_, kind, id) => {
                let holders = match kind {
                    MembershipKind::Groups => clients.collect(),
                    MembershipKind::Aliases => Vec::from_iter(devices.first().map(|_| user.to_string())),
                };
                let takes_over = *kind == MembershipKind::Aliases && devices.iter().any(|device| device.takes_over);
                let status = MembershipStatus { subject: id.clone(), holders, takes_over };
                (about(id).parts([status.to_part(service, *kind, user)]), devices.first().map(|_| MAX_EXPIRES))
            }
            _ => {
                let clients = clients.map(|client| (client, Vec::new())).collect();
                let statement = ClientMemberships { clients, ..ClientMemberships::default() };
                let document = presence::to_part(service, user, &[Some(statement), None], presence::Purpose::Publish);
                (about(user).parts([document]), devices.iter().map(|device| device.expires_at.since(now)).max())
            }
        };
        let seconds = time.map_or(0, |time| (time.as_secs() + 1).min(MAX_EXPIRES.as_secs()));
        (Method::Publish, content.header(Header::Event, presence::EVENT).header(Header::Expires, seconds))
    }
}
