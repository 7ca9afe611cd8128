//! Tests of nodes that die, restart, or are replaced by a standby.

use callout::Service::McVideo;
use callout::{Event, Urgency};
use nix::sys::signal::Signal;

use super::calls::{chat, chat_group_at_node, wait_until_idle};
use super::{Cluster, add_host, controlling_nodes, groups, run, wait_until_all_are_up};
use crate::lab::{CLEAR, Program, enter_network_namespace, start_in, to, until, wait_until};

/// Starts keepalived with the configuration from the docs. There is no systemd here, so the notify and script lines are
/// left out, and the test starts and stops the server itself.
fn keepalived(site: &Cluster, host: &str) -> Program {
    let lines = include_str!("../../../docs/cluster/keepalived.conf").lines();
    let config = Vec::from_iter(lines.filter(|line| !line.contains("notify") && !line.contains("script")));
    std::fs::write(site.folder().join("keepalived.conf"), config.join("\n")).unwrap();
    let at = site.folder().display();
    let files = format!("-f {at}/keepalived.conf -p {at}/{host}.pid -r {at}/{host}-vrrp.pid");
    start_in(
        site.folder(),
        &format!("ip netns exec {host} keepalived --vrrp --dont-fork --log-console --no-syslog {files}"),
    )
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs keepalived, Redis, iproute2 and namespaces"]
async fn a_node_failure_affects_only_its_own_calls_and_its_standby_resumes_them() {
    if !enter_network_namespace() {
        return;
    }
    // On a busy host the test takes longer to start the standby than keepalived would.
    let long_resume_time = ("[nodes.c]", "[nodes.c]\nresume-time = '2m'");
    let (site, redis) =
        Cluster::of_lab(&[long_resume_time, ("[[aliases]]", &(groups("room", "chat") + "[[aliases]]"))]);
    [("a", 11), ("b", 12), ("c", 113), ("standby", 213)].into_iter().for_each(|(name, last)| add_host(name, last));
    let mut active = keepalived(&site, "c");
    active.wait_for("Entering MASTER STATE");
    let mut waiting = keepalived(&site, "standby");
    waiting.wait_for("Entering BACKUP STATE");
    let [a, b, mut c] = [site.start(0, "a"), site.start(1, "b"), site.start(2, "c")];
    wait_until_all_are_up(&[&a, &b, &c]);
    let (mut alice, mut bob) = (a.register("alice").await, b.register("bob").await);
    let (mut carol, mut control) = (c.register("carol").await, c.register("control").await);

    let rooms = [chat_group_at_node(0, &mut alice, &redis).await, chat_group_at_node(2, &mut alice, &redis).await];
    let mut in_rooms = Vec::new();
    for room in &rooms {
        for person in [&mut bob, &mut carol, &mut alice] {
            person.client.call(chat(room)).await.unwrap();
            in_rooms.push(person.connected().await);
        }
    }
    let apart = alice.client.call(to(McVideo, "bob")).await.unwrap();
    let to_c = bob.client.call(to(McVideo, "carol").emergency()).await.unwrap();
    let from_c = control.client.call(to(McVideo, "alice")).await.unwrap();
    alice.next_event_in(&apart, |event| *event == Event::Connected).await;
    bob.next_event_in(&to_c, |event| *event == Event::Connected).await;
    control.next_event_in(&from_c, |event| *event == Event::Connected).await;
    alice.transmit_to(&in_rooms[5], &mut [&mut carol]).await;
    bob.transmit_to(&to_c, &mut [&mut carol]).await;
    control.transmit_to(&from_c, &mut [&mut alice]).await;
    // Node c has four calls: its group's call, control's call, and carol's legs of two calls that other nodes control.
    wait_until("c has saved its calls", || redis.keys("node:c:call:*").len() == 4);

    c.kill();
    run("ip link set to-c down");
    alice.transmit_to(&apart, &mut [&mut bob]).await;
    alice.transmit_to(&in_rooms[2], &mut [&mut bob]).await;

    waiting.wait_for("Entering MASTER STATE");
    let standby = site.start(2, "standby");
    wait_until("it has resumed them", || standby.metric("callout_calls_resumed_total") == 4.0);
    bob.transmit_to(&to_c, &mut [&mut carol]).await;
    control.transmit_to(&from_c, &mut [&mut alice]).await;
    carol.transmit_to(&in_rooms[1], &mut [&mut alice, &mut bob]).await;
    alice.transmit_to(&in_rooms[5], &mut [&mut carol, &mut bob]).await;
    assert_eq!(to_c.urgency(), Urgency::Emergency);

    for call in in_rooms.iter().chain([&apart, &to_c, &from_c]) {
        call.hang_up().await;
    }
    wait_until_idle(&[&a, &b, &standby]);
    assert!(standby.records(2).iter().all(|record| record["outcome"] == "completed"));
    wait_until("no call is left", || redis.keys("node:*:call*").is_empty());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn an_emergency_call_to_a_group_whose_node_has_just_died_fails_over_to_the_next_node() {
    if !enter_network_namespace() {
        return;
    }
    let (site, redis) = Cluster::of_lab(&[("[[aliases]]", &(groups("room", "chat") + "[[aliases]]"))]);
    let [mut a, mut b, mut c] = site.three_nodes();
    let (mut alice, mut bob) = (a.register("alice").await, a.register("bob").await);
    let room = chat_group_at_node(2, &mut alice, &redis).await;
    bob.client.affiliate(McVideo, [crate::groups::mc_id(&room)]).await.unwrap();
    [&mut b, &mut c].into_iter().for_each(|node| node.kill());

    alice.client.call(chat(&room).emergency()).await.unwrap();
    let (own, bobs) = (alice.connected().await, bob.connected().await);
    assert_eq!([own.urgency(), bobs.urgency()], [Urgency::Emergency; 2]);
    alice.transmit_to(&own, &mut [&mut bob]).await;
    assert_eq!(controlling_nodes(&redis, &room), [0]);
    assert_eq!(a.get("status")["calls_active"], 1, "it has called itself");
    own.cancel_emergency_and_alert(crate::groups::mc_id("alice")).await.unwrap();
    wait_until("bob follows", || bobs.urgency() == Urgency::Normal);
    // An urgent call is first saved before it has its members, so the wait is for the state after the cancellation.
    wait_until("that is saved", || {
        let parts_of =
            |key: &String| redis.query::<Vec<String>>(&format!("HVALS callout:mc.example.org:{key}")).concat();
        let calls = Vec::from_iter(redis.keys("node:a:call:*").iter().map(parts_of));
        calls.len() == 1 && calls.iter().any(|call| call.contains(r#""raisers":[]"#))
    });
    a.restart();
    bob.transmit_to(&bobs, &mut [&mut alice]).await;
    wait_until("a says so", || a.get("status")["troubles"].to_string().contains("node c is down"));
    assert_eq!(a.metric("callout_node_up{node=\"c\"}"), 0.0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn a_bye_while_the_calls_node_is_stopped_leaves_no_call_no_key_and_one_record() {
    if !enter_network_namespace() {
        return;
    }
    let (site, redis) = Cluster::of_lab(&[CLEAR]);
    let [mut a, mut b, _c] = site.three_nodes();
    let (mut alice, mut bob) = (a.register("alice").await, b.register("bob").await);
    alice.client.call(to(McVideo, "bob")).await.unwrap();
    let (own, bobs) = (alice.connected().await, bob.connected().await);
    wait_until("both have saved it", || redis.keys("node:*:call:*").len() == 2);

    b.restart();
    alice.transmit_to(&own, &mut [&mut bob]).await;
    a.server.signal(Signal::SIGUSR2);
    a.server.wait_for("1 calls and sessions have been saved");
    bobs.hang_up().await;
    bob.ended(&bobs).await;
    wait_until_idle(&[&b]);
    a.restart();

    alice.ended(&own).await;
    wait_until_idle(&[&a, &b]);
    wait_until("no call is left", || redis.keys("node:*:call*").is_empty());
    let record = a.records(1).remove(0);
    assert!(["started", "connected", "ended", "from", "to"].iter().all(|key| record[key].is_string()), "{record}");

    // Records are written in order, so b has none from before this call.
    bob.client.call(to(McVideo, "nobody")).await.unwrap();
    until!(bob.events, Event::Ended(_));
    assert_eq!(b.records(1)[0]["to"], "sip:nobody@mc.example.org");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn an_emergency_call_survives_the_loss_of_its_node_and_initiator_and_merges_with_the_resumed_call() {
    if !enter_network_namespace() {
        return;
    }
    let (site, redis) = Cluster::of_lab(&[("[[aliases]]", &(groups("room", "chat") + "[[aliases]]"))]);
    let [a, b, mut c] = site.three_nodes();
    let (mut alice, mut bob, mut carol) =
        (c.register("alice").await, a.register("bob").await, b.register("carol").await);
    let room = chat_group_at_node(2, &mut alice, &redis).await;
    for person in [&bob, &carol] {
        person.client.affiliate(McVideo, [crate::groups::mc_id(&room)]).await.unwrap();
    }
    alice.client.call(chat(&room).emergency()).await.unwrap();
    let first = [alice.connected().await, bob.connected().await, carol.connected().await];
    alice.transmit_to(&first[0], &mut [&mut bob, &mut carol]).await;

    c.kill();
    run("ip link set to-c down");
    let second = [bob.replacement_of(&first[1]).await, carol.replacement_of(&first[2]).await];
    assert_eq!(second.each_ref().map(|call| call.urgency()), [Urgency::Emergency; 2]);
    bob.transmit_to(&second[0], &mut [&mut carol]).await;
    for node in [&a, &b] {
        let records = || std::fs::read_to_string(node.path("calls.jsonl")).unwrap_or_default();
        wait_until("the lost call has its record", || records().matches(r#""outcome":"lost""#).count() == 1);
    }

    run("ip link set to-c up");
    run("ip -n c route replace default via 192.0.2.1");
    // The bridge forwards only some time after the link is up. An ARP request from before then would fail the start.
    let output_of = |command| start_in("/".as_ref(), command).finish(0);
    wait_until("the link forwards", || {
        output_of("bridge link show dev to-c").contains("forwarding")
            && output_of("ip -n c link show eth0").contains("state UP")
    });
    run("ip -n c neighbour flush all");
    c.restart();
    wait_until("one call has them all", || {
        let counts = [&a, &b, &c].map(|node| node.get("calls?state=active")["items"].clone());
        let has_all = |call: &serde_json::Value| call["participants"].as_array().is_some_and(|all| all.len() == 3);
        controlling_nodes(&redis, &room) == [2] && counts[2].as_array().unwrap().iter().any(has_all)
    });
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn a_node_that_was_paused_does_not_start_a_duplicate_call() {
    if !enter_network_namespace() {
        return;
    }
    let (site, redis) = Cluster::of_lab(&[CLEAR, ("[[aliases]]", &(groups("room", "chat") + "[[aliases]]"))]);
    let [mut a, b, mut c] = site.three_nodes();
    let (mut alice, mut bob) = (a.register("alice").await, b.register("bob").await);
    let room = chat_group_at_node(2, &mut alice, &redis).await;
    bob.client.affiliate(McVideo, [crate::groups::mc_id(&room)]).await.unwrap();
    let connected_before = c.metric("callout_calls_connected_total");

    c.server.signal(Signal::SIGSTOP);
    alice.client.call(chat(&room).emergency()).await.unwrap();
    let (own, _) = (alice.connected().await, bob.connected().await);
    a.server.wait_for("node c has been down for its resume-time");
    c.server.signal(Signal::SIGCONT);
    c.server.wait_for("INVITE has come after its deadline");
    wait_until_all_are_up(&[&a, &b, &c]);
    assert_eq!(
        (controlling_nodes(&redis, &room).len(), c.metric("callout_calls_connected_total")),
        (1, connected_before)
    );
    alice.transmit_to(&own, &mut [&mut bob]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn a_node_that_dies_while_redis_is_unreachable_resumes_its_calls_as_last_saved() {
    if !enter_network_namespace() {
        return;
    }
    let (site, redis) = Cluster::of_lab(&[CLEAR]);
    let [mut a, _b, _c] = site.three_nodes();
    let (mut alice, mut bob) = (a.register("alice").await, a.register("bob").await);
    alice.client.call(to(McVideo, "bob")).await.unwrap();
    let (saved, _) = (alice.connected().await, bob.connected().await);
    wait_until("it is saved", || redis.keys("node:a:call:*").len() == 1);
    a.cut_off_from_redis();
    a.wait_until_store_fails();
    let _carol = a.register("carol").await;
    a.kill();
    assert!(a.run("ip netns exec a callout serve --config lab.toml").finish(1).contains("cannot use the store"));

    a.reconnect_to_redis();
    a.restart();
    alice.transmit_to(&saved, &mut [&mut bob]).await;
    assert_eq!(a.get("bindings?search=carol")["items"], serde_json::json!([]));
}
