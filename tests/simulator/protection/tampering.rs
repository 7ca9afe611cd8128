//! Messages that are forged, modified or replayed on the network path are rejected, and do not harm a running call.

use base64::prelude::{BASE64_STANDARD, Engine};
use callout::Service::McPtt;
use callout::Urgency;
use callout::internals::client::core::{Action, Agent, MediaAction};
use callout::internals::counters::Counter;
use callout::internals::security::xml::SIGNATURES_TYPE;
use callout::internals::wire::multipart::{self, Part};
use callout::internals::wire::rtp::{self, PacketClass};
use callout::internals::wire::sip::Message;
use callout::internals::wire::xml::presence::MembershipKind;

use super::{protected_world, world};
use crate::clients::{SECOND, SHORT_WAIT, private_call_to, speech_frame};
use crate::emergencies::raise;
use crate::registrar::with_password;
use crate::scripted::label;
use crate::world::{Packet, TICK, World, address_of};

type Forgery = fn(&mut Vec<Part>);

fn edit(part: &mut Part, change: impl FnOnce(&str) -> String) {
    let changed = change(str::from_utf8(&part.content).unwrap());
    assert_ne!(changed.as_bytes(), part.content);
    part.content = changed.into();
}

fn info(parts: &mut [Part]) -> &mut Part {
    parts.iter_mut().find(|part| part.content_type.ends_with("mcptt-info+xml")).unwrap()
}

/// Changes the first character after `mark`, so that the text stays valid base64.
fn flip_after(text: &str, mark: &str) -> String {
    let (before, after) = text.split_once(mark).unwrap();
    format!("{before}{mark}{}{}", if after.starts_with('A') { 'B' } else { 'A' }, &after[1..])
}

const FORGERIES: [(&str, Forgery); 5] = [
    ("a changed byte", |parts| edit(info(parts), |xml| flip_after(xml, "<CipherValue>"))),
    ("a changed signature", |parts| edit(parts.last_mut().unwrap(), |xml| flip_after(xml, "<SignatureValue>"))),
    ("no signatures", |parts| parts.retain(|part| !part.has_type(SIGNATURES_TYPE))),
    ("a signature moved to another body", |parts| {
        let mut other =
            Part { content: "<mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'/>".into(), ..info(parts).clone() };
        other.set_content_id("other@signed.invalid");
        let own = std::mem::replace(info(parts), other).content_id().unwrap().to_owned();
        edit(parts.last_mut().unwrap(), |xml| xml.replace(&own, "other@signed.invalid"));
    }),
    ("a further body that nothing signs", |parts| {
        let unsigned = Part::new("application/vnd.3gpp.mcptt-info+xml", info(parts).content.clone());
        parts.insert(0, unsigned);
    }),
];

impl World {
    /// Sends a request again as a new transaction, with modified bodies. Returns the label of the final response.
    pub(super) fn forge(&mut self, Packet { from, to, bytes }: &Packet, change: impl FnOnce(&mut Vec<Part>)) -> String {
        let request = Message::parse(bytes.clone().into()).unwrap();
        let mut parts = multipart::parts_of(&request).unwrap();
        change(&mut parts);
        let (body, unique) = (multipart::join(&parts).unwrap(), format!("forged{}", self.sent.len()));
        let is_rewritten = |line: &str| ["Content-Type:", "Content-Length:"].iter().any(|name| line.starts_with(name));
        let kept = request.head().lines().filter(|line| !line.is_empty() && !is_rewritten(line));
        let mut head =
            kept.map(|line| format!("{line}\r\n")).collect::<String>().replace("z9hG4bK", &format!("z9hG4bK{unique}"));
        if request.tag_of_to().is_none() {
            head = head.replace("Call-ID: ", &format!("Call-ID: {unique}"));
        }
        let head =
            format!("{head}Content-Type: {}\r\nContent-Length: {}\r\n\r\n", body.content_type, body.content.len());
        self.send(*from, *to, [head.as_bytes(), &body.content].concat());
        self.run(TICK);
        let responses = self
            .sent
            .iter()
            .filter(|packet| packet.to == *from)
            .filter_map(|packet| Message::parse(packet.bytes.clone().into()).ok());
        responses.rev().find(|response| response.head().contains(&unique)).map(|response| label(&response)).unwrap()
    }

    fn last_packet(&self, is_wanted: impl Fn(&Packet) -> bool) -> Packet {
        self.sent.iter().rfind(|packet| is_wanted(packet)).unwrap().clone()
    }

    fn invite_to(&self, name: &str) -> Packet {
        self.last_packet(|packet| packet.to == address_of(name) && packet.bytes.starts_with(b"INVITE"))
    }
}

/// A simulation with a call between two fixed positions. Fixed positions use no digest authentication, so only the
/// protection under test can stop a forgery.
fn in_call() -> World {
    let mut world = world(&["carol", "dave"], |_| ());
    world.dial("carol", private_call_to(McPtt, "dave"));
    ["carol", "dave"].into_iter().for_each(|name| drop(world.take_events(name)));
    world
}

#[test]
fn a_forged_invitation_is_refused_by_the_server_and_by_the_client() {
    let mut world = in_call();
    for invite in [world.last_sent("carol", "INVITE"), world.invite_to("dave")] {
        for (what, forgery) in FORGERIES {
            assert_eq!(world.forge(&invite, forgery), "403/139", "{what}");
        }
    }
    let swap = |parts: &mut Vec<Part>| {
        let signed = Vec::from_iter(parts.iter_mut().filter(|part| part.content_id().is_some()));
        let [first, second] = <[_; 2]>::try_from(signed).unwrap();
        std::mem::swap(&mut first.other_headers, &mut second.other_headers);
    };
    assert_eq!(world.forge(&world.last_sent("carol", "INVITE"), swap), "403/139");
    assert_eq!((world.event_summary("dave"), world.count(Counter::CallsConnected)), (String::new(), 1));
    world.assert_heard("carol", &["dave"]);
}

#[test]
fn a_forged_reinvite_affects_neither_the_call_nor_the_genuine_reinvite() {
    let mut world = in_call();
    world.drop_containing = Some("INVITE sip");
    world.act_in_latest_call("carol", raise(Urgency::Emergency, false));
    let reinvite = world.last_sent("carol", "INVITE");
    world.drop_containing = None;
    for (what, forgery) in FORGERIES {
        assert_eq!(world.forge(&reinvite, forgery), "403/139", "{what}");
    }
    assert_eq!(world.event_summary("dave"), "");
    world.run(SECOND);
    assert_eq!(world.event_summary("dave"), "Emergency");
    world.assert_heard("carol", &["dave"]);
}

#[test]
fn bodies_that_are_protected_with_another_users_csk_are_refused() {
    let mut world = in_call();
    world.register_protected("control", |_| ());
    world.dial("control", private_call_to(McPtt, "frank"));
    let [carols, controls] = ["carol", "control"].map(|name| world.last_sent(name, "INVITE"));
    let controls = multipart::parts_of(&Message::parse(controls.bytes.into()).unwrap()).unwrap();
    assert_eq!(world.forge(&carols, |parts| *parts = controls), "403/139");
    world.assert_heard("carol", &["dave"]);
}

#[test]
fn without_signatures_changed_or_clear_content_is_refused_with_140() {
    let mut world = protected_world(&[("[protection]", "[protection]\nintegrity = false")]);
    ["carol", "dave"]
        .into_iter()
        .for_each(|name| world.register_protected(name, |config| config.protection.integrity = false));
    world.dial("carol", private_call_to(McPtt, "dave"));
    let (invite, unknown) = (world.last_sent("carol", "INVITE"), BASE64_STANDARD.encode([0x20, 0, 0, 0]));
    assert_eq!(world.forge(&invite, |parts| edit(info(parts), |xml| flip_after(xml, "<CipherValue>"))), "403/140");
    assert_eq!(
        world.forge(&invite, |parts| edit(parts.last_mut().unwrap(), |xml| flip_after(xml, "uri=\"sip:"))),
        "403/140"
    );
    let rename = |xml: &str| xml.replace(&xml.split_once("KeyName>").unwrap().1[..8], &unknown);
    assert_eq!(world.forge(&invite, |parts| edit(info(parts), rename)), "403/140");
    let list = "<resource-lists xmlns='urn:ietf:params:xml:ns:resource-lists'><list><entry uri='sip:dave@mc.example.org'/></list></resource-lists>";
    assert_eq!(world.forge(&invite, |parts| parts.last_mut().unwrap().content = list.into()), "403/140");
    world.assert_heard("carol", &["dave"]);
}

#[test]
fn a_replayed_pck_is_refused() {
    let mut world = in_call();
    assert_eq!(world.forge(&world.invite_to("dave"), |_| ()), "488/136");
    assert_eq!(world.calls_of("dave").len(), 1);
    world.assert_heard("carol", &["dave"]);
}

#[test]
fn a_replayed_or_changed_csk_upload_is_refused_and_leaves_the_csk_in_use() {
    let mut world = world(&["alice", "carol"], |_| ());
    // A digest is valid only once, so give the PUBLISH an asserted identity, as an IMS core would.
    let mut publish = world.last_sent("alice", "PUBLISH");
    let at = memchr::memmem::find(&publish.bytes, b"P-Preferred-Identity").unwrap();
    publish.bytes.splice(at..at + "P-Preferred".len(), *b"P-Asserted");
    world.dial("alice", private_call_to(McPtt, "carol"));
    assert_eq!(world.forge(&publish, |_| ()), "403/136");
    for position in [7, 20, 300, 500] {
        let flip = |parts: &mut Vec<Part>| {
            let part = parts.iter_mut().find(|part| part.has_type("application/mikey")).unwrap();
            let mut bytes = part.content.to_vec();
            bytes[position] ^= 1;
            part.content = bytes.into();
        };
        assert_eq!(world.forge(&publish, flip), "403/136", "octet {position}");
    }
    world.assert_heard("alice", &["carol"]);
    world.run(SECOND * 301);
    assert_eq!(world.forge(&publish, |_| ()), "403/136", "by now it is stale");
    assert_eq!((world.csk_uploads_of("alice") - 4, world.registration_results("alice").len()), (1, 0));
}

#[test]
fn a_forgery_that_overtakes_a_csk_upload_does_not_make_the_genuine_upload_a_replay() {
    let mut world = protected_world(&[]);
    world.drop_containing = Some("PUBLISH sip");
    world.add_client("alice", with_password);
    world.with_agent("alice", Agent::register);
    world.run(SHORT_WAIT);
    let mut publish = world.last_sent("alice", "PUBLISH");
    let at = memchr::memmem::find(&publish.bytes, b"P-Preferred-Identity").unwrap();
    publish.bytes.splice(at..at + "P-Preferred".len(), *b"P-Asserted");
    world.drop_containing = None;
    let unsign = |parts: &mut Vec<Part>| parts.retain(|part| !part.has_type(SIGNATURES_TYPE));
    assert_eq!(world.forge(&publish, unsign), "403/139");
    world.run(SECOND);
    assert_eq!((world.registration_results("alice"), world.csk_uploads_of("alice")), (vec![Ok(())], 1));
}

#[test]
fn replayed_changed_and_clear_packets_are_dropped() {
    let mut world = in_call();
    let is_control = |packet: &Packet| rtp::classify(&packet.bytes) == PacketClass::Rtcp && packet.bytes[1] == 204;
    world.act_in_latest_call("carol", Action::Media(MediaAction::Request(None)));
    let request = world.last_packet(|packet| is_control(packet) && packet.from.ip() == address_of("carol").ip());
    let taken = world.last_packet(|packet| is_control(packet) && packet.to.ip() == address_of("dave").ip());
    world.act_in_latest_call("carol", Action::Media(MediaAction::Send(speech_frame(0))));
    let media = world.last_packet(|packet| matches!(rtp::classify(&packet.bytes), PacketClass::Media(_)));
    assert_eq!(world.take_frames("dave").len(), 1);
    let changed = |Packet { from, to, bytes }: &Packet, position: usize| {
        let mut bytes = bytes.clone();
        bytes[position] ^= 1;
        Packet { from: *from, to: *to, bytes }
    };
    for Packet { from, to, bytes } in [media.clone(), changed(&media, 2), changed(&media, 14)] {
        world.send(from, to, bytes);
    }
    world.act_in_latest_call("carol", Action::Media(MediaAction::Release));
    assert_eq!(world.event_summary("dave"), "SenderStopped");

    world.take_events("carol");
    let clear =
        Packet { bytes: [&request.bytes[..2], &[0, 2], &request.bytes[4..8], b"MCPT"].concat(), ..request.clone() };
    let next_index = changed(&request, request.bytes.len() - 6);
    for Packet { from, to, bytes } in [changed(&request, 9), next_index, request, clear, taken] {
        world.send(from, to, bytes);
    }
    world.run(SECOND);
    assert_eq!((world.event_summary("carol"), world.event_summary("dave")), Default::default());
    assert_eq!(world.count(Counter::DroppedUnauthentic), 4);
    world.assert_heard("dave", &["carol"]);
}

#[test]
fn a_csk_that_comes_with_a_presence_document_is_not_used_to_verify_the_document() {
    let mut world = world(&["alice", "carol"], |_| ());
    let parts_in = |packet: Packet| multipart::parts_of(&Message::parse(packet.bytes.into()).unwrap()).unwrap();
    let mut upload = parts_in(world.last_sent("alice", "PUBLISH"));
    upload.retain(|part| part.has_type("application/mikey"));
    ["alice", "carol"]
        .into_iter()
        .for_each(|name| world.publish_presence(name, McPtt, MembershipKind::Groups, &["crew"]));
    let alices = [parts_in(world.last_sent("alice", "PUBLISH")), upload].concat();
    assert_eq!(world.forge(&world.last_sent("carol", "PUBLISH"), |parts| *parts = alices), "403/139");
}
