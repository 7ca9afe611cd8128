//! Tests of the server's outputs: metrics, the log, call records and HEP.

use std::collections::{BTreeMap, BTreeSet};
use std::net::UdpSocket;
use std::os::unix::fs::symlink;
use std::process::Command;

use callout::Service::McPtt;
use callout::internals::wire::multipart;
use callout::internals::wire::sip::Message;
use callout::{CallOptions, Client, Event};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::groups::mc_id;
use crate::lab::{
    CLEAR, Lab, Program, enter_network_namespace, free_ports, loopback, start_in, to, until, wait_for_listener,
    wait_until,
};
use crate::scripted_peer::{bind, receive};

pub const RECORDS: (&str, &str) = ("[media]", "[records]\npath = 'calls.jsonl'\n[media]");

impl Lab {
    /// Waits until `calls.jsonl` has `count` records, asserts that there are no more, and returns the records.
    #[track_caller]
    pub fn records(&self, count: usize) -> Vec<Value> {
        let read = || std::fs::read_to_string(self.path("calls.jsonl")).unwrap_or_default();
        wait_until("the records are written", || read().matches('\n').count() >= count);
        let records = Vec::from_iter(read().lines().map(|line| serde_json::from_str(line).unwrap()));
        assert_eq!(records.len(), count, "{records:#?}");
        records
    }

    /// Makes a short call to bob, whose client must be running.
    fn make_a_call(&self) {
        self.call("bob --auto --duration 0s").finish(0);
    }

    fn with_bob(self) -> (Self, Program) {
        let bob = self.keep_answering("bob");
        (self, bob)
    }
}

/// The chunks of a HEP3 packet, by type. Also checks the framing: the `HEP3` mark, the total length, and each chunk's
/// vendor and length.
fn chunks_of(packet: &[u8]) -> BTreeMap<u16, Vec<u8>> {
    let number = |at: usize| u16::from_be_bytes([packet[at], packet[at + 1]]);
    assert!(packet.starts_with(b"HEP3") && usize::from(number(4)) == packet.len());
    let (mut chunks, mut at) = (BTreeMap::new(), 6);
    while at < packet.len() {
        let end = at + usize::from(number(at + 4));
        assert!(number(at) == 0 && chunks.insert(number(at + 2), packet[at + 6..end].to_vec()).is_none());
        at = end;
    }
    chunks
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs promtool"]
async fn promtool_accepts_a_scrape_with_two_live_calls() {
    let partner = "[partners.\"a\\\"} 1\\n\\\\\"]\ndomains = 'police.example.org'\nroute = 'sip:127.0.0.2:9'\n[media]";
    let lab = Lab::start(&[CLEAR, ("[media]", partner)]);
    let ((alice, mut alices), (_bob, _bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    for _ in 0..2 {
        let call = alice.call(to(McPtt, "bob")).await.unwrap();
        until!(alices, Event::Connected);
        call.request_to_send().await.unwrap();
        until!(alices, Event::Granted(_));
    }
    lab.call("nobody").finish(3);
    let (_, scrape) = lab.http("GET /metrics", &[], "");
    std::fs::write(lab.path("scrape"), &scrape).unwrap();
    let output = Command::new("sh")
        .args(["-c", "promtool check metrics <scrape 2>&1"])
        .current_dir(lab.path(""))
        .output()
        .unwrap();
    assert!(
        output.status.success() && output.stdout.is_empty(),
        "{}\n{scrape}",
        String::from_utf8_lossy(&output.stdout)
    );
    for (series, value) in [
        ("callout_calls_active", 2.0),
        ("callout_media_streams", 8.0),
        (r#"callout_call_setup_seconds_count{rang="false"}"#, 2.0),
        (r#"callout_calls_ended_total{outcome="refused"}"#, 1.0),
        (r#"callout_partner_up{partner="a\"} 1\n\\"}"#, 1.0),
        (r#"callout_relay_backend_info{backend="io_uring"}"#, 1.0),
    ] {
        assert_eq!(lab.metric(series), value, "{series}");
    }
    assert!(
        lab.metric("callout_access_seconds_count") >= 2.0 && lab.metric("callout_queue_delay_seconds_count") >= 3.0
    );

    let manual = include_str!("../../docs/operations.md");
    let names = scrape.lines().filter_map(|line| line.strip_prefix("# TYPE callout_")?.split(' ').next());
    names.for_each(|name| assert!(manual.contains(&format!("`{name}`")), "docs/operations.md lacks {name}"));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_identifier_finds_a_group_call_of_three_legs_in_the_log_the_records_and_hep() {
    let collector = bind(loopback(0));
    let hep = format!(
        "[hep]\ncollector = '{}'\nagent-id = 70000\npassword = 'key'\n[admin]",
        collector.local_addr().unwrap()
    );
    let packets = std::thread::spawn(move || {
        let all = std::iter::repeat_with(|| chunks_of(&receive(&collector)));
        Vec::from_iter(all.take_while(|chunks| !chunks[&0x0f].starts_with(b"OPTIONS sip:the-end")))
    });
    let mut lab = Lab::start(&[RECORDS, ("[admin]", &hep)]);
    let (alice, mut alices) = lab.connect("alice").await;
    let mut members = [lab.connect("bob").await, lab.connect("control").await];
    let call = alice.call(CallOptions::adhoc(McPtt, [mc_id("bob"), mc_id("control")])).await.unwrap();
    until!(alices, Event::Connected);
    let is_full = |call: &Value| {
        call["participants"].as_array().unwrap().iter().filter(|it| it["state"] == "joined").count() == 3
    };
    let name = lab.wait_for_item("calls", is_full)["id"].as_str().unwrap().to_owned();
    call.end_for_all().await.unwrap();
    for (_, events) in &mut members {
        until!(*events, Event::Ended(_));
    }

    ["connected", "ended"]
        .into_iter()
        .for_each(|what| assert!(lab.server.wait_for(&format!("call={name}")).contains(what)));
    let record = lab.records(1).remove(0);
    assert_eq!(
        (&record["id"], &record["kind"], &record["outcome"]),
        (&json!(name), &json!("adhoc"), &json!("completed"))
    );
    assert_eq!(record["participants"], json!(["alice", "bob", "control"].map(|name| mc_id(name).to_string())));
    let the_end = "OPTIONS sip:the-end SIP/2.0\r\nv: SIP/2.0/UDP h\r\nf: sip:a@b\r\nt: sip:a@b\r\ni: x\r\nCSeq: 1 OPTIONS\r\n\r\n";
    UdpSocket::bind(loopback(0)).unwrap().send_to(the_end.as_bytes(), lab.address).unwrap();

    let mut by_leg = BTreeMap::<_, BTreeSet<_>>::new();
    for chunks in packets.join().unwrap() {
        let message = Message::parse(chunks[&0x0f].clone().into()).unwrap();
        let fixed = [1, 3, 4, 0x0b, 0x0c, 0x0e].map(|kind| &chunks[&kind][..]);
        assert_eq!(fixed, [&[2][..], &[127, 0, 0, 1], &[127, 0, 0, 1], &[1], &70_000_u32.to_be_bytes(), b"key"]);
        let is_tcp = message.top_via().unwrap().sent.contains("TCP");
        assert_eq!(chunks[&2], [if is_tcp { 6 } else { 17 }]);
        assert!([7, 8].iter().any(|port| chunks[port] == lab.address.port().to_be_bytes()));
        let [seconds, microseconds] = [9, 0x0a].map(|kind| u32::from_be_bytes(chunks[&kind][..].try_into().unwrap()));
        assert!(
            std::time::UNIX_EPOCH.elapsed().unwrap().as_secs().abs_diff(seconds.into()) < 600
                && microseconds < 1_000_000
        );
        if chunks
            .get(&0x11)
            .is_some_and(|correlation| correlation == record["sip_call_id"].as_str().unwrap().as_bytes())
        {
            let what = message.status().map_or(message.method().to_string(), |status| status.0.to_string());
            by_leg.entry(message.call_id().to_owned()).or_default().insert(what);
        }
    }
    let is_whole = |leg: &BTreeSet<String>| ["INVITE", "200", "ACK", "BYE"].iter().all(|what| leg.contains(*what));
    assert!(by_leg.contains_key(record["sip_call_id"].as_str().unwrap()), "Homer would find no leg with that Call-ID");
    assert!(by_leg.len() == 3 && by_leg.values().all(is_whole), "{by_leg:?}");
}

#[test]
#[ignore = "needs sngrep and tshark"]
fn sngrep_reconstructs_a_call_from_hep() {
    let port = free_ports(1);
    let (lab, _bob) =
        Lab::start(&[CLEAR, ("[admin]", &format!("[hep]\ncollector = '127.0.0.1:{port}'\n[admin]"))]).with_bob();
    std::fs::write(lab.path("sngreprc"), "set eep.listen.version 3\n").unwrap();
    let sngrep = lab.run(&format!("sngrep -N -q -f sngreprc -L udp:127.0.0.1:{port} -O got.pcap"));
    wait_for_listener("udp", port);
    lab.make_a_call();
    let read = format!(
        "tshark -r got.pcap -d udp.port=={},sip -T fields -e ip.dst -e udp.dstport -e sip.Method",
        lab.address.port()
    );
    let wanted = ["INVITE", "ACK", "BYE"].map(|method| format!("127.0.0.1\t{}\t{method}", lab.address.port()));
    wait_until("sngrep has saved the call", || {
        let saved = Command::new("sh").args(["-c", &read]).current_dir(lab.path("")).output().unwrap().stdout;
        wanted.iter().all(|line| String::from_utf8_lossy(&saved).contains(line))
    });
    drop(sngrep);
}

#[tokio::test]
async fn hep_copies_are_whole_messages_without_a_digest_a_token_or_a_key() {
    for (edits, masked) in [(&[CLEAR][..], &[][..]), (&[], &["a=key-mgmt:mikey xxxx", "\r\n\r\nxxxxxxxx"])] {
        let (folder, collector) = (TempDir::new().unwrap(), bind(loopback(0)));
        start_in(folder.path(), "callout keys signer").finish(0);
        let token = start_in(folder.path(), "callout keys token alice").finish(0).trim().to_owned();
        let address = collector.local_addr().unwrap();
        let sections = format!("[tokens]\nkeys = 'token-keys.json'\n[hep]\ncollector = '{address}'\n[admin]");
        let lab = Lab::start_in(folder, &[edits, &[("[admin]", &sections)]].concat());
        let copies = std::thread::spawn(move || {
            let all = std::iter::repeat_with(|| chunks_of(&receive(&collector))[&0x0f].clone());
            Vec::from_iter(all.take_while(|copy| !copy.starts_with(b"ACK")))
        });
        let mut config = lab.client_config("alice");
        config.access_token = Some(token.clone().into());
        let ((alice, mut alices), _bob) = (Client::connect(config).await.unwrap(), lab.connect("bob").await);
        alice.call(to(McPtt, "bob")).await.unwrap();
        until!(alices, Event::Connected);

        let mut text = String::new();
        for copy in copies.join().unwrap() {
            // A MIKEY message is binary, so a copy that is valid UTF-8 contains no such message.
            text += str::from_utf8(&copy).unwrap();
            let message = Message::parse(copy.clone().into()).unwrap();
            assert_eq!(message.to_bytes(), copy, "Content-Length covers the whole body");
            for part in multipart::parts_of(&message).unwrap() {
                let content = str::from_utf8(&part.content).unwrap();
                assert!(!part.content_type.contains("xml") || roxmltree::Document::parse(content).is_ok(), "{content}");
            }
        }
        assert!(token.split('.').all(|piece| !text.contains(piece)));
        for secret in ["response=\"", "a=key-mgmt:mikey "] {
            assert!(text.split(secret).skip(1).all(|rest| rest.starts_with("xxxxxxxx")), "{text}");
        }
        for kept in ["username=\"alice\"", "response=\"x", "access-token"].iter().chain(masked) {
            assert!(text.contains(kept), "no {kept} in {text}");
        }
    }
}

#[tokio::test]
async fn a_refused_request_is_kept_without_its_key() {
    let lab = Lab::start(&[]);
    let (alice, mut alices) = lab.connect("alice").await;
    alice.call(to(McPtt, "bob")).await.unwrap();
    until!(alices, Event::Ended(_));
    let id = lab.wait_for_item("calls?state=refused", |_| true)["id"].as_str().unwrap().to_owned();
    let call = lab.get(&format!("calls/{id}")).to_string();
    assert!(call.contains("a=key-mgmt:mikey xxxxxxxx"), "{call}");
}

#[test]
fn a_dead_hep_collector_is_counted_and_reported_and_affects_no_call() {
    let hep = format!("[hep]\ncollector = '127.0.0.1:{}'\n[admin]", free_ports(1));
    let (mut lab, _bob) = Lab::start(&[CLEAR, ("[admin]", &hep)]).with_bob();
    lab.server.wait_for("takes no packets: Connection refused");
    lab.make_a_call();
    assert!(lab.metric(r#"callout_output_lost_total{output="hep"}"#) > 0.0);
    assert_eq!(lab.metric(r#"callout_output_failing{output="hep"}"#), 1.0);
    assert!(lab.ctl("status", 0).contains("the HEP collector at"));
}

#[test]
fn call_records_continue_after_any_kind_of_rotation_and_after_a_truncated_line() {
    let (lab, _bob) = Lab::start(&[CLEAR, RECORDS]).with_bob();
    let (file, mut ids) = (lab.path("calls.jsonl"), BTreeSet::new());
    let rotations: [&dyn Fn() -> _; 3] =
        [&|| std::fs::rename(&file, lab.path("calls.1")), &|| std::fs::write(&file, ""), &|| {
            std::fs::remove_file(&file)
        }];
    for rotate in rotations {
        lab.make_a_call();
        assert!(ids.insert(lab.records(1)[0]["id"].to_string()));
        rotate().unwrap();
    }
    std::fs::write(&file, "{}").unwrap();
    lab.make_a_call();
    assert_eq!(lab.records(2)[1]["reason"], "the caller hung up");
}

#[test]
#[ignore = "needs namespaces"]
fn a_full_disk_is_counted_and_reported_and_loses_no_call_or_record() {
    if !enter_network_namespace() {
        return;
    }
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    let (folder, disk) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    start_in(disk.path(), "mount --make-rprivate /").finish(0);
    start_in(disk.path(), "mount -t tmpfs -o size=8m tmpfs .").finish(0);
    symlink(disk.path().join("calls"), folder.path().join("calls.jsonl")).unwrap();
    let store = format!("[store]\npath = '{}/state'\n[admin]", disk.path().display());
    let mut lab = Lab::start_in(folder, &[CLEAR, RECORDS, ("[admin]", &store)]);
    let _bob = lab.keep_answering("bob");
    lab.make_a_call();
    lab.records(1);
    assert!(std::fs::write(disk.path().join("filler"), vec![1; 8 << 20]).is_err());
    // These records need more than the rest of the file's last page, so one write is cut short.
    (0..10).for_each(|_| lab.make_a_call());
    lab.server.wait_for("call records cannot be written");
    assert!(
        lab.metric(r#"callout_output_failures_total{output="records"}"#) > 0.0
            && lab.ctl("status", 0).contains("No space left")
    );
    let members = Vec::from_iter((0..50_000).map(|number| format!("sip:{number}@mc.example.org")));
    let (status, answer) = lab.api("POST", "groups", &json!({ "id": "sip:all@mc.example.org", "members": members }));
    assert!(status == 507 && lab.get("groups")["total"] == 2, "{answer}");
    assert!(lab.metric(r#"callout_output_failures_total{output="store"}"#) > 0.0);
    lab.make_a_call();

    std::fs::remove_file(disk.path().join("filler")).unwrap();
    lab.server.wait_for("call records are written again");
    lab.make_a_call();
    assert_eq!(BTreeSet::from_iter(lab.records(13).iter().map(|record| record["id"].to_string())).len(), 13);
    assert_eq!(lab.get("status")["troubles"], json!([]));
    drop(lab);
    start_in("/".as_ref(), &format!("umount --lazy {}", disk.path().display())).finish(0);
}

#[test]
fn a_redacted_log_names_nobody_and_a_log_that_cannot_be_written_is_counted() {
    let (lab, bob) = Lab::start(&[("[admin]", "[log]\nredact = true\n[admin]")]).with_bob();
    lab.call("bob --emergency --alert --duration 0s").finish(0);
    lab.call("control --user carol --auto").finish(3);
    lab.call("bob --password wrong").finish(1);
    drop(bob);
    lab.server.signal(Signal::SIGINT);
    let log = lab.server.finish(0);
    assert!(["is raised", "connected", "has given a wrong password"].iter().all(|words| log.contains(words)), "{log}");
    assert!(["alice", "bob", "carol"].iter().all(|name| !log.contains(name)), "{log}");

    let mut lab = Lab::start(&[CLEAR]);
    lab.kill();
    let mut command = Command::new("sh");
    command.args(["-c", "exec \"$0\" serve --config lab.toml 2>/dev/full", env!("CARGO_BIN_EXE_callout")]);
    lab.server = Program::start(command.current_dir(lab.path("")));
    lab.server.wait_for("Serving");
    let (lab, _bob) = lab.with_bob();
    lab.make_a_call();
    wait_until("they are counted", || lab.metric(r#"callout_output_lost_total{output="log"}"#) >= 3.0);
}
