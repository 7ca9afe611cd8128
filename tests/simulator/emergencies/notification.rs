//! Everyone concerned is notified of an emergency or an alert, and a participant who has lost the call is invited back.

use callout::internals::client::core::{Action, AlertAction, Output};
use callout::internals::counters::Counter;
use callout::internals::leg::Input;
use callout::internals::server::dispatch::ShardWork;
use callout::internals::sip::{Endpoint, UriTarget};
use callout::internals::wire::xml::presence::MembershipKind;
use callout::{AlertOptions, Service, Transport, Update, Urgency};

use super::{LONG_HANG_TIME, NIGHT_GROUP, cancel, emergency_world, night, world};
use crate::clients::{SECOND, SERVICES, SHORT_WAIT, private_call_to};
use crate::groups::{CREW, DAVE_REGISTERS, adhoc, crew, mc_id, station};
use crate::registrar::with_password;
use crate::world::{World, address_of};

impl World {
    /// The name of the group or of the other party in each of the user's connected calls.
    fn connected_with(&mut self, name: &str) -> String {
        let connected = self.user_view(name).calls.values().filter(|call| call.is_connected);
        Vec::from_iter(
            connected.map(|call| call.group_or_peer.as_ref().unwrap().as_str()[4..].split_once('@').unwrap().0),
        )
        .join(" ")
    }

    fn emergency_notifications(&mut self, name: &str) -> usize {
        let is_notification = |output: &&Output| match output {
            Output::Update(Update::GroupUrgency { urgency, .. }) => *urgency != callout::Urgency::Normal,
            Output::Update(Update::PrivateEmergency { stands, .. }) => *stands,
            _ => false,
        };
        self.take_outputs(name).iter().filter(is_notification).count()
    }
}

/// A simulation in which bob's device accepts only one call at a time.
fn world_with_single_call_bob(names: &[&'static str]) -> World {
    let mut world = world(&[NIGHT_GROUP, LONG_HANG_TIME], names);
    world.add_client("bob", |config| config.max_calls = 1);
    world
}

#[test]
fn a_busy_listener_is_notified_at_once_and_again_when_it_is_free() {
    for service in SERVICES {
        for second in [night(service), private_call_to(service, "bob"), adhoc(service, &["bob", "alice"])] {
            let mut world = world_with_single_call_bob(&["alice"]);
            world.dial("alice", private_call_to(service, "bob").emergency());
            world.add_client("carol", |_| ());
            world.clear_history(&["bob"]);
            world.dial("carol", second.emergency());
            assert_eq!((world.emergency_notifications("bob"), world.connected_with("bob")), (1, "alice".into()));
            world.run(SECOND * 20);
            assert_eq!(world.emergency_notifications("bob"), 0);
            world.act_in_latest_call("bob", Action::HangUp);
            assert_eq!(world.emergency_notifications("bob"), 1);
        }
    }
}

#[test]
fn a_busy_listener_is_invited_to_a_running_emergency_call_once_it_is_free() {
    for service in SERVICES {
        let mut world = world_with_single_call_bob(&["alice", "carol", "dave"]);
        world.dial("alice", private_call_to(service, "bob").emergency());
        world.dial("carol", night(service).emergency());
        world.run(SECOND * 100);
        world.act_in_latest_call("alice", Action::HangUp);
        world.run(SECOND * 5);
        assert_eq!(world.connected_with("bob"), "night");
    }
}

#[test]
fn a_user_who_registers_later_is_notified_of_the_emergencies_whose_calls_have_ended() {
    for service in SERVICES {
        let mut world = world(&[DAVE_REGISTERS], &["alice", "bob"]);
        world.dial("alice", private_call_to(service, "dave").emergency());
        world.dial("alice", crew(service).emergency());
        world.run(SECOND * 600);
        assert_eq!(world.users_in_calls(&["alice", "bob"]), "");
        world.register("dave", with_password).unwrap();
        world.publish_presence("dave", service, MembershipKind::Groups, &["crew"]);
        world.run(SECOND * 10);
        assert_eq!(world.user_view("dave").groups_in_emergency, [mc_id("crew")].into());
        assert_eq!(world.user_view("dave").private_emergencies, [mc_id("alice")].into());
    }
}

#[test]
fn a_member_who_was_displaced_or_lost_coverage_is_invited_back_but_not_a_member_who_hung_up() {
    for service in SERVICES {
        for (options, uses_sessions) in [
            (crew(service), false),
            (crew(service), true),
            (adhoc(service, &CREW[1..]), false),
            (station(service), false),
        ] {
            let mut world = emergency_world(0, &[LONG_HANG_TIME]);
            uses_sessions.then(|| world.use_pre_established_sessions());
            CREW.iter().for_each(|name| world.add_client(name, |config| config.max_calls = 1));
            world.dial("alice", options.clone());
            for name in &CREW[1..] {
                if world.calls_of(name).is_empty() {
                    world.dial(name, options.clone());
                }
            }
            let group = world.connected_with("bob");
            world.act_in_latest_call("dave", Action::HangUp);
            world.add_client("control", |_| ());
            world.act_in_latest_call("bob", Action::MakeWay);
            world.dial("bob", private_call_to(service, "control").emergency());
            world.run(SECOND * 100);
            assert_eq!(world.connected_with("bob"), "control");
            world.act_in_latest_call("bob", cancel(None));
            world.act_in_latest_call("bob", Action::HangUp);
            world.run(SECOND * 11);
            assert_eq!(world.connected_with("bob"), group);

            // carol is out of coverage when the server sends the re-INVITE that announces the imminent peril.
            world.out_of_coverage.insert("carol");
            world.act_in_latest_call("alice", super::raise(Urgency::ImminentPeril, false));
            world.run(SECOND * 80);
            world.out_of_coverage.clear();
            world.run(SECOND * 40);
            assert_eq!(world.connected_with("carol"), group);
            assert!(world.user_view("carol").calls.values().all(|call| call.urgency == Urgency::ImminentPeril));
            // The server invites all members of a chat group when the group's call becomes urgent.
            assert_eq!(world.calls_of("dave").is_empty(), group != "station");
        }
    }
}

#[test]
fn a_member_whose_invite_crosses_its_invitation_has_one_leg_which_stays() {
    for (service, head_start) in SERVICES.into_iter().flat_map(|service| (0..12).map(move |it| (service, it))) {
        let mut world = world(&[DAVE_REGISTERS, LONG_HANG_TIME], &["alice", "bob"]);
        world.dial("alice", crew(service).emergency());
        world.register("dave", with_password).unwrap();
        let ids = vec![mc_id("crew")];
        let publication = callout::internals::client::core::Publication::Presence {
            topic: MembershipKind::Groups,
            ids,
            takes_over: false,
        };
        world.with_agent("dave", |agent, now| _ = agent.publish(now, service, publication));
        world.run(SHORT_WAIT / 100 * (2 + head_start));
        let own = world.place_call("dave", crew(service));
        world.run(SECOND * 60);
        assert_eq!((world.calls_of("dave"), world.connected_with("dave")), (vec![own], "crew".into()), "{head_start}");
    }
}

#[test]
fn simultaneous_emergency_calls_to_a_group_become_one_call() {
    let mut world = world(&[NIGHT_GROUP, LONG_HANG_TIME], &["bob", "carol"]);
    let calls = ["bob", "carol"].map(|name| world.place_call(name, night(Service::McPtt).emergency()));
    world.run(SECOND * 60);
    for (name, call) in ["bob", "carol"].into_iter().zip(calls) {
        assert_eq!((world.calls_of(name), world.connected_with(name)), (vec![call], "night".into()));
    }
}

#[test]
fn a_fixed_position_gets_an_alert_and_its_cancellation_when_it_is_back() {
    for (service, crashes) in SERVICES.into_iter().flat_map(|service| [(service, false), (service, true)]) {
        let mut world = world(&[], &["alice", "bob"]);
        for (action, alerts) in [(AlertAction::Raise, 1), (AlertAction::Cancel, 0)] {
            world.out_of_coverage.insert("bob");
            world.alert("alice", action, AlertOptions::to_group(service, mc_id("crew")));
            world.run(SECOND * 1000);
            (0..world.hosts.len()).filter(|_| crashes).for_each(|host_index| world.crash_and_restart(host_index));
            world.out_of_coverage.clear();
            world.run(SECOND * 110);
            assert_eq!(world.user_view("bob").alerts.len(), alerts);
        }
    }
}

#[test]
fn a_fixed_position_that_restarts_is_notified_again_and_invited_back() {
    let mut world = world(&[LONG_HANG_TIME], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency_with_alert());
    world.run(SECOND * 10);
    world.remove_client("bob");
    world.register("bob", |_| ()).unwrap();
    world.run(SECOND * 5);
    assert_eq!((world.user_view("bob").alerts.len(), world.connected_with("bob")), (1, "crew".into()));
}

#[test]
fn a_stale_message_or_invite_that_arrives_after_the_cancellation_shows_no_emergency() {
    for service in SERVICES {
        let mut world = world(&[], &["alice", "bob", "carol"]);
        world.out_of_coverage.insert("bob");
        world.alert("alice", AlertAction::Raise, AlertOptions::to_group(service, mc_id("crew")));
        world.dial("alice", crew(service).emergency());
        let stale = Vec::from_iter(world.sent.iter().filter(|packet| packet.to == address_of("bob")).cloned());
        assert_eq!(stale.len(), 2, "the MESSAGE and the INVITE");
        world.act_in_latest_call("alice", Action::HangUp);
        world.out_of_coverage.clear();
        world.alert("alice", AlertAction::Cancel, AlertOptions::to_group(service, mc_id("crew")).and_emergency());
        world.clear_history(&["bob"]);

        stale.into_iter().for_each(|packet| world.send(packet.from, packet.to, packet.bytes));
        world.run(SECOND * 60);
        assert_eq!(world.update_summary("bob"), [""; 0]);
        assert!(world.user_view("bob").alerts.is_empty() && world.user_view("bob").groups_in_emergency.is_empty());
    }
}

#[test]
fn a_private_call_is_downgraded_after_a_cancellation_by_message_or_by_an_operator() {
    for (service, by_operator) in SERVICES.into_iter().flat_map(|service| [(service, false), (service, true)]) {
        let mut world = world(&[], &["alice", "bob"]);
        world.dial("alice", private_call_to(service, "bob").emergency());
        if by_operator {
            let emergency = world.controller.state.emergencies.all_outstanding().remove(0);
            assert!(world.clear_as_operator(emergency.clone()) && !world.clear_as_operator(emergency));
        } else {
            world.alert("alice", AlertAction::Cancel, AlertOptions::to_user(service, mc_id("bob")).and_emergency());
        }
        world.run(SECOND * 5);
        for name in ["alice", "bob"] {
            assert_eq!(
                Vec::from_iter(world.user_view(name).calls.values().map(|call| call.urgency)),
                [Urgency::Normal]
            );
        }
        assert_eq!(world.controller.calls.collect(|entry| Some(entry.trace.as_ref()?.urgency())), [Urgency::Normal]);
    }
}

#[test]
fn an_operator_clears_one_users_emergency_and_leaves_anothers() {
    let mut world = world(&[LONG_HANG_TIME], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency_with_alert());
    world.act_in_latest_call("bob", super::raise(Urgency::Emergency, false));
    world.act_in_latest_call("dave", Action::HangUp);
    for (originator, stands) in [("alice", true), ("bob", false)] {
        let own = world.controller.state.emergencies.raised_by(&mc_id(originator));
        own.into_iter().for_each(|emergency| assert!(world.clear_as_operator(emergency)));
        for name in CREW {
            assert_eq!(
                (!world.user_view(name).groups_in_emergency.is_empty(), world.user_view(name).alerts.len()),
                (stands, 0),
                "{name}"
            );
        }
    }
}

#[test]
fn a_panic_ends_an_ad_hoc_call_with_its_emergency_and_a_panic_outside_a_call_does_no_harm() {
    let mut world = world(&[], &CREW);
    world.dial("alice", adhoc(Service::McPtt, &["bob"]).emergency());
    let lost = world.controller.state.emergencies.all_outstanding().remove(0);
    world.controller.calls.handles().for_each(|call| world.controller.post(call, Input::Panic));
    world.hosts.iter_mut().for_each(|host| host.send_to_all_shards(|| vec![ShardWork::Panic]));
    world.run(SECOND);
    assert!(!lost.is_outstanding());
    assert_eq!(world.count(Counter::CallsPanicked), 1 + 3 * world.hosts.len() as u64);
    // alice's client has raised the emergency again in a new call.
    assert_eq!(world.outstanding_emergencies(), ["emergency of alice"]);
    world.act_in_latest_call("alice", cancel(None));
    assert_eq!((world.outstanding_emergencies().len(), world.users_in_calls(&CREW)), (0, "alice bob".into()));
}

#[test]
fn the_client_reports_each_group_whose_affiliation_the_server_has_refused() {
    let mut world =
        world(&[DAVE_REGISTERS, ("[[aliases]]", "[[groups]]\nid = 'sip:closed@mc.example.org'\n[[aliases]]")], &[]);
    world.register("dave", with_password).unwrap();
    world.publish_presence("dave", Service::McPtt, MembershipKind::Groups, &["closed", "crew", "nowhere"]);
    world.run(SECOND);
    let refused =
        |output| if let Output::Update(Update::AffiliationsRefused(_, groups)) = output { groups } else { Vec::new() };
    let mut refused = Vec::from_iter(world.take_outputs("dave").into_iter().flat_map(refused));
    refused.sort();
    assert_eq!(refused, [mc_id("closed"), mc_id("nowhere")]);
}

#[test]
fn an_alert_reaches_a_position_whose_first_address_is_dead() {
    let mut world = super::world(&[("bob@192.0.2.11:5060", "bob@consoles.example.org")], &["alice", "bob"]);
    let found = ["192.0.2.21:5060".parse().unwrap(), crate::world::address_of("bob")]
        .map(|address| Endpoint { transport: Transport::Udp, address });
    world.node.state.resolved_hosts.insert(UriTarget::of("sip:consoles.example.org").unwrap(), found.into());
    world.alert("alice", AlertAction::Raise, AlertOptions::to_group(Service::McPtt, mc_id("crew")));
    assert!(world.user_view("bob").alerts.is_empty());
    world.run(SECOND * 600);
    assert_eq!(world.user_view("bob").alerts.len(), 1);
}

#[test]
fn the_end_of_an_alert_is_notified_while_another_users_emergency_is_outstanding() {
    let mut world = super::world(&[LONG_HANG_TIME], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency_with_alert());
    world.drop_containing = Some("MESSAGE sip:mcptt");
    world.alert("alice", AlertAction::Cancel, AlertOptions::to_group(Service::McPtt, mc_id("crew")).and_emergency());
    world.act_in_latest_call("bob", super::raise(Urgency::Emergency, false));
    world.run(SECOND * 40);
    world.drop_containing = None;
    world.run(SECOND * 10);
    assert_eq!(world.outstanding_emergencies(), ["emergency of bob"]);
    assert!(CREW.iter().all(|name| world.user_view(name).alerts.is_empty()));
}
