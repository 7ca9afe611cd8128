//! Protection of bodies that are nested in other bodies, which other vendors' products may send.

use callout::Service::McPtt;
use callout::internals::security::hop::Shield;
use callout::internals::wire::multipart::{self, Part};
use callout::internals::wire::referral::Referral;
use callout::internals::wire::sip::{Content, Message, Name};

use super::world;
use crate::clients::{SECOND, to};
use crate::groups::id;
use crate::world::World;

fn shield_of(world: &World, fixed_position: &str) -> Shield {
    world.node.directory().shields.get(&id(fixed_position)).unwrap().clone()
}

fn sealed(shield: &Shield, parts: Vec<Part>) -> Vec<Part> {
    shield.seal(&Content::new().parts(parts)).bodies().to_vec()
}

fn mention(parts: &[Part], text: &str) -> bool {
    parts.iter().any(|part| String::from_utf8_lossy(&part.content).contains(text))
}

#[test]
fn xml_within_a_multipart_body_does_not_leave_in_clear() {
    let mut world = world(&["carol", "dave"], |_| ());
    world.dial("carol", to(McPtt, "dave"));
    let shield = shield_of(&world, "carol");
    let mut invite = Message::parse(world.last_sent("carol", "INVITE").bytes.into()).unwrap();
    shield.open(&mut invite).unwrap();
    let nested = vec![multipart::join(&multipart::parts_of(&invite).unwrap()).unwrap()];
    let entry = "uri=\"sip:dave@mc.example.org";
    assert!(mention(&nested, entry));

    let sent = sealed(&shield, nested);
    assert!(!mention(&sent, entry));
    let opened = shield.open_parts(sent, Default::default()).unwrap();
    assert!(mention(&Vec::from_iter(opened.into_iter().map(|opened| opened.part)), entry));
}

#[test]
fn the_bodies_in_a_refers_uri_may_have_protection_of_their_own() {
    let mut world = world(&["carol", "dave"], |config| config.pre_established = 1);
    world.drops = Some("REFER sip");
    world.dial("carol", to(McPtt, "dave"));
    let (refer, shield) = (world.last_sent("carol", "REFER"), shield_of(&world, "carol"));
    let mut message = Message::parse(refer.bytes.clone().into()).unwrap();
    shield.open(&mut message).unwrap();
    let list_id = message.uri_in(Name::ReferTo).unwrap().strip_prefix("cid:").unwrap();
    let referral = Referral::read(&message, McPtt).unwrap();
    let bodies_with = |inner: Vec<Part>| {
        let referral = Referral { parts: inner, targets: referral.targets.clone(), headers: referral.headers.clone() };
        sealed(&shield, referral.to_content(list_id).bodies().to_vec())
    };
    world.drops = None;

    let foreign = bodies_with(sealed(&shield_of(&world, "dave"), referral.parts.clone()));
    assert_eq!(world.forge(&refer, |parts| *parts = foreign), "403/139");
    assert!(world.calls_of("dave").is_empty());
    let own = bodies_with(sealed(&shield, referral.parts.clone()));
    assert_eq!(world.forge(&refer, |parts| *parts = own), "200");
    world.run(SECOND / 10);
    assert_eq!(world.calls_of("dave").len(), 1);
}
