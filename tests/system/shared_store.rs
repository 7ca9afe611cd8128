//! Tests of one node with Redis: how the node connects, and what happens when Redis cannot be used.

use callout::Event;
use callout::Service::McPtt;
use nix::sys::signal::Signal;
use serde_json::json;
use tempfile::TempDir;

use crate::lab::{
    CLEAR, Lab, enter_network_namespace, free_ports, issue_keys, lab_config, loopback, start_in, to, until, wait_until,
};
use crate::outputs::RECORDS;
use crate::redis::Redis;
use crate::store::{FORMAT_1, Store};
use crate::tls::certificates;

const FAILING: &str = "callout_output_failing{output=\"store\"}";

impl Lab {
    #[track_caller]
    pub fn wait_until_store_fails(&self) {
        wait_until(&format!("{FAILING} follows"), || self.metric(FAILING) != 0.0);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn calls_go_on_and_writes_catch_up_when_redis_stalls_is_read_only_or_loses_everything() {
    type Step = fn(&Redis);
    let outages: [[Step; 2]; 3] = [
        [|redis| redis.program.signal(Signal::SIGSTOP), |redis| redis.program.signal(Signal::SIGCONT)],
        [
            |redis| redis.query(&format!("REPLICAOF 127.0.0.1 {}", free_ports(1))),
            |redis| redis.query("REPLICAOF NO ONE"),
        ],
        [
            |redis| redis.query(&format!("REPLICAOF 127.0.0.1 {}", free_ports(1))),
            |redis| {
                let steps = ["CONFIG SET replica-read-only no", "FLUSHALL", "REPLICAOF NO ONE"];
                steps.into_iter().for_each(|command| redis.query(command))
            },
        ],
    ];
    for [begin, end] in outages {
        let mut lab = Store::Redis.lab(&[RECORDS]);
        let redis = lab.redis.take().unwrap();
        lab.ctl("user add dave profile=trainee", 0);
        let ((alice, mut alices), (_bob, mut bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
        let mut calls = Vec::new();
        for _ in 0..2 {
            calls.push(alice.call(to(McPtt, "bob")).await.unwrap());
            until!(alices, Event::Connected);
        }
        wait_until("both are saved", || redis.keys("node:a:call:*").len() == 2);

        begin(&redis);
        lab.wait_until_store_fails();
        assert_eq!(lab.http("GET /readyz", &[], ""), (200, "ok, without its store\n".into()));
        assert!(lab.ctl("user add erin profile=trainee", 1).contains("the store cannot be written"));
        calls[0].hang_up().await;
        until!(bobs, Event::Ended(_));
        let (_carol, mut carols) = lab.connect("carol").await;
        calls[0] = alice.call(to(McPtt, "carol").emergency()).await.unwrap();
        until!(carols, Event::Connected);

        end(&redis);
        wait_until(&format!("{FAILING} follows"), || lab.metric(FAILING) == 0.0);
        assert_eq!(lab.http("GET /readyz", &[], ""), (200, "ok\n".into()));
        let is_whole = || {
            redis.keys("node:a:call:*").len() == 2 && redis.all_values().contains("\"highest_urgency\":\"emergency\"")
        };
        wait_until("it has caught up", is_whole);
        lab.restart();
        let status = lab.get("status");
        assert_eq!(["calls_active", "alerts_outstanding", "users"].map(|key| status[key].clone()), [2, 1, 5]);
        for (call, events) in calls.iter().zip([&mut carols, &mut bobs]) {
            call.request_to_send().await.unwrap();
            until!(*events, Event::SenderStarted(_));
            call.hang_up().await;
        }
        lab.records(3);
        wait_until("no call is left", || redis.keys("node:a:call*").is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn a_process_whose_node_name_is_taken_over_stops_without_a_bye_a_record_or_a_write() {
    let old = Store::Redis.lab(&[CLEAR, RECORDS]);
    let ((alice, mut alices), (_bob, _bobs)) = (old.connect("alice").await, old.connect("bob").await);
    alice.call(to(McPtt, "bob")).await.unwrap();
    until!(alices, Event::Connected);
    let (records, redis) = (old.path("calls.jsonl"), old.redis.as_ref().unwrap());
    wait_until("it is saved", || redis.keys("node:a:call:*").len() == 1);

    // The new server has different ports from those of the saved call, so the new server ends that call.
    let new =
        Lab::start(&[CLEAR, RECORDS, ("[media]", &format!("[store]\nurl = '{}'\nnode = 'a'\n[media]", redis.url()))]);
    let output = old.server.finish(0);
    assert!(output.contains("another process has taken this node's name"), "{output}");
    assert_eq!(std::fs::read_to_string(records).unwrap(), "");
    assert!(new.records(1)[0].to_string().contains("could not be resumed"));
    wait_until("no call is left", || redis.keys("node:a:call*").is_empty());
}

#[test]
#[ignore = "needs Redis and OpenSSL"]
fn the_server_reaches_redis_through_a_sentinel_with_passwords_and_tls_and_reports_wrong_settings() {
    let (folder, [master, sentinel, dead]) = (certificates(), [(); 3].map(|()| loopback(free_ports(1))));
    let tls = |port: u16| {
        let at = folder.path().display();
        format!(
            "port 0\ntls-port {port}\ntls-cert-file {at}/server.pem\ntls-key-file {at}/server.key\n\
             tls-ca-cert-file {at}/ca.pem\ntls-replication yes\n"
        )
    };
    let _master = Redis::start_at(
        master,
        &(tls(master.port()) + "requirepass other\nuser node on >s3cret ~callout:* +@all -@scripting"),
    );
    let _sentinel = Redis::sentinel(
        sentinel,
        master,
        &(tls(sentinel.port()) + "sentinel auth-pass callout other\nrequirepass watch"),
    );
    std::fs::write(folder.path().join("password"), "watch\n").unwrap();
    let store = format!(
        "[store]\nurl = 'rediss://node:s3cret@callout/2'\nsentinels = ['{dead}', '{sentinel}']\nnode = 'a'\n\
         sentinel-password-file = 'password'\nca = 'ca.pem'\ncertificate = 'device.pem'\nkey = 'device.key'\n[media]"
    );
    for (from, to, cause) in [
        ("s3cret", "wr0ng", "invalid username-password pair"),
        ("sentinel-password-file", "#", "NOAUTH"),
        ("@callout", "@other", "knows no master of this name"),
        ("'ca.pem'", "'stranger.pem'", "invalid peer certificate"),
        ("'device.", "'stranger.", "alert"),
        ("rediss", "redis", "begin it with rediss://"),
    ] {
        let config = lab_config(free_ports(Lab::PORTS), &[CLEAR, ("[media]", &store.replace(from, to))]);
        std::fs::write(folder.path().join("wrong.toml"), config).unwrap();
        let error = start_in(folder.path(), "callout serve --config wrong.toml").finish(1);
        assert!(error.contains(cause) && !error.contains("s3cret") && !error.contains("wr0ng"), "{to}: {error}");
    }
    let mut lab = Lab::start_in(folder, &[CLEAR, ("[media]", &store)]);
    lab.ctl("user add dave profile=trainee", 0);
    lab.restart();
    assert_eq!(lab.get("status")["users"], 5);
    let summary = lab.run("callout check lab.toml").finish(0);
    assert!(summary.contains("Redis master callout") && !summary.contains("s3cret"), "{summary}");
}

#[test]
#[ignore = "needs Redis"]
fn a_newer_format_stops_the_start_and_a_damaged_row_affects_no_other_row() {
    let mut lab = Store::Redis.lab(&[CLEAR]);
    let redis = lab.redis.take().unwrap();
    redis.query::<()>("SET callout:mc.example.org:format 3");
    lab.kill();
    let before = redis.all_values();
    assert!(lab.run("callout serve --config lab.toml").finish(1).contains("it has format 3"));
    assert_eq!(redis.all_values(), before);

    redis.query::<()>("SET callout:mc.example.org:format 2");
    let key = "callout:mc.example.org:row:bindings:sip:bob@mc.example.org";
    redis::cmd("SET").arg(key).arg("7 [{").exec(&mut redis::Client::open(redis.url()).unwrap()).unwrap();
    lab.restart();
    lab.answer("");
    assert_eq!(lab.wait_for_item("bindings", |_| true)["user"], json!("sip:bob@mc.example.org"));
    assert!(!redis.query::<String>(&format!("GET {key}")).starts_with("7 "));
}

/// Every later version must pass this test with the fixture unchanged. `redis.rdb` holds the same state as `state.gz`,
/// for node `a`.
#[test]
#[ignore = "needs Redis, iproute2 and namespaces"]
fn a_redis_of_format_1_loads_completely() {
    if !enter_network_namespace() {
        return;
    }
    let folder = TempDir::new().unwrap();
    std::fs::copy(format!("{FORMAT_1}/redis.rdb"), folder.path().join("dump.rdb")).unwrap();
    let redis = Redis::start_at(loopback(6379), &format!("dir {}", folder.path().display()));
    let config = std::fs::read_to_string(format!("{FORMAT_1}/lab.toml")).unwrap();
    let config = config.replace("path = \"state\"", &format!("url = '{}'\nnode = 'a'", redis.url()));
    std::fs::write(folder.path().join("lab.toml"), config).unwrap();
    issue_keys(folder.path());
    crate::store::assert_format_1_is_resumed(folder.path());
}
