//! Each step of the ad hoc group call in TS 24.281 22.3.2.1.1 and 22.4.2.1.1, tested with scripted peers.

use std::time::Duration;

use callout::Service::{self, McPtt, McVideo};
use callout::Transport;
use callout::internals::sip::{Endpoint, UriTarget};
use callout::internals::wire::sip::{Header, Message};
use callout::internals::wire::xml::presence::MembershipKind;

use super::world;
use crate::script::{Script, body_of, media_address, multipart, resource_list};
use crate::scripted::{PORT, label, script};
use crate::world::World;

pub const ADHOC: &str = "<session-type>adhoc</session-type>";
const IMPLICIT_REQUEST: &str = "mc_queueing;mc_granted;mc_implicit_request";

/// A reason to refuse an ad hoc group call from alice.
#[derive(Clone, Copy)]
enum Fault {
    Request(&'static str, &'static str),
    Config(&'static str, &'static str),
    NoCallSlot,
}

use Fault::{Config, NoCallSlot, Request};

/// Each fault with its expected response, in the order of the standard's steps.
const FAULTS: &[(Fault, &str)] = &[
    (NoCallSlot, "500"),
    (Request("Identity: <sip:alice@", "Identity: <sip:frank@"), "404/141"),
    (Config("caller = { ", "caller = { barred-calls = ['adhoc'], "), "403/184"),
    (Request("a=rtpmap", "a=x-rtpmap"), "488"),
    (Config("caller = { ", "caller = { max-group-calls = 0, "), "486/103"),
    (Config("[calls]", "[calls]\nservices = []"), "404/142"),
    (Config("allow-adhoc-group-call = true }", "allow-adhoc-group-call = false }"), "403/185"),
    (Request("Accept-Contact:", "X-Accept-Contact:"), "403"),
    (Config("[adhoc]", "[adhoc]\nenabled = false"), "403/186"),
    (Config("[adhoc]", "[adhoc]\nmax-participants = 2"), "403/189"),
    (
        Request(
            "</session-type>",
            "</session-type><anyExt><call-participants-criteria>organisation:x</call-participants-criteria></anyExt>",
        ),
        "403/187",
    ),
];

/// Places the call with these faults. Returns the label of the response to alice, or `INVITE` if the call reaches bob.
fn outcome(service: Service, faults: &[Fault]) -> String {
    let mut edits = vec![
        ("[profiles]", "[profiles]\ncaller = { allow-adhoc-group-call = true }"),
        ("profile = 'responder'\ncontact = 'sip:alice", "profile = 'caller'\ncontact = 'sip:alice"),
    ];
    let (mut alice, bob) = (script("alice", service), script("bob", service));
    let mut invite = alice.group_invite(
        ADHOC,
        "",
        &alice.sdp(PORT, Some(IMPLICIT_REQUEST)),
        &[resource_list(&["bob", "carol", "dave"])],
    );
    for fault in faults {
        match *fault {
            Config(from, to) => edits.push((from, to)),
            NoCallSlot => edits.push(("max-calls = 64", "max-calls = 1")),
            Request(from, to) => invite = invite.replace(from, to),
        }
    }
    let mut world = world(&edits);
    let place = faults.iter().any(|fault| matches!(fault, NoCallSlot)).then(|| world.reserve_all_call_slots());
    world.send_sip(&alice, &invite);
    let received = [world.receive_labels(&alice), world.receive_labels(&bob)].concat().join(" ");
    drop(place);
    world.assert_nothing_is_left();
    received
}

#[test]
fn each_refusal_is_given_and_takes_precedence_over_every_later_step() {
    for service in [McVideo, McPtt] {
        assert_eq!(outcome(service, &[]), "INVITE");
        for (place, (fault, expected)) in FAULTS.iter().enumerate() {
            assert_eq!(outcome(service, &[*fault]), *expected);
            FAULTS[place + 1..]
                .iter()
                .for_each(|(later, _)| assert_eq!(outcome(service, &[*fault, *later]), *expected));
        }
    }
}

#[test]
fn a_call_for_nobody_or_by_unknown_criteria_gets_187() {
    let criteria =
        |text| format!("{ADHOC}<anyExt><call-participants-criteria>{text}</call-participants-criteria></anyExt>");
    for (info, parts) in [
        (ADHOC.to_owned(), vec![]),
        (ADHOC.to_owned(), vec![resource_list(&["alice"])]),
        (criteria("colour:red"), vec![]),
        (criteria("near:91,0,5"), vec![]),
        (criteria("organisation:nobody"), vec![]),
    ] {
        let (mut world, mut alice) = (world(&[]), script("alice", McVideo));
        let invite = alice.group_invite(&info, "", &alice.sdp(PORT, Some(IMPLICIT_REQUEST)), &parts);
        world.send_sip(&alice, &invite);
        assert_eq!(world.receive_labels(&alice), ["403/187"], "{info}");
    }
}

/// An ad hoc group call in which alice has invited bob and carol. Neither member has answered yet.
pub struct Invited {
    pub alice: Script,
    pub members: [Script; 2],
    pub invites: [Message; 2],
}

impl World {
    pub(super) fn invite_two(
        &mut self,
        service: Service,
        (info, headers): (&str, &str),
        control: &str,
        parts: &[String],
    ) -> Invited {
        let [mut alice, mut members @ ..] = ["alice", "bob", "carol"].map(|name| script(name, service));
        let parts = [parts, &[resource_list(&["bob", "carol"])]].concat();
        let invite = alice.group_invite(&format!("{ADHOC}{info}"), headers, &alice.sdp(PORT, Some(control)), &parts);
        self.send_sip(&alice, &invite);
        let invites = members.each_mut().map(|member| {
            let invite = self.receive_one(member);
            member.enter_dialog(&invite);
            invite
        });
        Invited { alice, members, invites }
    }

    pub(super) fn accept(&mut self, member: &Script, invite: &Message) {
        self.respond(member, invite, "200 OK", "", &member.sdp(PORT, Some("mc_queueing")));
        assert_eq!(self.receive_labels(member), ["ACK"]);
    }
}

/// The text of the first XML element whose name is `name`, or else of the last element whose name ends in `-name`.
fn element_text(message: &Message, name: &str) -> Option<String> {
    let body = body_of(message);
    let inside = body[..body.find(&format!("</{name}>")).or_else(|| body.rfind(&format!("-{name}>")))?].rsplit('>');
    inside.map(|piece| piece.split('<').next().unwrap()).find(|text| !text.is_empty()).map(str::to_owned)
}

#[test]
fn each_member_is_invited_by_the_controlling_function() {
    for (service, prefix) in [(McVideo, "mcvideo"), (McPtt, "mcptt")] {
        let headers = "Answer-Mode: Manual\nPriv-Answer-Mode: Auto\nResource-Priority: mcpttp.0\n";
        let claimed_identity = "<@-calling-user-id><@URI>sip:control@mc.example.org</@URI></@-calling-user-id>";
        let Invited { invites, .. } =
            world(&[]).invite_two(service, (claimed_identity, headers), IMPLICIT_REQUEST, &[]);
        let group = element_text(&invites[0], "calling-group-id").unwrap();
        assert!(group.starts_with("sip:adhoc-"), "{group}");
        for (invite, name) in invites.iter().zip(["bob", "carol"]) {
            assert_eq!(
                [invite.header(Header::AnswerMode), invite.header(Header::PrivAnswerMode)],
                [Some("Auto"), None],
                "its own"
            );
            assert_eq!(invite.header(Header::ResourcePriority), Some("mcpttp.0"));
            assert_eq!(
                invite.header(Header::PAssertedIdentity).unwrap(),
                format!("<sip:{prefix}-controlling@mc.example.org>")
            );
            assert!(invite.header(Header::Contact).unwrap().contains("isfocus"));
            assert_eq!(
                ["session-type", "request-uri", "calling-user-id", "calling-group-id"]
                    .map(|name| element_text(invite, name).unwrap()),
                ["adhoc", &format!("sip:{name}@mc.example.org"), "sip:alice@mc.example.org", &group]
            );
            assert!(body_of(invite).contains("AMR-WB/16000") && !body_of(invite).contains("resource-lists"));
            assert_eq!(media_address(invite, "audio").ip(), crate::world::SERVER.ip());
        }
    }
}

#[test]
fn the_caller_is_answered_and_granted_when_the_first_member_has_answered() {
    let mut world = world(&[]);
    let Invited { mut alice, members: [bob, carol], invites } =
        world.invite_two(McVideo, ("", ""), IMPLICIT_REQUEST, &[]);
    assert!(world.receive_sip(&alice).is_empty());
    let keys = bob.info_part("<MKFC-GKTPs><GKTP>secret</GKTP></MKFC-GKTPs>");
    let headers = "P-Answer-State: Confirmed\nContent-Type: multipart/mixed;boundary=b\n";
    world.respond(&bob, &invites[0], "200 OK", headers, &multipart(&bob.sdp(PORT, Some("mc_queueing")), &[keys]));

    let ok = world.receive_one(&alice);
    assert_eq!(label(&ok), "200");
    assert_eq!(
        [Header::PAnswerState, Header::PAssertedIdentity, Header::SessionExpires].map(|name| ok.header(name).unwrap()),
        ["Confirmed", "<sip:mcvideo@mc.example.org>", "1800;refresher=uac"]
    );
    let contact = ok.header(Header::Contact).unwrap();
    assert!(contact.contains(";gr=") && contact.contains("isfocus"), "{contact}");
    assert!(body_of(&ok).contains("mc_granted") && !body_of(&ok).contains("GKTP"));
    assert_eq!(element_text(&ok, "calling-group-id"), element_text(&invites[0], "calling-group-id"));
    alice.enter_dialog(&ok);
    world.send_ack(&mut alice);
    world.accept(&carol, &invites[1]);
    assert!(world.receive_sip(&alice).is_empty());
    world.run(Duration::from_secs(3600));
    world.assert_nothing_is_left();
}

#[test]
fn the_caller_gets_480_when_every_member_has_refused_or_stayed_silent() {
    let mut world = world(&[]);
    let Invited { alice, members: [bob, _], invites } = world.invite_two(McPtt, ("", ""), IMPLICIT_REQUEST, &[]);
    world.respond(&bob, &invites[0], "486 Busy Here", "", "");
    assert!(world.receive_sip(&alice).is_empty());
    world.run(Duration::from_secs(33));
    assert_eq!(world.receive_labels(&alice)[0], "480");
    world.assert_nothing_is_left();
}

#[test]
fn a_cancel_reaches_every_member_that_rings() {
    let mut world = world(&[]);
    let Invited { mut alice, members, invites } = world.invite_two(McPtt, ("", ""), IMPLICIT_REQUEST, &[]);
    members.iter().zip(&invites).for_each(|(member, invite)| world.respond(member, invite, "180 Ringing", "", ""));
    assert_eq!(world.receive_labels(&alice), ["180"]);
    let cancel = alice.request("CANCEL", "", "");
    world.send_sip(&alice, &cancel);
    assert_eq!(world.receive_labels(&alice), ["200 to CANCEL", "487"]);
    members.iter().for_each(|member| assert_eq!(world.receive_labels(member), ["CANCEL"]));
    world.assert_nothing_is_left();
}

#[test]
fn a_reliable_183_gets_a_prack() {
    let mut world = world(&[]);
    let Invited { members: [bob, _], invites, .. } = world.invite_two(McVideo, ("", ""), IMPLICIT_REQUEST, &[]);
    world.respond(&bob, &invites[0], "183 Session Progress", "Require: 100rel\nRSeq: 7\n", "");
    let prack = world.receive_one(&bob);
    assert_eq!((label(&prack), prack.header(Header::RAck)), ("PRACK".into(), Some("7 1 INVITE")));
}

fn location(service: Service, code: u32) -> String {
    let prefix = service.to_string().to_lowercase();
    format!(
        "Content-Type: application/vnd.3gpp.{prefix}-location-info+xml\n\n<location-info xmlns=\"urn:3gpp:ns:{prefix}LocationInfo:1.0\">\
         <Report ReportType=\"NonEmergency\"><CurrentLocation><CurrentCoordinate><longitude><threebytes>{code}</threebytes></longitude>\
         <latitude><threebytes>4000000</threebytes></latitude></CurrentCoordinate></CurrentLocation></Report></location-info>"
    )
}

#[test]
fn with_an_implicit_request_the_location_is_copied_or_taken_from_the_last_report() {
    for service in [McVideo, McPtt] {
        for (reported, own, control, expected) in [
            (None, None, IMPLICIT_REQUEST, None),
            (Some(111), None, IMPLICIT_REQUEST, Some("111")),
            (Some(111), Some(222), IMPLICIT_REQUEST, Some("222")),
            (Some(111), Some(222), "mc_queueing", None),
        ] {
            let (mut world, mut reporter) = (world(&[]), script("alice", service));
            if let Some(code) = reported {
                let message =
                    reporter.with_parts("MESSAGE", "", "", &[location(service, code)]).replace("-alice-1", "-report");
                world.send_sip(&reporter, &message);
                assert_eq!(world.receive_labels(&reporter), ["200"]);
            }
            let parts = Vec::from_iter(own.map(|code| location(service, code)));
            let Invited { invites, .. } = world.invite_two(service, ("", ""), control, &parts);
            invites.iter().for_each(|invite| assert_eq!(element_text(invite, "longitude").as_deref(), expected));
        }
    }
}

#[test]
fn a_functional_alias_is_passed_on_only_while_it_is_active() {
    let claimed_identity =
        "<anyExt><functional-alias-URI><@URI>sip:chief@mc.example.org</@URI></functional-alias-URI></anyExt>";
    for (held, expected) in [(&["chief"][..], Some("sip:chief@mc.example.org")), (&[], None)] {
        let mut world = world(&[]);
        world.add_client("alice", |_| ());
        [&["chief"], held]
            .into_iter()
            .for_each(|names| world.publish_presence("alice", McVideo, MembershipKind::Aliases, names));
        world.remove_client("alice");
        let Invited { invites, .. } = world.invite_two(McVideo, (claimed_identity, ""), IMPLICIT_REQUEST, &[]);
        assert_eq!(element_text(&invites[0], "functional-alias-URI").as_deref(), expected);

        let [mut alice, mut dave] = ["alice", "dave"].map(|name| script(name, McVideo));
        alice.call_id = "private".into();
        let invite =
            alice.private_invite("dave", claimed_identity, "", &alice.sdp(PORT, None)).replace("-alice-1", "-private");
        world.send_sip(&alice, &invite);
        let invite = world.receive_one(&dave);
        dave.enter_dialog(&invite);
        assert_eq!(element_text(&invite, "functional-alias-URI").as_deref(), expected, "in a private call");
    }
}

#[test]
fn the_preconfigured_group_is_named_when_end_to_end_security_is_asked_for() {
    let asks = "<anyExt><end-to-end-security>true</end-to-end-security></anyExt>";
    for (info, expected) in [(asks, Some("sip:crew@mc.example.org")), ("", None)] {
        let mut world = world(&[("[adhoc]", "[adhoc]\npreconfigured-group = 'sip:crew@mc.example.org'")]);
        let Invited { invites, .. } = world.invite_two(McVideo, (info, ""), IMPLICIT_REQUEST, &[]);
        assert_eq!(element_text(&invites[0], "preconfigured-group-id").as_deref(), expected);
    }
}

#[test]
fn the_invitation_of_a_member_fails_over_after_100_and_503() {
    let (mut world, mut alice) =
        (world(&[("bob@192.0.2.11:5060", "bob@consoles.example.org")]), script("alice", McVideo));
    let hosts = ["192.0.2.21:5060", "192.0.2.22:5060"].map(|host| Script::new("bob", host.parse().unwrap(), McVideo));
    let found = hosts.iter().map(|host| Endpoint { transport: Transport::Udp, address: host.address });
    world.node.state.resolved_hosts.insert(UriTarget::of("sip:consoles.example.org").unwrap(), found.collect());
    let invite = alice.group_invite(ADHOC, "", &alice.sdp(PORT, Some(IMPLICIT_REQUEST)), &[resource_list(&["bob"])]);
    world.send_sip(&alice, &invite);

    let first = world.receive_one(&hosts[0]);
    for status in ["100 Trying", "503 Unavailable"] {
        world.respond(&hosts[0], &first, status, "", "");
    }
    let second = world.receive_one(&hosts[1]);
    world.accept(&hosts[1], &second);
    assert_eq!(world.receive_labels(&alice), ["200"]);
}
