//! Tests of a server under the host's limits on file descriptors and memory.

use std::net::TcpStream;

use callout::Service::McPtt;
use callout::internals::load::{Generator, Plan, lab_config};
use callout::internals::transport::clock;
use callout::{Client, Config, Event, Transport};
use tempfile::TempDir;

use crate::held_calls::held_calls;
use crate::lab::{CLEAR, Lab, Program, TIMEOUT, free_ports, loopback, start_in, to, until};
use crate::outputs::RECORDS;

#[tokio::test(flavor = "multi_thread")]
async fn the_connection_limit_follows_the_file_descriptor_limit_and_idle_connections_are_evicted() {
    let mut lab = Lab::start(&[CLEAR, RECORDS]);
    lab.kill();
    lab.server = lab.run("prlimit --nofile=450 callout serve --config lab.toml");
    lab.server.wait_for("the limit of 450 open files allows");
    lab.server.wait_for("Serving");
    let _idle = Vec::from_iter((0..500).map(|_| TcpStream::connect(lab.address).unwrap()));

    let mut config = lab.client_config("alice");
    config.transport = Transport::Tcp;
    let ((alice, mut events), _bob) = (Client::connect(config).await.unwrap(), lab.connect("bob").await);
    let call = alice.call(to(McPtt, "bob").emergency()).await.unwrap();
    until!(events, Event::Connected);
    call.hang_up().await;
    assert_eq!(lab.records(1)[0]["outcome"], "completed");
    assert_eq!((lab.http("GET /readyz", &[], "").0, &lab.get("status")["troubles"]), (200, &serde_json::json!([])));
}

#[test]
fn an_emergency_call_gets_a_connection_when_users_hold_all_the_others() {
    let lab = Lab::start_fixed(&[("[sip]", "[sip]\nmax-connections = 1")]);
    let mut alice = crate::scripted_peer::ScriptedPeer::new(&lab, "alice");
    let mut ask = |call_id: &str, headers: &str| {
        use std::io::{Read, Write};
        alice.script = crate::script::Script::new("alice", alice.script.address, McPtt);
        alice.script.call_id = call_id.into();
        let (sdp, mut stream) = (alice.script.sdp(40_000, None), TcpStream::connect(lab.address).unwrap());
        let parameters =
            if headers.is_empty() { "" } else { "<emergency-ind><mcpttBoolean>true</mcpttBoolean></emergency-ind>" };
        let invite = alice.script.private_invite("bob", parameters, headers, &sdp);
        stream.write_all(&crate::script::to_wire(&invite.replace("/UDP", "/TCP"))).unwrap();
        let mut start = [0; 11];
        stream.set_read_timeout(Some(TIMEOUT)).and_then(|()| stream.read_exact(&mut start)).unwrap();
        (String::from_utf8_lossy(&start[8..]).into_owned(), stream)
    };
    let _bob = crate::scripted_peer::ScriptedPeer::new(&lab, "bob");
    let responses = [ask("first", ""), ask("second", ""), ask("urgent", "Resource-Priority: mcpttp.15\n")];
    assert_eq!(responses.each_ref().map(|(status, _)| &**status), ["100", "503", "100"]);
}

/// The memory limit allows for the allocator, which reserves 128 MB at once and uses at least 32 MB of that for each
/// thread.
#[test]
fn near_its_memory_limit_the_server_refuses_ordinary_calls_accepts_an_emergency_and_resumes_all_calls() {
    let (folder, first) = (TempDir::new().unwrap(), free_ports(400));
    let text = lab_config(loopback(first), first + 2..=first + 399, 400)
        .replace("@127.1.", "@127.8.")
        .replace("[sip]", "[sip]\nshards = 1\nmax-queue-delay = '10s'")
        .replace("[media]", "[media]\nworkers = 1");
    let with_store = format!("{text}[store]\npath = 'state'\n[admin]\nenabled = false\n");
    std::fs::write(folder.path().join("lab.toml"), with_store).unwrap();
    let serve = || -> Program { start_in(folder.path(), "prlimit --data=220000000 callout serve --config lab.toml") };
    let mut server = serve();
    assert!(server.wait_for("what ulimit -d leaves").contains("more calls"));

    let config = Config::from_toml(&text).unwrap();
    let mut load =
        Generator::new(Plan { calls: 0, calls_a_second: 1e4, media: None, ..held_calls() }, &config).unwrap();
    let place = |load: &mut Generator, count: u64| {
        let (goal, start) = (load.statistics.offered + count, clock::now());
        load.extend_to(goal);
        while load.statistics.connected + load.statistics.failed() < goal {
            assert!(clock::now().since(start) < TIMEOUT, "{:?}", load.statistics.failures);
            load.run_until(clock::now() + std::time::Duration::from_millis(2));
        }
    };
    while load.statistics.failed() == 0 {
        place(&mut load, 50);
    }
    assert!(load.statistics.failures.keys().all(|cause| cause.contains("500")), "{:?}", load.statistics.failures);
    server.wait_for("so only urgent calls are taken");
    load.plan.is_emergency = true;
    let before = load.statistics.connected;
    place(&mut load, 1);
    assert!(load.statistics.connected == before + 1 && before > 1000, "{before}");

    // An emergency call is committed to the store at once, together with all earlier calls.
    load.run_until(clock::now() + std::time::Duration::from_secs(1));
    drop(server);
    let mut server = serve();
    server.wait_for(&format!("{} calls and pre-established sessions are resumed", before + 1));
    server.wait_for("what ulimit -d leaves");
    place(&mut load, 1);
    assert_eq!(load.statistics.connected, before + 2);
}
