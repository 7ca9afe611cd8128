//! The overload rules, tested on a server that needs a fixed time for each ordinary call.

use std::time::Duration;

use callout::Service::McPtt;
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::counters::Counter;
use callout::internals::server::dispatch::can_be_shed;
use callout::internals::wire::sip::Header;
use callout::{AnswerMode, CallOptions, EndReason, Event};

use super::{emergency_world, world};
use crate::clients::{FIRST_CALL, SECOND, SHORT_WAIT, private_call_to, speech_frame};
use crate::groups::{CREW, crew, mc_id};
use crate::script::to_wire;
use crate::scripted::{PORT, label, script};
use crate::world::{SERVER, USERS, World};

const SERVICE_TIME: Duration = Duration::from_millis(10);
/// The server's capacity, in calls per second.
const PEAK: u32 = 100;

fn call(callee: &str) -> CallOptions {
    private_call_to(McPtt, callee).answer_mode(AnswerMode::Automatic)
}

fn busy_world() -> World {
    let edits = [("max-calls = 64", "max-calls = 1000"), ("[control]", "[control]\ntalk-time = '1h'")];
    let mut world = emergency_world(0, &edits);
    USERS[..5].iter().for_each(|name| world.add_client(name, |config| config.max_calls = 1000));
    world.service_time = SERVICE_TIME;
    world
}

/// Hangs up the user's calls that have connected. Returns the number of connected calls and of refused calls.
fn hang_up_and_count(world: &mut World, name: &str) -> [u32; 2] {
    let mut counts = [0; 2];
    for (call, event) in world.take_events(name) {
        match event {
            Event::Connected => counts[0] += u32::from(world.act(name, call, Action::HangUp).is_ok()),
            Event::Ended(EndReason::Refused(refusal)) if refusal.status() == 500 => counts[1] += 1,
            Event::Ended(reason) => assert_eq!(reason, EndReason::HungUp),
            _ => {}
        }
    }
    counts
}

/// Generates one second of load: `control` makes `rate` ordinary calls, alice makes ten emergency calls, and carol
/// talks to dave. Returns the numbers of connected and refused calls, first for `control` and then for alice.
fn generate_load(world: &mut World, second: u32, rate: u32) -> [[u32; 2]; 2] {
    let mut counts = [[0; 2]; 2];
    for number in 0..rate {
        world.place_call("control", call("bob"));
        if number % (rate / 10) == 0 {
            world.place_call("alice", call("bob").emergency());
        }
        if number % (rate / 50) == 0 {
            let frame = speech_frame(second * 50 + number / (rate / 50));
            world.act("carol", FIRST_CALL, Action::Media(MediaAction::Send(frame))).unwrap();
        }
        world.run(SECOND / rate);
        for (total, name) in counts.iter_mut().zip(["control", "alice"]) {
            let [connected, refused] = hang_up_and_count(world, name);
            *total = [total[0] + connected, total[1] + refused];
        }
    }
    counts
}

#[test]
fn at_twice_and_five_times_the_peak_every_emergency_connects_and_service_recovers() {
    for factor in [2, 5] {
        let mut world = busy_world();
        world.dial("carol", call("dave").request_to_send());
        let seconds = Vec::from_iter((0..4).map(|second| generate_load(&mut world, second, PEAK * factor)));
        for [[connected, refused], [emergencies, lost]] in &seconds[1..] {
            assert!(*connected >= PEAK * 8 / 10 && *refused >= PEAK * (factor - 1) * 9 / 10, "{seconds:?}");
            assert_eq!((*emergencies, *lost), (10, 0));
        }
        generate_load(&mut world, 4, PEAK / 2);
        assert_eq!(generate_load(&mut world, 5, PEAK / 2)[0][1], 0, "refused after the overload");
        world.run(SHORT_WAIT);
        assert_eq!(world.take_frames("dave").len(), 6 * 50);
    }
}

#[test]
fn an_emergency_indication_in_the_body_alone_gets_priority_but_not_without_the_right() {
    let emergency_indication = "<emergency-ind>true</emergency-ind>";
    for (name, header, indication, expected) in [
        ("frank", "", emergency_indication, "200"),
        ("frank", "Resource-Priority: mcpttp.15\n", "", "403"),
        ("frank", "", "", "500"),
        ("erin", "Resource-Priority: mcpttp.15\n", emergency_indication, "500"),
    ] {
        let contact = ("profile = \"responder\"", "profile = 'responder'\ncontact = 'sip:frank@192.0.2.16:5060'");
        let (mut world, mut caller) = (world(&[contact], &["control", "bob"]), script(name, McPtt));
        world.service_time = SECOND;
        (0..12).for_each(|_| _ = world.place_call("control", call("bob")));
        world.run(SHORT_WAIT);
        let invite =
            caller.private_invite("bob", indication, &format!("Answer-Mode: Auto\n{header}"), &caller.sdp(PORT, None));
        world.send(caller.address, SERVER, to_wire(&invite));
        world.run(if expected == "500" { SECOND * 4 } else { SHORT_WAIT });
        let response = world.receive_sip(&caller).remove(0);
        assert_eq!(
            (&*label(&response), response.header(Header::RetryAfter).is_some()),
            (expected, expected == "500"),
            "{name} {header}"
        );
    }
}

#[test]
fn while_one_shard_refuses_an_idle_shard_accepts_calls_except_those_that_only_look_urgent() {
    let commented_out_indication = "<!-- <emergency-ind>true</emergency-ind> -->";
    for (flood, parameters, expected) in
        [(12, commented_out_indication, "500"), (12, "", "200"), (0, commented_out_indication, "200")]
    {
        let mut world = world(&[], &["bob"]);
        world.service_time = SECOND / 10;
        let call_at = |world: &mut World, name, shard, nth, parameters: &str| {
            let call_ids = (0..).map(|number| format!("{name}-{number}"));
            let call_id = call_ids.filter(|id| world.node.shards.of(id) == shard).nth(nth).unwrap();
            let mut caller = script(name, McPtt);
            caller.call_id.clone_from(&call_id);
            let invite = caller.private_invite("bob", parameters, "Answer-Mode: Auto\n", &caller.sdp(PORT, None));
            world.send_sip(&caller, &invite.replace("z9hG4bK", &format!("z9hG4bK{call_id}")));
            caller
        };
        (0..flood).for_each(|nth| _ = call_at(&mut world, "control", 0, nth, ""));
        world.run(SECOND / 2);
        let alice = call_at(&mut world, "alice", 1, 0, parameters);
        world.run(SHORT_WAIT);
        assert_eq!(world.receive_labels(&alice), [expected], "{flood} {parameters}");
    }
}

#[test]
fn only_a_new_ordinary_call_can_be_shed_unread_and_only_during_an_overload() {
    let (mut world, mut alice) = (world(&[], &["control", "bob"]), script("alice", McPtt));
    let ordinary = alice.invite("bob", "Resource-Priority: mcpttp.0\n", &alice.sdp(PORT, None));
    let with = |from: &str, to: &str| ordinary.replacen(from, to, 1);
    let indicating = |value| with("</session-type>", &format!("</session-type><emergency-ind>{value}</emergency-ind>"));
    let is_shed = |world: &World, text: &str| can_be_shed(&world.controller, world.now, &to_wire(text));
    assert!(!is_shed(&world, &ordinary));

    world.service_time = SECOND / 10;
    (0..12).for_each(|_| _ = world.place_call("control", call("bob")));
    world.run(SECOND / 2);
    assert!(is_shed(&world, &ordinary) && is_shed(&world, &indicating("false")));
    for kept in [
        indicating("true"),
        with("mcpttp.0", "mcpttp.15"),
        with("Resource-Priority: mcpttp.0", "resource-priority : dsn.flash,\n mcpttp.15"),
        with("\nCall-ID", "\n ;tag=1\nCall-ID"),
        with("\nCall-ID", ";tag=1\nCall-ID").replacen("To:", "t:", 1),
        alice.request("REGISTER", "", ""),
    ] {
        assert!(!is_shed(&world, &kept), "{kept}");
    }
    world.run(SECOND * 5);
    assert!(!is_shed(&world, &ordinary));
}

#[test]
fn an_emergency_call_uses_the_reserved_slots_and_then_displaces_the_call_of_lowest_priority() {
    let edits = [("max-calls = 64", "max-calls = 2"), ("[emergency]", "[emergency]\nreserved-calls = 1")];
    let mut world = world(&edits, &USERS[..5]);
    world.dial("control", call("dave"));
    world.dial("carol", call("dave"));
    world.dial("bob", call("dave"));
    assert!(world.event_summary("bob").starts_with("Ended(refused with 500"));
    world.clear_history(&USERS[..5]);
    for (callee, displaced) in [("bob", ""), ("carol", "carol"), ("dave", "control")] {
        world.dial("alice", call(callee).emergency());
        assert_eq!(world.event_summary("alice"), "Emergency Connected");
        let is_displaced =
            |name: &&str| world.event_summary(name).contains("Ended(the call has made way for an emergency)");
        assert_eq!(String::from_iter(["carol", "control"].into_iter().filter(is_displaced)), displaced);
    }
    assert_eq!(world.count(Counter::CallsPreEmpted), 2);
    world.dial("bob", CallOptions::adhoc(McPtt, [mc_id("carol")]).emergency());
    assert_eq!(world.calls_of("alice").len(), 3, "no emergency makes way for another");
}

#[test]
fn an_imminent_peril_call_uses_the_reserved_slots_but_displaces_no_call() {
    for (reserve, expected) in [(1, "alice bob carol dave"), (0, "carol dave")] {
        let setting = format!("[emergency]\nreserved-calls = {reserve}");
        let mut world = world(&[("max-calls = 64", "max-calls = 1"), ("[emergency]", &setting)], &CREW);
        world.dial("carol", call("dave"));
        world.dial("alice", crew(McPtt).imminent_peril());
        assert_eq!((world.users_in_calls(&CREW), world.count(Counter::CallsPreEmpted)), (expected.to_owned(), 0));
    }
}

#[test]
fn a_full_mailbox_loses_no_late_entry_no_emergency_and_no_bye() {
    let mut world = world(&[crate::groups::DAVE_REGISTERS, super::LONG_HANG_TIME], &["alice", "bob", "carol"]);
    world.dial("alice", crew(McPtt));
    world.hosts.last().unwrap().set_mailboxes_full(true);
    world.register("dave", |config| config.password = Some("secret".into())).unwrap();
    world.publish_presence("dave", McPtt, callout::internals::wire::xml::presence::MembershipKind::Groups, &["crew"]);
    assert_eq!(world.users_in_calls(&["dave"]), "dave");

    world.act_in_latest_call("carol", Action::HangUp);
    world.dial("carol", crew(McPtt).emergency());
    assert_eq!(world.urgency_last_shown("bob"), Some(callout::Urgency::Emergency));
    world.act_in_latest_call("carol", Action::HangUp);
    let attendees = world.hosts.last().unwrap().calls().map(|call| call.participants(9).total);
    assert_eq!(Vec::from_iter(attendees), [3]);
}

/// The server is stalled and serves no ordinary request. A refusal therefore shows that the request was queued.
#[test]
fn a_to_tag_does_not_let_a_refer_register_or_publish_bypass_the_overload_queue() {
    let mut world = emergency_world(0, &[]);
    world.use_pre_established_sessions();
    ["alice", "bob"].into_iter().for_each(|name| world.add_client(name, |_| ()));
    let is_ok = |packet: &&crate::world::Packet| packet.from == SERVER && packet.bytes.starts_with(b"SIP/2.0 200");
    let ok = world.sent.iter().rev().find(is_ok).unwrap().bytes.clone();
    let tag = callout::internals::wire::sip::Message::parse(ok.into()).unwrap().tag_of_to().unwrap().to_owned();
    world.hosts[0].stall();
    for (method, status) in [("REFER", "500"), ("REGISTER", "503"), ("PUBLISH", "503")] {
        let mut carol = script("carol", McPtt);
        let request = carol.request(method, "Refer-To: <cid:list@example.org>\n", "");
        let request =
            request.replace("To: <sip:mcptt@mc.example.org>", &format!("To: <sip:mcptt@mc.example.org>;tag={tag}"));
        world.send_sip(&carol, &request);
        world.run(SECOND / 4);
        world.run(SHORT_WAIT);
        assert_eq!(world.receive_labels(&carol), [status], "{method}");
        assert!(can_be_shed(&world.node, world.now, &to_wire(&request)), "{method}");
    }
    assert_eq!(world.count(Counter::RequestsOverdue), 3);
}
