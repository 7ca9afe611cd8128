//! Service configuration documents (TS 24.484 8.4 and 9.4).

use super::element::Element;
use crate::config::groups::without_duplicates;
use crate::config::value::MAX_QUEUE_SIZE;
use crate::directory::{Alias, CallRules};
use crate::media_plane_control::server::ControlPolicy;
use crate::procedure_settings::ServiceSettings;
use crate::wire::Service;
use crate::wire::xml::documents;

/// The contents of one service configuration document.
pub struct ServiceDocument {
    /// The default settings, overridden by the values in the document.
    pub settings: ServiceSettings,
    pub aliases: Vec<Alias>,
    /// `<confidentiality-protection>`. True unless the document turns the protection off.
    pub confidentiality: bool,
    /// `<integrity-protection>`. True unless the document turns the protection off.
    pub integrity: bool,
    /// `<allow-signalling-protection>`: whether the signalling between servers is protected.
    pub protects_servers: Option<bool>,
}

pub fn read(root: Element<'_>, service: Service) -> ServiceDocument {
    let find = |path: &[&str]| root.at(&["on-network"])?.at(path);
    let timer = |path: &[&str]| find(path)?.timer();
    let count = |path: &[&str], range| find(path)?.number::<usize>(range);
    let boolean = |name| find(&[name])?.boolean();
    let ServiceSettings { control, adhoc, max_devices, .. } = ServiceSettings::default();
    let hang_time = match service {
        Service::McPtt => timer(&["private-call", "hang-time"]),
        Service::McVideo => timer(&["private-call-hang-timer"]),
    };
    let grace_time = find(&["T3-stop-talking-grace"]).and_then(Element::duration);
    let control = ControlPolicy {
        hang_time: hang_time.unwrap_or(control.hang_time),
        t5_reception_inactivity: timer(&["reception-hang-time"]),
        t11_stream_reception_idle: timer(&["T11-stream-reception-idle"]).unwrap_or(control.t11_stream_reception_idle),
        t1_end_of_rtp_media: timer(&["T1-end-of-rtp-media"]).unwrap_or(control.t1_end_of_rtp_media),
        t2_stop_talking: timer(&["transmit-time", "time-limit"]).unwrap_or(control.t2_stop_talking),
        t3_stop_talking_grace: grace_time.unwrap_or(control.t3_stop_talking_grace),
        queue_size: count(&["floor-control-queue", "depth"], 0..=MAX_QUEUE_SIZE).unwrap_or(control.queue_size),
        ..control
    };
    let has_adhoc = boolean("allow-adhoc-group-call-support") == Some(true);
    let adhoc = adhoc.filter(|_| has_adhoc).map(|default| CallRules {
        max_participants: count(&["max-no-participants"], 1..=CallRules::MAX_PARTICIPANTS)
            .unwrap_or(default.max_participants),
        max_duration: timer(&["adhoc-group-call", "max-duration-of-call"]),
        hang_time: timer(&["adhoc-group-call", "hang-time"]),
        ..default
    });
    let device_limit = find(&["max-simultaneous-authorizations"]).and_then(|limit| limit.number(1..=u32::MAX));
    let aliases = root.all("functional-alias-entry").filter_map(read_alias).collect();
    let settings = ServiceSettings {
        adhoc,
        control,
        max_duration: timer(&["max-duration-with-floor-control"]),
        max_duration_without_control: timer(&["max-duration-without-floor-control"]),
        resource_priorities: root.read(documents::resource_priorities),
        group_emergency_limit: timer(&["emergency-call", "group-time-limit"]),
        private_emergency_limit: timer(&["emergency-call", "private-cancel-timeout"]),
        max_devices: device_limit.unwrap_or(max_devices),
    };
    let confidentiality = boolean("confidentiality-protection").unwrap_or(true);
    let integrity = boolean("integrity-protection").unwrap_or(true);
    let protects_servers = boolean("allow-signalling-protection");
    ServiceDocument { settings, aliases, confidentiality, integrity, protects_servers }
}

fn read_alias(entry: Element<'_>) -> Option<Alias> {
    let name = entry.expect(entry.at(&["functional-alias"]), "a <functional-alias>")?;
    let max_holders = entry.at(&["max-simultaneous-activations"]);
    Some(Alias {
        users: without_duplicates(entry.all("uri-entry").filter_map(Element::identity)),
        max_holders: max_holders.and_then(|limit| limit.number(1..=CallRules::MAX_PARTICIPANTS)),
        may_be_taken_over: entry.at(&["allow-takeover"]).and_then(Element::boolean) == Some(true),
        id: name.identity()?,
    })
}
