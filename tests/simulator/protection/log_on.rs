//! The client-server key (CSK): its upload, its loss at the server and its renewal.

use std::time::Duration;

use callout::Protection;
use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::Agent;
use callout::internals::keys::LabKms;
use callout::internals::observe::Counter;
use callout::internals::security::mikey::kms::Calendar;
use callout::internals::time::Moment;
use callout::internals::wire::multipart::parts_of;

use super::{bare, world};
use crate::clients::{SECOND, to};
use crate::groups::id;
use crate::registrar::{authorization, with_password};
use crate::scripted::label;
use crate::world::{UNIX_TIME, World};

const HOUR: Duration = Duration::from_secs(3600);

impl World {
    fn run_until_period(&mut self, later: u64, before: Duration) {
        let calendar = Calendar { period: LabKms::USUAL_PERIOD, offset: 0 };
        let start = calendar.start_of(calendar.period_at(UNIX_TIME) + later);
        self.run(start - before - UNIX_TIME - self.now.since(Moment::START));
    }
}

#[test]
fn one_key_serves_both_services_and_lasts_a_day() {
    let mut world = world(&["alice", "bob"], |_| ());
    world.run(HOUR * 23);
    assert_eq!(world.uploads_of("alice"), 1);
    world.run(HOUR * 2);
    assert_eq!(
        (world.uploads_of("alice"), world.log_ons("alice").len(), world.count(Counter::LogOnsRefused)),
        (2, 0, 0)
    );
    for service in [McPtt, McVideo] {
        world.dial("alice", to(service, "bob"));
        world.assert_heard("alice", &["bob"]);
    }
}

#[test]
fn a_call_outlasts_the_change_of_key_period() {
    let mut world = bare(&[("[control]", "[control]\nhang-time = '1h'")]);
    world.run_until_period(1, SECOND * 100);
    ["alice", "bob"].into_iter().for_each(|name| world.arrive(name, |_| ()));
    world.dial("alice", to(McPtt, "bob"));
    for _ in 0..40 {
        world.assert_heard("alice", &["bob"]);
        world.run(SECOND * 10);
    }
    assert_eq!([world.uploads_of("alice"), world.uploads_of("bob")], [2, 2]);
    world.dial("bob", to(McVideo, "alice"));
    world.assert_heard("bob", &["alice"]);
    assert_eq!(world.count(Counter::DroppedUnauthentic), 0);
}

#[test]
fn a_client_whose_key_sets_have_ended_keeps_its_key_and_can_raise_an_emergency() {
    let mut world = bare(&[]);
    world.run_until_period(2, SECOND * 100);
    ["alice", "bob"].into_iter().for_each(|name| world.arrive(name, |_| ()));
    world.run(HOUR);
    assert_eq!((world.uploads_of("alice"), world.log_ons("alice").len()), (1, 0));
    world.dial("alice", to(McPtt, "bob").emergency());
    world.assert_heard("alice", &["bob"]);
}

#[test]
fn a_server_that_has_lost_the_key_gets_another_and_the_call_goes_through() {
    let mut world = world(&["alice", "carol"], |_| ());
    world.restart();
    world.dial("alice", to(McPtt, "carol").emergency());
    assert_eq!(world.uploads_of("alice"), 1);
    assert!(world.was_end_to_end("alice"));
    world.assert_heard("alice", &["carol"]);
}

#[test]
fn calls_go_on_while_a_key_waits_to_be_opened_and_nobody_is_called_without_one() {
    let mut world = world(&["alice", "carol"], |_| ());
    world.unopened = Some(Vec::new());
    world.add_client("bob", with_password);
    world.with_agent("bob", Agent::log_on);
    world.run(SECOND);
    world.dial("alice", to(McPtt, "bob"));
    assert!(world.story("alice").starts_with("Ended(refused with 4") && world.calls_of("bob").is_empty());
    world.dial("alice", to(McPtt, "carol"));
    world.assert_heard("alice", &["carol"]);
    assert_eq!((world.log_ons("bob").len(), world.unopened.as_ref().unwrap().len()), (0, 1));
    world.open_keys();
    world.run(SECOND);
    assert_eq!(world.log_ons("bob"), [Ok(())]);
}

#[test]
fn a_client_that_lacks_a_protection_or_has_the_wrong_keys_is_told_which() {
    let elsewhere = bare(&[]);
    let refusal = |change: &dyn Fn(&mut callout::ClientConfig)| {
        let change =
            |config: &mut _| [&with_password as &dyn Fn(&mut _), change].iter().for_each(|change| change(config));
        bare(&[]).log_on("alice", change).unwrap_err()
    };
    for (error, expected) in [
        (refusal(&|config| config.protection = Protection::off()), "403 Forbidden, warning \"139"),
        (refusal(&|config| config.protection.integrity = false), "403 Forbidden, warning \"139"),
        (refusal(&|config| config.protection.confidentiality = false), "403 Forbidden, warning \"140"),
        (refusal(&|config| config.keys = Some(elsewhere.keys_of("alice"))), "403 Forbidden, warning \"136"),
        (
            refusal(&|config| config.protection.server_identity = "sip:other@mc.example.org".parse().ok()),
            "403 Forbidden, warning \"136",
        ),
    ] {
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn each_switch_works_alone() {
    for switches in [[true, false, false], [false, true, false], [false, false, true]] {
        let [confidentiality, integrity, control] = switches;
        let lines =
            format!("[protection]\nconfidentiality = {confidentiality}\nintegrity = {integrity}\ncontrol = {control}");
        let mut world = bare(&[("[protection]", &lines)]);
        for name in ["alice", "carol"] {
            world.arrive(name, |config| {
                let protection = &mut config.protection;
                (protection.confidentiality, protection.integrity, protection.control) =
                    (confidentiality, integrity, Some(control));
            });
        }
        world.dial("alice", to(McPtt, "carol"));
        world.assert_heard("alice", &["carol"]);
        let has =
            |text: &str| world.sent.iter().any(|packet| memchr::memmem::find(&packet.bytes, text.as_bytes()).is_some());
        let shows_control = world.sent.iter().any(|packet| packet.bytes.get(8..12) == Some(b"MCPT"));
        assert_eq!([has("EncryptedData"), has("SignatureValue"), !shows_control], switches);
    }
}

#[test]
fn a_change_of_key_that_reaches_one_service_only_leaves_its_calls_running() {
    let mut world = bare(&[("[control]", "[control]\nhang-time = '1h'")]);
    world.run_until_period(1, SECOND * 100);
    let services = vec![McPtt, McVideo];
    world.arrive("alice", |config| config.services = services);
    world.arrive("carol", |_| ());
    world.dial("alice", to(McPtt, "carol"));
    world.drops = Some("PUBLISH sip:mcvideo");
    world.run(SECOND * 295);
    for _ in 0..20 {
        world.assert_heard("alice", &["carol"]);
    }
    assert!(world.uploads_of("alice") > 2);
    world.drops = None;
    world.run(SECOND * 40);
    world.assert_heard("carol", &["alice"]);
    assert_eq!((world.log_ons("alice").pop(), world.count(Counter::DroppedUnauthentic)), (Some(Ok(())), 0));
}

#[test]
fn a_new_key_that_the_server_cannot_open_leaves_the_old_one_in_use() {
    let (mut world, elsewhere) = (world(&["alice", "carol"], |_| ()), bare(&[]));
    world.with_agent("alice", |agent, now| agent.renew_keys(now, elsewhere.keys_of("alice")));
    world.run(HOUR * 24 + SECOND * 1000);
    assert!(world.uploads_of("alice") > 1 && world.log_ons("alice").is_empty());
    let own = world.keys_of("alice");
    world.with_agent("alice", |agent, now| agent.renew_keys(now, own));
    world.dial("carol", to(McPtt, "alice"));
    world.assert_heard("carol", &["alice"]);
}

#[test]
fn an_emergency_waits_for_a_server_that_is_slow_to_take_its_key() {
    let mut world = world(&["alice", "carol"], |_| ());
    world.restart();
    world.unopened = Some(Vec::new());
    world.dial("alice", to(McPtt, "carol").emergency());
    world.run(SECOND * 12);
    assert!(matches!(&world.log_ons("alice")[..], [Err(_)]));
    world.open_keys();
    world.run(SECOND * 20);
    world.assert_heard("alice", &["carol"]);
}

#[test]
fn a_call_follows_the_key_of_a_binding_that_has_lapsed_and_been_made_anew() {
    let mut world = bare(&[("[control]", "[control]\nhang-time = '1h'")]);
    ["alice", "carol"].into_iter().for_each(|name| world.arrive(name, |_| ()));
    world.dial("alice", to(McPtt, "carol"));
    world.drops = Some("REGISTER sip");
    world.run(SECOND * 700);
    world.drops = None;
    world.run(SECOND * 40);
    assert_eq!(world.uploads_of("alice"), 2);
    world.assert_heard("alice", &["carol"]);
}

#[test]
fn a_register_may_bring_the_key_if_it_is_for_one_device() {
    for (other_contact, status) in [("", "200"), ("Contact: <sip:alice@192.0.2.10:5070>\r\n", "400")] {
        // Callout's client uploads its CSK by PUBLISH, so the test moves the bodies of that PUBLISH into a REGISTER.
        let mut world = bare(&[]);
        world.add_client("alice", with_password);
        world.drops = Some("PUBLISH sip");
        world.with_agent("alice", |agent, now| agent.log_on(now));
        world.run(SECOND);
        let last = |wanted| world.exchanged("alice").rfind(|(_, message)| label(message) == wanted).unwrap().1;
        let (bodies, challenge) = (parts_of(&last("PUBLISH")).unwrap(), last("401"));
        let digest = authorization(&challenge, "REGISTER", ("alice", "secret"), 9).replace('\n', "\r\n");
        let mut register = world.last_sent("alice", "REGISTER");
        let text = String::from_utf8(register.bytes).unwrap();
        register.bytes = text.replace("Authorization:", &format!("{other_contact}{digest}X-Used:")).into();

        assert_eq!(world.forge(&register, |parts| *parts = bodies), status);
        let bindings = world.node.directory().bindings.of(&id("alice"), world.now);
        assert_eq!(bindings.iter().any(|binding| binding.shield.key().is_some()), status == "200");
    }
}

#[test]
fn a_client_whose_clock_is_wrong_logs_on_once_it_has_been_set() {
    let mut world = bare(&[]);
    world.add_client("alice", with_password);
    let mut log_on_at = |clock| {
        world.with_agent("alice", |agent, now| {
            agent.follow_wall_clock(clock);
            agent.log_on(now);
        });
        world.run(SECOND);
        world.log_ons("alice")
    };
    let refused = log_on_at(UNIX_TIME - HOUR);
    assert!(matches!(&refused[..], [Err(error)] if error.contains("136")), "{refused:?}");
    assert_eq!(log_on_at(UNIX_TIME), [Ok(())]);
}
