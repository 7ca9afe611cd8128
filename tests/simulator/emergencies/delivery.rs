//! An emergency or an alert is delivered, or else the originator sees that it has not been delivered yet.

use std::sync::atomic::Ordering::SeqCst;

use callout::internals::client::core::{Action, AlertAction, Output};
use callout::internals::counters::Counter;
use callout::{AlertOptions, AnswerMode, Service, Update, Urgency};

use super::{LONG_HANG_TIME, cancel, emergency_world, raise, world};
use crate::clients::{FIRST_CALL, SECOND, SERVICES, SHORT_WAIT, private_call_to};
use crate::groups::{CREW, crew, mc_id};
use crate::registrar::{PASSWORDS, with_password};
use crate::world::World;

impl World {
    fn is_in_emergency_call(&mut self, name: &str) -> bool {
        let calls = Vec::from_iter(self.user_view(name).calls.values().map(|call| (call.is_connected, call.urgency)));
        calls == [(true, Urgency::Emergency)]
    }

    fn has_been_told_of_delivery(&mut self, name: &str) -> bool {
        self.take_outputs(name).iter().any(|output| matches!(output, Output::Update(Update::AlertDelivered { .. })))
    }

    /// The number of urgent calls that the first server has recorded as lost.
    fn lost_emergencies(&self) -> u64 {
        self.node.counters.get(Counter::EndedLost).min(self.node.counters.get(Counter::UrgentCallsFailed))
    }
}

#[test]
fn an_emergency_raised_in_a_gap_of_coverage_is_shown_as_delayed_and_gets_through() {
    for (service, gap) in SERVICES.into_iter().flat_map(|service| [5, 20, 40, 100].map(|gap| (service, gap))) {
        for edits in [&[][..], &[LONG_HANG_TIME]] {
            let mut world = world(edits, &CREW);
            world.dial("alice", crew(service));
            world.out_of_coverage.insert("bob");
            world.run(SECOND);
            world.act_in_latest_call("bob", raise(Urgency::Emergency, false));
            world.run(SECOND * 2);
            assert_eq!((world.user_view("bob").delay_notices, world.outstanding_emergencies().len()), (1, 0));

            world.run(SECOND * gap);
            world.out_of_coverage.clear();
            world.run(SECOND * 5);
            assert_eq!(world.outstanding_emergencies(), ["emergency of bob"], "{service} {gap}");
            CREW.iter().for_each(|name| assert!(world.is_in_emergency_call(name), "{name} {service} {gap}"));
            assert_eq!(world.calls_of("bob"), [FIRST_CALL], "the user keeps its handle");
        }
    }
}

#[test]
fn an_emergency_call_is_retried_after_503_and_an_alert_after_a_gap_of_coverage() {
    for service in SERVICES {
        let mut world = world(&[], &["alice", "bob"]);
        world.controller.is_stopping.store(true, SeqCst);
        world.dial("alice", private_call_to(service, "bob").emergency());
        world.run(SECOND * 90);
        assert_eq!(
            (world.user_view("alice").delay_notices, world.users_in_calls(&["alice", "bob"])),
            (1, "alice".into())
        );
        world.controller.is_stopping.store(false, SeqCst);
        world.run(SECOND * 3);
        assert!(world.is_in_emergency_call("alice") && world.is_in_emergency_call("bob"));

        world.out_of_coverage.insert("alice");
        world.alert("alice", AlertAction::Raise, AlertOptions::to_group(service, mc_id("crew")));
        world.run(SECOND * 300);
        assert_eq!(world.user_view("alice").delay_notices, 2);
        world.out_of_coverage.clear();
        world.run(SECOND * 3);
        assert_eq!(world.user_view("bob").alerts, [(mc_id("alice"), Some(mc_id("crew")))].into());
    }
}

#[test]
fn an_emergency_survives_a_server_restart_without_saved_state() {
    let mut world = emergency_world(0, &PASSWORDS);
    world.register("alice", with_password).unwrap();
    world.add_client("carol", |_| ());
    world.dial("alice", private_call_to(Service::McPtt, "carol").emergency());
    world.restart_without_state();
    world.run(SECOND * 10);
    assert_eq!(world.outstanding_emergencies(), ["emergency of alice"]);
    assert!(world.is_in_emergency_call("alice") && world.is_in_emergency_call("carol"));
}

#[test]
fn an_emergency_call_that_is_ringing_during_a_crash_is_recorded_as_lost_and_placed_again() {
    for service in SERVICES {
        let mut world = world(&[], &["alice"]);
        world.add_client("bob", |config| config.max_calls = 1);
        world.dial("alice", private_call_to(service, "bob").answer_mode(AnswerMode::Manual).emergency());
        world.run(SECOND * 10);
        let ringing = world.calls_of("bob");
        assert_eq!(world.user_view("alice").delay_notices, 0);
        world.crash_and_restart(0);
        assert_eq!(world.lost_emergencies(), if world.hosts.len() == 1 { 1 } else { 2 });

        world.run(SECOND * 6);
        assert_eq!((world.user_view("alice").delay_notices, world.calls_of("bob").len()), (1, 1));
        assert_ne!(world.calls_of("bob"), ringing);
        world.act_in_latest_call("bob", Action::Answer);
        assert!(world.is_in_emergency_call("alice") && world.is_in_emergency_call("bob"));
    }
}

#[test]
fn an_answered_emergency_call_is_saved_before_its_200_leaves() {
    let mut world = world(&[], &["alice", "bob"]);
    let call = world.place_call("alice", private_call_to(Service::McPtt, "bob").emergency());
    while !world.user_view("alice").calls[&call].is_connected {
        world.run(SHORT_WAIT / 100);
    }
    (0..world.hosts.len()).for_each(|host_index| world.crash_and_restart(host_index));
    world.run(SECOND * 10);
    assert_eq!((world.count(Counter::EndedLost), world.user_view("alice").delay_notices), (0, 0));
    assert!(world.is_in_emergency_call("alice") && world.is_in_emergency_call("bob"));
}

#[test]
fn an_emergency_call_that_the_store_never_had_is_recorded_once_and_ended_at_both_sides() {
    let mut world = world(&[], &["alice", "bob"]);
    world.dial("alice", private_call_to(Service::McPtt, "bob").emergency());
    let former = world.calls_of("bob");
    world.hosts[0].saved.clear();
    world.crash_and_restart(0);
    world.run(SECOND * 10);
    // In a layout with several servers, the first server had one leg to each party, and records both legs.
    assert_eq!(world.lost_emergencies(), if world.hosts.len() == 1 { 1 } else { 2 });
    assert!(world.calls_of("bob").iter().all(|call| !former.contains(call)));
    assert!(world.is_in_emergency_call("alice") && world.is_in_emergency_call("bob"));
}

#[test]
fn a_call_that_gets_only_100_trying_times_out() {
    let mut world = world(&[], &["alice"]);
    world.dial("alice", private_call_to(Service::McPtt, "bob"));
    world.run(SECOND);
    world.out_of_coverage.insert("alice");
    world.run(SECOND * 75);
    assert!(world.event_summary("alice").ends_with("Ended(the server does not answer)"));
}

#[test]
fn a_retry_does_not_bring_back_what_has_been_cleared_meanwhile() {
    for service in SERVICES {
        let mut world = world(&[], &CREW);
        world.place_call("alice", crew(service).emergency());
        world.with_agent("alice", |agent, now| {
            _ = agent.alert(now, AlertAction::Raise, AlertOptions::to_user(service, mc_id("bob")))
        });
        // The requests reach the server, but no response reaches the client.
        world.run(SHORT_WAIT / 100);
        world.out_of_coverage.insert("alice");
        world.run(SECOND * 40);
        let outstanding = world.controller.state.emergencies.all_outstanding();
        assert_eq!(outstanding.len(), 2);
        outstanding.into_iter().for_each(|emergency| assert!(world.clear_as_operator(emergency)));
        (0..world.hosts.len()).for_each(|host_index| world.crash_and_restart(host_index));

        world.out_of_coverage.clear();
        world.run(SECOND * 60);
        assert_eq!(world.outstanding_emergencies(), [""; 0]);
        assert!(CREW.iter().all(
            |name| world.user_view(name).groups_in_emergency.is_empty() && world.user_view(name).alerts.is_empty()
        ));
    }
}

#[test]
fn a_cancellation_is_retried_after_its_call_has_ended_and_leaves_another_users_later_emergency() {
    let mut world = world(&[LONG_HANG_TIME], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency());
    world.out_of_coverage.insert("alice");
    world.act_in_latest_call("alice", cancel(None));
    world.run(SECOND * 40);
    assert!(world.event_summary("alice").contains("CancellationDelayed"));
    world.act_in_latest_call("bob", raise(Urgency::Emergency, false));
    world.out_of_coverage.clear();
    world.run(SECOND * 10);
    assert_eq!(world.outstanding_emergencies(), ["emergency of bob"]);
    CREW.iter()
        .for_each(|name| assert_eq!(world.user_view(name).groups_in_emergency, [mc_id("crew")].into(), "{name}"));
}

#[test]
fn a_cancellation_that_finds_no_alert_fails_and_says_why() {
    let mut world = world(&[], &["alice", "bob"]);
    let [video, speech] = SERVICES.map(|service| AlertOptions::to_group(service, mc_id("crew")));
    world.alert("alice", AlertAction::Cancel, video.clone());
    assert!(world.update_summary("alice").contains(&"no such alert stands".to_owned()));

    world.alert("alice", AlertAction::Raise, video);
    world.alert("alice", AlertAction::Cancel, speech.and_emergency());
    assert!(
        world.update_summary("alice").contains(&"no such alert stands in MCPTT, but one stands in MCVideo".to_owned())
    );
    assert_eq!(world.outstanding_emergencies(), ["emergency alert of alice"]);
}

#[test]
fn the_originator_and_the_operator_learn_whether_an_alert_has_reached_anybody() {
    for service in SERVICES {
        let mut world = world(&[], &["alice", "bob"]);
        world.out_of_coverage.insert("bob");
        world.alert("alice", AlertAction::Raise, AlertOptions::to_group(service, mc_id("crew")));
        world.run(SECOND * 60);
        let alert = world.controller.state.emergencies.all_outstanding().remove(0);
        assert_eq!((alert.deliveries().reached(), world.count(Counter::EmergenciesUndelivered)), (0, 1));
        assert!(!world.has_been_told_of_delivery("alice"));

        world.out_of_coverage.clear();
        world.run(SECOND * 10);
        assert_eq!(alert.deliveries().reached(), 1);
        assert!(world.has_been_told_of_delivery("alice"));
    }
}

#[test]
fn the_registration_of_a_user_in_an_emergency_bypasses_the_overload_queue() {
    for is_urgent in [false, true] {
        let mut world = emergency_world(0, &PASSWORDS);
        world.hosts[0].stall();
        world.add_client("alice", |config| {
            with_password(config);
            config.starts_in_emergency = is_urgent;
        });
        world.with_agent("alice", |agent, now| agent.register(now));
        world.run(SHORT_WAIT);
        assert_eq!(world.registration_results("alice") == [Ok(())], is_urgent);
    }
}

#[test]
fn a_late_cancellation_leaves_the_emergency_that_its_user_has_raised_since() {
    let mut world = world(&[], &["alice", "bob"]);
    world.drop_containing = Some("MESSAGE sip:mcptt");
    world.alert("alice", AlertAction::Cancel, AlertOptions::to_group(Service::McPtt, mc_id("crew")).and_emergency());
    let late = world.sent.iter().rfind(|packet| packet.bytes.starts_with(b"MESSAGE")).unwrap().clone();
    world.dial("alice", crew(Service::McPtt).emergency());
    world.drop_containing = None;
    world.send(late.from, late.to, late.bytes);
    world.run(SECOND * 5);
    assert_eq!(world.outstanding_emergencies(), ["emergency of alice"]);
}

#[test]
fn an_emergency_that_is_cancelled_out_of_coverage_is_not_raised_again_for_its_lost_call() {
    let mut world = world(&[], &["alice", "bob"]);
    world.dial("alice", crew(Service::McPtt).emergency());
    world.out_of_coverage.insert("alice");
    world.alert("alice", AlertAction::Cancel, AlertOptions::to_group(Service::McPtt, mc_id("crew")).and_emergency());
    world.restart_without_state();
    world.out_of_coverage.clear();
    world.run(SECOND * 60);
    assert_eq!(world.outstanding_emergencies(), [""; 0]);
}
