//! Tests of how the commands, the log, the API, the records and the metrics show a changed or missing group key.

use callout::Service::McVideo;
use callout::{CallKind, CallOptions, Event, Keys};

use crate::cluster::User;
use crate::groups::mc_id;
use crate::lab::{CLIP, Lab, frames_of, key_folder, until, wait_until};
use crate::store::STORE;

fn station() -> CallOptions {
    CallOptions::new(McVideo, mc_id("station")).kind(CallKind::Chat)
}

async fn join(mut person: User) -> (User, callout::Call) {
    person.client.call(station()).await.unwrap();
    let call = person.connected().await;
    (person, call)
}

/// Registers a user with a copy of the user's key folder, so that keys issued later do not reach the client.
async fn register_with_copied_keys(lab: &Lab, name: &str) -> User {
    lab.run(&format!("cp -r {} {name}", key_folder(name))).finish(0);
    lab.register_with(name, |config| config.keys = Some(Keys::load(lab.path(name)).unwrap())).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_running_call_changes_to_a_new_group_key_and_a_member_without_it_is_reported() {
    let mut lab = Lab::start(&[]);
    let (mut bob, _) = join(lab.register("bob").await).await;
    let (mut carol, _) = join(register_with_copied_keys(&lab, "carol").await).await;
    lab.run("callout keys group station --config lab.toml --periods 1").finish(0);
    let (mut alice, call) = join(lab.register("alice").await).await;
    alice.transmit_to(&call, &mut [&mut bob]).await;

    call.request_to_send().await.unwrap();
    until!(alice.events, Event::Watched(_));
    for frame in frames_of(CLIP).into_iter().take(20) {
        call.send(frame).await.unwrap();
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
    until!(carol.events, Event::KeyMissing(_));
    assert!(lab.server.wait_for("lacks").contains("sip:carol@"));
    assert_eq!(lab.metric("callout_missing_keys_total"), 1.0);
    let running = lab.wait_for_item("calls", |call| call["is_protected"] == true);
    assert!(lab.ctl(&format!("show {}", running["id"].as_str().unwrap()), 0).contains("lacks the group's key"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_goes_unprotected_for_an_emergency_caller_without_the_key_is_reported_everywhere() {
    let members = "\"sip:bob@mc.example.org\", \"sip:carol@mc.example.org\"]";
    let records = ("[control]", "[records]\npath = 'calls.jsonl'\n[control]");
    let mut lab = Lab::start(&[records, (&format!("\"sip:alice@mc.example.org\", {members}"), members)]);
    let mut alice = register_with_copied_keys(&lab, "alice").await;
    lab.edit(&format!("[{members}"), &format!("[\"sip:alice@mc.example.org\", {members}"));
    lab.ctl("reload", 0);
    let ((mut bob, bobs), (mut carol, carols)) =
        (join(lab.register("bob").await).await, join(lab.register("carol").await).await);
    lab.server.wait_for("connected, with protected media");

    let call = alice.client.call(station().emergency()).await.unwrap();
    alice.connected().await;
    until!(bob.events, Event::ProtectionChanged(false));
    alice.transmit_to(&call, &mut [&mut bob, &mut carol]).await;
    lab.server.wait_for("goes on with media in clear");
    lab.wait_for_item("calls", |call| call["is_protected"] == false);
    assert_eq!(["calls_clear", "calls_gone_clear_total"].map(|name| lab.metric(&format!("callout_{name}"))), [1.0; 2]);

    call.hang_up().await;
    until!(bob.events, Event::ProtectionChanged(true));
    bob.transmit_to(&bobs, &mut [&mut carol]).await;
    assert!(bobs.is_end_to_end() && lab.metric("callout_calls_clear") == 0.0);
    carols.hang_up().await;
    wait_until("the call has its record", || {
        std::fs::read_to_string(lab.path("calls.jsonl")).unwrap_or_default().contains(r#""protected":false"#)
    });
}

#[test]
fn issuing_keys_from_the_file_alone_keeps_the_keys_of_groups_added_by_the_api() {
    let lab = Lab::start(&[STORE]);
    lab.ctl("group add night members=alice,bob kind=chat", 0);
    lab.run("callout keys issue --config lab.toml --periods 1 --added").finish(0);
    lab.run("callout keys group station --config lab.toml --periods 1").finish(0);
    let has_key = |name| {
        std::fs::read_to_string(lab.path(&key_folder(name)).join("shared-keys.xml")).unwrap().contains("sip:night@")
    };
    assert_eq!(["alice", "bob", "carol"].map(has_key), [true, true, false]);
}
