//! The built-in registrar, and real clients that register with it.

use std::time::Duration;

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::Agent;
use callout::internals::counters::Counter;
use callout::internals::wire::sip::{Header, Message};
use callout::{AnswerMode, ClientConfig, EndReason, Event};
use md5::{Digest, Md5};

use crate::clients::private_call_to;
use crate::script::{Script, body_of};
use crate::scripted::{PORT, label, script};
use crate::world::{SERVER, TICK, World, address_of};

const SECOND: Duration = Duration::from_secs(1);
/// The configuration edits that change alice and bob from fixed positions into users who register with a password.
pub const PASSWORDS: [(&str, &str); 2] = [
    ("contact = 'sip:alice@192.0.2.10:5060'", "password = 'secret'"),
    ("contact = 'sip:bob@192.0.2.11:5060'", "password = 'secret'"),
];
const NOBODY_TRUSTED: (&str, &str) = ("192.0.2.0/25", "192.0.2.13");

pub fn world(edits: &[(&str, &str)]) -> World {
    World::with_config(0, &[&PASSWORDS, &[NOBODY_TRUSTED][..], edits].concat())
}

pub fn with_password(config: &mut ClientConfig) {
    config.password = Some("secret".into());
}

/// Builds an Authorization header. The test computes the digest itself, so that Callout's digest code is checked
/// against an independent implementation.
pub fn authorization(challenge: &Message, method: &str, (name, password): (&str, &str), count: u32) -> String {
    let md5 = |text: String| Md5::digest(text).iter().map(|octet| format!("{octet:02x}")).collect::<String>();
    let nonce = challenge.header(Header::WwwAuthenticate).unwrap().split('"').nth(3).unwrap();
    let (secret, request) = (md5(format!("{name}:mc.example.org:{password}")), md5(format!("{method}:sip:x")));
    let response = md5(format!("{secret}:{nonce}:{count:08x}:c:auth:{request}"));
    format!(
        "Authorization: Digest username=\"{name}\",realm=\"mc.example.org\",nonce=\"{nonce}\",uri=\"sip:x\",qop=auth,nc={count:08x},cnonce=\"c\",response=\"{response}\"\n"
    )
}

impl World {
    fn send_register(&mut self, script: &mut Script, headers: &str) -> Message {
        let request = script
            .request("REGISTER", headers, "")
            .replace("To: <sip:mcvideo@mc.", &format!("To: <sip:{}@ims.", script.name));
        self.send_sip(script, &request);
        self.receive_one(script)
    }

    fn send_authenticated_register(&mut self, script: &mut Script, password: &str, headers: &str) -> Message {
        let challenge = self.send_register(script, "");
        self.send_register(script, &(authorization(&challenge, "REGISTER", (script.name, password), 1) + headers))
    }

    /// Places a call from a real client and hangs up. Returns `connected`, or the status and the warning of the
    /// refusal.
    pub fn try_call(&mut self, caller: &str, callee: &str) -> String {
        let call = self.place_call(caller, private_call_to(McPtt, callee).answer_mode(AnswerMode::Automatic));
        self.run(SECOND * 3);
        let outcome = self.take_events(caller).into_iter().find_map(|(id, event)| match event {
            Event::Connected if id == call => Some("connected".to_owned()),
            Event::Ended(EndReason::Refused(refusal)) if id == call => {
                Some(format!("{}/{:?}", refusal.status(), refusal.warning_code()))
            }
            _ => None,
        });
        let _ = self.act(caller, call, callout::internals::client::core::Action::HangUp);
        self.run(SECOND);
        outcome.unwrap_or_default()
    }

    fn count_sent(&self, start: &str) -> usize {
        self.sent.iter().filter(|packet| packet.bytes.starts_with(start.as_bytes())).count()
    }
}

#[test]
fn two_clients_register_stay_registered_and_call_each_other_without_an_ims_core() {
    for digest in ["['SHA-256']", "['md5']"] {
        let mut world = world(&[("shards = 3", &format!("shards = 3\ndigest = {digest}"))]);
        assert_eq!([world.register("alice", with_password), world.register("bob", with_password)], [Ok(()), Ok(())]);
        assert_eq!(world.try_call("alice", "bob"), "connected");
        assert_eq!(world.count_sent("SIP/2.0 401"), 2, "only the first request of each is challenged");
        world.run(SECOND * 3 * 3600);
        assert_eq!(world.try_call("bob", "alice"), "connected");
        assert_eq!(
            (
                world.registration_results("alice"),
                world.count(Counter::RegistrationsRefused),
                world.count(Counter::CallsRefused)
            ),
            (vec![], 0, 0)
        );

        world.with_agent("bob", Agent::close);
        world.run(SECOND);
        assert_eq!(world.try_call("alice", "bob"), "404/None");
        world.with_agent("alice", Agent::close);
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_binding_that_is_not_refreshed_expires() {
    let (mut world, mut alice) = (world(&[]), script("alice", McVideo));
    let too_brief = world.send_authenticated_register(&mut alice, "secret", "Expires: 59\n");
    assert_eq!((label(&too_brief), too_brief.header(Header::MinExpires)), ("423".into(), Some("60")));
    let ok = world.send_authenticated_register(&mut alice, "secret", "Expires: 60\n");
    assert_eq!(ok.header(Header::Contact), Some("<sip:alice@192.0.2.10:5060>;expires=60"));
    world.run(SECOND * 60);
    let challenge = world.send_register(&mut alice, "");
    let invite =
        alice.invite("control", &authorization(&challenge, "INVITE", ("alice", "secret"), 1), &alice.sdp(PORT, None));
    world.send_sip(&alice, &invite);
    assert_eq!(world.receive_labels(&alice), ["404/141"]);
}

#[test]
fn a_register_that_is_refused_for_its_second_contact_binds_neither() {
    for (second, status) in [
        ("Contact: <nonsense\n", "400"),
        ("Contact: <sip:alice@192.0.2.10:5070>;expires=5\n", "423"),
        ("Contact: <sip:alice@192.0.2.10:5070>\n", "486"),
        ("Contact: *\nExpires: 0\n", "400"),
    ] {
        let (mut world, mut alice) = (world(&[("max-calls = 64", "max-devices = 1")]), script("alice", McVideo));
        assert!(
            label(&world.send_authenticated_register(&mut alice, "secret", second)).starts_with(status),
            "{second}"
        );
        assert!(world.node.state.bindings.of(&crate::groups::mc_id("alice"), world.now).is_empty(), "{second}");
    }
}

#[test]
fn one_register_can_move_the_only_device_that_a_user_may_have() {
    let (mut world, mut alice) = (world(&[("max-calls = 64", "max-devices = 1")]), script("alice", McVideo));
    assert_eq!(label(&world.send_authenticated_register(&mut alice, "secret", "")), "200");
    let moved = world.send_authenticated_register(
        &mut alice,
        "secret",
        "Expires: 0\nContact: <sip:alice@192.0.2.10:5070>;expires=60\n",
    );
    assert_eq!(Vec::from_iter(moved.list(Header::Contact)), ["<sip:alice@192.0.2.10:5070>;expires=60"]);
}

#[test]
fn a_client_whose_binding_is_lost_registers_again_and_its_call_goes_through() {
    let mut world = world(&[]);
    assert_eq!([world.register("alice", with_password), world.register("bob", with_password)], [Ok(()), Ok(())]);
    world.node.state.bindings.change(&"sip:alice@mc.example.org".parse().unwrap(), world.now, Vec::clear);
    assert_eq!(world.try_call("alice", "bob"), "connected");
    assert_eq!(world.count_sent("SIP/2.0 404"), 1);
}

#[test]
fn a_client_reports_the_loss_and_the_return_of_its_server() {
    let mut world = world(&[]);
    world.register("alice", with_password).unwrap();
    world.impairments.loss = 1.0;
    world.run(SECOND * 600);
    assert_eq!(world.registration_results("alice"), [Err(format!("no server answers at {SERVER}"))]);
    assert!(world.count_sent("REGISTER") < 120, "it backs off");
    world.impairments.loss = 0.0;
    world.run(SECOND * 36);
    assert_eq!(world.registration_results("alice"), [Ok(())]);
}

#[test]
fn a_client_fails_over_to_its_next_server() {
    let mut world = world(&[]);
    let start = world.now;
    let outcome = world.register("alice", |config| {
        with_password(config);
        (config.server, config.fallback_servers) = ("192.0.2.99:5060".parse().unwrap(), vec![SERVER]);
    });
    assert!(outcome.is_ok() && world.now.since(start) < SECOND * 3);
    world.register("bob", with_password).unwrap();
    assert_eq!(world.try_call("bob", "alice"), "connected");
}

#[test]
fn a_wrong_password_and_an_unknown_user_are_refused_alike() {
    let mut world = world(&[]);
    let wrong = world.register("alice", |config| config.password = Some("Secret".into()));
    assert_eq!(wrong, Err("refused with 403 Forbidden, warning \"wrong user or password\"".into()));
    assert_eq!(world.register("mallory", with_password), wrong);
}

#[test]
fn a_replayed_digest_is_refused() {
    let (mut world, mut alice) = (world(&[]), script("alice", McVideo));
    let challenge = world.send_register(&mut alice, "");
    let signed = |count| authorization(&challenge, "REGISTER", ("alice", "secret"), count);
    assert_eq!(
        [2, 1, 2, 1, 3].map(|count| label(&world.send_register(&mut alice, &signed(count)))),
        ["200", "200", "401", "401", "200"]
    );

    let mut thief = Script::new("alice", address_of("carol"), McVideo);
    thief.call_id = "stolen".into();
    assert_eq!(label(&world.send_register(&mut thief, &signed(4))), "401", "from another address");
    let invite = alice.invite("control", &signed(5), &alice.sdp(PORT, None));
    world.send_sip(&alice, &invite);
    assert_eq!(world.receive_labels(&alice), ["403"], "for another method");
}

#[test]
fn password_guessing_is_rate_limited_and_does_not_lock_the_user_out() {
    let (mut world, mut alice) = (world(&[]), script("alice", McVideo));
    assert_eq!(label(&world.send_authenticated_register(&mut alice, "secret", "")), "200");
    let mut guesser = Script::new("alice", address_of("carol"), McVideo);
    guesser.call_id = "guesses".into();
    let mut checked_guesses = 0;
    for guess in 0..600 {
        checked_guesses +=
            usize::from(label(&world.send_authenticated_register(&mut guesser, &guess.to_string(), "")) == "403");
        world.run(SECOND);
    }
    assert!((10..20).contains(&checked_guesses), "{checked_guesses} guesses in ten minutes");
    assert_eq!(
        label(&world.send_authenticated_register(&mut guesser, "secret", "")),
        "503",
        "nor is a right one told from a wrong one"
    );
    assert_eq!(label(&world.send_authenticated_register(&mut alice, "secret", "")), "200");
}

#[test]
fn a_forged_asserted_identity_or_calling_user_is_not_trusted() {
    let (mut world, control) = (world(&[]), script("control", McVideo));
    let mut forger = Script::new("control", address_of("carol"), McVideo);
    let invite = forger.invite("carol", "", &forger.sdp(PORT, None));
    world.send_sip(&forger, &invite);
    assert_eq!(world.receive_labels(&forger), ["401"]);

    let mut alice = script("alice", McVideo);
    world.send_authenticated_register(&mut alice, "secret", "");
    let challenge = world.send_register(&mut alice, "");
    let invite = alice
        .invite("control", &authorization(&challenge, "INVITE", ("alice", "secret"), 1), &alice.sdp(PORT, None))
        .replace("Identity: <sip:alice@", "Identity: <sip:dave@")
        .replace(
            "</session-type>",
            "</session-type><mcvideo-calling-user-id>sip:dave@mc.example.org</mcvideo-calling-user-id>",
        );
    world.send_sip(&alice, &invite);
    let invite = world.receive_one(&control);
    assert_eq!(invite.headers(Header::PAssertedIdentity).collect::<Vec<_>>(), ["<sip:alice@ims.example.org>"]);
    assert!(body_of(&invite).contains("sip:alice@mc.example.org") && !body_of(&invite).contains("dave"));
    assert_eq!(invite.header(Header::Authorization), None);
}

#[test]
fn a_call_is_routed_by_the_path_header_of_a_trusted_proxy_and_otherwise_to_the_source_of_the_register() {
    const HEADERS: &str = "Supported: path\nPath: <sip:192.0.2.77:5080;lr>\n";
    for (proxy, next_hop) in [("control", "192.0.2.77:5080".parse().unwrap()), ("carol", address_of("carol"))] {
        let mut world = world(&[
            ("password = 'secret'", "password = 'secret'\nanswer-mode = 'manual'"),
            ("\"192.0.2.13\"", "['192.0.2.13', '192.0.2.14']"),
        ]);
        let mut alice = Script::new("alice", address_of(proxy), McVideo);
        assert_eq!(
            world.send_authenticated_register(&mut alice, "secret", HEADERS).header(Header::Path),
            Some("<sip:192.0.2.77:5080;lr>")
        );
        let mut dave = script("dave", McVideo);
        let invite = dave.invite("alice", "", &dave.sdp(PORT, None));
        world.send_sip(&dave, &invite);
        let invite = world.receive_one(&Script::new("proxy", next_hop, McVideo));
        assert_eq!(invite.header(Header::Route), Some("<sip:192.0.2.77:5080;lr>"));
    }
}

#[test]
fn a_flood_from_one_address_is_refused_with_its_cause_and_affects_neither_its_call_nor_other_users() {
    let mut world = world(&[("shards = 3", "shards = 3\nmax-request-rate = 10")]);
    assert_eq!([world.register("alice", with_password), world.register("bob", with_password)], [Ok(()), Ok(())]);
    let call = world.place_call("alice", private_call_to(McPtt, "bob").answer_mode(AnswerMode::Automatic));
    world.run(SECOND * 5);
    let flood = |world: &mut World, name| {
        let mut script = script(name, McVideo);
        (0..100).for_each(|_| {
            world.send(script.address, SERVER, crate::script::to_wire(&script.request("OPTIONS", "", "")))
        });
        world.run(TICK);
    };
    flood(&mut world, "alice");
    flood(&mut world, "control");
    assert_eq!(world.count(Counter::SipRateLimited), 80);
    assert!(
        world
            .sent
            .iter()
            .any(|packet| String::from_utf8_lossy(&packet.bytes).contains("too many requests from this address"))
    );
    world.act("alice", call, callout::internals::client::core::Action::HangUp).unwrap();
    world.run(TICK);
    assert_eq!((world.controller.calls.count(), world.try_call("bob", "alice")), (0, "connected".into()));
}

#[test]
fn a_client_id_or_a_contact_that_is_too_long_is_refused_with_its_cause() {
    let (mut world, mut alice) = (world(&[]), script("alice", McVideo));
    for (contact, expected) in [
        (
            format!("<sip:alice@192.0.2.10>;+sip.instance=\"<urn:{}>\"", "x".repeat(513)),
            "the client ID is longer than 512 bytes",
        ),
        (format!("<sip:{}@192.0.2.10>", "x".repeat(4097)), "longer than 4096 bytes"),
    ] {
        let response = world.send_authenticated_register(&mut alice, "secret", &format!("Contact: {contact}\n"));
        assert!(label(&response) == "400" && response.head().contains(expected), "{}", response.head());
    }
}
