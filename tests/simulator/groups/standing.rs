//! Calls to configured groups: prearranged, chat and broadcast group calls.

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Action, Declaration, GroupAction, MediaAction};
use callout::internals::wire::xml::presence::Topic;
use callout::{AnswerMode, CallKind, CallOptions};

use super::{CREW, DAVE_LOGS_ON, crew, id, station, world_with_clients};
use crate::clients::SECOND;
use crate::registrar::with_password;
use crate::world::{USERS, World};

/// A simulation in which dave has registered, and is not affiliated to any group.
fn world(edits: &[(&str, &str)]) -> World {
    let mut world = world_with_clients(&[&[DAVE_LOGS_ON], edits].concat(), &USERS[..4], |_| ());
    world.log_on("dave", with_password).unwrap();
    world
}

#[test]
fn each_refusal_is_given() {
    let barred = ("responder = { ", "responder = { barred-calls = ['prearranged', 'chat'], ");
    let only_bob = |key| format!("{key} = ['sip:bob@mc.example.org']");
    let (initiators, joiners, none) = (only_bob("initiators"), only_bob("joiners"), ("# crew", ""));
    for (edit, caller, group, kind, expected) in [
        (barred, "alice", "crew", CallKind::Prearranged, "403 Forbidden, warning \"109"),
        (barred, "alice", "station", CallKind::Chat, "403 Forbidden, warning \"108"),
        (none, "alice", "nothing", CallKind::Prearranged, "404 Not Found, warning \"113"),
        (("# crew", "disabled = true"), "alice", "crew", CallKind::Prearranged, "403 Forbidden, warning \"115"),
        (none, "control", "crew", CallKind::Prearranged, "403 Forbidden, warning \"116"),
        (none, "alice", "crew", CallKind::Chat, "404 Not Found, warning \"117"),
        (none, "alice", "station", CallKind::Prearranged, "404 Not Found, warning \"118"),
        (
            ("# crew", "preconfigured-only = true"),
            "alice",
            "crew",
            CallKind::Prearranged,
            "403 Forbidden, warning \"167",
        ),
        (("# crew", &initiators), "alice", "crew", CallKind::Prearranged, "403 Forbidden, warning \"119"),
        (none, "dave", "crew", CallKind::Prearranged, "403 Forbidden, warning \"120"),
        (("# station", &joiners), "alice", "station", CallKind::Chat, "403 Forbidden, warning \"121"),
        (
            ("responder = { ", "responder = { max-affiliations = 0, "),
            "dave",
            "station",
            CallKind::Chat,
            "486 Busy Here, warning \"102",
        ),
    ] {
        for service in [McVideo, McPtt] {
            let mut world = world(&[edit]);
            world.dial(caller, CallOptions::new(service, id(group)).kind(kind));
            let story = world.story(caller);
            assert!(story.contains(expected), "{story} instead of {expected}");
            assert_eq!(world.present(&CREW), "");
        }
    }
}

#[test]
fn the_affiliated_are_invited_and_one_who_affiliates_later_enters_late() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[]);
        world.dial("alice", crew(service).request_to_send());
        assert_eq!(world.present(&CREW), "alice bob carol");
        world.hold("dave", service, Topic::Groups, &["crew"]);
        assert!(world.story("dave").starts_with("Incoming(Automatic) Connected SenderStarted"));
        world.hold("dave", service, Topic::Groups, &[]);
        assert_eq!(world.present(&CREW), "alice bob carol");

        // The server does not invite a member who has left the call, but the member may join again.
        world.does("bob", Action::HangUp);
        world.hold("bob", service, Topic::Aliases, &["chief"]);
        assert_eq!(world.present(&CREW), "alice carol");
        world.dial("bob", crew(service));
        assert_eq!((world.present(&CREW), world.controller.calls.count()), ("alice bob carol".into(), 1));
    }
}

#[test]
fn two_who_call_a_group_at_once_meet_in_one_call() {
    let mut world = world(&[]);
    world.place("alice", crew(McPtt));
    world.dial("bob", crew(McPtt));
    assert_eq!((CREW.map(|name| world.calls_of(name).len()), world.controller.calls.count()), ([1, 1, 1, 0], 1));
}

#[test]
fn the_release_policy_ends_the_call() {
    for (setting, leavers, expected) in [
        ("", &["alice"][..], "bob carol"),
        ("", &["alice", "bob"], ""),
        ("ends-with-initiator = true", &["bob"], "alice carol"),
        ("ends-with-initiator = true", &["alice"], ""),
    ] {
        let mut world = world(&[("# crew", setting)]);
        world.dial("alice", crew(McPtt));
        leavers.iter().for_each(|name| world.does(name, Action::HangUp));
        assert_eq!(world.present(&CREW), expected, "{setting} {leavers:?}");
    }
    let mut world = world(&[("# crew", "min-affiliated = 4")]);
    world.hold("dave", McPtt, Topic::Groups, &["crew"]);
    world.dial("alice", crew(McPtt));
    assert_eq!(world.present(&CREW), "alice bob carol dave");
    world.hold("dave", McPtt, Topic::Groups, &[]);
    assert_eq!(world.present(&CREW), "");
}

/// A deregistration also ends the affiliation, and can overtake the BYE, which another shard handles.
#[test]
fn an_initiator_whose_affiliation_ends_has_left_by_the_release_policy() {
    for (setting, options, expected) in [
        ("", crew(McPtt), "alice bob carol"),
        ("", crew(McPtt).broadcast(), ""),
        ("ends-with-initiator = true", crew(McPtt), ""),
    ] {
        let mut world = world(&[("# crew", setting)]);
        world.hold("dave", McPtt, Topic::Groups, &["crew"]);
        world.dial("dave", options);
        assert_eq!(world.present(&CREW), "alice bob carol dave");
        world.hold("dave", McPtt, Topic::Groups, &[]);
        assert_eq!(world.present(&CREW), expected, "{setting}");
    }
}

#[test]
fn the_groups_timers_end_the_call() {
    for setting in ["max-duration = '10s'", "hang-time = '10s'"] {
        let mut world = world(&[("# crew", setting)]);
        world.dial("alice", crew(McVideo));
        for (time, expected) in [(9, "alice bob carol"), (2, "")] {
            world.run(SECOND * time);
            assert_eq!(world.present(&CREW), expected, "{setting}");
        }
    }
}

#[test]
fn the_caller_waits_for_a_required_member_for_a_time() {
    for (without, action, expected) in [
        ("abandon", Some(Action::Answer), "Connected"),
        ("abandon", Some(Action::Decline), "warning \"112"),
        ("abandon", None, "warning \"112"),
        ("proceed", None, "Connected"),
    ] {
        let setting = format!(
            "required-members = ['sip:carol@mc.example.org']\nrequired-time = '3s'\nwithout-required = '{without}'"
        );
        let mut world = world_with_clients(&[("# crew", &setting)], &["alice", "bob"], |_| ());
        world.add_client("carol", |config| config.answer_mode = AnswerMode::Manual);
        world.dial("alice", crew(McPtt));
        world.run(SECOND * 2);
        assert_eq!(world.story("alice"), "Ringing");
        let was_silent = action.map(|action| world.does("carol", action)).is_none();
        world.run(if was_silent { SECOND } else { SECOND / 10 });
        let story = world.story("alice");
        assert!(story.contains(expected), "{without}: {story}");
        let has_warned = world.sent.iter().any(|packet| String::from_utf8_lossy(&packet.bytes).contains("\"111 "));
        assert_eq!(has_warned, without == "proceed");
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_full_group_invites_and_admits_no_more() {
    let mut world = world(&[("# crew", "max-participants = 2")]);
    world.dial("alice", crew(McPtt));
    world.dial("carol", crew(McPtt));
    assert_eq!(world.present(&CREW), "alice bob");
    assert!(world.story("carol").contains("486 Busy Here, warning \"122"));
}

#[test]
fn a_chat_call_invites_nobody_affiliates_who_joins_and_outlasts_silence() {
    let mut world = world(&[]);
    world.dial("alice", station(McPtt));
    assert_eq!([world.story("alice"), world.present(&CREW)], ["Connected", "alice"]);
    world.dial("dave", station(McPtt));
    world.run(SECOND * 600);
    world.manage("dave", GroupAction::Follow);
    assert_eq!(world.roster_news("dave"), "+alice +dave");
    world.does("dave", Action::Media(MediaAction::Request(None)));
    assert_eq!([world.story("dave"), world.story("alice")], ["Granted", "SenderStarted"]);
    world.dial("control", CallOptions::adhoc_by_criteria(McPtt, "group:sip:station@mc.example.org"));
    assert_eq!(world.calls_of("dave").len(), 2, "dave is affiliated now");
}

#[test]
fn in_a_broadcast_only_the_caller_sends_and_it_ends_with_its_turn() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[]);
        world.dial("alice", crew(service).broadcast().request_to_send());
        world.events("bob");
        world.does("bob", Action::Media(MediaAction::Request(None)));
        assert!(world.story("bob").starts_with("Denied"));
        world.does("alice", Action::Media(MediaAction::Release));
        assert_eq!(world.present(&CREW), "");
    }
}

#[test]
fn a_device_that_could_not_be_reached_is_invited_when_it_is_next_heard_of() {
    let mut world = world(&[("# crew", "hang-time = '5m'")]);
    world.drops = Some("INVITE sip:carol");
    world.dial("alice", crew(McPtt));
    world.run(SECOND * 40);
    world.drops = None;
    assert_eq!(world.present(&CREW), "alice bob");
    world.declare("carol", McPtt, Declaration::Location("1,1".parse().unwrap()));
    assert_eq!(world.present(&CREW), "alice bob carol");
}

#[test]
fn coming_back_into_a_call_needs_neither_room_nor_a_permit() {
    let mut world =
        world(&[("max-calls = 64", "max-calls = 1"), ("responder = { ", "responder = { max-group-calls = 1, ")]);
    world.dial("alice", crew(McPtt));
    world.remove_client("bob");
    world.add_client("bob", |_| ());
    world.dial("bob", crew(McPtt));
    assert_eq!(world.story("bob"), "Connected");
    world.dial("dave", station(McPtt));
    assert!(world.story("dave").contains("500"));

    let mut world = self::world(&[("responder = { ", "responder = { max-group-calls = 1, ")]);
    world.dial("alice", crew(McPtt));
    world.dial("bob", station(McPtt));
    assert!(world.story("bob").contains("warning \"103"));
}

#[test]
fn a_required_member_who_is_busy_counts_as_missing() {
    let required = ("# crew", "required-members = ['sip:carol@mc.example.org']\nwithout-required = 'abandon'");
    let mut world = world(&[required, ("responder = { ", "responder = { max-group-calls = 1, ")]);
    world.dial("carol", station(McPtt));
    world.dial("alice", crew(McPtt));
    assert!(world.story("alice").contains("warning \"112"));
}
