//! The traffic of a group call grows in proportion to the size of the group, and no faster.

use std::net::{Ipv4Addr, SocketAddr};

use callout::Service::{self, McPtt, McVideo};
use callout::internals::wire::sip::{Header, Method};

use super::adhoc::ADHOC;
use super::world;
use crate::clients::{SECOND, SHORT_WAIT};
use crate::script::{Script, body_of, resource_list, to_wire};
use crate::scripted::{PORT, label, script};
use crate::world::SERVER;

/// Sets up an ad hoc group call in which all members answer within a second and subscribe to the conference event at
/// once. Returns the number of packets that the controlling server has sent.
fn count_setup_packets(service: Service, size: u16) -> usize {
    let members = Vec::from_iter((0..size).map(|number| {
        let address = SocketAddr::from((Ipv4Addr::from_bits(0x0a00_0001 + u32::from(number)), 5060));
        Script::new(format!("m{number}").leak(), address, service)
    }));
    let user = |Script { name, address, .. }: &Script| {
        format!(
            "[[users]]\nid = 'sip:{name}@mc.example.org'\npublic-identity = 'sip:{name}@ims.example.org'\n\
             profile = 'responder'\ncontact = 'sip:{name}@{address}'\n"
        )
    };
    let users = members.iter().map(user).collect::<String>() + "[[users]]";
    let mut world = world(&[("[[users]]", &users), ("\"192.0.2.0/25\"", "['192.0.2.0/25', '10.0.0.0/8']")]);
    let mut alice = script("alice", service);
    let names = Vec::from_iter(members.iter().map(|member| member.name));
    let invite = alice.group_invite(
        ADHOC,
        "",
        &alice.sdp(PORT, Some("mc_granted;mc_implicit_request")),
        &[resource_list(&names)],
    );
    world.send_sip(&alice, &invite);

    let invites = Vec::from_iter(members.iter().map(|member| world.receive_one(member)));
    for (member, invite) in members.iter().zip(&invites) {
        world.send(
            member.address,
            SERVER,
            to_wire(&member.response(invite, "200 OK", "", &member.sdp(PORT, Some("mc_queueing")))),
        );
        let session = invite.header(Header::Contact).unwrap()[1..].split('>').next().unwrap();
        let subscribe = member.clone().with_parts(
            "SUBSCRIBE",
            "Event: conference\nExpires: 4294967295\n",
            "",
            &[member.info_part("")],
        );
        let psi = format!("sip:{}@mc.example.org", service.to_string().to_lowercase());
        world.send(member.address, SERVER, to_wire(&subscribe.replacen(&psi, session, 1)));
        world.run(SECOND / 4 / u32::from(size));
    }
    let mut rosters = vec![String::new(); members.len()];
    for _ in 0..25 {
        for (member, roster) in members.iter().zip(&mut rosters) {
            for message in world.receive_sip(member) {
                assert!(["ACK", "200", "NOTIFY"].contains(&&*label(&message)), "{}", label(&message));
                if message.method() == Method::Notify {
                    *roster += &body_of(&message);
                    world.send(member.address, SERVER, to_wire(&member.response(&message, "200 OK", "", "")));
                }
            }
        }
        world.run(SHORT_WAIT);
    }
    let everyone = usize::from(size) + 1;
    assert!(rosters.iter().all(|roster| roster.matches("<user ").count() == everyone), "each hears of each once");
    world.sent.iter().filter(|packet| packet.from.ip() == world.controller.settings.listeners[0].address.ip()).count()
}

#[test]
fn invitations_grants_and_notifications_are_in_proportion_to_the_group() {
    for service in [McVideo, McPtt] {
        let [small, large] = [20, 200].map(|size| count_setup_packets(service, size));
        assert!(small < 20 * 12 && large < 200 * 12, "{small} and {large} packets");
    }
}
