//! Tests of `[store]` and `[nodes.NAME]`.

use super::*;

const CLUSTER: &str = "[store]\nurl = 'redis://:s3cret@192.0.2.21'\nnode = 'a'\n\
    [nodes.a]\nroute = 'sip:127.0.0.1:5060'\n[nodes.b]\nroute = 'sip:127.0.0.2:5060'\n";

#[test]
fn a_mistake_about_the_store_or_the_nodes_is_reported_with_its_remedy_and_without_the_password() {
    let right = LAB.replace("127.0.0.1/32", "127.0.0.9").replace("contact =", "node = 'b'\ncontact =") + CLUSTER;

    assert!(!format!("{:?}", parts_of(read(&right).unwrap()).io).contains("s3cret"));
    for (from, to, what, remedy) in [
        ("redis://", "http://", "store.url is no Redis URL", "rediss:// for TLS"),
        ("redis://", "", "store.url is no Redis URL", "rediss:// for TLS"),
        ("node = 'a'", "", "store.node is missing", "this node and its standby"),
        ("node = 'a'", "node = 'A 1'", "store.node is not a name", "north-1"),
        ("node = 'a'", "node = 'a'\npath = 'state'", "store.path is given beside a url", "callout ctl export"),
        ("node = 'a'", "node = 'a'\nsentinels = '192.0.2.21'", "is not a host and a port", "26379"),
        ("node = 'a'", "node = 'a'\npassword-file = 'none'", "store.password-file cannot be used", "name a file"),
        ("node = 'a'", "node = 'c'", "nodes lack c", "add [nodes.c]"),
        ("node = 'a'", "node = 'b'", "nodes.b.route is this node's", "sip.listen"),
        (
            "url = 'redis://:s3cret@192.0.2.21'\nnode = 'a'",
            "path = 'state'",
            "need a store that they share",
            "store.url",
        ),
        ("127.0.0.2:5060", "127.0.0.1:5070", "identity of nodes.a", "give each node its own"),
        ("127.0.0.9", "127.0.0.2", "within sip.trusted", "narrow sip.trusted"),
        ("[nodes.b]", "[nodes.B]", "lower-case letters", "rename the node"),
        ("node = 'b'\n", "", "has a key, and no node", "the node that it talks to"),
        ("node = 'b'\n", "node = 'x'\n", "the node x, which is not listed", "[nodes.NAME]"),
    ] {
        let error = read(&right.replace(from, to)).unwrap_err().to_string();
        assert!(error.contains(what) && error.contains(remedy) && !error.contains("s3cret"), "{to}: {error}");
    }
}
