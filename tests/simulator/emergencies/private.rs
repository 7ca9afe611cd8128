//! The emergency private call, and the client's state transitions in TS 24.281 6.2.8.3.

use callout::Service::{McPtt, McVideo};
use callout::Urgency::Emergency;
use callout::internals::client::core::{Action, Agent, MediaAction};
use callout::{AnswerMode, CallOptions, ClientError, Service};

use super::{cancel, raise, world, world_without_right};
use crate::clients::{FIRST_CALL, SECOND, SHORT_WAIT, private_call_to};
use crate::script::body_of;
use crate::scripted::{PORT, label, script};
use crate::world::World;

const PAIR: [&str; 2] = ["alice", "bob"];

fn to_bob(service: Service) -> CallOptions {
    private_call_to(service, "bob").answer_mode(AnswerMode::Automatic)
}

fn in_call(mut world: World, options: CallOptions) -> World {
    world.dial("alice", options);
    assert_eq!(world.users_in_calls(&PAIR), "alice bob");
    world.clear_history(&PAIR);
    world
}

#[test]
fn a_call_starts_as_an_emergency_with_or_without_an_alert() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[], &PAIR);
        world.dial("alice", to_bob(service).emergency());
        assert_eq!(world.update_summary("alice"), ["set", "MVEPC2 MVEPP4", "MVEPC3 MVEPP2"]);
        assert_eq!(world.update_summary("bob"), ["MVEPP2"]);
        assert_eq!(world.event_summary("alice"), "Emergency Connected");
        assert_eq!(
            (&*world.resource_priorities("alice")[1], &*world.resource_priorities("bob")[0]),
            ("mcpttp.15", "mcpttp.15")
        );
        assert_eq!(world.outstanding_emergencies(), ["emergency of alice"]);

        let mut world = self::world(&[], &PAIR);
        world.dial("alice", to_bob(service).emergency_with_alert());
        assert_eq!(
            world.update_summary("alice"),
            ["set", "MVEPC2 MVEPP4 MVPEA2", "MVEPC3 MVEPP2 MVPEA3", "alert of alice with place"]
        );
        assert_eq!(world.update_summary("bob"), ["MVEPP2", "alert of alice with place"]);
        assert_eq!(world.outstanding_emergencies(), ["emergency of alice", "emergency alert of alice"]);
    }
}

#[test]
fn either_party_upgrades_and_cancels() {
    for (service, [originator, other]) in [(McVideo, PAIR), (McPtt, ["bob", "alice"])] {
        let mut world = in_call(world(&[], &PAIR), to_bob(service));
        assert!(matches!(world.act(originator, FIRST_CALL, cancel(None)), Err(ClientError::NotUrgent)));
        world.act_in_latest_call(originator, raise(Emergency, false));
        world.act_in_latest_call(originator, cancel(None));
        assert_eq!(
            world.update_summary(originator),
            ["set", "MVEPC2 MVEPP4", "MVEPC3 MVEPP2", "clear", "MVEPC3 MVEPP3", "none"]
        );
        assert_eq!(world.update_summary(other), ["MVEPP2", "none"]);
        assert_eq!([world.event_summary(originator), world.event_summary(other)], ["Emergency Normal"; 2]);
        assert_eq!(
            [&world.resource_priorities(originator)[1], &world.resource_priorities(other)[0]],
            ["mcpttp.15 mcpttp.0"; 2]
        );
        assert_eq!(world.outstanding_emergencies(), [""; 0]);
        world.act_in_latest_call(other, Action::HangUp);
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_cancellation_that_follows_its_upgrade_at_once_leaves_an_ordinary_call() {
    let mut world = in_call(world(&[], &PAIR), to_bob(McPtt));
    world.act("alice", FIRST_CALL, raise(Emergency, false)).unwrap();
    world.act_in_latest_call("alice", cancel(None));
    assert_eq!(
        world.update_summary("alice"),
        ["set", "MVEPC2 MVEPP4", "clear", "MVEPC2 MVEPP3", "MVEPC3 MVEPP3", "none"]
    );
    assert_eq!(
        (world.update_summary("bob").pop().unwrap(), world.outstanding_emergencies().len()),
        ("none".to_owned(), 0)
    );
}

#[test]
fn cancelling_the_call_alone_leaves_the_alert_and_the_emergency_state() {
    let mut world = in_call(world(&[], &PAIR), to_bob(McVideo).emergency_with_alert());
    world.act_in_latest_call("alice", cancel(None));
    assert_eq!(world.update_summary("alice"), ["MVEPC3 MVEPP3 MVPEA3", "MVPEA3"]);
    assert_eq!(world.outstanding_emergencies(), ["emergency alert of alice"]);
}

#[test]
fn the_alert_is_cancelled_with_the_call() {
    let mut world = in_call(world(&[], &PAIR), to_bob(McVideo).emergency_with_alert());
    world.act_in_latest_call("alice", cancel(Some("alice")));
    assert_eq!(world.update_summary("alice"), ["clear", "MVEPC3 MVEPP3 MVPEA4", "none"]);
    assert_eq!(world.update_summary("bob"), ["none", "alice cancels alice"]);
    assert_eq!(world.outstanding_emergencies(), [""; 0]);
}

#[test]
fn the_other_party_cancels_with_originated_by_and_only_the_originator_clears_its_emergency_state() {
    let mut world = in_call(world(&[], &PAIR), to_bob(McVideo).emergency_with_alert());
    world.act_in_latest_call("bob", cancel(Some("alice")));
    assert_eq!(world.update_summary("bob"), ["MVEPP3", "none"]);
    assert_eq!(world.update_summary("alice"), ["MVPEA3", "none", "bob cancels alice"]);
    assert_eq!(world.outstanding_emergencies(), [""; 0]);

    world.act_in_latest_call("alice", Action::HangUp);
    world.dial("alice", to_bob(McVideo));
    assert_eq!(
        world.outstanding_emergencies(),
        ["emergency of alice"],
        "a call in the emergency state is an emergency"
    );
    world.act_in_latest_call("bob", cancel(None));
    world.act_in_latest_call("alice", Action::HangUp);
    world.with_agent("alice", Agent::clear_emergency_state);
    world.dial("alice", to_bob(McVideo));
    assert_eq!((world.users_in_calls(&PAIR), world.outstanding_emergencies().len()), ("alice bob".to_owned(), 0));
}

#[test]
fn a_refused_or_abandoned_call_returns_the_client_to_its_initial_states() {
    let expected = ["set", "MVEPC2 MVEPP4 MVPEA2", "none"];
    let mut world = world_without_right("allow-emergency-private-call", &PAIR);
    world.dial("alice", to_bob(McVideo).emergency_with_alert());
    assert!(world.event_summary("alice").starts_with("Ended(refused with 403"));
    assert_eq!(
        (world.update_summary("alice"), world.outstanding_emergencies().len()),
        (expected.map(String::from).to_vec(), 0)
    );
    world.dial("alice", to_bob(McVideo));
    assert_eq!(world.event_summary("alice"), "Connected", "the emergency state must not cost an ordinary call");

    let mut world = self::world(&[], &PAIR);
    world.dial("alice", private_call_to(McVideo, "bob").answer_mode(AnswerMode::Manual).emergency_with_alert());
    world.act_in_latest_call("alice", Action::HangUp);
    // The alert has reached bob in the INVITE, so the alert is outstanding.
    assert_eq!(world.update_summary("alice"), [&expected[..], &["MVPEA3", "alert of alice with place"]].concat());
    assert_eq!(world.outstanding_emergencies(), ["emergency of alice", "emergency alert of alice"]);
}

#[test]
fn a_refused_upgrade_or_cancellation_leaves_the_call_as_it_was() {
    let mut world = in_call(world_without_right("allow-emergency-private-call", &PAIR), to_bob(McPtt));
    world.act_in_latest_call("alice", raise(Emergency, true));
    assert_eq!(world.update_summary("alice"), ["set", "MVEPC2 MVEPP4 MVPEA2", "none"]);
    assert_eq!([world.event_summary("alice"), world.event_summary("bob")], ["RequestRefused(403)", ""]);

    let without = world_without_right("allow-cancel-private-emergency-call", &PAIR);
    let mut world = in_call(without, to_bob(McPtt).emergency_with_alert());
    world.act_in_latest_call("alice", cancel(Some("alice")));
    assert_eq!(world.update_summary("alice"), ["clear", "MVEPC3 MVEPP3 MVPEA4", "MVEPC3 MVEPP2 MVPEA3"]);
    assert_eq!([world.event_summary("alice"), world.event_summary("bob")], ["RequestRefused(403)", ""]);
    assert_eq!(world.outstanding_emergencies().len(), 2);
}

#[test]
fn warning_149_keeps_the_alert_pending_until_its_info() {
    let mut world = world_without_right("allow-activate-emergency-alert", &PAIR);
    world.dial("alice", to_bob(McVideo).emergency_with_alert());
    assert_eq!(world.update_summary("alice"), ["set", "MVEPC2 MVEPP4 MVPEA2", "MVEPC3 MVEPP2 MVPEA2", "MVEPC3 MVEPP2"]);
    assert_eq!(world.event_summary("alice"), "Emergency Connected AlertRefused");
    assert_eq!(
        (world.update_summary("bob"), world.outstanding_emergencies()),
        (vec!["MVEPP2".into()], vec!["emergency of alice".into()])
    );

    let without = world_without_right("allow-cancel-emergency-alert", &PAIR);
    let mut world = in_call(without, to_bob(McPtt).emergency_with_alert());
    world.act_in_latest_call("alice", cancel(Some("alice")));
    assert_eq!(world.update_summary("alice"), ["clear", "MVEPC3 MVEPP3 MVPEA4", "MVPEA4", "MVPEA3"]);
    assert_eq!(world.event_summary("alice"), "Normal AlertRefused");
    assert_eq!(world.outstanding_emergencies(), ["emergency alert of alice"]);
}

#[test]
fn the_info_waits_for_the_ack_and_names_its_package() {
    let mut world = world_without_right("allow-activate-emergency-alert", &["bob"]);
    let mut alice = script("alice", McPtt);
    let indications = "<emergency-ind>true</emergency-ind><alert-ind>true</alert-ind>";
    let invite = alice.private_invite("bob", indications, "Answer-Mode: Auto\n", &alice.sdp(PORT, None));
    world.send_sip(&alice, &invite);
    let ok = world.receive_one(&alice);
    assert_eq!(label(&ok), "200/149");
    alice.enter_dialog(&ok);
    world.send_ack(&mut alice);
    let info = world.receive_one(&alice);
    assert!(label(&info) == "INFO" && info.head().contains("Info-Package: g.3gpp.mcptt-info"), "{}", info.head());
    assert!(body_of(&info).contains("<mcpttBoolean>false</mcpttBoolean></alert-ind>"), "{}", body_of(&info));
}

#[test]
fn an_emergency_outlives_its_call_until_it_is_cancelled_or_expires() {
    let limit = ("[emergency]", "[emergency]\nprivate-time-limit = '10s'");
    let mut world = in_call(world(&[limit], &PAIR), to_bob(McPtt).emergency());
    world.act_in_latest_call("bob", Action::HangUp);
    assert_eq!([world.update_summary("alice"), world.update_summary("bob")], [["MVEPP2"], ["none"]]);
    world.remove_client("alice");
    world.add_client("alice", |_| ());
    world.dial("alice", to_bob(McPtt));
    assert_eq!(world.event_summary("alice"), "Emergency Connected", "a device that has forgotten is told");
    world.run(SECOND * 10);
    assert_eq!((world.event_summary("alice"), world.outstanding_emergencies().len()), ("Normal".to_owned(), 0));
}

#[test]
fn an_emergency_takes_the_floor_even_from_a_dispatcher() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[("[control]", "[control]\nvideo-senders = 1")], &["control", "bob"]);
        world.dial("control", to_bob(service).request_to_send());
        world.act_in_latest_call("bob", raise(Emergency, false));
        world.clear_history(&["control", "bob"]);
        world.media_action("bob", MediaAction::Request(None));
        world.run(SHORT_WAIT * 20);
        let [control, bob] = ["control", "bob"].map(|name| world.event_summary(name));
        assert!(control.starts_with("Revoked") && bob.contains("Granted"), "{service}: {control} / {bob}");
        world.media_action("control", MediaAction::Request(None));
        assert!(!world.event_summary("bob").contains("Revoked"));
    }
}

#[test]
fn an_emergency_is_exempt_from_the_limits_on_concurrent_calls() {
    let mut world = world(&[("responder = { ", "responder = { max-private-calls = 1, ")], &["alice", "carol"]);
    world.add_client("bob", |config| config.max_calls = 1);
    world.dial("carol", to_bob(McPtt));
    for service in [McVideo, McPtt] {
        world.dial("alice", to_bob(service));
        assert!(world.event_summary("alice").starts_with("Ended(refused"), "{service}");
    }
    world.dial("alice", to_bob(McPtt).emergency());
    assert_eq!(world.event_summary("alice"), "Emergency Connected");
    world.clear_history(&["carol"]);
    world.dial("carol", to_bob(McPtt).emergency());
    assert!(world.event_summary("carol").contains("486"), "a device for one call cannot take two emergencies");
}
