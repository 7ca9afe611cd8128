//! Emergency alerts that are raised and cancelled by SIP MESSAGE.

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::AlertAction::{Cancel, Raise};
use callout::internals::client::core::Output;
use callout::internals::wire::xml::presence::Topic;
use callout::{Alert, AlertOptions, CallOptions, Service, Update};

use super::{PLACE, world, world_without};
use crate::clients::SECOND;
use crate::groups::{CREW, DAVE_LOGS_ON, crew, id};
use crate::world::World;

fn to_crew(service: Service) -> AlertOptions {
    AlertOptions::to_group(service, id("crew"))
}

fn last_alert(world: &mut World, name: &str) -> Box<Alert> {
    let alert = |output| if let Output::Update(Update::Alert(alert)) = output { Some(alert) } else { None };
    world.outputs(name).into_iter().filter_map(alert).next_back().unwrap()
}

#[test]
fn an_alert_reaches_the_group_and_its_sender_gets_a_receipt() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[], &["alice", "bob", "carol", "control"]);
        world.alert("alice", Raise, to_crew(service));
        assert_eq!(world.news("alice"), ["set", "MVEA2", "MVEA3", "alert of alice"]);
        let Alert { user, group, organisation, location, .. } = *last_alert(&mut world, "bob");
        assert_eq!((user, group, organisation.as_deref()), (id("alice"), Some(id("crew")), Some("Fire")));
        assert!((location.unwrap().latitude() - PLACE[..7].parse::<f64>().unwrap()).abs() < 1e-4);
        assert_eq!((world.news("control").len(), world.present(&CREW[..3])), (0, String::new()));

        world.alert("alice", Cancel, to_crew(service));
        assert_eq!(world.news("alice"), ["clear", "MVEA4", "none", "alice cancels alice"]);
        assert_eq!(world.news("carol"), ["alert of alice with place", "alice cancels alice"]);
        assert_eq!(world.outstanding(), [""; 0]);
        world.assert_nothing_is_left();
    }
}

#[test]
fn an_alert_to_one_user_moves_the_private_state() {
    let mut world = world(&[], &CREW);
    world.alert("alice", Raise, AlertOptions::to_user(McVideo, id("bob")));
    assert_eq!(world.news("alice"), ["set", "MVPEA2", "MVPEA3", "alert of alice"]);
    assert_eq!([world.news("bob"), world.news("carol")], [&["alert of alice with place"][..], &[]]);
    world.alert("bob", Cancel, AlertOptions::to_user(McVideo, id("alice")).originated_by(id("alice")));
    assert_eq!([world.news("alice"), world.news("bob")], [&["none", "bob cancels alice"][..], &["bob cancels alice"]]);
}

#[test]
fn a_cancellation_is_pending_until_its_receipt() {
    let mut world = world(&[], &CREW);
    world.alert("alice", Raise, to_crew(McPtt));
    world.forget(&CREW);
    world.drops = Some("alert-ind-rcvd");
    world.alert("alice", Cancel, to_crew(McPtt));
    assert_eq!((world.news("alice").pop().unwrap(), world.outstanding().len()), ("MVEA4".to_owned(), 0));
    world.drops = None;
    world.run(SECOND);
    assert_eq!(world.news("alice"), ["none", "alice cancels alice"]);
}

#[test]
fn a_dispatcher_cancels_anothers_alert_and_the_groups_emergency() {
    let mut world = world(&[], &["alice", "bob", "control"]);
    world.dial("alice", crew(McPtt).emergency_with_alert());
    world.forget(&["alice", "bob"]);
    world.alert("control", Cancel, to_crew(McPtt).originated_by(id("alice")).and_emergency());
    assert_eq!(world.news("control"), ["control cancels alice"]);
    assert_eq!(world.news("alice"), ["MVEA3", "none", "control cancels alice"]);
    assert_eq!((world.story("bob"), world.outstanding().len()), ("Normal".to_owned(), 0));
}

#[test]
fn a_refused_alert_says_so_and_goes_back_and_a_lost_one_is_kept() {
    let outsider = ("members = ['sip:alice@mc.example.org', ", "members = [");
    for (mut world, expected) in [
        (world_without("allow-activate-emergency-alert", &CREW), "403"),
        (world(&[("# crew", "alerters = 'sip:bob@mc.example.org'")], &CREW), "403"),
        (world(&[("# crew", "preconfigured-only = true")], &CREW), "403/168"),
        (world(&[outsider], &CREW), "403/120"),
    ] {
        world.alert("alice", Raise, to_crew(McVideo));
        assert_eq!(world.news("alice"), ["set", "MVEA2", "none", expected]);
        assert_eq!((world.news("bob").len(), world.outstanding().len()), (0, 0));
    }
    let mut world = world_without("allow-cancel-emergency-alert", &CREW);
    world.alert("alice", Raise, to_crew(McVideo));
    world.forget(&CREW);
    world.alert("alice", Cancel, to_crew(McVideo));
    assert_eq!(world.news("alice"), ["clear", "MVEA4", "MVEA3", "403"]);

    world.drops = Some("MESSAGE");
    world.alert("bob", Raise, to_crew(McVideo));
    world.run(SECOND * 33);
    assert_eq!(world.news("bob"), ["set", "MVEA2"]);
    assert_eq!(world.screen("bob").delays, 1);
    world.drops = None;
    world.run(SECOND * 5);
    assert_eq!(world.outstanding(), ["emergency alert of alice", "emergency alert of bob"]);
}

#[test]
fn one_who_affiliates_later_is_told_once_and_a_restarted_sender_of_its_own() {
    let mut world = world(&[DAVE_LOGS_ON], &CREW[..3]);
    world.alert("alice", Raise, to_crew(McPtt));
    let log_on = |world: &mut World| world.log_on("dave", |config| config.password = Some("secret".into())).unwrap();
    log_on(&mut world);
    assert_eq!(world.news("dave"), [""; 0]);
    (0..2).for_each(|_| world.hold("dave", McPtt, Topic::Groups, &["crew"]));
    assert_eq!(world.news("dave"), ["alert of alice with place"]);

    world.alert("alice", Cancel, to_crew(McPtt));
    world.alert("dave", Raise, to_crew(McPtt));
    world.remove_client("dave");
    log_on(&mut world);
    world.hold("dave", McPtt, Topic::Groups, &["crew"]);
    assert_eq!(world.news("dave"), ["MVEA3", "alert of dave"]);
}

#[test]
fn an_ad_hoc_alert_makes_a_group_that_a_later_call_uses() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[], &CREW);
        world.alert("alice", Raise, AlertOptions::adhoc(service, [id("bob"), id("carol")]));
        let (receipt, alert) = (last_alert(&mut world, "alice"), last_alert(&mut world, "bob"));
        assert!(receipt.is_adhoc && alert.is_adhoc && receipt.group == alert.group);
        let group = alert.group.unwrap();
        world.dial("alice", CallOptions::to_alert_group(service, group.clone()).emergency());
        assert_eq!(world.present(&CREW), "alice bob carol");
        assert_eq!(world.news("alice").last().unwrap(), "MVEGC3 MVEG2 MVEA3");
        world.forget(&CREW);
        world.alert("alice", Cancel, AlertOptions::to_adhoc_group(service, group.clone()).and_emergency());
        assert_eq!(
            world.news("carol"),
            ["alice cancels alice", "none", &format!("{} is normal", super::name_of(&group))]
        );
        assert_eq!(world.outstanding(), [""; 0]);
        world.dial("dave", CallOptions::to_alert_group(service, group));
        assert!(world.story("dave").starts_with("Ended(refused"));
    }
}

#[test]
fn an_ad_hoc_alert_is_cancelled_without_naming_its_group() {
    let (mut world, options) =
        (world(&[], &CREW), AlertOptions::adhoc_by_criteria(McPtt, "member:sip:crew@mc.example.org"));
    world.alert("alice", Raise, options.clone());
    world.alert("alice", Cancel, options);
    assert_eq!(world.news("dave"), ["alert of alice with place", "alice cancels alice"]);
    assert_eq!(world.news("alice").into_iter().rev().take(2).collect::<Vec<_>>(), ["alice cancels alice", "none"]);
}

#[test]
fn a_device_that_has_restarted_or_was_out_of_reach_is_told_again() {
    let mut world = world(&[DAVE_LOGS_ON], &CREW[..3]);
    let restart = |world: &mut World| {
        world.remove_client("dave");
        let own = |config: &mut callout::ClientConfig| {
            (config.password, config.client_id) = (Some("secret".into()), Some("urn:uuid:dave".into()))
        };
        world.log_on("dave", own).unwrap();
        world.run(SECOND);
    };
    restart(&mut world);
    world.alert("dave", Raise, AlertOptions::to_user(McPtt, id("bob")));
    world.remove_client("dave");
    world.alert("alice", Raise, AlertOptions::to_user(McPtt, id("dave")));
    world.run(SECOND * 40);
    restart(&mut world);
    assert_eq!(world.news("dave"), ["alert of alice with place", "MVPEA3", "alert of dave"]);
}

#[test]
fn an_earlier_alert_does_not_hide_the_emergency_that_follows_it() {
    let mut world = world(&[], &CREW);
    world.dial("bob", crew(McPtt).emergency());
    world.alert("alice", Raise, to_crew(McPtt));
    world.forget(&CREW);
    world.does("alice", super::raise(callout::Urgency::Emergency, true));
    assert_eq!(world.news("carol")[0], "crew is emergency");
}

#[test]
fn a_repeated_ad_hoc_alert_keeps_only_so_many_of_those_named_before() {
    let mut world = world(&[("[adhoc]", "[adhoc]\nmax-participants = 2")], &CREW);
    let mut raise = |users: [callout::Identity; 2]| {
        world.alert("alice", Raise, AlertOptions::adhoc(McPtt, users));
        Vec::from_iter(world.controller.directory().emergencies.all()[0].audience.iter().cloned())
    };
    raise([id("bob"), "sip:nobody@unknown.example.org".parse().unwrap()]);
    assert_eq!(raise(["carol", "dave"].map(id)), ["bob", "carol", "dave"].map(id));
    assert_eq!(raise(["control", "erin"].map(id)), ["bob", "carol", "control", "erin"].map(id));
}

#[test]
fn the_receipt_of_a_private_alert_is_known_as_that_after_the_next_request_has_gone() {
    let mut world = world(&[], &CREW);
    world.with_agent("alice", |agent, now| {
        agent.alert(now, Raise, AlertOptions::to_user(McPtt, id("bob")));
        agent.alert(now, Raise, to_crew(McPtt));
    });
    world.run(SECOND);
    let group_of = |output| if let Output::Update(Update::Alert(alert)) = output { Some(alert.group) } else { None };
    assert_eq!(Vec::from_iter(world.outputs("alice").into_iter().filter_map(group_of)), [None, Some(id("crew"))]);
}
