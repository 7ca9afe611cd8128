//! Tests that the commands retry an emergency or alert until it is delivered, and never report a success that has not
//! happened.

use callout::Service::McPtt;
use callout::{AlertOptions, AnswerMode, CallOptions, Event};
use nix::sys::signal::Signal;

use crate::emergencies::next_alert;
use crate::groups::mc_id;
use crate::lab::{Lab, until, wait_until};
use crate::store::{STORE, Store, on_both_stores};

const RECORDS: (&str, &str) = ("[control]", "[records]\npath = 'calls.jsonl'\n[control]");

#[test]
fn an_alert_that_reaches_nobody_is_reported_as_undelivered_and_is_delivered_later() {
    let mut lab = Lab::start(&[]);
    assert!(lab.call("bob --alert").finish(3).contains("NOT YET DELIVERED: nobody has the alert"));
    lab.server.wait_for("reached nobody");
    assert!(lab.ctl("alerts", 0).contains("NOBODY"));
    assert_eq!(lab.metric("callout_alerts_unreached_total"), 1.0);

    lab.run("callout answer --config lab.toml").wait_for("ALERT from sip:alice@");
    lab.wait_for_item("alerts", |alert| alert["reached"] == 1);
}

#[test]
fn a_cancellation_that_finds_no_alert_fails() {
    let mut lab = Lab::start(&[]);
    let _bob = lab.keep_answering("bob");
    assert!(lab.call("bob --cancel-alert").finish(3).contains("no such alert stands"));
    lab.call("bob --alert").finish(0);
    assert!(lab.call("bob --cancel-alert --service mcptt").finish(3).contains("one stands in MCVideo"));
    assert_eq!(lab.counter("alarms_outstanding"), 1);
}

#[test]
fn a_refused_affiliation_is_reported_by_group() {
    let lab = Lab::start(&[]);
    let mut carol = lab.run(
        "callout answer --config lab.toml --user carol --affiliate station --affiliate fire-north --affiliate nowhere",
    );
    let line = carol.wait_for("Not affiliated");
    assert!(line.contains("sip:fire-north@") && line.contains("sip:nowhere@") && !line.contains("station"), "{line}");
}

#[test]
fn a_member_who_joins_an_in_progress_emergency_call_gets_one_leg_that_stays_up() {
    let lab = Lab::start(&[]);
    let _control = lab.keep_answering("control");
    let mut alice = lab.call("--group fire-north --emergency --duration 60s");
    alice.wait_for("Connected");
    for _ in 0..3 {
        let output = lab.call("--user bob --group fire-north --duration 700ms").finish(0);
        assert!(output.contains("its --duration is over") && !output.contains("hung up"), "{output}");
    }
}

#[test]
fn an_emergency_call_is_retried_until_the_server_is_up() {
    let mut lab = Lab::start(&[]);
    let mut control = lab.keep_answering("control");
    lab.kill();
    let mut alice = lab.call("control --emergency --duration 100ms");
    alice.wait_for("NOT YET DELIVERED");
    lab.restart();
    control.wait_for("EMERGENCY");
    assert!(alice.finish(0).contains("Connected"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_emergency_that_rings_at_kill_9_is_called_again_and_has_a_record() {
    let mut lab = Lab::start(&[STORE, RECORDS]);
    let (mut alice, mut bob) =
        (lab.register("alice").await, lab.register_with("bob", |it| it.answer_mode = AnswerMode::Manual).await);
    alice.client.call(CallOptions::new(McPtt, mc_id("bob")).answer_mode(AnswerMode::Manual).emergency()).await.unwrap();
    until!(alice.events, Event::Ringing);
    lab.restart();
    until!(alice.events, Event::EmergencyDelayed(_));
    until!(alice.events, Event::Ringing);
    let is_lost = |line: &str| line.contains(r#""urgency":"emergency""#) && line.contains(r#""outcome":"lost""#);
    wait_until("the first attempt has a record", || {
        std::fs::read_to_string(lab.path("calls.jsonl")).unwrap_or_default().lines().any(is_lost)
    });

    let answering = async {
        while let Some((call, event)) = bob.events.next_in_call().await {
            if matches!(event, Event::Incoming(_)) {
                let _ = call.answer().await;
            }
        }
    };
    tokio::select! {
        () = answering => panic!("bob's client has stopped"),
        _ = alice.connected() => {}
    }
}

on_both_stores!(a_cancellation_reaches_a_device_that_was_out_of_reach_until_after_kill_9);

async fn a_cancellation_reaches_a_device_that_was_out_of_reach_until_after_kill_9(store: Store) {
    let mut lab = store.lab(&[]);
    let (mut alice, options) = (lab.register("alice").await, AlertOptions::to_user(McPtt, mc_id("control")));
    let mut control = lab.keep_answering("control");
    alice.client.alert(options.clone()).await.unwrap();
    control.wait_for("ALERT from sip:alice@");
    // Kill the fixed position's process, so that no socket buffer keeps the cancellation. A new socket takes over the
    // address below.
    control.signal(Signal::SIGKILL);
    drop(control);
    alice.client.cancel_alert(options).await.unwrap();
    while next_alert(&mut alice.events).await.cancelled_by.is_none() {}
    lab.kill();
    let position = std::net::UdpSocket::bind(lab.contact_of("control")).unwrap();
    position.set_read_timeout(Some(crate::lab::TIMEOUT)).unwrap();
    lab.restart();
    let mut datagram = [0; 65_536];
    while !position.recv(&mut datagram).map(|size| datagram[..size].starts_with(b"MESSAGE")).unwrap() {}
    assert_eq!(lab.counter("alarms_outstanding"), 0);
}
