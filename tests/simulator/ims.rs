//! Service authorisation behind an IMS core: the third-party REGISTER, PUBLISH and access tokens.

use std::time::Duration;

use aws_lc_rs::hmac;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use callout::Service::McVideo;
use callout::internals::ring_of;
use callout::internals::security::mikey::{IdentityHiding, Responder};
use callout::internals::security::token::JwkSet;
use callout::internals::security::xml::XmlKeys;
use callout::internals::security::{Key, KeyPurpose, ProtectionPolicy};
use callout::internals::wire::multipart::{self, Part};
use callout::internals::wire::sip::{Header, Message};
use serde_json::{Value, json};

use crate::script::{Script, body_of, to_wire};
use crate::scripted::{PORT, label, script};
use crate::world::{PROTECTED, SERVER, TICK, UNIX_TIME, World, address_of};

const SECOND: Duration = Duration::from_secs(1);

/// A simulation with a scripted IMS core. The core has erin's address, and frank's device is behind the core.
struct ImsNetwork {
    world: World,
    key: EcdsaKeyPair,
    requests: u32,
}

fn new_key() -> EcdsaKeyPair {
    EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap()
}

fn claims() -> Value {
    json!({
        "exp": UNIX_TIME.as_secs() + 3600, "iss": "https://idms", "aud": ["other", "callout"], "client_id": "app",
        "scope": "openid 3gpp:mc:video_service", "mcvideo_id": "sip:frank@mc.example.org",
    })
}

fn unsigned_token(algorithm: &str, claims: &Value) -> String {
    format!(
        "{}.{}",
        BASE64.encode(json!({ "alg": algorithm, "kid": "k" }).to_string()),
        BASE64.encode(claims.to_string())
    )
}

fn sign(key: &EcdsaKeyPair, claims: &Value) -> String {
    let text = unsigned_token("ES256", claims);
    format!("{text}.{}", BASE64.encode(key.sign(&SystemRandom::new(), text.as_bytes()).unwrap()))
}

fn info(token: Option<&str>, client: &str) -> String {
    let token = token
        .map(|token| format!("<mcvideo-access-token><mcvideoString>{token}</mcvideoString></mcvideo-access-token>"));
    format!(
        "<mcvideoinfo xmlns='urn:3gpp:ns:mcvideoInfo:1.0'><mcvideo-Params>{}<mcvideo-client-id><mcvideoString>{client}</mcvideoString></mcvideo-client-id></mcvideo-Params></mcvideoinfo>",
        token.unwrap_or_default()
    )
}

impl ImsNetwork {
    fn new(edits: &[(&str, &str)]) -> Self {
        let (mut all, key) =
            (vec![("[media]", "[tokens]\nissuer = 'https://idms'\naudience = 'callout'\n[media]")], new_key());
        all.extend(edits);
        let (world, point) = (World::with_config(0, &all), &key.public_key().as_ref()[1..]);
        let jwk = json!({ "kty": "EC", "crv": "P-256", "kid": "k", "x": BASE64.encode(&point[..32]), "y": BASE64.encode(&point[32..]) });
        world.node.state.token_keys.replace(JwkSet::parse(&json!({ "keys": [jwk] }).to_string()).unwrap());
        Self { world, key, requests: 0 }
    }

    fn token(&self, change: impl FnOnce(&mut Value)) -> String {
        let mut claims = claims();
        change(&mut claims);
        sign(&self.key, &claims)
    }

    fn frank(&mut self) -> Script {
        self.requests += 1;
        let mut frank = Script::new("frank", address_of("erin"), McVideo);
        frank.call_id = format!("request-{}", self.requests);
        frank
    }

    /// Builds a request from frank. The body is not changed: its line endings are not converted.
    fn request_with_raw_body(&mut self, method: &str, headers: &str, (content_type, body): (String, String)) -> String {
        let head = self.frank().request(method, &format!("{headers}Content-Type: {content_type}\n"), "");
        let head =
            head.replace("[length]", &body.len().to_string()).replace("To: <sip:mcvideo@mc.", "To: <sip:frank@ims.");
        head.replace('\n', "\r\n") + &body
    }

    fn register(&mut self, inner_user: &str, token: Option<&str>, expires: u32) -> Message {
        let mut core = self.frank();
        let to = |request: String, user| request.replace("To: <sip:mcvideo@mc.", &format!("To: <sip:{user}@ims."));
        let inner = to(
            core.clone().request(
                "REGISTER",
                "Content-Type: application/vnd.3gpp.mcvideo-info+xml\n",
                &info(token, "one"),
            ),
            inner_user,
        );
        let inner = String::from_utf8(to_wire(&inner)).unwrap().replace("\r\n", "\n");
        let outer =
            to(core.request("REGISTER", &format!("Expires: {expires}\nContent-Type: message/sip\n"), "BODY"), "frank");
        self.world.send_sip(&core, &outer.replace("From: <sip:frank@", "From: <sip:scscf@").replace("BODY", &inner));
        self.world.receive_one(&core)
    }

    fn publish(&mut self, token: Option<&str>, client: &str, headers: &str) -> Message {
        let headers = format!(
            "P-Asserted-Identity: <sip:frank@ims.example.org>\nEvent: poc-settings\n{headers}Content-Type: multipart/mixed;boundary=b\n"
        );
        let body = format!(
            "--b\nContent-Type: application/vnd.3gpp.mcvideo-info+xml\n\n{}\n--b\nContent-Type: application/poc-settings+xml\n\n\
             <poc-settings xmlns='urn:oma:params:xml:ns:poc:poc-settings'><entity id='{client}'><am-settings><answer-mode>automatic</answer-mode></am-settings></entity></poc-settings>\n--b--\n",
            info(token, client)
        );
        let mut frank = self.frank();
        self.world.send_request(&mut frank, "PUBLISH", &headers, &body)
    }

    /// Places a call from frank. Returns `INVITE` if the call reaches the callee, or else the label of the refusal.
    fn call_from_frank(&mut self) -> String {
        let (frank, bob) = (self.frank(), script("bob", McVideo));
        self.call(frank, "bob", bob).map_or_else(|refusal| refusal, |invite| label(&invite))
    }

    fn call_to_frank(&mut self) -> Result<Message, String> {
        let (frank, mut alice) = (self.frank(), script("alice", McVideo));
        alice.call_id = frank.call_id.clone();
        self.call(alice, "frank", frank)
    }

    fn call(&mut self, mut caller: Script, name: &str, callee: Script) -> Result<Message, String> {
        let invite = caller.invite(name, "", &caller.sdp(PORT, None));
        self.world.send_sip(&caller, &invite);
        let reached = self.world.receive_sip(&callee).pop();
        reached.iter().for_each(|invite| self.world.respond(&callee, invite, "486 Busy", "", ""));
        let refusal = label(&self.world.receive_one(&caller));
        self.world.send_ack(&mut caller);
        self.world.arrived.clear();
        reached.ok_or(refusal)
    }
}

#[test]
fn a_third_party_register_binds_until_expiry_or_deregistration() {
    let mut network = ImsNetwork::new(&[]);
    let token = network.token(|_| ());
    assert_eq!(
        (label(&network.register("frank", None, 600)), network.call_from_frank()),
        ("200".into(), "404/141".into())
    );

    assert_eq!(network.register("frank", Some(&token), 5).header(Header::Expires), Some("5"));
    assert_eq!((network.call_from_frank(), network.call_to_frank().unwrap_err()), ("INVITE".into(), "480/146".into()));
    network.world.run(SECOND * 5);
    assert_eq!(network.call_from_frank(), "404/141");

    network.register("frank", Some(&token), 5);
    network.register("frank", None, 600);
    network.world.run(SECOND * 500);
    assert_eq!(network.call_from_frank(), "INVITE");
    network.register("frank", None, 0);
    assert_eq!(network.call_from_frank(), "404/141");
}

#[test]
fn another_clients_register_in_the_body_binds_nobody() {
    let mut network = ImsNetwork::new(&[]);
    network.register("zoe", Some(&network.token(|_| ())), 600);
    assert_eq!(network.call_from_frank(), "404/141");
}

#[test]
fn a_publish_authorises_the_service_sets_the_answer_mode_and_removes_the_binding() {
    let mut network = ImsNetwork::new(&[]);
    let token = network.token(|_| ());
    assert_eq!(label(&network.publish(None, "one", "")), "404");
    let ok = network.publish(Some(&token), "one", "Expires: 4294967295\n");
    assert_eq!(
        (label(&ok), ok.header(Header::Expires), body_of(&ok)),
        ("200".into(), Some("3629"), String::new()),
        "until the token ends"
    );
    let invite = network.call_to_frank().unwrap();
    assert_eq!((invite.request_uri(), invite.header(Header::AnswerMode)), ("sip:frank@ims.example.org", Some("Auto")));

    let if_match = format!("SIP-If-Match: {}\n", ok.header(Header::SipETag).unwrap());
    assert_eq!([&if_match, &if_match].map(|headers| label(&network.publish(None, "one", headers))), ["200", "412"]);
    assert!(body_of(&network.publish(Some(&token), "two", "")).contains("multiple-devices-ind"));
    for (client, afterwards) in [("one", "INVITE"), ("two", "404/141")] {
        assert_eq!(
            (label(&network.publish(None, client, "Expires: 0\n")), network.call_from_frank()),
            ("200".into(), afterwards.into())
        );
    }
}

#[test]
fn a_publication_is_refreshed_without_its_token_but_does_not_outlast_a_registration() {
    let mut network = ImsNetwork::new(&[]);
    let token = network.token(|_| ());
    network.publish(Some(&token), "one", "Expires: 600\n");
    for _ in 0..2 {
        network.world.run(SECOND * 500);
        assert_eq!(
            (label(&network.publish(None, "one", "Expires: 600\n")), network.call_from_frank()),
            ("200".into(), "INVITE".into())
        );
    }
    network.register("frank", Some(&token), 5);
    network.publish(Some(&token), "one", "Expires: 4294967295\n");
    network.world.run(SECOND * 5);
    assert_eq!(network.call_from_frank(), "404/141");
}

#[test]
fn a_register_that_a_core_has_only_relayed_as_part_of_a_dialog_is_refused() {
    let (mut network, mut forger) = (ImsNetwork::new(&[]), Script::new("mallory", address_of("erin"), McVideo));
    network.register("frank", Some(&network.token(|_| ())), 600);
    let request = forger
        .request("REGISTER", "Expires: 0\n", "")
        .replace("To: <sip:mcvideo@mc.example.org>", "To: <sip:frank@ims.example.org>;tag=x");
    network.world.send_sip(&forger, &request);
    assert_eq!(
        (network.world.receive_labels(&forger), network.call_from_frank()),
        (vec!["400".into()], "INVITE".into())
    );
}

#[test]
fn a_binding_lasts_for_the_registration_that_brought_its_token_and_no_refresh_without_one_extends_it() {
    let mut network = ImsNetwork::new(&[]);
    network.register("frank", Some(&network.token(|claims| claims["exp"] = (UNIX_TIME.as_secs() + 60).into())), 600);
    network.world.run(SECOND * 500);
    assert_eq!(network.call_from_frank(), "INVITE");
    network.register("frank", None, 600);
    network.publish(None, "one", "");
    network.world.run(SECOND * 101);
    assert_eq!(network.call_from_frank(), "404/141");
}

/// The token has the claims of a Keycloak access token, from a realm with the MC scope and a mapper for the MC ID.
#[test]
fn a_token_that_names_its_client_in_azp_is_accepted() {
    let mut network = ImsNetwork::new(&[]);
    let token = network.token(|claims| {
        claims["azp"] = claims.as_object_mut().unwrap().remove("client_id").unwrap();
        claims["typ"] = "Bearer".into();
        claims["scope"] = format!("openid email {} profile", claims["scope"].as_str().unwrap()).into();
    });
    network.register("frank", Some(&token), 600);
    assert_eq!(network.call_from_frank(), "INVITE");
}

#[test]
fn a_third_party_register_gets_503_with_retry_after_while_the_token_key_is_being_fetched() {
    let mut network = ImsNetwork::new(&[]);
    let state = network.world.node.state.clone();
    let keys = state.token_keys.current();
    state.token_keys.replace(Default::default());
    state.token_keys.can_refresh.store(true, std::sync::atomic::Ordering::Relaxed);
    let response = network.register("frank", Some(&network.token(|_| ())), 600);
    assert_eq!((response.status().unwrap().0, response.header(Header::RetryAfter)), (503, Some("1")));
    state.token_keys.replace(std::sync::Arc::into_inner(keys).unwrap());
    network.register("frank", Some(&network.token(|_| ())), 600);
    assert_eq!(network.call_from_frank(), "INVITE");
}

#[test]
fn an_expired_unsigned_or_foreign_token_is_refused() {
    let mut network = ImsNetwork::new(&[]);
    let good = network.token(|_| ());
    let good_claims: Value = serde_json::from_slice(&BASE64.decode(good.split('.').nth(1).unwrap()).unwrap()).unwrap();
    let by_public_key = unsigned_token("HS256", &good_claims);
    let mac =
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, network.key.public_key().as_ref()), by_public_key.as_bytes());
    let with = |name: &str, value: Value| network.token(|claims| claims[name] = value);
    let tokens = [
        (with("exp", (UNIX_TIME.as_secs() - 31).into()), "it has expired"),
        (with("exp", Value::Null), "claim exp"),
        (with("nbf", (UNIX_TIME.as_secs() + 3000).into()), "not valid yet"),
        (format!("{}.", unsigned_token("none", &good_claims)), "not a signed JWT"),
        (format!("{}.", unsigned_token("ES256", &good_claims)), "signature"),
        (format!("{by_public_key}.{}", BASE64.encode(mac)), "signature"),
        (sign(&new_key(), &good_claims), "signature"),
        (with("iss", "https://other".into()), "claim iss"),
        (with("aud", "other".into()), "claim aud"),
        (with("scope", "3gpp:mc:video_service_x 3gpp:mc:ptt_service".into()), "claim scope"),
        (with("client_id", Value::Null), "claim client_id"),
        (with("mcvideo_id", "sip:zoe@mc.example.org".into()), "is not a user"),
    ];
    for (token, cause) in tokens {
        assert_eq!(label(&network.publish(Some(&token), "one", "")), "403/101", "{cause}");
        assert!(
            network.world.node.observer.history.latest_refusal().unwrap().contains(cause),
            "{cause}: {:?}",
            network.world.node.observer.history.latest_refusal()
        );
        network.register("frank", Some(&token), 600);
        assert_eq!(network.call_from_frank(), "404/141", "{cause}");
    }
    assert_eq!(label(&network.publish(Some(&good), "one", "")), "200");
}

#[test]
fn a_valid_token_from_an_untrusted_address_is_refused() {
    let mut network = ImsNetwork::new(&[("192.0.2.0/25", "192.0.2.10")]);
    let token = network.token(|_| ());
    assert_eq!(
        [network.register("frank", Some(&token), 600), network.publish(Some(&token), "one", "")]
            .map(|response| label(&response)),
        ["403", "403"]
    );
    assert_eq!(network.call_to_frank().unwrap_err(), "480/146");
}

#[test]
fn new_requests_go_by_the_outbound_proxy() {
    let mut network = ImsNetwork::new(&[("shards = 3", "shards = 3\noutbound-proxy = 'sip:192.0.2.77:5080'")]);
    network.publish(Some(&network.token(|_| ())), "one", "");
    let proxy = Script::new("proxy", "192.0.2.77:5080".parse().unwrap(), McVideo);
    for (caller, callee, target) in
        [("alice", "frank", "sip:frank@ims.example.org"), ("bob", "control", "sip:control@192.0.2.13:5060")]
    {
        let invite = network.call(script(caller, McVideo), callee, proxy.clone()).unwrap();
        assert_eq!((invite.request_uri(), invite.header(Header::Route)), (target, Some("<sip:192.0.2.77:5080;lr>")));
    }
}

/// The I_MESSAGE has its identities in clear and is encoded in base64, as other vendors' clients may send it.
#[test]
fn a_csk_can_be_uploaded_in_a_third_party_register() {
    const FRANK: &str = "sip:frank@mc.example.org";
    let mut network = ImsNetwork::new(&[PROTECTED]);
    let (keys, token) = (network.world.keys_of("frank"), network.token(|_| ()));
    let key = Key::new(KeyPurpose::Csk, &mut network.world.random);
    let server = Responder { uri: "sip:mc-server@mc.example.org", kms: None };
    let message = ring_of(&keys)
        .build_i_message(&key, FRANK, server, IdentityHiding::Off, UNIX_TIME, &mut network.world.random)
        .unwrap();
    let protected_body = |parts: &[Part]| {
        let body = multipart::join(&XmlKeys::new(&key, FRANK).protect(parts, ProtectionPolicy::ON)).unwrap();
        (body.content_type.to_string(), String::from_utf8(body.content.into()).unwrap())
    };
    let send = |network: &mut ImsNetwork, request: String| {
        network.world.send(address_of("erin"), SERVER, request.replacen("From: <sip:frank@", "From: <sip:scscf@", 1));
        network.world.run(TICK);
        label(&network.world.receive_one(&script("erin", McVideo)))
    };
    let info_with = |token| Part::new("application/vnd.3gpp.mcvideo-info+xml", info(token, "one"));
    let publish = |network: &mut ImsNetwork| {
        let settings = "<poc-settings xmlns='urn:oma:params:xml:ns:poc:poc-settings'><entity id='one'/></poc-settings>";
        let body = protected_body(&[info_with(None), Part::new("application/poc-settings+xml", settings)]);
        let request = network.request_with_raw_body(
            "PUBLISH",
            "P-Asserted-Identity: <sip:frank@ims.example.org>\nEvent: poc-settings\n",
            body,
        );
        send(network, request)
    };
    assert_eq!(publish(&mut network), "403/139");

    let body =
        protected_body(&[info_with(Some(&token)), Part::new("application/mikey", BASE64_STANDARD.encode(message))]);
    let inner = network.request_with_raw_body("REGISTER", "", body);
    let outer = network.request_with_raw_body("REGISTER", "Expires: 600\n", ("message/sip".into(), inner));
    assert_eq!(send(&mut network, outer), "200");
    assert_eq!(publish(&mut network), "200");
}
