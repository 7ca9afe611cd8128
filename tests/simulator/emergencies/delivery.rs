//! An emergency or an alert is delivered, or else the originator sees that it has not been delivered yet.

use std::sync::atomic::Ordering::SeqCst;

use callout::internals::client::core::{Action, AlertAction, Output};
use callout::internals::observe::Counter;
use callout::{AlertOptions, AnswerMode, Service, Update, Urgency};

use super::{PATIENT, bare_world, cancel, raise, world};
use crate::clients::{A_WHILE, CALL, SECOND, SERVICES, to};
use crate::groups::{CREW, crew, id};
use crate::registrar::{PASSWORDS, with_password};
use crate::world::World;

impl World {
    fn is_in_emergency_call(&mut self, name: &str) -> bool {
        let calls = Vec::from_iter(self.screen(name).calls.values().map(|call| (call.is_connected, call.urgency)));
        calls == [(true, Urgency::Emergency)]
    }

    fn has_been_told_of_delivery(&mut self, name: &str) -> bool {
        self.outputs(name).iter().any(|output| matches!(output, Output::Update(Update::AlertDelivered { .. })))
    }

    /// The number of urgent calls that the first server has recorded as lost.
    fn lost_emergencies(&self) -> u64 {
        self.node.counters.get(Counter::EndedLost).min(self.node.counters.get(Counter::UrgentCallsFailed))
    }
}

#[test]
fn an_emergency_raised_in_a_gap_of_coverage_is_shown_as_delayed_and_gets_through() {
    for (service, gap) in SERVICES.into_iter().flat_map(|service| [5, 20, 40, 100].map(|gap| (service, gap))) {
        for edits in [&[][..], &[PATIENT]] {
            let mut world = world(edits, &CREW);
            world.dial("alice", crew(service));
            world.out_of_reach.insert("bob");
            world.run(SECOND);
            world.does("bob", raise(Urgency::Emergency, false));
            world.run(SECOND * 2);
            assert_eq!((world.screen("bob").delays, world.outstanding().len()), (1, 0));

            world.run(SECOND * gap);
            world.out_of_reach.clear();
            world.run(SECOND * 5);
            assert_eq!(world.outstanding(), ["emergency of bob"], "{service} {gap}");
            CREW.iter().for_each(|name| assert!(world.is_in_emergency_call(name), "{name} {service} {gap}"));
            assert_eq!(world.calls_of("bob"), [CALL], "the user keeps its handle");
        }
    }
}

#[test]
fn an_emergency_call_and_an_alert_are_kept_through_503() {
    for service in SERVICES {
        let mut world = world(&[], &["alice", "bob"]);
        world.controller.is_stopping.store(true, SeqCst);
        world.dial("alice", to(service, "bob").emergency());
        world.run(SECOND * 90);
        assert_eq!((world.screen("alice").delays, world.present(&["alice", "bob"])), (1, "alice".into()));
        world.controller.is_stopping.store(false, SeqCst);
        world.run(SECOND * 3);
        assert!(world.is_in_emergency_call("alice") && world.is_in_emergency_call("bob"));

        world.out_of_reach.insert("alice");
        world.alert("alice", AlertAction::Raise, AlertOptions::to_group(service, id("crew")));
        world.run(SECOND * 300);
        assert_eq!(world.screen("alice").delays, 2);
        world.out_of_reach.clear();
        world.run(SECOND * 3);
        assert_eq!(world.screen("bob").alerts, [(id("alice"), Some(id("crew")))].into());
    }
}

#[test]
fn an_emergency_survives_a_server_that_has_forgotten_everything() {
    let mut world = bare_world(0, &PASSWORDS);
    world.log_on("alice", with_password).unwrap();
    world.add_client("carol", |_| ());
    world.dial("alice", to(Service::McPtt, "carol").emergency());
    world.restart();
    world.run(SECOND * 10);
    assert_eq!(world.outstanding(), ["emergency of alice"]);
    assert!(world.is_in_emergency_call("alice") && world.is_in_emergency_call("carol"));
}

#[test]
fn the_caller_of_an_emergency_that_rang_in_a_crash_calls_again_and_the_attempt_has_a_record() {
    for service in SERVICES {
        let mut world = world(&[], &["alice"]);
        world.add_client("bob", |config| config.max_calls = 1);
        world.dial("alice", to(service, "bob").answer_mode(AnswerMode::Manual).emergency());
        world.run(SECOND * 10);
        let ringing = world.calls_of("bob");
        assert_eq!(world.screen("alice").delays, 0);
        world.crash(0);
        assert_eq!(world.lost_emergencies(), if world.hosts.len() == 1 { 1 } else { 2 });

        world.run(SECOND * 6);
        assert_eq!((world.screen("alice").delays, world.calls_of("bob").len()), (1, 1));
        assert_ne!(world.calls_of("bob"), ringing);
        world.does("bob", Action::Answer);
        assert!(world.is_in_emergency_call("alice") && world.is_in_emergency_call("bob"));
    }
}

#[test]
fn an_answered_emergency_call_is_saved_before_its_200_leaves() {
    let mut world = world(&[], &["alice", "bob"]);
    let call = world.place("alice", to(Service::McPtt, "bob").emergency());
    while !world.screen("alice").calls[&call].is_connected {
        world.run(A_WHILE / 100);
    }
    (0..world.hosts.len()).for_each(|place| world.crash(place));
    world.run(SECOND * 10);
    assert_eq!((world.count(Counter::EndedLost), world.screen("alice").delays), (0, 0));
    assert!(world.is_in_emergency_call("alice") && world.is_in_emergency_call("bob"));
}

#[test]
fn an_emergency_call_that_the_store_never_had_is_recorded_once_and_ended_at_both_sides() {
    let mut world = world(&[], &["alice", "bob"]);
    world.dial("alice", to(Service::McPtt, "bob").emergency());
    let former = world.calls_of("bob");
    world.hosts[0].saved.clear();
    world.crash(0);
    world.run(SECOND * 10);
    // In a layout with several servers, the first server had one leg to each party, and records both legs.
    assert_eq!(world.lost_emergencies(), if world.hosts.len() == 1 { 1 } else { 2 });
    assert!(world.calls_of("bob").iter().all(|call| !former.contains(call)));
    assert!(world.is_in_emergency_call("alice") && world.is_in_emergency_call("bob"));
}

#[test]
fn a_call_whose_server_says_100_and_no_more_has_a_timer() {
    let mut world = world(&[], &["alice"]);
    world.dial("alice", to(Service::McPtt, "bob"));
    world.run(SECOND);
    world.out_of_reach.insert("alice");
    world.run(SECOND * 75);
    assert!(world.story("alice").ends_with("Ended(the server does not answer)"));
}

#[test]
fn a_retry_does_not_bring_back_what_has_been_cleared_meanwhile() {
    for service in SERVICES {
        let mut world = world(&[], &CREW);
        world.place("alice", crew(service).emergency());
        world.with_agent("alice", |agent, now| {
            _ = agent.alert(now, AlertAction::Raise, AlertOptions::to_user(service, id("bob")))
        });
        // The requests reach the server, but no response reaches the client.
        world.run(A_WHILE / 100);
        world.out_of_reach.insert("alice");
        world.run(SECOND * 40);
        let standing = world.controller.directory().emergencies.all();
        assert_eq!(standing.len(), 2);
        standing.into_iter().for_each(|alarm| assert!(world.clear(alarm)));
        (0..world.hosts.len()).for_each(|place| world.crash(place));

        world.out_of_reach.clear();
        world.run(SECOND * 60);
        assert_eq!(world.outstanding(), [""; 0]);
        assert!(
            CREW.iter().all(|name| world.screen(name).raised_groups.is_empty() && world.screen(name).alerts.is_empty())
        );
    }
}

#[test]
fn a_cancellation_outlasts_its_call_and_spares_a_later_emergency_of_another_user() {
    let mut world = world(&[PATIENT], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency());
    world.out_of_reach.insert("alice");
    world.does("alice", cancel(None));
    world.run(SECOND * 40);
    assert!(world.story("alice").contains("CancellationDelayed"));
    world.does("bob", raise(Urgency::Emergency, false));
    world.out_of_reach.clear();
    world.run(SECOND * 10);
    assert_eq!(world.outstanding(), ["emergency of bob"]);
    CREW.iter().for_each(|name| assert_eq!(world.screen(name).raised_groups, [id("crew")].into(), "{name}"));
}

#[test]
fn a_cancellation_that_finds_no_alert_fails_and_says_why() {
    let mut world = world(&[], &["alice", "bob"]);
    let [video, speech] = SERVICES.map(|service| AlertOptions::to_group(service, id("crew")));
    world.alert("alice", AlertAction::Cancel, video.clone());
    assert!(world.news("alice").contains(&"no such alert stands".to_owned()));

    world.alert("alice", AlertAction::Raise, video);
    world.alert("alice", AlertAction::Cancel, speech.and_emergency());
    assert!(world.news("alice").contains(&"no such alert stands in MCPTT, but one stands in MCVideo".to_owned()));
    assert_eq!(world.outstanding(), ["emergency alert of alice"]);
}

#[test]
fn the_sender_and_the_operator_learn_whether_anybody_has_an_alert() {
    for service in SERVICES {
        let mut world = world(&[], &["alice", "bob"]);
        world.out_of_reach.insert("bob");
        world.alert("alice", AlertAction::Raise, AlertOptions::to_group(service, id("crew")));
        world.run(SECOND * 60);
        let alert = world.controller.directory().emergencies.all().remove(0);
        assert_eq!((alert.deliveries().reached(), world.count(Counter::AlarmsUnreached)), (0, 1));
        assert!(!world.has_been_told_of_delivery("alice"));

        world.out_of_reach.clear();
        world.run(SECOND * 10);
        assert_eq!(alert.deliveries().reached(), 1);
        assert!(world.has_been_told_of_delivery("alice"));
    }
}

#[test]
fn the_log_on_of_a_user_in_an_emergency_passes_the_queue_of_an_overloaded_server() {
    for is_urgent in [false, true] {
        let mut world = bare_world(0, &PASSWORDS);
        world.hosts[0].stall();
        world.add_client("alice", |config| {
            with_password(config);
            config.starts_in_emergency = is_urgent;
        });
        world.with_agent("alice", |agent, now| agent.log_on(now));
        world.run(A_WHILE);
        assert_eq!(world.log_ons("alice") == [Ok(())], is_urgent);
    }
}

#[test]
fn a_late_cancellation_leaves_the_emergency_that_its_user_has_raised_since() {
    let mut world = world(&[], &["alice", "bob"]);
    world.drops = Some("MESSAGE sip:mcptt");
    world.alert("alice", AlertAction::Cancel, AlertOptions::to_group(Service::McPtt, id("crew")).and_emergency());
    let late = world.sent.iter().rfind(|packet| packet.bytes.starts_with(b"MESSAGE")).unwrap().clone();
    world.dial("alice", crew(Service::McPtt).emergency());
    world.drops = None;
    world.send(late.from, late.to, late.bytes);
    world.run(SECOND * 5);
    assert_eq!(world.outstanding(), ["emergency of alice"]);
}

#[test]
fn an_emergency_that_is_cancelled_out_of_coverage_is_not_raised_again_for_its_lost_call() {
    let mut world = world(&[], &["alice", "bob"]);
    world.dial("alice", crew(Service::McPtt).emergency());
    world.out_of_reach.insert("alice");
    world.alert("alice", AlertAction::Cancel, AlertOptions::to_group(Service::McPtt, id("crew")).and_emergency());
    world.restart();
    world.out_of_reach.clear();
    world.run(SECOND * 60);
    assert_eq!(world.outstanding(), [""; 0]);
}
