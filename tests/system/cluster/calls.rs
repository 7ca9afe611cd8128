//! Tests of calls, alerts and limits between users on different nodes.

use callout::Service::{McPtt, McVideo};
use callout::{AlertOptions, CallKind, CallOptions, EndReason, Event, Transport, Urgency};
use nix::sys::signal::Signal;

use super::{Person, Site, address, groups, hosts_of, wait_until_all_are_up};
use crate::emergencies::next_alert;
use crate::groups::id;
use crate::lab::{CLEAR, Lab, PATIENCE, has_own_network, to, until, wait_for_listener, wait_until};

pub fn chat(group: &str) -> CallOptions {
    CallOptions::new(McVideo, id(group)).kind(CallKind::Chat)
}

pub fn prearranged(group: &str) -> CallOptions {
    CallOptions::new(McVideo, id(group)).kind(CallKind::Prearranged)
}

#[track_caller]
pub fn wait_until_idle(nodes: &[&Lab]) {
    wait_until("no node has a call", || nodes.iter().all(|node| node.get("status")["calls_active"] == 0));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn three_protected_nodes_serve_every_kind_of_call_between_their_users() {
    if !has_own_network() {
        return;
    }
    let (site, redis) = Site::of_lab(&[("[[aliases]]", &(groups("crew", "prearranged") + "[[aliases]]"))]);
    let [a, b, c] = site.three_nodes();
    let mut alice = a.log_on_with("alice", |config| config.pre_established = 1).await;
    let (mut bob, mut control) =
        (b.log_on_with("bob", |it| it.transport = Transport::Tcp).await, c.log_on("control").await);
    assert_eq!(a.find("bindings?search=bob", |_| true)["node"], "b");

    bob.client.activate_aliases(McVideo, [id("incident-commander")]).await.unwrap();
    for options in [to(McVideo, "bob"), CallOptions::to_alias(McVideo, id("incident-commander"))] {
        alice.client.call(options).await.unwrap();
        let (own, bobs) = (alice.connected().await, bob.connected().await);
        assert!(own.is_end_to_end() && bobs.peer() == Some(&id("alice")));
        alice.show(&own, &mut [&mut bob]).await;
        bob.show(&bobs, &mut [&mut alice]).await;
        bobs.hang_up().await;
        alice.ended(&own).await;
        bob.ended(&bobs).await;
    }

    let crews = Vec::from_iter((0..12).map(|number| format!("crew{number}")));
    for person in [&alice, &bob] {
        person.client.affiliate(McVideo, crews.iter().map(|crew| id(crew))).await.unwrap();
    }
    let mut hosts = Vec::new();
    let adhoc = CallOptions::adhoc(McVideo, [id("alice"), id("control")]);
    for (crew, options) in crews.iter().map(|crew| (Some(crew), prearranged(crew))).chain([(None, adhoc)]) {
        bob.client.call(options).await.unwrap();
        let calls = [alice.connected().await, bob.connected().await, control.connected().await];
        bob.show(&calls[1], &mut [&mut alice, &mut control]).await;
        control.show(&calls[2], &mut [&mut alice, &mut bob]).await;
        hosts.extend(crew.into_iter().flat_map(|crew| hosts_of(&redis, crew)));
        calls[0].follow_participants().await.unwrap();
        alice.next_in(&calls[0], |event| *event == Event::Joined(id("control"))).await;
        calls[2].hang_up().await;
        alice.next_in(&calls[0], |event| *event == Event::Left(id("control"))).await;
        for (person, call) in [&mut alice, &mut bob, &mut control].into_iter().zip(&calls) {
            call.hang_up().await;
            person.ended(call).await;
        }
    }
    assert!(hosts.len() == 12 && (0..3).all(|place| hosts.contains(&place)), "{hosts:?}");
    wait_until_idle(&[&a, &b, &c]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn two_nodes_that_start_a_groups_call_at_the_same_moment_end_up_with_one() {
    if !has_own_network() {
        return;
    }
    let all = groups("room", "chat") + &groups("crew", "prearranged") + "[[aliases]]";
    let (site, redis) =
        Site::of_lab(&[CLEAR, ("[[aliases]]", &all), ("contact = ", "password = 'x'\n#"), ("node = 'c'", "")]);
    let [a, b, c] = site.three_nodes();
    let (mut alice, mut bob) = (a.log_on("alice").await, b.log_on("bob").await);
    for person in [&alice, &bob] {
        person.client.affiliate(McVideo, (0..12).map(|number| id(&format!("crew{number}")))).await.unwrap();
    }
    for (name, options) in [("crew", prearranged as fn(&str) -> _), ("room", chat)] {
        for group in (0..12).map(|number| format!("{name}{number}")) {
            let placed = tokio::join!(alice.client.call(options(&group)), bob.client.call(options(&group)));
            let calls = [placed.0.unwrap(), placed.1.unwrap()];
            let calls = [settled(&mut alice, &calls[0]).await, settled(&mut bob, &calls[1]).await];
            alice.show(&calls[0], &mut [&mut bob]).await;
            bob.show(&calls[1], &mut [&mut alice]).await;
            assert_eq!(hosts_of(&redis, &group).len(), 1, "{group}");
            tokio::join!(calls[0].hang_up(), calls[1].hang_up());
            wait_until_idle(&[&a, &b, &c]);
        }
    }
}

/// Waits until the user's own call connects. That call replaces any invitation that crossed with its INVITE.
async fn settled(person: &mut Person, call: &callout::Call) -> callout::Call {
    person.next_in(call, |event| *event == Event::Connected).await;
    call.clone()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn alerts_emergencies_limits_and_added_users_hold_at_every_node() {
    if !has_own_network() {
        return;
    }
    let limit = ("max-private-calls = 4", "max-private-calls = 1");
    let (site, redis) = Site::of_lab(&[CLEAR, limit]);
    let [a, b, c] = site.three_nodes();
    let (mut alice, mut bob, mut control) = (a.log_on("alice").await, b.log_on("bob").await, c.log_on("control").await);
    let (group, nodes) = (id("fire-north"), [&a, &b, &c]);
    let wait_for_alarms = |count| wait_until("all agree", || nodes.iter().all(|it| it.get("alerts")["total"] == count));

    alice.client.alert(AlertOptions::to_group(McVideo, group.clone())).await.unwrap();
    assert_eq!(next_alert(&mut control.events).await.user, id("alice"));
    wait_for_alarms(1);
    bob.client.affiliate(McVideo, [group.clone()]).await.unwrap();
    assert_eq!(next_alert(&mut bob.events).await.user, id("alice"));

    alice.client.call(prearranged("fire-north").emergency()).await.unwrap();
    let calls = [alice.connected().await, bob.connected().await, control.connected().await];
    assert!(calls.iter().all(|call| call.urgency() == Urgency::Emergency));
    wait_for_alarms(2);
    // Cancel from a node that does not control the call.
    let canceller = if hosts_of(&redis, "fire-north") == [1] { &control } else { &bob };
    canceller
        .client
        .cancel_alert(AlertOptions::to_group(McVideo, group).originated_by(id("alice")).and_emergency())
        .await
        .unwrap();
    wait_for_alarms(0);
    wait_until("the call follows", || nodes.iter().all(|node| node.get("status")["calls_urgent"] == 0));
    tokio::join!(calls[0].hang_up(), calls[1].hang_up(), calls[2].hang_up());
    wait_until_idle(&nodes);

    a.ctl("user add dave profile=responder public-identity=dave@ims.example.org password=dave-in-the-lab", 0);
    wait_until("all have dave", || nodes.iter().all(|node| node.get("status")["users"] == 5));
    let mut daves = [b.log_on("dave").await, c.log_on("dave").await];
    let first = daves[0].client.call(to(McPtt, "alice")).await.unwrap();
    daves[0].connected().await;
    let mut is_refused = async || {
        let call = daves[1].client.call(to(McPtt, "control")).await.unwrap();
        let outcome = daves[1].next_in(&call, |event| matches!(event, Event::Connected | Event::Ended(_))).await;
        call.hang_up().await;
        wait_until("c has no call", || c.get("status")["calls_active"] == 0);
        matches!(outcome, Event::Ended(EndReason::Refused(refusal)) if refusal.status() == 486)
    };
    tokio::time::timeout(PATIENCE, async { while !is_refused().await {} }).await.unwrap();
    first.hang_up().await;
    tokio::time::timeout(PATIENCE, async { while is_refused().await {} }).await.unwrap();

    c.ctl("user remove dave", 0);
    wait_until("none has dave", || nodes.iter().all(|node| node.get("bindings?search=dave")["total"] == 0));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn a_running_call_keeps_its_node_when_the_one_that_the_hash_names_comes_back() {
    if !has_own_network() {
        return;
    }
    let (site, redis) = Site::of_lab(&[CLEAR, ("[[aliases]]", &(groups("room", "chat") + "[[aliases]]"))]);
    let [a, b, mut c] = site.three_nodes();
    let (mut alice, mut bob) = (a.log_on("alice").await, b.log_on("bob").await);
    let room = room_of(2, &mut alice, &redis).await;
    c.server.signal(Signal::SIGTERM);
    c.server.wait_for("calls_active=");
    alice.client.call(chat(&room)).await.unwrap();
    let own = alice.connected().await;

    c.restart();
    wait_until_all_are_up(&[&a, &b, &c]);
    let mut carol = c.log_on("carol").await;
    for person in [&mut bob, &mut carol] {
        person.client.call(chat(&room)).await.unwrap();
        person.connected().await;
    }
    alice.show(&own, &mut [&mut bob, &mut carol]).await;
    assert!(matches!(hosts_of(&redis, &room)[..], [0 | 1]));
}

/// Finds a chat group whose calls the node with this index controls, by calling each group in turn.
pub async fn room_of(place: usize, person: &mut Person, redis: &crate::redis::Redis) -> String {
    for room in (0..12).map(|number| format!("room{number}")) {
        person.client.call(chat(&room)).await.unwrap();
        let call = person.connected().await;
        wait_until("it is in Redis", || !hosts_of(redis, &room).is_empty());
        let hosts = hosts_of(redis, &room);
        call.hang_up().await;
        person.ended(&call).await;
        wait_until("it has ended", || hosts_of(redis, &room).is_empty());
        if hosts == [place] {
            return room;
        }
    }
    panic!("no room hashes to node {place}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Kamailio, Redis, iproute2 and namespaces"]
async fn kamailios_dispatcher_spreads_the_users_and_they_call_each_other() {
    if !has_own_network() {
        return;
    }
    let (site, _redis) = Site::of_lab(&[("\"192.0.2.1\"", "'192.0.2.2'")]);
    let [a, _b, _c] = site.three_nodes();
    for name in ["dispatcher.cfg", "dispatcher.list"] {
        std::fs::copy(format!("{}/docs/cluster/{name}", env!("CARGO_MANIFEST_DIR")), a.path(name)).unwrap();
    }
    let mut kamailio = a.run("kamailio -f dispatcher.cfg -w . -DD -E -Y .");
    kamailio.stop_with(Signal::SIGTERM);
    wait_for_listener("udp", 5060);
    let mut people = Vec::new();
    for name in ["alice", "bob", "carol"] {
        people.push(a.log_on_with(name, |it| (it.server, it.listen) = (address(2, 5060), Some(address(1, 0)))).await);
    }
    let bindings = a.get("bindings");
    let holders = Vec::from_iter(bindings["items"].as_array().unwrap().iter().map(|binding| &binding["node"]));
    assert!(holders.iter().any(|holder| *holder != holders[0]), "{bindings}");
    let [alice, bob, carol] = &mut people[..] else { unreachable!() };
    alice.client.call(CallOptions::adhoc(McVideo, [id("bob"), id("carol")])).await.unwrap();
    let call = alice.connected().await;
    alice.show(&call, &mut [bob, carol]).await;
    call.end_for_all().await.unwrap();
    for person in [bob, carol] {
        until!(person.events, Event::Ended(_));
    }
}
