//! Calls, affiliations and alerts while a partner is down.

use callout::Service::McPtt;
use callout::internals::client::core::{Action, AlertAction};
use callout::internals::counters::Counter;
use callout::{AlertOptions, CallOptions};

use super::Server::{Fire, Police};
use super::Topology::Direct;
use super::{EVERYONE, TOPOLOGIES, mc_id, systems, to};
use crate::clients::SECOND;
use crate::groups::crew;
use crate::world::World;

const NO_RESPONSE: &str = "504 Server Time-out, warning \"the server for police.example.org does not respond\"";

/// Cuts off the police's server, and waits until its neighbour has marked the server as down.
fn cut_off_police(world: &mut World) {
    world.hosts.last_mut().unwrap().is_cut_off = true;
    world.dial("alice", to(McPtt, "bob"));
    world.run(SECOND * 3);
    assert_eq!(world.event_summary("alice"), "");
    world.run(SECOND);
    let summary = world.event_summary("alice");
    assert!(summary.contains(NO_RESPONSE), "{summary}");
    world.run(SECOND * 5);
    assert_eq!(world.count(Counter::PartnersLost), 1);
}

#[test]
fn only_calls_to_a_partner_that_is_down_fail_at_once_until_a_probe_succeeds() {
    for topology in TOPOLOGIES {
        let mut world = systems(topology, &[]);
        world.affiliate_to_crew("bob", McPtt);
        cut_off_police(&mut world);
        for options in [to(McPtt, "bob"), CallOptions::adhoc(McPtt, [mc_id("bob")])] {
            world.dial("alice", options);
            assert!(world.event_summary("alice").contains(NO_RESPONSE), "{topology:?}");
        }
        world.dial("alice", crew(McPtt).request_to_send());
        assert_eq!(
            [world.event_summary("alice"), world.users_in_calls(&EVERYONE)],
            ["Connected Granted", "alice carol"]
        );
        world.act_in_latest_call("alice", Action::HangUp);

        world.run(SECOND * 40);
        world.hosts.last_mut().unwrap().is_cut_off = false;
        world.run(SECOND * 7);
        world.dial("alice", to(McPtt, "bob"));
        assert!(world.event_summary("alice").ends_with("Connected"), "{topology:?}");
        world.hang_up_and_assert_servers_are_empty();
    }
}

#[test]
fn a_partner_that_is_down_gets_only_probes_and_emergency_calls() {
    let mut world = systems(Direct, &[]);
    cut_off_police(&mut world);
    world.run(SECOND * 40);
    world.clear_history(&EVERYONE);
    world.dial("alice", to(McPtt, "bob"));
    world.run(SECOND * 10);
    assert_eq!(world.methods_between(Fire, Police), "OPTIONS");

    world.clear_history(&EVERYONE);
    world.dial("alice", to(McPtt, "bob").emergency());
    world.run(SECOND * 10);
    world.hosts[1].is_cut_off = false;
    world.run(SECOND * 8);
    assert_eq!(world.users_in_calls(&EVERYONE), "alice bob");
}

#[test]
fn a_partner_gets_the_affiliation_and_the_alert_that_it_missed_while_it_was_down() {
    for topology in TOPOLOGIES {
        let mut world = systems(topology, &[]);
        world.hosts[0].is_cut_off = true;
        world.affiliate_to_crew("bob", McPtt);
        world.run(SECOND * 60);
        world.hosts[0].is_cut_off = false;
        world.run(SECOND * 45);

        world.clear_history(&EVERYONE);
        world.hosts.last_mut().unwrap().is_cut_off = true;
        world.alert("alice", AlertAction::Raise, AlertOptions::to_group(McPtt, mc_id("crew")));
        world.run(SECOND * 100);
        world.hosts.last_mut().unwrap().is_cut_off = false;
        world.run(SECOND * 45);
        assert_eq!(world.update_summary("bob").first().map(String::as_str), Some("alert of alice"), "{topology:?}");
        world.hang_up_and_assert_servers_are_empty();
    }
}
