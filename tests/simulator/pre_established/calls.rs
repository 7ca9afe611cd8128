//! Calls of real clients over their pre-established sessions.

use callout::Service::{self, McPtt, McVideo};
use callout::Urgency::Emergency;
use callout::internals::client::core::{Action, GroupAction, MediaAction};
use callout::internals::leg::{Input, Stop};
use callout::{AnswerMode, CallKind, CallOptions};

use super::world;
use crate::clients::{A_WHILE, SECOND, picture, speech, to};
use crate::emergencies::{cancel, raise};
use crate::groups::{CREW, DAVE_LOGS_ON, adhoc, crew, id, station};
use crate::world::World;

const PAIR: [&str; 2] = ["alice", "bob"];

impl World {
    /// Lets the sender send three frames in its latest call. Returns the number of frames that each other user has got.
    fn take_turn(&mut self, service: Service, sender: &str, others: &[&str]) -> Vec<usize> {
        let frame = if service == McPtt { speech } else { picture };
        let turn =
            [MediaAction::Request(None)].into_iter().chain((0..3).map(|number| MediaAction::Send(frame(number))));
        turn.chain([MediaAction::Release]).for_each(|action| self.does(sender, Action::Media(action)));
        others.iter().map(|name| self.frames(name).len()).collect()
    }
}

#[test]
fn calls_work_in_all_four_pairings_on_any_shards_and_workers() {
    for (service, seed) in [McVideo, McPtt].into_iter().flat_map(|service| (0..6).map(move |seed| (service, seed))) {
        for with in [&[][..], &["alice"], &["bob"], &PAIR] {
            let mut world = crate::emergencies::bare_world(seed, &[]);
            world.add_lines(service, with);
            PAIR.into_iter().filter(|name| !with.contains(name)).for_each(|name| world.add_client(name, |_| ()));
            for options in [to(service, "bob"), to(service, "bob").without_control(), adhoc(service, &["bob"])] {
                world.sent.clear();
                world.dial("alice", options);
                let expected = [("alice", "REFER"), ("bob", "")]
                    .map(|(name, own)| if with.contains(&name) { own } else { "INVITE" });
                assert_eq!(PAIR.map(|name| world.requests_of(name)), expected);
                assert_eq!(
                    [world.take_turn(service, "alice", &["bob"]), world.take_turn(service, "bob", &["alice"])],
                    [[3]; 2]
                );
                PAIR.iter().for_each(|name| {
                    world.calls_of(name).into_iter().for_each(|call| drop(world.act(name, call, Action::HangUp)))
                });
                world.run(A_WHILE);
                assert_eq!((world.node.active_calls(), world.node.session_handles.count()), (0, with.len()));
            }
            world.close_all(&PAIR);
        }
    }
}

#[test]
fn a_request_to_send_goes_with_the_refer() {
    for options in [to(McPtt, "bob"), crew(McPtt), station(McPtt)] {
        let mut world = world(&[], McPtt, &PAIR, &[]);
        world.dial("bob", station(McPtt));
        world.dial("alice", options.request_to_send());
        assert_eq!(world.story("alice"), "Connected Granted");
    }
}

#[test]
fn a_call_rings_and_is_answered_declined_or_cancelled() {
    let declined = "Ended(refused with 480 Temporarily Unavailable, warning \"110 user declined the call invitation\")";
    for (who, action, expected) in [
        ("bob", Action::Answer, ["Connected", "Connected"]),
        ("bob", Action::Decline, [declined, "Ended(you hung up)"]),
        ("alice", Action::HangUp, ["Ended(you hung up)", "Ended(the caller gave up)"]),
    ] {
        let mut world = world(&[], McVideo, &PAIR, &[]);
        world.dial("alice", to(McVideo, "bob").answer_mode(AnswerMode::Manual));
        assert_eq!((&*world.story("bob"), &*world.requests_of("bob")), ("Incoming(Manual)", "re-INVITE"));
        world.does(who, action);
        assert_eq!(PAIR.map(|name| world.story(name)), expected);
        world.calls_of("alice").into_iter().for_each(|_| world.does("alice", Action::HangUp));
        world.sent.clear();
        world.dial("bob", to(McVideo, "alice"));
        assert_eq!(PAIR.map(|name| world.requests_of(name)), ["", "REFER"]);
        world.close_all(&PAIR);
    }
}

#[test]
fn group_calls_of_each_kind_run_on_sessions() {
    let mut world = world(&[], McVideo, &CREW, &[]);
    world.dial("alice", adhoc(McVideo, &["bob", "carol"]));
    world.does("alice", Action::Group(GroupAction::Follow));
    assert_eq!(world.story("alice"), "Connected Joined Joined Joined");
    world.does("carol", Action::HangUp);
    let session = world.session_of("carol");
    world.dial("carol", CallOptions::rejoin(McVideo, &session).unwrap());
    assert_eq!(world.take_turn(McVideo, "carol", &PAIR), [3, 3]);
    world.does("alice", Action::Group(GroupAction::EndForAll));
    assert_eq!(world.present(&CREW), "");

    world.dial("bob", crew(McVideo));
    assert_eq!(world.take_turn(McVideo, "dave", &CREW[..3]), [3; 3]);
    CREW[..3].iter().for_each(|name| world.does(name, Action::HangUp));
    PAIR.iter().for_each(|name| _ = world.dial(name, station(McVideo)));
    assert_eq!(world.take_turn(McVideo, "bob", &["alice", "dave"]), [3, 0]);
    assert!(CREW.iter().all(|name| !world.requests_of(name).contains("INVITE")));
    world.close_all(&CREW);
}

#[test]
fn an_ad_hoc_call_is_changed_through_the_sessions_dialog() {
    let mut world = world(&[], McPtt, &["control", "bob", "carol"], &[]);
    world.dial("control", adhoc(McPtt, &["bob"]));
    world.does("control", Action::Group(GroupAction::Add(vec![id("carol")])));
    world.does("control", Action::Group(GroupAction::Remove(vec![id("bob")])));
    assert_eq!(
        (&*world.present(&["control", "bob", "carol"]), world.node.session_handles.count()),
        ("control carol", 3)
    );
}

#[test]
fn a_call_on_a_session_is_upgraded_and_the_next_is_ordinary() {
    let mut world = world(&[], McPtt, &PAIR, &[]);
    world.dial("alice", to(McPtt, "bob"));
    world.does("alice", raise(Emergency, false));
    world.does("alice", cancel(None));
    assert!(PAIR.iter().all(|name| world.story(name).ends_with("Connected Emergency Normal")));
    world.does("bob", Action::HangUp);
    world.dial("alice", to(McPtt, "bob"));
    assert_eq!(world.story("alice"), "Ended(the other side hung up) Connected");
}

#[test]
fn a_device_that_has_caught_up_with_many_changes_is_not_told_of_its_own() {
    let mut world = world(&[], McPtt, &["bob"], &["alice"]);
    world.dial("alice", to(McPtt, "bob"));
    let call = world.calls_of("alice")[0];
    world.drops = Some("INVITE sip:bob@");
    for action in (0..20).flat_map(|_| [raise(Emergency, false), cancel(None)]) {
        world.act("alice", call, action).unwrap();
        world.run(SECOND / 10);
    }
    world.drops = None;
    world.run(SECOND * 20);
    world.sent.clear();
    world.does("bob", raise(Emergency, false));
    assert_eq!(world.requests_of("bob"), "re-INVITE");
}

#[test]
fn an_emergency_or_a_forced_call_replaces_the_session_and_the_client_makes_another() {
    for (caller, options) in [
        ("alice", to(McVideo, "bob").emergency()),
        ("alice", crew(McVideo).imminent_peril()),
        ("control", to(McVideo, "bob").force_answer()),
    ] {
        let mut world = world(&[], McVideo, &["bob"], &[caller]);
        world.dial(caller, options);
        assert_eq!((&*world.requests_of("bob"), world.node.session_handles.count()), ("INVITE BYE", 0));
        world.run(SECOND);
        assert_eq!((world.take_turn(McVideo, caller, &["bob"]), world.node.session_handles.count()), (vec![3], 1));
    }
}

#[test]
fn what_a_session_cannot_carry_goes_on_demand() {
    let mut world = world(&[], McVideo, &PAIR, &[]);
    world.dial("alice", to(McVideo, "bob").kind(CallKind::VideoPush));
    assert_eq!(PAIR.map(|name| world.requests_of(name)), ["INVITE"; 2]);
    (0..2).for_each(|_| _ = world.dial("alice", to(McVideo, "bob")));
    assert_eq!(PAIR.map(|name| world.requests_of(name)), ["INVITE REFER INVITE", "INVITE INVITE"]);

    let mut world = self::world(&[], McPtt, &["bob"], &[]);
    world.add_client("alice", |config| config.speech_packing = callout::Packing::OctetAligned);
    world.dial("alice", to(McPtt, "bob"));
    assert_eq!((&*world.requests_of("bob"), world.take_turn(McPtt, "alice", &["bob"])), ("INVITE", vec![3]));
}

#[test]
fn two_who_call_each_other_at_once_both_get_through() {
    for head_start in 0..4 {
        let mut world = world(&[], McPtt, &PAIR, &[]);
        world.place("alice", to(McPtt, "bob"));
        world.run(SECOND / 1000 * head_start);
        world.dial("bob", to(McPtt, "alice"));
        assert_eq!(PAIR.map(|name| world.story(name).matches("Connected").count()), [2; 2], "{head_start}");
        world.close_all(&PAIR);
    }
}

#[test]
fn a_client_that_logs_on_has_a_session_and_replaces_one_that_it_has_lost() {
    let mut world = world(&[DAVE_LOGS_ON], McPtt, &[], &["bob"]);
    world.log_on("dave", |config| (config.password, config.pre_established) = (Some("secret".into()), 1)).unwrap();
    world.run(A_WHILE);
    assert_eq!(world.node.session_handles.count(), 2, "one for each service");
    world.drops = Some("BYE");
    world.node.calls.handles().for_each(|session| world.node.post(session, Input::Stop(Stop::Shutdown)));
    world.run(SECOND * 40);
    world.drops = None;
    world.sent.clear();
    world.dial("dave", to(McPtt, "bob"));
    assert_eq!((&*world.story("dave"), world.requests_of("dave").starts_with("REFER")), ("Connected", true));
    world.does("dave", Action::HangUp);
    world.run(SECOND);
    world.sent.clear();
    world.dial("bob", to(McPtt, "dave"));
    assert_eq!(
        (&*world.story("dave"), &*world.requests_of("dave")),
        ("Ended(you hung up) Incoming(Automatic) Connected", "")
    );
}

#[test]
fn a_hang_up_does_not_overtake_its_own_refer() {
    for options in [to(McPtt, "bob"), adhoc(McPtt, &["bob"])] {
        let mut world = world(&[], McPtt, &["alice"], &["bob", "carol"]);
        world.drops = Some("multiple-refer");
        world.dial("alice", options);
        world.does("alice", Action::HangUp);
        assert_eq!(world.requests_of("alice"), "REFER");
        world.drops = None;
        world.dial("alice", to(McPtt, "carol"));
        world.run(SECOND);
        assert_eq!(world.take_turn(McPtt, "alice", &["bob", "carol"]), [0, 3]);
        world.close_all(&["alice", "bob", "carol"]);
    }
}

#[test]
fn the_grant_follows_the_connect_at_once_and_again_if_that_was_lost() {
    let mut world = world(&[], McPtt, &PAIR, &[]);
    world.place("alice", to(McPtt, "bob").request_to_send());
    // The grant needs four packets in sequence, and each packet takes 1 ms.
    world.run(SECOND / 1000 * 4);
    assert_eq!(world.story("alice"), "Connected Granted");

    let mut world = self::world(&[], McPtt, &["alice"], &["bob"]);
    world.drops = Some("MCPC");
    world.dial("alice", to(McPtt, "bob").request_to_send());
    world.drops = None;
    world.run(A_WHILE * 2);
    assert_eq!(world.story("alice"), "Connected Granted");
}
