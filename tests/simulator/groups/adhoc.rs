//! Each step of the ad hoc group call in TS 24.281 22.3.2.1.1 and 22.4.2.1.1, tested with scripted peers.

use std::time::Duration;

use callout::Service::{self, McPtt, McVideo};
use callout::internals::wire::sip::{Message, Name};
use callout::internals::wire::xml::presence::Topic;

use super::world;
use crate::script::{Script, body_of, list, media_address, multipart};
use crate::scripted::{PORT, label, script};
use crate::world::World;

pub const ADHOC: &str = "<session-type>adhoc</session-type>";
const IMPLICIT: &str = "mc_queueing;mc_granted;mc_implicit_request";

/// A reason to refuse an ad hoc group call from alice.
#[derive(Clone, Copy)]
enum Fault {
    Request(&'static str, &'static str),
    Config(&'static str, &'static str),
    Full,
}

use Fault::{Config, Full, Request};

/// Each fault with its expected response, in the order of the standard's steps.
const FAULTS: &[(Fault, &str)] = &[
    (Full, "500"),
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
    let mut invite =
        alice.group_invite(ADHOC, "", &alice.sdp(PORT, Some(IMPLICIT)), &[list(&["bob", "carol", "dave"])]);
    for fault in faults {
        match *fault {
            Config(from, to) => edits.push((from, to)),
            Full => edits.push(("max-calls = 64", "max-calls = 1")),
            Request(from, to) => invite = invite.replace(from, to),
        }
    }
    let mut world = world(&edits);
    let place = faults.iter().any(|fault| matches!(fault, Full)).then(|| world.take_the_last_place());
    world.say(&alice, &invite);
    let heard = [world.hear_labels(&alice), world.hear_labels(&bob)].concat().join(" ");
    drop(place);
    world.assert_nothing_is_left();
    heard
}

#[test]
fn each_refusal_is_given_and_wins_over_every_later_one() {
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
        (ADHOC.to_owned(), vec![list(&["alice"])]),
        (criteria("colour:red"), vec![]),
        (criteria("near:91,0,5"), vec![]),
        (criteria("organisation:nobody"), vec![]),
    ] {
        let (mut world, mut alice) = (world(&[]), script("alice", McVideo));
        let invite = alice.group_invite(&info, "", &alice.sdp(PORT, Some(IMPLICIT)), &parts);
        world.say(&alice, &invite);
        assert_eq!(world.hear_labels(&alice), ["403/187"], "{info}");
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
        let parts = [parts, &[list(&["bob", "carol"])]].concat();
        let invite = alice.group_invite(&format!("{ADHOC}{info}"), headers, &alice.sdp(PORT, Some(control)), &parts);
        self.say(&alice, &invite);
        let invites = members.each_mut().map(|member| {
            let invite = self.hear_one(member);
            member.enter(&invite);
            invite
        });
        Invited { alice, members, invites }
    }

    pub(super) fn accept(&mut self, member: &Script, invite: &Message) {
        self.respond(member, invite, "200 OK", "", &member.sdp(PORT, Some("mc_queueing")));
        assert_eq!(self.hear_labels(member), ["ACK"]);
    }
}

/// The text of the first XML element whose name is `name`, or else of the last element whose name ends in `-name`.
fn element(message: &Message, name: &str) -> Option<String> {
    let body = body_of(message);
    let inside = body[..body.find(&format!("</{name}>")).or_else(|| body.rfind(&format!("-{name}>")))?].rsplit('>');
    inside.map(|piece| piece.split('<').next().unwrap()).find(|text| !text.is_empty()).map(str::to_owned)
}

#[test]
fn each_member_is_invited_by_the_controlling_function() {
    for (service, prefix) in [(McVideo, "mcvideo"), (McPtt, "mcptt")] {
        let headers = "Answer-Mode: Manual\nPriv-Answer-Mode: Auto\nResource-Priority: mcpttp.0\n";
        let claim = "<@-calling-user-id><@URI>sip:control@mc.example.org</@URI></@-calling-user-id>";
        let Invited { invites, .. } = world(&[]).invite_two(service, (claim, headers), IMPLICIT, &[]);
        let group = element(&invites[0], "calling-group-id").unwrap();
        assert!(group.starts_with("sip:adhoc-"), "{group}");
        for (invite, name) in invites.iter().zip(["bob", "carol"]) {
            assert_eq!(
                [invite.header(Name::AnswerMode), invite.header(Name::PrivAnswerMode)],
                [Some("Auto"), None],
                "its own"
            );
            assert_eq!(invite.header(Name::ResourcePriority), Some("mcpttp.0"));
            assert_eq!(
                invite.header(Name::PAssertedIdentity).unwrap(),
                format!("<sip:{prefix}-controlling@mc.example.org>")
            );
            assert!(invite.header(Name::Contact).unwrap().contains("isfocus"));
            assert_eq!(
                ["session-type", "request-uri", "calling-user-id", "calling-group-id"]
                    .map(|name| element(invite, name).unwrap()),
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
    let Invited { mut alice, members: [bob, carol], invites } = world.invite_two(McVideo, ("", ""), IMPLICIT, &[]);
    assert!(world.hear(&alice).is_empty());
    let keys = bob.info("<MKFC-GKTPs><GKTP>secret</GKTP></MKFC-GKTPs>");
    let headers = "P-Answer-State: Confirmed\nContent-Type: multipart/mixed;boundary=b\n";
    world.respond(&bob, &invites[0], "200 OK", headers, &multipart(&bob.sdp(PORT, Some("mc_queueing")), &[keys]));

    let ok = world.hear_one(&alice);
    assert_eq!(label(&ok), "200");
    assert_eq!(
        [Name::PAnswerState, Name::PAssertedIdentity, Name::SessionExpires].map(|name| ok.header(name).unwrap()),
        ["Confirmed", "<sip:mcvideo@mc.example.org>", "1800;refresher=uac"]
    );
    let contact = ok.header(Name::Contact).unwrap();
    assert!(contact.contains(";gr=") && contact.contains("isfocus"), "{contact}");
    assert!(body_of(&ok).contains("mc_granted") && !body_of(&ok).contains("GKTP"));
    assert_eq!(element(&ok, "calling-group-id"), element(&invites[0], "calling-group-id"));
    alice.enter(&ok);
    world.acknowledge(&mut alice);
    world.accept(&carol, &invites[1]);
    assert!(world.hear(&alice).is_empty());
    world.run(Duration::from_secs(3600));
    world.assert_nothing_is_left();
}

#[test]
fn the_caller_gets_480_when_every_member_has_refused_or_stayed_silent() {
    let mut world = world(&[]);
    let Invited { alice, members: [bob, _], invites } = world.invite_two(McPtt, ("", ""), IMPLICIT, &[]);
    world.respond(&bob, &invites[0], "486 Busy Here", "", "");
    assert!(world.hear(&alice).is_empty());
    world.run(Duration::from_secs(33));
    assert_eq!(world.hear_labels(&alice)[0], "480");
    world.assert_nothing_is_left();
}

#[test]
fn a_cancel_reaches_every_member_that_rings() {
    let mut world = world(&[]);
    let Invited { mut alice, members, invites } = world.invite_two(McPtt, ("", ""), IMPLICIT, &[]);
    members.iter().zip(&invites).for_each(|(member, invite)| world.respond(member, invite, "180 Ringing", "", ""));
    assert_eq!(world.hear_labels(&alice), ["180"]);
    let cancel = alice.request("CANCEL", "", "");
    world.say(&alice, &cancel);
    assert_eq!(world.hear_labels(&alice), ["200 to CANCEL", "487"]);
    members.iter().for_each(|member| assert_eq!(world.hear_labels(member), ["CANCEL"]));
    world.assert_nothing_is_left();
}

#[test]
fn a_reliable_183_gets_a_prack() {
    let mut world = world(&[]);
    let Invited { members: [bob, _], invites, .. } = world.invite_two(McVideo, ("", ""), IMPLICIT, &[]);
    world.respond(&bob, &invites[0], "183 Session Progress", "Require: 100rel\nRSeq: 7\n", "");
    let prack = world.hear_one(&bob);
    assert_eq!((label(&prack), prack.header(Name::RAck)), ("PRACK".into(), Some("7 1 INVITE")));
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
            (None, None, IMPLICIT, None),
            (Some(111), None, IMPLICIT, Some("111")),
            (Some(111), Some(222), IMPLICIT, Some("222")),
            (Some(111), Some(222), "mc_queueing", None),
        ] {
            let (mut world, mut reporter) = (world(&[]), script("alice", service));
            if let Some(code) = reported {
                let message =
                    reporter.with_parts("MESSAGE", "", "", &[location(service, code)]).replace("-alice-1", "-report");
                world.say(&reporter, &message);
                assert_eq!(world.hear_labels(&reporter), ["200"]);
            }
            let parts = Vec::from_iter(own.map(|code| location(service, code)));
            let Invited { invites, .. } = world.invite_two(service, ("", ""), control, &parts);
            invites.iter().for_each(|invite| assert_eq!(element(invite, "longitude").as_deref(), expected));
        }
    }
}

#[test]
fn an_alias_goes_on_only_while_it_is_active() {
    let claim = "<anyExt><functional-alias-URI><@URI>sip:chief@mc.example.org</@URI></functional-alias-URI></anyExt>";
    for (held, expected) in [(&["chief"][..], Some("sip:chief@mc.example.org")), (&[], None)] {
        let mut world = world(&[]);
        world.add_client("alice", |_| ());
        [&["chief"], held].into_iter().for_each(|names| world.hold("alice", McVideo, Topic::Aliases, names));
        world.remove_client("alice");
        let Invited { invites, .. } = world.invite_two(McVideo, (claim, ""), IMPLICIT, &[]);
        assert_eq!(element(&invites[0], "functional-alias-URI").as_deref(), expected);

        let [mut alice, mut dave] = ["alice", "dave"].map(|name| script(name, McVideo));
        alice.call_id = "private".into();
        let invite = alice.private_invite("dave", claim, "", &alice.sdp(PORT, None)).replace("-alice-1", "-private");
        world.say(&alice, &invite);
        let invite = world.hear_one(&dave);
        dave.enter(&invite);
        assert_eq!(element(&invite, "functional-alias-URI").as_deref(), expected, "in a private call");
    }
}

#[test]
fn the_preconfigured_group_is_named_when_end_to_end_security_is_asked_for() {
    let asks = "<anyExt><end-to-end-security>true</end-to-end-security></anyExt>";
    for (info, expected) in [(asks, Some("sip:crew@mc.example.org")), ("", None)] {
        let mut world = world(&[("[adhoc]", "[adhoc]\npreconfigured-group = 'sip:crew@mc.example.org'")]);
        let Invited { invites, .. } = world.invite_two(McVideo, (info, ""), IMPLICIT, &[]);
        assert_eq!(element(&invites[0], "preconfigured-group-id").as_deref(), expected);
    }
}
