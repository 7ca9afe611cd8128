//! Tests of calls, alerts and limits between users on different nodes.

use callout::Service::{McPtt, McVideo};
use callout::{AlertOptions, CallKind, CallOptions, EndReason, Event, Transport, Urgency};
use nix::sys::signal::Signal;

use super::{Cluster, User, address, controlling_nodes, groups, wait_until_all_are_up};
use crate::emergencies::next_alert;
use crate::groups::mc_id;
use crate::lab::{CLEAR, Lab, TIMEOUT, enter_network_namespace, to, until, wait_for_listener, wait_until};

pub fn chat(group: &str) -> CallOptions {
    CallOptions::new(McVideo, mc_id(group)).kind(CallKind::Chat)
}

pub fn prearranged(group: &str) -> CallOptions {
    CallOptions::new(McVideo, mc_id(group)).kind(CallKind::Prearranged)
}

#[track_caller]
pub fn wait_until_idle(nodes: &[&Lab]) {
    wait_until("no node has a call", || nodes.iter().all(|node| node.get("status")["calls_active"] == 0));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn three_protected_nodes_serve_every_kind_of_call_between_their_users() {
    if !enter_network_namespace() {
        return;
    }
    let (site, redis) = Cluster::of_lab(&[("[[aliases]]", &(groups("crew", "prearranged") + "[[aliases]]"))]);
    let [a, b, c] = site.three_nodes();
    let mut alice = a.register_with("alice", |config| config.pre_established = 1).await;
    let (mut bob, mut control) =
        (b.register_with("bob", |it| it.transport = Transport::Tcp).await, c.register("control").await);
    assert_eq!(a.wait_for_item("bindings?search=bob", |_| true)["node"], "b");

    bob.client.activate_aliases(McVideo, [mc_id("incident-commander")]).await.unwrap();
    for options in [to(McVideo, "bob"), CallOptions::to_alias(McVideo, mc_id("incident-commander"))] {
        alice.client.call(options).await.unwrap();
        let (own, bobs) = (alice.connected().await, bob.connected().await);
        assert!(own.is_end_to_end() && bobs.peer() == Some(&mc_id("alice")));
        alice.transmit_to(&own, &mut [&mut bob]).await;
        bob.transmit_to(&bobs, &mut [&mut alice]).await;
        bobs.hang_up().await;
        alice.ended(&own).await;
        bob.ended(&bobs).await;
    }

    let crews = Vec::from_iter((0..12).map(|number| format!("crew{number}")));
    for person in [&alice, &bob] {
        person.client.affiliate(McVideo, crews.iter().map(|crew| mc_id(crew))).await.unwrap();
    }
    let mut hosts = Vec::new();
    let adhoc = CallOptions::adhoc(McVideo, [mc_id("alice"), mc_id("control")]);
    for (crew, options) in crews.iter().map(|crew| (Some(crew), prearranged(crew))).chain([(None, adhoc)]) {
        bob.client.call(options).await.unwrap();
        let calls = [alice.connected().await, bob.connected().await, control.connected().await];
        bob.transmit_to(&calls[1], &mut [&mut alice, &mut control]).await;
        control.transmit_to(&calls[2], &mut [&mut alice, &mut bob]).await;
        hosts.extend(crew.into_iter().flat_map(|crew| controlling_nodes(&redis, crew)));
        calls[0].follow_participants().await.unwrap();
        alice.next_event_in(&calls[0], |event| *event == Event::Joined(mc_id("control"))).await;
        calls[2].hang_up().await;
        alice.next_event_in(&calls[0], |event| *event == Event::Left(mc_id("control"))).await;
        for (person, call) in [&mut alice, &mut bob, &mut control].into_iter().zip(&calls) {
            call.hang_up().await;
            person.ended(call).await;
        }
    }
    assert!(hosts.len() == 12 && (0..3).all(|node_index| hosts.contains(&node_index)), "{hosts:?}");
    wait_until_idle(&[&a, &b, &c]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn simultaneous_calls_to_a_group_from_two_nodes_become_one_call() {
    if !enter_network_namespace() {
        return;
    }
    let all = groups("room", "chat") + &groups("crew", "prearranged") + "[[aliases]]";
    let (site, redis) =
        Cluster::of_lab(&[CLEAR, ("[[aliases]]", &all), ("contact = ", "password = 'x'\n#"), ("node = 'c'", "")]);
    let [a, b, c] = site.three_nodes();
    let (mut alice, mut bob) = (a.register("alice").await, b.register("bob").await);
    for person in [&alice, &bob] {
        person.client.affiliate(McVideo, (0..12).map(|number| mc_id(&format!("crew{number}")))).await.unwrap();
    }
    for (name, options) in [("crew", prearranged as fn(&str) -> _), ("room", chat)] {
        for group in (0..12).map(|number| format!("{name}{number}")) {
            let placed = tokio::join!(alice.client.call(options(&group)), bob.client.call(options(&group)));
            let calls = [placed.0.unwrap(), placed.1.unwrap()];
            let calls =
                [wait_until_connected(&mut alice, &calls[0]).await, wait_until_connected(&mut bob, &calls[1]).await];
            alice.transmit_to(&calls[0], &mut [&mut bob]).await;
            bob.transmit_to(&calls[1], &mut [&mut alice]).await;
            assert_eq!(controlling_nodes(&redis, &group).len(), 1, "{group}");
            tokio::join!(calls[0].hang_up(), calls[1].hang_up());
            wait_until_idle(&[&a, &b, &c]);
        }
    }
}

/// Waits until the user's own call connects. That call replaces any invitation that crossed with its INVITE.
async fn wait_until_connected(person: &mut User, call: &callout::Call) -> callout::Call {
    person.next_event_in(call, |event| *event == Event::Connected).await;
    call.clone()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn alerts_emergencies_limits_and_added_users_hold_at_every_node() {
    if !enter_network_namespace() {
        return;
    }
    let limit = ("max-private-calls = 4", "max-private-calls = 1");
    let (site, redis) = Cluster::of_lab(&[CLEAR, limit]);
    let [a, b, c] = site.three_nodes();
    let (mut alice, mut bob, mut control) =
        (a.register("alice").await, b.register("bob").await, c.register("control").await);
    let (group, nodes) = (mc_id("fire-north"), [&a, &b, &c]);
    let wait_for_alarms = |count| wait_until("all agree", || nodes.iter().all(|it| it.get("alerts")["total"] == count));

    alice.client.alert(AlertOptions::to_group(McVideo, group.clone())).await.unwrap();
    assert_eq!(next_alert(&mut control.events).await.user, mc_id("alice"));
    wait_for_alarms(1);
    bob.client.affiliate(McVideo, [group.clone()]).await.unwrap();
    assert_eq!(next_alert(&mut bob.events).await.user, mc_id("alice"));

    alice.client.call(prearranged("fire-north").emergency()).await.unwrap();
    let calls = [alice.connected().await, bob.connected().await, control.connected().await];
    assert!(calls.iter().all(|call| call.urgency() == Urgency::Emergency));
    wait_for_alarms(2);
    // Cancel from a node that does not control the call.
    let canceller = if controlling_nodes(&redis, "fire-north") == [1] { &control } else { &bob };
    canceller
        .client
        .cancel_alert(AlertOptions::to_group(McVideo, group).originated_by(mc_id("alice")).and_emergency())
        .await
        .unwrap();
    wait_for_alarms(0);
    wait_until("the call follows", || nodes.iter().all(|node| node.get("status")["calls_urgent"] == 0));
    tokio::join!(calls[0].hang_up(), calls[1].hang_up(), calls[2].hang_up());
    wait_until_idle(&nodes);

    a.ctl("user add dave profile=responder public-identity=dave@ims.example.org password=dave-in-the-lab", 0);
    wait_until("all have dave", || nodes.iter().all(|node| node.get("status")["users"] == 5));
    let mut daves = [b.register("dave").await, c.register("dave").await];
    let first = daves[0].client.call(to(McPtt, "alice")).await.unwrap();
    daves[0].connected().await;
    let mut is_refused = async || {
        let call = daves[1].client.call(to(McPtt, "control")).await.unwrap();
        let outcome = daves[1].next_event_in(&call, |event| matches!(event, Event::Connected | Event::Ended(_))).await;
        call.hang_up().await;
        wait_until("c has no call", || c.get("status")["calls_active"] == 0);
        matches!(outcome, Event::Ended(EndReason::Refused(refusal)) if refusal.status() == 486)
    };
    tokio::time::timeout(TIMEOUT, async { while !is_refused().await {} }).await.unwrap();
    first.hang_up().await;
    tokio::time::timeout(TIMEOUT, async { while is_refused().await {} }).await.unwrap();

    c.ctl("user remove dave", 0);
    wait_until("none has dave", || nodes.iter().all(|node| node.get("bindings?search=dave")["total"] == 0));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn a_running_call_stays_on_its_node_when_the_groups_preferred_node_returns() {
    if !enter_network_namespace() {
        return;
    }
    let (site, redis) = Cluster::of_lab(&[CLEAR, ("[[aliases]]", &(groups("room", "chat") + "[[aliases]]"))]);
    let [a, b, mut c] = site.three_nodes();
    let (mut alice, mut bob) = (a.register("alice").await, b.register("bob").await);
    let room = chat_group_at_node(2, &mut alice, &redis).await;
    c.server.signal(Signal::SIGTERM);
    c.server.wait_for("calls_active=");
    alice.client.call(chat(&room)).await.unwrap();
    let own = alice.connected().await;

    c.restart();
    wait_until_all_are_up(&[&a, &b, &c]);
    let mut carol = c.register("carol").await;
    for person in [&mut bob, &mut carol] {
        person.client.call(chat(&room)).await.unwrap();
        person.connected().await;
    }
    alice.transmit_to(&own, &mut [&mut bob, &mut carol]).await;
    assert!(matches!(controlling_nodes(&redis, &room)[..], [0 | 1]));
}

/// Finds a chat group whose calls the node with this index controls, by calling each group in turn.
pub async fn chat_group_at_node(node_index: usize, person: &mut User, redis: &crate::redis::Redis) -> String {
    for room in (0..12).map(|number| format!("room{number}")) {
        person.client.call(chat(&room)).await.unwrap();
        let call = person.connected().await;
        wait_until("it is in Redis", || !controlling_nodes(redis, &room).is_empty());
        let hosts = controlling_nodes(redis, &room);
        call.hang_up().await;
        person.ended(&call).await;
        wait_until("it has ended", || controlling_nodes(redis, &room).is_empty());
        if hosts == [node_index] {
            return room;
        }
    }
    panic!("no room hashes to node {node_index}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Kamailio, Redis, iproute2 and namespaces"]
async fn kamailios_dispatcher_spreads_the_users_and_they_call_each_other() {
    if !enter_network_namespace() {
        return;
    }
    let (site, _redis) = Cluster::of_lab(&[("\"192.0.2.1\"", "'192.0.2.2'")]);
    let [a, _b, _c] = site.three_nodes();
    for name in ["dispatcher.cfg", "dispatcher.list"] {
        std::fs::copy(format!("{}/docs/cluster/{name}", env!("CARGO_MANIFEST_DIR")), a.path(name)).unwrap();
    }
    let mut kamailio = a.run("kamailio -f dispatcher.cfg -w . -DD -E -Y .");
    kamailio.set_drop_signal(Signal::SIGTERM);
    wait_for_listener("udp", 5060);
    let mut people = Vec::new();
    for name in ["alice", "bob", "carol"] {
        people.push(a.register_with(name, |it| (it.server, it.listen) = (address(2, 5060), Some(address(1, 0)))).await);
    }
    let bindings = a.get("bindings");
    let holders = Vec::from_iter(bindings["items"].as_array().unwrap().iter().map(|binding| &binding["node"]));
    assert!(holders.iter().any(|holder| *holder != holders[0]), "{bindings}");
    let [alice, bob, carol] = &mut people[..] else { unreachable!() };
    alice.client.call(CallOptions::adhoc(McVideo, [mc_id("bob"), mc_id("carol")])).await.unwrap();
    let call = alice.connected().await;
    alice.transmit_to(&call, &mut [bob, carol]).await;
    call.end_for_all().await.unwrap();
    for person in [bob, carol] {
        until!(person.events, Event::Ended(_));
    }
}
