//! Malformed input gets a response that names the cause, and does not disturb other calls.

use std::path::PathBuf;

use callout::Service::{self, McPtt, McVideo};
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::counters::Counter;
use callout::internals::wire::Description;
use callout::internals::wire::sip::{Header, Message};
use callout::{AnswerMode, Event};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::clients::{private_call_to, speech_frame, video_frame};
use crate::scripted::{PORT, label, script};
use crate::world::{Packet, SERVER, TICK, World, address_of};

#[test]
fn each_malformed_body_is_refused_with_its_cause_while_another_call_continues() {
    let mut world = World::new();
    let mut other = world.connect(["", ""]);
    let deep = format!("{}{}<session-type>", "<a>".repeat(40), "</a>".repeat(40));
    for (number, (from, to, status, cause)) in [
        (
            "<mcvideoinfo ",
            "<!DOCTYPE a [<!ENTITY b 'c'>]><mcvideoinfo ",
            "400",
            "malformed mcvideo-info body: a DTD is not allowed",
        ),
        ("</session-type>", "</session>", "400", "malformed mcvideo-info body: expected 'session-type' tag"),
        ("<session-type>", &deep, "400", "nested more than 32 deep"),
        ("<session-type>private</session-type>", "", "400", "has no session-type"),
        ("mcvideo-info+xml", "other+xml", "400", "has no mcvideo-info body"),
        ("<list>", "<list", "400", "malformed resource-lists body"),
        ("--b--", "", "400", "lacks its closing boundary"),
        (";boundary=b", "", "400", "has no boundary"),
        ("m=video 4002", "m=video x", "488", "malformed SDP"),
        ("c=IN IP4 192.0.2.13\n", "", "488", "has no c= line"),
        ("application/sdp", "text/plain", "488", "there is no SDP"),
        ("CSeq: 1 INVITE", "CSeq: x INVITE", "400", "the CSeq header is malformed"),
        ("[length]", "9999", "400", "shorter than Content-Length"),
    ]
    .into_iter()
    .enumerate()
    {
        let mut control = script("control", McVideo);
        control.call_id = format!("bad-{number}");
        let invite = control.invite("bob", "", &control.sdp(PORT, None));
        assert!(invite.contains(from), "{from}");
        world.send_sip(&control, &invite.replace(from, to));
        let response =
            world.receive_packets(control.address).into_iter().map(|bytes| String::from_utf8(bytes).unwrap());
        let response = response.into_iter().find(|response| response.contains(&control.call_id)).unwrap();
        assert!(response.starts_with(&format!("SIP/2.0 {status}")) && response.contains(cause), "{response}");
    }
    world.send(address_of("control"), SERVER, &b"\x16\x03\x01 not SIP"[..]);
    world.run(TICK);
    assert_eq!(world.count(Counter::SipMalformed), 3);
    assert_eq!(label(&world.send_request(&mut other.alice, "BYE", "", "")), "200");
    world.assert_nothing_is_left();
}

#[test]
fn options_and_unknown_methods_are_answered() {
    let (mut world, mut alice) = (World::new(), script("alice", McVideo));
    let options = world.send_request(&mut alice, "OPTIONS", "", "");
    assert!(label(&options) == "200" && options.has_list_item(Header::Allow, "INVITE"));
    let responses = ["NOTIFY", "INFO", "WAVE", "BYE", "CANCEL"]
        .map(|method| label(&world.send_request(&mut alice, method, "", "")));
    assert_eq!(responses, ["405", "481", "501", "481", "481 to CANCEL"]);
}

/// Corrupts the packets of real calls, and sends them to the server and the clients during a call.
#[test]
fn no_corrupted_packet_causes_a_panic_or_a_leak() {
    for seed in 0..150 {
        let mut world = World::with_config(seed, &[("\"2h\"", "\"10m\"")]);
        ["alice", "bob"].into_iter().for_each(|name| world.add_client(name, |_| ()));
        let service = if seed % 2 == 0 { McVideo } else { McPtt };
        start_call_with_media(&mut world, service);
        let originals = world.sent.clone();
        for _ in 0..200 {
            let Packet { from, to, mut bytes } = originals.choose(&mut world.random).unwrap().clone();
            corrupt(&mut world, &mut bytes);
            world.send(from, to, bytes);
            world.run(TICK);
        }
        world.run(std::time::Duration::from_secs(3600));
        assert_eq!(world.count(Counter::CallsPanicked), 0, "seed {seed}");
        world.assert_nothing_is_left();
    }
}

fn start_call_with_media(world: &mut World, service: Service) {
    let call =
        world.place_call("alice", private_call_to(service, "bob").answer_mode(AnswerMode::Automatic).request_to_send());
    world.run(TICK);
    world
        .act(
            "alice",
            call,
            Action::Media(MediaAction::Send(if service == McVideo { video_frame(0) } else { speech_frame(0) })),
        )
        .unwrap();
    world.act("bob", call, Action::Media(MediaAction::Request(None))).unwrap();
    world.run(TICK * 5);
    assert!(world.take_events("bob").iter().any(|(_, event)| matches!(event, Event::Frame(_))));
}

fn corrupt(world: &mut World, bytes: &mut Vec<u8>) {
    const FRAGMENTS: [&[u8]; 10] =
        [b"\0", b"\xff", b"\r\n", b"\"", b"<", b";", b"%", b"\xc3\xa9", b"99999999999999999999", b"\r\n\r\n"];
    // With a new Call-ID, the request is not taken for a retransmission in its old transaction.
    if let Some(at) =
        bytes.windows(9).position(|window| window == b"Call-ID: ").filter(|_| world.random.random_bool(0.5))
    {
        bytes[at + 9..at + 13].fill_with(|| world.random.random_range(b'a'..=b'z'));
    }
    for _ in 0..world.random.random_range(1..4) {
        let (at, fragment) = (world.random.random_range(0..bytes.len()), *FRAGMENTS.choose(&mut world.random).unwrap());
        match world.random.random_range(0..8) {
            0 => bytes.truncate(at + 1),
            1..4 => bytes[at] = world.random.random(),
            _ => drop(bytes.splice(at..bytes.len().min(at + fragment.len()), fragment.iter().copied())),
        }
    }
}

fn conformance_data(folder: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("CONFORMANCE_DATA").expect("CONFORMANCE_DATA is set")).join(folder)
}

/// These messages name real hosts. They are safe to use here, because no packet leaves the simulator.
#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_the_torture_messages_of_rfc_4475_and_rfc_5118_get_their_verdicts() {
    let mut wrong = Vec::new();
    for folder in ["sip/rfc4475", "sip/rfc5118"].map(conformance_data) {
        let table = std::fs::read_to_string(folder.join("expected.tsv")).unwrap();
        assert!(table.lines().count() > 10);
        for row in table.lines().skip(1).map(|row| row.split('\t').collect::<Vec<_>>()) {
            let (bytes, mut world) = (std::fs::read(folder.join(row[0])).unwrap(), World::new());
            world.send(address_of("alice"), SERVER, bytes.clone());
            world.run(TICK);
            let status = world.arrived.last().map(|packet| String::from_utf8_lossy(&packet.bytes[8..11]).into_owned());
            let is_right = match row[2] {
                "either" => true,
                "drop" => status.is_none(),
                "accept" => Message::parse(bytes.into()).is_ok(),
                verdict => status.as_ref().is_some_and(|status| verdict.contains(status)),
            };
            wrong.extend((!is_right).then(|| format!("{} should be {}, and got {status:?}", row[0], row[2])));
            world.assert_nothing_is_left();
        }
    }
    assert_eq!(wrong, [""; 0]);
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_the_sdp_of_rfc_4317_and_of_other_stacks_is_read() {
    let (mut read, mut unread) = (0, Vec::new());
    for folder in ["sdp/rfc4317", "sdp/sdp-transform"].map(conformance_data) {
        for file in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if file.extension().is_some_and(|extension| extension == "sdp") {
                match Description::parse(McVideo, &std::fs::read(&file).unwrap()) {
                    Ok(_) => read += 1,
                    Err(error) => unread.push(format!("{}: {error}", file.file_name().unwrap().display())),
                }
            }
        }
    }
    assert_eq!(unread, [""; 0]);
    assert!(read > 60);
}
