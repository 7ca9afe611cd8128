//! The sections about the server itself: `[sip]`, `[media]`, `[calls]` and `[control]`.

use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZero;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::section::Section;
use super::value::Domain;
use super::{BackendChoice, Limits, Listen, Threads};
use crate::call::Settings;
use crate::control::server::Policy;
use crate::sip::MIN_SESSION_INTERVAL;
use crate::wire::control::{Priority, ReceptionMode, field};
use crate::wire::service::Service;

const SECOND: Duration = Duration::from_secs(1);
const DAY: Duration = Duration::from_secs(24 * 3600);
pub const TIMER: RangeInclusive<Duration> = SECOND..=DAY;
const THREADS: RangeInclusive<usize> = 1..=256;

pub fn read(root: &mut Section<'_>) -> (Settings, Vec<Listen>, Limits, Threads) {
    let domain = root.require("domain", "\"mc.example.org\"").map(|Domain(domain)| domain).unwrap_or_default();
    let [mut sip, mut media, mut calls] = ["sip", "media", "calls"].map(|key| root.section(key));
    let listeners = read_listeners(&mut sip);
    let settings = Settings {
        domain,
        trusted: sip.list("trusted").unwrap_or_default(),
        session_interval: sip.duration("session-interval", MIN_SESSION_INTERVAL..=DAY).unwrap_or(1800 * SECOND),
        media_address: read_media_address(&mut media, &listeners),
        media_ports: media.get("ports").unwrap_or(20000..=20999),
        private_call_services: calls.list("services").unwrap_or(Service::ALL.into()),
        ring_time: calls.duration("ring-time", SECOND..=600 * SECOND).unwrap_or(60 * SECOND),
        media_timeout: calls.duration("media-timeout", TIMER).unwrap_or(60 * SECOND),
        control: read_policy(root.section("control")),
    };
    if settings.trusted.is_empty() {
        root.findings.notice("sip.trusted is empty, so every call will be refused".into());
    }
    let limits = Limits {
        calls: calls.number("max-calls", 1..=10_000_000).unwrap_or(200_000),
        connections: sip.number("max-connections", 1..=1_000_000).unwrap_or(10_000),
    };
    let half_the_cores = (std::thread::available_parallelism().map_or(1, NonZero::get) / 2).clamp(1, 8);
    let backends =
        [("auto", BackendChoice::Automatic), ("io_uring", BackendChoice::IoUring), ("mmsg", BackendChoice::Mmsg)];
    let threads = Threads {
        shards: sip.number("shards", THREADS).unwrap_or(half_the_cores),
        workers: media.number("workers", THREADS).unwrap_or(half_the_cores),
        backend: media.choice("backend", &backends).unwrap_or(BackendChoice::Automatic),
        batching_window: media
            .duration("batching-window", Duration::ZERO..=Duration::from_millis(10))
            .unwrap_or(Duration::from_micros(200)),
    };
    [sip, media, calls].into_iter().for_each(Section::finish);
    check_protection(root.section("protection"));
    root.pass_over(&["admin", "store", "groups", "aliases"]);
    (settings, listeners, limits, threads)
}

fn read_listeners(sip: &mut Section<'_>) -> Vec<Listen> {
    sip.demand("listen", "[\"udp://127.0.0.1:5060\"]");
    let Some(listeners) = sip.list::<Listen>("listen") else { return Vec::new() };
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

fn read_media_address(media: &mut Section<'_>, listeners: &[Listen]) -> IpAddr {
    let given = media.get::<IpAddr>("address");
    if given.is_some_and(|address| address.is_unspecified() || address.is_multicast()) {
        media.reject("address", "is not one host's address", "write this host's own address, which goes into SDP");
    }
    given.or(listeners.first().map(|listener| listener.address.ip())).unwrap_or(Ipv4Addr::LOCALHOST.into())
}

fn read_policy(mut control: Section<'_>) -> Policy {
    let default = Policy::default();
    let modes = [("manual", ReceptionMode::Manual), ("automatic", ReceptionMode::Automatic)];
    let video_ssrc_field = |id| if id == 24 { field::VIDEO_SSRC_AS_24 } else { field::VIDEO_SSRC };
    let policy = Policy {
        hang_time: control.duration("hang-time", TIMER).unwrap_or(default.hang_time),
        reception_hang_time: control.duration("reception-hang-time", TIMER),
        unwatched_time: control.duration("unwatched-time", TIMER).unwrap_or(default.unwatched_time),
        end_of_speech_time: control.duration("end-of-speech-time", TIMER).unwrap_or(default.end_of_speech_time),
        talk_time: control.duration("talk-time", TIMER).unwrap_or(default.talk_time),
        grace_time: control.duration("grace-time", Duration::ZERO..=60 * SECOND).unwrap_or(default.grace_time),
        video_senders: control.number("video-senders", 1..=64).unwrap_or(default.video_senders),
        reception: control.choice("reception", &modes).unwrap_or(default.reception),
        queue_size: control.number("queue-size", 0..=253).unwrap_or(default.queue_size),
        pre_emptive_priority: control
            .number("pre-emptive-priority", 1..=255)
            .map_or(default.pre_emptive_priority, Priority),
        video_ssrc_field: control
            .number("video-ssrc-field", 23..=24)
            .map_or(default.video_ssrc_field, video_ssrc_field),
    };
    control.finish();
    policy
}

/// An operator who asks for protection must not be left believing that there is any.
fn check_protection(mut protection: Section<'_>) {
    for key in ["confidentiality", "integrity"] {
        if protection.get(key) == Some(true) {
            protection.reject(key, "is true, but this version sends everything in clear", "write false");
        }
    }
    protection.finish();
}
