//! Calls, affiliations and alerts while a partner is down.

use callout::Service::McPtt;
use callout::internals::client::core::{Action, AlertAction};
use callout::internals::observe::Counter;
use callout::{AlertOptions, CallOptions};

use super::Joint::Direct;
use super::Place::{Fire, Police};
use super::{EVERYONE, JOINTS, id, systems, to};
use crate::clients::SECOND;
use crate::groups::crew;
use crate::world::World;

const SILENT: &str = "504 Server Time-out, warning \"the server for police.example.org does not respond\"";

/// Cuts off the police's server, and waits until its neighbour has marked the server as down.
fn lose_police(world: &mut World) {
    world.hosts.last_mut().unwrap().is_cut_off = true;
    world.dial("alice", to(McPtt, "bob"));
    world.run(SECOND * 3);
    assert_eq!(world.story("alice"), "");
    world.run(SECOND);
    let story = world.story("alice");
    assert!(story.contains(SILENT), "{story}");
    world.run(SECOND * 5);
    assert_eq!(world.count(Counter::PartnersLost), 1);
}

#[test]
fn its_calls_fail_at_once_and_no_other_suffers_until_a_probe_finds_it_back() {
    for joint in JOINTS {
        let mut world = systems(joint, &[]);
        world.join_crew("bob", McPtt);
        lose_police(&mut world);
        for options in [to(McPtt, "bob"), CallOptions::adhoc(McPtt, [id("bob")])] {
            world.dial("alice", options);
            assert!(world.story("alice").contains(SILENT), "{joint:?}");
        }
        world.dial("alice", crew(McPtt).request_to_send());
        assert_eq!([world.story("alice"), world.present(&EVERYONE)], ["Connected Granted", "alice carol"]);
        world.does("alice", Action::HangUp);

        world.run(SECOND * 40);
        world.hosts.last_mut().unwrap().is_cut_off = false;
        world.run(SECOND * 7);
        world.dial("alice", to(McPtt, "bob"));
        assert!(world.story("alice").ends_with("Connected"), "{joint:?}");
        world.assert_calls_leave_nothing();
    }
}

#[test]
fn only_probes_go_to_it_but_an_emergency_call_is_tried_all_the_same() {
    let mut world = systems(Direct, &[]);
    lose_police(&mut world);
    world.run(SECOND * 40);
    world.forget(&EVERYONE);
    world.dial("alice", to(McPtt, "bob"));
    world.run(SECOND * 10);
    assert_eq!(world.methods_between(Fire, Police), "OPTIONS");

    world.forget(&EVERYONE);
    world.dial("alice", to(McPtt, "bob").emergency());
    world.run(SECOND * 10);
    world.hosts[1].is_cut_off = false;
    world.run(SECOND * 8);
    assert_eq!(world.present(&EVERYONE), "alice bob");
}

#[test]
fn an_affiliation_and_an_alert_that_it_has_missed_reach_it_later() {
    for joint in JOINTS {
        let mut world = systems(joint, &[]);
        world.hosts[0].is_cut_off = true;
        world.join_crew("bob", McPtt);
        world.run(SECOND * 60);
        world.hosts[0].is_cut_off = false;
        world.run(SECOND * 45);

        world.forget(&EVERYONE);
        world.hosts.last_mut().unwrap().is_cut_off = true;
        world.alert("alice", AlertAction::Raise, AlertOptions::to_group(McPtt, id("crew")));
        world.run(SECOND * 100);
        world.hosts.last_mut().unwrap().is_cut_off = false;
        world.run(SECOND * 45);
        assert_eq!(world.news("bob").first().map(String::as_str), Some("alert of alice"), "{joint:?}");
        world.assert_calls_leave_nothing();
    }
}
