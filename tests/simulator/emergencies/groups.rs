//! Emergency and imminent peril in prearranged, chat and ad hoc group calls.

use callout::CallOptions;
use callout::Service::{McPtt, McVideo};
use callout::Urgency::{Emergency, ImminentPeril};
use callout::internals::client::core::{Action, GroupAction, MediaAction};

use super::{cancel, raise, world, world_without_right};
use crate::clients::{SECOND, video_frame};
use crate::groups::{CREW, adhoc, crew, station};
use crate::world::World;

fn in_call(mut world: World, options: CallOptions) -> World {
    world.dial("alice", options);
    world.clear_history(&CREW);
    world
}

#[test]
fn a_group_call_starts_as_an_emergency_or_an_imminent_peril() {
    for service in [McVideo, McPtt] {
        for options in [crew(service), station(service)] {
            let mut world = world(&[], &CREW);
            world.dial("alice", options.clone().emergency_with_alert());
            assert_eq!(
                world.update_summary("alice"),
                ["set", "MVEGC2 MVEG4 MVEA2", "MVEGC3 MVEG2 MVEA3", "alert of alice with place"]
            );
            assert_eq!(world.update_summary("dave"), ["MVEG2", "alert of alice with place"]);
            assert_eq!(
                (world.users_in_calls(&CREW), &*world.resource_priorities("dave")[0]),
                (CREW.join(" "), "mcpttp.15")
            );

            let mut world = self::world(&[], &CREW);
            world.dial("alice", options.imminent_peril());
            assert_eq!(
                [world.update_summary("alice"), world.update_summary("dave")],
                [&["MVIGC2 MVIG4", "MVIGC3 MVIG2"][..], &["MVIG2"]]
            );
            assert_eq!(
                (world.users_in_calls(&CREW), &*world.resource_priorities("dave")[0]),
                (CREW.join(" "), "mcpttp.10")
            );
        }
    }
}

#[test]
fn a_member_upgrades_a_running_call_and_another_member_cancels_the_emergency() {
    for options in [crew(McVideo), adhoc(McPtt, &CREW[1..])] {
        let mut world = in_call(world(&[], &CREW), options);
        world.act_in_latest_call("bob", raise(ImminentPeril, false));
        world.act_in_latest_call("bob", cancel(None));
        assert_eq!(world.update_summary("bob"), ["MVIGC2 MVIG4", "MVIGC3 MVIG2", "MVIGC3 MVIG3", "none"]);
        world.act_in_latest_call("bob", raise(ImminentPeril, false));
        world.clear_history(&["bob"]);
        world.act_in_latest_call("bob", raise(Emergency, false));
        world.act_in_latest_call("carol", cancel(None));
        assert_eq!(world.update_summary("bob"), ["set", "MVEGC2 MVEG4 MVIGC3 MVIG2", "MVEGC3 MVEG2", "none"]);
        assert_eq!(world.update_summary("carol"), ["MVIG2", "none", "MVIG2", "MVEG2", "MVEG3", "none"]);
        assert_eq!(world.event_summary("dave"), "ImminentPeril Normal ImminentPeril Emergency Normal");
        assert_eq!(
            (&*world.resource_priorities("dave")[0], world.outstanding_emergencies().len()),
            ("mcpttp.15 mcpttp.0", 0)
        );
        CREW.iter().for_each(|name| {
            world.calls_of(name).into_iter().for_each(|call| _ = world.act(name, call, Action::HangUp))
        });
        world.assert_nothing_is_left();
    }
}

#[test]
fn an_imminent_peril_during_an_emergency_is_denied_by_info() {
    let mut world = in_call(world(&[], &CREW), crew(McPtt).emergency());
    world.act_in_latest_call("bob", raise(ImminentPeril, false));
    assert_eq!(world.update_summary("bob"), ["MVEG2 MVIGC2 MVIG4", "MVEG2 MVIGC3 MVIG2", "MVEG2"]);
    assert_eq!(
        (world.event_summary("bob"), world.outstanding_emergencies()),
        (String::new(), vec!["emergency of alice".to_owned()])
    );

    world.act_in_latest_call("dave", Action::HangUp);
    world.remove_client("dave");
    world.add_client("dave", |_| ());
    world.dial("dave", crew(McPtt).imminent_peril());
    assert_eq!(world.update_summary("dave").last().unwrap(), "MVEG2");
    assert!(world.event_summary("dave").contains("Emergency"));
}

#[test]
fn refusals_and_warning_149_change_the_group_states_as_they_change_the_private_states() {
    for (right, action, expected) in [
        ("allow-emergency-group-call", raise(Emergency, true), &["set", "MVEGC2 MVEG4 MVEA2", "none"][..]),
        ("allow-imminent-peril-call", raise(ImminentPeril, false), &["MVIGC2 MVIG4", "none"]),
        (
            "allow-activate-emergency-alert",
            raise(Emergency, true),
            &["set", "MVEGC2 MVEG4 MVEA2", "MVEGC3 MVEG2 MVEA2", "MVEGC3 MVEG2"],
        ),
    ] {
        let mut world = in_call(world_without_right(right, &CREW), crew(McVideo));
        world.act_in_latest_call("bob", action);
        assert_eq!(world.update_summary("bob"), expected, "{right}");
    }
    let (emergency, peril) = (crew(McVideo).emergency_with_alert(), crew(McVideo).imminent_peril());
    for (right, options, expected) in [
        ("allow-cancel-group-emergency", &emergency, &["clear", "MVEGC3 MVEG3 MVEA4", "MVEGC3 MVEG2 MVEA3"][..]),
        ("allow-cancel-emergency-alert", &emergency, &["clear", "MVEGC3 MVEG3 MVEA4", "MVEA4", "MVEA3"]),
        ("allow-cancel-imminent-peril", &peril, &["MVIGC3 MVIG3", "MVIGC3 MVIG2"]),
    ] {
        let mut world = in_call(world_without_right(right, &CREW), options.clone());
        world.act_in_latest_call("alice", cancel(Some("alice")));
        assert_eq!(world.update_summary("alice"), expected, "{right}");
    }
}

#[test]
fn members_who_get_no_reinvite_are_notified_by_message_of_a_second_originator_and_of_a_cancellation() {
    let mut world = in_call(world(&[], &CREW), crew(McPtt).emergency());
    world.act_in_latest_call("dave", Action::HangUp);
    world.act_in_latest_call("bob", raise(Emergency, false));
    assert_eq!([world.update_summary("carol"), world.update_summary("dave")], [["crew is emergency"]; 2]);
    assert_eq!(world.outstanding_emergencies(), ["emergency of alice", "emergency of bob"]);
    world.act_in_latest_call("carol", cancel(None));
    assert_eq!(world.update_summary("dave"), ["none", "crew is normal"]);
}

#[test]
fn a_group_stays_in_its_emergency_between_calls_until_tng2_expires() {
    let edits = [("[emergency]", "[emergency]\ngroup-time-limit = '20s'"), ("# crew", "max-duration = '5s'")];
    let mut world = in_call(world(&edits, &CREW), crew(McPtt).emergency());
    world.run(SECOND * 10);
    assert_eq!(world.users_in_calls(&CREW), CREW.join(" "), "TNG3 does not run in an emergency");
    CREW[..3].iter().for_each(|name| world.act_in_latest_call(name, Action::HangUp));
    world.run(SECOND);
    world.clear_history(&CREW);
    world.dial("bob", crew(McPtt));
    assert_eq!([&world.resource_priorities("bob")[1], &world.resource_priorities("carol")[0]], ["mcpttp.15"; 2]);
    assert_eq!(world.event_summary("bob"), "Emergency Connected");
    world.run(SECOND * 10);
    assert_eq!((world.event_summary("bob"), world.outstanding_emergencies().len()), ("Normal".to_owned(), 0));
    world.run(SECOND * 5);
    assert_eq!(world.users_in_calls(&CREW), "", "TNG3 runs again");
}

#[test]
fn a_device_that_has_missed_the_end_of_an_emergency_still_gets_its_call() {
    let mut world = in_call(world(&[], &CREW), crew(McPtt).emergency());
    world.act_in_latest_call("dave", Action::HangUp);
    world.drop_containing = Some("MESSAGE sip:dave");
    world.act_in_latest_call("alice", cancel(None));
    world.clear_history(&CREW);
    world.dial("dave", crew(McPtt));
    assert_eq!(
        (&*world.resource_priorities("dave")[1].clone(), &*world.event_summary("dave")),
        ("mcpttp.15 -", "Connected")
    );
}

#[test]
fn an_ad_hoc_emergency_ends_with_its_call() {
    let mut world = world(&[], &CREW);
    world.dial("alice", adhoc(McVideo, &["bob", "carol"]).emergency());
    assert_eq!(
        (world.update_summary("alice").pop().unwrap(), world.update_summary("bob")),
        ("MVEGC3 MVEG2".to_owned(), vec!["MVEG2".to_owned()])
    );
    world.act_in_latest_call("alice", Action::Group(GroupAction::EndForAll));
    assert_eq!([world.update_summary("alice"), world.update_summary("bob")], [["none"]; 2]);
    assert_eq!(world.outstanding_emergencies(), [""; 0]);
}

#[test]
fn an_emergency_pre_empts_and_is_received_without_asking() {
    let mut world = world(&[("# crew", "video-senders = 1")], &["alice", "bob"]);
    world.add_client("carol", |config| config.receive_all = false);
    world.dial("alice", crew(McVideo).request_to_send());
    world.media_action("alice", MediaAction::Send(video_frame(0)));
    assert_eq!(world.take_frames("carol").len(), 0);
    world.act_in_latest_call("bob", raise(Emergency, false));
    world.media_action("bob", MediaAction::Request(None));
    world.run(SECOND * 2);
    assert!(world.event_summary("alice").contains("Revoked"));
    (0..3).for_each(|number| world.media_action("bob", MediaAction::Send(video_frame(number))));
    assert_eq!(world.take_frames("carol").len(), 3);
}

#[test]
fn an_emergency_is_exempt_from_the_limit_on_group_calls() {
    let mut world = world(&[("responder = { ", "responder = { max-group-calls = 1, ")], &CREW);
    ["alice", "bob"].into_iter().for_each(|name| _ = world.dial(name, station(McPtt)));
    world.clear_history(&CREW);
    world.dial("alice", crew(McPtt));
    assert!(world.event_summary("alice").contains("103"));
    world.dial("alice", crew(McPtt).emergency());
    assert_eq!((world.calls_of("alice").len(), world.calls_of("bob").len()), (2, 2));
}

#[test]
fn a_listener_who_raises_an_emergency_in_a_broadcast_gets_the_floor_and_the_call_continues() {
    let mut world = in_call(world(&[], &CREW), crew(McPtt).broadcast().request_to_send());
    world.act_in_latest_call("bob", raise(Emergency, false));
    world.media_action("bob", MediaAction::Request(None));
    world.run(SECOND * 2);
    assert!(world.event_summary("bob").contains("Granted"));
    assert_eq!(world.users_in_calls(&CREW[1..]), "bob carol dave");
}

#[test]
fn a_member_whose_device_still_rings_is_notified_of_the_emergency_and_the_alert() {
    let mut world = world(&[], &CREW[..3]);
    world.add_client("dave", |config| config.answer_mode = callout::AnswerMode::Manual);
    let mut world = in_call(world, crew(McPtt));
    world.act_in_latest_call("alice", raise(Emergency, true));
    assert_eq!(world.update_summary("dave"), ["MVEG2", "crew is emergency", "alert of alice with place"]);
}
