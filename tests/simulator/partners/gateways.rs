//! The gateway's policy, topology hiding and loop detection.

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Action, AlertAction, GroupAction, MediaAction};
use callout::{AlertOptions, CallOptions};

use super::Server::{Fire, FireGateway, Police, PoliceGateway};
use super::Topology::{Direct, Gateways};
use super::{mc_id, systems, to};
use crate::clients::{SECOND, video_frame};
use crate::groups::crew;

const OTHER: &str = "[partners.other]";

#[test]
fn policy_refuses_with_179_on_the_way_out_and_with_180_on_the_way_in() {
    for (limit, allowed) in [("allow = ['group-calls']", crew(McVideo)), ("services = 'mcvideo'", to(McVideo, "bob"))] {
        for (topology, server, code) in
            [(Gateways, FireGateway, 179), (Gateways, PoliceGateway, 180), (Direct, Fire, 179), (Direct, Police, 180)]
        {
            let mut world = systems(topology, &[(server, OTHER, &format!("{OTHER}\n{limit}"))]);
            for options in [to(McPtt, "bob"), CallOptions::adhoc(McPtt, [mc_id("bob")])] {
                world.dial("alice", options);
                let summary = world.event_summary("alice");
                assert!(summary.contains(&format!("403 Forbidden, warning \"{code} ")), "{server:?}: {summary}");
            }
            world.affiliate_to_crew("bob", McVideo);
            world.dial("alice", allowed.clone());
            assert_eq!(world.users_in_calls(&["alice", "bob"]), "alice bob");
            world.hang_up_and_assert_servers_are_empty();
        }
    }
}

#[test]
fn no_internal_address_passes_between_the_gateways() {
    let mut world = systems(Gateways, &[]);
    world.affiliate_to_crew("bob", McVideo);
    world.dial("bob", crew(McVideo).emergency_with_alert().request_to_send());
    world.group_action("bob", GroupAction::Subscribe);
    for number in 0..10 {
        world.media_action("bob", MediaAction::Send(video_frame(number)));
        world.run(SECOND);
    }
    world.act_in_latest_call("bob", Action::HangUp);
    world.alert("bob", AlertAction::Cancel, AlertOptions::to_group(McVideo, mc_id("crew")).and_emergency());
    world.dial("carol", CallOptions::adhoc(McPtt, ["bob", "dave"].map(mc_id)));
    world.dial("dave", to(McPtt, "nobody"));
    world.hang_up_and_assert_servers_are_empty();

    assert_eq!(world.methods_between(PoliceGateway, FireGateway), "ACK BYE INVITE MESSAGE OPTIONS PUBLISH SUBSCRIBE");
    let is_gateway = |end: std::net::SocketAddr| end.to_string().starts_with("203.");
    for packet in &world.sent {
        let text = String::from_utf8_lossy(&packet.bytes);
        if is_gateway(packet.from) && is_gateway(packet.to) {
            assert!(!text.contains("192.0.2.") && !text.contains("198.51.100."), "{text}");
        }
        let ends = [packet.from, packet.to].map(|end| end.ip().to_string());
        assert!(!["192.0.2.1", "198.51.100.1"].iter().all(|server| ends.contains(&server.to_string())), "not anchored");
    }
}

#[test]
fn a_routing_loop_ends_with_482() {
    // Each gateway routes the requests for rail to the other gateway.
    let via_other = "[partners.rail]\ndomains = 'rail.example.org'\nvia = 'other'\n[partners.other]";
    let mut world = systems(Gateways, &[Fire, FireGateway, PoliceGateway].map(|server| (server, OTHER, via_other)));
    world.dial("alice", CallOptions::new(McPtt, "sip:zed@rail.example.org".parse().unwrap()));
    assert!(world.event_summary("alice").contains("482 Loop Detected"));
    world.assert_nothing_is_left();
}
