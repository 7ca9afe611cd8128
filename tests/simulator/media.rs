//! The media packets that the relay forwards, and the addresses to which it forwards them.

use std::net::SocketAddr;
use std::time::Duration;

use callout::Service::{McPtt, McVideo};
use callout::internals::counters::Counter;
use callout::internals::wire::Ssrc;
use callout::internals::wire::control::{ControlMessage, MessageKind, field};

use crate::script::{RECEIVER_REPORT, Script, body_of, media_address, rtp};
use crate::scripted::{PORT, ScriptedCall, label, script};
use crate::world::{TICK, World};

fn address_at(script: &Script, port: u16) -> SocketAddr {
    (script.address.ip(), port).into()
}

fn next_port(address: SocketAddr) -> SocketAddr {
    (address.ip(), address.port() + 1).into()
}

impl World {
    /// Sends a packet, and returns the addresses at which the packet arrives unchanged.
    fn forwarded_to(&mut self, from: SocketAddr, to: SocketAddr, packet: &[u8]) -> Vec<SocketAddr> {
        self.send(from, to, packet);
        self.run(TICK);
        self.arrived.extract_if(.., |arrived| arrived.bytes == packet).map(|arrived| arrived.to).collect()
    }

    fn receive_control(&mut self, script: &Script) -> Vec<ControlMessage> {
        let datagrams = self.receive_packets(address_at(script, PORT + 4));
        datagrams.iter().flat_map(|datagram| ControlMessage::parse_all(datagram)).map(|(_, message)| message).collect()
    }
}

#[test]
fn video_flows_only_from_a_granted_sender_to_a_viewer_who_has_requested_it() {
    let mut world = World::new();
    let [alice, bob] = ["alice", "bob"].map(|name| script(name, McVideo));
    let sdp = [alice.sdp(PORT, Some("mc_queueing")), bob.sdp(PORT, Some("mc_queueing"))];
    let ScriptedCall { alice, bob, invite, ok } = world.connect_with([alice, bob], ["", ""], [&sdp[0], &sdp[1]]);
    let video = |world: &mut World, ssrc: Ssrc| {
        world.forwarded_to(address_at(&alice, PORT + 2), media_address(&ok, "video"), &rtp(ssrc.0, 1, 99))
    };
    let control = |world: &mut World, from: &Script, to, kind| {
        world.forwarded_to(
            address_at(from, PORT + 4),
            media_address(to, "application"),
            &ControlMessage::new(kind).write(Ssrc(1)),
        )
    };

    assert_eq!(video(&mut world, Ssrc(5)), [], "before the grant");
    assert_eq!(
        control(&mut world, &alice, &ok, MessageKind::TransmissionRequest),
        [],
        "control messages end at the server"
    );
    let granted = world.receive_control(&alice).pop().unwrap();
    let ssrc = granted.get(field::VIDEO_SSRC).unwrap();
    assert_eq!(video(&mut world, ssrc), [], "before bob has asked");
    assert!(world.receive_packets(address_at(&alice, PORT + 3)).is_empty());

    control(&mut world, &bob, &invite, MessageKind::ReceiveMediaRequest);
    let picture_loss = [&[0x81, 206, 0, 2][..], b"MCsv", &ssrc.0.to_be_bytes()].concat();
    assert!(
        world.receive_packets(address_at(&alice, PORT + 3))[0].ends_with(&picture_loss),
        "a new viewer needs a key frame"
    );
    assert_eq!(video(&mut world, ssrc), [address_at(&bob, PORT + 2)]);
    assert_eq!(video(&mut world, Ssrc(ssrc.0 ^ 1)), [], "with another SSRC");

    control(&mut world, &bob, &invite, MessageKind::MediaReceptionEndRequest);
    assert_eq!(video(&mut world, ssrc), [], "after bob has left");
    control(&mut world, &bob, &invite, MessageKind::ReceiveMediaRequest);
    control(&mut world, &alice, &ok, MessageKind::TransmissionEndRequest);
    assert_eq!(video(&mut world, ssrc), [], "after the end");
    assert_eq!(world.count(Counter::DroppedUnpermitted), 3);
}

#[test]
fn talking_without_the_floor_is_dropped_and_revoked() {
    let mut world = World::new();
    let [alice, bob] = ["alice", "bob"].map(|name| script(name, McPtt));
    let sdp = [alice.sdp(PORT, Some("mc_implicit_request")), bob.sdp(PORT, Some("mc_queueing"))];
    let ScriptedCall { alice, bob, invite, ok } = world.connect_with([alice, bob], ["", ""], [&sdp[0], &sdp[1]]);
    assert_eq!(
        world.forwarded_to(address_at(&alice, PORT), media_address(&ok, "audio"), &rtp(1, 1, 50)),
        [address_at(&bob, PORT)]
    );
    assert_eq!(world.forwarded_to(address_at(&bob, PORT), media_address(&invite, "audio"), &rtp(2, 1, 50)), []);
    let kinds: Vec<_> = world.receive_control(&bob).iter().map(|message| message.kind).collect();
    assert_eq!(kinds, [MessageKind::FloorTaken, MessageKind::FloorRevoke]);

    let request = ControlMessage::new(MessageKind::FloorQueuePositionRequest).write(Ssrc(1));
    (0..1000)
        .for_each(|_| world.send(address_at(&bob, PORT + 4), media_address(&invite, "application"), request.clone()));
    world.run(TICK);
    assert_eq!((world.receive_control(&bob).len(), world.count(Counter::DroppedControlFlood)), (32, 968));
}

#[test]
fn rtcp_crosses_between_a_leg_that_multiplexes_and_one_with_its_own_port() {
    let mut world = World::new();
    let [alice, bob] = ["alice", "bob"].map(|name| script(name, McPtt));
    let sdp = [alice.sdp(PORT, None) + "a=rtcp-mux\n", bob.sdp(PORT, None) + "a=rtcp:4009\n"];
    let ScriptedCall { alice, bob, invite, ok } = world.connect_with([alice, bob], ["", ""], [&sdp[0], &sdp[1]]);
    assert!(body_of(&ok).contains("a=rtcp-mux") && !body_of(&ok).contains("4009"));
    assert_eq!(
        world.forwarded_to(address_at(&alice, PORT), media_address(&ok, "audio"), RECEIVER_REPORT),
        [address_at(&bob, 4009)]
    );
    assert_eq!(
        world.forwarded_to(address_at(&bob, 4009), next_port(media_address(&invite, "audio")), RECEIVER_REPORT),
        [address_at(&alice, PORT)]
    );
}

#[test]
fn a_stream_latches_once_and_only_to_its_own_addresses() {
    let mut world = World::new();
    let [alice, bob] = ["alice", "bob"].map(|name| script(name, McPtt));
    let sdp = [alice.sdp(PORT, None).replace("192.0.2.10", "10.1.1.1"), bob.sdp(PORT, None)];
    let ScriptedCall { alice, bob, invite, ok } = world.connect_with([alice, bob], ["", ""], [&sdp[0], &sdp[1]]);
    let (up, packet) = (media_address(&ok, "audio"), rtp(1, 1, 50));
    let down = |world: &mut World| world.forwarded_to(address_at(&bob, PORT), media_address(&invite, "audio"), &packet);

    assert_eq!(down(&mut world), ["10.1.1.1:4000".parse().unwrap()]);
    assert_eq!(world.forwarded_to(address_at(&script("erin", McPtt), 7000), up, &packet), [], "a stranger");
    assert_eq!(world.forwarded_to(address_at(&alice, 7000), up, b"not RTP at all, no"), [], "not a valid packet");
    assert_eq!(world.forwarded_to(address_at(&alice, 7001), up, &packet), [address_at(&bob, PORT)], "from the NAT");
    assert_eq!(world.forwarded_to(address_at(&alice, 7002), up, &packet), [], "a second source");
    assert_eq!(down(&mut world), [address_at(&alice, 7001)]);
    assert_eq!((world.count(Counter::DroppedUnknownSource), world.count(Counter::DroppedInvalid)), (2, 1));
}

#[test]
fn after_a_change_of_port_the_stream_does_not_latch_to_late_packets_from_the_old_port() {
    let mut world = World::new();
    let ScriptedCall { mut alice, bob, invite, ok } = world.connect(["", ""]);
    let (up, packet) = (media_address(&ok, "audio"), rtp(1, 1, 50));
    assert_eq!(world.forwarded_to(address_at(&alice, PORT), up, &packet), [address_at(&bob, PORT)]);
    let moved = alice.sdp(5000, None);
    assert_eq!(media_address(&world.send_request(&mut alice, "INVITE", "", &moved), "audio"), up, "our port stays");
    (0..3).for_each(|_| assert_eq!(world.forwarded_to(address_at(&alice, PORT), up, &packet), []));
    assert_eq!(
        world.forwarded_to(address_at(&bob, PORT), media_address(&invite, "audio"), &packet),
        [address_at(&alice, 5000)]
    );
    assert_eq!(world.forwarded_to(address_at(&alice, 5000), up, &packet), [address_at(&bob, PORT)]);
}

#[test]
fn neither_ringing_nor_hold_runs_into_the_media_timeout() {
    let mut world = World::with_config(0, &[("[calls]", "[calls]\nmedia-timeout = '10s'")]);
    let (mut alice, mut bob) = (script("alice", McPtt), script("bob", McPtt));
    let sdp = alice.sdp(PORT, None);
    let invite = world.send_invite(&mut alice, &mut bob, "", &sdp);
    world.respond(&bob, &invite, "180 Ringing", "", "");
    world.run(Duration::from_secs(15));
    world.respond(&bob, &invite, "200 OK", "", &bob.sdp(PORT, None));
    alice.enter_dialog(world.receive_sip(&alice).last().unwrap());
    world.send_ack(&mut alice);
    assert!(
        body_of(&world.send_request(&mut alice, "UPDATE", "", &format!("{sdp}a=inactive\n"))).contains("a=inactive")
    );
    assert_eq!(world.forwarded_to(address_at(&bob, PORT), media_address(&invite, "audio"), &rtp(1, 1, 50)), []);
    world.run(Duration::from_secs(60));
    assert_eq!(label(&world.send_request(&mut alice, "UPDATE", "", &sdp)), "200");
    assert_eq!(
        world.forwarded_to(address_at(&bob, PORT), media_address(&invite, "audio"), &rtp(1, 1, 50)),
        [address_at(&alice, PORT)]
    );
}

#[test]
fn calls_share_ports_and_are_told_apart_by_the_peers_address() {
    let mut world = World::with_config(0, &[("20000-20039", "20000-20007")]);
    let calls = [0, 1, 2, 3].map(|number| {
        let [mut alice, bob] = ["alice", "bob"].map(|name| script(name, McPtt));
        alice.call_id = format!("call-{number}");
        let sdp = [alice.sdp(PORT + 10 * number, None), bob.sdp(PORT, None)];
        let ScriptedCall { alice, bob, invite, .. } = world.connect_with([alice, bob], ["", ""], [&sdp[0], &sdp[1]]);
        (address_at(&bob, PORT), media_address(&invite, "audio"), address_at(&alice, PORT + 10 * number))
    });
    for (from, to, expected) in calls {
        assert_eq!(world.forwarded_to(from, to, &rtp(1, 1, 50)), [expected]);
    }
    assert_eq!(world.controller.relay.streams(), 8);
}

/// The callee's media address differs from its SIP address, so the server cannot avoid the clash in the first offer.
#[test]
fn an_answer_that_would_make_two_streams_equal_is_offered_another_port() {
    let mut world = World::with_config(0, &[("20000-20039", "20000-20003")]);
    let mut received = Vec::new();
    for number in 0..2 {
        let (mut alice, mut bob) = (script("alice", McPtt), script("bob", McPtt));
        alice.call_id = format!("call-{number}");
        let sdp = alice.sdp(PORT, None).replace("192.0.2.10", &format!("192.0.2.9{number}"));
        let invite = world.send_invite(&mut alice, &mut bob, "", &sdp);
        // In the second call, the 200 is retransmitted after the re-INVITE has begun, and gets its own ACK.
        let answer = bob.sdp(PORT, None).replace("192.0.2.11", "192.0.2.99");
        (0..=number).for_each(|_| world.respond(&bob, &invite, "200 OK", "", &answer));
        received.extend([invite].into_iter().chain(world.receive_sip(&bob)));
    }
    let summary = received.iter().map(|request| match &*label(request) {
        "INVITE" => media_address(request, "audio").port().to_string(),
        method => format!("{method} {}", request.cseq()),
    });
    assert_eq!(summary.collect::<Vec<_>>(), ["20002", "ACK 1", "20002", "ACK 1", "20000", "ACK 1"]);
}

#[test]
fn sdp_that_names_the_relay_or_a_multicast_loopback_or_unspecified_address_is_refused() {
    for (address, port) in [("192.0.2.1", 20000), ("224.0.0.1", PORT), ("127.0.0.1", PORT), ("0.0.0.0", PORT)] {
        let (mut world, mut alice) = (World::new(), script("alice", McPtt));
        let invite = alice.invite("bob", "", &alice.sdp(port, None).replace("192.0.2.10", address));
        world.send_sip(&alice, &invite);
        assert!(world.receive_one(&alice).head().contains(&format!("the SDP names {address}:{port}, to which")));
    }
}
