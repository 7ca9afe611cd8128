//! Tests of the state that survives kill -9 or goes into a backup, and of starting with an unusable store.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use callout::Service::McPtt;
use callout::internals::security::digest::Algorithm;
use callout::{AnswerMode, CallOptions, Client, Event, Transport, Update};
use redb::TableDefinition;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::lab::{CLEAR, Lab, TIMEOUT, enter_network_namespace, issue_keys, start_in, to, until, wait_until};
use crate::redis::Redis;

pub const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/format-1");
pub const STORE: (&str, &str) = ("[media]", "[store]\npath = 'state'\n[media]");

#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    File,
    Redis,
}

/// Makes a test for each kind of store from an async function that takes the kind.
macro_rules! on_both_stores {
    ($($test:ident),+) => {$(
        mod $test {
            #[tokio::test(flavor = "multi_thread")]
            async fn file() {
                super::$test(crate::store::Store::File).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs Redis"]
            async fn redis() {
                super::$test(crate::store::Store::Redis).await;
            }
        }
    )+};
}
pub(crate) use on_both_stores;

impl Store {
    /// Returns the body of the `[store]` section, and starts the Redis that the section names, if any.
    pub fn open(self) -> (String, Option<Redis>) {
        let redis = (self == Self::Redis).then(Redis::start);
        (redis.as_ref().map_or("path = 'state'".into(), |redis| format!("url = '{}'\nnode = 'a'", redis.url())), redis)
    }

    pub fn lab(self, edits: &[(&str, &str)]) -> Lab {
        let (keys, redis) = self.open();
        Lab { redis, ..Lab::start(&[edits, &[("[media]", &format!("[store]\n{keys}\n[media]"))]].concat()) }
    }
}

impl Lab {
    pub fn has_stored(&self, text: &str) -> bool {
        let bytes =
            self.redis.as_ref().map_or_else(|| std::fs::read(self.path("state")).unwrap(), |it| it.all_values().into());
        memchr::memmem::find(&bytes, text.as_bytes()).is_some()
    }
}

on_both_stores!(
    acknowledged_bindings_and_settings_survive_kill_9,
    a_password_that_changes_while_the_server_is_down_ends_that_users_registrations,
    an_export_brings_users_groups_registrations_and_alerts_to_another_store_but_no_key,
    an_import_with_any_mistake_names_it_and_changes_nothing
);

async fn acknowledged_bindings_and_settings_survive_kill_9(store: Store) {
    let mut lab = store.lab(&[]);
    let ((alice, mut alices), (carol, _)) = (lab.connect("alice").await, lab.connect("carol").await);
    carol.close().await;
    let (_bob, mut bobs) = lab.connect("bob").await;
    lab.restart();
    lab.restart();
    assert!(store == Store::Redis || lab.path("state").metadata().unwrap().permissions().mode() & 0o777 == 0o600);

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

async fn a_password_that_changes_while_the_server_is_down_ends_that_users_registrations(store: Store) {
    let mut lab = store.lab(&[]);
    let _clients = [lab.connect("alice").await, lab.connect("bob").await, lab.connect("carol").await];
    assert!(lab.has_stored("sip:bob@127.0.0.1"));
    lab.kill();
    lab.edit("bob-in-the-lab", "bob-has-lost-his-radio");
    let hash = Algorithm::ALL.map(|it| it.hash(&["carol", "mc.example.org", "carol-in-the-lab"])).join(" ");
    lab.edit("password = \"carol-in-the-lab\"", &format!("password-hash = '{hash}'"));
    lab.restart();
    let bindings = lab.get("bindings").to_string();
    assert_eq!(["alice", "bob", "carol"].map(|name| bindings.contains(&format!("sip:{name}@"))), [true, false, true]);
    if store == Store::Redis {
        wait_until("the other nodes can learn of it", || !lab.has_stored("sip:bob@127.0.0.1"));
    }
}

#[tokio::test]
async fn a_client_registers_again_after_its_connection_is_lost() {
    let mut lab = Lab::start(&[]);
    let mut config = lab.client_config("bob");
    config.transport = Transport::Tcp;
    let ((_bob, mut bobs), (alice, mut alices)) = (Client::connect(config).await.unwrap(), lab.connect("alice").await);
    lab.kill();
    assert!(matches!(tokio::time::timeout(TIMEOUT, bobs.next()).await, Ok(Some(Update::LoggedOff(_)))));
    lab.restart();
    assert!(matches!(tokio::time::timeout(TIMEOUT, bobs.next()).await, Ok(Some(Update::LoggedOn))));
    // There is no store, so the server has forgotten alice. Her client learns that from warning 141.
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
                drop(store.open_table(TableDefinition::<&str, u32>::new("about")).unwrap().insert("format", 3))
            }),
            "it has format 3",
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

async fn an_export_brings_users_groups_registrations_and_alerts_to_another_store_but_no_key(store: Store) {
    let from = Lab::start(&[STORE]);
    from.ctl("user add dave profile=responder public-identity=dave@ims.example.org password=dave-in-the-lab", 0);
    from.ctl("group add night members=alice,dave kind=chat", 0);
    let ((alice, mut alices), (_bob, _bobs)) = (from.connect("alice").await, from.connect("bob").await);
    alice.call(to(McPtt, "bob").emergency()).await.unwrap();
    until!(alices, Event::Connected);
    from.ctl("export backup.json", 0);
    let (file, text) = (from.path("backup.json"), std::fs::read_to_string(from.path("backup.json")).unwrap());
    assert!(!text.contains("secret") && !text.contains("in-the-lab"), "{text}");
    assert_eq!(
        (file.metadata().unwrap().permissions().mode() & 0o777, from.get("store")["format"].clone()),
        (0o600, json!(1))
    );

    let mut to = store.lab(&[CLEAR]);
    let import =
        |lab: &Lab| serde_json::from_str::<Value>(&lab.ctl(&format!("import {} --json", file.display()), 0)).unwrap();
    assert_eq!(import(&to), json!({ "users": 1, "groups": 1, "log_ons": 2, "alarms": 1, "notices": [] }));
    assert_eq!(import(&to), json!({ "users": 1, "groups": 1, "log_ons": 0, "alarms": 0, "notices": [] }));
    to.restart();
    for list in ["users/dave@mc.example.org", "groups"] {
        assert_eq!(to.get(list), from.get(list));
    }
    // A backup does not record who has been notified of an alert.
    let mut alerts = from.get("alerts");
    alerts["items"][0]["reached"] = Value::Null;
    assert_eq!(to.get("alerts"), alerts);
    assert_eq!(to.get("bindings")["total"], 4);
    assert!(["users", "groups", "alarms"].iter().all(|part| to.get("store")[part] == from.get("store")[part]));
    Client::connect(to.client_config("dave")).await.unwrap();
}

async fn an_import_with_any_mistake_names_it_and_changes_nothing(store: Store) {
    let mut lab = store.lab(&[CLEAR]);
    let (before, dave) = (lab.get("store"), json!({ "id": "dave@mc.example.org", "profile": "trainee" }));
    for (backup, cause) in [
        (json!({ "format": 2, "users": [dave] }), "it has format 2"),
        (json!({ "users": [dave] }), "missing field `format`"),
        (json!({ "format": 1, "users": [dave, { "id": "erin@mc.example.org", "profile": "x" }] }), "the user \"erin@"),
        (json!({ "format": 1, "users": [dave], "groups": [{ "kind": "chat" }] }), "id is not an identity"),
        (
            json!({ "format": 1, "users": [dave], "alarms": { "sip:a@b": [{}] } }),
            "the alarms of sip:a@b: missing field",
        ),
        (json!({ "format": 1, "users": [dave], "bindings": { "sip:a@b": 7 } }), "the bindings of sip:a@b"),
    ] {
        std::fs::write(lab.path("backup.json"), backup.to_string()).unwrap();
        let error = lab.ctl("import backup.json", 1);
        assert!(error.contains("backup.json has not been imported") && error.contains(cause), "{error}");
        assert_eq!(lab.get("store"), before);
    }
    let many =
        Vec::from_iter((0..40_000).map(|it| json!({ "id": format!("user{it}@mc.example.org"), "profile": "trainee" })));
    assert_eq!(lab.api("POST", "store", &json!({ "format": 1, "users": many })).1["users"], 40_000);
    lab.restart();
    assert_eq!(lab.get("status")["users"], 40_004);
}

/// Every later version must pass this test with the fixtures unchanged. The store has calls of every kind. Their timers
/// have expired, so each call ends as soon as it has been resumed.
#[test]
#[ignore = "needs iproute2 and namespaces"]
fn a_store_and_a_backup_of_format_1_load_completely() {
    if !enter_network_namespace() {
        return;
    }
    let folder = TempDir::new().unwrap();
    for name in ["lab.toml", "state.gz", "backup.json"] {
        std::fs::copy(format!("{FORMAT_1}/{name}"), folder.path().join(name)).unwrap();
    }
    start_in(folder.path(), "gunzip state.gz").finish(0);
    issue_keys(folder.path());
    assert_format_1_is_resumed(folder.path());

    std::fs::remove_file(folder.path().join("state")).unwrap();
    let mut server = start_in(folder.path(), "callout serve --config lab.toml");
    server.wait_for("Serving");
    ctl_in(folder.path(), "import backup.json");
    assert_format_1_is_loaded(folder.path());
}

pub fn assert_format_1_is_resumed(folder: &Path) {
    let mut server = start_in(folder, "callout serve --config lab.toml");
    server.wait_for("9 calls and pre-established sessions are resumed");
    crate::lab::wait_for_listener("tcp", 8080);
    assert_format_1_is_loaded(folder);
    server.signal(nix::sys::signal::Signal::SIGINT);
    let output = server.finish(0);
    assert!(
        output.contains("calls_resumed=6") && !output.contains("could not be") && !output.contains("has been lost"),
        "{output}"
    );
}

pub fn assert_format_1_is_loaded(folder: &Path) {
    assert_eq!(ctl_in(folder, "user show dave")["has_password"], true);
    assert_eq!(ctl_in(folder, "group show night")["definition"]["kind"], "chat");
    assert!(ctl_in(folder, "alerts")["items"].as_array().unwrap().iter().any(|alarm| alarm["kind"] == "alert"));
}

fn ctl_in(folder: &Path, words: &str) -> Value {
    serde_json::from_str(&start_in(folder, &format!("callout ctl --config lab.toml --json {words}")).finish(0)).unwrap()
}
