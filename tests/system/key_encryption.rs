//! Tests that the store encrypts the clients' keys, migrates them from format 1, and stays readable by every later
//! version.

use std::path::Path;

use callout::Event;
use callout::Service::McPtt;
use callout::internals::security::{
    HopEnd, HopKey, Key, KeyId, KeyOrigin, ProtectionPolicy, SecurityContext, SrtcpIndexes,
};
use callout::internals::wire::sip::Message;
use redb::{ReadableDatabase, ReadableTable, TableDefinition};
use tempfile::TempDir;

use crate::lab::{Program, enter_network_namespace, issue_keys, loopback, serve_in, start_in, to, until};
use crate::redis::Redis;
use crate::scripted_peer::{bind, receive};
use crate::store::{FORMAT_1, Store, assert_format_1_is_loaded, on_both_stores};

const FORMAT_2: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/format-2");
const PREFIX: &str = "callout:mc.example.org:";
const CAROL: &str = "sip:carol@mc.example.org";
/// Carol's key and port in both fixtures.
const SECRET: &str = "b375cbbf32b2bc955dfa58d1df78b41d";
const KEY_ID: KeyId = KeyId(670_308_003);
const PORT: u16 = 46038;

on_both_stores!(stored_keys_survive_new_key_periods_and_need_no_writable_key_folder);

async fn stored_keys_survive_new_key_periods_and_need_no_writable_key_folder(store: Store) {
    let mut lab = store.lab(&[]);
    let ((alice, mut alices), (_bob, _bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    assert!(lab.has_stored("\"sealed_key\"") && !lab.has_stored("\"secret\""));
    lab.run("callout keys issue --config lab.toml --periods 3").finish(0);
    lab.run("cp -a keys issued").finish(0);
    lab.restart();
    alice.call(to(McPtt, "bob")).await.unwrap();
    until!(alices, Event::Connected);
    assert_eq!(lab.counter("calls_refused"), 0, "both keys were opened");
    lab.run("diff -r keys issued").finish(0);
}

#[test]
#[ignore = "needs iproute2 and namespaces"]
fn migrating_a_file_of_format_1_keeps_its_keys_and_leaves_no_plaintext_copy() {
    if !enter_network_namespace() {
        return;
    }
    let (folder, _) = unpack(FORMAT_1, Store::File);
    let (folder, file) = (folder.path(), folder.path().join("state"));
    prolong_in_file(&file);
    issue_keys(folder);
    let has_secret = || memchr::memmem::find(&std::fs::read(&file).unwrap(), SECRET.as_bytes()).is_some();
    assert!(has_secret());

    // A folder in its place stops the new file from being created, as a full disk would.
    std::fs::create_dir(folder.join("state.migrating")).unwrap();
    assert_carol_is_called_under_her_key(folder, serve_in(folder, None));
    std::fs::remove_dir(folder.join("state.migrating")).unwrap();
    // A crash during the migration leaves a partial file like this.
    std::fs::write(folder.join("state.migrating"), "half a file").unwrap();

    let server = serve_in(folder, None);
    assert!(!has_secret() && !folder.join("state.migrating").exists());
    drop(server);
    assert_carol_is_called_under_her_key(folder, serve_in(folder, None));
    let database = redb::Database::open(&file).unwrap();
    let about = database.begin_read().unwrap().open_table(TableDefinition::<&str, u32>::new("about")).unwrap();
    assert_eq!(about.get("format").unwrap().unwrap().value(), 2);
}

#[test]
#[ignore = "needs Redis, iproute2 and namespaces"]
fn a_redis_of_format_1_gets_its_keys_encrypted_and_keeps_its_format_until_the_last_node_is_upgraded() {
    if !enter_network_namespace() {
        return;
    }
    let (folder, redis) = unpack(FORMAT_1, Store::Redis);
    let (folder, redis) = (folder.path(), redis.unwrap());
    prolong_in_redis(&redis);
    issue_keys(folder);
    redis.query::<()>(&format!("HSET {PREFIX}node:b:claim starts 1 claimed 1"));
    assert!(redis.all_values().contains(SECRET));

    let server = serve_in(folder, None);
    assert!(!redis.all_values().contains(SECRET));
    assert_eq!(redis.query::<u32>(&format!("GET {PREFIX}format")), 1, "node b can still reconnect");
    drop(server);
    redis.query::<()>(&format!("HDEL {PREFIX}node:b:claim starts"));
    assert_carol_is_called_under_her_key(folder, serve_in(folder, None));
    assert_eq!(redis.query::<u32>(&format!("GET {PREFIX}format")), 2);
}

/// Every later version must pass this test with the fixtures unchanged.
#[test]
#[ignore = "needs Redis, iproute2 and namespaces"]
fn both_stores_of_format_2_load_completely_and_start_without_their_encryption_key() {
    if !enter_network_namespace() {
        return;
    }
    for store in [Store::File, Store::Redis] {
        let (folder, redis) = unpack(FORMAT_2, store);
        issue_keys(folder.path());
        assert_carol_is_called_under_her_key(folder.path(), serve_in(folder.path(), None));
        drop(redis);

        let (folder, _redis) = unpack(FORMAT_2, store);
        std::fs::remove_dir_all(folder.path().join("keys")).unwrap();
        issue_keys(folder.path());
        let mut server = start_in(folder.path(), "callout serve --config lab.toml");
        server.wait_for("their clients must send new keys");
        crate::lab::wait_for_listener("tcp", 8080);
        assert_format_1_is_loaded(folder.path());
        let mut carol = start_in(folder.path(), "callout answer --config lab.toml --user carol");
        carol.wait_for("is waiting for calls");
    }
}

fn unpack(fixtures: &str, store: Store) -> (TempDir, Option<Redis>) {
    let folder = TempDir::new().unwrap();
    let path = |name: &str| folder.path().join(name);
    start_in(folder.path(), &format!("cp -r {fixtures}/. .")).finish(0);
    start_in(folder.path(), "gunzip state.gz").finish(0);
    let redis = (store == Store::Redis).then(|| {
        let redis = Redis::start_at(loopback(6379), &format!("dir {}\ndbfilename redis.rdb", folder.path().display()));
        let config = std::fs::read_to_string(path("lab.toml")).unwrap();
        let config = config.replace("path = \"state\"", &format!("url = '{}'\nnode = 'a'", redis.url()));
        std::fs::write(path("lab.toml"), config).unwrap();
        redis
    });
    (folder, redis)
}

/// Carol's registration in the fixture of format 1 has expired. This moves the expiry into the next century.
fn prolonged(record: &str) -> String {
    record.replace("\"expires\":17", "\"expires\":47")
}

fn prolong_in_file(file: &Path) {
    let database = redb::Database::open(file).unwrap();
    let transaction = database.begin_write().unwrap();
    let mut bindings = transaction.open_table(TableDefinition::<&str, &str>::new("bindings")).unwrap();
    let record = prolonged(bindings.get(CAROL).unwrap().unwrap().value());
    bindings.insert(CAROL, record.as_str()).unwrap();
    drop(bindings);
    transaction.commit().unwrap();
}

fn prolong_in_redis(redis: &Redis) {
    let (keys, row) = (format!("{PREFIX}node:a:keys"), format!("{PREFIX}row:bindings:{CAROL}"));
    let [own, shared] = [format!("HGET {keys} {CAROL}"), format!("GET {row}")].map(|it| redis.query::<String>(&it));
    let mut connection = redis::Client::open(redis.url()).unwrap();
    redis::pipe().hset(keys, CAROL, prolonged(&own)).set(row, prolonged(&shared)).exec(&mut connection).unwrap();
}

/// Asserts that an INVITE to carol is protected with her stored key, and then stops the server.
fn assert_carol_is_called_under_her_key(folder: &Path, _server: Program) {
    let carol = bind(loopback(PORT));
    assert_format_1_is_loaded(folder);
    let _caller = start_in(folder, "callout call carol --config lab.toml --user u4 --service mcptt");
    let is_invite = |bytes: &Vec<u8>| bytes.starts_with(b"INVITE");
    let invite = std::iter::repeat_with(|| receive(&carol)).find(is_invite).unwrap();
    let secret = <[u8; 16]>::try_from(hex::decode(SECRET).unwrap()).unwrap();
    let key = Key { id: KEY_ID, secret: secret.into(), rand: Vec::new() };
    let key = HopKey::new(
        key,
        CAROL,
        HopEnd::Client,
        KeyOrigin::Generated,
        SrtcpIndexes::random(HopEnd::Client, &mut rand::rng()),
    );
    SecurityContext::new(ProtectionPolicy::ON, key).unprotect(&mut Message::parse(invite.into()).unwrap()).unwrap();
}
