//! Tests that calls survive kill -9 and a suspension for an upgrade, with real processes.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use callout::Service::{McPtt, McVideo};
use callout::internals::config::StoreLocation;
use callout::internals::load::{Plan, Profile, lab_config, protected};
use callout::internals::store::StoreContents;
use callout::{Client, Config, EndReason, Event, Transport};
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::held_calls::{Load, held_calls};
use crate::lab::{CLEAR, Lab, free_ports, issue_keys, loopback, start_in, to, until, wait_until, with_threads};
use crate::outputs::RECORDS;
use crate::scripted_peer::ScriptedPeer;
use crate::store::{STORE, Store, on_both_stores};

impl Lab {
    /// Waits until `text` is durably stored. The 200 to carol's REGISTER waits for its own commit, which follows the
    /// commit that wrote `text`.
    async fn wait_until_saved(&self, text: &str) {
        wait_until(&format!("{text} is in the store"), || {
            if self.redis.is_some() { self.has_stored(text) } else { self.has_saved_call_with(text) }
        });
        self.connect("carol").await.0.close().await;
    }

    /// Whether a saved call contains `text`. This reads a copy of the store, because the server has locked the file. A
    /// copy that a commit has torn counts as empty.
    pub fn has_saved_call_with(&self, text: &str) -> bool {
        std::fs::copy(self.path("state"), self.path("copy")).unwrap();
        let saved = StoreContents::read(&StoreLocation::File(self.path("copy"))).map(|contents| contents.calls);
        let partitions = saved.unwrap_or_default().into_partitions();
        let mut calls = partitions.iter().flat_map(|it| it.calls().into_values()).filter_map(|call| call.decompress());
        calls.any(|call| serde_json::to_string(&call.head).unwrap().contains(text))
    }
}

on_both_stores!(an_emergency_call_survives_kill_9_over_udp_and_tcp_and_leaves_one_record);

async fn an_emergency_call_survives_kill_9_over_udp_and_tcp_and_leaves_one_record(store: Store) {
    for transport in [Transport::Udp, Transport::Tcp] {
        let mut lab = store.lab(&[RECORDS]);
        let mut config = lab.client_config("bob");
        config.transport = transport;
        let ((_bob, mut bobs), (alice, mut alices)) =
            (Client::connect(config).await.unwrap(), lab.connect("alice").await);
        let call = alice.call(to(McPtt, "bob").emergency()).await.unwrap();
        until!(alices, Event::Connected);
        let before = lab.get("calls")["items"][0].clone();
        lab.wait_until_saved("\"highest_urgency\":\"emergency\"").await;
        lab.restart();
        let after = lab.wait_for_item("calls", |_| true);
        assert!(["id", "started", "connected", "urgency"].iter().all(|key| after[key] == before[key]), "{after}");
        call.request_to_send().await.unwrap();
        until!(alices, Event::Granted(_));
        until!(bobs, Event::SenderStarted(_));
        // Over TCP, bob's session refresh gives the server his new connection.
        let has_refreshed =
            || lab.get(&format!("calls/{}", before["id"].as_str().unwrap())).to_string().contains("UPDATE");
        wait_until("bob has refreshed", || transport == Transport::Udp || has_refreshed());
        call.hang_up().await;
        until!(bobs, Event::Ended(_));
        let record = lab.records(1).remove(0);
        assert!(
            record["id"] == before["id"] && record["started"] == before["started"] && record["outcome"] == "completed"
        );
        assert_eq!(lab.metric("callout_calls_resumed_total"), 1.0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_whose_record_is_written_is_not_resumed_though_it_is_still_saved() {
    let mut lab = Lab::start(&[CLEAR, STORE, RECORDS]);
    let ((alice, mut alices), (_bob, _bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    let call = alice.call(to(McVideo, "bob")).await.unwrap();
    until!(alices, Event::Connected);
    lab.wait_until_saved("\"private\"").await;
    lab.kill();
    let with_the_call = std::fs::read(lab.path("state")).unwrap();
    lab.restart();
    call.hang_up().await;
    lab.records(1);
    lab.kill();
    std::fs::write(lab.path("state"), with_the_call).unwrap();
    lab.restart();
    assert_eq!(lab.get("status")["calls_active"], 0);
    lab.server.signal(Signal::SIGTERM);
    lab.server.wait_for("calls_resumed=0");
    lab.records(1);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn saved_calls_that_cannot_be_read_are_counted_and_removed_and_the_other_call_is_resumed() {
    const NODE: &str = "callout:mc.example.org:node:a";
    let mut lab = Store::Redis.lab(&[]);
    let ((alice, mut alices), (_bob, _bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    let call = alice.call(to(McVideo, "bob")).await.unwrap();
    until!(alices, Event::Connected);
    lab.wait_until_saved("\"private\"").await;
    lab.kill();
    let redis = lab.redis.take().unwrap();
    let whole: u64 = redis.query(&format!("SRANDMEMBER {NODE}:calls"));
    // The first has a damaged part, the second has no part, and the third has a slot that no registry has.
    let [damaged, empty, out_of_range] = [whole + 1, whole + 2, u64::from(u32::MAX)];
    redis.query::<()>(&format!("SADD {NODE}:calls {damaged} {empty} {out_of_range}"));
    for copy in [damaged, out_of_range] {
        redis.query::<()>(&format!("COPY {NODE}:call:{whole} {NODE}:call:{copy}"));
    }
    redis.query::<()>(&format!("HSET {NODE}:call:{damaged} 1 {{"));
    lab.restart();
    assert_eq!(lab.get("status")["calls_active"], 1);
    let is_alone = || redis.query::<Vec<u64>>(&format!("SMEMBERS {NODE}:calls")) == [whole];
    wait_until("the store has only the whole call", is_alone);
    call.hang_up().await;
    lab.server.signal(Signal::SIGTERM);
    let log = lab.server.finish(0);
    assert!(log.contains("3 saved calls cannot be read") && log.contains("calls_resumed=1"), "{log}");
}

#[test]
fn suspending_does_not_wait_for_an_ordinary_ringing_call_and_sends_no_bye() {
    let mut lab = Lab::start_fixed(&[STORE, RECORDS]);
    let [mut alice, mut bob, mut carol, control] =
        ["alice", "bob", "carol", "control"].map(|it| ScriptedPeer::new(&lab, it));
    let sdp = [&alice, &bob].map(|peer| peer.script.sdp(40_000, None));
    alice.connect(&mut bob, &sdp[0], &sdp[1]);
    let invite = carol.script.invite("control", "", &sdp[0]);
    carol.send(&invite);
    control.respond(&control.expect("INVITE"), "180 Ringing", "");
    assert!(lab.ctl("suspend", 0).contains("saving its calls"));
    let mut former = std::mem::replace(&mut lab.server, crate::lab::serve_in(lab.folder.path(), None));
    carol.expect("SIP/2.0 503");
    former.wait_for("1 calls and sessions have been saved");
    assert_eq!(lab.records(1)[0]["outcome"], "stopped");
    alice.request("BYE");
    alice.expect("SIP/2.0 200");
    bob.expect("BYE");
    assert_eq!(lab.records(2)[1]["outcome"], "completed");
}

/// If a shard waited for the calls of a shard that had already exited, the wait would time out and the log would say
/// so.
#[test]
fn every_shard_exits_as_soon_as_all_calls_are_saved() {
    const CALLS: u16 = 12;
    let mut lab = Lab::start_fixed(&[STORE]);
    let [mut alice, mut bob] = ["alice", "bob"].map(|it| ScriptedPeer::new(&lab, it));
    for number in 0..CALLS {
        alice.new_call(format!("call-{number}"));
        let sdp = [40_000, 41_000].map(|first| alice.script.sdp(first + 10 * number, None));
        alice.connect(&mut bob, &sdp[0], &sdp[1]);
    }
    for _ in 0..3 {
        lab.ctl("suspend", 0);
        let log = std::mem::replace(&mut lab.server, crate::lab::serve_in(lab.folder.path(), None)).finish(0);
        assert!(log.contains(&format!("{CALLS} calls and sessions have been saved")), "{log}");
        assert!(!log.contains("has given up waiting"), "{log}");
    }
}

#[test]
fn ctl_suspend_waits_while_a_server_that_cuts_connections_still_has_its_port() {
    let (folder, server) = (TempDir::new().unwrap(), TcpListener::bind(loopback(free_ports(1))).unwrap());
    server.set_nonblocking(true).unwrap();
    let accept = || {
        let mut accepted = None;
        wait_until("ctl asks", || {
            accepted = server.accept().ok();
            accepted.is_some()
        });
        accepted.unwrap().0
    };
    let ctl = start_in(folder.path(), &format!("callout ctl --url {} suspend", server.local_addr().unwrap()));
    let mut first = accept();
    BufReader::new(&first).lines().find(|line| line.as_ref().unwrap().is_empty()).unwrap().unwrap();
    first.write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 18\r\n\r\n{\"calls_active\":7}").unwrap();
    (0..3).for_each(|_| drop(accept()));
    drop(server);
    assert!(ctl.finish(0).contains("It had 7"));
}

on_both_stores!(a_start_that_finds_a_port_taken_ends_no_saved_call);

async fn a_start_that_finds_a_port_taken_ends_no_saved_call(store: Store) {
    let [absent_pcf, notified] = [(); 2].map(|()| loopback(free_ports(1)));
    let pcf = format!("[pcf]\nurl = 'http://{absent_pcf}'\nnotify-url = 'http://{notified}'\n[media]");
    let mut lab = store.lab(&[CLEAR, RECORDS, ("[media]", &pcf)]);
    let ((alice, mut alices), (_bob, mut bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    let call = alice.call(to(McPtt, "bob").emergency()).await.unwrap();
    until!(alices, Event::Connected);
    lab.ctl("suspend", 0);
    for (address, keys) in [(lab.admin, "admin.listen"), (notified, "pcf.notify-url, pcf.listen")] {
        let _squatter = TcpListener::bind(address).unwrap();
        let error = lab.run("callout serve --config lab.toml").finish(1);
        assert!(error.contains(&format!("cannot listen on {address} ({keys})")), "{error}");
    }
    lab.restart();
    assert_eq!(lab.get("status")["calls_active"], 1);
    call.hang_up().await;
    until!(bobs, Event::Ended(_));
    assert_eq!(lab.records(1)[0]["outcome"], "completed");
}

on_both_stores!(an_emergency_that_rings_is_answered_before_the_server_suspends);

async fn an_emergency_that_rings_is_answered_before_the_server_suspends(store: Store) {
    let mut lab = store.lab(&[CLEAR]);
    let ((alice, mut alices), (_bob, mut bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    alice.call(to(McPtt, "bob").answer_mode(callout::AnswerMode::Manual).emergency()).await.unwrap();
    let (ringing, _) = until!(bobs, Event::Incoming(_));
    lab.server.signal(Signal::SIGUSR2);
    wait_until("it is not ready", || lab.http("GET /readyz", &[], "").0 == 503);
    ringing.answer().await.unwrap();
    until!(alices, Event::Connected);
    lab.server.wait_for("1 calls and sessions have been saved");
    lab.restart();
    ringing.hang_up().await;
    assert!(matches!(until!(alices, Event::Ended(_)).1, Event::Ended(EndReason::RemoteHangUp)));
}

#[test]
fn a_server_that_saves_no_calls_refuses_to_suspend_and_drains_on_the_signal() {
    let lab = Lab::start(&[CLEAR, ("[media]", "[store]\npath = 'state'\nsave-calls = false\n[media]")]);
    assert!(lab.ctl("suspend", 1).contains("this server saves no calls"));
    lab.server.signal(Signal::SIGUSR2);
    assert!(lab.server.finish(0).contains("it drains instead"));
}

on_both_stores!(a_thousand_calls_with_media_all_resume_after_kill_9);

/// The server is protected. There are 940 private calls, 10 private calls with end-to-end encrypted media, and 50 group
/// calls of four users.
async fn a_thousand_calls_with_media_all_resume_after_kill_9(store: Store) {
    let (folder, first, (keys, _redis)) = (TempDir::new().unwrap(), free_ports(400), store.open());
    let ((text, fleets), plan) = (load_configs(first, &keys), held_calls());
    let plans = [
        Plan { calls: 940, ..plan.clone() },
        Plan { calls: 10, is_end_to_end: true, ..plan.clone() },
        Plan { calls: 50, group_size: 4, service: McVideo, media: Some(Profile::Video), ..plan },
    ];
    std::fs::write(folder.path().join("lab.toml"), &text).unwrap();
    issue_keys(folder.path());
    let serve = || {
        let mut server = start_in(folder.path(), "callout serve --config lab.toml --log warn");
        server.wait_for("Serving");
        server
    };
    let server = serve();
    let mut load = Load::default();
    for (plan, fleet) in plans.into_iter().zip(fleets) {
        std::fs::write(folder.path().join("fleet.toml"), fleet).unwrap();
        load.add(plan, &Config::load(folder.path().join("fleet.toml")).unwrap());
    }
    load.wait_for_all_media();
    drop(server);
    let _server = serve();
    load.wait_for_all_media();

    load.end();
    let read = || std::fs::read_to_string(folder.path().join("calls.jsonl")).unwrap();
    wait_until("the records are written", || read().matches('\n').count() >= 1000);
    let records = Vec::from_iter(read().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    let ids = BTreeSet::from_iter(records.iter().filter(|it| it["outcome"] == "completed").map(|it| it["id"].as_str()));
    assert_eq!((records.len(), ids.len()), (1000, 1000));
}

/// Returns the server's configuration, and a configuration for each of three load generators with only that generator's
/// users.
fn load_configs(first: u16, store: &str) -> (String, [String; 3]) {
    let fleets = [(1, 20), (5, 2), (6, 8)].map(|(network, devices)| {
        let lab = protected(&lab_config(loopback(first), first + 2..=first + 399, devices));
        let lab = with_threads(&lab.replace("[sip]\n", "[sip]\nmax-queue-delay = '10s'\n"));
        lab.replace("sip:user", &format!("sip:fleet{network}-")).replace("@127.1.", &format!("@127.{network}."))
    });
    let users = |fleet: &str| fleet[fleet.find("[[users]]").unwrap()..].to_owned();
    let outputs = format!("[store]\n{store}\n[records]\npath = 'calls.jsonl'\n[admin]\nenabled = false\n");
    ([&fleets[0], &users(&fleets[1]), &users(&fleets[2]), &*outputs].concat(), fleets)
}
