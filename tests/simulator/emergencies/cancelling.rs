//! A delayed cancellation ends only the emergencies that its sender knew of, and none that has been raised since.

use callout::internals::client::core::{Action, AlertAction, Output};
use callout::{AlertOptions, Event, Service, Urgency};

use super::{PATIENT, cancel, raise, world};
use crate::clients::{SECOND, SERVICES, to};
use crate::groups::{CREW, crew, id};
use crate::world::World;

impl World {
    /// Delays the request that `name` makes in `first`. The request arrives as a retransmission, after `second` has
    /// run.
    fn overtake(&mut self, name: &'static str, first: impl FnOnce(&mut Self), second: impl FnOnce(&mut Self)) {
        self.run(SECOND * 2);
        self.out_of_reach.insert(name);
        first(self);
        second(self);
        self.out_of_reach.clear();
        self.run(SECOND * 10);
    }

    pub(super) fn urgency_last_shown(&mut self, name: &str) -> Option<Urgency> {
        let change = |(_, event)| if let Event::UrgencyChanged(urgency, _) = event { Some(urgency) } else { None };
        self.events(name).into_iter().filter_map(change).next_back()
    }

    fn assert_all_know_of_the_emergency(&mut self) {
        for name in CREW {
            assert_eq!(self.screen(name).raised_groups, [id("crew")].into(), "{name}");
        }
    }
}

fn of_crew(service: Service) -> AlertOptions {
    AlertOptions::to_group(service, id("crew"))
}

#[test]
fn a_cancellation_in_a_call_leaves_the_emergency_that_another_member_has_raised_since() {
    for service in SERVICES {
        let mut world = world(&[PATIENT], &CREW);
        world.dial("alice", crew(service).emergency());
        world.overtake(
            "alice",
            |it| it.does("alice", cancel(None)),
            |it| it.does("bob", raise(Urgency::Emergency, false)),
        );
        assert_eq!(world.outstanding(), ["emergency of bob"]);
        world.assert_all_know_of_the_emergency();

        world.does("alice", cancel(None));
        assert_eq!(world.outstanding(), [""; 0], "alice knows of bob's by now");
    }
}

#[test]
fn a_cancellation_by_message_leaves_it_too() {
    let mut world = world(&[PATIENT], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency_with_alert());
    world.overtake(
        "alice",
        |it| it.alert("alice", AlertAction::Cancel, of_crew(Service::McPtt).and_emergency()),
        |it| it.does("bob", raise(Urgency::Emergency, false)),
    );
    assert_eq!(world.outstanding(), ["emergency of bob"]);
    world.assert_all_know_of_the_emergency();
}

#[test]
fn an_emergency_that_is_raised_again_stays_only_if_that_was_after_the_cancellation() {
    let mut world = world(&[PATIENT], &CREW);
    let again = |it: &mut World| it.does("alice", raise(Urgency::Emergency, false));
    world.dial("alice", crew(Service::McPtt).emergency());
    world.overtake("bob", |it| it.does("bob", cancel(None)), again);
    assert_eq!(world.outstanding(), ["emergency of alice"]);
    world.assert_all_know_of_the_emergency();

    // The server does not notify the members when the same user raises the emergency again.
    again(&mut world);
    world.run(SECOND);
    world.does("bob", cancel(None));
    assert_eq!(world.outstanding(), [""; 0]);
}

#[test]
fn a_cancellation_in_a_private_call_leaves_the_other_partys_newer_emergency() {
    let mut world = world(&[], &["alice", "bob"]);
    world.dial("alice", to(Service::McPtt, "bob").emergency());
    world.overtake("alice", |it| it.does("alice", cancel(None)), |it| it.does("bob", raise(Urgency::Emergency, false)));
    assert_eq!(world.outstanding(), ["emergency of bob"]);
    for name in ["alice", "bob"] {
        let urgencies = Vec::from_iter(world.screen(name).calls.values().map(|call| call.urgency));
        assert_eq!(urgencies, [Urgency::Emergency], "{name}");
    }
}

#[test]
fn a_dispatcher_who_has_heard_nothing_cancels_what_stood_on_asking() {
    let mut world = world(&[PATIENT], &CREW);
    world.add_client("control", |_| ());
    world.dial("alice", crew(Service::McPtt).emergency_with_alert());
    let options = of_crew(Service::McPtt).originated_by(id("alice")).and_emergency();
    world.overtake(
        "control",
        |it| it.alert("control", AlertAction::Cancel, options),
        |it| it.does("bob", raise(Urgency::Emergency, false)),
    );
    assert_eq!(world.outstanding(), ["emergency of bob"]);
}

#[test]
fn a_late_cancellation_of_another_users_alert_leaves_that_users_newer_one() {
    let mut world = world(&[], &CREW);
    let alert = |it: &mut World| it.alert("alice", AlertAction::Raise, of_crew(Service::McPtt));
    alert(&mut world);
    let options = of_crew(Service::McPtt).originated_by(id("alice"));
    world.overtake("bob", |it| it.alert("bob", AlertAction::Cancel, options), alert);
    assert_eq!(world.outstanding(), ["emergency alert of alice"]);
    assert_eq!(world.screen("bob").alerts.len(), 1);
}

#[test]
fn an_invitation_names_nobody_whose_emergency_is_over() {
    let mut world = world(&[PATIENT], &["alice", "bob", "carol"]);

    world.dial("alice", crew(Service::McPtt));
    for name in ["carol", "bob"] {
        world.does(name, raise(Urgency::Emergency, false));
    }
    for (cleared, caller) in [("bob", "carol"), ("carol", "alice")] {
        let alarm = world.controller.directory().emergencies.raised_by(&id(cleared)).remove(0);
        assert!(world.clear(alarm));
        // Wait until the retransmissions of any earlier INVITE have ended.
        world.run(SECOND * 40);
        world.log_on("dave", |_| ()).unwrap();
        world.run(SECOND * 40);
        let callers = world.outputs("dave").into_iter().filter_map(|output| match output {
            Output::Opened(_, call) => call.peer,
            _ => None,
        });
        assert_eq!(callers.last(), Some(id(caller)));
        world.remove_client("dave");
    }
}

#[test]
fn an_info_that_is_late_does_not_bring_a_cancelled_emergency_back() {
    let mut world = world(&[PATIENT], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency());
    // The dropped INFO says that the emergency has priority over the imminent peril.
    world.drops = Some("INFO sip:carol");
    world.does("carol", raise(Urgency::ImminentPeril, false));
    world.does("carol", cancel(None));
    world.does("carol", raise(Urgency::ImminentPeril, false));
    world.drops = None;
    world.run(SECOND * 10);
    assert_eq!(world.urgency_last_shown("carol"), Some(Urgency::ImminentPeril));
}

#[test]
fn the_end_of_an_imminent_peril_also_says_that_no_emergency_stands() {
    let mut world = world(&[PATIENT], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency());
    world.does("carol", Action::HangUp);
    world.out_of_reach.insert("carol");
    world.does("alice", cancel(None));
    world.does("bob", raise(Urgency::ImminentPeril, false));
    world.does("bob", cancel(None));
    assert_eq!(world.screen("carol").raised_groups, [id("crew")].into());

    world.drops = Some("<emergency-ind");
    world.out_of_reach.clear();
    world.run(SECOND * 10);
    assert_eq!(world.screen("carol").raised_groups, [].into());
}
