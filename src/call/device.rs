//! The devices at which a user is reached, and the INVITE or MESSAGE to one (TS 24.281 6.3.2.2.3, 6.3.2.2.5, 6.3.2.2.6).

use std::collections::VecDeque;
use std::sync::Arc;

use rand::RngExt;

use super::invitation::{Commencement, Party};
use super::link::Link;
use super::preestablished::Loan;
use super::{Context, Desk, Names, focus};
use crate::directory::{Binding, Contact, Reach, User};
use crate::security::hop::Shield;
use crate::sip::{Addressing, Branch, Command, Dialog, Hop, Leg, RequestKind, Session};
use crate::wire::control::LONGEST_FIELD;
use crate::wire::identity::Identity;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Content, Method, Name};
use crate::wire::xml::info::{Info, SessionType};

/// One device, or all those that a core knows by one public identity.
#[derive(Debug)]
pub struct Device {
    pub public_identity: Identity,
    pub client: Arc<str>,
    /// A core is asked to ring this one alone.
    pub is_singled_out: bool,
    /// In the order in which to try them.
    pub hops: VecDeque<Hop>,
    request_uri: String,
    routes: Vec<String>,
    shield: Shield,
    answer_mode: AnswerMode,
    profile_index: Option<u8>,
    /// Its pre-established session has had its chance, or is not to have one.
    pub is_on_demand: bool,
}

/// How a call comes to a device (6.3.2.2.5 and 6.3.2.2.6).
pub enum Approach {
    /// With the value of Replaces, if it takes the place of a pre-established session.
    Invite(Option<String>),
    Session(Loan, AnswerMode),
}

/// Those whose client ID is wanted, for a call that one of them is to take.
pub fn devices_of(user: &User, service: Service, is_wanted: impl Fn(&str) -> bool, desk: &Desk<'_>) -> Vec<Device> {
    let mut devices = Vec::<Device>::new();
    for device in all_devices(user, service, desk).filter(|device| is_wanted(&device.client)) {
        // A core forks to the devices that share a public identity.
        if !devices.iter().any(|known| known.is_reached_with(&device)) {
            devices.push(device);
        }
    }
    devices
}

/// For a call that each may take.
pub fn each_device_of(user: &User, service: Service, desk: &Desk<'_>) -> Vec<Device> {
    let mut devices = Vec::from_iter(all_devices(user, service, desk));
    for own in 0..devices.len() {
        devices[own].is_singled_out = devices.iter().filter(|other| other.is_reached_with(&devices[own])).count() > 1;
    }
    devices
}

/// Those whose answer mode is known, and that have a key if they need one.
fn all_devices(user: &User, service: Service, desk: &Desk<'_>) -> impl Iterator<Item = Device> {
    let bindings = desk.directory.bindings.of(&user.id, desk.now).into_iter();
    let bound = bindings
        .filter(move |binding| binding.service == service)
        .filter_map(|binding| Device::bound(user, binding, desk));
    user.contact.iter().filter_map(|contact| Device::fixed(user, contact, desk)).chain(bound)
}

impl Device {
    /// `None` if the user has no profile for the service.
    pub fn party(&self, user: &Arc<User>, service: Service) -> Option<Party> {
        let profile = user.profile(service, self.profile_index)?.clone();
        Some(Party {
            user: user.clone(),
            profile,
            public_identity: self.public_identity.clone(),
            client: self.client.clone(),
            _permit: None,
        })
    }

    /// Only its first invitation may use a session, so that one which has died costs no call.
    pub fn approach(
        &mut self,
        context: &Context<'_>,
        (service, party): (Service, &Party),
        commencement: Commencement,
        (info, offer): (&Info, &Description),
    ) -> Approach {
        let is_first = !std::mem::replace(&mut self.is_on_demand, true);
        let Some(loan) = is_first.then(|| context.berths.lend(service, party, offer)).flatten() else {
            return Approach::Invite(None);
        };
        // Connect cannot say these.
        let is_plain = info.broadcast.is_none()
            && info.preconfigured_group.is_none()
            && offer.key_message().is_none_or(|message| message.len() <= LONGEST_FIELD)
            && !matches!(info.session_type, Some(SessionType::VideoPush | SessionType::VideoPull));
        match (commencement, self.answer_mode) {
            _ if info.urgency().is_raised() => Approach::Invite(Some(loan.berth.replaces())),
            (Commencement::Forced | Commencement::ForcedManual(_), _) => Approach::Invite(Some(loan.berth.replaces())),
            // Only the device can weigh that wish against its user's setting.
            (Commencement::Requested(AnswerMode::Automatic), AnswerMode::Manual) => Approach::Invite(None),
            _ if !is_plain => Approach::Invite(None),
            (Commencement::Requested(mode), _) | (Commencement::Unspecified, mode) => Approach::Session(loan, mode),
        }
    }

    /// The headers and bodies, but for the SDP.
    pub fn invite_content(
        &self,
        service: Service,
        commencement: Commencement,
        info: &Info,
        passed_on: Content,
    ) -> Content {
        let (privileged, ordinary) = match commencement {
            Commencement::Forced => (Some(AnswerMode::Automatic), None),
            Commencement::ForcedManual(mode) => (Some(AnswerMode::Manual), mode),
            Commencement::Requested(mode) => (None, Some(mode)),
            Commencement::Unspecified => (None, Some(self.answer_mode)),
        };
        self.addressed(service, passed_on)
            .headers(Name::PrivAnswerMode, privileged.map(AnswerMode::header_value))
            .headers(Name::AnswerMode, ordinary.map(AnswerMode::header_value))
            .first_part(info.to_part(service))
    }

    pub fn invite(
        &self,
        context: &mut Context<'_>,
        service: Service,
        (leg, hop): (Leg, Hop),
        offer: Description,
        content: Content,
    ) -> Link {
        let (from, tag) = (service.identity_in(&context.settings.domain), context.names.tag(leg, context.random));
        let addressing = self.addressing(context.names.call_id(context.random), (&from, &tag), hop);
        let mut session =
            Session::outgoing(leg, addressing, focus(service, hop, context.names), context.settings.session_interval);
        session.invite(&mut context.sip(), offer, content);
        Link::OnDemand(session)
    }

    /// By its first hop, if it has one.
    pub fn message(
        &self,
        service: Service,
        content: Content,
        names: &dyn Names,
        desk: &mut Desk<'_>,
    ) -> Option<Command> {
        let (from, tag) = (service.identity_in(&desk.settings.domain), format!("{:x}", desk.random.random::<u64>()));
        let mut dialog =
            Dialog::proposed(self.addressing(names.call_id(desk.random), (&from, &tag), *self.hops.front()?));
        let content = content
            .header(Name::PAssertedIdentity, format_args!("<{from}>"))
            .headers(Name::AcceptContact, service.accept_contact());
        let branch = Branch::new(desk.random);
        let transmit = dialog.request(Method::Message, branch, &self.addressed(service, content));
        Some(Command::Request { branch, kind: RequestKind::Other, transmit })
    }

    fn addressing<'a>(&'a self, call_id: String, (from, tag): (&'a str, &'a str), hop: Hop) -> Addressing<'a> {
        Addressing {
            call_id,
            from,
            tag,
            to: self.public_identity.as_str(),
            target: &self.request_uri,
            routes: &self.routes,
            shield: self.shield.clone(),
            hop,
        }
    }

    fn addressed(&self, service: Service, content: Content) -> Content {
        let instance = self.is_singled_out.then(|| format!("*;+sip.instance=\"<{}>\";require;explicit", self.client));
        content.header(Name::PAssertedService, service.names().icsi).headers(Name::AcceptContact, instance)
    }

    fn is_reached_with(&self, other: &Self) -> bool {
        self.request_uri == other.request_uri && self.hops == other.hops
    }

    fn fixed(user: &User, contact: &Contact, desk: &Desk<'_>) -> Option<Self> {
        let (routes, hops) = by_proxy(desk)
            .unwrap_or_else(|| (Vec::new(), desk.directory.hops_to(&contact.target, &desk.settings.listeners)));
        Some(Self {
            shield: desk.shield_of(user, None)?,
            public_identity: user.public_identity.clone(),
            client: Binding::fixed_client(),
            is_singled_out: false,
            is_on_demand: false,
            hops: hops.into(),
            request_uri: contact.uri.clone(),
            routes,
            answer_mode: user.answer_mode.unwrap_or(AnswerMode::Manual),
            profile_index: None,
        })
    }

    fn bound(user: &User, binding: Binding, desk: &Desk<'_>) -> Option<Self> {
        let settings = binding.settings(desk.now);
        let (request_uri, (routes, hops)) = match &binding.reach {
            Reach::Registered(registration) => {
                (registration.contact.clone(), (registration.path.clone(), vec![registration.hop]))
            }
            Reach::Core { hop, .. } => {
                (binding.public_identity.to_string(), by_proxy(desk).unwrap_or_else(|| (Vec::new(), vec![*hop])))
            }
            Reach::Fixed => return None,
        };
        Some(Self {
            shield: desk.shield_of(user, Some(&binding))?,
            public_identity: binding.public_identity,
            client: binding.client_id,
            is_singled_out: false,
            is_on_demand: false,
            hops: hops.into(),
            request_uri,
            routes,
            answer_mode: settings.and_then(|settings| settings.answer_mode).or(user.answer_mode)?,
            profile_index: settings.and_then(|settings| settings.profile_index),
        })
    }
}

fn by_proxy(desk: &Desk<'_>) -> Option<(Vec<String>, Vec<Hop>)> {
    let proxy = desk.settings.outbound_proxy.as_ref()?;
    Some((vec![format!("<{}>", proxy.uri)], desk.directory.hops_to(&proxy.target, &desk.settings.listeners)))
}
