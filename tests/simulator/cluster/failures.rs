//! One node failure at a time. With the default timers, a node counts as lost after at most 5.5 s.

use callout::Service::McPtt;
use callout::Urgency::{Emergency, Normal};
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::counters::Counter;
use callout::{AnswerMode, Event};

use super::{cluster, controlling_order_for, node_address};
use crate::clients::{SECOND, SHORT_WAIT, private_call_to};
use crate::groups::{CREW, DAVE_REGISTERS, crew, station};
use crate::world::{World, address_of};

fn cluster_with_crew_at(homes: [usize; 4]) -> World {
    let mut world = cluster(0, homes, &[]);
    world.add_crew(homes);
    world
}

impl World {
    fn invites_to(&self, name: &str) -> usize {
        self.sent.iter().filter(|it| it.to == address_of(name) && it.bytes.starts_with(b"INVITE")).count()
    }

    /// Asserts that the user gets the floor in the user's latest call, and that each listener is notified.
    #[track_caller]
    fn assert_gets_the_floor(&mut self, name: &str, listeners: &[&str]) {
        self.clear_history(listeners);
        self.act_in_latest_call(name, Action::Media(MediaAction::Request(None)));
        for listener in listeners {
            let events = self.take_events(listener);
            assert!(events.iter().any(|(_, it)| matches!(it, Event::SenderStarted(_))), "{listener}: {events:?}");
        }
    }
}

#[test]
fn an_emergency_call_that_loses_its_node_and_its_originator_is_set_up_again_on_the_next_node() {
    for (options, group) in [(crew(McPtt), "crew"), (station(McPtt), "station")] {
        for uses_sessions in [false, true] {
            let [first, second, third] = controlling_order_for(group);
            let homes = [first, second, third, third];
            let mut world = cluster(0, homes, &[]);
            uses_sessions.then(|| world.use_pre_established_sessions());
            world.add_crew(homes);
            world.dial("alice", options.clone().emergency());
            assert_eq!((world.users_in_calls(&CREW), world.controlling_nodes(group)), (CREW.join(" "), vec![first]));

            world.kill(first);
            world.remove_client("alice");
            world.run(SECOND * 7);
            assert_eq!(world.controlling_nodes(group), [second]);
            CREW[1..].iter().for_each(|name| assert_eq!(world.urgencies_shown(name), [Emergency], "{name}"));
            world.assert_gets_the_floor("carol", &["bob", "dave"]);
            let lost = [second, third].map(|node_index| world.hosts[node_index].node.counters.get(Counter::EndedLost));
            assert_eq!(lost, [1, 2], "each member's leg is on record");
        }
    }
}

#[test]
fn the_parties_of_ordinary_calls_through_a_node_that_dies_are_released() {
    let [first, second, third] = controlling_order_for("crew");
    let mut world = cluster_with_crew_at([first, second, third, third]);
    world.dial("bob", crew(McPtt));
    world.dial("alice", private_call_to(McPtt, "bob").answer_mode(AnswerMode::Automatic));
    world.dial("carol", private_call_to(McPtt, "alice").answer_mode(AnswerMode::Automatic));
    assert_eq!(CREW.map(|name| world.urgencies_shown(name).len()), [3, 2, 2, 1]);
    world.kill(first);
    world.run(SECOND * 6);
    assert_eq!(world.users_in_calls(&CREW[1..]), "");
}

#[test]
fn calls_survive_a_node_restart_within_the_resume_time_only_if_they_were_saved() {
    let [first, second, third] = controlling_order_for("crew");
    let mut world = cluster_with_crew_at([first, second, third, third]);
    world.dial("bob", crew(McPtt));
    let calls = CREW.map(|name| world.calls_of(name));
    world.kill(first);
    world.run(SECOND * 4);
    world.crash_and_restart(first);
    world.run(SECOND * 10);
    assert_eq!(CREW.map(|name| world.calls_of(name)), calls);

    world.hosts[first].saved.clear();
    world.crash_and_restart(first);
    world.run(SECOND * 2);
    assert_eq!(world.users_in_calls(&CREW[1..]), "");
}

#[test]
fn an_emergency_raised_during_a_partition_reaches_the_other_side_when_the_partition_ends() {
    for side in 0..3 {
        let other = (side + 1) % 3;
        let mut world = cluster_with_crew_at([side, side, other, other]);
        world.set_partitioned(side, true);
        world.run(SECOND * 10);
        world.dial("alice", crew(McPtt).emergency());
        world.run(SECOND * 60);
        assert_eq!(world.users_in_calls(&CREW), "alice bob");
        world.set_partitioned(side, false);
        world.run(SECOND * 3);
        CREW.iter().for_each(|name| assert_eq!(world.urgencies_shown(name), [Emergency], "{name}"));
        assert_eq!(world.controlling_nodes("crew"), [side]);
    }
}

#[test]
fn two_calls_of_one_group_merge_after_a_partition_with_exactly_their_participants() {
    let [first, second, _] = controlling_order_for("station");
    for urgency in [Normal, Emergency] {
        let mut world = cluster_with_crew_at([first, second, second, second]);
        world.set_partitioned(first, true);
        world.run(SECOND * 10);
        ["alice", "bob"].into_iter().for_each(|name| _ = world.dial(name, station(McPtt)));
        world.dial("carol", if urgency == Emergency { station(McPtt).emergency() } else { station(McPtt) });
        assert_eq!(world.controlling_nodes("station").len(), 2);

        world.set_partitioned(first, false);
        world.run(SECOND * 4);
        assert_eq!(world.controlling_nodes("station"), [first]);
        let dave = if urgency == Emergency { vec![urgency] } else { Vec::new() };
        assert_eq!(CREW.map(|name| world.urgencies_shown(name)), [vec![urgency], vec![urgency], vec![urgency], dave]);
        world.assert_gets_the_floor("carol", &["alice", "bob"]);
        world.hang_up_and_assert_cluster_is_empty();
    }
}

#[test]
fn a_private_emergency_call_to_a_lost_node_fails_at_once_and_does_not_ring_when_the_partition_ends() {
    let mut world = cluster_with_crew_at([0, 1, 1, 1]);
    world.set_partitioned(0, true);
    world.run(SECOND * 6);
    world.sent.clear();
    let call = world.dial("alice", private_call_to(McPtt, "bob").emergency());
    assert!(world.sent.iter().any(|it| it.to == address_of("alice") && it.bytes.starts_with(b"SIP/2.0 504")));
    world.run(SECOND * 10);
    let tries = world.sent.iter().filter(|it| it.from == address_of("alice") && it.bytes.starts_with(b"INVITE"));
    assert!((5..25).contains(&tries.count()));
    let _ = world.act("alice", call, Action::HangUp);
    world.set_partitioned(0, false);
    world.run(SECOND * 100);
    assert_eq!(world.invites_to("bob"), 0);
}

#[test]
fn a_node_that_was_frozen_starts_no_call_for_an_abandoned_request() {
    let [first, second, third] = controlling_order_for("crew");
    let mut world = cluster_with_crew_at([second, third, first, first]);
    world.freeze(first);
    world.place_call("alice", crew(McPtt).emergency());
    let private = world.place_call("bob", private_call_to(McPtt, "dave"));
    world.run(SECOND * 10);
    assert_eq!(world.controlling_nodes("crew"), [second]);
    assert!(!world.calls_of("bob").contains(&private));

    world.sent.clear();
    world.unfreeze(first);
    world.run(SHORT_WAIT);
    assert_eq!(world.controlling_nodes("crew"), [second]);
    world.run(SECOND * 5);
    CREW.iter().for_each(|name| assert_eq!(world.urgencies_shown(name), [Emergency], "{name}"));
    assert_eq!(["carol", "dave"].map(|name| world.invites_to(name)), [1, 1]);
}

#[test]
fn the_fallback_node_admits_its_own_users_call_locally_by_invite_and_by_refer() {
    let [first, second, _] = controlling_order_for("crew");
    for uses_sessions in [false, true] {
        let mut world = cluster(0, [second; 4], &[DAVE_REGISTERS]);
        uses_sessions.then(|| world.use_pre_established_sessions());
        world.add_client("bob", |config| config.server = node_address(second));
        let logged_on = world.register("dave", |config| {
            (config.server, config.password) = (node_address(second), Some("secret".into()));
        });
        logged_on.unwrap();
        world.publish_presence(
            "dave",
            McPtt,
            callout::internals::wire::xml::presence::MembershipKind::Groups,
            &["crew"],
        );
        world.kill(first);
        world.sent.clear();
        world.place_call("dave", crew(McPtt));
        world.run(SECOND * 3);

        assert_eq!(["bob", "dave"].map(|name| world.urgencies_shown(name)), [[Normal], [Normal]]);
        assert_eq!(world.hosts[second].node.active_calls(), 1);
        assert!(!world.sent.iter().any(|it| it.from.ip() == it.to.ip()), "it has called itself");
        let by_refer = world.sent.iter().any(|it| it.from == address_of("dave") && it.bytes.starts_with(b"REFER"));
        assert_eq!(by_refer, uses_sessions);
        world.assert_gets_the_floor("dave", &["bob"]);
    }
}
