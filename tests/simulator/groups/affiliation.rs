//! Affiliations and functional aliases.

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Agent, Output, Publication};
use callout::internals::wire::sip::Header;
use callout::internals::wire::xml::presence::MembershipKind;
use callout::{CallOptions, Identity, Update};

use super::{CREW, DAVE_REGISTERS, adhoc, crew, mc_id, world, world_with_clients};
use crate::clients::{SECOND, SHORT_WAIT, private_call_to};
use crate::registrar::with_password;
use crate::script::body_of;
use crate::scripted::{label, script};
use crate::world::World;

impl World {
    /// The affiliations or functional aliases of which the client was last notified.
    pub fn last_notified(&mut self, name: &str, wanted: MembershipKind) -> Option<Vec<Identity>> {
        self.take_outputs(name).into_iter().rev().find_map(|output| match output {
            Output::Update(Update::Affiliations(_, ids)) if wanted == MembershipKind::Groups => Some(ids),
            Output::Update(Update::Aliases(_, ids)) if wanted == MembershipKind::Aliases => Some(ids),
            _ => None,
        })
    }

    fn is_refused(&mut self, name: &str) -> bool {
        self.take_outputs(name).iter().any(|output| matches!(output, Output::Completed(_, Err(_))))
    }
}

#[test]
fn a_device_is_affiliated_only_to_its_groups_within_its_limit_and_until_it_deregisters() {
    let mut world = world_with_clients(
        &[DAVE_REGISTERS, ("responder = { ", "responder = { max-affiliations = 1, ")],
        &["alice", "bob"],
        |_| (),
    );
    world.register("dave", with_password).unwrap();
    world.publish_presence("dave", McPtt, MembershipKind::Groups, &["station", "nothing"]);
    assert_eq!(world.last_notified("dave", MembershipKind::Groups), Some(vec![mc_id("station")]));
    world.publish_presence("dave", McPtt, MembershipKind::Groups, &["crew", "station"]);
    assert_eq!(
        world.last_notified("dave", MembershipKind::Groups),
        Some(vec![mc_id("station")]),
        "what it has comes first"
    );
    world.publish_presence("dave", McPtt, MembershipKind::Groups, &["crew"]);
    world.dial("alice", crew(McVideo));
    assert_eq!(world.calls_of("dave").len(), 0, "each service has its own");

    world.with_agent("dave", Agent::close);
    world.run(SHORT_WAIT);
    world.remove_client("dave");
    world.register("dave", with_password).unwrap();
    world.dial("alice", crew(McPtt));
    assert_eq!(world.calls_of("dave").len(), 0);
}

#[test]
fn implicit_affiliations_apply_from_registration() {
    let implicit = ("responder = { ", "responder = { implicit-affiliations = ['sip:crew@mc.example.org'], ");
    let mut world = world_with_clients(&[DAVE_REGISTERS, implicit], &["alice", "bob"], |_| ());
    world.dial("alice", crew(McPtt));
    world.register("dave", with_password).unwrap();
    world.run(SECOND * 2);
    assert_eq!(world.calls_of("dave").len(), 1, "by late entry");
}

#[test]
fn a_publish_for_another_user_needs_the_right_and_is_followed_by_a_notify() {
    let right = ("dispatcher = { ", "dispatcher = { allow-request-to-affiliate-other-users = true, ");
    let mut world = world(&[DAVE_REGISTERS, right]);
    world.register("dave", with_password).unwrap();
    let about_dave = "<@-request-uri><@URI>sip:dave@mc.example.org</@URI></@-request-uri>";
    let document = "Content-Type: application/pidf+xml\n\n<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" \
        xmlns:mc=\"urn:3gpp:ns:mcvideoPresInfo:1.0\" entity=\"sip:dave@mc.example.org\"><tuple id=\"any\"><status>\
        <mc:affiliation group=\"sip:crew@mc.example.org\"/></status></tuple><mc:p-id>first</mc:p-id></presence>";
    let client = world.node.state.bindings.of(&mc_id("dave"), world.now)[0].client_id.to_string();
    let (strangers, document) = (document.to_owned(), &*document.replace("any", &client));
    let send_request =
        |world: &mut World, script: &mut crate::script::Script, method, expires: &str, parts: &[String]| {
            let parts = [&[script.info_part(about_dave)], parts].concat();
            let request = script.with_parts(method, &format!("Event: presence\nExpires: {expires}\n"), "", &parts);
            world.send_sip(script, &request);
            world.receive_sip(script)
        };
    let [mut alice, mut control] = ["alice", "control"].map(|name| script(name, McVideo));
    assert_eq!(label(&send_request(&mut world, &mut alice, "PUBLISH", "4294967295", &[document.into()])[0]), "403");
    assert_eq!(label(&send_request(&mut world, &mut alice, "SUBSCRIBE", "4294967295", &[])[0]), "403");
    assert_eq!(label(&send_request(&mut world, &mut control, "PUBLISH", "4294967295", &[strangers])[0]), "404");
    let too_brief = &send_request(&mut world, &mut control, "PUBLISH", "3600", &[document.into()])[0];
    assert_eq!((label(too_brief), too_brief.header(Header::MinExpires)), ("423".into(), Some("4294967295")));

    for (method, parts, is_affiliated) in [("SUBSCRIBE", vec![], false), ("PUBLISH", vec![document.into()], true)] {
        let mut received = send_request(&mut world, &mut control, method, "4294967295", &parts);
        received.sort_by_key(label);
        assert_eq!(Vec::from_iter(received.iter().map(label)), ["200", "NOTIFY"]);
        let body = body_of(&received[1]);
        assert_eq!(
            ["group=\"sip:crew@mc.example.org\" status=\"affiliated\"", ">first<"].map(|text| body.contains(text)),
            [is_affiliated; 2]
        );
        world.respond(&control, &received[1], "200 OK", "", "");
    }
}

#[test]
fn a_call_to_an_alias_reaches_whoever_holds_it() {
    let by_hand = private_call_to(McPtt, "chief");
    for options in [CallOptions::to_alias(McPtt, mc_id("chief")), by_hand, adhoc(McPtt, &["chief"])] {
        let mut world = world_with_clients(&[], &CREW, |_| ());
        world.dial("carol", options.clone());
        assert!(world.event_summary("carol").contains("403 Forbidden, warning \"145"));
        world.publish_presence("bob", McPtt, MembershipKind::Aliases, &["chief"]);
        world.dial("carol", options);
        assert_eq!(world.users_in_calls(&CREW), "bob carol");
    }
}

#[test]
fn only_listed_users_activate_an_alias_and_a_takeover_needs_the_right() {
    let right = ("responder = { ", "responder = { allow-takeover-functional-alias-other-user = true, ");
    let [held, open] = ["max-holders = 1", "max-holders = 1\nallow-takeover = true"].map(|text| ("# chief", text));
    for (edits, is_taken) in [(&[open, right][..], true), (&[open], false), (&[held, right], false)] {
        let mut world = world_with_clients(edits, &CREW, |_| ());
        for (name, is_refused) in [("carol", true), ("alice", false), ("bob", true)] {
            world.publish_presence(name, McPtt, MembershipKind::Aliases, &["chief"]);
            assert_eq!(world.is_refused(name), is_refused, "{name}");
        }
        world.publish(
            "bob",
            McPtt,
            Publication::Presence { topic: MembershipKind::Aliases, ids: vec![mc_id("chief")], takes_over: true },
        );
        assert_eq!(world.is_refused("bob"), !is_taken);
        assert_eq!(world.last_notified("alice", MembershipKind::Aliases), is_taken.then(Vec::new));
    }
}

#[test]
fn a_client_restores_its_affiliations_although_its_first_publish_is_lost() {
    let mut world = world_with_clients(&[DAVE_REGISTERS], &["alice", "bob"], |_| ());
    world.register("dave", with_password).unwrap();
    world.publish_presence("dave", McPtt, MembershipKind::Groups, &["crew"]);
    // The server loses dave's binding. dave's client learns of the loss from a response with warning 141.
    world.node.state.bindings.change(&mc_id("dave"), world.now, |bindings| bindings.clear());
    world.drop_containing = Some("x0:affiliation group");
    world.dial("dave", private_call_to(McPtt, "erin"));
    world.run(SECOND * 35);
    world.drop_containing = None;
    world.run(SECOND * 10);
    world.dial("alice", crew(McPtt));
    assert_eq!(world.calls_of("dave").len(), 1);
}
