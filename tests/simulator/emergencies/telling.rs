//! Everyone concerned is notified of an emergency or an alert, and a participant who has lost the call is invited back.

use callout::internals::client::core::{Action, AlertAction, Output};
use callout::internals::leg::Input;
use callout::internals::observe::Counter;
use callout::internals::server::dispatch::Work;
use callout::internals::sip::{Endpoint, Target};
use callout::internals::wire::xml::presence::Topic;
use callout::{AlertOptions, Service, Transport, Update, Urgency};

use super::{NIGHT, PATIENT, bare_world, cancel, night, world};
use crate::clients::{A_WHILE, SECOND, SERVICES, to};
use crate::groups::{CREW, DAVE_LOGS_ON, adhoc, crew, id, station};
use crate::registrar::with_password;
use crate::world::{World, address_of};

impl World {
    /// The name of the group or of the other party in each of the user's connected calls.
    fn connected_with(&mut self, name: &str) -> String {
        let connected = self.screen(name).calls.values().filter(|call| call.is_connected);
        Vec::from_iter(connected.map(|call| call.with.as_ref().unwrap().as_str()[4..].split_once('@').unwrap().0))
            .join(" ")
    }

    fn emergencies_told(&mut self, name: &str) -> usize {
        let is_telling = |output: &&Output| match output {
            Output::Update(Update::GroupUrgency { urgency, .. }) => *urgency != callout::Urgency::Normal,
            Output::Update(Update::PrivateEmergency { stands, .. }) => *stands,
            _ => false,
        };
        self.outputs(name).iter().filter(is_telling).count()
    }
}

/// A simulation in which bob's device accepts only one call at a time.
fn busy_world(names: &[&'static str]) -> World {
    let mut world = world(&[NIGHT, PATIENT], names);
    world.add_client("bob", |config| config.max_calls = 1);
    world
}

#[test]
fn a_busy_listener_is_told_at_once_and_again_when_it_is_free() {
    for service in SERVICES {
        for second in [night(service), to(service, "bob"), adhoc(service, &["bob", "alice"])] {
            let mut world = busy_world(&["alice"]);
            world.dial("alice", to(service, "bob").emergency());
            world.add_client("carol", |_| ());
            world.forget(&["bob"]);
            world.dial("carol", second.emergency());
            assert_eq!((world.emergencies_told("bob"), world.connected_with("bob")), (1, "alice".into()));
            world.run(SECOND * 20);
            assert_eq!(world.emergencies_told("bob"), 0);
            world.does("bob", Action::HangUp);
            assert_eq!(world.emergencies_told("bob"), 1);
        }
    }
}

#[test]
fn a_busy_listener_is_invited_to_a_running_emergency_call_once_it_is_free() {
    for service in SERVICES {
        let mut world = busy_world(&["alice", "carol", "dave"]);
        world.dial("alice", to(service, "bob").emergency());
        world.dial("carol", night(service).emergency());
        world.run(SECOND * 100);
        world.does("alice", Action::HangUp);
        world.run(SECOND * 5);
        assert_eq!(world.connected_with("bob"), "night");
    }
}

#[test]
fn one_who_logs_on_later_is_told_of_the_emergencies_whose_calls_have_ended() {
    for service in SERVICES {
        let mut world = world(&[DAVE_LOGS_ON], &["alice", "bob"]);
        world.dial("alice", to(service, "dave").emergency());
        world.dial("alice", crew(service).emergency());
        world.run(SECOND * 600);
        assert_eq!(world.present(&["alice", "bob"]), "");
        world.log_on("dave", with_password).unwrap();
        world.hold("dave", service, Topic::Groups, &["crew"]);
        world.run(SECOND * 10);
        assert_eq!(world.screen("dave").raised_groups, [id("crew")].into());
        assert_eq!(world.screen("dave").private_emergencies, [id("alice")].into());
    }
}

#[test]
fn a_member_who_has_made_way_or_lost_coverage_is_invited_back_but_not_one_who_has_left() {
    for service in SERVICES {
        for (options, uses_sessions) in [
            (crew(service), false),
            (crew(service), true),
            (adhoc(service, &CREW[1..]), false),
            (station(service), false),
        ] {
            let mut world = bare_world(0, &[PATIENT]);
            uses_sessions.then(|| world.use_sessions());
            CREW.iter().for_each(|name| world.add_client(name, |config| config.max_calls = 1));
            world.dial("alice", options.clone());
            for name in &CREW[1..] {
                if world.calls_of(name).is_empty() {
                    world.dial(name, options.clone());
                }
            }
            let group = world.connected_with("bob");
            world.does("dave", Action::HangUp);
            world.add_client("control", |_| ());
            world.does("bob", Action::MakeWay);
            world.dial("bob", to(service, "control").emergency());
            world.run(SECOND * 100);
            assert_eq!(world.connected_with("bob"), "control");
            world.does("bob", cancel(None));
            world.does("bob", Action::HangUp);
            world.run(SECOND * 11);
            assert_eq!(world.connected_with("bob"), group);

            // carol is out of coverage when the server sends the re-INVITE that announces the imminent peril.
            world.out_of_reach.insert("carol");
            world.does("alice", super::raise(Urgency::ImminentPeril, false));
            world.run(SECOND * 80);
            world.out_of_reach.clear();
            world.run(SECOND * 40);
            assert_eq!(world.connected_with("carol"), group);
            assert!(world.screen("carol").calls.values().all(|call| call.urgency == Urgency::ImminentPeril));
            // The server invites all members of a chat group when the group's call becomes urgent.
            assert_eq!(world.calls_of("dave").is_empty(), group != "station");
        }
    }
}

#[test]
fn a_member_whose_invite_crosses_its_invitation_has_one_leg_which_stays() {
    for (service, head_start) in SERVICES.into_iter().flat_map(|service| (0..12).map(move |it| (service, it))) {
        let mut world = world(&[DAVE_LOGS_ON, PATIENT], &["alice", "bob"]);
        world.dial("alice", crew(service).emergency());
        world.log_on("dave", with_password).unwrap();
        let ids = vec![id("crew")];
        let declaration =
            callout::internals::client::core::Declaration::Holdings { topic: Topic::Groups, ids, takes_over: false };
        world.with_agent("dave", |agent, now| _ = agent.declare(now, service, declaration));
        world.run(A_WHILE / 100 * (2 + head_start));
        let own = world.place("dave", crew(service));
        world.run(SECOND * 60);
        assert_eq!((world.calls_of("dave"), world.connected_with("dave")), (vec![own], "crew".into()), "{head_start}");
    }
}

#[test]
fn two_members_who_call_their_group_at_once_meet_in_one_call() {
    let mut world = world(&[NIGHT, PATIENT], &["bob", "carol"]);
    let calls = ["bob", "carol"].map(|name| world.place(name, night(Service::McPtt).emergency()));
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
            world.out_of_reach.insert("bob");
            world.alert("alice", action, AlertOptions::to_group(service, id("crew")));
            world.run(SECOND * 1000);
            (0..world.hosts.len()).filter(|_| crashes).for_each(|place| world.crash(place));
            world.out_of_reach.clear();
            world.run(SECOND * 110);
            assert_eq!(world.screen("bob").alerts.len(), alerts);
        }
    }
}

#[test]
fn a_fixed_position_that_restarts_is_told_again_and_invited_back() {
    let mut world = world(&[PATIENT], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency_with_alert());
    world.run(SECOND * 10);
    world.remove_client("bob");
    world.log_on("bob", |_| ()).unwrap();
    world.run(SECOND * 5);
    assert_eq!((world.screen("bob").alerts.len(), world.connected_with("bob")), (1, "crew".into()));
}

#[test]
fn nothing_stale_overtakes_a_cancellation() {
    for service in SERVICES {
        let mut world = world(&[], &["alice", "bob", "carol"]);
        world.out_of_reach.insert("bob");
        world.alert("alice", AlertAction::Raise, AlertOptions::to_group(service, id("crew")));
        world.dial("alice", crew(service).emergency());
        let stale = Vec::from_iter(world.sent.iter().filter(|packet| packet.to == address_of("bob")).cloned());
        assert_eq!(stale.len(), 2, "the MESSAGE and the INVITE");
        world.does("alice", Action::HangUp);
        world.out_of_reach.clear();
        world.alert("alice", AlertAction::Cancel, AlertOptions::to_group(service, id("crew")).and_emergency());
        world.forget(&["bob"]);

        stale.into_iter().for_each(|packet| world.send(packet.from, packet.to, packet.bytes));
        world.run(SECOND * 60);
        assert_eq!(world.news("bob"), [""; 0]);
        assert!(world.screen("bob").alerts.is_empty() && world.screen("bob").raised_groups.is_empty());
    }
}

#[test]
fn a_private_call_follows_a_cancellation_by_message_or_by_an_operator() {
    for (service, by_operator) in SERVICES.into_iter().flat_map(|service| [(service, false), (service, true)]) {
        let mut world = world(&[], &["alice", "bob"]);
        world.dial("alice", to(service, "bob").emergency());
        if by_operator {
            let emergency = world.controller.directory().emergencies.all().remove(0);
            assert!(world.clear(emergency.clone()) && !world.clear(emergency));
        } else {
            world.alert("alice", AlertAction::Cancel, AlertOptions::to_user(service, id("bob")).and_emergency());
        }
        world.run(SECOND * 5);
        for name in ["alice", "bob"] {
            assert_eq!(Vec::from_iter(world.screen(name).calls.values().map(|call| call.urgency)), [Urgency::Normal]);
        }
        assert_eq!(world.controller.calls.collect(|entry| Some(entry.story.as_ref()?.urgency())), [Urgency::Normal]);
    }
}

#[test]
fn an_operator_clears_one_users_emergency_and_leaves_anothers() {
    let mut world = world(&[PATIENT], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency_with_alert());
    world.does("bob", super::raise(Urgency::Emergency, false));
    world.does("dave", Action::HangUp);
    for (raiser, stands) in [("alice", true), ("bob", false)] {
        let own = world.controller.directory().emergencies.raised_by(&id(raiser));
        own.into_iter().for_each(|alarm| assert!(world.clear(alarm)));
        for name in CREW {
            assert_eq!(
                (!world.screen(name).raised_groups.is_empty(), world.screen(name).alerts.len()),
                (stands, 0),
                "{name}"
            );
        }
    }
}

#[test]
fn a_panic_ends_an_ad_hoc_call_with_its_emergency_and_one_outside_a_call_costs_nothing() {
    let mut world = world(&[], &CREW);
    world.dial("alice", adhoc(Service::McPtt, &["bob"]).emergency());
    let lost = world.controller.directory().emergencies.all().remove(0);
    world.controller.calls.handles().for_each(|call| world.controller.post(call, Input::Panic));
    world.hosts.iter_mut().for_each(|host| host.tell_every_shard(|| vec![Work::Panic]));
    world.run(SECOND);
    assert!(!lost.is_outstanding());
    assert_eq!(world.count(Counter::CallsPanicked), 1 + 3 * world.hosts.len() as u64);
    // alice's client has raised the emergency again in a new call.
    assert_eq!(world.outstanding(), ["emergency of alice"]);
    world.does("alice", cancel(None));
    assert_eq!((world.outstanding().len(), world.present(&CREW)), (0, "alice bob".into()));
}

#[test]
fn a_group_that_the_server_leaves_out_of_the_affiliations_is_named() {
    let mut world =
        world(&[DAVE_LOGS_ON, ("[[aliases]]", "[[groups]]\nid = 'sip:closed@mc.example.org'\n[[aliases]]")], &[]);
    world.log_on("dave", with_password).unwrap();
    world.hold("dave", Service::McPtt, Topic::Groups, &["closed", "crew", "nowhere"]);
    world.run(SECOND);
    let refused =
        |output| if let Output::Update(Update::AffiliationsRefused(_, groups)) = output { groups } else { Vec::new() };
    let mut refused = Vec::from_iter(world.outputs("dave").into_iter().flat_map(refused));
    refused.sort();
    assert_eq!(refused, [id("closed"), id("nowhere")]);
}

#[test]
fn an_alert_reaches_a_position_whose_first_address_is_dead() {
    let mut world = super::world(&[("bob@192.0.2.11:5060", "bob@consoles.example.org")], &["alice", "bob"]);
    let found = ["192.0.2.21:5060".parse().unwrap(), crate::world::address_of("bob")]
        .map(|address| Endpoint { transport: Transport::Udp, address });
    world.node.directory().located.insert(Target::of("sip:consoles.example.org").unwrap(), found.into());
    world.alert("alice", AlertAction::Raise, AlertOptions::to_group(Service::McPtt, id("crew")));
    assert!(world.screen("bob").alerts.is_empty());
    world.run(SECOND * 600);
    assert_eq!(world.screen("bob").alerts.len(), 1);
}

#[test]
fn the_end_of_an_alert_is_told_while_another_user_keeps_the_group_raised() {
    let mut world = super::world(&[PATIENT], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency_with_alert());
    world.drops = Some("MESSAGE sip:mcptt");
    world.alert("alice", AlertAction::Cancel, AlertOptions::to_group(Service::McPtt, id("crew")).and_emergency());
    world.does("bob", super::raise(Urgency::Emergency, false));
    world.run(SECOND * 40);
    world.drops = None;
    world.run(SECOND * 10);
    assert_eq!(world.outstanding(), ["emergency of bob"]);
    assert!(CREW.iter().all(|name| world.screen(name).alerts.is_empty()));
}
