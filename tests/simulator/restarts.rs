//! Calls that continue across a server crash. In a layout with several servers, the servers crash one after another.

use callout::Service::{self, McPtt, McVideo};
use callout::Urgency::Emergency;
use callout::internals::client::core::{Action, GroupAction, MediaAction};
use callout::internals::observe::{Counter, Outcome};
use callout::{CallOptions, Event};

use crate::clients::{A_WHILE, CALL, SECOND, picture, speech, to};
use crate::emergencies::{bare_world, cancel, raise};
use crate::groups::{CREW, DAVE_LOGS_ON, adhoc, crew, id, station};
use crate::script::{media_address, rtp};
use crate::scripted::{PORT, Pair, label};
use crate::world::{LENDER, MOMENT, PROTECTED, SERVER, World, address_of};

const PATIENT: (&str, &str) = ("[control]", "[control]\nhang-time = '1h'\nend-of-speech-time = '1h'\ntalk-time = '1h'");

impl World {
    /// Crashes and restarts each server, after giving the server time to save its latest changes.
    fn crash_all(&mut self) {
        for place in 0..self.hosts.len() {
            self.run(A_WHILE);
            self.crash(place);
        }
        self.run(SECOND * 3);
    }

    #[track_caller]
    fn assert_is_heard(&mut self, service: Service, sender: &str, others: &[&str], number: u32) {
        let frame = if service == McVideo { picture(10 * number) } else { speech(number) };
        self.does(sender, Action::Media(MediaAction::Send(frame.clone())));
        for other in others {
            let data = Vec::from_iter(self.frames(other).into_iter().map(|frame| frame.data));
            assert!(data == [frame.data.clone()], "{other} has had {} frames of {sender}'s", data.len());
        }
    }

    #[track_caller]
    fn assert_nobody_has_noticed(&mut self, names: &[&str]) {
        for name in names {
            assert_eq!(self.story(name).replace("KeyFrameRequested", "").trim(), "", "{name}");
        }
    }

    fn hang_up_all(&mut self, names: &[&str]) {
        for name in names {
            self.calls_of(name).into_iter().for_each(|call| _ = self.act(name, call, Action::HangUp));
            self.run(A_WHILE);
        }
        self.release_sessions();
        self.assert_nothing_is_left();
    }
}

fn world(edits: &[(&str, &str)], on_sessions: bool) -> World {
    let mut world = bare_world(0, &[&[PATIENT], edits].concat());
    if on_sessions {
        world.use_sessions();
    }
    CREW.into_iter().for_each(|name| world.add_client(name, |_| ()));
    world
}

fn kinds_of_call(service: Service) -> [(CallOptions, &'static [&'static str]); 3] {
    [(to(service, "bob"), &CREW[..2]), (crew(service), &CREW), (adhoc(service, &CREW[1..]), &CREW)]
}

fn every_kind_of_call_goes_on(edits: &[(&str, &str)]) {
    for (service, on_sessions) in [(McPtt, false), (McVideo, false), (McPtt, true), (McVideo, true)] {
        for (options, names) in kinds_of_call(service) {
            let mut world = world(edits, on_sessions);
            world.dial("alice", options.request_to_send());
            world.run(SECOND);
            world.assert_is_heard(service, "alice", &names[1..], 0);
            for round in 1..3 {
                world.forget(names);
                world.crash_all();
                world.assert_nobody_has_noticed(names);
                world.assert_is_heard(service, "alice", &names[1..], round);
            }
            world.does("alice", Action::Media(MediaAction::Release));
            world.does("bob", Action::Media(MediaAction::Request(None)));
            world.forget(names);
            world.assert_is_heard(service, "bob", &["alice"], 0);
            assert_eq!(world.controller.counters.get(Counter::CallsResumed), 1);
            world.hang_up_all(names);
        }
    }
}

#[test]
fn private_and_group_calls_go_on_in_both_services_on_demand_and_on_sessions() {
    every_kind_of_call_goes_on(&[]);
}

#[test]
fn protected_calls_go_on() {
    every_kind_of_call_goes_on(&[PROTECTED, LENDER]);
}

#[test]
fn a_listener_learns_who_talks_in_a_call_that_is_resumed_twice_from_one_store() {
    let mut world = world(&[], false);
    world.dial("alice", crew(McPtt));
    world.run(SECOND);
    let last = world.hosts.len() - 1;
    let backup = world.hosts[last].saved.clone();
    for round in 0..2 {
        world.hosts[last].saved = backup.clone();
        world.crash(last);
        world.run(SECOND * 3);
        world.forget(&CREW);
        world.does("alice", Action::Media(MediaAction::Request(None)));
        let events = world.events("bob");
        assert!(events.iter().any(|(_, event)| matches!(event, Event::SenderStarted(_))), "{round}: {events:?}");
        world.does("alice", Action::Media(MediaAction::Release));
    }
}

#[test]
fn a_device_with_an_uploaded_key_goes_on_with_that_key() {
    let mut world = bare_world(0, &[PATIENT, PROTECTED, LENDER, DAVE_LOGS_ON]);
    world.add_client("alice", |_| ());
    world.log_on("dave", |config| config.password = Some("secret".into())).unwrap();
    world.dial("alice", to(McPtt, "dave"));
    world.crash_all();
    world.forget(&["alice", "dave"]);
    world.does("dave", Action::Media(MediaAction::Request(None)));
    assert_eq!([world.story("dave"), world.story("alice")], ["Granted", "SenderStarted"]);
    world.does("alice", raise(Emergency, false));
    assert_eq!(world.story("dave"), "Emergency");
    assert_eq!(world.count(Counter::DroppedUnauthentic), 0);
}

#[test]
fn the_queue_keeps_its_order() {
    let mut world = world(&[], false);
    world.dial("alice", crew(McPtt).request_to_send());
    ["carol", "bob"].into_iter().for_each(|name| world.does(name, Action::Media(MediaAction::Request(None))));
    world.crash_all();
    for (talker, next) in [("alice", "carol"), ("carol", "bob")] {
        world.forget(&CREW);
        world.does(talker, Action::Media(MediaAction::Release));
        assert_eq!(world.story(next), "SenderStopped Granted");
    }
}

#[test]
fn a_grant_that_was_not_saved_is_taken_back_so_that_all_agree() {
    let mut world = world(&[], false);
    world.dial("alice", crew(McPtt));
    world.run(SECOND);
    world.forget(&CREW);
    world.act("bob", CALL, Action::Media(MediaAction::Request(None))).unwrap();
    world.run(MOMENT);
    world.crash(world.hosts.len() - 1);
    world.run(SECOND * 3);
    assert_eq!(world.story("bob"), "Granted Revoked(the server has ended the turn) Released");
    assert_eq!(world.story("carol"), "SenderStarted SenderStopped");
}

#[test]
fn the_private_call_timer_keeps_its_first_deadline_and_the_record_its_start() {
    let mut world = world(&[("\"2h\"", "'10m'")], false);
    let start = world.now;
    world.dial("alice", to(McPtt, "bob"));
    let name = world.controller.id_of(world.controller.calls.handles().next().unwrap());
    world.run(SECOND * 400);
    world.crash_all();
    world.run((start + SECOND * 600).since(world.now) - MOMENT);
    assert_eq!(world.story("alice"), "Connected");
    world.run(A_WHILE);
    assert_eq!(world.story("alice"), "Ended(the call reached its longest allowed duration)");
    let [story] = &world.controller.observer.history.all()[..] else { panic!("one call") };
    assert!(story.id == name && story.started.since(start) < MOMENT && story.started >= start);
}

#[test]
fn our_requests_have_higher_numbers_than_any_before_and_either_side_can_hang_up() {
    for alice_hangs_up in [true, false] {
        let mut world = World::new();
        let Pair { mut alice, mut bob, invite, .. } = world.connect(["", ""]);
        world.crash_all();
        for script in [&alice, &bob] {
            let probe = world.hear(script).remove(0);
            assert!(label(&probe) == "OPTIONS" && probe.cseq() > invite.cseq() + 100 && probe.tag_of_to().is_some());
            world.respond(script, &probe, "200 OK", "", "");
        }
        let (leaver, other) = if alice_hangs_up { (&mut alice, &bob) } else { (&mut bob, &alice) };
        assert_eq!(label(&world.ask(leaver, "BYE", "", "")), "200");
        let bye = world.hear_one(other);
        assert!(label(&bye) == "BYE" && bye.cseq() > invite.cseq() + 100);
        world.respond(other, &bye, "200 OK", "", "");
        world.hang_up_all(&[]);
    }
}

#[test]
fn a_call_that_has_ended_without_that_being_saved_ends_again_and_one_that_is_out_of_reach_does_not() {
    for has_ended in [true, false] {
        let mut world = world(&[], false);
        world.dial("alice", to(McPtt, "bob"));
        world.run(SECOND);
        let saved = Vec::from_iter(world.hosts.iter().map(|host| host.saved.clone()));
        if has_ended {
            world.does("alice", Action::HangUp);
        }
        world.drops = (!has_ended).then_some("OPTIONS");
        for (place, saved) in saved.into_iter().enumerate() {
            world.hosts[place].saved = saved;
            world.crash(place);
        }
        world.run(SECOND * 60);
        assert!(world.hosts.iter().all(|host| (host.node.active_calls() == 0) == has_ended));
    }
}

#[test]
fn an_emergency_stays_one_and_can_be_cancelled() {
    for (options, names) in kinds_of_call(McPtt) {
        let mut world = world(&[], false);
        world.dial("alice", options);
        world.does("bob", raise(Emergency, false));
        world.forget(names);
        world.crash_all();
        world.assert_nobody_has_noticed(names);
        assert_eq!(world.controller.directory().emergencies.count(), 1);
        for host in &world.hosts {
            assert!(
                host.node
                    .calls
                    .collect(|entry| Some(entry.story.as_ref()?.urgency()))
                    .iter()
                    .all(|it| *it == Emergency)
            );
        }
        // The originator of the emergency still pre-empts the talker.
        world.does("bob", Action::Media(MediaAction::Release));
        world.does("alice", Action::Media(MediaAction::Request(None)));
        world.does("bob", Action::Media(MediaAction::Request(None)));
        assert!(world.story("alice").contains("Revoked(media burst pre-empted)"));
        world.does("bob", cancel(None));
        assert!(world.story("alice").contains("Normal"));
    }
}

#[test]
fn an_emergency_that_has_not_reached_a_member_is_told_again() {
    let mut world = world(&[], false);
    world.dial("alice", crew(McPtt));
    world.forget(&CREW);
    world.drops = Some("INVITE sip:carol");
    world.does("bob", raise(Emergency, false));
    assert!(!world.story("carol").contains("Emergency"));
    world.run(A_WHILE);
    world.drops = None;
    world.crash(0);
    world.run(A_WHILE);
    assert!(world.story("carol").contains("Emergency"));
}

#[test]
fn the_state_of_an_ad_hoc_call_that_has_not_survived_is_cleared() {
    let mut world = world(&[], false);
    world.dial("alice", adhoc(McPtt, &["bob"]).emergency());
    let last = world.hosts.len() - 1;
    world.hosts[last].saved.clear();
    world.crash(last);
    world.run(A_WHILE);
    assert_eq!(world.controller.directory().emergencies.count(), 0);
}

#[test]
fn a_group_call_can_still_be_joined_rejoined_and_followed() {
    let mut world = world(&[], false);
    world.dial("alice", station(McPtt));
    world.dial("bob", station(McPtt));
    world.manage("alice", GroupAction::Follow);
    world.crash_all();
    world.forget(&CREW);
    world.dial("carol", station(McPtt));
    world.run(SECOND * 2);
    assert_eq!(world.controller.active_calls(), 1);
    // A separate participating server relays the subscription but does not save it, so the subscription is lost there.
    if world.hosts.len() == 1 {
        assert!(world.events("alice").iter().any(|(_, event)| *event == Event::Joined(id("carol"))));
    }
    world.hang_up_all(&CREW);

    world.dial("alice", adhoc(McPtt, &CREW[1..]));
    let session = world.session_of("bob");
    world.does("bob", Action::HangUp);
    world.crash_all();
    assert_eq!(world.present(&CREW), "alice carol dave", "one who has left is not invited again");
    world.dial("bob", CallOptions::rejoin(McPtt, &session).unwrap());
    assert_eq!(world.present(&CREW), "alice bob carol dave");
}

#[test]
fn a_member_that_was_ringing_is_invited_again() {
    let mut world = world(&[], false);
    world.drops = Some("INVITE sip:carol");
    world.dial("alice", crew(McPtt));
    world.drops = Some("INVITE sip:");
    world.run(A_WHILE);
    world.drops = None;
    world.crash(world.hosts.len() - 1);
    world.run(MOMENT * 5);
    assert_eq!(world.present(&CREW), "alice bob carol dave");
}

#[test]
fn a_stream_behind_a_nat_is_reached_where_it_had_latched() {
    let mut world = World::new();
    let Pair { invite, ok, .. } = world.connect(["", ""]);
    world.run(SECOND);
    let (alice, mapped) = ((address_of("alice").ip(), PORT).into(), (address_of("bob").ip(), 61_000).into());
    let packet = rtp(1, 1, 50);
    world.send(mapped, media_address(&invite, "audio"), packet.clone());
    world.crash_all();
    world.send(alice, media_address(&ok, "audio"), packet.clone());
    world.run(MOMENT);
    assert_eq!(world.receive(mapped), [packet]);
}

#[test]
fn an_idle_session_survives_and_one_whose_call_was_not_saved_is_freed() {
    let mut world = world(&[], true);
    world.crash_all();
    world.dial("alice", to(McPtt, "bob"));
    world.run(SECOND);
    assert!(
        !world.sent.iter().any(|packet| packet.from == SERVER
            && packet.to == address_of("bob")
            && packet.bytes.starts_with(b"INVITE"))
    );
    world.forget(&CREW);
    let call = world.node.calls.collect(|entry| Some(entry.story.as_ref()?.id.number));
    world.hosts[0].saved.retain(|number, _| !call.contains(number));
    world.crash(0);
    world.run(SECOND);
    assert_eq!(world.present(&CREW), "");

    // This time the saved sessions do not refer to the call either.
    let saved = world.hosts[0].saved.clone();
    world.dial("bob", to(McPtt, "alice"));
    assert_eq!(world.present(&CREW), "alice bob");
    world.hosts[0].saved = saved;
    world.crash(0);
    world.run(SECOND * 2);
    assert_eq!(world.present(&CREW), "");
}

#[test]
fn a_device_leaves_its_call_though_the_saved_session_is_many_calls_or_a_restart_behind() {
    // The two pauses end within and after the time for which a device remembers the Disconnect of the first restart.
    for (earlier_calls, pause_after_restart) in [(12, None), (0, Some(SECOND * 2)), (0, Some(SECOND * 10))] {
        let mut world = world(&[], true);
        world.run(SECOND);
        let saved = world.hosts[0].saved.clone();
        if let Some(pause) = pause_after_restart {
            world.crash(0);
            world.run(pause);
        }
        for _ in 0..earlier_calls {
            world.dial("alice", to(McPtt, "bob"));
            world.does("alice", Action::HangUp);
            world.run(A_WHILE);
        }
        world.dial("alice", to(McPtt, "bob"));
        assert_eq!(world.present(&CREW), "alice bob");

        world.hosts[0].saved = saved;
        world.crash(0);
        world.run(SECOND * 6);
        assert_eq!(world.present(&CREW), "", "{earlier_calls} {pause_after_restart:?}");
        world.dial("bob", to(McPtt, "alice"));
        assert_eq!(world.present(&CREW), "alice bob");
    }
}

#[test]
fn a_call_that_no_longer_fits_the_configuration_gets_bye_and_a_record_that_says_why() {
    for (options, on_sessions, edit, cause) in [
        (to(McPtt, "bob"), false, ("20000-200", "30000-300"), "is taken, or no longer in media.ports"),
        (crew(McPtt), false, ("sip:crew@", "sip:shift@"), "no longer has the group sip:crew@"),
        (crew(McPtt), true, ("sip:crew@", "sip:shift@"), "no longer has the group sip:crew@"),
    ] {
        let mut world = world(&[], on_sessions);
        world.dial("alice", options);
        let place = if cause.contains("group") { world.hosts.len() - 1 } else { 0 };
        world.hosts[place].site.text = world.hosts[place].site.text.replace(edit.0, edit.1);
        world.crash(place);
        world.run(SECOND);
        assert_eq!(world.present(&CREW), "");
        let story = world.hosts[place].node.observer.history.all().remove(0);
        let (outcome, reason) = story.progress().end.as_ref().map(|end| (end.outcome, end.reason.clone())).unwrap();
        assert!(outcome == Outcome::Lost && reason.contains(cause), "{reason}");
        world.hang_up_all(&CREW);
    }
}

#[test]
fn calls_go_on_with_fewer_shards_and_without_a_user_who_has_been_removed() {
    let mut world = world(&[], false);
    CREW.into_iter().for_each(|name| _ = world.dial(name, station(McPtt)));
    for host in &mut world.hosts {
        host.site.text = host.site.text.replace("shards = 3", "shards = 2").replace("sip:bob@mc.", "sip:rob@mc.");
    }
    world.crash_all();
    assert_eq!(world.present(&CREW), "alice carol dave");
    world.does("alice", Action::Media(MediaAction::Request(None)));
    world.forget(&CREW);
    world.assert_is_heard(McPtt, "alice", &["carol", "dave"], 0);
    world.hang_up_all(&["alice", "carol", "dave"]);
}

#[test]
fn a_turn_saves_only_who_sends_and_an_idle_call_saves_nothing() {
    let mut world = world(&[], false);
    world.dial("alice", crew(McPtt));
    world.run(SECOND);
    let parts_saved = |world: &World| world.hosts[world.hosts.len() - 1].parts_saved;
    let before = parts_saved(&world);
    world.run(SECOND * 20);
    assert_eq!(parts_saved(&world), before);
    world.does("alice", Action::Media(MediaAction::Request(None)));
    world.run(SECOND);
    assert_eq!(parts_saved(&world), before + 1);
}
