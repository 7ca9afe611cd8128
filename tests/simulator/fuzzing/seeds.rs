//! Well-formed inputs from which the fuzzer starts. Most of them come from the traffic of simulated calls.

use std::collections::BTreeSet;

use callout::internals::cli::capture::Recorder;
use callout::internals::client::Captured;
use callout::internals::client::core::{Action, AlertAction, GroupAction, MediaAction, Publication};
use callout::internals::config::LAB;
use callout::internals::wire::multipart::{self, Part};
use callout::internals::wire::sip::{Content, Message};
use callout::internals::wire::xml::presence::MembershipKind;
use callout::internals::wire::{Description, rtp, stun};
use callout::{AlertOptions, Service, Transport};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::SERVICES;
use super::files::FileKind;
use super::parsers::{FULL_PROTECTION, XML_KEYS};
use crate::clients::{private_call_to, speech_frame, video_frame};
use crate::emergencies::emergency_world;
use crate::groups::{DAVE_REGISTERS, adhoc, mc_id};
use crate::world::{Packet, World, is_protected_seed};

const USERS_CSV: &str = "id,profile,password,contact\nsip:a@mc.example.org,responder,\"p,w\",\nb@mc.example.org,responder,,sip:b@127.0.0.1\n";
const DOCUMENTS: [&str; 3] = [
    include_str!("../../common/documents/profile.xml"),
    include_str!("../../common/documents/service.xml"),
    include_str!("../../common/documents/group.xml"),
];

/// All seeds, each with the name of its fuzz target.
pub fn all() -> BTreeSet<(&'static str, Vec<u8>)> {
    let (clear, protected) =
        (world_with_traffic(0), world_with_traffic((0..).find(|seed| is_protected_seed(*seed)).unwrap()));
    let mut seeds = BTreeSet::from([("packets", stun::request([7; 12])), ("media", video_frame(0).data.to_vec())]);
    for Packet { bytes, .. } in clear.sent.iter().chain(&protected.sent) {
        match Message::parse(bytes.clone().into()) {
            Ok(message) => seeds.extend(body_seeds(&message).into_iter().chain([("sip", bytes.clone())])),
            Err(_) => {
                seeds.extend(rtp::RtpHeader::parse(bytes).map(|(_, payload)| ("media", payload.to_vec())));
                seeds.insert(("packets", bytes.clone()));
            }
        }
    }
    seeds.insert(("media", [b"#!AMR-WB\n", &speech_frame(0).data[..]].concat()));

    let mut add_file = |kind: FileKind, bytes: &[u8]| seeds.insert(("files", [&[kind as u8], bytes].concat()));
    let configurations = [LAB, &clear.hosts[0].host_config.text, include_str!("../../system/format-1/lab.toml")];
    configurations.iter().for_each(|text| _ = add_file(FileKind::Configuration, text.as_bytes()));
    add_file(FileKind::Csv, USERS_CSV.as_bytes());
    add_file(FileKind::Journal, b"1 0 {}\n1 1 {}\n2 0 {}\n|1 1\n2\n3 2 {}\n|3 2 []\n");
    DOCUMENTS.iter().for_each(|text| _ = add_file(FileKind::Document, text.as_bytes()));
    for file in std::fs::read_dir(protected.folder.path().join("keys/users/alice@mc.example.org")).unwrap() {
        add_file(FileKind::Keys, &std::fs::read(file.unwrap().path()).unwrap());
    }
    clear.hosts[0]
        .saved
        .values()
        .flat_map(|parts| parts.values())
        .for_each(|part| _ = add_file(FileKind::Json, part.to_json().as_bytes()));

    seeds.extend([Transport::Udp, Transport::Tcp].map(|transport| ("capture", capture_of(&clear, transport))));
    let mut random = StdRng::seed_from_u64(0);
    seeds.extend((0..20).map(|_| ("calls", Vec::from_iter((0..400).map(|_| random.random::<u8>())))));
    seeds.retain(|(_, seed)| !seed.is_empty());
    seeds
}

fn world_with_traffic(seed: u64) -> World {
    let mut world = emergency_world(seed, &[DAVE_REGISTERS]);
    world.register("dave", |config| config.password = Some("secret".into())).unwrap();
    world.use_pre_established_sessions();
    ["alice", "bob"].into_iter().for_each(|name| world.add_client(name, |config| config.location = "1,1".parse().ok()));
    for service in SERVICES {
        world.publish(
            "dave",
            service,
            Publication::Presence { topic: MembershipKind::Groups, ids: vec![mc_id("crew")], takes_over: false },
        );
        for options in [private_call_to(service, "dave").emergency_with_alert(), adhoc(service, &["bob", "dave"])] {
            let call = world.dial("alice", options.request_to_send());
            let frame = if service == Service::McVideo { video_frame(0) } else { speech_frame(0) };
            for action in [
                Action::Media(MediaAction::Send(frame)),
                Action::Group(GroupAction::Subscribe),
                Action::Media(MediaAction::Release),
            ] {
                let _ = world.act("alice", call, action);
            }
        }
        world.alert("bob", AlertAction::Raise, AlertOptions::to_group(service, mc_id("crew")));
    }
    world
}

fn body_seeds(message: &Message) -> Vec<(&'static str, Vec<u8>)> {
    let parts = multipart::parts_of(message).unwrap();
    let mut seeds = Vec::new();
    for part in &parts {
        let target = if part.has_type("application/sdp") {
            "sdp"
        } else if part.has_type("application/mikey") {
            "protection"
        } else {
            "xml"
        };
        let key = Description::parse(Service::McPtt, &part.content).ok().and_then(|it| it.i_message());
        seeds.extend(key.map(|key| ("protection", key)).into_iter().chain([(target, part.content.to_vec())]));
    }
    let carrying = |parts: Vec<Part>| {
        let head = "Via: SIP/2.0/UDP a\r\nFrom: <sip:a>;tag=a\r\nTo: <sip:a>\r\nCall-ID: a\r\nCSeq: 1 INFO\r\n";
        ("protection", Content::new().parts(parts).to_message(&["INFO sip:a SIP/2.0\r\n", head]).to_vec())
    };
    seeds.extend([XML_KEYS.protect(&parts, FULL_PROTECTION), parts].map(carrying));
    seeds
}

fn capture_of(world: &World, transport: Transport) -> Vec<u8> {
    let file = world.folder.path().join("capture");
    let recorder = Recorder::create(&file).unwrap();
    for Packet { from, to, bytes } in world.sent.iter().take(3).cloned() {
        recorder.tap()(Captured {
            at: world.now,
            transport,
            source: from,
            destination: to,
            bytes: bytes.into(),
            clear: None,
        });
    }
    recorder.finish().unwrap();
    std::fs::read(file).unwrap()
}
