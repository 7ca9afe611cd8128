//! Tests of signalling and media protection in the real binary: what appears on the wire, and the keys on the disk.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use callout::Service::{McPtt, McVideo};
use callout::internals::client::Captured;
use callout::internals::security::KeyPurpose;
use callout::internals::wire::rtp::{self, PacketClass};
use callout::internals::wire::text::from_base64;
use callout::internals::{connect_with_tap, ring_of};
use callout::{AlertOptions, CallKind, CallOptions, Client, ClientConfig, Event, Events, Keys, Update};
use memchr::memmem;
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::emergencies::next_alert;
use crate::groups::mc_id;
use crate::lab::{CLEAR, CLIP, Lab, TIMEOUT, frames_of, free_ports, key_folder, lab_config, start_in, to, until};
use crate::store::STORE;

/// A capture of all the packets that some clients have sent and received.
#[derive(Default)]
pub struct Capture(Arc<Mutex<Vec<Captured>>>);

impl Capture {
    pub async fn connect(&self, config: ClientConfig) -> (Client, Events) {
        let seen = self.0.clone();
        connect_with_tap(config, Arc::new(move |captured| seen.lock().push(captured))).await
    }

    pub fn packets(&self) -> Vec<Captured> {
        self.0.lock().clone()
    }
}

/// Captures the registrations, an ad hoc call, an emergency call and an alert. Returns the kinds of secret that are
/// readable in the capture.
async fn secrets_on_the_wire(edits: &[(&str, &str)]) -> Vec<&'static str> {
    let (folder, wire) = (TempDir::new().unwrap(), Capture::default());
    start_in(folder.path(), "callout keys signer").finish(0);
    let token = start_in(folder.path(), "callout keys token alice").finish(0).trim().to_owned();
    let lab = Lab::start_in(folder, &[edits, &[("[media]", "[tokens]\nkeys = 'token-keys.json'\n[media]")]].concat());
    let mut config = lab.client_config("alice");
    (config.access_token, config.location) = (Some(token.clone().into()), "48.8584,2.2945".parse().ok());
    config.client_id = Some("urn:uuid:alices-device".into());
    let ((alice, mut alices), (_bob, mut bobs)) =
        (wire.connect(config).await, wire.connect(lab.client_config("bob")).await);
    let _control = wire.connect(lab.client_config("control")).await;
    let picture = frames_of(CLIP).remove(0);

    for options in
        [CallOptions::adhoc(McVideo, [mc_id("bob"), mc_id("control")]), to(McVideo, "bob").emergency_with_alert()]
    {
        let call = alice.call(options.request_to_send()).await.unwrap();
        until!(bobs, Event::Receiving(_));
        until!(alices, Event::Watched(_));
        if call.kind() == CallKind::Adhoc {
            call.follow_participants().await.unwrap();
            until!(alices, Event::Joined(_));
        }
        call.send(picture.clone()).await.unwrap();
        let (bobs_call, Event::Frame(frame)) = until!(bobs, Event::Frame(_)) else { unreachable!() };
        assert_eq!((frame.data, bobs_call.is_end_to_end()), (picture.data.clone(), edits.is_empty()));
        assert!(call.kind() == CallKind::Adhoc || bobs_call.caller_location().is_some());
        bobs_call.hang_up().await;
        call.hang_up().await;
        until!(alices, Event::Ended(_));
        until!(bobs, Event::Ended(_));
    }
    alice.alert(AlertOptions::to_user(McPtt, mc_id("bob"))).await.unwrap();
    assert!(next_alert(&mut bobs).await.location.is_some());

    let packets = Vec::from_iter(wire.packets().into_iter().map(|captured| captured.bytes.to_vec()));
    let lines = packets.iter().flat_map(|packet| packet.split(|octet| *octet == b'\n'));
    let key_messages = Vec::from_iter(
        lines.filter_map(|line| from_base64(str::from_utf8(line).ok()?.strip_prefix("a=key-mgmt:mikey ")?)),
    );
    let shows = |class: Option<PacketClass>, secret: &[u8]| {
        let mut all = packets
            .iter()
            .chain(&key_messages)
            .filter(|packet| class.is_none_or(|class| rtp::classify(packet) == class));
        all.any(|packet| memmem::find(packet, secret).is_some())
    };
    let ids = ["alice@mc.", "bob@mc.", "control@mc."].map(str::as_bytes);
    // TS 23.032 codes the latitude as this number.
    let latitude = ((48.8584 / 90.0 * f64::from(1 << 23)) as u32).to_string();
    let checks = [
        ("MC ID", ids.iter().any(|id| shows(None, id))),
        ("MC ID in a control packet", shows(Some(PacketClass::Rtcp), ids[0])),
        ("client ID in XML", shows(None, b">urn:uuid:alices-device") || shows(None, b"\"urn:uuid:alices-device")),
        ("token", shows(None, &token.as_bytes()[..40])),
        ("location", shows(None, &latitude.as_bytes()[..6])),
        ("media", shows(None, picture.data.last_chunk::<16>().unwrap())),
    ];
    checks.into_iter().filter_map(|(secret, is_shown)| is_shown.then_some(secret)).collect()
}

#[tokio::test]
async fn the_wire_shows_no_identity_token_location_or_media() {
    assert_eq!(secrets_on_the_wire(&[]).await, [""; 0]);
    let in_clear = secrets_on_the_wire(&[CLEAR]).await;
    assert_eq!(in_clear, ["MC ID", "MC ID in a control packet", "client ID in XML", "token", "location", "media"]);
}

#[tokio::test]
async fn keys_survive_kill_9_and_no_srtcp_index_is_reused() {
    let (mut lab, wire) = (Lab::start(&[STORE]), Capture::default());
    let (alice, mut alices) = wire.connect(lab.client_config("alice")).await;
    for _ in 0..3 {
        let (control, mut controls) = wire.connect(lab.client_config("control")).await;
        let call = alice.call(to(McPtt, "control").request_to_send()).await.unwrap();
        let (controls_call, _) = until!(controls, Event::SenderStarted(_));
        controls_call.request_to_send().await.unwrap();
        until!(alices, Event::Revoked(_));
        call.hang_up().await;
        until!(alices, Event::Ended(_));
        control.close().await;
        lab.restart();
    }
    let packets = wire.packets();
    let encrypted =
        Vec::from_iter(packets.iter().filter(|captured| captured.clear.is_some()).map(|captured| &captured.bytes));
    let trailers = BTreeSet::from_iter(encrypted.iter().map(|packet| packet.last_chunk::<8>().unwrap()));
    assert_eq!(BTreeSet::from_iter(trailers.iter().map(|trailer| &trailer[4..])).len(), 2, "alice has kept her key");
    assert!(encrypted.len() >= 12 && trailers.len() == encrypted.len());
}

#[tokio::test]
async fn a_running_server_and_client_load_the_key_sets_of_a_new_period() {
    let (folder, first) = (TempDir::new().unwrap(), free_ports(6));
    std::fs::write(folder.path().join("lab.toml"), lab_config(first, &[])).unwrap();
    start_in(folder.path(), "callout keys issue --config lab.toml --period 10s --periods 0").finish(0);
    let lab = Lab::start_in(folder, &[]);
    let mut bob = lab.keep_answering("bob");
    let mut alices_keys = lab.client_config("alice");
    while let Ok((alice, _)) = Client::connect(alices_keys.clone()).await {
        alice.close().await;
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    assert!(
        lab.run("callout check lab.toml")
            .finish(1)
            .contains("no key set of sip:mc-server@mc.example.org for this key period")
    );
    lab.run("callout keys issue --config lab.toml --periods 9").finish(0);
    alices_keys = lab.client_config("alice");
    let (alice, mut events) = Client::connect(alices_keys).await.unwrap();
    // bob's client checks its key folder only once a second, so the call may need several attempts.
    let connect = async {
        while !matches!(events.next().await, Some(Update::Call(_, Event::Connected))) {
            tokio::time::sleep(Duration::from_millis(200)).await;
            alice.call(to(McPtt, "bob")).await.unwrap();
        }
    };
    alice.call(to(McPtt, "bob")).await.unwrap();
    tokio::time::timeout(TIMEOUT, connect).await.unwrap();
    bob.wait_for("Connected, encrypted from end to end");
}

#[test]
fn a_configuration_without_its_keys_names_the_command_that_makes_them() {
    let folder = TempDir::new().unwrap();
    let (run, path) = (
        |command: &str, status| start_in(folder.path(), command).finish(status),
        |name: &str| folder.path().join(name),
    );
    std::fs::write(path("lab.toml"), lab_config(free_ports(6), &[])).unwrap();
    for command in ["check lab.toml", "serve --config lab.toml"] {
        let error = run(&format!("callout {command}"), 1);
        assert!(
            error.contains("protection.keys cannot be used") && error.contains("callout keys issue --config lab.toml"),
            "{error}"
        );
    }
    assert!(run("callout answer --config lab.toml", 1).contains("callout keys issue"));
    assert!(
        run("callout answer --server 127.0.0.1:9 --user bob@mc.example.org --password a", 1)
            .contains("has been given no keys")
    );
    run("callout keys issue --config lab.toml --periods 1", 0);
    assert!(run("callout check lab.toml", 0).contains("XML confidentiality, XML integrity, control packets"));

    let shared = |folder: &str, purpose| {
        let keys = Keys::load(path(folder)).unwrap();
        Vec::from_iter(
            ring_of(&keys)
                .shared_keys
                .iter()
                .filter(|key| key.purpose == purpose)
                .map(|key| (key.owner.clone(), key.key.clone())),
        )
    };
    let before = shared(&key_folder("carol"), KeyPurpose::Gmk);
    assert_eq!(Vec::from_iter(before.iter().map(|(group, _)| group.clone())), ["station", "adhoc-keys"].map(mc_id));
    run("callout keys group station --config lab.toml --periods 1", 0);
    let after = shared(&key_folder("carol"), KeyPurpose::Gmk);
    assert!(after.len() == 3 && after.starts_with(&before) && shared("keys/server", KeyPurpose::Gmk).is_empty());
    assert!(run("callout keys group nobody --config lab.toml", 1).contains("it has no group sip:nobody@"));

    let former = shared("keys/server", KeyPurpose::Csk);
    run("callout keys fixed control --config lab.toml --periods 1", 0);
    assert!(
        shared("keys/server", KeyPurpose::Csk) != former
            && shared("keys/server", KeyPurpose::Csk) == shared(&key_folder("control"), KeyPurpose::Csk)
    );

    run("callout keys spk mc-server@partner.example.org --config lab.toml --periods 1", 0);
    assert_eq!(shared("keys/server", KeyPurpose::Spk)[0].1, shared("keys/partners", KeyPurpose::Spk)[0].1);
    for (name, mode) in [("keys/kms.xml", 0o600), ("keys/server", 0o700), ("keys/server/shared-keys.xml", 0o600)] {
        assert_eq!(path(name).metadata().unwrap().permissions().mode() & 0o777, mode, "{name}");
    }
}

#[test]
fn decode_needs_the_servers_keys_and_no_error_message_quotes_a_key() {
    let mut lab = Lab::start(&[]);
    let bob = lab.answer("--pcap bob.pcap");
    let said = lab.call("bob --auto --send clip.h264 --fps 200").finish(0) + &bob.finish(0);
    assert_eq!(said.matches("Connected, encrypted from end to end").count(), 2, "{said}");
    let decoded = lab.run("callout decode bob.pcap").finish(0);
    for line in [
        "mcvideo-calling-user-id: (encrypted)",
        "SRTCP control message, encrypted under key 2",
        "from a hidden identity",
    ] {
        assert!(decoded.contains(line), "no {line} in {decoded}");
    }
    let decrypted = lab.run("callout decode --config lab.toml bob.pcap").finish(0);
    for line in ["mcvideo-calling-user-id: sip:alice@", "Transmitting User: sip:alice@"] {
        assert!(decrypted.contains(line), "no {line} in {decrypted}");
    }
    let file = lab.path("keys/server/shared-keys.xml");
    let text = std::fs::read_to_string(&file).unwrap();
    let secret = &text.split_once("<Key>").unwrap().1[..32];
    std::fs::write(&file, text.replace(secret, &format!("{secret}0"))).unwrap();
    let error = lab.run("callout check lab.toml").finish(1);
    assert!(
        error.contains("shared-keys.xml: line 3: <ClientServerKey> should have a Key of 32 hex digits")
            && !error.contains(secret),
        "{error}"
    );
    assert_eq!(lab.counter("dropped_unauthentic"), 0);
}
