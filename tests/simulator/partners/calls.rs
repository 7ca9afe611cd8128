//! The calls and alerts that work on one node also work between the users of two MC systems.

use bytes::Bytes;
use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Action, AlertAction, GroupAction, MediaAction};
use callout::{AlertOptions, CallOptions, Identity, Urgency};

use super::Place::{Fire, Police};
use super::{EVERYONE, JOINTS, bare_systems, id, systems, to};
use crate::clients::{SECOND, picture, speech};
use crate::emergencies::{cancel, raise};
use crate::groups::crew;
use crate::world::World;
use callout::internals::wire::xml::presence::Topic;

/// Takes the frames that the user has received, each with its sender.
fn heard(world: &mut World, name: &str) -> Vec<(Identity, Bytes)> {
    world.frames(name).into_iter().map(|frame| (frame.sender.unwrap(), frame.data)).collect()
}

#[test]
fn a_private_call_crosses_either_way_with_its_floor_and_its_media() {
    for joint in JOINTS {
        for (service, frame) in [(McPtt, speech(0)), (McVideo, picture(0))] {
            for [caller, callee] in [["alice", "bob"], ["bob", "alice"]] {
                let mut world = systems(joint, &[]);
                world.dial(caller, to(service, callee).request_to_send());
                assert!(world.story(caller).starts_with("Connected Granted"), "{joint:?}");
                for [sender, hearer] in [[caller, callee], [callee, caller]] {
                    world.media(sender, MediaAction::Request(None));
                    world.media(sender, MediaAction::Send(frame.clone()));
                    assert_eq!(world.frames(hearer), std::slice::from_ref(&frame), "{joint:?}");
                    world.media(sender, MediaAction::Release);
                }
                world.does(callee, Action::HangUp);
                assert!(world.story(caller).ends_with("Ended(the other side hung up)"));
                world.assert_nothing_is_left();
            }
        }
    }
}

#[test]
fn each_system_judges_its_own_user_and_the_caller_hears_why() {
    let deaf = (Police, "allow-private-call-participation = true", "");
    let mute = (Fire, "allow-private-call = true", "");
    let nowhere = CallOptions::new(McPtt, "sip:zed@rail.example.org".parse().unwrap());
    let unknown = CallOptions::new(McPtt, "sip:zed@police.example.org".parse().unwrap());
    for joint in JOINTS {
        for (edits, options, expected) in [
            (&[deaf][..], to(McPtt, "bob"), "403 Forbidden, warning \"127"),
            (&[mute], to(McPtt, "bob"), "403 Forbidden, warning \"107"),
            (&[], nowhere.clone(), "404 Not Found, warning \"142"),
            (&[], unknown.clone(), "404"),
        ] {
            let mut world = systems(joint, edits);
            world.dial("alice", options);
            let story = world.story("alice");
            assert!(story.contains(expected), "{joint:?}: {story}");
            world.assert_nothing_is_left();
        }
    }
}

#[test]
fn an_ad_hoc_call_has_members_and_a_roster_in_both_systems() {
    for joint in JOINTS {
        let mut world = systems(joint, &[]);
        world.dial("alice", CallOptions::adhoc(McVideo, ["bob", "carol", "dave"].map(id)));
        world.manage("bob", GroupAction::Follow);
        assert_eq!(world.roster_news("bob"), "+alice +bob +carol +dave", "{joint:?}");
        world.media("dave", MediaAction::Request(None));
        world.media("dave", MediaAction::Send(picture(0)));
        for name in ["alice", "bob", "carol"] {
            assert_eq!(heard(&mut world, name), [(id("dave"), picture(0).data)], "{name}");
        }

        let session = world.session_of("dave");
        assert!(session.contains("@198.51.100.1"), "the identity is that of his own server: {session}");
        world.does("dave", Action::HangUp);
        world.dial("dave", CallOptions::rejoin(McVideo, &session).unwrap());
        world.run(SECOND);
        assert_eq!(world.roster_news("bob"), "-dave +dave", "{joint:?}");
        world.manage("alice", GroupAction::EndForAll);
        assert_eq!(world.present(&EVERYONE), "");
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_member_affiliates_to_the_other_systems_group_and_a_stranger_cannot() {
    for joint in JOINTS {
        let mut world = systems(joint, &[]);
        world.dial("alice", crew(McPtt));
        assert_eq!(world.present(&EVERYONE), "alice carol");
        ["bob", "dave"].into_iter().for_each(|name| world.join_crew(name, McPtt));
        assert_eq!(
            ["bob", "dave"].map(|name| world.holdings(name, Topic::Groups).map_or(0, |ids| ids.len())),
            [1, 0],
            "{joint:?}"
        );
        assert_eq!(world.present(&EVERYONE), "alice bob carol", "late entry");
        ["alice", "bob"].into_iter().for_each(|name| world.does(name, Action::HangUp));

        world.dial("dave", crew(McPtt));
        assert!(world.story("dave").contains("403"));
        world.dial("bob", crew(McPtt).request_to_send());
        world.does("bob", Action::Media(MediaAction::Send(speech(0))));
        assert_eq!(heard(&mut world, "carol"), [(id("bob"), speech(0).data)]);
        world.assert_calls_leave_nothing();
    }
}

#[test]
fn a_call_that_overtakes_its_callers_affiliation_waits_for_it() {
    for joint in JOINTS {
        let mut world = systems(joint, &[]);
        // Only the PUBLISH between the servers contains this text.
        world.drops = Some("entity=\"sip:crew@");
        world.join_crew("bob", McPtt);
        world.dial("bob", crew(McPtt));
        assert_eq!(world.story("bob"), "", "{joint:?}");
        world.drops = None;
        world.run(SECOND * 2);
        assert_eq!(world.story("bob"), "Connected", "{joint:?}");
        world.assert_calls_leave_nothing();
    }
}

#[test]
fn an_emergency_is_raised_and_cancelled_from_either_side() {
    for joint in JOINTS {
        for [raiser, other] in [["alice", "bob"], ["bob", "alice"]] {
            let mut world = systems(joint, &[]);
            world.dial("alice", to(McPtt, "bob"));
            world.forget(&EVERYONE);
            world.does(raiser, raise(Urgency::Emergency, false));
            assert!(world.story(other).starts_with("Emergency"), "{joint:?}");
            world.does(raiser, cancel(None));
            assert!(world.story(other).starts_with("Normal"), "{joint:?}");
            world.assert_calls_leave_nothing();
        }
    }
}

#[test]
fn a_user_without_the_right_is_stopped_by_its_own_server() {
    let mut world = systems(super::Joint::Direct, &[(Police, "allow-emergency-group-call = true", "")]);
    world.join_crew("bob", McPtt);
    world.forget(&EVERYONE);
    world.dial("bob", crew(McPtt).emergency());
    assert!(world.story("bob").contains("403"));
    assert_eq!(world.methods_between(Police, Fire), "");
}

#[test]
fn alerts_cross_to_a_group_and_to_one_user() {
    for joint in JOINTS {
        let mut world = systems(joint, &[]);
        world.join_crew("bob", McVideo);
        for (sender, options, hearer) in [
            ("bob", AlertOptions::to_group(McVideo, id("crew")), "alice"),
            ("alice", AlertOptions::to_group(McVideo, id("crew")), "bob"),
            ("dave", AlertOptions::to_user(McVideo, id("carol")), "carol"),
        ] {
            world.forget(&EVERYONE);
            world.alert(sender, AlertAction::Raise, options.clone());
            assert_eq!(world.news(sender).pop(), Some(format!("alert of {sender}")), "the receipt, {joint:?}");
            world.alert(sender, AlertAction::Cancel, options);
            assert_eq!(world.news(hearer), [format!("alert of {sender}"), format!("{sender} cancels {sender}")]);
        }
        world.assert_calls_leave_nothing();
    }
}

#[test]
fn pre_established_sessions_carry_a_call_between_systems() {
    for joint in JOINTS {
        let mut world = bare_systems(joint, &[]);
        world.use_sessions();
        ["alice", "bob"].into_iter().for_each(|name| world.add_citizen(name));
        world.sent.clear();
        world.dial("alice", to(McPtt, "bob").request_to_send());
        world.does("alice", Action::Media(MediaAction::Send(speech(0))));
        assert_eq!(world.frames("bob"), [speech(0)]);
        let with_clients = world.sent.iter().filter(|it| {
            [it.from, it.to]
                .iter()
                .any(|end| end.to_string().starts_with("192.0.2.10") || end.to_string().starts_with("192.0.2.11"))
        });
        assert_eq!(with_clients.filter(|packet| packet.bytes.starts_with(b"INVITE")).count(), 0, "{joint:?}");
        world.does("bob", Action::HangUp);
        world.release_sessions();
        world.assert_nothing_is_left();
    }
}
