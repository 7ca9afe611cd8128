//! Tests that no SRTCP nonce is used twice under one key when state is restored, cloned or lost, and that peers still
//! accept the packets.

use std::collections::BTreeSet;

use callout::Service::McVideo;
use callout::{Call, Event, Events};

use crate::lab::{Lab, to, until};
use crate::protection::Capture;
use crate::store::{Store, on_both_stores};

on_both_stores!(clones_of_a_host_that_resume_one_call_reuse_no_nonce_and_are_accepted);

/// Asserts that no two SRTCP packets have the same key ID, SSRC and index, and that `keys` keys were used.
#[track_caller]
fn assert_no_nonce_is_repeated(wire: &Capture, keys: usize) {
    let encrypted = Vec::from_iter(wire.packets().into_iter().filter(|it| it.clear.is_some()).map(|it| it.bytes));
    let nonces =
        BTreeSet::from_iter(encrypted.iter().map(|packet| [&packet[4..8], &packet[packet.len() - 8..]].concat()));
    assert_eq!(BTreeSet::from_iter(nonces.iter().map(|nonce| &nonce[8..])).len(), keys);
    assert!(encrypted.len() >= 12);
    assert_eq!(nonces.len(), encrypted.len(), "a nonce has come twice");
}

/// Requests and releases permission to send. This needs control packets in both directions under the talker's key, and
/// from the server under the listener's key.
async fn talk_once(call: &Call, talkers: &mut Events, listeners: &mut Events) {
    call.request_to_send().await.unwrap();
    until!(*talkers, Event::Granted(_));
    until!(*listeners, Event::SenderStarted(_));
    call.release().await.unwrap();
    until!(*talkers, Event::Released);
    until!(*listeners, Event::SenderStopped(_));
}

/// Alice's key is in the store, and the fixed position's key is in the key folder.
async fn clones_of_a_host_that_resume_one_call_reuse_no_nonce_and_are_accepted(store: Store) {
    let (mut lab, wire) = (store.lab(&[]), Capture::default());
    let (alice, mut alices) = wire.connect(lab.client_config("alice")).await;
    let (_control, mut controls) = wire.connect(lab.client_config("control")).await;
    let call = alice.call(to(McVideo, "control")).await.unwrap();
    until!(alices, Event::Connected);
    until!(controls, Event::Connected);
    lab.ctl("suspend", 0);
    lab.run("cp -a keys yesterdays-keys").finish(0);
    let file = std::fs::read(lab.path("state")).ok();
    lab.redis.iter().for_each(|redis| redis.copy_database(0, 1));

    for _ in 0..3 {
        lab.restart();
        talk_once(&call, &mut alices, &mut controls).await;
        assert_eq!(lab.counter("dropped_unauthentic"), 0);
        lab.kill();
        lab.run("rm -r keys").finish(0);
        lab.run("cp -a yesterdays-keys keys").finish(0);
        file.iter().for_each(|bytes| std::fs::write(lab.path("state"), bytes).unwrap());
        lab.redis.iter().for_each(|redis| redis.copy_database(1, 0));
    }
    assert_no_nonce_is_repeated(&wire, 2);
}

#[tokio::test]
async fn a_fixed_position_with_a_restored_key_folder_reuses_no_nonce_and_is_accepted() {
    let (mut lab, wire) = (Lab::start(&[]), Capture::default());
    let (alice, mut alices) = lab.connect("alice").await;
    lab.run("cp -a keys/users yesterdays-users").finish(0);
    for _ in 0..8 {
        let (control, mut controls) = wire.connect(lab.client_config("control")).await;
        alice.call(to(McVideo, "control")).await.unwrap();
        let (call, _) = until!(controls, Event::Connected);
        talk_once(&call, &mut controls, &mut alices).await;
        call.hang_up().await;
        until!(alices, Event::Ended(_));
        control.close().await;
        assert_eq!(lab.run("diff -r keys/users yesterdays-users").finish(0), "", "a copy is as good as the folder");
    }
    assert_eq!(lab.counter("dropped_unauthentic"), 0);
    assert_no_nonce_is_repeated(&wire, 1);
}
