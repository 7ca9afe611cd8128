//! Tests that an operator's command at one node bars a user at every node.

use super::calls::chat;
use super::{Cluster, groups};
use crate::lab::{enter_network_namespace, wait_until};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, iproute2 and namespaces"]
async fn a_user_is_disabled_and_a_device_is_deregistered_from_another_node() {
    if !enter_network_namespace() {
        return;
    }
    let (site, _redis) = Cluster::of_lab(&[("[[aliases]]", &(groups("room", "chat") + "[[aliases]]"))]);
    let [a, b, c] = site.three_nodes();
    let (mut alice, mut control) = (a.register("alice").await, c.register("control").await);
    // Use six groups, so that each command meets calls that different nodes control.
    for (number, command) in ["disable", "log-off"].into_iter().cycle().take(6).enumerate() {
        let (mut bob, room) = (b.register("bob").await, chat(&format!("room{number}")));
        let mut calls = Vec::new();
        for person in [&mut alice, &mut bob, &mut control] {
            person.client.call(room.clone()).await.unwrap();
            calls.push(person.connected().await);
        }
        a.ctl(&format!("user {command} bob"), 0);
        bob.ended(&calls[1]).await;
        alice.transmit_to(&calls[0], &mut [&mut control]).await;
        wait_until("no node has bob's device", || {
            [&a, &b, &c].iter().all(|node| node.get("bindings?search=bob")["total"] == 0)
        });
        assert_eq!(b.get("users/sip:bob@mc.example.org")["is_disabled"], command == "disable");

        drop(bob);
        c.ctl("user enable bob", 0);
        wait_until("bob is enabled", || {
            [&a, &b].iter().all(|node| node.get("users/sip:bob@mc.example.org")["is_disabled"] == false)
        });
        for (person, call) in [(&mut alice, &calls[0]), (&mut control, &calls[2])] {
            call.hang_up().await;
            person.ended(call).await;
        }
    }
}
