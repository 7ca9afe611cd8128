//! Tests of a cluster that loses its connection to Redis.

use callout::Service::McVideo;
use callout::internals::load::{Plan, lab_config};
use callout::{AlertOptions, Config, Urgency};

use super::calls::{chat, chat_group_at_node};
use super::{Cluster, address, example_config, groups, run, wait_until_all_are_up};
use crate::emergencies::next_alert;
use crate::groups::mc_id;
use crate::held_calls::{Load, held_calls};
use crate::lab::{CLEAR, Lab, enter_network_namespace, loopback, wait_until};
use crate::redis::Redis;

/// The configuration of twelve devices, assigned to the nodes in rotation, so that every call crosses between two
/// nodes.
fn load_config() -> String {
    let mut text = lab_config(loopback(5060), 20000..=20399, 12)
        .replace("@127.1.", "@10.1.")
        .replace("127.0.0.0/8", "10.1.0.0/16");
    for (number, node) in (0..12).zip(super::NODE_NAMES.iter().cycle()) {
        let id = format!("id = \"sip:user{number}@mc.example.org\"");
        text = text.replace(&id, &format!("{id}\nnode = '{node}'"));
    }
    let operation = "[records]\npath = 'calls.jsonl'\n[admin]\nlisten = '0.0.0.0:8080'\ntoken = 'TOKEN'\n";
    text.replace("[sip]", "[sip]\nmax-queue-delay = '10s'") + operation + example_config()
}

#[test]
#[ignore = "needs Redis, iproute2 and namespaces"]
fn a_sentinel_failover_and_a_partition_from_redis_under_load_lose_no_call() {
    if !enter_network_namespace() {
        return;
    }
    let site = Cluster::new(&load_config());
    run("ip route add local 10.1.0.0/16 dev lo");
    let master = Redis::start_at(address(21, 6379), "");
    let replica = Redis::start_at(address(22, 6379), "replicaof 192.0.2.21 6379");
    replica.wait_for_info("master_link_status:up");
    let sentinels = [21, 22, 23].map(|last| Redis::sentinel(address(last, 26379), master.address, ""));
    sentinels.iter().for_each(|sentinel| sentinel.wait_for_info("slaves=1,sentinels=3"));
    let mut nodes = site.three_nodes();
    let (config, mut load) = (Config::load(nodes[0].path("lab.toml")).unwrap(), Load::default());
    load.add(Plan { calls: 120, ..held_calls() }, &config);
    load.wait_for_all_media();

    // The replica misses these calls and this user, so the failover loses them.
    let pause = |verb: &str| master.query::<()>(&format!("ACL SETUSER default {verb}psync {verb}sync"));
    pause("-");
    master.query::<()>("CLIENT KILL TYPE replica");
    nodes[1].ctl("user add dave profile=load", 0);
    load.add_calls(30, 1);
    load.run_until("the master has them", |_| master.keys("node:*:call:*").len() == 300);
    assert_eq!((replica.keys("node:*:call:*").len(), replica.keys("row:users:*").len()), (240, 0));
    master.kill();
    load.add_calls(30, 1);
    let is_whole =
        |calls: usize| replica.keys("node:*:call:*").len() == 2 * calls && replica.keys("row:users:*").len() == 1;
    load.run_until("the new master has everything", |_| is_whole(180));

    nodes[0].cut_off_from_redis();
    load.run_until("a has noticed", |_| nodes[0].http("GET /readyz", &[], "").1.contains("without its store"));
    load.add_calls(30, 1);
    load.wait_for_all_media();
    nodes[0].reconnect_to_redis();
    load.run_until("a has caught up", |_| is_whole(210));
    load.wait_for_all_media();

    // The saved state is enough to restart every node.
    nodes.iter_mut().for_each(Lab::restart);
    load.wait_for_all_media();
    load.end();
    nodes.iter().for_each(|node| _ = node.records(70));
    wait_until("no call is left", || replica.keys("node:*:call*").is_empty());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn a_user_registered_at_a_node_without_redis_makes_an_emergency_call_and_later_gets_a_missed_alert() {
    if !enter_network_namespace() {
        return;
    }
    let (site, redis) = Cluster::of_lab(&[CLEAR, ("[[aliases]]", &(groups("room", "chat") + "[[aliases]]"))]);
    let [a, b, c] = site.three_nodes();
    let mut bob = b.register("bob").await;
    let room = chat_group_at_node(1, &mut bob, &redis).await;
    a.cut_off_from_redis();
    a.wait_until_store_fails();

    let mut alice = a.register("alice").await;
    alice.client.affiliate(McVideo, [mc_id("fire-north")]).await.unwrap();
    bob.client.alert(AlertOptions::to_group(McVideo, mc_id("fire-north"))).await.unwrap();
    alice.client.call(chat(&room).emergency()).await.unwrap();
    let (own, bobs) = (alice.connected().await, bob.connected().await);
    assert_eq!(bobs.urgency(), Urgency::Emergency);
    alice.transmit_to(&own, &mut [&mut bob]).await;

    a.reconnect_to_redis();
    assert_eq!(next_alert(&mut alice.events).await.user, mc_id("bob"));
    wait_until_all_are_up(&[&a, &b, &c]);
    for node in [&b, &c] {
        node.wait_for_item("bindings?search=alice", |binding| binding["via"] == "registrar" && binding["node"] == "a");
    }
    bob.transmit_to(&bobs, &mut [&mut alice]).await;
}

#[test]
#[ignore = "needs Redis, iproute2 and namespaces"]
fn after_a_sentinel_failover_a_node_leaves_the_old_master_even_if_it_accepts_writes() {
    if !enter_network_namespace() {
        return;
    }
    let site = Cluster::new(&load_config());
    let master = Redis::start_at(address(21, 6379), "");
    let replica = Redis::start_at(address(22, 6379), "replicaof 192.0.2.21 6379");
    replica.wait_for_info("master_link_status:up");
    let sentinels = [21, 22, 23].map(|last| Redis::sentinel(address(last, 26379), master.address, ""));
    sentinels.iter().for_each(|sentinel| sentinel.wait_for_info("slaves=1,sentinels=3"));
    super::add_host("a", 11);
    let mut node = site.start(0, "a");

    // Cut the sentinels off from the master. The node connects over the bridge, so only the node still reaches the
    // master.
    let rules = "table inet cut {\n chain in {\n type filter hook input priority 0\n iif lo ip daddr 192.0.2.21 tcp dport 6379 drop\n }\n}\n";
    std::fs::write(node.path("rules"), rules).unwrap();
    node.run("nft -f rules").finish(0);
    node.server.wait_for("192.0.2.21:6379 is not the master that the sentinels name");
    node.server.wait_for("the store is written again");
    node.ctl("user add dave profile=load", 0);
    assert_eq!(replica.keys("row:users:*").len(), 1);
}
