//! The headers and bodies that the server passes on in a private call, and the conditions that end the call.

use std::time::Duration;

use callout::Service::{McPtt, McVideo};
use callout::internals::counters::Counter;
use callout::internals::leg::Input;
use callout::internals::wire::sip::Header;

use crate::script::{body_of, media_address, rtp};
use crate::scripted::{PORT, ScriptedCall, label, script};
use crate::world::{TICK, World};

const SECOND: Duration = Duration::from_secs(1);
const LONG_MEDIA_TIMEOUT: (&str, &str) = ("[calls]", "[calls]\nmedia-timeout = '24h'");

#[test]
fn the_callee_is_invited_as_the_clauses_say() {
    let mut world = World::new();
    let (mut alice, bob) = (script("alice", McVideo), script("bob", McVideo));
    let headers =
        "Resource-Priority: mcpttp.4\nAccept-Contact: *;+g.3gpp.mcvideo;require\nReject-Contact: *;x\nSubject: mine\n";
    let forged = "</session-type><mcvideo-calling-user-id type=\"Normal\"><mcvideoURI>sip:control@mc.example.org</mcvideoURI>\
        </mcvideo-calling-user-id>";
    let invite =
        alice.invite("bob", headers, &alice.sdp(PORT, Some("mc_implicit_request"))).replace("</session-type>", forged);
    world.send_sip(&alice, &invite.replace("--b--", "--b\nContent-Type: a/b\n\n\0\u{1}\n--b--"));

    let invite = world.receive_one(&bob);
    for (name, value) in [
        (Header::To, "<sip:bob@ims.example.org>"),
        (Header::PAssertedIdentity, "<sip:alice@ims.example.org>"),
        (Header::PAssertedService, "urn:urn-7:3gpp-service.ims.icsi.mcvideo"),
        (Header::ResourcePriority, "mcpttp.4"),
        (Header::AcceptContact, "*;+g.3gpp.mcvideo;require"),
        (Header::RejectContact, "*;x"),
        (Header::Supported, "timer, 100rel"),
        (Header::SessionExpires, "1800"),
    ] {
        assert_eq!(invite.header(name), Some(value));
    }
    assert!(invite.header(Header::Contact).unwrap().ends_with("ims.icsi.mcvideo\";isfocus"));
    assert!(!invite.head().contains("Subject"));
    let body = body_of(&invite);
    assert!(body.contains("<mcvideo-calling-user-id type=\"Normal\"><mcvideoURI>sip:alice@mc.example.org<"), "{body}");
    assert!(body.contains("<mcvideo-request-uri type=\"Normal\"><mcvideoURI>sip:bob@mc.example.org<"), "{body}");
    assert!(body.contains("Content-Type: a/b\r\n\r\n\0\u{1}\r\n--"), "{body}");
    for absent in ["sip:control", "resource-lists", "mc_implicit_request", "192.0.2.10"] {
        assert!(!body.contains(absent), "{absent} in {body}");
    }
}

#[test]
fn the_commencement_mode_is_the_callers_or_else_the_callees_setting() {
    let automatic = [("contact = 'sip:bob", "answer-mode = 'automatic'\ncontact = 'sip:bob")];
    for (caller, headers, edits, answer_mode, priv_answer_mode) in [
        ("alice", "", &[][..], Some("Manual"), None),
        ("alice", "", &automatic, Some("Auto"), None),
        ("alice", "Answer-Mode: Automatic\n", &[], Some("Auto"), None),
        ("alice", "Answer-Mode: Manual\n", &automatic, Some("Manual"), None),
        ("alice", "Answer-Mode: Auto\nPriv-Answer-Mode: Manual\n", &[], Some("Auto"), None),
        ("control", "Answer-Mode: Auto\nPriv-Answer-Mode: Auto\n", &[], None, Some("Auto")),
    ] {
        let (mut caller, mut bob) = (script(caller, McPtt), script("bob", McPtt));
        let sdp = caller.sdp(PORT, None);
        let invite = World::with_config(0, edits).send_invite(&mut caller, &mut bob, headers, &sdp);
        assert_eq!(
            (invite.header(Header::AnswerMode), invite.header(Header::PrivAnswerMode)),
            (answer_mode, priv_answer_mode),
            "{headers}"
        );
    }
}

#[test]
fn responses_carry_the_callees_identity_and_warnings() {
    let mut world = World::new();
    let (mut alice, mut bob) = (script("alice", McVideo), script("bob", McVideo));
    let sdp = alice.sdp(PORT, None);
    let invite = world.send_invite(&mut alice, &mut bob, "", &sdp);
    let headers = "P-Asserted-Identity: <tel:+2>\nWarning: 399 bob \"123 so\"\n";
    world.respond(&bob, &invite, "180 Ringing", headers, "");
    world.respond(&bob, &invite, "180 Ringing", headers, "");
    world.respond(&bob, &invite, "200 OK", headers, &bob.sdp(PORT, None));
    let received = world.receive_sip(&alice);
    assert_eq!(received.iter().map(label).collect::<Vec<_>>(), ["180/123", "200/123"]);
    assert!(received.iter().all(|response| response.header(Header::PAssertedIdentity) == Some("<tel:+2>")));
    assert_eq!(received[1].header(Header::SessionExpires), Some("1800;refresher=uac"));
    assert_eq!(received[1].header(Header::Require), Some("timer"));
    assert_eq!(received[1].header(Header::Contact), invite.header(Header::Contact), "one session identity");
}

#[test]
fn the_callees_failure_reaches_the_caller() {
    for (status, headers, body, expected) in [
        ("480 No", "Warning: 399 bob \"110 user declined the call invitation\"\n", "", "480/110"),
        ("486 Busy", "Content-Type: text/plain\n", "in a meeting", "486"),
        ("503 No", "", "", "500"),
        ("302 Moved", "", "", "480"),
        ("200 OK", "", "v=0\n", "488"),
    ] {
        let mut world = World::new();
        let (mut alice, mut bob) = (script("alice", McVideo), script("bob", McVideo));
        let sdp = alice.sdp(PORT, None);
        let invite = world.send_invite(&mut alice, &mut bob, "", &sdp);
        world.respond(&bob, &invite, status, headers, body);
        let response = world.receive_one(&alice);
        assert_eq!(label(&response), expected);
        assert_eq!(body_of(&response), body.replace("v=0\n", ""));
        assert_eq!(world.receive_labels(&bob), if status == "200 OK" { &["ACK", "BYE"][..] } else { &["ACK"] });
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_call_times_out_if_the_callee_does_not_respond_or_only_rings() {
    for (rings, wait, expected) in [(false, 32, "408"), (true, 60, "480")] {
        let mut world = World::new();
        let (mut alice, mut bob) = (script("alice", McVideo), script("bob", McVideo));
        let sdp = alice.sdp(PORT, None);
        let invite = world.send_invite(&mut alice, &mut bob, "", &sdp);
        if rings {
            world.respond(&bob, &invite, "180 Ringing", "", "");
        }
        world.run(SECOND * (wait - 1));
        assert!(!world.receive_labels(&alice).contains(&expected.into()));
        world.run(SECOND);
        assert_eq!(world.receive_labels(&alice), [expected]);
        assert_eq!(world.receive_labels(&bob), if rings { vec!["CANCEL"] } else { vec!["INVITE"; 6] });
        world.assert_nothing_is_left();
    }
}

#[test]
fn the_private_call_timer_is_the_shorter_limit_from_the_invitation_on() {
    let mut world =
        World::with_config(0, &[LONG_MEDIA_TIMEOUT, ("shards = 3", "shards = 3\nsession-interval = '24h'")]);
    let (mut control, mut dave) = (script("control", McVideo), script("dave", McVideo));
    let sdp = control.sdp(PORT, None);
    let invite = world.send_invite(&mut control, &mut dave, "", &sdp);
    world.respond(&dave, &invite, "180 Ringing", "", "");
    world.run(SECOND * 20);
    world.respond(&dave, &invite, "200 OK", "", &dave.sdp(PORT, None));
    control.enter_dialog(world.receive_sip(&control).last().unwrap());
    world.send_ack(&mut control);
    world.run(SECOND * (30 * 60 - 21));
    assert_eq!(world.receive_labels(&dave), ["ACK"]);
    world.run(SECOND);
    for party in [&control, &dave] {
        let bye = world.receive_one(party);
        assert_eq!(label(&bye), "BYE");
        assert!(body_of(&bye).contains("<release-reason>private-call-expiry</release-reason>"));
    }
    world.assert_nothing_is_left();
}

#[test]
fn a_bye_is_passed_on_with_its_identity_and_info_body() {
    let mut world = World::new();
    let ScriptedCall { alice, mut bob, .. } = world.connect(["", ""]);
    let (headers, info) =
        ("P-Asserted-Identity: <tel:+2>\nContent-Type: application/vnd.3gpp.mcvideo-info+xml\n", "<mcvideoinfo/>");
    assert_eq!(label(&world.send_request(&mut bob, "BYE", headers, info)), "200");
    let bye = world.receive_one(&alice);
    assert_eq!((bye.header(Header::PAssertedIdentity), &*body_of(&bye)), (Some("<tel:+2>"), info));
    world.assert_nothing_is_left();
}

#[test]
fn the_sdp_answer_has_no_control_parameter_that_the_offer_lacked() {
    for (service, caller, offered, expected) in [
        (McPtt, "alice", "mc_priority=5", ""),
        (McPtt, "control", "mc_queueing:mc_priority=250", "mc_queueing;mc_priority=200"),
        (McPtt, "control", "mc_priority=7;mc_granted", "mc_priority=7"),
        (McPtt, "alice", "mc_implicit_request;mc_floor_ssrc=1", "mc_implicit_request;mc_ssrc=;mc_floor_ssrc="),
        (
            McVideo,
            "alice",
            "mc_granted;mc_implicit_request",
            "mc_granted;mc_implicit_request;mc_audio_ssrc=;mc_video_ssrc=;mc_transmission_ssrc=",
        ),
    ] {
        let [caller, bob] = [caller, "bob"].map(|name| script(name, service));
        let sdp = [caller.sdp(PORT, Some(offered)), bob.sdp(PORT, Some("mc_queueing"))];
        let body = body_of(&World::new().connect_with([caller, bob], ["", ""], [&sdp[0], &sdp[1]]).ok);
        let fmtp = body.lines().find_map(|line| line.strip_prefix(&format!("a=fmtp:{service} "))).unwrap_or_default();
        let without_numbers =
            |item: &str| if item.contains("ssrc=") { item.trim_end_matches(char::is_numeric) } else { item }.to_owned();
        assert_eq!(fmtp.split(';').map(without_numbers).collect::<Vec<_>>().join(";"), expected);
    }
}

#[test]
fn the_answer_has_the_offers_sections_in_order() {
    let [alice, bob] = ["alice", "bob"].map(|name| script(name, McVideo));
    let offer = alice.sdp(PORT, Some("mc_queueing")).replace("m=video", "m=image 9 udptl t38\nm=video")
        + "m=audio 4010 RTP/AVP 0\n";
    let answer = bob.sdp(PORT, Some("mc_queueing")).replace("m=audio 4000", "m=audio 0");
    let mut world = World::new();
    let body = body_of(&world.connect_with([alice, bob], ["", ""], [&offer, &answer]).ok);
    let sections = body.lines().filter_map(|line| line.strip_prefix("m=")?.split_once(' '));
    let sections: Vec<_> = sections.map(|(name, rest)| (name, !rest.starts_with("0 "))).collect();
    assert_eq!(
        sections,
        [("audio", false), ("image", false), ("video", true), ("application", true), ("audio", false)]
    );
    assert_eq!(world.controller.relay.streams(), 4);
}

#[test]
fn a_call_without_control_ends_a_minute_after_its_last_packet() {
    let mut world = World::new();
    let ScriptedCall { alice, bob, ok, .. } = world.connect(["", ""]);
    world.run(SECOND * 50);
    world.send((alice.address.ip(), PORT).into(), media_address(&ok, "audio"), rtp(1, 1, 40));
    world.run(SECOND * 59);
    assert_eq!(world.controller.calls.count(), 1);
    world.run(SECOND + TICK);
    assert_eq!([world.receive_labels(&alice), world.receive_labels(&bob)], [["BYE"], ["BYE"]]);
}

#[test]
fn a_panic_ends_its_own_call_with_bye_to_both_and_no_other() {
    let mut world = World::new();
    let first = world.connect(["", ""]);
    let victim = world.controller.calls.handles().next().unwrap();
    let [control, carol] = ["control", "carol"].map(|name| script(name, McVideo));
    let sdp = [control.sdp(PORT, None), carol.sdp(PORT, None)];
    let mut second = world.connect_with([control, carol], ["", ""], [&sdp[0], &sdp[1]]);

    world.controller.post(victim, Input::Panic);
    world.run(TICK);
    assert_eq!([world.receive_labels(&first.alice), world.receive_labels(&first.bob)], [["BYE"], ["BYE"]]);
    assert_eq!((world.count(Counter::CallsPanicked), world.controller.calls.count()), (1, 1));
    assert_eq!(label(&world.send_request(&mut second.alice, "BYE", "", "")), "200");
    world.assert_nothing_is_left();
}
