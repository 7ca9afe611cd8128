//! Tests of a store that is removed, damaged or full while the server runs.

use std::io::Write;

use callout::Service::McPtt;
use callout::{AlertOptions, Event};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::groups::mc_id;
use crate::lab::{CLEAR, Lab, to, until, wait_until};
use crate::store::{STORE, Store};

#[tokio::test(flavor = "multi_thread")]
async fn a_store_file_that_is_removed_truncated_or_overwritten_is_reported_and_rewritten() {
    for (damage, words) in [
        ("rm state", "has been removed"),
        ("truncate -s 0 state", "state.damaged"),
        ("truncate -s 5000 state", "state.damaged"),
        ("shred -n 1 -x state", "state.damaged"),
    ] {
        let mut lab = Lab::start(&[CLEAR, STORE]);
        lab.ctl("user add dave profile=responder", 0);
        lab.ctl("user disable carol", 0);
        let ((alice, mut alices), (_bob, mut bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
        alice.alert(AlertOptions::to_group(McPtt, mc_id("fire-north"))).await.unwrap();
        let call = alice.call(to(McPtt, "bob")).await.unwrap();
        until!(alices, Event::Connected);
        let bindings = lab.get("bindings")["items"].as_array().unwrap().len();

        lab.run(damage).finish(0);
        assert_eq!(lab.assert_reports_fault("store-rewritten", words), 200);
        wait_until("the call is saved again", || lab.has_saved_call_with("\"private\""));
        lab.ctl("user add erin profile=responder", 0);
        lab.restart();
        // alice has an outstanding alert, so her call is an emergency call too.
        let status = lab.get("status");
        assert_eq!([&status["calls_active"], &status["alerts_outstanding"], &status["users"]], [1, 2, 5], "{damage}");
        assert_eq!(lab.get("bindings")["items"].as_array().unwrap().len(), bindings);
        call.hang_up().await;
        until!(bobs, Event::Ended(_));
    }
}

/// Damage that coincides with one of the server's own writes leaves no trace in the file's length or time.
#[test]
fn damage_that_keeps_the_files_length_and_time_is_found_but_merely_opening_the_file_is_no_damage() {
    let mut lab = Lab::start(&[CLEAR, STORE]);
    let path = lab.path("state");
    let open = || std::fs::File::options().write(true).open(&path).unwrap();
    drop(open());
    lab.ctl("user add dave profile=responder", 0);
    lab.ctl("user add erin profile=responder", 0);
    assert!(!lab.path("state.damaged").exists());

    lab.server.signal(Signal::SIGSTOP);
    let (mut file, before) = (open(), path.metadata().unwrap());
    file.write_all(&vec![0x55; before.len() as usize]).unwrap();
    file.set_modified(before.modified().unwrap()).unwrap();
    drop(file);
    lab.server.signal(Signal::SIGCONT);
    assert_eq!(lab.assert_reports_fault("store-rewritten", "state.damaged"), 200);
    lab.restart();
    assert_eq!(lab.get("status")["users"], 6);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn a_full_redis_recovers_by_itself_and_a_node_starts_on_one() {
    let mut lab = Store::Redis.lab(&[CLEAR]);
    let fill = |lab: &Lab| {
        let redis = lab.redis.as_ref().unwrap();
        redis.query::<()>("CONFIG SET maxmemory 0");
        let used: String = redis.query("INFO memory");
        let used: u64 = used.split("used_memory:").nth(1).unwrap().lines().next().unwrap().parse().unwrap();
        // Fill the stream of changes, as ten minutes of a busy cluster would.
        let entry = format!("XADD callout:mc.example.org:changes * node {}", "x".repeat(100_000));
        (0..20).for_each(|_| redis.query::<()>(&entry));
        redis.query::<()>(&format!("CONFIG SET maxmemory {}", used + 1_000_000));
    };
    fill(&lab);
    lab.server.wait_for("Redis has reached its maxmemory");
    let ((alice, mut events), _bob) = (lab.connect("alice").await, lab.connect("bob").await);
    alice.call(to(McPtt, "bob")).await.unwrap();
    until!(events, Event::Connected);
    lab.server.wait_for("the store is written again");
    wait_until("the call is saved", || lab.redis.as_ref().unwrap().keys("node:a:call:*").len() == 1);

    lab.kill();
    fill(&lab);
    // Restart the server as systemd would, until the entries are old enough to be trimmed.
    wait_until("it starts", || {
        lab.server = lab.run("callout serve --config lab.toml");
        !lab.server.wait_for_any(&["maxmemory", "Serving"]).contains("maxmemory")
    });
    assert_eq!(lab.get("status")["calls_active"], 1);
}

#[test]
#[ignore = "needs Redis"]
fn no_command_of_a_large_import_has_more_arguments_than_redis_6_2_takes() {
    const USERS: usize = 25_000;
    let lab = Store::Redis.lab(&[CLEAR]);
    let user = |number| json!({ "id": format!("u{number}@mc.example.org"), "profile": "responder" });
    let backup = json!({ "format": 1, "users": Vec::from_iter((0..USERS).map(user)) });
    std::fs::write(lab.path("backup.json"), backup.to_string()).unwrap();
    lab.ctl("import backup.json", 0);
    let entries: Vec<(String, Vec<String>)> =
        lab.redis.as_ref().unwrap().query("XRANGE callout:mc.example.org:changes - +");
    let rows = entries.iter().map(|(_, notes)| notes.iter().filter(|note| note.starts_with("row:users:")).count());
    assert_eq!((rows.clone().sum(), rows.max()), (USERS, Some(10_000)));
}
