//! A test with Kamailio as the IMS core, using the Kamailio configuration from the docs.

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::lab::{Lab, free_ports, start_in, wait_for_listener};

#[test]
#[ignore = "needs Kamailio"]
fn two_clients_register_and_call_through_kamailio() {
    let (folder, port) = (TempDir::new().unwrap(), free_ports(2));
    start_in(folder.path(), "callout keys signer").finish(0);
    for name in ["alice", "bob"] {
        let token = start_in(folder.path(), &format!("callout keys token {name}")).finish(0);
        std::fs::write(folder.path().join(name), token).unwrap();
    }
    let mut lab = Lab::start_in(
        folder,
        &[
            ("127.0.0.1/32", "127.0.0.2"),
            ("[media]", "[tokens]\nkeys = 'token-keys.json'\n[media]"),
            ("password = ", "# "),
        ],
    );
    let config = include_str!("../../docs/kamailio.cfg")
        .replace(":5080", &format!(":{port}"))
        .replace("127.0.0.1:5060", &lab.address.to_string());
    std::fs::write(lab.path("kamailio.cfg"), config).unwrap();
    let mut kamailio = lab.run("kamailio -f kamailio.cfg -DD -E -Y .");
    kamailio.set_drop_signal(Signal::SIGTERM);
    wait_for_listener("udp", port);

    let client = |command: &str, name: &str| {
        format!(
            "callout {command} --server 127.0.0.2:{port} --user {name}@mc.example.org --public-identity sip:{name}@ims.example.org --password core-in-the-lab --token-file {name} --keys keys/users/{name}@mc.example.org --pcap {name}.pcap"
        )
    };
    lab.assert_video_arrives(&client("call", "alice"), &client("answer", "bob"));
    lab.server.wait_for("the core has registered sip:bob@ims.example.org");
    lab.server.wait_for("the core has deregistered sip:bob@ims.example.org");
    let seen_by_bob = lab.run("callout decode bob.pcap").finish(0);
    for line in [
        format!("Record-Route: <sip:127.0.0.2:{port};lr"),
        "P-Asserted-Identity: <sip:alice@ims.example.org>".into(),
        format!("127.0.0.2:{port}"),
    ] {
        assert!(seen_by_bob.contains(&line), "no {line} in {seen_by_bob}");
    }
    assert_eq!(
        [lab.counter("log_ons_refused"), lab.counter("calls_connected"), lab.counter("calls_active")],
        [0, 1, 0]
    );
    assert!(lab.run(&(client("call", "alice") + " bob")).finish(3).contains("480"), "bob has logged off");
}
