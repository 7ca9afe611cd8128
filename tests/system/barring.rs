//! Tests in which an operator disables a user, deregisters a device, drops a participant, or clears an emergency or
//! alert.

use callout::Service::{McPtt, McVideo};
use callout::{AlertOptions, CallKind, CallOptions, Client, EndReason, Event, Urgency};
use serde_json::{Value, json};

use crate::cluster::User;
use crate::emergencies::next_alert;
use crate::groups::mc_id;
use crate::lab::{Lab, until, wait_until};
use crate::store::{STORE, Store, on_both_stores};

/// Registers alice, bob and carol, and joins each of them to the chat group's call.
async fn join_chat_call(lab: &Lab) -> [(User, callout::Call); 3] {
    let join = async |name| {
        let mut person = lab.register(name).await;
        person.client.call(CallOptions::new(McVideo, mc_id("station")).kind(CallKind::Chat)).await.unwrap();
        let call = person.connected().await;
        (person, call)
    };
    [join("alice").await, join("bob").await, join("carol").await]
}

async fn registration_error(lab: &Lab, name: &str) -> String {
    Client::connect(lab.client_config(name)).await.map(drop).unwrap_err().to_string()
}

on_both_stores!(a_user_from_a_file_stays_disabled_through_a_reload_kill_9_and_a_backup);

async fn a_user_from_a_file_stays_disabled_through_a_reload_kill_9_and_a_backup(store: Store) {
    let mut lab = store.lab(&[]);
    let [(mut alice, call), (mut bob, bobs), (mut carol, _)] = join_chat_call(&lab).await;
    assert_eq!(serde_json::from_str::<Value>(&lab.ctl("user disable bob --json", 0)).unwrap()["is_disabled"], true);
    lab.server.wait_for("an operator has disabled the user sip:bob@");
    bob.ended(&bobs).await;
    alice.transmit_to(&call, &mut [&mut carol]).await;
    assert_eq!(lab.get("bindings?search=bob")["total"], 0);

    lab.ctl("reload", 0);
    lab.ctl("export backup.json", 0);
    lab.restart();
    assert!(registration_error(&lab, "bob").await.contains("an operator has disabled this user"));
    assert!(lab.ctl("users bob", 0).trim_end().ends_with("yes"));
    lab.ctl("user enable bob", 0);
    lab.restart();
    drop(lab.register("bob").await);

    lab.ctl("import backup.json", 0);
    assert!(registration_error(&lab, "bob").await.contains("disabled"));
}

#[tokio::test(flavor = "multi_thread")]
async fn operator_commands_that_cannot_be_carried_out_say_why() {
    let lab = Lab::start(&[]);
    for (command, cause) in [
        ("user disable bob", "this server has no store"),
        ("user disable nobody", "there is no user sip:nobody@"),
        ("user log-off bob", "is not logged on"),
        ("user log-off bob urn:uuid:0", "has no device urn:uuid:0"),
        ("clear bob", "has no such alert or emergency"),
        ("drop 0.0 bob", "there is no such call"),
    ] {
        let output = lab.ctl(command, 1);
        assert!(output.contains(cause), "{command}: {output}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_removed_user_is_not_disabled_when_its_name_is_given_to_another() {
    let lab = Lab::start(&[STORE]);
    ["add erin profile=responder", "disable erin", "remove erin", "add erin profile=responder"]
        .into_iter()
        .for_each(|command| _ = lab.ctl(&format!("user {command}"), 0));
    assert_eq!(lab.get("users/sip:erin@mc.example.org")["is_disabled"], false);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reload_with_a_new_password_takes_the_user_out_of_its_call() {
    let lab = Lab::start(&[]);
    let [(mut alice, call), (mut bob, bobs), (mut carol, _)] = join_chat_call(&lab).await;
    lab.edit("bob-in-the-lab", "another");
    lab.ctl("reload", 0);
    bob.ended(&bobs).await;
    alice.transmit_to(&call, &mut [&mut carol]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn deregistering_one_device_leaves_the_users_other_device_in_the_call() {
    let lab = Lab::start(&[]);
    let [(mut alice, call), (mut lost, lost_call), _carol] = join_chat_call(&lab).await;
    let client = lab.wait_for_item("bindings?search=bob", |_| true)["client_id"].as_str().unwrap().to_owned();
    let mut spare = lab.register("bob").await;
    spare.client.call(CallOptions::new(McVideo, mc_id("station")).kind(CallKind::Chat)).await.unwrap();
    spare.connected().await;
    assert!(lab.ctl("user log-off bob", 1).contains("has 2 devices"));

    lab.ctl(&format!("user log-off bob {client}"), 0);
    lost.ended(&lost_call).await;
    alice.transmit_to(&call, &mut [&mut spare]).await;
    let bindings = lab.get("bindings?search=bob");
    assert!(
        bindings["total"] == 2 && bindings["items"].as_array().unwrap().iter().all(|it| it["client_id"] != *client)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn dropping_a_participant_from_an_emergency_call_needs_force() {
    let lab = Lab::start(&[]);
    let [(mut alice, call), (mut bob, bobs), (mut carol, _)] = join_chat_call(&lab).await;
    call.raise_emergency().await.unwrap();
    let running = lab.wait_for_item("calls", |call| call["urgency"] == "emergency")["id"].as_str().unwrap().to_owned();
    assert!(lab.ctl(&format!("drop {running} bob"), 1).contains("only with --force"));
    assert!(lab.ctl(&format!("drop {running} control --force"), 1).contains("is not in the call"));
    lab.ctl(&format!("drop {running} bob --force"), 0);
    assert!(!matches!(bob.ended(&bobs).await, Event::Ended(EndReason::Lost)));
    alice.transmit_to(&call, &mut [&mut carol]).await;
    assert_eq!(lab.get(&format!("calls/{running}"))["participant_count"], 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_clears_an_emergency_and_an_alert_and_that_is_logged() {
    let mut lab = Lab::start(&[]);
    let [(alice, call), (mut bob, _), _carol] = join_chat_call(&lab).await;
    alice.client.alert(AlertOptions::to_user(McPtt, mc_id("bob"))).await.unwrap();
    assert!(next_alert(&mut bob.events).await.cancelled_by.is_none());
    call.raise_emergency().await.unwrap();
    until!(bob.events, Event::UrgencyChanged(Urgency::Emergency, _));

    let (status, cleared) = lab.api("DELETE", "alerts?user=sip:alice@mc.example.org&kind=emergency", &json!(null));
    assert_eq!(
        (status, &cleared[0]["target"], cleared.as_array().unwrap().len()),
        (200, &json!("sip:station@mc.example.org"), 1)
    );
    until!(bob.events, Event::UrgencyChanged(Urgency::Normal, _));
    assert!(lab.server.wait_for("operator").contains("emergency"));

    assert!(lab.ctl("clear alice", 0).contains("Cleared the mcptt alert of sip:alice@"));
    assert!(next_alert(&mut bob.events).await.cancelled_by.is_some());
    wait_until("nothing is outstanding", || lab.get("alerts")["total"] == 0);
}
