//! The sections about priority: `[emergency]`, `[dscp]` and `[pcf]`.

use std::net::SocketAddr;

use ipnet::IpNet;

use super::section::Section;
use super::url::ServiceUrl;
use super::value::{SocketAddress, TIMER};
use crate::procedure_settings::ServiceSettings;
use crate::wire::sip::parse_ip;
use crate::wire::{Dscp, MediaKind, Urgency};

/// The `[pcf]` section: how the server asks the 5G Policy Control Function for bearers.
#[derive(Clone, Debug)]
pub struct PcfSettings {
    /// The API root of the PCF.
    pub url: ServiceUrl,
    /// The URL to which the PCF sends notifications.
    pub notify_url: ServiceUrl,
    /// The local address to bind for those notifications.
    pub listen: SocketAddr,
    pub dnn: Option<String>,
    pub video_kilobits: u32,
    /// The networks of the devices that have a PDU session. `None` means all devices except the fixed positions.
    pub devices: Option<Vec<IpNet>>,
    /// The names of the PCF's QoS profiles, indexed by urgency and then by kind of media.
    pub qos_references: [[Option<String>; MediaKind::ALL.len()]; Urgency::ALL.len()],
}

/// Applies `[emergency]` to both services, and returns the number of reserved calls. A key in this section overrides
/// the service configuration documents.
pub fn read_emergency(mut section: Section<'_>, services: &mut [ServiceSettings; 2]) -> usize {
    let keys = ["normal-resource-priority", "imminent-peril-resource-priority", "emergency-resource-priority"];
    let values = keys.map(|key| section.get(key));
    let group_limit = section.duration("group-time-limit", TIMER);
    let private_limit = section.duration("private-time-limit", TIMER);
    for service in services {
        for (priority, value) in service.resource_priorities.0.iter_mut().zip(values.clone()) {
            *priority = value.unwrap_or_else(|| priority.clone());
        }
        service.group_emergency_limit = group_limit.or(service.group_emergency_limit);
        service.private_emergency_limit = private_limit.or(service.private_emergency_limit);
    }
    let reserved = section.number("reserved-calls", 0..=1_000_000).unwrap_or(1000);
    section.finish();
    reserved
}

pub fn read_dscp(mut section: Section<'_>) -> Dscp {
    let mut dscp = Dscp::default();
    let keys = Urgency::ALL.map(Urgency::name).into_iter().chain(["signalling"]);
    let values = [&mut dscp.normal, &mut dscp.imminent_peril, &mut dscp.emergency, &mut dscp.signalling];
    for (key, value) in keys.zip(values) {
        *value = section.number(key, 0..=Dscp::HIGHEST).unwrap_or(*value);
    }
    section.finish();
    dscp
}

pub fn read_pcf(mut section: Section<'_>) -> Option<PcfSettings> {
    if section.is_empty() {
        return None;
    }
    let url = section.require("url", "\"http://pcf.example.org:7777\"");
    let notify_url: Option<ServiceUrl> = section.require("notify-url", "\"http://192.0.2.10:7778\"");
    let notify_address = notify_url.as_ref().and_then(|url| Some(SocketAddr::new(parse_ip(&url.host)?, url.port)));
    if notify_url.is_some() && notify_address.is_none() {
        section.check_present("listen", "\"192.0.2.10:7778\"");
    }
    let listen = section.get("listen").map(|SocketAddress(address)| address).or(notify_address);
    let (dnn, video_kilobits) = (section.get("dnn"), section.number("video-kilobits", 1..=1_000_000).unwrap_or(2500));
    let devices = section.list("devices");
    let qos_references = Urgency::ALL.map(|urgency| {
        let mut references = section.section(urgency.name());
        let by_kind = ["audio", "video", "control"].map(|kind| references.get(kind));
        references.finish();
        by_kind
    });
    section.finish();
    let (url, notify_url, listen) = (url?, notify_url?, listen?);
    Some(PcfSettings { url, notify_url, listen, dnn, video_kilobits, devices, qos_references })
}
