//! Calls by REFER: the steps of TS 24.281 10.2.2.3.1.2 (private call) and 22.3.2.2.1 (ad hoc group call).

use Fault::*;
use callout::Service::{self, McPtt, McVideo};
use callout::internals::wire::control::MessageKind::{Connect, Disconnect, TransmissionIdle};
use callout::internals::wire::control::session;
use callout::internals::wire::sip::{Header, Message};

use super::{ADHOC, PRIVATE, ScriptedSession, percent_encode, world};
use crate::clients::{SECOND, SHORT_WAIT, private_call_to};
use crate::groups::{DAVE_REGISTERS, mc_id};
use crate::script::{Script, body_of};
use crate::scripted::{PORT, label, script};
use crate::world::World;

type Edit = (&'static str, &'static str);

/// A reason to refuse a REFER, in the configuration or in the request.
#[derive(Clone, Copy)]
enum Fault {
    Config(Edit),
    Request(Edit),
    /// Another call has the only call slot.
    NoCallSlot,
    /// The caller has reached its limit of group calls.
    GroupCallLimit,
}

const UNKNOWN_CALLER: Fault = Request(("Identity: <sip:alice@", "Identity: <sip:stranger@"));
const SERVICE_NOT_HOSTED: Fault = Config(("[calls]", "[calls]\nservices = []"));
const FORCED_ANSWER: Fault = Request(("example.org?", "example.org?Priv-Answer-Mode=Auto&amp;"));

/// Each fault of a private call with its expected response, in the order of the standard's steps.
const PRIVATE_FAULTS: [(Fault, &str); 8] = [
    (NoCallSlot, "500"),
    (UNKNOWN_CALLER, "404/141"),
    (Request(("cid:list@", "cid:other@")), "403/145"),
    (SERVICE_NOT_HOSTED, "404/142"),
    (Config(("allow-private-call = true", "allow-private-call = false")), "403/107"),
    (Config(("allow-automatic-commencement = true", "allow-automatic-commencement = false")), "403/125"),
    (FORCED_ANSWER, "403/143"),
    (Config(("responder = { ", "responder = { private-call-list = 'sip:carol@mc.example.org', ")), "403/144"),
];
const ADHOC_FAULTS: [(Fault, &str); 6] = [
    (NoCallSlot, "500"),
    (UNKNOWN_CALLER, "404/141"),
    (Config(("responder = { ", "responder = { barred-calls = 'adhoc', ")), "403/184"),
    (GroupCallLimit, "486/103"),
    (SERVICE_NOT_HOSTED, "404/142"),
    (Config(("allow-adhoc-group-call = true", "allow-adhoc-group-call = false")), "403/185"),
];

fn outcome(service: Service, parameters: &str, faults: &[Fault]) -> String {
    let edit = |fault: &Fault| match fault {
        Config(edit) => Some(*edit),
        NoCallSlot => Some(("max-calls = 64", "max-calls = 1")),
        GroupCallLimit => Some(("responder = { ", "responder = { max-group-calls = 0, ")),
        Request(_) => None,
    };
    let mut world = world(&Vec::from_iter(faults.iter().filter_map(edit)), service, &[], &["bob"]);
    let _slot = faults.iter().any(|fault| matches!(fault, NoCallSlot)).then(|| world.reserve_all_call_slots());
    let mut session = world.scripted_session("alice", service);
    let refer = session.refer(&[("bob", "Answer-Mode=Auto&amp;")], parameters);
    let edited = faults
        .iter()
        .fold(refer, |text, fault| if let Request((from, to)) = fault { text.replacen(from, to, 1) } else { text });
    session.send(&mut world, &edited)
}

#[test]
fn each_refusal_is_given_and_takes_precedence_over_all_later_steps() {
    for service in [McVideo, McPtt] {
        for (parameters, steps) in [(PRIVATE, &PRIVATE_FAULTS[..]), (ADHOC, &ADHOC_FAULTS)] {
            assert_eq!(outcome(service, parameters, &[]), "200");
            for (number, (fault, expected)) in steps.iter().enumerate() {
                let later = Vec::from_iter(steps[number..].iter().map(|(fault, _)| *fault));
                assert_eq!(
                    [outcome(service, parameters, &[*fault]), outcome(service, parameters, &later)],
                    [*expected; 2]
                );
            }
        }
    }
    let no_manual = Config(("allow-manual-commencement = true", "allow-manual-commencement = false"));
    assert_eq!(
        outcome(McVideo, PRIVATE, &[no_manual, Request(("Mode=Auto", "Mode=Manual")), FORCED_ANSWER]),
        "403/126"
    );
}

#[test]
fn a_bad_refer_is_refused_and_the_session_stays_usable() {
    let mut world = world(&[], McVideo, &[], &["bob"]);
    let mut session = world.scripted_session("alice", McVideo);
    let info = percent_encode("<mcvideoinfo");
    let twice = info.replace('%', "%25");
    let target = session.ok.uri_in(Header::Contact).unwrap().to_owned();
    for (from, to, expected) in [
        ("Refer-To: <cid:list@example.org>", "Refer-To: <sip:bob@mc.example.org>", "403/145"),
        ("Refer-To:", "Subject:", "403/145"),
        ("application/resource-lists+xml", "text/plain", "403/145"),
        ("</list>", "", "403/145"),
        ("&amp;body", "&body", "403/145"),
        ("&amp;body=", "&amp;body", "403/145"),
        (&info, &twice, "403/145"),
        ("example.org?", "example.org?Answer-Mode=Auto%0D%0AP-Asserted-Identity:x&amp;", "403/145"),
        ("</list>", "<entry uri='sip:carol@mc.example.org'/></list>", "403/145"),
        ("%3Eprivate%3C", "%3Eone-to-one%20video%20push%3C", "403/145"),
        (&target, &format!("{target}7"), "481"),
        ("remote-tag=alice-tag", "remote-tag=other", "481"),
        ("Identity: <sip:alice@", "Identity: <sip:bob@", "403"),
    ] {
        let refer = session.call("bob");
        assert!(refer.contains(from), "{from}");
        assert_eq!(session.send(&mut world, &refer.replacen(from, to, 1)), expected, "{to}");
    }
    assert_eq!(session.receive_control(&mut world).len(), 0);
    let tag = session.ok.tag_of_to().unwrap().to_owned();
    let swapped = session
        .call("bob")
        .replace(&format!("local-tag={tag};remote-tag=alice-tag"), &format!("local-tag=alice-tag;remote-tag={tag}"));
    assert_eq!(
        (&*session.send(&mut world, &swapped), session.receive_control_kinds(&mut world)),
        ("200", vec![Connect, TransmissionIdle])
    );
    let second = session.call("carol");
    assert_eq!(session.send(&mut world, &second), "486");
}

/// Sends alice's REFER. Returns bob's script, the INVITE that bob receives, and the responses that alice has got so
/// far.
fn send_refer(world: &mut World, session: &ScriptedSession, refer: &str) -> (Script, Message, String) {
    let responses = session.send(world, refer);
    let mut bob = script("bob", session.dialog.service);
    let invite = world.receive_one(&bob);
    bob.enter_dialog(&invite);
    (bob, invite, responses)
}

#[test]
fn a_private_refer_gets_200_at_once_and_the_outcome_on_the_control_channel() {
    for (status, kind, cause) in
        [("200 OK", Connect, None), ("486 Busy Here", Disconnect, Some(0)), ("603 Decline", Disconnect, None)]
    {
        let mut world = world(&[], McVideo, &[], &[]);
        let mut session = world.scripted_session("alice", McVideo);
        let refer = session.call("bob");
        world.send_sip(&session.dialog, &refer);
        assert_eq!(world.receive_one(&session.dialog).header(Header::ReferSub), Some("false"));
        let bob = script("bob", McVideo);
        let invite = world.receive_one(&bob);
        world.respond(&bob, &invite, "180 Ringing", "", "");
        world.respond(&bob, &invite, status, "", &bob.sdp(PORT, Some("mc_queueing")));
        let message = session.receive_control(&mut world).remove(0);
        assert_eq!(
            (message.kind, message.get(session::REASON_CAUSE), world.receive_labels(&session.dialog).len()),
            (kind, cause, 0)
        );
    }
    let mut world = world(&[], McVideo, &[], &[]);
    let mut session = world.scripted_session("alice", McVideo);
    let refer = session.call("erin");
    assert_eq!(session.send(&mut world, &refer), "200");
    assert!(session.receive_control(&mut world)[0].get(session::WARNING_TEXT).unwrap().starts_with("127 "));
}

#[test]
fn the_invite_has_the_mode_headers_the_priority_and_an_active_alias() {
    let may_force = ("responder = { ", "responder = { allow-force-auto-answer = true, ");
    for (headers, expected) in [
        ("Priv-Answer-Mode=Manual&amp;Answer-Mode=Auto&amp;", [Some("Manual"), Some("Auto")]),
        ("Priv-Answer-Mode=Auto&amp;Answer-Mode=Manual&amp;", [Some("Auto"), None]),
        ("Answer-Mode=Manual&amp;P-Asserted-Identity=%3Csip:control@ims.example.org%3E&amp;", [None, Some("Manual")]),
    ] {
        let mut world = world(&[may_force], McVideo, &[], &[]);
        let mut session = world.scripted_session("alice", McVideo);
        let refer =
            session.refer(&[("bob", headers)], PRIVATE).replace("Refer-Sub", "Resource-Priority: mcpttp.0\nRefer-Sub");
        let (_, invite, _) = send_refer(&mut world, &session, &refer);
        assert_eq!([Header::PrivAnswerMode, Header::AnswerMode].map(|name| invite.header(name)), expected);
        assert_eq!(invite.header(Header::ResourcePriority), Some("mcpttp.0"));
        assert_eq!(Vec::from_iter(invite.headers(Header::PAssertedIdentity)), ["<sip:alice@ims.example.org>"]);
    }
    for is_active in [false, true] {
        let mut world = world(&[], McVideo, &[], &["alice"]);
        world.publish_presence(
            "alice",
            McVideo,
            callout::internals::wire::xml::presence::MembershipKind::Aliases,
            &["chief"][..is_active.into()],
        );
        world.remove_client("alice");
        let mut session = world.scripted_session("alice", McVideo);
        let refer = session.refer(
            &[("bob", "")],
            &format!("{PRIVATE}<anyExt><functional-alias-URI>{}</functional-alias-URI></anyExt>", mc_id("chief")),
        );
        assert_eq!(body_of(&send_refer(&mut world, &session, &refer).1).contains("sip:chief@"), is_active);
    }
}

#[test]
fn an_ad_hoc_refer_is_answered_with_the_outcome_and_passes_no_mode_on() {
    for (status, expected, kinds) in
        [("200 OK", "200", &[Connect, TransmissionIdle][..]), ("486 Busy Here", "480", &[])]
    {
        let mut world = world(&[], McVideo, &[], &[]);
        let mut session = world.scripted_session("alice", McVideo);
        let refer = session.refer(&[("bob", "Priv-Answer-Mode=Auto&amp;Answer-Mode=Manual&amp;")], ADHOC);
        let (bob, invite, responses) =
            send_refer(&mut world, &session, &refer.replace("Refer-Sub", "Resource-Priority: mcpttp.0\nRefer-Sub"));
        assert_eq!(
            [Header::PrivAnswerMode, Header::AnswerMode, Header::ResourcePriority].map(|name| invite.header(name)),
            [None, Some("Auto"), Some("mcpttp.0")]
        );
        world.respond(&bob, &invite, "180 Ringing", "", "");
        assert_eq!((responses, world.receive_labels(&session.dialog).len()), (String::new(), 0));
        world.respond(&bob, &invite, status, "", &bob.sdp(PORT, Some("mc_queueing")));
        let response = world.receive_one(&session.dialog);
        assert_eq!((&*label(&response), &session.receive_control_kinds(&mut world)[..]), (expected, kinds));
        assert_eq!(body_of(&response).contains("calling-group-id"), expected == "200");
    }
}

#[test]
fn an_ad_hoc_refer_may_carry_criteria_a_location_and_a_request_to_send() {
    for asks in [false, true] {
        let mut world = world(&[], McPtt, &[], &[]);
        let mut session = world.scripted_session("alice", McPtt);
        let criteria = format!(
            "{ADHOC}<anyExt><call-participants-criteria>member:{}</call-participants-criteria></anyExt>",
            mc_id("crew")
        );
        let location = callout::internals::wire::xml::location::LocationReport::of(McPtt, "1,2".parse().unwrap()).body;
        let location = format!(
            "Content-Type: {}\n\n{}",
            location.content_type,
            String::from_utf8_lossy(&location.content).replace("\r", "")
        );
        let sdp = session.dialog.sdp(PORT, Some(if asks { "mc_implicit_request" } else { "mc_queueing" }));
        let body = crate::script::multipart(&sdp, &[session.dialog.info_part(&criteria), location]);
        let refer = session
            .request("Refer-To: <cid:a@b>\nContent-ID: <a@b>\nContent-Type: multipart/mixed;boundary=b\n", &body);
        assert_eq!(body_of(&send_refer(&mut world, &session, &refer).1).contains("location-info"), asks);
    }
}

#[test]
fn an_ad_hoc_refer_calls_the_group_of_an_alert() {
    let mut world = world(&[], McPtt, &[], &["alice", "bob", "carol"]);
    let options = callout::AlertOptions::adhoc(McPtt, [mc_id("carol")]);
    world.with_agent("alice", |agent, now| {
        _ = agent.alert(now, callout::internals::client::core::AlertAction::Raise, options)
    });
    world.run(SHORT_WAIT);
    world.remove_client("alice");
    let group = world.controller.state.emergencies.all_outstanding()[0].target.to_string();
    let mut session = world.scripted_session("alice", McPtt);
    let parameters = format!("{ADHOC}<anyExt><adhoc-grp-emg-alert-grp-ind>true</adhoc-grp-emg-alert-grp-ind></anyExt>");
    let refer = session.refer(&[(&group[4..group.find('@').unwrap()], "")], &parameters);
    assert_eq!((&*session.send(&mut world, &refer), &*world.users_in_calls(&["bob", "carol"])), ("200", "carol"));
}

#[test]
fn a_group_refer_is_subject_to_the_groups_own_checks() {
    for (group, kind, expected) in [
        ("crew", "prearranged", "200"),
        ("station", "chat", "200"),
        ("crew", "chat", "404/117"),
        ("none", "chat", "404/113"),
    ] {
        let mut world = world(&[DAVE_REGISTERS], McPtt, &[], &["bob"]);
        let mut session = world.scripted_session("alice", McPtt);
        let refer = session.refer(&[(group, "")], &format!("<session-type>{kind}</session-type>"));
        assert_eq!(session.send(&mut world, &refer), expected);
        assert_eq!(
            session.receive_control(&mut world).first().and_then(|connect| connect.get(session::GROUP)),
            (expected == "200").then(|| mc_id(group))
        );
    }
}

#[test]
fn leaving_by_refer_keeps_the_session_and_a_late_refer_does_not_end_the_next_call() {
    let mut world = world(&[], McPtt, &[], &["bob"]);
    let mut session = world.scripted_session("alice", McPtt);
    let refer = session.call("bob");
    session.send(&mut world, &refer);
    let identity = session.receive_control(&mut world)[0].get(session::SESSION_IDENTITY).unwrap().uri;
    session.acknowledge(&mut world, 0);
    let leave = session.leave(&identity);
    assert_eq!(session.send(&mut world, &leave), "200");
    world.run(SECOND);
    assert!(
        world.event_summary("bob").ends_with("Ended(the other side hung up)")
            && !session.receive_control_kinds(&mut world).contains(&Disconnect)
    );

    world.dial("bob", private_call_to(McPtt, "alice"));
    session.acknowledge(&mut world, 0);
    let leave = session.leave(&identity);
    assert_eq!((&*session.send(&mut world, &leave), &*world.event_summary("bob")), ("200", "Connected"));

    world.act_in_latest_call("bob", callout::internals::client::core::Action::HangUp);
    let (refer, leave) = (session.refer(&[("bob", "Answer-Mode=Manual&amp;")], PRIVATE), session.leave(&identity));
    assert_eq!([session.send(&mut world, &refer), session.send(&mut world, &leave)], ["200"; 2]);
    assert_eq!(world.users_in_calls(&["bob"]), "bob", "nor one that still rings");
}
