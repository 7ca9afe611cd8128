//! The set-up, refresh and release of a pre-established session, and the state machine of TS 24.380 9.3.2.

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::Action;
use callout::internals::wire::control::Kind::{Connect, Disconnect, FloorIdle};
use callout::internals::wire::control::session;
use callout::internals::wire::sip::Name;

use super::world;
use crate::clients::{A_WHILE, SECOND, to};
use crate::groups::id;
use crate::script::{body_of, media_address};
use crate::scripted::{PORT, label};

#[test]
fn a_session_is_set_up_or_refused() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[], service, &[], &[]);
        let ok = world.line("alice", service).ok;
        assert!(ok.lists(Name::Supported, "norefersub") && ok.lists(Name::Require, "timer"));
        assert!(ok.header(Name::PAssertedIdentity).unwrap().contains("-session@mc.example.org"));
        assert_eq!((world.node.session_handles.count(), world.node.active_calls()), (1, 0));
    }
    let full = ("established = 100", "established = 0");
    for (edits, from, to, expected) in [
        (&[][..], "-session@mc", "-sessions@mc", "404"),
        (&[], "Identity: <sip:alice@", "Identity: <sip:stranger@", "403/100"),
        (&[], "AMR-WB", "PCMU", "488"),
        (&[], "m=application 4004", "m=application 0", "488"),
        (&[], "Supported: timer", "Session-Expires: 60\nSupported: timer", "422"),
        (&[full], "", "", "500"),
    ] {
        let mut world = world(edits, McPtt, &[], &[]);
        let (_, response) = world.ask_for_session("alice", McPtt, |invite| invite.replacen(from, to, 1));
        assert_eq!(label(&response), expected, "{to}");
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_session_takes_no_room_from_calls_and_a_users_oldest_makes_way() {
    let mut world = world(&[("max-calls = 64", "max-calls = 1"), ("20039", "20999")], McPtt, &[], &["bob", "carol"]);
    (0..64).for_each(|_| drop(world.line("alice", McPtt)));
    world.dial("bob", to(McPtt, "carol"));
    assert_eq!(world.story("bob"), "Connected");
    let (dialog, _) = world.ask_for_session("control", McPtt, |invite| invite);
    assert_eq!((world.node.session_handles.count(), world.hear_labels(&dialog).len()), (65, 0));
    let mut alice = crate::scripted::script("alice", McPtt).towards("sip:mcptt-session@mc.example.org", "one-more");
    let invite =
        alice.request("INVITE", "P-Asserted-Identity: <sip:alice@ims.example.org>\n", &alice.sdp(PORT, Some("")));
    world.say(&alice, &invite);
    let mut labels = world.hear_labels(&alice);
    labels.sort();
    assert_eq!((labels, world.node.session_handles.count()), (vec!["200".to_owned(), "BYE".to_owned()], 65));
}

#[test]
fn a_session_that_is_not_refreshed_expires_and_a_clients_lasts() {
    let mut world = world(&[("shards = 3", "shards = 3\nsession-interval = '90s'")], McPtt, &["bob"], &[]);
    world.line("alice", McPtt);
    world.run(SECOND * 4000);
    assert_eq!(world.node.session_handles.count(), 1);
    assert!(!world.requests_of("bob").contains("INVITE") && world.requests_of("bob").contains("UPDATE"));
}

#[test]
fn between_calls_a_session_can_be_moved_and_keeps_its_ports() {
    let mut world = world(&[], McPtt, &[], &["bob"]);
    let mut line = world.line("alice", McPtt);
    let [moved, unusable] = [line.dialog.sdp(PORT + 10, Some("mc_queueing")), line.dialog.sdp(PORT, None)];
    assert_eq!(label(&world.ask(&mut line.dialog, "UPDATE", "", &unusable)), "488");
    let ok = world.ask(&mut line.dialog, "UPDATE", "", &moved);
    assert_eq!(media_address(&ok, "audio"), media_address(&line.ok, "audio"));
    world.dial("bob", to(McPtt, "alice"));
    assert_eq!(
        (line.control(&mut world).len(), world.receive((line.dialog.address.ip(), PORT + 14).into()).len()),
        (0, 1)
    );
}

#[test]
fn connect_is_repeated_until_it_is_acknowledged_and_the_floor_waits_for_that() {
    let mut world = world(&[], McPtt, &[], &["bob"]);
    let line = world.line("alice", McPtt);
    world.dial("bob", to(McPtt, "alice"));
    world.run(SECOND / 2);
    let connects = line.control(&mut world);
    assert_eq!(
        (connects.len(), connects[0].kind, connects[0].get(session::INVITING_USER)),
        (3, Connect, Some(id("bob")))
    );
    assert_eq!((world.story("bob"), world.hear_labels(&line.dialog).len()), (String::new(), 0));
    line.acknowledge(&mut world, 0);
    assert_eq!((line.kinds(&mut world), &*world.story("bob")), (vec![FloorIdle], "Connected"));

    world.does("bob", Action::HangUp);
    world.run(SECOND * 10);
    let farewells = line.control(&mut world);
    assert!(farewells.len() == 16 && farewells.iter().all(|message| message.kind == Disconnect));
    assert_eq!(farewells[0].get(session::SESSION_IDENTITY), connects[0].get(session::SESSION_IDENTITY));
    assert_eq!((&*world.hear_labels(&line.dialog)[0], world.node.session_handles.count()), ("BYE", 0));
}

#[test]
fn a_refused_connect_is_followed_by_a_disconnect_with_its_cause() {
    for (code, cause, status) in [(1, Some(0), "486"), (2, None, "480"), (3, Some(1), "488"), (5, Some(3), "480")] {
        let mut world = world(&[], McVideo, &[], &["bob"]);
        let line = world.line("alice", McVideo);
        world.dial("bob", to(McVideo, "alice"));
        line.control(&mut world);
        line.acknowledge(&mut world, code);
        let farewell = line.control(&mut world).remove(0);
        assert_eq!((farewell.kind, farewell.get(session::REASON_CAUSE)), (Disconnect, cause));
        assert!(world.story("bob").contains(status));

        world.dial("bob", to(McVideo, "alice"));
        assert_eq!(world.hear_labels(&line.dialog), ["INVITE"], "while it is closing, a call comes on demand");
    }
}

#[test]
fn a_dead_session_is_released_and_its_call_comes_on_demand() {
    for options in [to(McPtt, "bob"), crate::groups::adhoc(McPtt, &["bob"])] {
        let mut world = world(&[], McPtt, &["bob"], &["alice"]);
        world.remove_client("bob");
        world.add_client("bob", |_| ());
        world.dial("alice", options);
        world.run(SECOND * 4);
        assert_eq!((&*world.story("alice"), world.node.session_handles.count()), ("Connected", 0));
        world.close_all(&["alice", "bob"]);
    }
}

#[test]
fn releasing_the_session_ends_its_call_or_cancels_it() {
    for (mode, expected) in [
        ("Auto", "Incoming(Automatic) Connected Ended(the other side hung up)"),
        ("Manual", "Incoming(Manual) Ended(the caller gave up)"),
    ] {
        let mut world = world(&[], McPtt, &[], &["bob"]);
        let mut line = world.line("alice", McPtt);
        let refer = line.refer(&[("bob", &format!("Answer-Mode={mode}&amp;"))], super::PRIVATE);
        assert_eq!(line.send(&mut world, &refer), "200");
        assert_eq!(label(&world.ask(&mut line.dialog, "BYE", "", "")), "200");
        assert_eq!(world.story("bob"), expected);
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_manual_call_rings_by_reinvite_and_an_emergency_replaces_the_session() {
    let mut world = world(&[], McVideo, &[], &["bob"]);
    let line = world.line("alice", McVideo);
    world.dial("bob", to(McVideo, "alice").answer_mode(callout::AnswerMode::Manual));
    let invite = world.hear_one(&line.dialog);
    assert!(invite.call_id() == line.dialog.call_id && invite.header(Name::AnswerMode).is_none());
    assert!(body_of(&invite).contains("sip:bob@mc.example.org"));
    world.respond(&line.dialog, &invite, "180 Ringing", "", "");
    world.run(SECOND * 40);
    world.respond(&line.dialog, &invite, "200 OK", "", &line.dialog.sdp(PORT, Some("mc_queueing")));
    assert_eq!(line.kinds(&mut world), [Connect]);
    line.acknowledge(&mut world, 0);
    assert_eq!(world.story("bob"), "Ringing Connected");
    world.does("bob", Action::HangUp);
    line.acknowledge(&mut world, 0);
    world.hear(&line.dialog);

    world.dial("bob", to(McVideo, "alice").emergency());
    let invite = world.hear_one(&line.dialog);
    let replaces = format!("{};to-tag=alice-tag;from-tag={}", line.dialog.call_id, line.ok.tag_of_to().unwrap());
    assert_eq!(invite.header(Name::Replaces), Some(&*replaces));
    world.respond(&line.dialog, &invite, "481 Gone", "", "");
    world.run(A_WHILE);
    let again = world.hear(&line.dialog).pop().unwrap();
    assert!(label(&again) == "INVITE" && again.header(Name::Replaces).is_none(), "a lost session costs no emergency");
}

#[test]
fn one_who_leaves_before_its_connect_is_acknowledged_gets_a_disconnect_too() {
    let mut world = world(&[], McPtt, &[], &["bob"]);
    let mut line = world.line("alice", McPtt);
    world.dial("bob", to(McPtt, "alice"));
    let own = line.ok.uri_in(Name::Contact).unwrap().to_owned();
    let leave = line.leave(&own);
    assert_eq!((&*line.send(&mut world, &leave), line.kinds(&mut world)), ("200", vec![Connect, Disconnect]));
}

#[test]
fn a_session_that_does_not_ring_is_given_up_in_time_for_an_invite() {
    let mut world = world(&[], McPtt, &[], &["bob"]);
    let line = world.line("alice", McPtt);
    world.dial("bob", to(McPtt, "alice").answer_mode(callout::AnswerMode::Manual));
    world.run(SECOND * 8);
    assert!(world.hear(&line.dialog).iter().any(|message| label(message) == "INVITE" && message.tag_of_to().is_none()));
}

#[test]
fn a_protected_call_to_a_session_in_clear_comes_on_demand() {
    let mut world = world(&[], McPtt, &[], &[]);
    let (line, mut bob) = (world.line("alice", McPtt), crate::scripted::script("bob", McPtt));
    let sdp = bob
        .sdp(PORT, Some("mc_queueing"))
        .replace("t=0 0", "t=0 0\na=key-mgmt:mikey AQID")
        .replace("RTP/AVP", "RTP/SAVP");
    let invite = bob.invite("alice", "", &sdp);
    world.say(&bob, &invite);
    assert!(body_of(&world.hear_one(&line.dialog)).contains("a=key-mgmt:mikey AQID"));
}
