//! Tests that DNS or an IMS core in front of a cluster gets calls past a dead node.

use callout::Service::McPtt;
use callout::{Event, Urgency};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{Cluster, address, run};
use crate::lab::{CLEAR, enter_network_namespace, key_folder, start_in, to, until, wait_for_listener};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs dnsmasq, Redis, iproute2 and namespaces"]
async fn with_dns_srv_a_client_skips_a_dead_node_and_reaches_a_user_at_a_third() {
    if !enter_network_namespace() {
        return;
    }
    let (site, _redis) = Cluster::of_lab(&[]);
    let [mut a, b, c] = site.three_nodes();
    let records = [("a", 11), ("b", 12)].map(|(name, last)| {
        format!("--srv-host=_sip._udp.mc.test,{name}.mc.test,5060,{last} --host-record={name}.mc.test,192.0.2.{last}")
    });
    let options = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/#/ --listen-address=192.0.2.1";
    let _dnsmasq = start_in(site.folder(), &format!("dnsmasq {options} --bind-interfaces {}", records.join(" ")));
    wait_for_listener("udp", 53);
    std::fs::write(b.path("resolv.conf"), "nameserver 192.0.2.1\n").unwrap();
    run(&format!("mount --bind {} /etc/resolv.conf", b.path("resolv.conf").display()));
    let mut carol = c.register("carol").await;

    a.kill();
    let account = format!("--user alice@mc.example.org --password alice-in-the-lab --keys {}", key_folder("alice"));
    let command = format!("callout call carol --server mc.test {account} --service mcptt --auto --duration 0s");
    let alice = start_in(b.folder.path(), &command);
    carol.connected().await;
    alice.finish(0);
    assert_eq!(b.records(1)[0]["outcome"], "completed");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Kamailio, Redis, iproute2 and namespaces"]
async fn behind_a_core_a_user_whose_node_is_dead_is_reached_by_another_node() {
    if !enter_network_namespace() {
        return;
    }
    let folder = TempDir::new().unwrap();
    start_in(folder.path(), "callout keys signer").finish(0);
    let token = start_in(folder.path(), "callout keys token bob").finish(0);
    let tokens = format!("[tokens]\nkeys = '{}/token-keys.json'\n[records]", folder.path().display());
    let (site, _redis) =
        Cluster::of_lab(&[CLEAR, ("\"192.0.2.1\"", "'192.0.2.2'"), ("[records]", &tokens), ("password = \"bob", "# ")]);
    let [mut a, mut b, _c] = site.three_nodes();
    let config = include_str!("../../../docs/kamailio.cfg")
        .replace("127.0.0.2:5080", "192.0.2.2:5080")
        .replace("127.0.0.1:5060", &a.address.to_string())
        .replace(r#""sip:" + $si + ":" + $sp == CALLOUT"#, r#"$si =~ "^192.0.2.1[123]$""#);
    std::fs::write(folder.path().join("kamailio.cfg"), config).unwrap();
    let mut kamailio = start_in(folder.path(), "kamailio -f kamailio.cfg -DD -E -Y .");
    kamailio.set_drop_signal(Signal::SIGTERM);
    wait_for_listener("udp", 5080);
    let through_core = |config: &mut callout::ClientConfig| {
        (config.server, config.listen) = (address(2, 5080), Some(address(1, 0)));
        (config.password, config.access_token) = (Some("core-in-the-lab".into()), Some(token.trim().into()));
    };
    let (mut bob, mut alice) = (a.register_with("bob", through_core).await, b.register("alice").await);

    a.kill();
    b.server.wait_for("node a is down");
    let call = alice.client.call(to(McPtt, "bob").emergency()).await.unwrap();
    alice.connected().await;
    assert_eq!(bob.connected().await.urgency(), Urgency::Emergency);
    call.hang_up().await;
    until!(bob.events, Event::Ended(_));
}
