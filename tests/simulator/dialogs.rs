//! SIP dialogs under field conditions: crossing messages, retransmissions, route sets and session timers.

use std::time::Duration;

use callout::Service::McVideo;
use callout::internals::wire::sip::{Header, Message};

use crate::script::{Script, body_of};
use crate::scripted::{PORT, ScriptedCall, label, script};
use crate::world::{World, address_of};

const SECOND: Duration = Duration::from_secs(1);
const SHORT_SESSION: &str = "Session-Expires: 90\n";

fn world_with_long_media_timeout() -> World {
    World::with_config(0, &[("[calls]", "[calls]\nmedia-timeout = '24h'")])
}

fn start_ringing_call(world: &mut World) -> (Script, Script, Message) {
    let (mut alice, mut bob) = (script("alice", McVideo), script("bob", McVideo));
    let sdp = alice.sdp(PORT, None);
    let invite = world.send_invite(&mut alice, &mut bob, "", &sdp);
    world.respond(&bob, &invite, "180 Ringing", "", "");
    assert_eq!(world.receive_labels(&alice), ["180"]);
    (alice, bob, invite)
}

fn cancel(world: &mut World, alice: &mut Script, bob: &Script) {
    let cancel = alice.request("CANCEL", "", "");
    world.send_sip(alice, &cancel);
    assert_eq!(world.receive_labels(alice), ["200 to CANCEL", "487"]);
    let cancel = world.receive_one(bob);
    assert_eq!(label(&cancel), "CANCEL");
    world.respond(bob, &cancel, "200 OK", "", "");
}

fn sdp_version_of(message: &Message) -> u32 {
    body_of(message).lines().find(|line| line.starts_with("o=")).unwrap().split(' ').nth(2).unwrap().parse().unwrap()
}

#[test]
fn a_200_that_crosses_our_cancel_gets_ack_and_bye_along_its_route() {
    let mut world = World::new();
    let (mut alice, bob, invite) = start_ringing_call(&mut world);
    cancel(&mut world, &mut alice, &bob);
    let proxy = script("proxy", McVideo);
    let route = format!("<sip:{};lr>", proxy.address);
    world.respond(&bob, &invite, "200 OK", &format!("Record-Route: {route}\n"), &bob.sdp(PORT, None));
    let received = world.receive_sip(&proxy);
    assert_eq!(received.iter().map(label).collect::<Vec<_>>(), ["ACK", "BYE"]);
    assert!(received.iter().all(|request| request.header(Header::Route) == Some(&route)));
    world.assert_nothing_is_left();
}

#[test]
fn a_487_that_is_retransmitted_after_the_call_has_ended_gets_an_ack_each_time() {
    let mut world = World::new();
    let (mut alice, bob, invite) = start_ringing_call(&mut world);
    cancel(&mut world, &mut alice, &bob);
    assert_eq!(world.controller.calls.count(), 0);
    (0..2).for_each(|_| world.respond(&bob, &invite, "487 Terminated", "", ""));
    assert_eq!(world.receive_labels(&bob), ["ACK", "ACK"]);
}

#[test]
fn our_cancel_waits_for_a_provisional_response() {
    let mut world = World::new();
    let (mut alice, mut bob) = (script("alice", McVideo), script("bob", McVideo));
    let sdp = alice.sdp(PORT, None);
    let invite = world.send_invite(&mut alice, &mut bob, "", &sdp);
    let cancel = alice.request("CANCEL", "", "");
    world.send_sip(&alice, &cancel);
    assert_eq!(world.receive_labels(&bob), [""; 0]);
    world.respond(&bob, &invite, "100 Trying", "", "");
    assert_eq!(world.receive_labels(&bob), ["CANCEL"]);
}

#[test]
fn a_100_goes_to_the_caller_only_if_no_other_response_is_sent_within_200_ms() {
    let mut world = World::new();
    start_ringing_call(&mut world);
    world.run(SECOND);
    assert!(!world.sent.iter().any(|packet| packet.bytes.starts_with(b"SIP/2.0 100")));

    let (mut control, mut carol) = (script("control", McVideo), script("carol", McVideo));
    let sdp = control.sdp(PORT, None);
    world.send_invite(&mut control, &mut carol, "", &sdp);
    world.run(SECOND / 5);
    assert!(world.receive_packets(control.address)[0].starts_with(b"SIP/2.0 100"));
}

#[test]
fn a_retransmitted_invite_makes_no_second_call_even_after_its_transaction_has_ended() {
    let mut world = world_with_long_media_timeout();
    let mut again = script("alice", McVideo);
    let invite = again.invite("bob", "", &again.sdp(PORT, None));
    let ScriptedCall { alice, bob, .. } = world.connect(["", ""]);
    world.send_sip(&alice, &invite);
    assert_eq!(world.receive_labels(&alice), [""; 0]);
    world.run(SECOND * 40);
    world.send_sip(&alice, &invite);
    assert_eq!((world.receive_labels(&alice), world.receive_labels(&bob)), (vec!["482".into()], vec![]));
    assert_eq!(world.controller.calls.count(), 1);
}

#[test]
fn a_bye_before_the_ack_is_accepted() {
    let mut world = World::new();
    let (mut alice, bob, invite) = start_ringing_call(&mut world);
    world.respond(&bob, &invite, "200 OK", "", &bob.sdp(PORT, None));
    alice.enter_dialog(&world.receive_one(&alice));
    assert_eq!(label(&world.send_request(&mut alice, "BYE", "", "")), "200");
    assert_eq!(world.receive_labels(&bob), ["ACK", "BYE"]);
    world.assert_nothing_is_left();
    assert_eq!(world.receive_labels(&alice), [""; 0], "the 200 is no longer repeated");
}

#[test]
fn an_unacknowledged_200_is_retransmitted_at_most_t2_apart_and_then_ends_the_call() {
    let mut world = World::new();
    let (alice, bob, invite) = start_ringing_call(&mut world);
    world.respond(&bob, &invite, "200 OK", "", &bob.sdp(PORT, None));
    world.run(Duration::from_millis(31_900));
    // The 200 is sent at 0, 0.5, 1.5, 3.5 and 7.5 s, and then every 4 s.
    assert_eq!(world.receive_labels(&alice), ["200"; 11]);
    world.run(Duration::from_millis(200));
    assert_eq!([world.receive_labels(&alice), world.receive_labels(&bob)], [&["BYE"][..], &["ACK", "BYE"]]);
}

#[test]
fn a_second_forks_200_is_acknowledged_and_hung_up() {
    let mut world = World::new();
    let ScriptedCall { bob, invite, .. } = world.connect(["", ""]);
    let fork = script("fork", McVideo);
    world.respond(&fork, &invite, "200 OK", "", &fork.sdp(PORT, None));
    assert_eq!((world.receive_labels(&fork), world.receive_labels(&bob)), (vec!["ACK".into(), "BYE".into()], vec![]));
    assert_eq!(world.controller.calls.count(), 1);
}

#[test]
fn a_bye_with_guessed_tags_ends_no_call() {
    let mut world = World::new();
    let ScriptedCall { mut alice, bob, ok, invite } = world.connect(["", ""]);
    let (tag, bobs_tag) = (ok.tag_of_to().unwrap(), invite.tag_of_from());
    let guessed = format!("{}.1234", tag.rsplit_once('.').unwrap().0);
    for (from, to) in [(tag, &*guessed), (tag, bobs_tag), (tag, "x"), ("alice-tag", "other"), ("alice-call", "other")] {
        let bye = alice.request("BYE", "", "").replace(from, to);
        world.send_sip(&alice, &bye);
        assert_eq!(world.receive_labels(&alice), ["481"], "{to}");
    }
    assert_eq!((world.controller.calls.count(), world.receive_labels(&bob).len()), (1, 0));
}

#[test]
fn the_route_set_of_the_first_200_holds_for_every_later_request() {
    let mut world = world_with_long_media_timeout();
    let (mut alice, bob, invite) = start_ringing_call(&mut world);
    let near = script("proxy", McVideo);
    let routes = [format!("<sip:{};lr>", near.address), format!("<sip:{};lr>", address_of("erin"))];
    let headers = format!("Record-Route: {}, {}\nSession-Expires: 90;refresher=uac\n", routes[1], routes[0]);
    let ok = bob.response(&invite, "200 OK", &headers, &bob.sdp(PORT, None));
    world.send_sip(&bob, &ok);
    alice.enter_dialog(&world.receive_one(&alice));
    world.send_ack(&mut alice);
    world.run(SECOND * 45);
    let mut received = world.receive_sip(&near);
    world.respond(&bob, &received[1], "200 OK", "", &bob.sdp(PORT, None));
    world.send_request(&mut alice, "BYE", "", "");
    received.extend(world.receive_sip(&near));
    let summary: Vec<_> = received.iter().map(|request| format!("{} {}", request.cseq(), label(request))).collect();
    assert_eq!(summary, ["1 ACK", "2 INVITE", "2 ACK", "3 BYE"]);
    assert!(received.iter().all(|request| request.list(Header::Route).eq(&routes)));
}

#[test]
fn a_session_lives_while_it_is_refreshed_and_ends_when_it_is_not() {
    let mut world = world_with_long_media_timeout();
    let ScriptedCall { mut alice, bob, ok, .. } = world.connect([SHORT_SESSION, ""]);
    assert_eq!(ok.header(Header::SessionExpires), Some("90;refresher=uac"));
    let (headers, sdp) = (format!("Supported: timer\n{SHORT_SESSION}"), alice.sdp(PORT, None));
    for (method, body) in [("UPDATE", ""), ("INVITE", &*sdp), ("UPDATE", &*sdp)] {
        world.run(SECOND * 45);
        let response = world.send_request(&mut alice, method, &headers, body);
        assert_eq!(label(&response), "200");
        assert_eq!(body_of(&response), if body.is_empty() { String::new() } else { body_of(&ok) });
        if method == "INVITE" {
            world.send_ack(&mut alice);
        }
    }
    world.run(SECOND * 59);
    assert_eq!(world.controller.calls.count(), 1);
    world.run(SECOND);
    assert_eq!([world.receive_labels(&alice), world.receive_labels(&bob)], [["BYE"], ["BYE"]]);
}

#[test]
fn our_refresh_uses_update_if_allowed_and_408_or_481_ends_the_call() {
    for (allow, method, status, survives) in [
        ("Allow: UPDATE\n", "UPDATE", "200 OK", true),
        ("Allow: UPDATE\n", "UPDATE", "481 Gone", false),
        ("", "INVITE", "408 Timeout", false),
        ("", "INVITE", "500 Later", true),
    ] {
        let mut world = world_with_long_media_timeout();
        let ScriptedCall { alice, bob, .. } =
            world.connect(["", &format!("{allow}Session-Expires: 90;refresher=uac\n")]);
        world.run(SECOND * 45);
        let refresh = world.receive_one(&bob);
        assert_eq!(label(&refresh), method);
        world.respond(&bob, &refresh, status, "", "");
        assert_eq!(world.receive_labels(&alice).is_empty(), survives, "{status}");
    }
}

#[test]
fn a_callee_that_wants_a_longer_session_is_invited_again() {
    let mut world = World::new();
    let (alice, bob, invite) = start_ringing_call(&mut world);
    world.respond(&bob, &invite, "422 Too Small", "Min-SE: 3600\n", "");
    let received = world.receive_sip(&bob);
    assert_eq!(received.iter().map(label).collect::<Vec<_>>(), ["ACK", "INVITE"]);
    assert_eq!((received[1].header(Header::SessionExpires), received[1].cseq()), (Some("3600"), 2));
    world.respond(&bob, &received[1], "200 OK", "", &bob.sdp(PORT, None));
    assert_eq!(world.receive_labels(&alice), ["200"]);
}

#[test]
fn glare_gets_491_and_our_retry_waits_as_the_owner_of_the_call_id() {
    for method in ["INVITE", "UPDATE"] {
        let mut world = world_with_long_media_timeout();
        let ScriptedCall { mut bob, .. } = world.connect(["", "Session-Expires: 90;refresher=uac\n"]);
        world.run(SECOND * 45);
        let (ours, sdp) = (world.receive_one(&bob), bob.sdp(PORT, None));
        assert_eq!(label(&world.send_request(&mut bob, method, "", &sdp)), "491");
        if method == "INVITE" {
            world.send_ack(&mut bob);
        }
        world.respond(&bob, &ours, "491 Pending", "", "");
        world.run(SECOND * 2);
        assert_eq!(world.receive_labels(&bob), ["ACK"]);
        world.run(SECOND * 2);
        let retry = world.receive_sip(&bob).remove(0);
        assert_eq!((label(&retry), retry.cseq()), ("INVITE".into(), 3));
        world.respond(&bob, &retry, "200 OK", "", &sdp);
        world.run(SECOND * 40);
        assert_eq!(world.controller.calls.count(), 1);
    }
}

#[test]
fn our_sdp_version_rises_exactly_when_our_text_changes() {
    let mut world = World::new();
    let ScriptedCall { mut alice, ok, .. } = world.connect(["", ""]);
    let (sdp, first) = (alice.sdp(PORT, None), sdp_version_of(&ok));
    let held = sdp.replace("t=0 0\n", "t=0 0\na=sendonly\n");
    for (offer, expected) in
        [(&sdp, Some(0)), (&sdp.replace("H264", "VP8"), None), (&held, Some(1)), (&held, Some(1)), (&sdp, Some(2))]
    {
        let response = world.send_request(&mut alice, "INVITE", "", offer);
        assert_eq!((label(&response) == "200").then(|| sdp_version_of(&response) - first), expected, "{offer}");
        world.send_ack(&mut alice);
    }
}
