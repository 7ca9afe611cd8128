//! SIP features beyond the basic call that other vendors' products use.

use std::time::Duration;

use callout::Service::McVideo;
use callout::Transport;
use callout::internals::sip::{Endpoint, UriTarget};
use callout::internals::wire::multipart::parts_of;
use callout::internals::wire::sip::{Header, Message};

use crate::script::{Script, body_of, media_address, rtp, to_wire};
use crate::scripted::{PORT, ScriptedCall, label, script};
use crate::world::{SERVER, TICK, World};

const SECOND: Duration = Duration::from_secs(1);
const WITH_TCP: (&str, &str) = ("\"udp://192.0.2.1:5060\"", "['udp://192.0.2.1:5060', 'tcp://192.0.2.1:5060']");

fn alice_and_bob() -> [Script; 2] {
    ["alice", "bob"].map(|name| script(name, McVideo))
}

fn transport_of(message: &Message) -> &str {
    &message.header(Header::Via).unwrap()[8..11]
}

#[test]
fn each_forks_reliable_response_gets_one_prack_and_its_early_answer_counts() {
    let (mut world, [mut alice, mut bob]) = (World::new(), alice_and_bob());
    let sdp = alice.sdp(PORT, None);
    let invite = world.send_invite(&mut alice, &mut bob, "", &sdp);
    assert!(invite.has_list_item(Header::Supported, "100rel"));
    let progress = |tag: &str, port| {
        bob.response(&invite, "183 Progress", "Require: 100rel\nRSeq: 7\n", &bob.sdp(port, None))
            .replace("bob-tag", tag)
    };
    for response in [progress("first", 5000), progress("first", 5000), progress("bob-tag", 6000)] {
        world.send_sip(&bob, &response);
    }
    let pracks = world.receive_sip(&bob);
    let seen =
        Vec::from_iter(pracks.iter().map(|prack| {
            (label(prack), prack.tag_of_to().unwrap(), prack.header(Header::RAck).unwrap(), prack.cseq())
        }));
    assert_eq!(seen, [("PRACK".into(), "first", "7 1 INVITE", 2), ("PRACK".into(), "bob-tag", "7 1 INVITE", 3)]);
    pracks.iter().for_each(|prack| world.respond(&bob, prack, "200 OK", "", ""));
    assert_eq!(label(&world.send_request(&mut bob, "UPDATE", "", "")), "200");

    world.respond(&bob, &invite, "200 OK", "", "");
    let (ack, mut received) = (world.receive_one(&bob), world.receive_sip(&alice));
    assert_eq!(
        (label(&ack), ack.cseq(), received.iter().map(label).collect::<Vec<_>>()),
        ("ACK".into(), 1, vec!["183".into(), "200".into()])
    );
    world.send((alice.address.ip(), PORT + 2).into(), media_address(&received.remove(1), "video"), rtp(1, 1, 50));
    world.run(TICK);
    assert_eq!(world.receive_packets((bob.address.ip(), 6002).into()), [rtp(1, 1, 50)]);
}

#[test]
fn a_caller_that_requires_100rel_gets_retransmissions_until_its_prack() {
    let (mut world, [mut alice, mut bob]) = (World::new(), alice_and_bob());
    let sdp = alice.sdp(PORT, None);
    let invite = world.send_invite(&mut alice, &mut bob, "Require: 100rel\n", &sdp);
    world.respond(&bob, &invite, "180 Ringing", "", "");
    world.run(SECOND * 2);
    let ringing = world.receive_sip(&alice);
    assert!(ringing.len() == 3 && ringing.iter().all(|response| response.has_list_item(Header::Require, "100rel")));
    alice.enter_dialog(&ringing[0]);
    let rack = format!("RAck: {} 1 INVITE\n", ringing[0].header(Header::RSeq).unwrap());
    assert_eq!(
        ["RAck: 0 1 INVITE\n", &rack].map(|rack| label(&world.send_request(&mut alice, "PRACK", rack, ""))),
        ["481", "200"]
    );
    assert_eq!(label(&world.send_request(&mut alice, "UPDATE", "", "")), "200");
    world.run(SECOND * 40);
    world.respond(&bob, &invite, "200 OK", "", &bob.sdp(PORT, None));
    assert_eq!(world.receive_labels(&alice), ["200"]);
}

#[test]
fn both_forms_of_hold_stop_media_to_the_holder_and_an_offer_with_a_new_address_resumes_it() {
    for (method, hold) in [
        ("INVITE", ("a=rtpmap:97", "a=sendonly\na=rtpmap:97")),
        ("UPDATE", ("c=IN IP4 192.0.2.11", "c=IN IP4 0.0.0.0")),
    ] {
        let mut world = World::new();
        let ScriptedCall { alice, mut bob, ok, .. } = world.connect(["", ""]);
        let mut offer = |world: &mut World, sdp: String| {
            let answer = world.send_request(&mut bob, method, "", &sdp);
            if method == "INVITE" {
                world.send_ack(&mut bob);
            }
            world.send((alice.address.ip(), PORT + 2).into(), media_address(&ok, "video"), rtp(1, 1, 50));
            world.run(TICK);
            (
                body_of(&answer).contains("a=recvonly"),
                Vec::from_iter(world.arrived.drain(..).map(|packet| packet.to.to_string())),
            )
        };
        let sdp = script("bob", McVideo).sdp(PORT, None);
        assert_eq!(offer(&mut world, sdp.replace(hold.0, hold.1)), (true, vec![]));
        assert_eq!(offer(&mut world, sdp.replace("192.0.2.11", "192.0.2.99")), (false, vec!["192.0.2.99:4002".into()]));
    }
}

#[test]
fn a_large_request_tries_tcp_and_falls_back_to_udp_unless_the_uri_names_a_transport() {
    let large = format!("Accept-Contact: *;+x=\"{}\"\n", "x".repeat(3000));
    let (mut world, [mut alice, mut bob]) = (World::with_config(0, &[WITH_TCP]), alice_and_bob());
    let sdp = alice.sdp(PORT, None);
    assert_eq!(transport_of(&world.send_invite(&mut alice, &mut bob, &large, &sdp)), "TCP");
    world.run(SECOND);
    let invite = world.receive_one(&bob);
    world.respond(&bob, &invite, "200 OK", "", &bob.sdp(PORT, None));
    assert_eq!([transport_of(&invite), transport_of(&world.receive_one(&bob))], ["UDP", "UDP"]);

    let (mut world, [mut alice, mut bob]) =
        (World::with_config(0, &[WITH_TCP, (".11:5060", ".11:5060;transport=udp")]), alice_and_bob());
    assert_eq!(transport_of(&world.send_invite(&mut alice, &mut bob, &large, &sdp)), "UDP");
}

#[test]
fn an_invite_fails_over_to_the_next_host_after_no_response_or_503() {
    let (mut world, mut alice) =
        (World::with_config(0, &[("bob@192.0.2.11:5060", "bob@consoles.example.org")]), script("alice", McVideo));
    let hosts = ["192.0.2.21:5060", "192.0.2.22:5060", "192.0.2.23:5060"]
        .map(|address| Script::new("bob", address.parse().unwrap(), McVideo));
    let found = hosts.iter().map(|host| Endpoint { transport: Transport::Udp, address: host.address });
    world.node.state.resolved_hosts.insert(UriTarget::of("sip:consoles.example.org").unwrap(), found.collect());
    let invite = alice.invite("bob", "", &alice.sdp(PORT, None));
    world.send_sip(&alice, &invite);
    world.run(SECOND * 2);
    assert_eq!(world.receive_labels(&hosts[0]), ["INVITE"; 3]);
    for (host, status) in [(&hosts[1], "503 Unavailable"), (&hosts[2], "200 OK")] {
        let invite = world.receive_one(host);
        world.respond(host, &invite, status, "", &host.sdp(PORT, None));
    }
    assert_eq!(world.receive_labels(&alice), ["200"]);
}

#[test]
fn unused_headers_are_tolerated_and_unknown_attributes_and_bodies_are_passed_on_unchanged() {
    const BINARY: &[u8] = b"\0\x01\r\n\0--\xff";
    let (mut world, [mut alice, bob]) = (World::new(), alice_and_bob());
    let attributes = "a=rtcp-fb:97 nack\na=x-unknown:1\na=rtcp-fb:97 nack pli\na=rtcp-fb:97 ccm fir\n";
    let invite = alice
        .invite("bob", "P-Associated-URI: <sip:1@h, tel:1>\n", &(alice.sdp(PORT, None) + attributes))
        .replace(
            "Contact: <sip:alice@192.0.2.10:5060>",
            "Contact: \"Doe, J\" <sip:alice@192.0.2.10:5060>;language=\"en,fr\"",
        )
        .replace("--b--", "\n\n--b\nContent-Type:application/mikey\nContent-Length: 8\n\n########\n--b--");
    let mut bytes = to_wire(&invite);
    let at = bytes.windows(8).position(|window| window == b"########").unwrap();
    bytes[at..at + 8].copy_from_slice(BINARY);
    world.send(alice.address, SERVER, bytes);
    world.run(TICK);
    let invite = world.receive_one(&bob);
    assert_eq!(
        parts_of(&invite).unwrap().into_iter().find(|part| part.has_type("application/mikey")).unwrap().content,
        BINARY
    );
    assert!(body_of(&invite).contains(&attributes.replace('\n', "\r\n")));
}

#[test]
fn the_first_200_gets_its_own_ack_after_a_later_invite_has_begun() {
    let (mut world, [mut alice, mut bob]) = (World::new(), alice_and_bob());
    let sdp = alice.sdp(PORT, None);
    let invite = world.send_invite(&mut alice, &mut bob, "", &sdp);
    let ok = bob.response(&invite, "200 OK", "", &bob.sdp(PORT, None));
    world.send_sip(&bob, &ok);
    let first = world.receive_one(&bob);
    let sdp = bob.sdp(PORT + 10, None);
    assert_eq!(label(&world.send_request(&mut bob, "INVITE", "", &sdp)), "200");
    world.send_sip(&bob, &ok);
    let again = world.receive_one(&bob);
    assert_eq!((label(&again), again.cseq(), again.branch()), ("ACK".into(), invite.cseq(), first.branch()));
}
