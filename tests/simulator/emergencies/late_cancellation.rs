//! A delayed cancellation ends only the emergencies that its sender knew of, and none that has been raised since.

use callout::internals::client::core::{Action, AlertAction, Output};
use callout::{AlertOptions, Event, Service, Urgency};

use super::{LONG_HANG_TIME, cancel, raise, world};
use crate::clients::{SECOND, SERVICES, private_call_to};
use crate::groups::{CREW, crew, mc_id};
use crate::world::World;

impl World {
    /// Delays the request that `name` makes in `first`. The request arrives as a retransmission, after `second` has
    /// run.
    fn deliver_out_of_order(
        &mut self,
        name: &'static str,
        first: impl FnOnce(&mut Self),
        second: impl FnOnce(&mut Self),
    ) {
        self.run(SECOND * 2);
        self.out_of_coverage.insert(name);
        first(self);
        second(self);
        self.out_of_coverage.clear();
        self.run(SECOND * 10);
    }

    pub(super) fn urgency_last_shown(&mut self, name: &str) -> Option<Urgency> {
        let change = |(_, event)| if let Event::UrgencyChanged(urgency, _) = event { Some(urgency) } else { None };
        self.take_events(name).into_iter().filter_map(change).next_back()
    }

    fn assert_all_know_of_the_emergency(&mut self) {
        for name in CREW {
            assert_eq!(self.user_view(name).groups_in_emergency, [mc_id("crew")].into(), "{name}");
        }
    }
}

fn alert_to_crew(service: Service) -> AlertOptions {
    AlertOptions::to_group(service, mc_id("crew"))
}

#[test]
fn a_cancellation_in_a_call_leaves_the_emergency_that_another_member_has_raised_since() {
    for service in SERVICES {
        let mut world = world(&[LONG_HANG_TIME], &CREW);
        world.dial("alice", crew(service).emergency());
        world.deliver_out_of_order(
            "alice",
            |it| it.act_in_latest_call("alice", cancel(None)),
            |it| it.act_in_latest_call("bob", raise(Urgency::Emergency, false)),
        );
        assert_eq!(world.outstanding_emergencies(), ["emergency of bob"]);
        world.assert_all_know_of_the_emergency();

        world.act_in_latest_call("alice", cancel(None));
        assert_eq!(world.outstanding_emergencies(), [""; 0], "alice knows of bob's by now");
    }
}

#[test]
fn a_cancellation_by_message_leaves_the_emergency_that_another_member_has_raised_since() {
    let mut world = world(&[LONG_HANG_TIME], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency_with_alert());
    world.deliver_out_of_order(
        "alice",
        |it| it.alert("alice", AlertAction::Cancel, alert_to_crew(Service::McPtt).and_emergency()),
        |it| it.act_in_latest_call("bob", raise(Urgency::Emergency, false)),
    );
    assert_eq!(world.outstanding_emergencies(), ["emergency of bob"]);
    world.assert_all_know_of_the_emergency();
}

#[test]
fn an_emergency_survives_a_cancellation_only_if_it_is_raised_again_after_the_cancellation_was_sent() {
    let mut world = world(&[LONG_HANG_TIME], &CREW);
    let again = |it: &mut World| it.act_in_latest_call("alice", raise(Urgency::Emergency, false));
    world.dial("alice", crew(Service::McPtt).emergency());
    world.deliver_out_of_order("bob", |it| it.act_in_latest_call("bob", cancel(None)), again);
    assert_eq!(world.outstanding_emergencies(), ["emergency of alice"]);
    world.assert_all_know_of_the_emergency();

    // The server does not notify the members when the same user raises the emergency again.
    again(&mut world);
    world.run(SECOND);
    world.act_in_latest_call("bob", cancel(None));
    assert_eq!(world.outstanding_emergencies(), [""; 0]);
}

#[test]
fn a_cancellation_in_a_private_call_leaves_the_other_partys_newer_emergency() {
    let mut world = world(&[], &["alice", "bob"]);
    world.dial("alice", private_call_to(Service::McPtt, "bob").emergency());
    world.deliver_out_of_order(
        "alice",
        |it| it.act_in_latest_call("alice", cancel(None)),
        |it| it.act_in_latest_call("bob", raise(Urgency::Emergency, false)),
    );
    assert_eq!(world.outstanding_emergencies(), ["emergency of bob"]);
    for name in ["alice", "bob"] {
        let urgencies = Vec::from_iter(world.user_view(name).calls.values().map(|call| call.urgency));
        assert_eq!(urgencies, [Urgency::Emergency], "{name}");
    }
}

#[test]
fn a_dispatcher_who_was_not_notified_cancels_only_what_was_outstanding_at_the_time_of_the_request() {
    let mut world = world(&[LONG_HANG_TIME], &CREW);
    world.add_client("control", |_| ());
    world.dial("alice", crew(Service::McPtt).emergency_with_alert());
    let options = alert_to_crew(Service::McPtt).originated_by(mc_id("alice")).and_emergency();
    world.deliver_out_of_order(
        "control",
        |it| it.alert("control", AlertAction::Cancel, options),
        |it| it.act_in_latest_call("bob", raise(Urgency::Emergency, false)),
    );
    assert_eq!(world.outstanding_emergencies(), ["emergency of bob"]);
}

#[test]
fn a_late_cancellation_of_another_users_alert_leaves_that_users_newer_one() {
    let mut world = world(&[], &CREW);
    let alert = |it: &mut World| it.alert("alice", AlertAction::Raise, alert_to_crew(Service::McPtt));
    alert(&mut world);
    let options = alert_to_crew(Service::McPtt).originated_by(mc_id("alice"));
    world.deliver_out_of_order("bob", |it| it.alert("bob", AlertAction::Cancel, options), alert);
    assert_eq!(world.outstanding_emergencies(), ["emergency alert of alice"]);
    assert_eq!(world.user_view("bob").alerts.len(), 1);
}

#[test]
fn an_invitation_does_not_name_a_user_whose_emergency_has_ended_as_the_caller() {
    let mut world = world(&[LONG_HANG_TIME], &["alice", "bob", "carol"]);

    world.dial("alice", crew(Service::McPtt));
    for name in ["carol", "bob"] {
        world.act_in_latest_call(name, raise(Urgency::Emergency, false));
    }
    for (cleared, caller) in [("bob", "carol"), ("carol", "alice")] {
        let emergency = world.controller.state.emergencies.raised_by(&mc_id(cleared)).remove(0);
        assert!(world.clear_as_operator(emergency));
        // Wait until the retransmissions of any earlier INVITE have ended.
        world.run(SECOND * 40);
        world.register("dave", |_| ()).unwrap();
        world.run(SECOND * 40);
        let callers = world.take_outputs("dave").into_iter().filter_map(|output| match output {
            Output::NewCall(_, call) => call.peer,
            _ => None,
        });
        assert_eq!(callers.last(), Some(mc_id(caller)));
        world.remove_client("dave");
    }
}

#[test]
fn an_info_that_is_late_does_not_bring_a_cancelled_emergency_back() {
    let mut world = world(&[LONG_HANG_TIME], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency());
    // The dropped INFO says that the emergency has priority over the imminent peril.
    world.drop_containing = Some("INFO sip:carol");
    world.act_in_latest_call("carol", raise(Urgency::ImminentPeril, false));
    world.act_in_latest_call("carol", cancel(None));
    world.act_in_latest_call("carol", raise(Urgency::ImminentPeril, false));
    world.drop_containing = None;
    world.run(SECOND * 10);
    assert_eq!(world.urgency_last_shown("carol"), Some(Urgency::ImminentPeril));
}

#[test]
fn the_end_of_an_imminent_peril_also_says_that_no_emergency_is_outstanding() {
    let mut world = world(&[LONG_HANG_TIME], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency());
    world.act_in_latest_call("carol", Action::HangUp);
    world.out_of_coverage.insert("carol");
    world.act_in_latest_call("alice", cancel(None));
    world.act_in_latest_call("bob", raise(Urgency::ImminentPeril, false));
    world.act_in_latest_call("bob", cancel(None));
    assert_eq!(world.user_view("carol").groups_in_emergency, [mc_id("crew")].into());

    world.drop_containing = Some("<emergency-ind");
    world.out_of_coverage.clear();
    world.run(SECOND * 10);
    assert_eq!(world.user_view("carol").groups_in_emergency, [].into());
}
