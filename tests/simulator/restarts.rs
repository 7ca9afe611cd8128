//! Calls that continue across a server crash. In a layout with several servers, the servers crash one after another.

use callout::Service::{self, McPtt, McVideo};
use callout::Urgency::Emergency;
use callout::internals::client::core::{Action, GroupAction, MediaAction};
use callout::internals::counters::Counter;
use callout::internals::observe::CallOutcome;
use callout::{CallOptions, Event};

use crate::clients::{FIRST_CALL, SECOND, SHORT_WAIT, private_call_to, speech_frame, video_frame};
use crate::emergencies::{cancel, emergency_world, raise};
use crate::groups::{CREW, DAVE_REGISTERS, adhoc, crew, mc_id, station};
use crate::script::{media_address, rtp};
use crate::scripted::{PORT, ScriptedCall, label};
use crate::world::{PRECONFIGURED_GROUP, PROTECTED, SERVER, TICK, World, address_of};

const LONG_FLOOR_TIMERS: (&str, &str) =
    ("[control]", "[control]\nhang-time = '1h'\nend-of-speech-time = '1h'\ntalk-time = '1h'");

impl World {
    /// Crashes and restarts each server, after giving the server time to save its latest changes.
    fn crash_all(&mut self) {
        for host_index in 0..self.hosts.len() {
            self.run(SHORT_WAIT);
            self.crash_and_restart(host_index);
        }
        self.run(SECOND * 3);
    }

    #[track_caller]
    fn assert_frame_arrives(&mut self, service: Service, sender: &str, others: &[&str], number: u32) {
        let frame = if service == McVideo { video_frame(10 * number) } else { speech_frame(number) };
        self.act_in_latest_call(sender, Action::Media(MediaAction::Send(frame.clone())));
        for other in others {
            let data = Vec::from_iter(self.take_frames(other).into_iter().map(|frame| frame.data));
            assert!(data == [frame.data.clone()], "{other} has had {} frames of {sender}'s", data.len());
        }
    }

    #[track_caller]
    fn assert_no_events(&mut self, names: &[&str]) {
        for name in names {
            assert_eq!(self.event_summary(name).replace("KeyFrameRequested", "").trim(), "", "{name}");
        }
    }

    fn hang_up_all(&mut self, names: &[&str]) {
        for name in names {
            self.calls_of(name).into_iter().for_each(|call| _ = self.act(name, call, Action::HangUp));
            self.run(SHORT_WAIT);
        }
        self.release_pre_established_sessions();
        self.assert_nothing_is_left();
    }
}

fn world(edits: &[(&str, &str)], on_sessions: bool) -> World {
    let mut world = emergency_world(0, &[&[LONG_FLOOR_TIMERS], edits].concat());
    if on_sessions {
        world.use_pre_established_sessions();
    }
    CREW.into_iter().for_each(|name| world.add_client(name, |_| ()));
    world
}

fn kinds_of_call(service: Service) -> [(CallOptions, &'static [&'static str]); 3] {
    [(private_call_to(service, "bob"), &CREW[..2]), (crew(service), &CREW), (adhoc(service, &CREW[1..]), &CREW)]
}

fn assert_every_kind_of_call_survives(edits: &[(&str, &str)]) {
    for (service, on_sessions) in [(McPtt, false), (McVideo, false), (McPtt, true), (McVideo, true)] {
        for (options, names) in kinds_of_call(service) {
            let mut world = world(edits, on_sessions);
            world.dial("alice", options.request_to_send());
            world.run(SECOND);
            world.assert_frame_arrives(service, "alice", &names[1..], 0);
            for round in 1..3 {
                world.clear_history(names);
                world.crash_all();
                world.assert_no_events(names);
                world.assert_frame_arrives(service, "alice", &names[1..], round);
            }
            world.act_in_latest_call("alice", Action::Media(MediaAction::Release));
            world.act_in_latest_call("bob", Action::Media(MediaAction::Request(None)));
            world.clear_history(names);
            world.assert_frame_arrives(service, "bob", &["alice"], 0);
            assert_eq!(world.controller.counters.get(Counter::CallsResumed), 1);
            world.hang_up_all(names);
        }
    }
}

#[test]
fn private_and_group_calls_survive_a_crash_in_both_services_on_demand_and_on_sessions() {
    assert_every_kind_of_call_survives(&[]);
}

#[test]
fn protected_calls_survive_a_crash() {
    assert_every_kind_of_call_survives(&[PROTECTED, PRECONFIGURED_GROUP]);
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
        world.crash_and_restart(last);
        world.run(SECOND * 3);
        world.clear_history(&CREW);
        world.act_in_latest_call("alice", Action::Media(MediaAction::Request(None)));
        let events = world.take_events("bob");
        assert!(events.iter().any(|(_, event)| matches!(event, Event::SenderStarted(_))), "{round}: {events:?}");
        world.act_in_latest_call("alice", Action::Media(MediaAction::Release));
    }
}

#[test]
fn a_device_keeps_its_uploaded_csk_across_a_crash() {
    let mut world = emergency_world(0, &[LONG_FLOOR_TIMERS, PROTECTED, PRECONFIGURED_GROUP, DAVE_REGISTERS]);
    world.add_client("alice", |_| ());
    world.register("dave", |config| config.password = Some("secret".into())).unwrap();
    world.dial("alice", private_call_to(McPtt, "dave"));
    world.crash_all();
    world.clear_history(&["alice", "dave"]);
    world.act_in_latest_call("dave", Action::Media(MediaAction::Request(None)));
    assert_eq!([world.event_summary("dave"), world.event_summary("alice")], ["Granted", "SenderStarted"]);
    world.act_in_latest_call("alice", raise(Emergency, false));
    assert_eq!(world.event_summary("dave"), "Emergency");
    assert_eq!(world.count(Counter::DroppedUnauthentic), 0);
}

#[test]
fn the_floor_queue_keeps_its_order_across_a_crash() {
    let mut world = world(&[], false);
    world.dial("alice", crew(McPtt).request_to_send());
    ["carol", "bob"]
        .into_iter()
        .for_each(|name| world.act_in_latest_call(name, Action::Media(MediaAction::Request(None))));
    world.crash_all();
    for (talker, next) in [("alice", "carol"), ("carol", "bob")] {
        world.clear_history(&CREW);
        world.act_in_latest_call(talker, Action::Media(MediaAction::Release));
        assert_eq!(world.event_summary(next), "SenderStopped Granted");
    }
}

#[test]
fn a_grant_that_was_not_saved_is_revoked_so_that_all_participants_agree() {
    let mut world = world(&[], false);
    world.dial("alice", crew(McPtt));
    world.run(SECOND);
    world.clear_history(&CREW);
    world.act("bob", FIRST_CALL, Action::Media(MediaAction::Request(None))).unwrap();
    world.run(TICK);
    world.crash_and_restart(world.hosts.len() - 1);
    world.run(SECOND * 3);
    assert_eq!(world.event_summary("bob"), "Granted Revoked(the server has ended the turn) Released");
    assert_eq!(world.event_summary("carol"), "SenderStarted SenderStopped");
}

#[test]
fn the_private_call_timer_keeps_its_first_deadline_and_the_record_its_start() {
    let mut world = world(&[("\"2h\"", "'10m'")], false);
    let start = world.now;
    world.dial("alice", private_call_to(McPtt, "bob"));
    let name = world.controller.id_of(world.controller.calls.handles().next().unwrap());
    world.run(SECOND * 400);
    world.crash_all();
    world.run((start + SECOND * 600).since(world.now) - TICK);
    assert_eq!(world.event_summary("alice"), "Connected");
    world.run(SHORT_WAIT);
    assert_eq!(world.event_summary("alice"), "Ended(the call reached its longest allowed duration)");
    let [trace] = &world.controller.observer.history.all()[..] else { panic!("one call") };
    assert!(trace.id == name && trace.started.since(start) < TICK && trace.started >= start);
}

#[test]
fn after_a_crash_our_requests_have_a_higher_cseq_and_either_side_can_hang_up() {
    for alice_hangs_up in [true, false] {
        let mut world = World::new();
        let ScriptedCall { mut alice, mut bob, invite, .. } = world.connect(["", ""]);
        world.crash_all();
        for script in [&alice, &bob] {
            let probe = world.receive_sip(script).remove(0);
            assert!(label(&probe) == "OPTIONS" && probe.cseq() > invite.cseq() + 100 && probe.tag_of_to().is_some());
            world.respond(script, &probe, "200 OK", "", "");
        }
        let (leaver, other) = if alice_hangs_up { (&mut alice, &bob) } else { (&mut bob, &alice) };
        assert_eq!(label(&world.send_request(leaver, "BYE", "", "")), "200");
        let bye = world.receive_one(other);
        assert!(label(&bye) == "BYE" && bye.cseq() > invite.cseq() + 100);
        world.respond(other, &bye, "200 OK", "", "");
        world.hang_up_all(&[]);
    }
}

#[test]
fn a_resumed_call_ends_if_its_parties_have_hung_up_but_not_if_they_are_unreachable() {
    for has_ended in [true, false] {
        let mut world = world(&[], false);
        world.dial("alice", private_call_to(McPtt, "bob"));
        world.run(SECOND);
        let saved = Vec::from_iter(world.hosts.iter().map(|host| host.saved.clone()));
        if has_ended {
            world.act_in_latest_call("alice", Action::HangUp);
        }
        world.drop_containing = (!has_ended).then_some("OPTIONS");
        for (host_index, saved) in saved.into_iter().enumerate() {
            world.hosts[host_index].saved = saved;
            world.crash_and_restart(host_index);
        }
        world.run(SECOND * 60);
        assert!(world.hosts.iter().all(|host| (host.node.active_calls() == 0) == has_ended));
    }
}

#[test]
fn an_emergency_call_keeps_its_urgency_across_a_crash_and_can_be_cancelled() {
    for (options, names) in kinds_of_call(McPtt) {
        let mut world = world(&[], false);
        world.dial("alice", options);
        world.act_in_latest_call("bob", raise(Emergency, false));
        world.clear_history(names);
        world.crash_all();
        world.assert_no_events(names);
        assert_eq!(world.controller.state.emergencies.count(), 1);
        for host in &world.hosts {
            assert!(
                host.node
                    .calls
                    .collect(|entry| Some(entry.trace.as_ref()?.urgency()))
                    .iter()
                    .all(|it| *it == Emergency)
            );
        }
        // The originator of the emergency still pre-empts the talker.
        world.act_in_latest_call("bob", Action::Media(MediaAction::Release));
        world.act_in_latest_call("alice", Action::Media(MediaAction::Request(None)));
        world.act_in_latest_call("bob", Action::Media(MediaAction::Request(None)));
        assert!(world.event_summary("alice").contains("Revoked(media burst pre-empted)"));
        world.act_in_latest_call("bob", cancel(None));
        assert!(world.event_summary("alice").contains("Normal"));
    }
}

#[test]
fn a_member_who_missed_an_emergency_before_the_crash_is_notified_again() {
    let mut world = world(&[], false);
    world.dial("alice", crew(McPtt));
    world.clear_history(&CREW);
    world.drop_containing = Some("INVITE sip:carol");
    world.act_in_latest_call("bob", raise(Emergency, false));
    assert!(!world.event_summary("carol").contains("Emergency"));
    world.run(SHORT_WAIT);
    world.drop_containing = None;
    world.crash_and_restart(0);
    world.run(SHORT_WAIT);
    assert!(world.event_summary("carol").contains("Emergency"));
}

#[test]
fn the_state_of_an_ad_hoc_call_that_has_not_survived_is_cleared() {
    let mut world = world(&[], false);
    world.dial("alice", adhoc(McPtt, &["bob"]).emergency());
    let last = world.hosts.len() - 1;
    world.hosts[last].saved.clear();
    world.crash_and_restart(last);
    world.run(SHORT_WAIT);
    assert_eq!(world.controller.state.emergencies.count(), 0);
}

#[test]
fn a_resumed_group_call_can_be_joined_and_rejoined_and_keeps_its_subscriptions() {
    let mut world = world(&[], false);
    world.dial("alice", station(McPtt));
    world.dial("bob", station(McPtt));
    world.group_action("alice", GroupAction::Subscribe);
    world.crash_all();
    world.clear_history(&CREW);
    world.dial("carol", station(McPtt));
    world.run(SECOND * 2);
    assert_eq!(world.controller.active_calls(), 1);
    // A separate participating server relays the subscription but does not save it, so the subscription is lost there.
    if world.hosts.len() == 1 {
        assert!(world.take_events("alice").iter().any(|(_, event)| *event == Event::Joined(mc_id("carol"))));
    }
    world.hang_up_all(&CREW);

    world.dial("alice", adhoc(McPtt, &CREW[1..]));
    let session = world.session_identity_of("bob");
    world.act_in_latest_call("bob", Action::HangUp);
    world.crash_all();
    assert_eq!(world.users_in_calls(&CREW), "alice carol dave", "one who has left is not invited again");
    world.dial("bob", CallOptions::rejoin(McPtt, &session).unwrap());
    assert_eq!(world.users_in_calls(&CREW), "alice bob carol dave");
}

#[test]
fn a_member_that_was_ringing_is_invited_again() {
    let mut world = world(&[], false);
    world.drop_containing = Some("INVITE sip:carol");
    world.dial("alice", crew(McPtt));
    world.drop_containing = Some("INVITE sip:");
    world.run(SHORT_WAIT);
    world.drop_containing = None;
    world.crash_and_restart(world.hosts.len() - 1);
    world.run(TICK * 5);
    assert_eq!(world.users_in_calls(&CREW), "alice bob carol dave");
}

#[test]
fn a_stream_behind_a_nat_is_reached_where_it_had_latched() {
    let mut world = World::new();
    let ScriptedCall { invite, ok, .. } = world.connect(["", ""]);
    world.run(SECOND);
    let (alice, mapped) = ((address_of("alice").ip(), PORT).into(), (address_of("bob").ip(), 61_000).into());
    let packet = rtp(1, 1, 50);
    world.send(mapped, media_address(&invite, "audio"), packet.clone());
    world.crash_all();
    world.send(alice, media_address(&ok, "audio"), packet.clone());
    world.run(TICK);
    assert_eq!(world.receive_packets(mapped), [packet]);
}

#[test]
fn an_idle_session_survives_and_one_whose_call_was_not_saved_is_freed() {
    let mut world = world(&[], true);
    world.crash_all();
    world.dial("alice", private_call_to(McPtt, "bob"));
    world.run(SECOND);
    assert!(
        !world.sent.iter().any(|packet| packet.from == SERVER
            && packet.to == address_of("bob")
            && packet.bytes.starts_with(b"INVITE"))
    );
    world.clear_history(&CREW);
    let call = world.node.calls.collect(|entry| Some(entry.trace.as_ref()?.id.number));
    world.hosts[0].saved.retain(|number, _| !call.contains(number));
    world.crash_and_restart(0);
    world.run(SECOND);
    assert_eq!(world.users_in_calls(&CREW), "");

    // This time the saved sessions do not refer to the call either.
    let saved = world.hosts[0].saved.clone();
    world.dial("bob", private_call_to(McPtt, "alice"));
    assert_eq!(world.users_in_calls(&CREW), "alice bob");
    world.hosts[0].saved = saved;
    world.crash_and_restart(0);
    world.run(SECOND * 2);
    assert_eq!(world.users_in_calls(&CREW), "");
}

#[test]
fn a_device_leaves_its_call_though_the_saved_session_is_many_calls_or_a_restart_behind() {
    // The two pauses end within and after the time for which a device remembers the Disconnect of the first restart.
    for (earlier_calls, pause_after_restart) in [(12, None), (0, Some(SECOND * 2)), (0, Some(SECOND * 10))] {
        let mut world = world(&[], true);
        world.run(SECOND);
        let saved = world.hosts[0].saved.clone();
        if let Some(pause) = pause_after_restart {
            world.crash_and_restart(0);
            world.run(pause);
        }
        for _ in 0..earlier_calls {
            world.dial("alice", private_call_to(McPtt, "bob"));
            world.act_in_latest_call("alice", Action::HangUp);
            world.run(SHORT_WAIT);
        }
        world.dial("alice", private_call_to(McPtt, "bob"));
        assert_eq!(world.users_in_calls(&CREW), "alice bob");

        world.hosts[0].saved = saved;
        world.crash_and_restart(0);
        world.run(SECOND * 6);
        assert_eq!(world.users_in_calls(&CREW), "", "{earlier_calls} {pause_after_restart:?}");
        world.dial("bob", private_call_to(McPtt, "alice"));
        assert_eq!(world.users_in_calls(&CREW), "alice bob");
    }
}

#[test]
fn a_call_that_no_longer_fits_the_configuration_gets_bye_and_a_record_that_says_why() {
    for (options, on_sessions, edit, cause) in [
        (private_call_to(McPtt, "bob"), false, ("20000-200", "30000-300"), "is taken, or no longer in media.ports"),
        (crew(McPtt), false, ("sip:crew@", "sip:shift@"), "no longer has the group sip:crew@"),
        (crew(McPtt), true, ("sip:crew@", "sip:shift@"), "no longer has the group sip:crew@"),
    ] {
        let mut world = world(&[], on_sessions);
        world.dial("alice", options);
        let host_index = if cause.contains("group") { world.hosts.len() - 1 } else { 0 };
        world.hosts[host_index].host_config.text = world.hosts[host_index].host_config.text.replace(edit.0, edit.1);
        world.crash_and_restart(host_index);
        world.run(SECOND);
        assert_eq!(world.users_in_calls(&CREW), "");
        let trace = world.hosts[host_index].node.observer.history.all().remove(0);
        let (outcome, reason) = trace.state().end.as_ref().map(|end| (end.outcome, end.reason.clone())).unwrap();
        assert!(outcome == CallOutcome::Lost && reason.contains(cause), "{reason}");
        world.hang_up_all(&CREW);
    }
}

#[test]
fn calls_resume_with_fewer_shards_and_without_a_user_who_has_been_removed() {
    let mut world = world(&[], false);
    CREW.into_iter().for_each(|name| _ = world.dial(name, station(McPtt)));
    for host in &mut world.hosts {
        host.host_config.text =
            host.host_config.text.replace("shards = 3", "shards = 2").replace("sip:bob@mc.", "sip:rob@mc.");
    }
    world.crash_all();
    assert_eq!(world.users_in_calls(&CREW), "alice carol dave");
    world.act_in_latest_call("alice", Action::Media(MediaAction::Request(None)));
    world.clear_history(&CREW);
    world.assert_frame_arrives(McPtt, "alice", &["carol", "dave"], 0);
    world.hang_up_all(&["alice", "carol", "dave"]);
}

#[test]
fn a_floor_grant_saves_one_part_of_the_snapshot_and_an_idle_call_saves_nothing() {
    let mut world = world(&[], false);
    world.dial("alice", crew(McPtt));
    world.run(SECOND);
    let parts_saved = |world: &World| world.hosts[world.hosts.len() - 1].parts_saved;
    let before = parts_saved(&world);
    world.run(SECOND * 20);
    assert_eq!(parts_saved(&world), before);
    world.act_in_latest_call("alice", Action::Media(MediaAction::Request(None)));
    world.run(SECOND);
    assert_eq!(parts_saved(&world), before + 1);
}
