//! Builds the requests for registration and service authorisation (7.2.1 and 7.2.2 of TS 24.281 and of TS 24.379).

use std::time::Duration;

use crate::client::core::csk::Upload;
use crate::client::core::{Context, Device};
use crate::sip::{Branch, Dialog, FIXED_POSITION_START};
use crate::wire::sip::{Content, Header, Message, Method, NameAddr, seconds};
use crate::wire::xml::poc_settings;
use crate::wire::{Info, ResourcePriority, Service, Urgency};

/// The addressing that all our REGISTER requests share, because they must have one Call-ID (RFC 3261 10.2).
pub fn register_dialog(context: &mut Context) -> Dialog {
    let to = context.device.config.public_identity.clone();
    let registrar = format!("sip:{}", to.domain().unwrap_or(&context.device.config.domain));
    context.outside_dialog(to.as_str(), &registrar)
}

pub fn probe(context: &mut Context) -> Branch {
    let target = format!("sip:{}", context.device.config.domain);
    context.send_outside_dialog(
        &target,
        Method::Options,
        Content::new().header(Header::Supported, FIXED_POSITION_START),
    )
}

pub fn register(context: &mut Context, register_dialog: &mut Dialog, expires: Duration) -> Branch {
    let (device, services) = (&context.device, &context.device.config.services);
    let tags = services.iter().map(|service| service.names().feature_tag).collect::<Vec<_>>().join(";");
    let icsis = services.iter().map(|service| service.names().icsi.replace(':', "%3A")).collect::<Vec<_>>().join(",");
    let (uri, instance) = (device.own_uri(), &device.client_id);
    let contact = format!("<{uri}>;+sip.instance=\"<{instance}>\";reg-id=1;{tags};+g.3gpp.icsi-ref=\"{icsis}\"");
    // A new CSK goes with the PUBLISH and not with the REGISTER, because only the response to the PUBLISH says whether
    // the server has accepted the key. Until then the server could not decrypt a body here.
    let has_bodies = device.config.access_token.is_some() && device.csk.is_known_to_server();
    let infos = services.iter().filter(|_| has_bodies).map(|service| info(device).to_part(*service));
    let content = Content::new()
        .header(Header::Contact, contact)
        .header(Header::Expires, expires.as_secs())
        .header(Header::Supported, "path, outbound")
        .headers(Header::ResourcePriority, priority(device))
        .parts(infos);
    register_dialog.set_hop(device.hop);
    context.send_request(register_dialog, Method::Register, content)
}

/// Publishes the service settings. With an access token, the PUBLISH also requests service authorisation. Its response
/// shows whether the token was accepted, which the response to a REGISTER through an IMS core cannot show.
pub fn publish(
    context: &mut Context,
    service: Service,
    entity_tag: Option<&str>,
    upload: Option<&Upload>,
    expires: Duration,
) -> Branch {
    let device = &context.device;
    let (to, target) = (device.config.public_identity.clone(), device.service_identity(service));
    let request_uri = Some(device.config.user.clone()).filter(|_| device.config.access_token.is_none());
    let info = Info { request_uri, ..info(device) };
    let content = device
        .identity_header()
        .header(Header::Event, poc_settings::EVENT)
        .header(Header::Expires, expires.as_secs())
        .header(Header::PPreferredService, service.names().icsi)
        .headers(Header::SipIfMatch, entity_tag)
        .headers(Header::ResourcePriority, priority(device))
        .parts([info.to_part(service), poc_settings::to_part(&device.client_id, device.config.answer_mode)])
        .parts(upload.map(|upload| upload.body.clone()));
    let mut dialog = context.outside_dialog(to.as_str(), &target);
    if let Some(upload) = upload {
        dialog.security = upload.security.clone();
    }
    context.send_request(&mut dialog, Method::Publish, content)
}

/// The expiry that a 200 response grants: that of our own Contact if the response lists it, or else the Expires header.
pub fn granted_expires(device: &Device, response: &Message) -> Option<Duration> {
    let own =
        response.list(Header::Contact).filter_map(NameAddr::parse).find(|contact| contact.uri == device.own_uri());
    own.and_then(|contact| seconds(contact.parameters.get("expires")?)).or(response.seconds_in(Header::Expires))
}

/// The Resource-Priority of a user in an emergency. RFC 4412 4.1 allows the header in any request. An overloaded server
/// handles such a registration first.
fn priority(device: &Device) -> Option<&ResourcePriority> {
    let is_urgent = device.emergencies.is_in_emergency || device.config.starts_in_emergency;
    Some(device.config.resource_priority(*device.config.services.first()?, Urgency::Emergency)).filter(|_| is_urgent)
}

fn info(device: &Device) -> Info {
    let access_token = device.config.access_token.as_ref().map(|token| token.0.clone());
    Info { access_token, client_id: Some(device.client_id.clone()), ..Info::default() }
}
