//! The requests with which a client logs on and off (7.2.1 and 7.2.2 of TS 24.281 and of TS 24.379).

use std::time::Duration;

use crate::client::core::{Context, Device, LEG};
use crate::sip::{Addressing, Branch, Command, Dialog, RequestKind};
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Method, Name, NameAddr, seconds};
use crate::wire::xml::info::Info;
use crate::wire::xml::poc_settings;

/// RFC 3261 10.2: all of a registration's requests have one Call-ID.
pub fn registration(context: &mut Context<'_>) -> Dialog {
    let to = context.device.config.public_identity.clone();
    outside_dialog(context, to.as_str(), &registrar(context.device))
}

pub fn probe(context: &mut Context<'_>) -> Branch {
    let target = format!("sip:{}", context.device.config.domain);
    let mut dialog = outside_dialog(context, &target, &target);
    send(context, &mut dialog, Method::Options, &target, Content::new())
}

pub fn register(context: &mut Context<'_>, registration: &mut Dialog, time: Duration) -> Branch {
    let (device, services) = (&*context.device, &context.device.config.services);
    let tags = services.iter().map(|service| service.names().feature_tag).collect::<Vec<_>>().join(";");
    let icsis = services.iter().map(|service| service.names().icsi.replace(':', "%3A")).collect::<Vec<_>>().join(",");
    let contact = format!(
        "<{}>;+sip.instance=\"<{}>\";reg-id=1;{tags};+g.3gpp.icsi-ref=\"{icsis}\"",
        own_uri(device),
        device.client_id
    );
    let infos =
        services.iter().filter(|_| device.config.access_token.is_some()).map(|service| info(device).to_part(*service));
    let content = Content::new()
        .header(Name::Contact, contact)
        .header(Name::Expires, time.as_secs())
        .header(Name::Supported, "path, outbound")
        .parts(infos);
    registration.redirect(device.hop);
    send(context, registration, Method::Register, &registrar(context.device), content)
}

/// With a token it authorises the service too, which shows what a REGISTER through a core cannot: whether
/// the token was taken.
pub fn publish(context: &mut Context<'_>, service: Service, entity_tag: Option<&str>, time: Duration) -> Branch {
    let device = &*context.device;
    let (to, target) = (device.config.public_identity.clone(), device.service_identity(service));
    let info = Info {
        request_uri: Some(device.config.user.clone()).filter(|_| device.config.access_token.is_none()),
        ..info(device)
    };
    let content = device
        .identity()
        .header(Name::Event, poc_settings::EVENT)
        .header(Name::Expires, time.as_secs())
        .header(Name::PPreferredService, service.names().icsi)
        .headers(Name::SipIfMatch, entity_tag)
        .parts([info.to_part(service), poc_settings::to_part(&device.client_id, device.config.answer_mode)]);
    let mut dialog = outside_dialog(context, to.as_str(), &target);
    send(context, &mut dialog, Method::Publish, &target, content)
}

/// The time that a 200 has granted: that of our own Contact, if it lists it.
pub fn granted_time(device: &Device, response: &Message) -> Option<Duration> {
    let own = response.list(Name::Contact).filter_map(NameAddr::parse).find(|contact| contact.uri == own_uri(device));
    own.and_then(|contact| seconds(contact.parameters.get("expires")?)).or(response.seconds_in(Name::Expires))
}

fn info(device: &Device) -> Info {
    let access_token = device.config.access_token.as_ref().map(|token| token.0.clone());
    Info { access_token, client_id: Some(device.client_id.clone()), ..Info::default() }
}

fn own_uri(device: &Device) -> String {
    device.hop.local_uri(device.config.user.name())
}

fn registrar(device: &Device) -> String {
    format!("sip:{}", device.config.public_identity.domain().unwrap_or(&device.config.domain))
}

fn outside_dialog(context: &mut Context<'_>, to: &str, target: &str) -> Dialog {
    let (call_id, tag, device) = (context.new_call_id(), &context.new_tag(), &*context.device);
    let from = device.config.public_identity.as_str();
    Dialog::proposed(Addressing { call_id, from, tag, to, target, routes: &device.routes, hop: device.hop })
}

fn send(context: &mut Context<'_>, dialog: &mut Dialog, method: Method, target: &str, content: Content) -> Branch {
    let branch = Branch::new(context.random);
    let transmit = dialog.request(method, branch, &context.authorise(method, target, content));
    context.commands.push((LEG, Command::Request { branch, kind: RequestKind::Other, transmit }));
    branch
}
