//! Calls to configured groups: prearranged, chat and broadcast group calls.

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Action, GroupAction, MediaAction, Publication};
use callout::internals::wire::xml::presence::MembershipKind;
use callout::{AnswerMode, CallKind, CallOptions};

use super::{CREW, DAVE_REGISTERS, crew, mc_id, station, world_with_clients};
use crate::clients::SECOND;
use crate::registrar::with_password;
use crate::world::{USERS, World};

/// A simulation in which dave has registered, and is not affiliated to any group.
fn world(edits: &[(&str, &str)]) -> World {
    let mut world = world_with_clients(&[&[DAVE_REGISTERS], edits].concat(), &USERS[..4], |_| ());
    world.register("dave", with_password).unwrap();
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
            world.dial(caller, CallOptions::new(service, mc_id(group)).kind(kind));
            let summary = world.event_summary(caller);
            assert!(summary.contains(expected), "{summary} instead of {expected}");
            assert_eq!(world.users_in_calls(&CREW), "");
        }
    }
}

#[test]
fn affiliated_members_are_invited_and_a_member_who_affiliates_later_gets_late_entry() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[]);
        world.dial("alice", crew(service).request_to_send());
        assert_eq!(world.users_in_calls(&CREW), "alice bob carol");
        world.publish_presence("dave", service, MembershipKind::Groups, &["crew"]);
        assert!(world.event_summary("dave").starts_with("Incoming(Automatic) Connected SenderStarted"));
        world.publish_presence("dave", service, MembershipKind::Groups, &[]);
        assert_eq!(world.users_in_calls(&CREW), "alice bob carol");

        // The server does not invite a member who has left the call, but the member may join again.
        world.act_in_latest_call("bob", Action::HangUp);
        world.publish_presence("bob", service, MembershipKind::Aliases, &["chief"]);
        assert_eq!(world.users_in_calls(&CREW), "alice carol");
        world.dial("bob", crew(service));
        assert_eq!((world.users_in_calls(&CREW), world.controller.calls.count()), ("alice bob carol".into(), 1));
    }
}

#[test]
fn simultaneous_calls_to_a_group_become_one_call() {
    let mut world = world(&[]);
    world.place_call("alice", crew(McPtt));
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
        leavers.iter().for_each(|name| world.act_in_latest_call(name, Action::HangUp));
        assert_eq!(world.users_in_calls(&CREW), expected, "{setting} {leavers:?}");
    }
    let mut world = world(&[("# crew", "min-affiliated = 4")]);
    world.publish_presence("dave", McPtt, MembershipKind::Groups, &["crew"]);
    world.dial("alice", crew(McPtt));
    assert_eq!(world.users_in_calls(&CREW), "alice bob carol dave");
    world.publish_presence("dave", McPtt, MembershipKind::Groups, &[]);
    assert_eq!(world.users_in_calls(&CREW), "");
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
        world.publish_presence("dave", McPtt, MembershipKind::Groups, &["crew"]);
        world.dial("dave", options);
        assert_eq!(world.users_in_calls(&CREW), "alice bob carol dave");
        world.publish_presence("dave", McPtt, MembershipKind::Groups, &[]);
        assert_eq!(world.users_in_calls(&CREW), expected, "{setting}");
    }
}

#[test]
fn the_groups_timers_end_the_call() {
    for setting in ["max-duration = '10s'", "hang-time = '10s'"] {
        let mut world = world(&[("# crew", setting)]);
        world.dial("alice", crew(McVideo));
        for (time, expected) in [(9, "alice bob carol"), (2, "")] {
            world.run(SECOND * time);
            assert_eq!(world.users_in_calls(&CREW), expected, "{setting}");
        }
    }
}

#[test]
fn the_caller_waits_for_a_required_member_until_tng1_expires() {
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
        assert_eq!(world.event_summary("alice"), "Ringing");
        let was_silent = action.map(|action| world.act_in_latest_call("carol", action)).is_none();
        world.run(if was_silent { SECOND } else { SECOND / 10 });
        let summary = world.event_summary("alice");
        assert!(summary.contains(expected), "{without}: {summary}");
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
    assert_eq!(world.users_in_calls(&CREW), "alice bob");
    assert!(world.event_summary("carol").contains("486 Busy Here, warning \"122"));
}

#[test]
fn a_chat_call_invites_nobody_affiliates_each_user_who_joins_and_has_no_hang_time() {
    let mut world = world(&[]);
    world.dial("alice", station(McPtt));
    assert_eq!([world.event_summary("alice"), world.users_in_calls(&CREW)], ["Connected", "alice"]);
    world.dial("dave", station(McPtt));
    world.run(SECOND * 600);
    world.group_action("dave", GroupAction::Subscribe);
    assert_eq!(world.participant_changes("dave"), "+alice +dave");
    world.act_in_latest_call("dave", Action::Media(MediaAction::Request(None)));
    assert_eq!([world.event_summary("dave"), world.event_summary("alice")], ["Granted", "SenderStarted"]);
    world.dial("control", CallOptions::adhoc_by_criteria(McPtt, "group:sip:station@mc.example.org"));
    assert_eq!(world.calls_of("dave").len(), 2, "dave is affiliated now");
}

#[test]
fn in_a_broadcast_only_the_initiator_sends_and_the_call_ends_when_the_initiator_stops() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[]);
        world.dial("alice", crew(service).broadcast().request_to_send());
        world.take_events("bob");
        world.act_in_latest_call("bob", Action::Media(MediaAction::Request(None)));
        assert!(world.event_summary("bob").starts_with("Denied"));
        world.act_in_latest_call("alice", Action::Media(MediaAction::Release));
        assert_eq!(world.users_in_calls(&CREW), "");
    }
}

#[test]
fn an_unreachable_device_is_invited_again_when_it_next_sends_a_request() {
    let mut world = world(&[("# crew", "hang-time = '5m'")]);
    world.drop_containing = Some("INVITE sip:carol");
    world.dial("alice", crew(McPtt));
    world.run(SECOND * 40);
    world.drop_containing = None;
    assert_eq!(world.users_in_calls(&CREW), "alice bob");
    world.publish("carol", McPtt, Publication::Location("1,1".parse().unwrap()));
    assert_eq!(world.users_in_calls(&CREW), "alice bob carol");
}

#[test]
fn rejoining_a_call_is_exempt_from_the_servers_and_the_users_call_limits() {
    let mut world =
        world(&[("max-calls = 64", "max-calls = 1"), ("responder = { ", "responder = { max-group-calls = 1, ")]);
    world.dial("alice", crew(McPtt));
    world.remove_client("bob");
    world.add_client("bob", |_| ());
    world.dial("bob", crew(McPtt));
    assert_eq!(world.event_summary("bob"), "Connected");
    world.dial("dave", station(McPtt));
    assert!(world.event_summary("dave").contains("500"));

    let mut world = self::world(&[("responder = { ", "responder = { max-group-calls = 1, ")]);
    world.dial("alice", crew(McPtt));
    world.dial("bob", station(McPtt));
    assert!(world.event_summary("bob").contains("warning \"103"));
}

#[test]
fn a_required_member_who_is_busy_counts_as_missing() {
    let required = ("# crew", "required-members = ['sip:carol@mc.example.org']\nwithout-required = 'abandon'");
    let mut world = world(&[required, ("responder = { ", "responder = { max-group-calls = 1, ")]);
    world.dial("carol", station(McPtt));
    world.dial("alice", crew(McPtt));
    assert!(world.event_summary("alice").contains("warning \"112"));
}
