//! The set-up, refresh and release of a pre-established session, and the state machine of TS 24.380 9.3.2.

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::Action;
use callout::internals::wire::control::MessageKind::{Connect, Disconnect, FloorIdle};
use callout::internals::wire::control::session;
use callout::internals::wire::sip::Header;

use super::world;
use crate::clients::{SECOND, SHORT_WAIT, private_call_to};
use crate::groups::mc_id;
use crate::script::{body_of, media_address};
use crate::scripted::{PORT, label};

#[test]
fn a_session_is_set_up_or_refused() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[], service, &[], &[]);
        let ok = world.scripted_session("alice", service).ok;
        assert!(ok.has_list_item(Header::Supported, "norefersub") && ok.has_list_item(Header::Require, "timer"));
        assert!(ok.header(Header::PAssertedIdentity).unwrap().contains("-session@mc.example.org"));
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
        let (_, response) = world.request_session("alice", McPtt, |invite| invite.replacen(from, to, 1));
        assert_eq!(label(&response), expected, "{to}");
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_session_uses_no_call_slot_and_a_users_oldest_session_is_released_at_the_limit() {
    let mut world = world(&[("max-calls = 64", "max-calls = 1"), ("20039", "20999")], McPtt, &[], &["bob", "carol"]);
    (0..64).for_each(|_| drop(world.scripted_session("alice", McPtt)));
    world.dial("bob", private_call_to(McPtt, "carol"));
    assert_eq!(world.event_summary("bob"), "Connected");
    let (dialog, _) = world.request_session("control", McPtt, |invite| invite);
    assert_eq!((world.node.session_handles.count(), world.receive_labels(&dialog).len()), (65, 0));
    let mut alice =
        crate::scripted::script("alice", McPtt).new_dialog_to("sip:mcptt-session@mc.example.org", "one-more");
    let invite =
        alice.request("INVITE", "P-Asserted-Identity: <sip:alice@ims.example.org>\n", &alice.sdp(PORT, Some("")));
    world.send_sip(&alice, &invite);
    let mut labels = world.receive_labels(&alice);
    labels.sort();
    assert_eq!((labels, world.node.session_handles.count()), (vec!["200".to_owned(), "BYE".to_owned()], 65));
}

#[test]
fn a_session_expires_unless_its_client_refreshes_it() {
    let mut world = world(&[("shards = 3", "shards = 3\nsession-interval = '90s'")], McPtt, &["bob"], &[]);
    world.scripted_session("alice", McPtt);
    world.run(SECOND * 4000);
    assert_eq!(world.node.session_handles.count(), 1);
    assert!(!world.requests_of("bob").contains("INVITE") && world.requests_of("bob").contains("UPDATE"));
}

#[test]
fn between_calls_a_session_can_be_moved_and_keeps_its_ports() {
    let mut world = world(&[], McPtt, &[], &["bob"]);
    let mut session = world.scripted_session("alice", McPtt);
    let [moved, unusable] = [session.dialog.sdp(PORT + 10, Some("mc_queueing")), session.dialog.sdp(PORT, None)];
    assert_eq!(label(&world.send_request(&mut session.dialog, "UPDATE", "", &unusable)), "488");
    let ok = world.send_request(&mut session.dialog, "UPDATE", "", &moved);
    assert_eq!(media_address(&ok, "audio"), media_address(&session.ok, "audio"));
    world.dial("bob", private_call_to(McPtt, "alice"));
    assert_eq!(
        (
            session.receive_control(&mut world).len(),
            world.receive_packets((session.dialog.address.ip(), PORT + 14).into()).len()
        ),
        (0, 1)
    );
}

#[test]
fn connect_is_retransmitted_until_it_is_acknowledged_and_floor_control_waits_for_the_acknowledgement() {
    let mut world = world(&[], McPtt, &[], &["bob"]);
    let session = world.scripted_session("alice", McPtt);
    world.dial("bob", private_call_to(McPtt, "alice"));
    world.run(SECOND / 2);
    let connects = session.receive_control(&mut world);
    assert_eq!(
        (connects.len(), connects[0].kind, connects[0].get(session::INVITING_USER)),
        (3, Connect, Some(mc_id("bob")))
    );
    assert_eq!((world.event_summary("bob"), world.receive_labels(&session.dialog).len()), (String::new(), 0));
    session.acknowledge(&mut world, 0);
    assert_eq!(
        (session.receive_control_kinds(&mut world), &*world.event_summary("bob")),
        (vec![FloorIdle], "Connected")
    );

    world.act_in_latest_call("bob", Action::HangUp);
    world.run(SECOND * 10);
    let disconnects = session.receive_control(&mut world);
    assert!(disconnects.len() == 16 && disconnects.iter().all(|message| message.kind == Disconnect));
    assert_eq!(disconnects[0].get(session::SESSION_IDENTITY), connects[0].get(session::SESSION_IDENTITY));
    assert_eq!((&*world.receive_labels(&session.dialog)[0], world.node.session_handles.count()), ("BYE", 0));
}

#[test]
fn a_refused_connect_is_followed_by_a_disconnect_with_its_cause() {
    for (code, cause, status) in [(1, Some(0), "486"), (2, None, "480"), (3, Some(1), "488"), (5, Some(3), "480")] {
        let mut world = world(&[], McVideo, &[], &["bob"]);
        let session = world.scripted_session("alice", McVideo);
        world.dial("bob", private_call_to(McVideo, "alice"));
        session.receive_control(&mut world);
        session.acknowledge(&mut world, code);
        let disconnect = session.receive_control(&mut world).remove(0);
        assert_eq!((disconnect.kind, disconnect.get(session::REASON_CAUSE)), (Disconnect, cause));
        assert!(world.event_summary("bob").contains(status));

        world.dial("bob", private_call_to(McVideo, "alice"));
        assert_eq!(world.receive_labels(&session.dialog), ["INVITE"], "while it is closing, a call comes on demand");
    }
}

#[test]
fn a_dead_session_is_released_and_its_call_comes_on_demand() {
    for options in [private_call_to(McPtt, "bob"), crate::groups::adhoc(McPtt, &["bob"])] {
        let mut world = world(&[], McPtt, &["bob"], &["alice"]);
        world.remove_client("bob");
        world.add_client("bob", |_| ());
        world.dial("alice", options);
        world.run(SECOND * 4);
        assert_eq!((&*world.event_summary("alice"), world.node.session_handles.count()), ("Connected", 0));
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
        let mut session = world.scripted_session("alice", McPtt);
        let refer = session.refer(&[("bob", &format!("Answer-Mode={mode}&amp;"))], super::PRIVATE);
        assert_eq!(session.send(&mut world, &refer), "200");
        assert_eq!(label(&world.send_request(&mut session.dialog, "BYE", "", "")), "200");
        assert_eq!(world.event_summary("bob"), expected);
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_manual_call_rings_by_reinvite_and_an_emergency_replaces_the_session() {
    let mut world = world(&[], McVideo, &[], &["bob"]);
    let session = world.scripted_session("alice", McVideo);
    world.dial("bob", private_call_to(McVideo, "alice").answer_mode(callout::AnswerMode::Manual));
    let invite = world.receive_one(&session.dialog);
    assert!(invite.call_id() == session.dialog.call_id && invite.header(Header::AnswerMode).is_none());
    assert!(body_of(&invite).contains("sip:bob@mc.example.org"));
    world.respond(&session.dialog, &invite, "180 Ringing", "", "");
    world.run(SECOND * 40);
    world.respond(&session.dialog, &invite, "200 OK", "", &session.dialog.sdp(PORT, Some("mc_queueing")));
    assert_eq!(session.receive_control_kinds(&mut world), [Connect]);
    session.acknowledge(&mut world, 0);
    assert_eq!(world.event_summary("bob"), "Ringing Connected");
    world.act_in_latest_call("bob", Action::HangUp);
    session.acknowledge(&mut world, 0);
    world.receive_sip(&session.dialog);

    world.dial("bob", private_call_to(McVideo, "alice").emergency());
    let invite = world.receive_one(&session.dialog);
    let replaces = format!("{};to-tag=alice-tag;from-tag={}", session.dialog.call_id, session.ok.tag_of_to().unwrap());
    assert_eq!(invite.header(Header::Replaces), Some(&*replaces));
    world.respond(&session.dialog, &invite, "481 Gone", "", "");
    world.run(SHORT_WAIT);
    let again = world.receive_sip(&session.dialog).pop().unwrap();
    assert!(label(&again) == "INVITE" && again.header(Header::Replaces).is_none(), "a lost session costs no emergency");
}

#[test]
fn a_user_who_leaves_before_acknowledging_the_connect_still_gets_a_disconnect() {
    let mut world = world(&[], McPtt, &[], &["bob"]);
    let mut session = world.scripted_session("alice", McPtt);
    world.dial("bob", private_call_to(McPtt, "alice"));
    let own = session.ok.uri_in(Header::Contact).unwrap().to_owned();
    let leave = session.leave(&own);
    assert_eq!(
        (&*session.send(&mut world, &leave), session.receive_control_kinds(&mut world)),
        ("200", vec![Connect, Disconnect])
    );
}

#[test]
fn a_manual_call_falls_back_to_an_on_demand_invite_if_the_session_does_not_respond() {
    let mut world = world(&[], McPtt, &[], &["bob"]);
    let session = world.scripted_session("alice", McPtt);
    world.dial("bob", private_call_to(McPtt, "alice").answer_mode(callout::AnswerMode::Manual));
    world.run(SECOND * 8);
    assert!(
        world
            .receive_sip(&session.dialog)
            .iter()
            .any(|message| label(message) == "INVITE" && message.tag_of_to().is_none())
    );
}

#[test]
fn a_protected_call_to_a_session_in_clear_comes_on_demand() {
    let mut world = world(&[], McPtt, &[], &[]);
    let (session, mut bob) = (world.scripted_session("alice", McPtt), crate::scripted::script("bob", McPtt));
    let sdp = bob
        .sdp(PORT, Some("mc_queueing"))
        .replace("t=0 0", "t=0 0\na=key-mgmt:mikey AQID")
        .replace("RTP/AVP", "RTP/SAVP");
    let invite = bob.invite("alice", "", &sdp);
    world.send_sip(&bob, &invite);
    assert!(body_of(&world.receive_one(&session.dialog)).contains("a=key-mgmt:mikey AQID"));
}
