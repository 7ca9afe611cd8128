//! Emergency alerts that are raised and cancelled by SIP MESSAGE.

use callout::Service::{self, McPtt, McVideo};
use callout::internals::client::core::AlertAction::{Cancel, Raise};
use callout::internals::client::core::Output;
use callout::internals::wire::xml::presence::MembershipKind;
use callout::{Alert, AlertOptions, CallOptions, Update};

use super::{LOCATION, world, world_without_right};
use crate::clients::SECOND;
use crate::groups::{CREW, DAVE_REGISTERS, crew, mc_id};
use crate::world::World;

fn alert_to_crew(service: Service) -> AlertOptions {
    AlertOptions::to_group(service, mc_id("crew"))
}

fn last_alert(world: &mut World, name: &str) -> Box<Alert> {
    let alert = |output| if let Output::Update(Update::Alert(alert)) = output { Some(alert) } else { None };
    world.take_outputs(name).into_iter().filter_map(alert).next_back().unwrap()
}

#[test]
fn an_alert_reaches_the_group_and_its_sender_gets_a_receipt() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[], &["alice", "bob", "carol", "control"]);
        world.alert("alice", Raise, alert_to_crew(service));
        assert_eq!(world.update_summary("alice"), ["set", "MVEA2", "MVEA3", "alert of alice"]);
        let Alert { user, group, organisation, location, .. } = *last_alert(&mut world, "bob");
        assert_eq!((user, group, organisation.as_deref()), (mc_id("alice"), Some(mc_id("crew")), Some("Fire")));
        assert!((location.unwrap().latitude() - LOCATION[..7].parse::<f64>().unwrap()).abs() < 1e-4);
        assert_eq!((world.update_summary("control").len(), world.users_in_calls(&CREW[..3])), (0, String::new()));

        world.alert("alice", Cancel, alert_to_crew(service));
        assert_eq!(world.update_summary("alice"), ["clear", "MVEA4", "none", "alice cancels alice"]);
        assert_eq!(world.update_summary("carol"), ["alert of alice with place", "alice cancels alice"]);
        assert_eq!(world.outstanding_emergencies(), [""; 0]);
        world.assert_nothing_is_left();
    }
}

#[test]
fn an_alert_to_one_user_changes_the_private_emergency_alert_state() {
    let mut world = world(&[], &CREW);
    world.alert("alice", Raise, AlertOptions::to_user(McVideo, mc_id("bob")));
    assert_eq!(world.update_summary("alice"), ["set", "MVPEA2", "MVPEA3", "alert of alice"]);
    assert_eq!([world.update_summary("bob"), world.update_summary("carol")], [&["alert of alice with place"][..], &[]]);
    world.alert("bob", Cancel, AlertOptions::to_user(McVideo, mc_id("alice")).originated_by(mc_id("alice")));
    assert_eq!(
        [world.update_summary("alice"), world.update_summary("bob")],
        [&["none", "bob cancels alice"][..], &["bob cancels alice"]]
    );
}

#[test]
fn a_cancellation_is_pending_until_its_receipt() {
    let mut world = world(&[], &CREW);
    world.alert("alice", Raise, alert_to_crew(McPtt));
    world.clear_history(&CREW);
    world.drop_containing = Some("alert-ind-rcvd");
    world.alert("alice", Cancel, alert_to_crew(McPtt));
    assert_eq!(
        (world.update_summary("alice").pop().unwrap(), world.outstanding_emergencies().len()),
        ("MVEA4".to_owned(), 0)
    );
    world.drop_containing = None;
    world.run(SECOND);
    assert_eq!(world.update_summary("alice"), ["none", "alice cancels alice"]);
}

#[test]
fn a_dispatcher_cancels_another_users_alert_and_the_groups_emergency() {
    let mut world = world(&[], &["alice", "bob", "control"]);
    world.dial("alice", crew(McPtt).emergency_with_alert());
    world.clear_history(&["alice", "bob"]);
    world.alert("control", Cancel, alert_to_crew(McPtt).originated_by(mc_id("alice")).and_emergency());
    assert_eq!(world.update_summary("control"), ["control cancels alice"]);
    assert_eq!(world.update_summary("alice"), ["MVEA3", "none", "control cancels alice"]);
    assert_eq!((world.event_summary("bob"), world.outstanding_emergencies().len()), ("Normal".to_owned(), 0));
}

#[test]
fn a_refused_alert_request_is_reported_and_restores_the_state_and_a_lost_request_is_retried() {
    let outsider = ("members = ['sip:alice@mc.example.org', ", "members = [");
    for (mut world, expected) in [
        (world_without_right("allow-activate-emergency-alert", &CREW), "403"),
        (world(&[("# crew", "alerters = 'sip:bob@mc.example.org'")], &CREW), "403"),
        (world(&[("# crew", "preconfigured-only = true")], &CREW), "403/168"),
        (world(&[outsider], &CREW), "403/120"),
    ] {
        world.alert("alice", Raise, alert_to_crew(McVideo));
        assert_eq!(world.update_summary("alice"), ["set", "MVEA2", "none", expected]);
        assert_eq!((world.update_summary("bob").len(), world.outstanding_emergencies().len()), (0, 0));
    }
    let mut world = world_without_right("allow-cancel-emergency-alert", &CREW);
    world.alert("alice", Raise, alert_to_crew(McVideo));
    world.clear_history(&CREW);
    world.alert("alice", Cancel, alert_to_crew(McVideo));
    assert_eq!(world.update_summary("alice"), ["clear", "MVEA4", "MVEA3", "403"]);

    world.drop_containing = Some("MESSAGE");
    world.alert("bob", Raise, alert_to_crew(McVideo));
    world.run(SECOND * 33);
    assert_eq!(world.update_summary("bob"), ["set", "MVEA2"]);
    assert_eq!(world.user_view("bob").delay_notices, 1);
    world.drop_containing = None;
    world.run(SECOND * 5);
    assert_eq!(world.outstanding_emergencies(), ["emergency alert of alice", "emergency alert of bob"]);
}

#[test]
fn an_alert_is_notified_once_to_a_member_who_affiliates_later_and_to_its_restarted_originator() {
    let mut world = world(&[DAVE_REGISTERS], &CREW[..3]);
    world.alert("alice", Raise, alert_to_crew(McPtt));
    let register =
        |world: &mut World| world.register("dave", |config| config.password = Some("secret".into())).unwrap();
    register(&mut world);
    assert_eq!(world.update_summary("dave"), [""; 0]);
    (0..2).for_each(|_| world.publish_presence("dave", McPtt, MembershipKind::Groups, &["crew"]));
    assert_eq!(world.update_summary("dave"), ["alert of alice with place"]);

    world.alert("alice", Cancel, alert_to_crew(McPtt));
    world.alert("dave", Raise, alert_to_crew(McPtt));
    world.remove_client("dave");
    register(&mut world);
    world.publish_presence("dave", McPtt, MembershipKind::Groups, &["crew"]);
    assert_eq!(world.update_summary("dave"), ["MVEA3", "alert of dave"]);
}

#[test]
fn an_ad_hoc_alert_makes_a_group_that_a_later_call_uses() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[], &CREW);
        world.alert("alice", Raise, AlertOptions::adhoc(service, [mc_id("bob"), mc_id("carol")]));
        let (receipt, alert) = (last_alert(&mut world, "alice"), last_alert(&mut world, "bob"));
        assert!(receipt.is_adhoc && alert.is_adhoc && receipt.group == alert.group);
        let group = alert.group.unwrap();
        world.dial("alice", CallOptions::to_alert_group(service, group.clone()).emergency());
        assert_eq!(world.users_in_calls(&CREW), "alice bob carol");
        assert_eq!(world.update_summary("alice").last().unwrap(), "MVEGC3 MVEG2 MVEA3");
        world.clear_history(&CREW);
        world.alert("alice", Cancel, AlertOptions::to_adhoc_group(service, group.clone()).and_emergency());
        assert_eq!(
            world.update_summary("carol"),
            ["alice cancels alice", "none", &format!("{} is normal", super::name_of(&group))]
        );
        assert_eq!(world.outstanding_emergencies(), [""; 0]);
        world.dial("dave", CallOptions::to_alert_group(service, group));
        assert!(world.event_summary("dave").starts_with("Ended(refused"));
    }
}

#[test]
fn an_ad_hoc_alert_is_cancelled_without_naming_its_group() {
    let (mut world, options) =
        (world(&[], &CREW), AlertOptions::adhoc_by_criteria(McPtt, "member:sip:crew@mc.example.org"));
    world.alert("alice", Raise, options.clone());
    world.alert("alice", Cancel, options);
    assert_eq!(world.update_summary("dave"), ["alert of alice with place", "alice cancels alice"]);
    assert_eq!(
        world.update_summary("alice").into_iter().rev().take(2).collect::<Vec<_>>(),
        ["alice cancels alice", "none"]
    );
}

#[test]
fn a_device_that_has_restarted_or_was_out_of_coverage_is_notified_again() {
    let mut world = world(&[DAVE_REGISTERS], &CREW[..3]);
    let restart = |world: &mut World| {
        world.remove_client("dave");
        let own = |config: &mut callout::ClientConfig| {
            (config.password, config.client_id) = (Some("secret".into()), Some("urn:uuid:dave".into()))
        };
        world.register("dave", own).unwrap();
        world.run(SECOND);
    };
    restart(&mut world);
    world.alert("dave", Raise, AlertOptions::to_user(McPtt, mc_id("bob")));
    world.remove_client("dave");
    world.alert("alice", Raise, AlertOptions::to_user(McPtt, mc_id("dave")));
    world.run(SECOND * 40);
    restart(&mut world);
    assert_eq!(world.update_summary("dave"), ["alert of alice with place", "MVPEA3", "alert of dave"]);
}

#[test]
fn an_earlier_alert_does_not_hide_the_emergency_that_follows_it() {
    let mut world = world(&[], &CREW);
    world.dial("bob", crew(McPtt).emergency());
    world.alert("alice", Raise, alert_to_crew(McPtt));
    world.clear_history(&CREW);
    world.act_in_latest_call("alice", super::raise(callout::Urgency::Emergency, true));
    assert_eq!(world.update_summary("carol")[0], "crew is emergency");
}

#[test]
fn a_repeated_ad_hoc_alert_keeps_a_limited_number_of_its_earlier_recipients() {
    let mut world = world(&[("[adhoc]", "[adhoc]\nmax-participants = 2")], &CREW);
    let mut raise = |users: [callout::Identity; 2]| {
        world.alert("alice", Raise, AlertOptions::adhoc(McPtt, users));
        Vec::from_iter(world.controller.state.emergencies.all_outstanding()[0].audience.iter().cloned())
    };
    raise([mc_id("bob"), "sip:nobody@unknown.example.org".parse().unwrap()]);
    assert_eq!(raise(["carol", "dave"].map(mc_id)), ["bob", "carol", "dave"].map(mc_id));
    assert_eq!(raise(["control", "erin"].map(mc_id)), ["bob", "carol", "control", "erin"].map(mc_id));
}

#[test]
fn the_receipt_of_a_private_alert_is_recognised_after_a_group_alert_has_been_sent() {
    let mut world = world(&[], &CREW);
    world.with_agent("alice", |agent, now| {
        agent.alert(now, Raise, AlertOptions::to_user(McPtt, mc_id("bob")));
        agent.alert(now, Raise, alert_to_crew(McPtt));
    });
    world.run(SECOND);
    let group_of = |output| if let Output::Update(Update::Alert(alert)) = output { Some(alert.group) } else { None };
    assert_eq!(
        Vec::from_iter(world.take_outputs("alice").into_iter().filter_map(group_of)),
        [None, Some(mc_id("crew"))]
    );
}
