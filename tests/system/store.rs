//! What survives kill -9, and what a store that cannot be used does to the start.

use std::os::unix::fs::PermissionsExt;

use callout::Service::McPtt;
use callout::{AnswerMode, CallOptions, Client, Event, Transport, Update};
use redb::TableDefinition;

use crate::lab::{Lab, PATIENCE, to, until};

pub const STORE: (&str, &str) = ("[media]", "[store]\npath = 'state'\n[media]");

#[tokio::test]
async fn acknowledged_bindings_and_settings_survive_kill_9() {
    let mut lab = Lab::start(&[STORE]);
    let ((alice, mut alices), (carol, _)) = (lab.connect("alice").await, lab.connect("carol").await);
    carol.close().await;
    let (_bob, mut bobs) = lab.connect("bob").await;
    lab.restart();
    lab.restart();
    assert_eq!(lab.path("state").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    alice.call(CallOptions::new(McPtt, "sip:bob@mc.example.org".parse().unwrap())).await.unwrap();
    assert_eq!(
        until!(bobs, Event::Incoming(_)).1,
        Event::Incoming(AnswerMode::Automatic),
        "the mode that bob has published"
    );
    until!(alices, Event::Connected);
    alice.call(to(McPtt, "carol")).await.unwrap();
    assert!(
        matches!(until!(alices, Event::Ended(_)).1, Event::Ended(callout::EndReason::Refused(refusal)) if refusal.status() == 404)
    );
    assert_eq!(lab.counter("calls_refused"), 1, "alice was known, too");
}

#[tokio::test]
async fn a_client_logs_on_again_after_its_connection_is_lost() {
    let mut lab = Lab::start(&[]);
    let mut config = lab.client_config("bob");
    config.transport = Transport::Tcp;
    let ((_bob, mut bobs), (alice, mut alices)) = (Client::connect(config).await.unwrap(), lab.connect("alice").await);
    lab.kill();
    assert!(matches!(tokio::time::timeout(PATIENCE, bobs.next()).await, Ok(Some(Update::LoggedOff(_)))));
    lab.restart();
    assert!(matches!(tokio::time::timeout(PATIENCE, bobs.next()).await, Ok(Some(Update::LoggedOn))));
    // Without a store, alice finds out by a 141.
    alice.call(to(McPtt, "bob")).await.unwrap();
    until!(alices, Event::Connected);
}

#[tokio::test]
async fn a_damaged_or_newer_store_stops_the_start_and_is_left_as_it_was() {
    let mut lab = Lab::start(&[STORE]);
    let (_bob, file) = (lab.connect("bob").await, lab.path("state"));
    std::fs::write(lab.path("other.toml"), crate::lab::lab_config(crate::lab::free_ports(Lab::PORTS), &[STORE]))
        .unwrap();
    assert!(lab.run("callout serve --config other.toml").finish(1).contains("another server has it open"));
    lab.kill();
    let unclosed = std::fs::read(&file).unwrap();
    let changed = |change: fn(&redb::WriteTransaction)| {
        std::fs::write(&file, &unclosed).unwrap();
        let database = redb::Database::open(&file).unwrap();
        let transaction = database.begin_write().unwrap();
        change(&transaction);
        transaction.commit().unwrap();
        drop(database);
        std::fs::read(&file).unwrap()
    };
    let with_bit_rot = |mut bytes: Vec<u8>| {
        let places = Vec::from_iter(memchr::memmem::find_iter(&bytes, b"\"public_identity\":\"sip:bob"));
        places.into_iter().for_each(|at| bytes[at + 24] ^= 1);
        bytes
    };
    let stores = [
        (
            changed(|store| {
                drop(store.open_table(TableDefinition::<&str, u32>::new("about")).unwrap().insert("format", 2))
            }),
            "it has format 2",
        ),
        (
            changed(|store| {
                drop(store.open_table(TableDefinition::<&str, &str>::new("bindings")).unwrap().insert("sip:a@b", "{"))
            }),
            "the record of sip:a@b",
        ),
        (with_bit_rot(changed(|_| ())), "it is damaged"),
        (with_bit_rot(unclosed.clone()), "it is damaged"),
        (unclosed[..5000].to_vec(), "it is damaged"),
        (b"domain = 'a file of another kind'".to_vec(), "it is damaged"),
        (Vec::new(), "it is damaged"),
    ];
    for (bytes, cause) in stores {
        std::fs::write(&file, &bytes).unwrap();
        let error = lab.run("callout serve --config lab.toml").finish(1);
        assert!(
            error.contains("cannot use the store state")
                && error.contains(cause)
                && error.contains("It has not been changed"),
            "{error}"
        );
        assert!(std::fs::read(&file).unwrap() == bytes, "{cause}");
    }
}
