//! The client-server key (CSK): its upload, its loss at the server and its renewal.

use std::time::Duration;

use callout::Protection;
use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::Agent;
use callout::internals::counters::Counter;
use callout::internals::key_folder::LabKms;
use callout::internals::security::mikey::kms::KeyPeriods;
use callout::internals::time::Moment;
use callout::internals::wire::multipart::parts_of;

use super::{protected_world, world, world_of_another_kms};
use crate::clients::{SECOND, private_call_to};
use crate::groups::mc_id;
use crate::registrar::{authorization, with_password};
use crate::scripted::label;
use crate::world::{UNIX_TIME, World};

const HOUR: Duration = Duration::from_secs(3600);

impl World {
    fn run_until_period(&mut self, later: u64, before: Duration) {
        let calendar = KeyPeriods { period: LabKms::DEFAULT_KEY_PERIOD, offset: 0 };
        let start = calendar.start_of(calendar.period_at(UNIX_TIME) + later);
        self.run(start - before - UNIX_TIME - self.now.since(Moment::START));
    }
}

#[test]
fn one_csk_serves_both_services_and_lasts_a_day() {
    let mut world = world(&["alice", "bob"], |_| ());
    world.run(HOUR * 23);
    assert_eq!(world.csk_uploads_of("alice"), 1);
    world.run(HOUR * 2);
    assert_eq!(
        (
            world.csk_uploads_of("alice"),
            world.registration_results("alice").len(),
            world.count(Counter::RegistrationsRefused)
        ),
        (2, 0, 0)
    );
    for service in [McPtt, McVideo] {
        world.dial("alice", private_call_to(service, "bob"));
        world.assert_heard("alice", &["bob"]);
    }
}

#[test]
fn a_call_outlasts_the_change_of_key_period() {
    let mut world = protected_world(&[("[control]", "[control]\nhang-time = '1h'")]);
    world.run_until_period(1, SECOND * 100);
    ["alice", "bob"].into_iter().for_each(|name| world.register_protected(name, |_| ()));
    world.dial("alice", private_call_to(McPtt, "bob"));
    for _ in 0..40 {
        world.assert_heard("alice", &["bob"]);
        world.run(SECOND * 10);
    }
    assert_eq!([world.csk_uploads_of("alice"), world.csk_uploads_of("bob")], [2, 2]);
    world.dial("bob", private_call_to(McVideo, "alice"));
    world.assert_heard("bob", &["alice"]);
    assert_eq!(world.count(Counter::DroppedUnauthentic), 0);
}

#[test]
fn a_client_whose_key_sets_have_expired_keeps_its_csk_and_can_raise_an_emergency() {
    let mut world = protected_world(&[]);
    world.run_until_period(2, SECOND * 100);
    ["alice", "bob"].into_iter().for_each(|name| world.register_protected(name, |_| ()));
    world.run(HOUR);
    assert_eq!((world.csk_uploads_of("alice"), world.registration_results("alice").len()), (1, 0));
    world.dial("alice", private_call_to(McPtt, "bob").emergency());
    world.assert_heard("alice", &["bob"]);
}

#[test]
fn a_server_that_has_lost_the_csk_gets_a_new_upload_and_the_call_goes_through() {
    let mut world = world(&["alice", "carol"], |_| ());
    world.restart_without_state();
    world.dial("alice", private_call_to(McPtt, "carol").emergency());
    assert_eq!(world.csk_uploads_of("alice"), 1);
    assert!(world.was_end_to_end("alice"));
    world.assert_heard("alice", &["carol"]);
}

#[test]
fn calls_continue_while_a_csk_waits_to_be_decrypted_and_no_user_is_called_without_a_csk() {
    let mut world = world(&["alice", "carol"], |_| ());
    world.pending_csk_uploads = Some(Vec::new());
    world.add_client("bob", with_password);
    world.with_agent("bob", Agent::register);
    world.run(SECOND);
    world.dial("alice", private_call_to(McPtt, "bob"));
    assert!(world.event_summary("alice").starts_with("Ended(refused with 4") && world.calls_of("bob").is_empty());
    world.dial("alice", private_call_to(McPtt, "carol"));
    world.assert_heard("alice", &["carol"]);
    assert_eq!((world.registration_results("bob").len(), world.pending_csk_uploads.as_ref().unwrap().len()), (0, 1));
    world.decrypt_pending_csks();
    world.run(SECOND);
    assert_eq!(world.registration_results("bob"), [Ok(())]);
}

#[test]
fn a_client_that_lacks_a_protection_or_has_the_wrong_keys_is_told_which() {
    let elsewhere = world_of_another_kms(&[]);
    let refusal = |change: &dyn Fn(&mut callout::ClientConfig)| {
        let change =
            |config: &mut _| [&with_password as &dyn Fn(&mut _), change].iter().for_each(|change| change(config));
        protected_world(&[]).register("alice", change).unwrap_err()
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
fn each_protection_switch_works_alone() {
    for switches in [[true, false, false], [false, true, false], [false, false, true]] {
        let [confidentiality, integrity, control] = switches;
        let lines =
            format!("[protection]\nconfidentiality = {confidentiality}\nintegrity = {integrity}\ncontrol = {control}");
        let mut world = protected_world(&[("[protection]", &lines)]);
        for name in ["alice", "carol"] {
            world.register_protected(name, |config| {
                let protection = &mut config.protection;
                (protection.confidentiality, protection.integrity, protection.control) =
                    (confidentiality, integrity, Some(control));
            });
        }
        world.dial("alice", private_call_to(McPtt, "carol"));
        world.assert_heard("alice", &["carol"]);
        let has =
            |text: &str| world.sent.iter().any(|packet| memchr::memmem::find(&packet.bytes, text.as_bytes()).is_some());
        let shows_control = world.sent.iter().any(|packet| packet.bytes.get(8..12) == Some(b"MCPT"));
        assert_eq!([has("EncryptedData"), has("SignatureValue"), !shows_control], switches);
    }
}

#[test]
fn a_change_of_csk_that_reaches_only_one_service_leaves_the_calls_running() {
    let mut world = protected_world(&[("[control]", "[control]\nhang-time = '1h'")]);
    world.run_until_period(1, SECOND * 100);
    let services = vec![McPtt, McVideo];
    world.register_protected("alice", |config| config.services = services);
    world.register_protected("carol", |_| ());
    world.dial("alice", private_call_to(McPtt, "carol"));
    world.drop_containing = Some("PUBLISH sip:mcvideo");
    world.run(SECOND * 295);
    for _ in 0..20 {
        world.assert_heard("alice", &["carol"]);
    }
    assert!(world.csk_uploads_of("alice") > 2);
    world.drop_containing = None;
    world.run(SECOND * 40);
    world.assert_heard("carol", &["alice"]);
    assert_eq!(
        (world.registration_results("alice").pop(), world.count(Counter::DroppedUnauthentic)),
        (Some(Ok(())), 0)
    );
}

#[test]
fn a_new_csk_that_the_server_cannot_decrypt_leaves_the_old_csk_in_use() {
    let (mut world, elsewhere) = (world(&["alice", "carol"], |_| ()), world_of_another_kms(&[]));
    world.with_agent("alice", |agent, now| agent.renew_keys(now, elsewhere.keys_of("alice")));
    world.run(HOUR * 24 + SECOND * 1000);
    assert!(world.csk_uploads_of("alice") > 1 && world.registration_results("alice").is_empty());
    let own = world.keys_of("alice");
    world.with_agent("alice", |agent, now| agent.renew_keys(now, own));
    world.dial("carol", private_call_to(McPtt, "alice"));
    world.assert_heard("carol", &["alice"]);
}

#[test]
fn an_emergency_call_waits_for_a_server_that_is_slow_to_decrypt_the_csk() {
    let mut world = world(&["alice", "carol"], |_| ());
    world.restart_without_state();
    world.pending_csk_uploads = Some(Vec::new());
    world.dial("alice", private_call_to(McPtt, "carol").emergency());
    world.run(SECOND * 12);
    assert!(matches!(&world.registration_results("alice")[..], [Err(_)]));
    world.decrypt_pending_csks();
    world.run(SECOND * 20);
    world.assert_heard("alice", &["carol"]);
}

#[test]
fn a_call_changes_to_the_new_csk_when_its_binding_expires_and_is_created_again() {
    let mut world = protected_world(&[("[control]", "[control]\nhang-time = '1h'")]);
    ["alice", "carol"].into_iter().for_each(|name| world.register_protected(name, |_| ()));
    world.dial("alice", private_call_to(McPtt, "carol"));
    world.drop_containing = Some("REGISTER sip");
    world.run(SECOND * 700);
    world.drop_containing = None;
    world.run(SECOND * 40);
    assert_eq!(world.csk_uploads_of("alice"), 2);
    world.assert_heard("alice", &["carol"]);
}

#[test]
fn a_register_can_upload_the_csk_only_if_it_has_one_contact() {
    for (other_contact, status) in [("", "200"), ("Contact: <sip:alice@192.0.2.10:5070>\r\n", "400")] {
        // Callout's client uploads its CSK by PUBLISH, so the test moves the bodies of that PUBLISH into a REGISTER.
        let mut world = protected_world(&[]);
        world.add_client("alice", with_password);
        world.drop_containing = Some("PUBLISH sip");
        world.with_agent("alice", |agent, now| agent.register(now));
        world.run(SECOND);
        let last = |wanted| world.sip_messages_of("alice").rfind(|(_, message)| label(message) == wanted).unwrap().1;
        let (bodies, challenge) = (parts_of(&last("PUBLISH")).unwrap(), last("401"));
        let digest = authorization(&challenge, "REGISTER", ("alice", "secret"), 9).replace('\n', "\r\n");
        let mut register = world.last_sent("alice", "REGISTER");
        let text = String::from_utf8(register.bytes).unwrap();
        register.bytes = text.replace("Authorization:", &format!("{other_contact}{digest}X-Used:")).into();

        assert_eq!(world.forge(&register, |parts| *parts = bodies), status);
        let bindings = world.node.state.bindings.of(&mc_id("alice"), world.now);
        assert_eq!(bindings.iter().any(|binding| binding.security.sending_key().is_some()), status == "200");
    }
}

#[test]
fn a_client_whose_clock_is_wrong_registers_once_the_clock_has_been_set() {
    let mut world = protected_world(&[]);
    world.add_client("alice", with_password);
    let mut register_at = |clock| {
        world.with_agent("alice", |agent, now| {
            agent.set_wall_clock(clock);
            agent.register(now);
        });
        world.run(SECOND);
        world.registration_results("alice")
    };
    let refused = register_at(UNIX_TIME - HOUR);
    assert!(matches!(&refused[..], [Err(error)] if error.contains("136")), "{refused:?}");
    assert_eq!(register_at(UNIX_TIME), [Ok(())]);
}
