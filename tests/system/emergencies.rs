//! Tests of emergencies and alerts from the command line, and across kill -9.

use std::io::Write;
use std::process::Command;

use callout::Service::McPtt;
use callout::{AlertOptions, CallKind, CallOptions, Event, Events, Update, Urgency};

use crate::groups::mc_id;
use crate::lab::{Lab, Program, TIMEOUT, until};
use crate::store::{Store, on_both_stores};

pub async fn next_alert(events: &mut Events) -> Box<callout::Alert> {
    loop {
        if let Update::Alert(alert) = tokio::time::timeout(TIMEOUT, events.next()).await.unwrap().unwrap() {
            return alert;
        }
    }
}

on_both_stores!(an_alert_and_a_groups_emergency_are_outstanding_after_kill_9);

async fn an_alert_and_a_groups_emergency_are_outstanding_after_kill_9(store: Store) {
    let mut lab = store.lab(&[]);
    let (group, mut control) = (mc_id("fire-north"), lab.run("callout answer --config lab.toml --user control"));
    control.wait_for("is waiting");
    lab.call("--group fire-north -s mcptt --emergency --duration 0s").finish(0);
    lab.call("--group fire-north -s mcptt --alert --location 48.8584,2.2945").finish(0);
    lab.restart();
    assert_eq!(lab.counter("alarms_outstanding"), 2);
    let (bob, mut bobs) = lab.connect("bob").await;
    bob.affiliate(McPtt, [group.clone()]).await.unwrap();
    let alert = next_alert(&mut bobs).await;
    assert!(alert.user == mc_id("alice") && alert.cancelled_by.is_none() && alert.location.is_some(), "{alert:?}");
    let call = bob.call(CallOptions::new(McPtt, group.clone()).kind(CallKind::Prearranged)).await.unwrap();
    until!(bobs, Event::Connected);
    assert_eq!(call.urgency(), Urgency::Emergency);

    bob.cancel_alert(AlertOptions::to_group(McPtt, group).originated_by(mc_id("alice")).and_emergency()).await.unwrap();
    until!(bobs, Event::UrgencyChanged(Urgency::Normal, _));
    lab.restart();
    assert_eq!(lab.counter("alarms_outstanding"), 0);
}

#[test]
fn the_command_line_raises_and_cancels_emergencies_and_alerts() {
    let mut lab = Lab::start(&[]);
    let mut bob = lab.keep_answering("bob");
    lab.call("bob --emergency --alert --location -33.8568,151.2153 --send clip.h264 --fps 200").finish(0);
    assert!(bob.wait_for("EMERGENCY: sip:alice@").contains("at -33.856"));
    bob.wait_for("ALERT from sip:alice@");
    assert_eq!(lab.counter("alarms_outstanding"), 2);
    assert!(lab.call("--user carol alice --cancel-alert --originated-by alice").finish(3).contains("403"));
    lab.call("bob --cancel-alert --emergency").finish(0);
    bob.wait_for("has cancelled the alert of sip:alice@");
    assert_eq!(lab.counter("alarms_outstanding"), 0);

    // The next registration is notified of this alert again. The command must not mistake that notification for the
    // acknowledgement of its own alert.
    lab.call("bob --alert").finish(0);
    let json = lab.call("--adhoc bob --emergency --alert --duration 200ms --json").finish(0);
    let events = Vec::from_iter(json.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()));
    let group_in = |name: &str| events.iter().filter(|it| it["event"] == name).find_map(|it| it["group"].as_str());
    assert!(group_in("alert").is_some() && group_in("alert") == group_in("connected"), "{json}");
    assert!(lab.call("bob --imminent-peril").finish(1).contains("only a group call"));

    std::fs::write(lab.path("profile.xml"), "<mcvideo-user-profile/>").unwrap();
    let refusal = lab.call("bob --emergency --document profile.xml").finish(1);
    assert!(refusal.contains("the user profile lacks allow-emergency-private-call"), "{refusal}");
}

#[test]
fn key_presses_upgrade_and_downgrade_a_call_and_an_emergency_pre_empts_an_ordinary_call() {
    let lab = Lab::start(&[]);
    let mut bob = lab.keep_answering("bob");
    let mut command = Command::new(env!("CARGO_BIN_EXE_callout"));
    let (mut alice, mut keyboard) =
        Program::on_terminal(command.args(["call", "bob", "-c", "lab.toml"]).current_dir(lab.path("")));
    alice.wait_for("Connected");
    for (key, words) in
        [("!", "EMERGENCY: sip:alice@mc.example.org has raised the call"), ("c", "ordinary again"), ("h", "hung up")]
    {
        keyboard.write_all(key.as_bytes()).unwrap();
        [&mut alice, &mut bob].into_iter().for_each(|program| drop(program.wait_for(words)));
    }
    alice.finish(0);

    let mut control = lab.call("bob --user control");
    control.wait_for("Connected");
    lab.call("bob --emergency --duration 100ms").finish(0);
    assert!(control.finish(3).contains("the call has made way for an emergency"));
}

#[test]
fn the_command_line_fails_if_the_emergency_is_cancelled_but_not_the_alert() {
    let mut lab = Lab::start(&[("allow-cancel-emergency-alert = true", "")]);
    let _bob = lab.keep_answering("bob");
    lab.call("bob --alert").finish(0);
    let output = lab.call("bob --cancel-alert --emergency").finish(3);
    assert!(output.contains("has not cancelled the alert"), "{output}");
    assert_eq!(lab.counter("alarms_outstanding"), 1);
    assert!(lab.call("bob --duration 300000000000y").finish(2).contains("over a hundred years"));
}
