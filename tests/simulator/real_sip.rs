//! SIP features beyond the basic call that other vendors' products use.

use std::time::Duration;

use callout::Service::McVideo;
use callout::Transport;
use callout::internals::sip::{Endpoint, Target};
use callout::internals::wire::multipart::parts_of;
use callout::internals::wire::sip::{Message, Name};

use crate::script::{Script, body_of, media_address, rtp, wire};
use crate::scripted::{PORT, Pair, label, script};
use crate::world::{MOMENT, SERVER, World};

const SECOND: Duration = Duration::from_secs(1);
const WITH_TCP: (&str, &str) = ("\"udp://192.0.2.1:5060\"", "['udp://192.0.2.1:5060', 'tcp://192.0.2.1:5060']");

fn both() -> [Script; 2] {
    ["alice", "bob"].map(|name| script(name, McVideo))
}

fn transport_of(message: &Message) -> &str {
    &message.header(Name::Via).unwrap()[8..11]
}

#[test]
fn each_forks_reliable_response_gets_one_prack_and_its_early_answer_counts() {
    let (mut world, [mut alice, mut bob]) = (World::new(), both());
    let sdp = alice.sdp(PORT, None);
    let invite = world.ring(&mut alice, &mut bob, "", &sdp);
    assert!(invite.lists(Name::Supported, "100rel"));
    let progress = |tag: &str, port| {
        bob.response(&invite, "183 Progress", "Require: 100rel\nRSeq: 7\n", &bob.sdp(port, None))
            .replace("bob-tag", tag)
    };
    for response in [progress("first", 5000), progress("first", 5000), progress("bob-tag", 6000)] {
        world.say(&bob, &response);
    }
    let pracks = world.hear(&bob);
    let seen = Vec::from_iter(
        pracks
            .iter()
            .map(|prack| (label(prack), prack.tag_of_to().unwrap(), prack.header(Name::RAck).unwrap(), prack.cseq())),
    );
    assert_eq!(seen, [("PRACK".into(), "first", "7 1 INVITE", 2), ("PRACK".into(), "bob-tag", "7 1 INVITE", 3)]);
    pracks.iter().for_each(|prack| world.respond(&bob, prack, "200 OK", "", ""));
    assert_eq!(label(&world.ask(&mut bob, "UPDATE", "", "")), "200");

    world.respond(&bob, &invite, "200 OK", "", "");
    let (ack, mut heard) = (world.hear_one(&bob), world.hear(&alice));
    assert_eq!(
        (label(&ack), ack.cseq(), heard.iter().map(label).collect::<Vec<_>>()),
        ("ACK".into(), 1, vec!["183".into(), "200".into()])
    );
    world.send((alice.address.ip(), PORT + 2).into(), media_address(&heard.remove(1), "video"), rtp(1, 1, 50));
    world.run(MOMENT);
    assert_eq!(world.receive((bob.address.ip(), 6002).into()), [rtp(1, 1, 50)]);
}

#[test]
fn a_caller_that_requires_reliability_gets_repeats_until_its_prack() {
    let (mut world, [mut alice, mut bob]) = (World::new(), both());
    let sdp = alice.sdp(PORT, None);
    let invite = world.ring(&mut alice, &mut bob, "Require: 100rel\n", &sdp);
    world.respond(&bob, &invite, "180 Ringing", "", "");
    world.run(SECOND * 2);
    let ringing = world.hear(&alice);
    assert!(ringing.len() == 3 && ringing.iter().all(|response| response.lists(Name::Require, "100rel")));
    alice.enter(&ringing[0]);
    let rack = format!("RAck: {} 1 INVITE\n", ringing[0].header(Name::RSeq).unwrap());
    assert_eq!(
        ["RAck: 0 1 INVITE\n", &rack].map(|rack| label(&world.ask(&mut alice, "PRACK", rack, ""))),
        ["481", "200"]
    );
    assert_eq!(label(&world.ask(&mut alice, "UPDATE", "", "")), "200");
    world.run(SECOND * 40);
    world.respond(&bob, &invite, "200 OK", "", &bob.sdp(PORT, None));
    assert_eq!(world.hear_labels(&alice), ["200"]);
}

#[test]
fn hold_stops_media_to_the_holder_in_either_form_and_a_new_address_gets_it_back() {
    for (method, hold) in [
        ("INVITE", ("a=rtpmap:97", "a=sendonly\na=rtpmap:97")),
        ("UPDATE", ("c=IN IP4 192.0.2.11", "c=IN IP4 0.0.0.0")),
    ] {
        let mut world = World::new();
        let Pair { alice, mut bob, ok, .. } = world.connect(["", ""]);
        let mut offer = |world: &mut World, sdp: String| {
            let answer = world.ask(&mut bob, method, "", &sdp);
            if method == "INVITE" {
                world.acknowledge(&mut bob);
            }
            world.send((alice.address.ip(), PORT + 2).into(), media_address(&ok, "video"), rtp(1, 1, 50));
            world.run(MOMENT);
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
fn a_large_request_goes_by_tcp_and_then_by_udp_if_that_is_silent_unless_a_transport_is_named() {
    let large = format!("Accept-Contact: *;+x=\"{}\"\n", "x".repeat(3000));
    let (mut world, [mut alice, mut bob]) = (World::with(0, &[WITH_TCP]), both());
    let sdp = alice.sdp(PORT, None);
    assert_eq!(transport_of(&world.ring(&mut alice, &mut bob, &large, &sdp)), "TCP");
    world.run(SECOND);
    let invite = world.hear_one(&bob);
    world.respond(&bob, &invite, "200 OK", "", &bob.sdp(PORT, None));
    assert_eq!([transport_of(&invite), transport_of(&world.hear_one(&bob))], ["UDP", "UDP"]);

    let (mut world, [mut alice, mut bob]) =
        (World::with(0, &[WITH_TCP, (".11:5060", ".11:5060;transport=udp")]), both());
    assert_eq!(transport_of(&world.ring(&mut alice, &mut bob, &large, &sdp)), "UDP");
}

#[test]
fn a_host_that_is_silent_or_unavailable_is_passed_over_for_the_next() {
    let (mut world, mut alice) =
        (World::with(0, &[("bob@192.0.2.11:5060", "bob@consoles.example.org")]), script("alice", McVideo));
    let hosts = ["192.0.2.21:5060", "192.0.2.22:5060", "192.0.2.23:5060"]
        .map(|address| Script::new("bob", address.parse().unwrap(), McVideo));
    let found = hosts.iter().map(|host| Endpoint { transport: Transport::Udp, address: host.address });
    world.node.directory().located.insert(Target::of("sip:consoles.example.org").unwrap(), found.collect());
    let invite = alice.invite("bob", "", &alice.sdp(PORT, None));
    world.say(&alice, &invite);
    world.run(SECOND * 2);
    assert_eq!(world.hear_labels(&hosts[0]), ["INVITE"; 3]);
    for (host, status) in [(&hosts[1], "503 Unavailable"), (&hosts[2], "200 OK")] {
        let invite = world.hear_one(host);
        world.respond(host, &invite, status, "", &host.sdp(PORT, None));
    }
    assert_eq!(world.hear_labels(&alice), ["200"]);
}

#[test]
fn what_we_do_not_use_is_no_obstacle_and_what_we_do_not_rewrite_arrives_byte_for_byte() {
    const BINARY: &[u8] = b"\0\x01\r\n\0--\xff";
    let (mut world, [mut alice, bob]) = (World::new(), both());
    let attributes = "a=rtcp-fb:97 nack\na=x-unknown:1\na=rtcp-fb:97 nack pli\na=rtcp-fb:97 ccm fir\n";
    let invite = alice
        .invite("bob", "P-Associated-URI: <sip:1@h, tel:1>\n", &(alice.sdp(PORT, None) + attributes))
        .replace(
            "Contact: <sip:alice@192.0.2.10:5060>",
            "Contact: \"Doe, J\" <sip:alice@192.0.2.10:5060>;language=\"en,fr\"",
        )
        .replace("--b--", "\n\n--b\nContent-Type:application/mikey\nContent-Length: 8\n\n########\n--b--");
    let mut bytes = wire(&invite);
    let at = bytes.windows(8).position(|window| window == b"########").unwrap();
    bytes[at..at + 8].copy_from_slice(BINARY);
    world.send(alice.address, SERVER, bytes);
    world.run(MOMENT);
    let invite = world.hear_one(&bob);
    assert_eq!(
        parts_of(&invite).unwrap().into_iter().find(|part| part.is("application/mikey")).unwrap().content,
        BINARY
    );
    assert!(body_of(&invite).contains(&attributes.replace('\n', "\r\n")));
}

#[test]
fn the_first_200_gets_its_own_ack_after_a_later_invite_has_begun() {
    let (mut world, [mut alice, mut bob]) = (World::new(), both());
    let sdp = alice.sdp(PORT, None);
    let invite = world.ring(&mut alice, &mut bob, "", &sdp);
    let ok = bob.response(&invite, "200 OK", "", &bob.sdp(PORT, None));
    world.say(&bob, &ok);
    let first = world.hear_one(&bob);
    let sdp = bob.sdp(PORT + 10, None);
    assert_eq!(label(&world.ask(&mut bob, "INVITE", "", &sdp)), "200");
    world.say(&bob, &ok);
    let again = world.hear_one(&bob);
    assert_eq!((label(&again), again.cseq(), again.branch()), ("ACK".into(), invite.cseq(), first.branch()));
}
