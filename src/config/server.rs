//! The sections about the server itself: `[sip]`, `[media]`, `[calls]`, `[adhoc]` and `[control]`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZero;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::documents::Documents;
use super::section::Section;
use super::value::{Domain, MAX_QUEUE_SIZE, TIMER};
use super::{Config, IoSettings, Limits, Threads, operation, priority, tls_and_tokens};
use crate::directory::{CallRules, Contact};
use crate::procedure_settings::{MediaAddress, ServiceSettings, Settings};
use crate::relay::BackendChoice;
use crate::security::digest::Algorithm;
use crate::sip::{Endpoint, MIN_SESSION_INTERVAL, Transport};
use crate::wire::control::{ReceptionMode, field};
use crate::wire::{Priority, Service};

const SECOND: Duration = Duration::from_secs(1);
const MILLISECOND: Duration = Duration::from_millis(1);
const THREADS: RangeInclusive<usize> = 1..=256;

/// Reads everything except the users, groups, aliases, partners and protection. The fields for those are left empty or
/// zero, and the caller fills them in.
pub fn read(root: &mut Section<'_>, documents: &Documents) -> Config {
    let domain = root.require("domain", "\"mc.example.org\"").map(|Domain(domain)| domain).unwrap_or_default();
    let [mut sip, mut media, mut calls, mut adhoc, mut store] =
        ["sip", "media", "calls", "adhoc", "store"].map(|key| root.section(key));
    let (listeners, sip_advertised) = (read_listeners(&mut sip), read_addresses(&mut sip, "advertise"));
    let advertise = |local: &Endpoint| Endpoint {
        address: SocketAddr::new(advertised_address(local.address.ip(), &sip_advertised), local.address.port()),
        ..*local
    };
    let mut io = IoSettings::default();
    let tokens = tls_and_tokens::read_tokens(root.section("tokens"), &mut io);
    let session_intervals = MIN_SESSION_INTERVAL..=*TIMER.end();
    let mut settings = Settings {
        domain,
        trusted: sip.list("trusted").unwrap_or_default(),
        session_interval: sip.duration("session-interval", session_intervals).unwrap_or(1800 * SECOND),
        listeners: listeners.iter().map(advertise).collect(),
        outbound_proxy: read_contact(&mut sip, "outbound-proxy", &listeners).map(Contact::into_loose_route),
        digest_algorithms: sip.list("digest").filter(|list| !list.is_empty()).unwrap_or(Algorithm::ALL.into()),
        tokens,
        protection: Default::default(),
        media_addresses: read_media_addresses(&mut media, &listeners, &sip_advertised),
        media_ports: media.get("ports").unwrap_or(20000..=20999),
        dscp: priority::read_dscp(root.section("dscp")),
        preconfigured_group: adhoc.get("preconfigured-group"),
        hosted_services: calls.list("services").unwrap_or(Service::ALL.into()),
        ring_time: calls.duration("ring-time", SECOND..=600 * SECOND).unwrap_or(60 * SECOND),
        media_timeout: calls.duration("media-timeout", TIMER).unwrap_or(60 * SECOND),
        services: read_services(root.section("control"), &mut calls, &mut adhoc, documents),
    };
    let limits = Limits {
        calls: calls.number("max-calls", 1..=10_000_000).unwrap_or(200_000),
        pre_established: calls.number("max-pre-established", 0..=10_000_000).unwrap_or(200_000),
        reserved_calls: priority::read_emergency(root.section("emergency"), &mut settings.services),
        queue_delay: sip.duration("max-queue-delay", MILLISECOND..=30 * SECOND).unwrap_or(200 * MILLISECOND),
        connections: sip.number("max-connections", 1..=1_000_000).unwrap_or(10_000),
        requests_per_second: sip.number("max-request-rate", 1..=1_000_000).unwrap_or(500),
        pending_csk_uploads: 0,
    };
    let threads = read_threads(&mut sip, &mut media);
    io.pcf = priority::read_pcf(root.section("pcf"));
    tls_and_tokens::read_tls(root.section("tls"), &listeners, &mut io);
    io.dns_servers = sip.list("dns-servers").unwrap_or_default();
    io.saves_calls = store.get("save-calls").unwrap_or(true);
    io.store = super::store::read(&mut store, &settings.domain);
    let operation = operation::read(root, &mut calls);
    [sip, media, calls, adhoc, store].into_iter().for_each(Section::finish);
    Config {
        settings,
        listeners,
        limits,
        threads,
        io,
        operation,
        users: Vec::new(),
        groups: Vec::new(),
        aliases: Vec::new(),
        partners: Default::default(),
        file: None,
        profiles: Default::default(),
        startup_values: Default::default(),
        notices: Vec::new(),
    }
}

/// Reads a SIP URI, and checks that one of the listeners can reach the URI, as far as that can be told without DNS.
pub fn read_contact(section: &mut Section<'_>, key: &'static str, listeners: &[Endpoint]) -> Option<Contact> {
    let contact: Contact = section.get(key)?;
    let (ip, host) = (contact.target.ip(), &contact.target.host);
    let Some(transport) = contact.target.transport.or(ip.map(|_| Transport::Udp)) else { return Some(contact) };
    let reaches =
        |local: &Endpoint| local.transport == transport && ip.is_none_or(|ip| ip.is_ipv4() == local.address.is_ipv4());
    if !listeners.is_empty() && !listeners.iter().any(reaches) {
        let remedy = format_args!("add a {}:// address of the same IP version to sip.listen", transport.name());
        section.reject(key, format_args!("needs {transport} to {host}, and no listener has that"), remedy);
    }
    Some(contact)
}

fn read_threads(sip: &mut Section<'_>, media: &mut Section<'_>) -> Threads {
    let half_the_cores = (std::thread::available_parallelism().map_or(1, NonZero::get) / 2).clamp(1, 8);
    let backends =
        [("auto", BackendChoice::Automatic), ("io_uring", BackendChoice::IoUring), ("mmsg", BackendChoice::Mmsg)];
    let batching_window = media.duration("batching-window", Duration::ZERO..=10 * MILLISECOND);
    Threads {
        shards: sip.number("shards", THREADS).unwrap_or(half_the_cores),
        workers: media.number("workers", THREADS).unwrap_or(half_the_cores),
        mikey_workers: 0,
        backend: media.choice("backend", &backends).unwrap_or(BackendChoice::Automatic),
        batching_window: batching_window.unwrap_or(Duration::from_micros(200)),
    }
}

fn read_listeners(sip: &mut Section<'_>) -> Vec<Endpoint> {
    sip.check_present("listen", "[\"udp://127.0.0.1:5060\"]");
    let Some(listeners) = sip.list::<Endpoint>("listen") else { return Vec::new() };
    if listeners.is_empty() {
        sip.reject("listen", "is empty", "add an address such as \"udp://127.0.0.1:5060\"");
    }
    for (position, listener) in listeners.iter().enumerate() {
        if listener.address.ip().is_unspecified() {
            let remedy = "write this host's own address, which goes into Via and Contact";
            sip.reject("listen", format_args!("has the wildcard address {}", listener.address), remedy);
        }
        if listeners[..position].contains(listener) {
            sip.reject("listen", format_args!("has {listener} twice"), "remove one");
        }
    }
    listeners
}

/// Reads a list of this host's addresses, which may have at most one address of each IP version.
fn read_addresses(section: &mut Section<'_>, key: &'static str) -> Vec<IpAddr> {
    let addresses: Vec<IpAddr> = section.list(key).unwrap_or_default();
    if addresses.iter().any(|address| address.is_unspecified() || address.is_multicast()) {
        section.reject(key, "is not one host's address", "write an address at which peers reach this host");
    }
    if one_of_each_version(addresses.iter().copied()).len() < addresses.len() {
        section.reject(key, "has two addresses of one IP version", "keep one IPv4 address and one IPv6 address");
    }
    addresses
}

fn one_of_each_version(addresses: impl Iterator<Item = IpAddr> + Clone) -> Vec<IpAddr> {
    addresses.clone().find(IpAddr::is_ipv4).into_iter().chain(addresses.clone().find(IpAddr::is_ipv6)).collect()
}

/// Chooses the address to advertise for the local address `local`. A loopback address cannot be reached from outside,
/// so only another loopback address can stand for it.
fn advertised_address(local: IpAddr, advertised: &[IpAddr]) -> IpAddr {
    let can_replace =
        |other: &IpAddr| other.is_ipv4() == local.is_ipv4() && (other.is_loopback() || !local.is_loopback());
    advertised.iter().copied().find(can_replace).unwrap_or(local)
}

/// Reads the addresses for media. By default, media uses the same local and advertised addresses as SIP.
fn read_media_addresses(
    media: &mut Section<'_>,
    listeners: &[Endpoint],
    sip_advertised: &[IpAddr],
) -> Vec<MediaAddress> {
    let (mut bound, advertised) = (read_addresses(media, "address"), read_addresses(media, "advertise"));
    let sip_addresses = || listeners.iter().map(|local| local.address.ip());
    if bound.is_empty() {
        bound = one_of_each_version(sip_addresses().chain(listeners.is_empty().then_some(Ipv4Addr::LOCALHOST.into())));
    }
    let address = |bound| {
        let inherited =
            if sip_addresses().any(|local| local == bound) { advertised_address(bound, sip_advertised) } else { bound };
        let named = advertised.iter().copied().find(|other| other.is_ipv4() == bound.is_ipv4());
        MediaAddress { bound, advertised: named.unwrap_or(inherited) }
    };
    bound.into_iter().map(address).collect()
}

/// Builds the settings of each service. A TOML key applies to both services, and overrides the service configuration
/// documents.
fn read_services(
    mut control: Section<'_>,
    calls: &mut Section<'_>,
    adhoc: &mut Section<'_>,
    documents: &Documents,
) -> [ServiceSettings; 2] {
    let imported = documents.services.each_ref().map(|document| Some(document.as_ref()?.settings.clone()));
    let mut services = imported.map(Option::unwrap_or_default);
    macro_rules! set {
        ($($($field:ident).+ = $value:expr;)*) => {$(
            if let Some(value) = $value {
                services.iter_mut().for_each(|service| service.$($field).+ = value);
            }
        )*};
    }
    let modes = [("manual", ReceptionMode::Manual), ("automatic", ReceptionMode::Automatic)];
    let video_ssrc_field = |id| if id == 24 { field::VIDEO_SSRC_AS_24 } else { field::VIDEO_SSRC };
    set! {
        max_devices = calls.number("max-devices", 1..=256);
        control.hang_time = control.duration("hang-time", TIMER);
        control.t5_reception_inactivity = control.duration("reception-hang-time", TIMER).map(Some);
        control.t11_stream_reception_idle = control.duration("unwatched-time", TIMER);
        control.t1_end_of_rtp_media = control.duration("end-of-speech-time", TIMER);
        control.t2_stop_talking = control.duration("talk-time", TIMER);
        control.t3_stop_talking_grace = control.duration("grace-time", Duration::ZERO..=60 * SECOND);
        control.max_transmissions = control.number("video-senders", 1..=64);
        control.reception_mode = control.choice("reception", &modes);
        control.queue_size = control.number("queue-size", 0..=MAX_QUEUE_SIZE);
        control.pre_emptive_priority = control.number("pre-emptive-priority", 1..=255).map(Priority);
        control.video_ssrc_field = control.number("video-ssrc-field", 23..=24).map(video_ssrc_field);
    }
    control.finish();
    let is_enabled = adhoc.get("enabled");
    let max_participants = adhoc.number("max-participants", 1..=CallRules::MAX_PARTICIPANTS);
    let (max_duration, hang_time) = (adhoc.duration("max-duration", TIMER), adhoc.duration("hang-time", TIMER));
    for service in &mut services {
        let base = service.adhoc.take().or(ServiceSettings::default().adhoc.filter(|_| is_enabled == Some(true)));
        service.adhoc = base.filter(|_| is_enabled != Some(false)).map(|base| CallRules {
            max_participants: max_participants.unwrap_or(base.max_participants),
            max_duration: max_duration.or(base.max_duration),
            hang_time: hang_time.or(base.hang_time),
            ..base
        });
    }
    services
}
