//! The gateway's policy, topology hiding and loop detection.

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Action, AlertAction, GroupAction, MediaAction};
use callout::{AlertOptions, CallOptions};

use super::Joint::{Direct, Gateways};
use super::Place::{Fire, FireGateway, Police, PoliceGateway};
use super::{id, systems, to};
use crate::clients::{SECOND, picture};
use crate::groups::crew;

const OTHER: &str = "[partners.other]";

#[test]
fn policy_refuses_with_179_on_the_way_out_and_with_180_on_the_way_in() {
    for (limit, allowed) in [("allow = ['group-calls']", crew(McVideo)), ("services = 'mcvideo'", to(McVideo, "bob"))] {
        for (joint, place, code) in
            [(Gateways, FireGateway, 179), (Gateways, PoliceGateway, 180), (Direct, Fire, 179), (Direct, Police, 180)]
        {
            let mut world = systems(joint, &[(place, OTHER, &format!("{OTHER}\n{limit}"))]);
            for options in [to(McPtt, "bob"), CallOptions::adhoc(McPtt, [id("bob")])] {
                world.dial("alice", options);
                let story = world.story("alice");
                assert!(story.contains(&format!("403 Forbidden, warning \"{code} ")), "{place:?}: {story}");
            }
            world.join_crew("bob", McVideo);
            world.dial("alice", allowed.clone());
            assert_eq!(world.present(&["alice", "bob"]), "alice bob");
            world.assert_calls_leave_nothing();
        }
    }
}

#[test]
fn no_inner_address_passes_between_the_gateways() {
    let mut world = systems(Gateways, &[]);
    world.join_crew("bob", McVideo);
    world.dial("bob", crew(McVideo).emergency_with_alert().request_to_send());
    world.manage("bob", GroupAction::Follow);
    for number in 0..10 {
        world.media("bob", MediaAction::Send(picture(number)));
        world.run(SECOND);
    }
    world.does("bob", Action::HangUp);
    world.alert("bob", AlertAction::Cancel, AlertOptions::to_group(McVideo, id("crew")).and_emergency());
    world.dial("carol", CallOptions::adhoc(McPtt, ["bob", "dave"].map(id)));
    world.dial("dave", to(McPtt, "nobody"));
    world.assert_calls_leave_nothing();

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
fn a_route_that_leads_back_ends_with_482() {
    // Each gateway routes the requests for rail to the other gateway.
    let via_other = "[partners.rail]\ndomains = 'rail.example.org'\nvia = 'other'\n[partners.other]";
    let mut world = systems(Gateways, &[Fire, FireGateway, PoliceGateway].map(|place| (place, OTHER, via_other)));
    world.dial("alice", CallOptions::new(McPtt, "sip:zed@rail.example.org".parse().unwrap()));
    assert!(world.story("alice").contains("482 Loop Detected"));
    world.assert_nothing_is_left();
}
