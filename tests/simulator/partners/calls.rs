//! The calls and alerts that work on one node also work between the users of two MC systems.

use bytes::Bytes;
use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Action, AlertAction, GroupAction, MediaAction};
use callout::{AlertOptions, CallOptions, Identity, Urgency};

use super::Server::{Fire, Police};
use super::{EVERYONE, TOPOLOGIES, mc_id, systems, systems_without_clients, to};
use crate::clients::{SECOND, speech_frame, video_frame};
use crate::emergencies::{cancel, raise};
use crate::groups::crew;
use crate::world::World;
use callout::internals::wire::xml::presence::MembershipKind;

/// Takes the frames that the user has received, each with its sender.
fn frames_with_senders(world: &mut World, name: &str) -> Vec<(Identity, Bytes)> {
    world.take_frames(name).into_iter().map(|frame| (frame.sender.unwrap(), frame.data)).collect()
}

#[test]
fn a_private_call_between_systems_has_floor_control_and_media_in_both_directions() {
    for topology in TOPOLOGIES {
        for (service, frame) in [(McPtt, speech_frame(0)), (McVideo, video_frame(0))] {
            for [caller, callee] in [["alice", "bob"], ["bob", "alice"]] {
                let mut world = systems(topology, &[]);
                world.dial(caller, to(service, callee).request_to_send());
                assert!(world.event_summary(caller).starts_with("Connected Granted"), "{topology:?}");
                for [sender, receiver] in [[caller, callee], [callee, caller]] {
                    world.media_action(sender, MediaAction::Request(None));
                    world.media_action(sender, MediaAction::Send(frame.clone()));
                    assert_eq!(world.take_frames(receiver), std::slice::from_ref(&frame), "{topology:?}");
                    world.media_action(sender, MediaAction::Release);
                }
                world.act_in_latest_call(callee, Action::HangUp);
                assert!(world.event_summary(caller).ends_with("Ended(the other side hung up)"));
                world.assert_nothing_is_left();
            }
        }
    }
}

#[test]
fn each_system_authorises_its_own_user_and_the_caller_gets_the_warning() {
    let cannot_be_called = (Police, "allow-private-call-participation = true", "");
    let cannot_call = (Fire, "allow-private-call = true", "");
    let nowhere = CallOptions::new(McPtt, "sip:zed@rail.example.org".parse().unwrap());
    let unknown = CallOptions::new(McPtt, "sip:zed@police.example.org".parse().unwrap());
    for topology in TOPOLOGIES {
        for (edits, options, expected) in [
            (&[cannot_be_called][..], to(McPtt, "bob"), "403 Forbidden, warning \"127"),
            (&[cannot_call], to(McPtt, "bob"), "403 Forbidden, warning \"107"),
            (&[], nowhere.clone(), "404 Not Found, warning \"142"),
            (&[], unknown.clone(), "404"),
        ] {
            let mut world = systems(topology, edits);
            world.dial("alice", options);
            let summary = world.event_summary("alice");
            assert!(summary.contains(expected), "{topology:?}: {summary}");
            world.assert_nothing_is_left();
        }
    }
}

#[test]
fn an_ad_hoc_call_has_participants_and_conference_notifications_in_both_systems() {
    for topology in TOPOLOGIES {
        let mut world = systems(topology, &[]);
        world.dial("alice", CallOptions::adhoc(McVideo, ["bob", "carol", "dave"].map(mc_id)));
        world.group_action("bob", GroupAction::Subscribe);
        assert_eq!(world.participant_changes("bob"), "+alice +bob +carol +dave", "{topology:?}");
        world.media_action("dave", MediaAction::Request(None));
        world.media_action("dave", MediaAction::Send(video_frame(0)));
        for name in ["alice", "bob", "carol"] {
            assert_eq!(frames_with_senders(&mut world, name), [(mc_id("dave"), video_frame(0).data)], "{name}");
        }

        let session = world.session_identity_of("dave");
        assert!(session.contains("@198.51.100.1"), "the identity is that of his own server: {session}");
        world.act_in_latest_call("dave", Action::HangUp);
        world.dial("dave", CallOptions::rejoin(McVideo, &session).unwrap());
        world.run(SECOND);
        assert_eq!(world.participant_changes("bob"), "-dave +dave", "{topology:?}");
        world.group_action("alice", GroupAction::EndForAll);
        assert_eq!(world.users_in_calls(&EVERYONE), "");
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_member_affiliates_to_the_other_systems_group_and_a_stranger_cannot() {
    for topology in TOPOLOGIES {
        let mut world = systems(topology, &[]);
        world.dial("alice", crew(McPtt));
        assert_eq!(world.users_in_calls(&EVERYONE), "alice carol");
        ["bob", "dave"].into_iter().for_each(|name| world.affiliate_to_crew(name, McPtt));
        assert_eq!(
            ["bob", "dave"].map(|name| world.last_notified(name, MembershipKind::Groups).map_or(0, |ids| ids.len())),
            [1, 0],
            "{topology:?}"
        );
        assert_eq!(world.users_in_calls(&EVERYONE), "alice bob carol", "late entry");
        ["alice", "bob"].into_iter().for_each(|name| world.act_in_latest_call(name, Action::HangUp));

        world.dial("dave", crew(McPtt));
        assert!(world.event_summary("dave").contains("403"));
        world.dial("bob", crew(McPtt).request_to_send());
        world.act_in_latest_call("bob", Action::Media(MediaAction::Send(speech_frame(0))));
        assert_eq!(frames_with_senders(&mut world, "carol"), [(mc_id("bob"), speech_frame(0).data)]);
        world.hang_up_and_assert_servers_are_empty();
    }
}

#[test]
fn a_call_that_overtakes_its_callers_affiliation_waits_for_it() {
    for topology in TOPOLOGIES {
        let mut world = systems(topology, &[]);
        // Only the PUBLISH between the servers contains this text.
        world.drop_containing = Some("entity=\"sip:crew@");
        world.affiliate_to_crew("bob", McPtt);
        world.dial("bob", crew(McPtt));
        assert_eq!(world.event_summary("bob"), "", "{topology:?}");
        world.drop_containing = None;
        world.run(SECOND * 2);
        assert_eq!(world.event_summary("bob"), "Connected", "{topology:?}");
        world.hang_up_and_assert_servers_are_empty();
    }
}

#[test]
fn an_emergency_is_raised_and_cancelled_from_either_side() {
    for topology in TOPOLOGIES {
        for [originator, other] in [["alice", "bob"], ["bob", "alice"]] {
            let mut world = systems(topology, &[]);
            world.dial("alice", to(McPtt, "bob"));
            world.clear_history(&EVERYONE);
            world.act_in_latest_call(originator, raise(Urgency::Emergency, false));
            assert!(world.event_summary(other).starts_with("Emergency"), "{topology:?}");
            world.act_in_latest_call(originator, cancel(None));
            assert!(world.event_summary(other).starts_with("Normal"), "{topology:?}");
            world.hang_up_and_assert_servers_are_empty();
        }
    }
}

#[test]
fn a_user_without_the_right_is_stopped_by_its_own_server() {
    let mut world = systems(super::Topology::Direct, &[(Police, "allow-emergency-group-call = true", "")]);
    world.affiliate_to_crew("bob", McPtt);
    world.clear_history(&EVERYONE);
    world.dial("bob", crew(McPtt).emergency());
    assert!(world.event_summary("bob").contains("403"));
    assert_eq!(world.methods_between(Police, Fire), "");
}

#[test]
fn alerts_to_a_group_and_to_one_user_reach_the_other_system() {
    for topology in TOPOLOGIES {
        let mut world = systems(topology, &[]);
        world.affiliate_to_crew("bob", McVideo);
        for (sender, options, receiver) in [
            ("bob", AlertOptions::to_group(McVideo, mc_id("crew")), "alice"),
            ("alice", AlertOptions::to_group(McVideo, mc_id("crew")), "bob"),
            ("dave", AlertOptions::to_user(McVideo, mc_id("carol")), "carol"),
        ] {
            world.clear_history(&EVERYONE);
            world.alert(sender, AlertAction::Raise, options.clone());
            assert_eq!(
                world.update_summary(sender).pop(),
                Some(format!("alert of {sender}")),
                "the receipt, {topology:?}"
            );
            world.alert(sender, AlertAction::Cancel, options);
            assert_eq!(
                world.update_summary(receiver),
                [format!("alert of {sender}"), format!("{sender} cancels {sender}")]
            );
        }
        world.hang_up_and_assert_servers_are_empty();
    }
}

#[test]
fn pre_established_sessions_carry_a_call_between_systems() {
    for topology in TOPOLOGIES {
        let mut world = systems_without_clients(topology, &[]);
        world.use_pre_established_sessions();
        ["alice", "bob"].into_iter().for_each(|name| world.add_home_client(name));
        world.sent.clear();
        world.dial("alice", to(McPtt, "bob").request_to_send());
        world.act_in_latest_call("alice", Action::Media(MediaAction::Send(speech_frame(0))));
        assert_eq!(world.take_frames("bob"), [speech_frame(0)]);
        let with_clients = world.sent.iter().filter(|it| {
            [it.from, it.to]
                .iter()
                .any(|end| end.to_string().starts_with("192.0.2.10") || end.to_string().starts_with("192.0.2.11"))
        });
        assert_eq!(with_clients.filter(|packet| packet.bytes.starts_with(b"INVITE")).count(), 0, "{topology:?}");
        world.act_in_latest_call("bob", Action::HangUp);
        world.release_pre_established_sessions();
        world.assert_nothing_is_left();
    }
}
