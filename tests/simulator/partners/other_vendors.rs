//! Scripted servers that play another vendor's system, and scripted peers that falsely claim to be a partner.

use std::time::Duration;

use callout::Service::{self, McPtt, McVideo};
use callout::Urgency;
use callout::internals::counters::Counter;
use callout::internals::wire::sip::{Header, Message};

use super::Server::{Fire, Police};
use super::Topology::Direct;
use super::servers;
use crate::refusals::status_and_clause;
use crate::script::{Script, body_of, multipart, resource_list};
use crate::scripted::{PORT, label, script};
use crate::world::World;

const RAIL: &str = "198.51.100.2:5060";
const PUBLIC_ALICE: (&str, &str) = ("profile = ", "public-identity = 'sip:alice@ims.example.org'\nprofile = ");

/// A simulation with only the fire service's server. Its partners, police and rail, are scripted.
fn world() -> World {
    let rail = format!("[partners.rail]\ndomains = 'rail.example.org'\nroute = 'sip:{RAIL}'\n[partners.other]");
    servers(Direct, &[Fire], &[(Fire, "[partners.other]", &rail), (Fire, PUBLIC_ALICE.0, PUBLIC_ALICE.1)])
}

fn police(service: Service) -> Script {
    Script::new("police", Police.address().parse().unwrap(), service)
}

fn rail(service: Service) -> Script {
    Script::new("rail", RAIL.parse().unwrap(), service)
}

fn uri_element(element: &str, value: &str) -> String {
    format!("<@-{element} type=\"Normal\"><@URI>{value}</@URI></@-{element}>")
}

fn as_focus(message: &str) -> String {
    message.replacen(":5060>\n", ":5060>;isfocus\n", 1)
}

/// An INVITE for a private call to alice, as a partner's participating function or controlling function sends it.
fn invitation(server: &Script, function: &str, caller: &str) -> String {
    let mut server = server.new_dialog_to(&format!("sip:mcptt-{function}@mc.example.org"), "foreign");
    let (callee, caller) =
        (uri_element("request-uri", "sip:alice@mc.example.org"), uri_element("calling-user-id", caller));
    let (info, sdp) = (format!("<session-type>private</session-type>{callee}{caller}"), server.sdp(PORT, None));
    match function {
        "terminating" => as_focus(&server.group_invite(&info, "", &sdp, &[])),
        _ => server.group_invite(&info, "", &sdp, &[resource_list(&["alice"])]),
    }
}

/// Lets alice call a group of the police. Returns the INVITE that the police's controlling function receives.
fn call_patrol(world: &mut World, alice: &mut Script) -> Message {
    let info =
        format!("<session-type>chat</session-type>{}", uri_element("request-uri", "sip:patrol@police.example.org"));
    let invite = alice.group_invite(
        &info,
        "Reject-Contact: *;automata\nAllow: UPDATE\n",
        &alice.sdp(PORT, Some("mc_queueing")),
        &[],
    );
    world.send_sip(alice, &invite);
    receive_invite(world, &police(alice.service))
}

/// Returns the INVITE that a scripted peer has received. Responds with 200 to each PUBLISH that the peer has received.
fn receive_invite(world: &mut World, server: &Script) -> Message {
    let received = world.receive_sip(server);
    received.iter().filter(|it| label(it) == "PUBLISH").for_each(|it| world.respond(server, it, "200 OK", "", ""));
    received.into_iter().find(|message| label(message) == "INVITE").unwrap()
}

fn redirect(world: &mut World, server: &Script, invite: &Message, contact: &str, parameters: &str) {
    let (headers, body) =
        ("Content-Type: multipart/mixed;boundary=b\n", multipart("", &[server.info_part(parameters)]));
    let response = server.response(invite, "302 Moved Temporarily", headers, &body);
    world.send_sip(server, &response.replace(&format!("sip:{}@{}", server.name, server.address), contact));
}

#[test]
fn the_server_functions_accept_only_partners_and_each_partner_only_for_its_own_domains() {
    let stranger = Script::new("stranger", "203.0.113.99:5060".parse().unwrap(), McPtt);
    for (function, sender, caller, expected) in [
        ("terminating", police(McPtt), "sip:bob@police.example.org", "INVITE"),
        ("controlling", police(McPtt), "sip:bob@police.example.org", "INVITE"),
        ("terminating", stranger.clone(), "sip:bob@police.example.org", "403"),
        ("controlling", stranger, "sip:bob@police.example.org", "403"),
        // carol is a user behind the trusted IMS core, and not a partner.
        ("terminating", script("carol", McPtt), "sip:carol@mc.example.org", "403"),
        ("controlling", script("carol", McPtt), "sip:bob@police.example.org", "403"),
        ("terminating", rail(McPtt), "sip:bob@police.example.org", "403"),
        ("controlling", rail(McPtt), "sip:bob@police.example.org", "403"),
        ("terminating", police(McPtt), "sip:carol@mc.example.org", "403"),
        ("controlling", police(McPtt), "sip:carol@mc.example.org", "403"),
    ] {
        let mut world = world();
        world.send_sip(&sender, &invitation(&sender, function, caller));
        let received = [world.receive_labels(&sender), world.receive_labels(&script("alice", McPtt))].concat();
        assert_eq!(received, [expected], "{} to {function} for {caller}", sender.name);
    }
}

#[test]
fn an_invitation_without_isfocus_or_without_hops_left_is_refused() {
    for (from, to, expected) in [(";isfocus", "", "403/104"), ("Max-Forwards: 70", "Max-Forwards: 0", "483")] {
        let (mut world, police) = (world(), police(McPtt));
        world.send_sip(&police, &invitation(&police, "terminating", "sip:bob@police.example.org").replace(from, to));
        assert_eq!(world.receive_labels(&police), [expected]);
    }
}

#[test]
fn a_group_call_that_the_partner_refuses_cites_a_clause_for_its_kind_of_call() {
    for (service, expected) in [(McVideo, "403 TS 24.281 9.2.2.3"), (McPtt, "403 TS 24.379 10.1.2.3")] {
        let (mut world, mut alice) = (world(), script("alice", service));
        let invite = call_patrol(&mut world, &mut alice);
        world.respond(&police(service), &invite, "403 Forbidden", "", "");
        assert_eq!(status_and_clause(&world), expected);
    }
}

#[test]
fn a_302_is_followed_step_by_step() {
    for service in [McVideo, McPtt] {
        let (mut world, mut alice, prefix) = (world(), script("alice", service), service.to_string().to_lowercase());
        let first = call_patrol(&mut world, &mut alice);
        assert_eq!(first.request_uri(), format!("sip:{prefix}-controlling@police.example.org"));
        let moved = format!(
            "<session-type>prearranged</session-type>{}",
            uri_element("request-uri", "sip:joint@rail.example.org")
        );
        redirect(&mut world, &police(service), &first, "sip:regroup@rail.example.org", &moved);
        assert_eq!(
            (world.receive_labels(&police(service)), world.receive_sip(&alice).len()),
            (vec!["ACK".to_owned()], 0)
        );

        let second = receive_invite(&mut world, &rail(service));
        let (all, body) = (|name| Vec::from_iter(second.headers(name)).join(","), body_of(&second));
        assert_eq!(second.request_uri(), "sip:regroup@rail.example.org");
        for (step, text, expected) in [
            (2, all(Header::AcceptContact), format!("*;+g.3gpp.{prefix};require;explicit,*;+g.3gpp.icsi-ref=")),
            (2, all(Header::RejectContact), "*;automata".into()),
            (3, all(Header::SessionExpires) + "$", "1800$".into()),
            (4, all(Header::Supported), "timer".into()),
            (5, all(Header::PAssertedIdentity), "<sip:alice@ims.example.org>".into()),
            (6, all(Header::Contact), format!(";+g.3gpp.{prefix}")),
            (7, all(Header::Contact), format!("+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.{prefix}\"")),
            (8, all(Header::PAssertedService), format!("urn:urn-7:3gpp-service.ims.icsi.{prefix}")),
            (10, body.clone(), format!("request-uri type=\"Normal\"><{prefix}URI>sip:joint@rail.example.org<")),
            (11, body.clone(), format!("calling-user-id type=\"Normal\"><{prefix}URI>sip:alice@mc.example.org<")),
            (12, body.clone(), "<session-type>prearranged<".into()),
        ] {
            assert!(text.contains(&expected), "step {step}: {text}");
        }
    }
}

#[test]
fn a_302_leads_only_to_partners_and_only_three_times() {
    let moved = uri_element("request-uri", "sip:joint@police.example.org");
    for (contact, parameters, times, expected) in [
        ("sip:next@police.example.org", &*moved, 4, "482"),
        ("sip:next@203.0.113.99", &moved, 1, "404/142"),
        ("sip:next@elsewhere.example.org", &moved, 1, "404/142"),
        ("sip:next@police.example.org", "", 1, "404/142"),
    ] {
        let (mut world, mut alice, police) = (world(), script("alice", McPtt), police(McPtt));
        let mut invite = call_patrol(&mut world, &mut alice);
        for time in 1..=times {
            redirect(&mut world, &police, &invite, contact, parameters);
            if time < times {
                invite = receive_invite(&mut world, &police);
            }
        }
        assert_eq!(world.receive_labels(&alice), [expected], "{contact}");
        assert!(world.sent.iter().all(|packet| !packet.to.to_string().starts_with("203.")));
    }
}

#[test]
fn the_session_identity_is_mapped_and_a_warning_and_a_byes_info_body_are_passed_on() {
    let (mut world, mut alice, mut police) = (world(), script("alice", McVideo), police(McVideo));
    let invite = call_patrol(&mut world, &mut alice);
    police.enter_dialog(&invite);
    let headers = "Warning: 399 police.example.org \"123 MCVideo session already exists\"\n";
    world.send_sip(
        &police,
        &as_focus(&police.response(&invite, "200 OK", headers, &police.sdp(PORT, Some("mc_queueing")))),
    );
    let ok = world.receive_one(&alice);
    let contact = ok.header(Header::Contact).unwrap();
    assert!(contact.contains("@192.0.2.1") && contact.contains(";isfocus"), "{contact}");
    assert_eq!(
        (label(&ok), ok.header(Header::PAssertedIdentity)),
        ("200/123".into(), Some("<sip:mcvideo@mc.example.org>"))
    );
    assert!(!body_of(&ok).contains("198.51.100."), "the media is anchored");
    alice.enter_dialog(&ok);
    world.send_ack(&mut alice);

    let reason = police.info_part("<anyExt><release-reason>private-call-expiry</release-reason></anyExt>");
    let bye = police.with_parts("BYE", "", "", &[reason]);
    world.send_sip(&police, &bye);
    let bye = world.receive_one(&alice);
    assert!(
        label(&bye) == "BYE" && body_of(&bye).contains("<release-reason>private-call-expiry<"),
        "{}",
        body_of(&bye)
    );
}

/// Lets the police's controlling function call alice. Returns the INVITE that alice receives and has not answered yet.
fn ring_alice(world: &mut World, police: &Script, alice: &mut Script, headers: &str) -> Message {
    let invite = invitation(police, "terminating", "sip:bob@police.example.org");
    world.send_sip(police, &invite.replacen("Max-Forwards", &format!("{headers}Max-Forwards"), 1));
    let invite = world.receive_one(alice);
    alice.enter_dialog(&invite);
    invite
}

#[test]
fn a_manual_call_is_terminated_with_its_headers_and_each_response_goes_back() {
    let (mut world, police, mut alice) = (world(), police(McPtt), script("alice", McPtt));
    let headers = "Answer-Mode: Manual\nPriv-Answer-Mode: Manual\nResource-Priority: mcpttp.0\n";
    let invite = ring_alice(&mut world, &police, &mut alice, headers);
    let names =
        [Header::To, Header::AnswerMode, Header::PrivAnswerMode, Header::ResourcePriority, Header::PAssertedIdentity];
    assert_eq!(
        names.map(|name| invite.header(name).unwrap()),
        ["<sip:alice@ims.example.org>", "Manual", "Manual", "mcpttp.0", "<sip:police@ims.example.org>"]
    );
    for (status, state, sdp) in
        [("180 Ringing", None, ""), ("183 Progress", Some("Unconfirmed"), ""), ("200 OK", None, &alice.sdp(PORT, None))]
    {
        let state_header = state.map(|state| format!("P-Answer-State: {state}\n")).unwrap_or_default();
        world.respond(&alice, &invite, status, &format!("P-Asserted-Identity: <tel:+1>\n{state_header}"), sdp);
        let response = world.receive_one(&police);
        assert_eq!(label(&response), status[..3]);
        assert_eq!(
            [Header::PAssertedIdentity, Header::PAnswerState].map(|name| response.header(name)),
            [Some("<tel:+1>"), state]
        );
    }
}

#[test]
fn the_200_to_a_bye_waits_for_the_next_hops_but_not_for_one_that_is_silent() {
    for (is_from_user, is_answered) in [(true, true), (true, false), (false, true), (false, false)] {
        let (mut world, alice, police) = in_patrol_call();
        let (mut sender, next) = if is_from_user { (alice, police) } else { (police, alice) };
        let bye = sender.request("BYE", "P-Asserted-Identity: <tel:+1>\n", "");
        world.send_sip(&sender, &bye);
        let bye = world.receive_one(&next);
        assert_eq!((label(&bye), bye.header(Header::PAssertedIdentity)), ("BYE".into(), Some("<tel:+1>")));
        world.run(Duration::from_secs(1));
        assert!(!world.receive_labels(&sender).contains(&"200".into()));
        match is_answered {
            true => world.respond(&next, &bye, "200 OK", "", ""),
            false => world.run(Duration::from_secs(1)),
        }
        assert!(world.receive_labels(&sender).contains(&"200".into()), "{is_from_user} {is_answered}");
    }
}

/// A simulation in which alice is in the police's chat group call, and both peers have read all their messages.
fn in_patrol_call() -> (World, Script, Script) {
    let (mut world, mut alice, mut police) = (world(), script("alice", McVideo), police(McVideo));
    let invite = call_patrol(&mut world, &mut alice);
    police.enter_dialog(&invite);
    world.send_sip(&police, &as_focus(&police.response(&invite, "200 OK", "", &police.sdp(PORT, Some("mc_queueing")))));
    alice.enter_dialog(&world.receive_one(&alice));
    world.send_ack(&mut alice);
    world.receive_sip(&police);
    (world, alice, police)
}

fn with_direction(script: &Script, direction: &str) -> String {
    script.sdp(PORT, Some("mc_queueing")).replace("t=0 0\n", &format!("t=0 0\na={direction}\n"))
}

/// Lets alice send a re-INVITE for hold, and then cancel the re-INVITE.
fn hold_and_cancel(world: &mut World, alice: &mut Script) {
    let hold = alice.request("INVITE", "", &with_direction(alice, "sendonly"));
    send_and_cancel(world, alice, &hold);
}

fn send_and_cancel(world: &mut World, alice: &mut Script, reinvite: &str) {
    world.send_sip(alice, reinvite);
    let cancel = alice.request("CANCEL", "", "");
    world.send_sip(alice, &cancel);
    assert_eq!(world.receive_labels(alice), ["200 to CANCEL", "487"]);
    world.send_ack(alice);
}

#[test]
fn a_hold_that_the_user_has_cancelled_is_undone_at_the_controlling_function() {
    let (mut world, mut alice, police) = in_patrol_call();
    hold_and_cancel(&mut world, &mut alice);
    let hold = receive_invite(&mut world, &police);
    assert!(body_of(&hold).contains("a=sendonly"));
    world.respond(&police, &hold, "200 OK", "", &with_direction(&police, "recvonly"));
    assert!(!body_of(&receive_invite(&mut world, &police)).contains("a=sendonly"));
}

#[test]
fn a_cancelled_upgrade_that_is_accepted_stays_in_effect_although_another_reinvite_has_followed() {
    for (verdict, urgency) in [("200 OK", Urgency::Emergency), ("403 Forbidden", Urgency::Normal)] {
        let (mut world, mut alice, police) = in_patrol_call();
        let info = alice.info_part("<emergency-ind type=\"Normal\"><@Boolean>true</@Boolean></emergency-ind>");
        let upgrade = alice.with_parts("INVITE", "", &with_direction(&alice, "sendrecv"), &[info]);
        send_and_cancel(&mut world, &mut alice, &upgrade);
        let hold = alice.request("INVITE", "", &with_direction(&alice, "sendonly"));
        world.send_sip(&alice, &hold);

        let upgrade = receive_invite(&mut world, &police);
        world.respond(&police, &upgrade, verdict, "", &with_direction(&police, "sendrecv"));
        let hold = receive_invite(&mut world, &police);
        world.respond(&police, &hold, "200 OK", "", &with_direction(&police, "recvonly"));
        assert_eq!(world.receive_labels(&alice), ["200"]);
        assert_eq!(world.node.calls.collect(|entry| Some(entry.trace.as_ref()?.urgency())), [urgency]);
    }
}

#[test]
fn a_reinvite_is_answered_however_many_were_cancelled_before_it() {
    let (mut world, mut alice, police) = in_patrol_call();
    (0..40).for_each(|_| hold_and_cancel(&mut world, &mut alice));
    let hold = alice.request("INVITE", "", &with_direction(&alice, "sendonly"));
    world.send_sip(&alice, &hold);
    for _ in 0..32 {
        let invite = world.receive_sip(&police).into_iter().rfind(|message| label(message) == "INVITE").unwrap();
        world.respond(&police, &invite, "200 OK", "", &with_direction(&police, "recvonly"));
    }
    assert_eq!(world.receive_labels(&alice), ["200"]);
}

#[test]
fn a_422_without_a_usable_min_se_fails_the_reinvite_without_a_retry_loop() {
    for minimum in ["", "Min-SE: 90\n", "Min-SE: 4000000000\n"] {
        let (mut world, mut alice, police) = in_patrol_call();
        let hold = alice.request("INVITE", "", &with_direction(&alice, "sendonly"));
        world.send_sip(&alice, &hold);
        for _ in 0..3 {
            for invite in world.receive_sip(&police).iter().filter(|message| label(message) == "INVITE") {
                world.respond(&police, invite, "422 Too Small", minimum, "");
            }
        }
        assert_eq!((world.receive_sip(&police).len(), world.receive_sip(&alice).len()), (0, 1), "{minimum}");
    }
}

#[test]
fn a_change_during_our_reinvite_is_offered_after_it() {
    let (mut world, alice, mut police) = in_patrol_call();
    for direction in ["sendonly", "inactive"] {
        let change = police.request("INVITE", "", &with_direction(&police, direction));
        world.send_sip(&police, &change);
        world.send_ack(&mut police);
    }
    let first = world.receive_one(&alice);
    world.respond(&alice, &first, "200 OK", "", &with_direction(&alice, "recvonly"));
    world.run(Duration::from_secs(1));
    assert!(body_of(&receive_invite(&mut world, &alice)).contains("a=inactive"));
}

#[test]
fn a_call_whose_answer_cannot_be_used_never_counts_as_connected() {
    let (mut world, mut alice, police) = (world(), script("alice", McVideo), police(McVideo));
    let invite = call_patrol(&mut world, &mut alice);
    world.send_sip(&police, &as_focus(&police.response(&invite, "200 OK", "", "v=0\n")));
    assert_eq!((world.receive_labels(&alice), world.count(Counter::CallsConnected)), (vec!["488".into()], 0));
}
