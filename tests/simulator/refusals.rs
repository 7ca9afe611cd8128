//! Each refusal of a private call, and the refusal that takes precedence when two apply. Also the clauses that
//! the refusals of a group call cite.

use callout::Service::{self, McPtt, McVideo};
use callout::internals::wire::sip::Header;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::scripted::{PORT, label, script};
use crate::world::World;

/// A reason to refuse a private call from alice to bob.
#[derive(Clone, Copy)]
enum Fault {
    Headers(&'static str),
    Request(&'static str, &'static str),
    Config(&'static str, &'static str),
    /// Another call has the last call slot.
    NoCallSlot,
}

use Fault::{Config, Headers, NoCallSlot, Request};

const ALICE: &str = "profile = 'responder'\ncontact = 'sip:alice";
const BOB: &str = "profile = 'responder'\ncontact = 'sip:bob";
const CALLER: &str = "[profiles]\ncaller = { allow-private-call = true, allow-automatic-commencement = true, \
    allow-manual-commencement = true }\ncallee = { allow-private-call-participation = true }";

/// Each fault with its expected response for MCVideo and for MCPTT, in the order of the standard's steps. An empty
/// response means that the step does not apply to the service.
const FAULTS: &[(Fault, &str, &str)] = &[
    (Headers("Require: resource-priority\nResource-Priority: dsn.flash\n"), "417", "417"),
    (NoCallSlot, "500", "500"),
    (Request("Identity: <sip:alice@", "Identity: <sip:frank@"), "404/141", "404/141"),
    (Config("[calls]", "[calls]\nservices = []"), "404/142", "404/142"),
    (Config("caller = { ", "caller = { max-private-calls = 0, "), "", "486/124"),
    (Request("</list>", "<entry uri=\"sip:carol@mc.example.org\"/></list>"), "403/145", "403/145"),
    (Config("allow-private-call = true", "allow-private-call = false"), "403/107", "403/107"),
    (Config("allow-automatic-commencement = true", "allow-automatic-commencement = false"), "403/125", "403/125"),
    (Config("caller = { ", "caller = { private-call-list = 'sip:control@mc.example.org', "), "403/144", "403/144"),
    (Request("a=rtpmap", "a=x-rtpmap"), "488", "488"),
    (Headers("Priv-Answer-Mode: Auto\n"), "403/143", "403/143"),
    (Config("contact = 'sip:bob", "#"), "480/146", "404"),
    (Config("participation = true }", "participation = false }"), "403/127", "403/127"),
    (
        Config("callee = { ", "callee = { incoming-private-call-list = 'sip:control@mc.example.org', "),
        "403/159",
        "403/159",
    ),
];

/// Places the call with these faults. Returns the label of the response to alice, or `INVITE` if the call reaches bob.
fn outcome(service: Service, faults: &[Fault]) -> String {
    let mut edits = vec![
        ("[profiles]", CALLER),
        (ALICE, "profile = 'caller'\ncontact = 'sip:alice"),
        (BOB, "profile = 'callee'\ncontact = 'sip:bob"),
    ];
    let mut headers = String::new();
    for fault in faults {
        match *fault {
            Headers(lines) => headers += lines,
            Config(from, to) => edits.push((from, to)),
            NoCallSlot => edits.push(("max-calls = 64", "max-calls = 1")),
            Request(..) => {}
        }
    }
    let mut world = World::with_config(0, &edits);
    let slots = faults.iter().any(|fault| matches!(fault, NoCallSlot)).then(|| world.reserve_all_call_slots());
    let (mut alice, bob) = (script("alice", service), script("bob", service));
    let mut invite =
        alice.invite("bob", &format!("Answer-Mode: Auto\n{headers}"), &alice.sdp(PORT, Some("mc_queueing")));
    for fault in faults {
        if let Request(from, to) = fault {
            assert!(invite.contains(from), "the request has no {from}");
            invite = invite.replace(from, to);
        }
    }
    world.send_sip(&alice, &invite);
    let received = [world.receive_labels(&alice), world.receive_labels(&bob)].concat().join(" ");
    drop(slots);
    world.assert_nothing_is_left();
    received
}

fn applicable(service: Service) -> Vec<(Fault, &'static str)> {
    let rows = FAULTS.iter().map(|(fault, video, speech)| (*fault, if service == McVideo { *video } else { *speech }));
    rows.filter(|(_, expected)| !expected.is_empty()).collect()
}

#[test]
fn each_fault_alone_gets_its_refusal_and_reaches_nobody() {
    for service in [McVideo, McPtt] {
        assert_eq!(outcome(service, &[]), "INVITE");
        for (fault, expected) in applicable(service) {
            assert_eq!(outcome(service, &[fault]), expected, "{service}");
        }
    }
}

#[test]
fn of_any_two_faults_the_earlier_step_decides_the_refusal() {
    for service in [McVideo, McPtt] {
        let faults = applicable(service);
        for (position, (first, expected)) in faults.iter().enumerate() {
            for (second, other) in &faults[position + 1..] {
                assert_eq!(outcome(service, &[*first, *second]), *expected, "{service}, against {other}");
            }
        }
    }
}

#[test]
fn the_variants_of_each_step_are_told_apart() {
    let no_manual = Config("allow-manual-commencement = true", "allow-manual-commencement = false");
    let manual = Request("Answer-Mode: Auto", "Answer-Mode: manual;require");
    let (listed, guarded) = (FAULTS[8].0, FAULTS[13].0);
    let cases: &[(&[Fault], &str)] = &[
        (&[no_manual, manual], "403/126"),
        (&[no_manual, manual, FAULTS[6].0], "403/107"),
        (&[no_manual, manual, listed], "403/126"),
        (&[no_manual], "INVITE"),
        (&[FAULTS[7].0, manual], "INVITE"),
        (&[FAULTS[4].0], "INVITE"),
        (&[Headers("Priv-Answer-Mode: Manual\n")], "INVITE"),
        (&[Headers("Resource-Priority: dsn.flash\n")], "INVITE"),
        (&[Headers("Require: resource-priority\nResource-Priority: dsn.flash, mcpttp.0\n")], "INVITE"),
        (&[Headers("Resource-Priority: dsn.flash, mcpttp.15\n")], "403"),
        (&[listed, Config("caller = { ", "caller = { allow-private-call-to-any-user = true, ")], "INVITE"),
        (
            &[guarded, Config("callee = { ", "callee = { allow-to-receive-private-call-from-any-user = true, ")],
            "INVITE",
        ),
        (&[Request("application/resource-lists+xml", "text/plain")], "403/145"),
        (&[Request("uri=\"sip:bob@mc.example.org", "uri=\"bob")], "403/145"),
        (&[Request("uri=\"sip:bob@", "uri=\"sip:nobody@")], "480/146"),
        (&[Request("P-Asserted-Identity", "P-Preferred-Identity")], "404/141"),
        (&[Request("Identity: <sip:alice@", "Identity: <tel:+1>, <sip:alice@")], "INVITE"),
        (&[Request(">private<", ">ambient-viewing<")], "404/142"),
        (&[Request("H264", "VP8")], "488"),
        (&[Request("AMR-WB", "PCMU")], "INVITE"),
        (&[Request("INVITE sip:mcvideo@", "INVITE sip:bob@")], "404"),
        (&[Request("INVITE sip:mcvideo@", "INVITE sip:mcvideo-controlling@")], "403"),
        (&[Request("Max-Forwards: 70", "Max-Forwards: 0")], "483"),
        (&[Config("192.0.2.0/25", "192.0.2.128/25")], "403"),
        (&[Headers("Session-Expires: 60\n")], "422"),
        (&[Headers("Require: 100rel-x\n")], "420"),
    ];
    for (number, (faults, expected)) in cases.iter().enumerate() {
        assert_eq!(outcome(McVideo, faults), *expected, "case {number}");
    }
}

#[test]
fn the_reason_goes_to_the_operator_and_not_on_the_wire() {
    let mut world = World::new();
    let mut carol = script("carol", McVideo);
    let invite = carol.invite("control", "Answer-Mode: Auto\n", &carol.sdp(PORT, None));
    world.send_sip(&carol, &invite);
    let response = world.receive_one(&carol);
    assert_eq!(
        response.header(Header::Warning).unwrap(),
        "399 mc.example.org \"125 user not authorised to make private call with automatic commencement\""
    );
    assert!(!response.head().contains("trainee"));
    assert_eq!(
        world.node.observer.history.latest_refusal().unwrap(),
        "403 Forbidden, warning 125: profile trainee lacks allow-automatic-commencement (TS 24.281 10.2.2.3.1.1 step 11a)"
    );
}

#[test]
fn outgoing_and_incoming_calls_count_towards_the_limit_until_they_end() {
    let mut world = World::with_config(0, &[("responder = { ", "responder = { max-private-calls = 1, ")]);
    let [alice, bob] = ["alice", "bob"].map(|name| script(name, McPtt));
    let sdp = [alice.sdp(PORT, None), bob.sdp(PORT, None)];
    let mut call = world.connect_with([alice, bob], ["", ""], [&sdp[0], &sdp[1]]);
    let attempt = |world: &mut World, name, call_id: &str| {
        let mut caller = script(name, McPtt);
        caller.call_id = call_id.into();
        let invite = caller.invite("control", "", &caller.sdp(PORT + 10, None));
        world.send_sip(&caller, &invite);
        world.receive_labels(&caller)
    };
    assert_eq!(attempt(&mut world, "alice", "second"), ["486/124"]);
    assert_eq!(attempt(&mut world, "bob", "third"), ["486/124"]);
    assert_eq!(label(&world.send_request(&mut call.alice, "BYE", "", "")), "200");
    assert_eq!(attempt(&mut world, "alice", "fourth"), [""; 0]);
    assert_eq!(world.receive_labels(&script("control", McPtt)), ["INVITE"]);
}

const UNKNOWN_PRIORITY: &str = "Require: resource-priority\nResource-Priority: dsn.flash\n";

/// The status of the latest refusal, and the clause that the log cites for it.
pub fn status_and_clause(world: &World) -> String {
    let refusal = world.node.observer.history.latest_refusal().unwrap();
    format!("{} {}", &refusal[..3], refusal.rsplit_once('(').unwrap().1.trim_end_matches(')'))
}

/// Sends a REFER for a call of this session type on a new pre-established session of alice, with one fault.
fn refused_refer(service: Service, session_type: &str, fault: Fault) -> String {
    let mut world = World::with_config(0, &[("max-calls = 64", "max-calls = 1")]);
    let _slots = matches!(fault, NoCallSlot).then(|| world.reserve_all_call_slots());
    let identity = "P-Asserted-Identity: <sip:alice@ims.example.org>\n";
    let target = format!("sip:{}-session@mc.example.org", service.to_string().to_lowercase());
    let mut session = script("alice", service).new_dialog_to(&target, "session");
    let invite = session.request("INVITE", identity, &session.sdp(PORT, Some("mc_queueing")));
    world.send_sip(&session, &invite);
    let ok = world.receive_one(&session);
    session.enter_dialog(&ok);
    world.send_ack(&mut session);

    let info = session.info_part(&format!("<session-type>{session_type}</session-type>"));
    let (content_type, xml) = info.strip_prefix("Content-Type: ").unwrap().split_once("\n\n").unwrap();
    let [content_type, xml] = [content_type, xml].map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
    let list = format!(
        "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>\
         <entry uri=\"sip:crew@mc.example.org?Content-Type={content_type}&amp;body={xml}\"/></list></resource-lists>"
    );
    let further = if let Headers(lines) = fault { lines } else { "" };
    let headers = format!(
        "{identity}{further}Refer-To: <cid:list@example.org>\nContent-ID: <list@example.org>\n\
         Content-Type: application/resource-lists+xml\n"
    );
    let mut refer =
        session.new_dialog_to(ok.uri_in(Header::Contact).unwrap(), "refer").request("REFER", &headers, &list);
    if let Request(from, to) = fault {
        assert!(refer.contains(from), "the request has no {from}");
        refer = refer.replace(from, to);
    }
    world.send_sip(&session, &refer);
    status_and_clause(&world)
}

#[test]
fn a_417_for_a_group_call_cites_rfc_4412() {
    for service in [McVideo, McPtt] {
        for session_type in ["adhoc", "prearranged", "chat"] {
            let (mut world, mut alice) = (World::new(), script("alice", service));
            let parameters = format!("<session-type>{session_type}</session-type>");
            let invite = alice.group_invite(&parameters, UNKNOWN_PRIORITY, &alice.sdp(PORT, Some("mc_queueing")), &[]);
            world.send_sip(&alice, &invite);
            assert_eq!(status_and_clause(&world), "417 RFC 4412 4.6.2");
            assert_eq!(refused_refer(service, session_type, Headers(UNKNOWN_PRIORITY)), "417 RFC 4412 4.6.2");
        }
    }
}

#[test]
fn a_refused_refer_cites_the_clause_of_its_kind_of_call() {
    let stranger = Request("Identity: <sip:alice@", "Identity: <sip:stranger@");
    let two_entries = Request("</list>", "<entry uri=\"sip:carol@mc.example.org\"/></list>");
    for (service, session_type, fault, expected) in [
        (McVideo, "private", NoCallSlot, "500 TS 24.281 10.2.2.3.1.2 step 1"),
        (McVideo, "private", stranger, "404 TS 24.281 10.2.2.3.1.2 step 3"),
        (McVideo, "private", two_entries, "403 TS 24.281 10.2.2.3.1.2 step 5a"),
        (McVideo, "adhoc", NoCallSlot, "500 TS 24.281 22.3.2.2.1 step 1"),
        (McVideo, "adhoc", stranger, "404 TS 24.281 22.3.2.2.1 step 3"),
        (McVideo, "prearranged", stranger, "404 TS 24.281 9.2.1.3.1"),
        (McVideo, "prearranged", two_entries, "403 TS 24.281 9.2.1.3.1"),
        (McVideo, "chat", two_entries, "403 TS 24.281 9.2.2.3.1"),
        (McPtt, "adhoc", stranger, "404 TS 24.379 17.3.2.2.1 step 3"),
        (McPtt, "chat", stranger, "404 TS 24.379 10.1.2.3.1"),
    ] {
        assert_eq!(refused_refer(service, session_type, fault), expected);
    }
}
