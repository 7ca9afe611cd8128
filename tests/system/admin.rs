//! Tests of the admin API and of `callout ctl`.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;

use callout::Service::McPtt;
use callout::{CallKind, CallOptions, Client, EndReason, Event, Keys, Protection};
use serde_json::{Value, json};

use crate::api::{OPENAPI_DOCUMENT, ladder_labels};
use crate::groups::mc_id;
use crate::lab::{CLEAR, Lab, client_config, key_folder, to, until};
use crate::scripted_peer::ScriptedPeer;
use crate::store::{STORE, Store, on_both_stores};

const TOKEN: &str = "a-token-for-the-lab";

#[test]
fn the_openapi_document_is_current() {
    let (_, served) = Lab::start(&[CLEAR]).http("GET /openapi.json", &[], "");
    let served = format!("{:#}\n", serde_json::from_str::<Value>(&served).unwrap());
    if std::env::var_os("UPDATE_OPENAPI").is_some() {
        std::fs::write(OPENAPI_DOCUMENT, &served).unwrap();
    }
    assert!(std::fs::read_to_string(OPENAPI_DOCUMENT).unwrap() == served, "run this test with UPDATE_OPENAPI=1");
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_are_listed_by_pages_with_emergencies_first_and_can_be_ended() {
    let lab = Lab::start(&[("max-private-calls = 4", ""), ("[control]", "[control]\nend-of-speech-time = '1h'")]);
    let ((alice, mut alices), (bob, mut bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    alice.call(to(McPtt, "bob").emergency().request_to_send()).await.unwrap();
    until!(alices, Event::Granted(_));
    // bob makes these calls, because a call from alice to bob would inherit her emergency.
    for _ in 0..4 {
        bob.call(to(McPtt, "alice")).await.unwrap();
        until!(alices, Event::Connected);
    }
    let (mut calls, mut after) = (Vec::new(), String::new());
    for _ in 0..3 {
        let page = lab.get(&format!("calls?limit=2{after}"));
        assert_eq!(page["total"], 5);
        calls.extend(page["items"].as_array().unwrap().clone());
        after = page["next"].as_str().map(|next| format!("&after={next}")).unwrap_or_default();
    }
    let ids = Vec::from_iter(calls.iter().map(|call| call["id"].as_str().unwrap()));
    assert!(after.is_empty() && BTreeSet::from_iter(&ids).len() == 5, "{ids:?}");
    assert!(calls[1..].is_sorted_by(|one, next| one["started"].as_str() >= next["started"].as_str()));
    let sender = &calls[0]["participants"][0];
    assert!(calls[0]["urgency"] == "emergency" && sender["is_sending"] == true, "{:#}", calls[0]);
    assert_eq!(sender["user"], mc_id("alice").as_str());
    assert_eq!([ids[3], "BOB@", "carol"].map(|it| lab.get(&format!("calls?search={it}"))["total"].clone()), [1, 5, 0]);
    assert_eq!(lab.get("alerts")["items"][0]["kind"], "emergency");
    assert!(lab.ctl("calls --limit 1", 0).contains("EMERGENCY  mcptt private  sip:alice@"));

    assert_eq!(lab.api("DELETE", &format!("calls/{}", ids[1]), &Value::Null).0, 204);
    until!(alices, Event::Ended(_));
    until!(bobs, Event::Ended(_));
    assert_eq!(lab.api("DELETE", &format!("calls/{}", ids[1]), &Value::Null).0, 404);
    assert!(lab.ctl(&format!("end {}", ids[0]), 1).contains("is an emergency call, and is ended only with --force"));
    assert_eq!(lab.get("status")["calls_urgent"], 1);
    let ended: Value = serde_json::from_str(&lab.ctl(&format!("end {} --force --json", ids[0]), 0)).unwrap();
    assert_eq!((&ended["outcome"], &ended["reason"]), (&json!("stopped"), &json!("an operator ended it")));
    assert_eq!(["calls", "calls?state=ended"].map(|list| lab.get(list)["total"].clone()), [3, 2]);
    for query in ["limit=0", "limit=1001", "limit=x", "after=x", "state=lost"] {
        assert_eq!(lab.api("GET", &format!("calls?{query}"), &Value::Null).0, 400, "{query}");
    }
}

#[test]
fn a_refused_call_shows_its_reason_missing_right_clause_and_ladder() {
    let lab = Lab::start(&[]);
    lab.call("control --user carol --auto").finish(3);
    let listed = lab.wait_for_item("calls?state=refused", |_| true);
    let id = listed["id"].as_str().unwrap();
    let call = lab.get(&format!("calls/{id}"));
    let expected = ["sip:carol@mc.example.org", "sip:control@mc.example.org", "private"];
    assert_eq!([&call["from"], &call["to"], &call["kind"]], expected, "{call:#}");
    assert_eq!(call["reason"], "profile trainee lacks allow-automatic-commencement");
    let refusal = &call["refusal"];
    assert_eq!((&refusal["warning"], &refusal["right"]), (&json!(125), &json!("allow-automatic-commencement")));
    assert_eq!(refusal["clause"], "TS 24.281 10.2.2.3.1.1 step 11a");
    assert_eq!(ladder_labels(&call), ["0 in INVITE", "0 out 403 Forbidden", "0 in ACK"]);
    let request = call["request"].as_str().unwrap();
    assert!(request.starts_with("INVITE sip:") && request.contains("Answer-Mode: Auto"), "{request}");
    assert!(lab.ctl(&format!("show {id}"), 0).contains("403 Forbidden  to    sip:carol@"));
    assert_eq!(lab.metric(r#"callout_refusals_total{request="call",status="403",warning="125"}"#), 1.0);

    lab.call("bob --password wrong").finish(1);
    let log_on = lab.wait_for_item("calls?state=refused", |refusal| refusal["kind"] == "log-on");
    let request = lab.get(&format!("calls/{}", log_on["id"].as_str().unwrap()))["request"].to_string();
    assert!(request.contains("REGISTER sip:") && !request.contains("Digest"), "{request}");
}

#[test]
fn control_characters_from_the_network_do_not_reach_the_terminal_the_log_or_the_records() {
    const NAME: &str = "<b>\u{1b}[2J\u{202e}\\\"}é";
    let outputs = "[log]\nformat = 'json'\n[records]\npath = 'calls.jsonl'\n[admin]";
    let mut lab = Lab::start_fixed(&[("[admin]", outputs)]);
    let mut alice = ScriptedPeer::new(&lab, "alice");
    alice.script.call_id = "a\"\u{1b}[2J\u{9b}".into();
    let invite = alice.script.invite("bob", "", &alice.script.sdp(40_000, None));
    let invite =
        invite.replace("From: ", &format!("From: \"{NAME}\" ")).replace("sip:bob@", "sip:\u{9b}2J&#10;ERROR&quot;@");
    alice.send(&invite);
    let call = lab.wait_for_item("calls?state=refused", |_| true);
    assert_eq!(call["from_name"], "<b>\u{fffd}[2J\u{fffd}\"}é");
    let shown = ["show ID", "show ID --json", "calls --refused"]
        .map(|command| lab.ctl(&command.replace("ID", call["id"].as_str().unwrap()), 0));
    let line = lab.server.wait_for("INVITE refused");
    assert_eq!(serde_json::from_str::<Value>(&line).unwrap()["call"], call["id"]);
    let record = lab.records(1).remove(0);
    assert_eq!(record["from_name"], call["from_name"]);
    for text in shown.into_iter().chain([line, record.to_string()]) {
        assert!(!text.contains(['\u{1b}', '\u{9b}', '\u{202e}']), "{text:?}");
    }
}

on_both_stores!(added_users_and_groups_work_at_once_and_survive_kill_9);

async fn added_users_and_groups_work_at_once_and_survive_kill_9(store: Store) {
    let mut lab = store.lab(&[]);
    lab.ctl("user add dave profile=trainee password=1234", 0);
    let dave =
        lab.ctl("user change dave profile=responder public-identity=dave@ims.example.org password=dave-in-the-lab", 0);
    assert!(dave.contains("responder") && !dave.contains("in-the-lab"), "{dave}");
    assert!(lab.ctl("user change dave public-identity=david@ims.example.org", 1).contains("give the password again"));
    assert!(lab.has_stored("dave@ims.example.org") && !lab.has_stored("dave-in-the-lab"));
    lab.ctl("group add night members=alice,dave kind=chat max-participants=2", 0);
    lab.run("callout keys issue --config lab.toml --periods 1 --added").finish(0);
    lab.restart();

    let mut config = client_config(lab.address, "dave");
    (config.keys, config.protection) =
        (Some(Keys::load(lab.path(&key_folder("dave"))).unwrap()), Protection::default());
    let (dave, mut daves) = Client::connect(config).await.unwrap();
    let chat = || CallOptions::new(McPtt, mc_id("night")).kind(CallKind::Chat);
    dave.call(chat()).await.unwrap();
    until!(daves, Event::Connected);
    let binding = lab.wait_for_item("bindings?search=dave", |binding| binding["service"] == "mcptt");
    assert_eq!((&binding["via"], &binding["groups"]), (&json!("registrar"), &json!([mc_id("night").as_str()])));
    assert_eq!(lab.get("groups/night@mc.example.org")["definition"]["max-participants"], 2);

    lab.ctl("group remove night", 0);
    until!(daves, Event::Ended(_));
    dave.call(chat()).await.unwrap();
    assert!(matches!(until!(daves, Event::Ended(_)).1, Event::Ended(EndReason::Refused(it)) if it.status() == 404));
    lab.ctl("user remove dave", 0);
    assert_eq!((&lab.get("bindings")["total"], &lab.get("status")["calls_active"]), (&json!(0), &json!(0)));
    lab.restart();
    assert_eq!(["users", "groups"].map(|list| lab.get(list)["total"].clone()), [4, 2]);
}

#[test]
fn an_invalid_edit_names_its_cause_and_changes_nothing() {
    let mut lab = Lab::start(&[CLEAR, STORE]);
    let with = |key: &str, value: Value| {
        let mut user = json!({ "id": "sip:erin@mc.example.org", "profile": "trainee" });
        user[key] = value;
        user
    };
    assert_eq!(lab.api("POST", "users", &with("id", json!("dave@mc.example.org"))).0, 201);
    let before = lab.get("users");
    for (request, body, status, cause) in [
        ("POST users", with("profile", json!("responde")), 422, "write \"responder\""),
        ("POST users", with("pasword", json!("secret")), 422, "did you mean password?"),
        ("POST users", with("contact", json!("sip:e@127.0.0.1\r\nX: y")), 422, "contact is not a SIP URI"),
        ("POST users", with("id", json!(7)), 422, "id is not an identity"),
        ("POST users", with("id", json!("sip:dave@mc.example.org")), 409, "exists already"),
        ("POST users", with("public-identity", json!("sip:bob@ims.example.org")), 409, "is another user's too"),
        ("POST users", json!([]), 422, "expected a map"),
        ("PATCH users/dave@mc.example.org", json!({ "profile": null }), 422, "profile is missing"),
        ("PATCH users/dave@mc.example.org", json!({ "id": "sip:e@f" }), 422, "id cannot change"),
        ("PATCH users/erin@mc.example.org", json!({}), 404, "there is no user sip:erin@"),
        ("PATCH users/alice@mc.example.org", json!({}), 409, "is from the files"),
        ("DELETE groups/station@mc.example.org", Value::Null, 409, "is from the files"),
        ("POST groups", json!({ "id": "sip:g@h", "initiators": ["sip:a@b"] }), 422, "who is no member"),
    ] {
        let (method, path) = request.split_once(' ').unwrap();
        let response = lab.api(method, path, &body);
        assert!(response.0 == status && response.1["error"].as_str().unwrap().contains(cause), "{body}: {response:?}");
    }
    assert_eq!(lab.get("users"), before);

    lab.edit("[profiles.trainee]", "[profiles.novice]");
    lab.edit("profile = \"trainee\"", "profile = 'novice'");
    assert!(lab.ctl("reload", 1).contains("the added user sip:dave@mc.example.org does not fit: profile names"));
    lab.restart();
    assert_eq!(lab.get("users?search=dave")["total"], 0, "a start leaves it out");
    lab.ctl("user change dave profile=novice", 0);
    assert_eq!(lab.get("users/dave@mc.example.org")["source"], "api");
    assert!(Lab::start(&[CLEAR]).ctl("user add dave profile=trainee", 1).contains("set store.path"));
}

#[test]
fn without_a_token_cross_origin_requests_are_refused() {
    let lab = Lab::start(&[CLEAR]);
    let (own, rebound) = (format!("http://{}", lab.admin), format!("evil.example:{}", lab.admin.port()));
    let (other_port, rebound_origin) =
        (format!("http://127.0.0.1:{}", lab.admin.port() + 1), format!("http://{rebound}"));
    for headers in [
        &[("origin", "http://evil.example")][..],
        &[("origin", "null")],
        &[("origin", &other_port)],
        &[("sec-fetch-site", "same-site")],
        &[("host", &rebound), ("origin", &rebound_origin), ("sec-fetch-site", "same-origin")],
    ] {
        for request in ["POST /api/v1/drain", "GET /api/v1/users", "GET /metrics"] {
            assert_eq!(lab.http(request, headers, "").0, 403, "{request} with {headers:?}");
        }
    }
    assert_eq!(lab.http("GET /readyz", &[], "").0, 200);
    assert_eq!(lab.http("POST /api/v1/reload", &[("origin", &own), ("sec-fetch-site", "same-origin")], "").0, 200);
}

#[test]
fn with_a_token_only_the_probes_and_the_consoles_files_are_open() {
    let lab = Lab::start(&[CLEAR, ("[admin]", &format!("[admin]\ntoken = '{TOKEN}'"))]);
    let [right, wrong] = [TOKEN, &TOKEN[1..]].map(|token| format!("Bearer {token}"));
    for request in ["GET /api/v1/status", "GET /metrics", "GET /openapi.json", "POST /api/v1/reload"] {
        let statuses =
            [&[][..], &[("authorization", &*wrong)], &[("authorization", &right), ("host", "mc.example.org")]];
        assert_eq!(statuses.map(|headers| lab.http(request, headers, "").0), [401, 401, 200], "{request}");
    }
    for request in ["GET /healthz", "GET /readyz", "GET /", "GET /console/main.js"] {
        assert_eq!(lab.http(request, &[], "").0, 200, "{request}");
    }
    assert!(lab.ctl("status", 0).contains("serving"));
    let by_url = format!("callout ctl --url http://{} status", lab.admin);
    assert!(lab.run(&by_url).finish(1).contains("the token is missing or wrong"));
    std::fs::write(lab.path("token"), format!("\u{feff}{TOKEN}\r\n")).unwrap();
    lab.run(&format!("{by_url} --token-file token")).finish(0);
}

#[test]
fn idle_connections_and_large_bodies_do_not_block_health_checks() {
    let lab = Lab::start(&[CLEAR]);
    let idle = Vec::from_iter((0..300).map(|_| TcpStream::connect(lab.admin).unwrap()));
    assert_eq!(lab.http("GET /healthz", &[], ""), (200, "ok\n".into()));
    assert_eq!((&idle[0]).read(&mut [0]).unwrap(), 0, "the oldest has been closed");

    let (mut stream, mut response) = (TcpStream::connect(lab.admin).unwrap(), [0; 12]);
    let head =
        "POST /api/v1/users HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: 999999999";
    stream.write_all(format!("{head}\r\n\r\n{}", " ".repeat((2 << 20) + 1)).as_bytes()).unwrap();
    stream.read_exact(&mut response).unwrap();
    assert_eq!(&response, b"HTTP/1.1 413");
}
