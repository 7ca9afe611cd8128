//! Tests of reloading and draining a running server, and of its notifications to systemd.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::sync::Arc;

use callout::Service::{McPtt, McVideo};
use callout::internals::transport::tls::{TrustedAuthorities, crypto_provider};
use callout::{CallKind, CallOptions, Client, EndReason, Event};
use nix::sys::signal::Signal;
use rustls::{ClientConnection, RootCertStore, StreamOwned};
use serde_json::Value;
use tempfile::TempDir;

use crate::groups::mc_id;
use crate::lab::{CLEAR, Lab, Program, TIMEOUT, free_ports, lab_config, loopback, to, until};
use crate::script::{Script, to_wire};
use crate::tls::{CERTIFICATE, LISTEN, certificates, certify};

async fn refusal_of(client: &Client, events: &mut callout::Events, options: CallOptions) -> u16 {
    client.call(options).await.unwrap();
    let Event::Ended(EndReason::Refused(refusal)) = until!(*events, Event::Ended(_)).1 else { panic!("not refused") };
    refusal.status()
}

#[tokio::test(flavor = "multi_thread")]
async fn sighup_reloads_users_profiles_and_groups_and_ends_only_the_calls_of_removed_ones() {
    let mut lab = Lab::start(&[]);
    let ((alice, mut alices), (bob, mut bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    let (carol, mut carols) = lab.connect("carol").await;
    let station = || CallOptions::new(McPtt, mc_id("station")).kind(CallKind::Chat);
    let mut calls = Vec::new();
    for options in [to(McPtt, "bob"), station()] {
        calls.push(alice.call(options).await.unwrap());
        until!(alices, Event::Connected);
    }
    bob.call(station()).await.unwrap();
    for _ in 0..2 {
        until!(bobs, Event::Connected);
    }
    assert_eq!(refusal_of(&carol, &mut carols, to(McPtt, "alice")).await, 403);

    lab.edit("private-call-list = [\"sip:control@mc.example.org\"]", "allow-automatic-commencement = true");
    lab.ctl("reload", 0);
    for call in &calls {
        call.request_to_send().await.unwrap();
        until!(alices, Event::Granted(_));
        until!(bobs, Event::SenderStarted(_));
    }

    lab.edit(
        "id = \"sip:bob@mc.example.org\"\npublic-identity = \"sip:bob@",
        "id = 'rob@mc.example.org'\npublic-identity = \"sip:rob@",
    );
    lab.edit("sip:station@", "sip:depot@");
    lab.edit("hang-time = \"2m\"", "hang-time = '3m'");
    lab.server.signal(Signal::SIGHUP);
    assert!(lab.server.wait_for("need a restart").ends_with(": control.hang-time"));
    lab.server.wait_for("has been reloaded");
    for _ in calls {
        until!(alices, Event::Ended(_));
    }
    assert_eq!(refusal_of(&alice, &mut alices, to(McPtt, "bob")).await, 404);
    assert_eq!(refusal_of(&carol, &mut carols, station()).await, 404);
    carol.call(to(McPtt, "alice")).await.unwrap();
    until!(carols, Event::Connected);

    lab.edit("carol-in-the-lab", "carol-has-lost-her-radio");
    lab.ctl("reload", 0);
    assert_eq!(["alice", "carol"].map(|name| lab.get(&format!("bindings?search={name}"))["total"].clone()), [2, 0]);
}

#[test]
fn a_reload_of_an_invalid_file_changes_nothing_and_reports_the_error() {
    let mut lab = Lab::start(&[CLEAR]);
    let users = lab.get("users");
    lab.edit("sip:carol@mc", "sip:caroline@mc");
    for (from, to, cause) in [
        ("profile = \"trainee\"", "profile = 'trianee'", "lab.toml:"),
        ("domain = \"mc.example.org\"", "domain = 'other.example.org'", "depends on domain, which needs a restart"),
    ] {
        lab.edit(from, to);
        lab.server.signal(Signal::SIGHUP);
        assert!(lab.server.wait_for("the reload is refused, and nothing has changed").contains(cause));
        assert!(lab.ctl("reload", 1).contains(cause) && lab.ctl("status", 0).contains(cause));
        lab.server.wait_for("the reload is refused");
        assert_eq!((lab.get("users"), lab.metric("callout_config_last_reload_successful")), (users.clone(), 0.0));
        lab.edit(to, from);
    }
    lab.edit("workers = 4", "workers = 2");
    assert!(lab.ctl("reload", 0).contains("need a restart: media.workers"));
    assert_eq!(
        (&lab.get("users?search=caroline")["total"], lab.metric("callout_config_last_reload_successful")),
        (&1.into(), 1.0)
    );
}

#[test]
#[ignore = "needs OpenSSL"]
fn after_a_reload_an_open_tls_connection_lives_and_a_new_one_gets_the_new_certificate() {
    let lab = Lab::start_in(certificates(), &[CLEAR, LISTEN, ("[media]", &format!("{CERTIFICATE}[media]"))]);
    let (address, mut roots) = (loopback(lab.address.port() + 5), RootCertStore::empty());
    roots.add_parsable_certificates(TrustedAuthorities::load(&lab.path("ca.pem")).unwrap().certificates());
    let config =
        rustls::ClientConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions().unwrap();
    let config = Arc::new(config.with_root_certificates(roots).with_no_client_auth());
    let connect = || {
        let tls = ClientConnection::new(config.clone(), "mc.example.org".try_into().unwrap()).unwrap();
        StreamOwned::new(tls, TcpStream::connect(address).unwrap())
    };
    let mut script = Script::new("alice", address, McVideo);
    let mut certificate_on = |stream: &mut StreamOwned<ClientConnection, TcpStream>| {
        let mut answer = [0; 4096];
        stream.write_all(&to_wire(&script.request("OPTIONS", "", "").replace("/UDP", "/TLS"))).unwrap();
        assert!(stream.read(&mut answer).is_ok() && answer.starts_with(b"SIP/2.0 200"));
        stream.conn.peer_certificates().unwrap().to_vec()
    };
    let in_file = || TrustedAuthorities::load(&lab.path("server.pem")).unwrap().certificates();
    let (mut open, old) = (connect(), in_file());
    assert_eq!(certificate_on(&mut open), old);

    certify(&lab.path(""), "server", "DNS:mc.example.org");
    lab.ctl("reload", 0);
    assert!(in_file() != old);
    assert_eq!([certificate_on(&mut open), certificate_on(&mut connect())], [old, in_file()]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_draining_server_accepts_only_emergencies_and_exits_when_the_last_call_ends() {
    let mut lab = Lab::start(&[("[media]", "[calls]\ndrain-time = '1h'\n[records]\npath = 'calls.jsonl'\n[media]")]);
    let ((alice, mut alices), (_bob, _bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    let running = alice.call(to(McPtt, "bob")).await.unwrap();
    until!(alices, Event::Connected);
    lab.server.signal(Signal::SIGTERM);
    lab.server.wait_for("draining: 1 calls");
    assert_eq!(["GET /readyz", "GET /healthz"].map(|probe| lab.http(probe, &[], "").0), [503, 200]);
    for options in [to(McPtt, "bob"), CallOptions::adhoc(McPtt, [mc_id("bob")])] {
        assert_eq!(refusal_of(&alice, &mut alices, options).await, 503);
    }
    let emergency = alice.call(to(McPtt, "bob").emergency()).await.unwrap();
    until!(alices, Event::Connected);
    running.request_to_send().await.unwrap();
    until!(alices, Event::Granted(_));
    for call in [running, emergency] {
        assert_eq!(lab.get("status")["state"], "draining");
        call.hang_up().await;
    }
    lab.server.wait_for("calls_active=0");
    let outcomes = Vec::from_iter(lab.records(4).into_iter().map(|record| record["outcome"].clone()));
    assert_eq!(outcomes, ["refused", "refused", "completed", "completed"]);
    lab.server.finish(0);
}

#[test]
fn at_the_deadline_of_a_drain_the_calls_get_bye() {
    let lab = Lab::start(&[("[media]", "[calls]\ndrain-time = '300ms'\n[media]")]);
    let (answer, mut call) = (lab.answer(""), lab.call("bob"));
    call.wait_for("Connected");
    assert_eq!(lab.api("POST", "drain", &Value::Null).0, 202);
    assert!([answer.finish(0), call.finish(0)].iter().all(|output| output.contains("the server ended the call")));
    assert!(lab.server.finish(0).contains("calls.drain-time is over, so 1 calls get BYE"));
}

#[test]
fn systemd_gets_state_and_watchdog_notifications() {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("lab.toml"), lab_config(free_ports(Lab::PORTS), &[CLEAR])).unwrap();
    let socket = UnixDatagram::bind(folder.path().join("notify")).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let mut command = Command::new("sh");
    command.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" serve --config lab.toml", env!("CARGO_BIN_EXE_callout")]);
    command
        .current_dir(folder.path())
        .env("NOTIFY_SOCKET", folder.path().join("notify"))
        .env("WATCHDOG_USEC", "60000000");
    let server = Program::start(&mut command);
    let expect_notification = |start: &str| loop {
        let mut message = [0; 256];
        let length = socket.recv(&mut message).unwrap();
        match String::from_utf8_lossy(&message[..length]) {
            message if message.starts_with(start) => return message.into_owned(),
            message => assert!(message.starts_with("WATCHDOG=1"), "{message} has come before {start}"),
        }
    };
    expect_notification("READY=1");
    expect_notification("WATCHDOG=1");
    server.signal(Signal::SIGHUP);
    assert!(expect_notification("RELOADING=1").contains("MONOTONIC_USEC="));
    expect_notification("READY=1");
    server.signal(Signal::SIGTERM);
    assert!(expect_notification("STOPPING=1").contains("EXTEND_TIMEOUT_USEC=130000000"));
    server.finish(0);
}
