//! Calls of real clients over their pre-established sessions.

use callout::Service::{self, McPtt, McVideo};
use callout::Urgency::Emergency;
use callout::internals::client::core::{Action, GroupAction, MediaAction};
use callout::internals::leg::{Input, StopCause};
use callout::{AnswerMode, CallKind, CallOptions, ClientConfig};

use super::world;
use crate::clients::{SECOND, SHORT_WAIT, private_call_to, speech_frame, video_frame};
use crate::emergencies::{cancel, raise};
use crate::groups::{CREW, DAVE_REGISTERS, adhoc, crew, mc_id, station};
use crate::world::{World, address_of};

const PAIR: [&str; 2] = ["alice", "bob"];

impl World {
    /// Lets the sender send three frames in its latest call. Returns the number of frames that each other user has got.
    fn send_burst(&mut self, service: Service, sender: &str, others: &[&str]) -> Vec<usize> {
        let frame = if service == McPtt { speech_frame } else { video_frame };
        let burst =
            [MediaAction::Request(None)].into_iter().chain((0..3).map(|number| MediaAction::Send(frame(number))));
        burst.chain([MediaAction::Release]).for_each(|action| self.act_in_latest_call(sender, Action::Media(action)));
        others.iter().map(|name| self.take_frames(name).len()).collect()
    }
}

#[test]
fn calls_work_whichever_parties_have_sessions_on_any_shards_and_workers() {
    for (service, seed) in [McVideo, McPtt].into_iter().flat_map(|service| (0..6).map(move |seed| (service, seed))) {
        for with in [&[][..], &["alice"], &["bob"], &PAIR] {
            let mut world = crate::emergencies::emergency_world(seed, &[]);
            world.add_clients_with_sessions(service, with);
            PAIR.into_iter().filter(|name| !with.contains(name)).for_each(|name| world.add_client(name, |_| ()));
            for options in [
                private_call_to(service, "bob"),
                private_call_to(service, "bob").without_control(),
                adhoc(service, &["bob"]),
            ] {
                world.sent.clear();
                world.dial("alice", options);
                let expected = [("alice", "REFER"), ("bob", "")]
                    .map(|(name, own)| if with.contains(&name) { own } else { "INVITE" });
                assert_eq!(PAIR.map(|name| world.requests_of(name)), expected);
                assert_eq!(
                    [world.send_burst(service, "alice", &["bob"]), world.send_burst(service, "bob", &["alice"])],
                    [[3]; 2]
                );
                PAIR.iter().for_each(|name| {
                    world.calls_of(name).into_iter().for_each(|call| drop(world.act(name, call, Action::HangUp)))
                });
                world.run(SHORT_WAIT);
                assert_eq!((world.node.active_calls(), world.node.session_handles.count()), (0, with.len()));
            }
            world.close_all(&PAIR);
        }
    }
}

#[test]
fn a_request_to_send_goes_with_the_refer() {
    for options in [private_call_to(McPtt, "bob"), crew(McPtt), station(McPtt)] {
        let mut world = world(&[], McPtt, &PAIR, &[]);
        world.dial("bob", station(McPtt));
        world.dial("alice", options.request_to_send());
        assert_eq!(world.event_summary("alice"), "Connected Granted");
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
        world.dial("alice", private_call_to(McVideo, "bob").answer_mode(AnswerMode::Manual));
        assert_eq!((&*world.event_summary("bob"), &*world.requests_of("bob")), ("Incoming(Manual)", "re-INVITE"));
        world.act_in_latest_call(who, action);
        assert_eq!(PAIR.map(|name| world.event_summary(name)), expected);
        world.calls_of("alice").into_iter().for_each(|_| world.act_in_latest_call("alice", Action::HangUp));
        world.sent.clear();
        world.dial("bob", private_call_to(McVideo, "alice"));
        assert_eq!(PAIR.map(|name| world.requests_of(name)), ["", "REFER"]);
        world.close_all(&PAIR);
    }
}

#[test]
fn group_calls_of_each_kind_run_on_sessions() {
    let mut world = world(&[], McVideo, &CREW, &[]);
    world.dial("alice", adhoc(McVideo, &["bob", "carol"]));
    world.act_in_latest_call("alice", Action::Group(GroupAction::Subscribe));
    assert_eq!(world.event_summary("alice"), "Connected Joined Joined Joined");
    world.act_in_latest_call("carol", Action::HangUp);
    let session = world.session_identity_of("carol");
    world.dial("carol", CallOptions::rejoin(McVideo, &session).unwrap());
    assert_eq!(world.send_burst(McVideo, "carol", &PAIR), [3, 3]);
    world.act_in_latest_call("alice", Action::Group(GroupAction::EndForAll));
    assert_eq!(world.users_in_calls(&CREW), "");

    world.dial("bob", crew(McVideo));
    assert_eq!(world.send_burst(McVideo, "dave", &CREW[..3]), [3; 3]);
    CREW[..3].iter().for_each(|name| world.act_in_latest_call(name, Action::HangUp));
    PAIR.iter().for_each(|name| _ = world.dial(name, station(McVideo)));
    assert_eq!(world.send_burst(McVideo, "bob", &["alice", "dave"]), [3, 0]);
    assert!(CREW.iter().all(|name| !world.requests_of(name).contains("INVITE")));
    world.close_all(&CREW);
}

#[test]
fn an_ad_hoc_call_is_changed_through_the_sessions_dialog() {
    let mut world = world(&[], McPtt, &["control", "bob", "carol"], &[]);
    world.dial("control", adhoc(McPtt, &["bob"]));
    world.act_in_latest_call("control", Action::Group(GroupAction::Add(vec![mc_id("carol")])));
    world.act_in_latest_call("control", Action::Group(GroupAction::Remove(vec![mc_id("bob")])));
    assert_eq!(
        (&*world.users_in_calls(&["control", "bob", "carol"]), world.node.session_handles.count()),
        ("control carol", 3)
    );
}

#[test]
fn a_late_refer_to_leave_ends_a_repeated_invitation_at_the_device_too() {
    let names = ["control", "bob", "carol"];
    let mut world = world(&[], McPtt, &names, &[]);
    world.dial("control", adhoc(McPtt, &names[1..]));
    world.drop_containing = Some("Refer-To:");
    world.act_in_latest_call("bob", Action::HangUp);
    world.act_in_latest_call("control", Action::Group(GroupAction::Remove(vec![mc_id("bob")])));
    world.act_in_latest_call("control", Action::Group(GroupAction::Add(vec![mc_id("bob")])));
    assert_eq!(world.users_in_calls(&names), "control bob carol");
    world.drop_containing = None;
    world.run(SECOND * 10);
    assert_eq!(world.users_in_calls(&names), "control carol");
}

#[test]
fn a_late_response_to_a_call_that_the_user_gave_up_does_not_end_the_next_call() {
    let names = ["control", "bob", "carol"];
    let mut world = world(&[], McPtt, &names, &[]);
    world.dial("control", adhoc(McPtt, &names[1..]));
    world.act_in_latest_call("bob", Action::HangUp);
    let session = world.session_identity_of("bob");
    let given_up = world.place_call("bob", CallOptions::rejoin(McPtt, &session).unwrap());
    world.act("bob", given_up, Action::HangUp).unwrap();
    // The REFER is on its way, so only its response and its retransmissions are lost.
    world.drop_containing = Some("CSeq: 1 REFER");
    world.run(SECOND);
    world.act_in_latest_call("control", Action::Group(GroupAction::Add(vec![mc_id("bob")])));
    world.drop_containing = None;
    world.run(SECOND * 10);
    assert_eq!(world.send_burst(McPtt, "carol", &["bob"]), [3]);
}

#[test]
fn a_connect_that_arrives_after_the_disconnect_of_a_later_call_starts_no_call() {
    let mut world = world(&[], McPtt, &["bob"], &["alice"]);
    let call_and_hang_up = |world: &mut World| {
        world.dial("alice", private_call_to(McPtt, "bob").answer_mode(AnswerMode::Automatic));
        world.act_in_latest_call("alice", Action::HangUp);
    };
    call_and_hang_up(&mut world);
    let mut to_bob = world.sent.iter().filter(|packet| packet.to.ip() == address_of("bob").ip());
    let connect = to_bob.find(|packet| packet.bytes.get(8..12) == Some(b"MCPC")).unwrap().clone();
    world.run(SECOND * 10);
    call_and_hang_up(&mut world);
    world.send(connect.from, connect.to, connect.bytes);
    world.run(SHORT_WAIT);
    assert_eq!(world.users_in_calls(&PAIR), "");
}

#[test]
fn a_call_on_a_session_is_upgraded_and_the_next_is_ordinary() {
    let mut world = world(&[], McPtt, &PAIR, &[]);
    world.dial("alice", private_call_to(McPtt, "bob"));
    world.act_in_latest_call("alice", raise(Emergency, false));
    world.act_in_latest_call("alice", cancel(None));
    assert!(PAIR.iter().all(|name| world.event_summary(name).ends_with("Connected Emergency Normal")));
    world.act_in_latest_call("bob", Action::HangUp);
    world.dial("alice", private_call_to(McPtt, "bob"));
    assert_eq!(world.event_summary("alice"), "Ended(the other side hung up) Connected");
}

#[test]
fn a_device_that_has_caught_up_with_many_urgency_changes_gets_no_reinvite_for_its_own_change() {
    let mut world = world(&[], McPtt, &["bob"], &["alice"]);
    world.dial("alice", private_call_to(McPtt, "bob"));
    let call = world.calls_of("alice")[0];
    world.drop_containing = Some("INVITE sip:bob@");
    for action in (0..20).flat_map(|_| [raise(Emergency, false), cancel(None)]) {
        world.act("alice", call, action).unwrap();
        world.run(SECOND / 10);
    }
    world.drop_containing = None;
    world.run(SECOND * 20);
    world.sent.clear();
    world.act_in_latest_call("bob", raise(Emergency, false));
    assert_eq!(world.requests_of("bob"), "re-INVITE");
}

#[test]
fn an_emergency_or_a_forced_call_replaces_the_session_and_the_client_makes_another() {
    for (caller, options) in [
        ("alice", private_call_to(McVideo, "bob").emergency()),
        ("alice", crew(McVideo).imminent_peril()),
        ("control", private_call_to(McVideo, "bob").force_answer()),
    ] {
        let mut world = world(&[], McVideo, &["bob"], &[caller]);
        world.dial(caller, options);
        assert_eq!((&*world.requests_of("bob"), world.node.session_handles.count()), ("INVITE BYE", 0));
        world.run(SECOND);
        assert_eq!((world.send_burst(McVideo, caller, &["bob"]), world.node.session_handles.count()), (vec![3], 1));
    }
}

#[test]
fn a_call_that_a_session_cannot_carry_is_set_up_on_demand() {
    let mut world = world(&[], McVideo, &PAIR, &[]);
    world.dial("alice", private_call_to(McVideo, "bob").kind(CallKind::VideoPush));
    assert_eq!(PAIR.map(|name| world.requests_of(name)), ["INVITE"; 2]);
    (0..2).for_each(|_| _ = world.dial("alice", private_call_to(McVideo, "bob")));
    assert_eq!(PAIR.map(|name| world.requests_of(name)), ["INVITE REFER INVITE", "INVITE INVITE"]);

    let mut world = self::world(&[], McPtt, &["bob"], &[]);
    world.add_client("alice", |config| config.speech_packing = callout::Packing::OctetAligned);
    world.dial("alice", private_call_to(McPtt, "bob"));
    assert_eq!((&*world.requests_of("bob"), world.send_burst(McPtt, "alice", &["bob"])), ("INVITE", vec![3]));
}

#[test]
fn two_users_who_call_each_other_at_once_both_get_through() {
    for head_start in 0..4 {
        let mut world = world(&[], McPtt, &PAIR, &[]);
        world.place_call("alice", private_call_to(McPtt, "bob"));
        world.run(SECOND / 1000 * head_start);
        world.dial("bob", private_call_to(McPtt, "alice"));
        assert_eq!(PAIR.map(|name| world.event_summary(name).matches("Connected").count()), [2; 2], "{head_start}");
        world.close_all(&PAIR);
    }
}

#[test]
fn a_client_sets_up_sessions_after_registration_and_replaces_a_lost_session() {
    let mut world = world(&[DAVE_REGISTERS], McPtt, &[], &["bob"]);
    world.register("dave", |config| (config.password, config.pre_established) = (Some("secret".into()), 1)).unwrap();
    world.run(SHORT_WAIT);
    assert_eq!(world.node.session_handles.count(), 2, "one for each service");
    world.drop_containing = Some("BYE");
    world.node.calls.handles().for_each(|session| world.node.post(session, Input::Stop(StopCause::Shutdown)));
    world.run(SECOND * 40);
    world.drop_containing = None;
    world.sent.clear();
    world.dial("dave", private_call_to(McPtt, "bob"));
    assert_eq!((&*world.event_summary("dave"), world.requests_of("dave").starts_with("REFER")), ("Connected", true));
    world.act_in_latest_call("dave", Action::HangUp);
    world.run(SECOND);
    world.sent.clear();
    world.dial("bob", private_call_to(McPtt, "dave"));
    assert_eq!(
        (&*world.event_summary("dave"), &*world.requests_of("dave")),
        ("Ended(you hung up) Incoming(Automatic) Connected", "")
    );
}

#[test]
fn a_hang_up_does_not_overtake_its_own_refer() {
    for options in [private_call_to(McPtt, "bob"), adhoc(McPtt, &["bob"])] {
        let mut world = world(&[], McPtt, &["alice"], &["bob", "carol"]);
        world.drop_containing = Some("multiple-refer");
        world.dial("alice", options);
        world.act_in_latest_call("alice", Action::HangUp);
        assert_eq!(world.requests_of("alice"), "REFER");
        world.drop_containing = None;
        world.dial("alice", private_call_to(McPtt, "carol"));
        world.run(SECOND);
        assert_eq!(world.send_burst(McPtt, "alice", &["bob", "carol"]), [0, 3]);
        world.close_all(&["alice", "bob", "carol"]);
    }
}

#[test]
fn the_grant_follows_the_connect_at_once_and_is_sent_again_if_the_connect_was_lost() {
    let mut world = world(&[], McPtt, &PAIR, &[]);
    world.place_call("alice", private_call_to(McPtt, "bob").request_to_send());
    // The grant needs four packets in sequence, and each packet takes 1 ms.
    world.run(SECOND / 1000 * 4);
    assert_eq!(world.event_summary("alice"), "Connected Granted");

    let mut world = self::world(&[], McPtt, &["alice"], &["bob"]);
    world.drop_containing = Some("MCPC");
    world.dial("alice", private_call_to(McPtt, "bob").request_to_send());
    world.drop_containing = None;
    world.run(SHORT_WAIT * 2);
    assert_eq!(world.event_summary("alice"), "Connected Granted");
}

#[test]
fn a_member_whose_session_ends_while_it_rings_is_invited_on_demand() {
    let mut world =
        world(&[("bob@mc.example.org'\nanswer-mode = 'automatic'", "bob@mc.example.org'")], McPtt, &[], &["alice"]);
    let configure = |config: &mut ClientConfig| {
        (config.pre_established, config.services, config.answer_mode) = (1, vec![McPtt], AnswerMode::Manual);
    };
    world.register("bob", configure).unwrap();
    world.run(SHORT_WAIT);
    let sessions = Vec::from_iter(world.node.calls.handles());
    world.sent.clear();
    world.dial("alice", adhoc(McPtt, &["bob"]));
    assert_eq!(world.requests_of("bob"), "re-INVITE");

    sessions.into_iter().for_each(|session| world.node.post(session, Input::Stop(StopCause::Operator)));
    world.run(SHORT_WAIT);
    world.act_in_latest_call("bob", Action::Answer);
    assert_eq!(world.send_burst(McPtt, "alice", &["bob"]), [3]);
}
