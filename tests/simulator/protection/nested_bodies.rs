//! Protection of bodies that are nested in other bodies, which other vendors' products may send.

use callout::Service::McPtt;
use callout::internals::security::SecurityContext;
use callout::internals::wire::multipart::{self, Part};
use callout::internals::wire::refer::ReferRequest;
use callout::internals::wire::sip::{Content, Header, Message};

use super::world;
use crate::clients::{SECOND, private_call_to};
use crate::groups::mc_id;
use crate::world::World;

fn security_context_of(world: &World, fixed_position: &str) -> SecurityContext {
    world.node.state.configured_security.get(&mc_id(fixed_position)).unwrap().clone()
}

fn protect(security: &SecurityContext, parts: Vec<Part>) -> Vec<Part> {
    security.protect(&Content::new().parts(parts)).bodies().to_vec()
}

fn any_part_contains(parts: &[Part], text: &str) -> bool {
    parts.iter().any(|part| String::from_utf8_lossy(&part.content).contains(text))
}

#[test]
fn xml_within_a_multipart_body_does_not_leave_in_clear() {
    let mut world = world(&["carol", "dave"], |_| ());
    world.dial("carol", private_call_to(McPtt, "dave"));
    let security = security_context_of(&world, "carol");
    let mut invite = Message::parse(world.last_sent("carol", "INVITE").bytes.into()).unwrap();
    security.unprotect(&mut invite).unwrap();
    let nested = vec![multipart::join(&multipart::parts_of(&invite).unwrap()).unwrap()];
    let entry = "uri=\"sip:dave@mc.example.org";
    assert!(any_part_contains(&nested, entry));

    let sent = protect(&security, nested);
    assert!(!any_part_contains(&sent, entry));
    let decrypted = security.unprotect_parts(sent, Default::default()).unwrap();
    assert!(any_part_contains(&Vec::from_iter(decrypted.into_iter().map(|decrypted| decrypted.part)), entry));
}

#[test]
fn the_bodies_in_a_refers_uri_may_have_protection_of_their_own() {
    let mut world = world(&["carol", "dave"], |config| config.pre_established = 1);
    world.drop_containing = Some("REFER sip");
    world.dial("carol", private_call_to(McPtt, "dave"));
    let (refer, security) = (world.last_sent("carol", "REFER"), security_context_of(&world, "carol"));
    let mut message = Message::parse(refer.bytes.clone().into()).unwrap();
    security.unprotect(&mut message).unwrap();
    let list_id = message.uri_in(Header::ReferTo).unwrap().strip_prefix("cid:").unwrap();
    let referral = ReferRequest::parse(&message, McPtt).unwrap();
    let bodies_with = |inner: Vec<Part>| {
        let referral =
            ReferRequest { parts: inner, targets: referral.targets.clone(), headers: referral.headers.clone() };
        protect(&security, referral.to_content(list_id).bodies().to_vec())
    };
    world.drop_containing = None;

    let foreign = bodies_with(protect(&security_context_of(&world, "dave"), referral.parts.clone()));
    assert_eq!(world.forge(&refer, |parts| *parts = foreign), "403/139");
    assert!(world.calls_of("dave").is_empty());
    let own = bodies_with(protect(&security, referral.parts.clone()));
    assert_eq!(world.forge(&refer, |parts| *parts = own), "200");
    world.run(SECOND / 10);
    assert_eq!(world.calls_of("dave").len(), 1);
}
