//! The participants of an ad hoc group call, and the conditions that end the call.

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Action, GroupAction, Publication};
use callout::internals::wire::sip::Header;
use callout::internals::wire::xml::presence::MembershipKind;
use callout::{AnswerMode, CallOptions, Event};

use super::adhoc::ADHOC;
use super::{CREW, DAVE_REGISTERS, adhoc, mc_id, world_with_clients};
use crate::clients::{SECOND, SHORT_WAIT};
use crate::registrar::with_password;
use crate::script::resource_list;
use crate::scripted::{PORT, label, script};
use crate::world::{USERS, World};

fn world(edits: &[(&str, &str)]) -> World {
    world_with_clients(edits, &USERS, |_| ())
}

impl World {
    /// Takes the client's new events, and returns the joins and leaves (as in `+bob -carol`) and the refused requests.
    pub fn participant_changes(&mut self, name: &str) -> String {
        let short_name = |user: callout::Identity| user.as_str()[4..].split('@').next().unwrap().to_owned();
        let changes = self.take_events(name).into_iter().filter_map(|(_, event)| match event {
            Event::Joined(user) => Some(format!("+{}", short_name(user))),
            Event::Left(user) => Some(format!("-{}", short_name(user))),
            Event::RequestRefused(refusal) => {
                Some(format!("{}/{}", refusal.status(), refusal.warning_code().unwrap_or(0)))
            }
            _ => None,
        });
        changes.collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn users_who_cannot_or_may_not_take_part_do_not_delay_the_call() {
    let mut world = world_with_clients(&[], &["alice", "bob", "erin"], |_| ());
    world.add_client("carol", |config| config.answer_mode = AnswerMode::Manual);
    // dave does not respond, erin lacks the right, frank is not registered, and ghost is not a user.
    world.dial("alice", adhoc(McPtt, &["dave", "erin", "frank", "ghost", "carol", "bob"]).request_to_send());
    assert!(world.event_summary("alice").ends_with("Connected Granted"));
    assert_eq!(
        ["bob", "carol", "erin"].map(|name| world.event_summary(name)),
        ["Incoming(Automatic) Connected SenderStarted", "Incoming(Manual)", ""]
    );
    world.act_in_latest_call("carol", Action::Answer);
    assert_eq!(world.event_summary("carol"), "Connected SenderStarted");
    world.group_action("alice", GroupAction::EndForAll);
    assert_eq!(world.users_in_calls(&["alice", "bob", "carol"]), "");
    world.assert_nothing_is_left();
}

#[test]
fn a_member_leaves_and_rejoins_but_a_stranger_cannot_join() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[]);
        world.dial("alice", adhoc(service, &["bob", "carol"]));
        let rejoin = CallOptions::rejoin(service, &world.session_identity_of("bob")).unwrap();
        // Only the initiator can release the call for everyone, so bob only leaves the call.
        world.group_action("bob", GroupAction::EndForAll);
        world.act_in_latest_call("alice", Action::HangUp);
        assert_eq!(world.users_in_calls(&USERS), "carol");
        ["alice", "bob", "dave"].into_iter().for_each(|name| _ = world.dial(name, rejoin.clone()));
        assert_eq!(world.users_in_calls(&USERS), "alice bob carol");
        assert!(world.event_summary("dave").contains("403 Forbidden, warning \"188"));

        world.group_action("alice", GroupAction::EndForAll);
        assert_eq!(world.users_in_calls(&USERS), "");
        world.dial("bob", rejoin);
        assert!(world.event_summary("bob").contains("404 Not Found"));
        world.assert_nothing_is_left();
    }
}

#[test]
fn an_authorised_user_adds_and_removes_participants_and_subscribers_are_notified() {
    let mut world = world(&[("[adhoc]", "[adhoc]\nmax-participants = 3")]);
    world.dial("alice", adhoc(McVideo, &["bob", "control"]));
    world.group_action("alice", GroupAction::Subscribe);
    assert_eq!(world.participant_changes("alice"), "+alice +bob +control");
    world.group_action("alice", GroupAction::Add(vec![mc_id("carol")]));
    assert_eq!(world.participant_changes("alice"), "403/190");
    world.group_action("control", GroupAction::Add(vec![mc_id("carol"), mc_id("dave")]));
    assert_eq!(world.participant_changes("control"), "403/189");

    world.group_action("control", GroupAction::Add(vec![mc_id("carol")]));
    world.group_action("control", GroupAction::Remove(vec![mc_id("bob")]));
    world.run(SECOND * 2);
    assert_eq!(
        [world.users_in_calls(&USERS), world.participant_changes("alice")],
        ["alice carol control", "+carol -bob"]
    );
    let rejoin = CallOptions::rejoin(McVideo, &world.session_identity_of("bob")).unwrap();
    world.dial("bob", rejoin);
    assert!(world.event_summary("bob").contains("188"));
    world.assert_nothing_is_left();
}

#[test]
fn a_conference_subscription_is_refused_without_the_right_and_in_a_broadcast() {
    let lacks_right = [("participants-info = true", "participants-info = false")];
    let call = adhoc(McPtt, &["bob"]);
    for (edits, options, expected) in [(&lacks_right[..], call.clone(), "403/138"), (&[], call.broadcast(), "480/105")]
    {
        let mut world = world(edits);
        world.dial("alice", options);
        world.group_action("bob", GroupAction::Subscribe);
        assert_eq!([world.participant_changes("bob"), world.users_in_calls(&CREW)], [expected, "alice bob"]);
    }
}

#[test]
fn a_subscription_that_overtakes_the_answer_is_accepted_and_ends_unless_its_user_joins() {
    for (answer, has_ended) in [("200 OK", false), ("486 Busy Here", true)] {
        let mut world = super::world(&[]);
        let [mut alice, bob, control] = ["alice", "bob", "control"].map(|name| script(name, McPtt));
        let invite =
            alice.group_invite(ADHOC, "", &alice.sdp(PORT, Some("mc_queueing")), &[resource_list(&["bob", "control"])]);
        world.send_sip(&alice, &invite);
        let [invite, other] = [&bob, &control].map(|member| world.receive_one(member));
        world.send_sip(&control, &control.response(&other, "200 OK", "", &control.sdp(PORT, Some("mc_queueing"))));

        let session = invite.header(Header::Contact).unwrap()[1..].split('>').next().unwrap();
        let subscribe =
            bob.clone().with_parts("SUBSCRIBE", "Event: conference\nExpires: 4294967295\n", "", &[bob.info_part("")]);
        world.send_sip(&bob, &subscribe.replacen("sip:mcptt@mc.example.org", session, 1));
        let sdp = if has_ended { String::new() } else { bob.sdp(PORT, Some("mc_queueing")) };
        world.send_sip(&bob, &bob.response(&invite, answer, "", &sdp));
        let mut states = Vec::new();
        for _ in 0..5 {
            for notify in world.receive_sip(&bob).iter().filter(|message| label(message) == "NOTIFY") {
                states.push(notify.header(Header::SubscriptionState).unwrap().to_owned());
                world.send_sip(&bob, &bob.response(notify, "200 OK", "", ""));
            }
        }
        assert!(states.first().is_some_and(|state| state.starts_with("active")), "{states:?}");
        assert_eq!(states.last().unwrap().starts_with("terminated"), has_ended, "{states:?}");
    }
}

#[test]
fn an_ad_hoc_call_ends_at_its_maximum_duration_or_after_the_hang_time() {
    for (setting, talks) in [("[adhoc]\nmax-duration = '20s'", true), ("[adhoc]\nhang-time = '20s'", false)] {
        let mut world = world(&[("[adhoc]", setting)]);
        let options = adhoc(McPtt, &["bob", "carol"]);
        world.dial("alice", if talks { options.request_to_send() } else { options });
        for (time, expected) in [(19, "alice bob carol"), (2, "")] {
            world.keep_talking("alice", SECOND * time);
            assert_eq!(world.users_in_calls(&CREW), expected, "{setting}");
        }
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_member_at_its_limit_of_group_calls_gets_no_further_call_until_one_ends() {
    let mut world = world(&[("responder = { ", "responder = { max-group-calls = 1, ")]);
    world.dial("alice", adhoc(McPtt, &["bob"]));
    world.dial("control", adhoc(McPtt, &["bob", "carol"]));
    assert_eq!(["bob", "carol"].map(|name| world.calls_of(name).len()), [1, 1]);
    world.dial("bob", adhoc(McPtt, &["dave"]));
    assert!(world.event_summary("bob").contains("486 Busy Here, warning \"103"));
    world.act_in_latest_call("bob", Action::HangUp);
    world.dial("bob", adhoc(McPtt, &["dave"]));
    assert_eq!(world.users_in_calls(&["dave"]), "dave");
    world.assert_nothing_is_left();
}

fn location(coordinates: &str) -> Publication {
    Publication::Location(coordinates.parse().unwrap())
}

#[test]
fn each_kind_of_criterion_finds_its_users() {
    for (criteria, expected) in [
        ("group:sip:crew@mc.example.org", "alice bob carol"),
        ("member:sip:crew@mc.example.org", "alice bob carol dave"),
        ("alias:sip:chief@mc.example.org", "bob"),
        ("organisation:Fire", "alice bob carol dave"),
        ("near:48.8584,2.2945,500", "alice"),
        ("near:48.8584,2.2945,5000", "alice carol"),
        ("near:48.8584,2.2945,5000; organisation:police | alias:sip:chief@mc.example.org", "bob"),
    ] {
        let edits = [DAVE_REGISTERS, ("responder = { ", "responder = { organisation = 'fire', ")];
        let mut world = world_with_clients(&edits, &USERS[..4], |_| ());
        world.register("dave", with_password).unwrap();
        world.publish_presence("bob", McVideo, MembershipKind::Aliases, &["chief"]);
        world.publish("alice", McVideo, location("48.8600,2.2950"));
        world.publish("carol", McVideo, location("48.8606,2.3376"));
        world.dial("control", CallOptions::adhoc_by_criteria(McVideo, criteria));
        assert_eq!(world.users_in_calls(&CREW), expected, "{criteria}");
    }
}

#[test]
fn the_participants_change_when_users_move_and_when_the_criteria_change() {
    let mut world = world(&[]);
    world.publish("alice", McPtt, location("-33.8568,-70.6483"));
    world.dial("control", CallOptions::adhoc_by_criteria(McPtt, "near:-33.857,-70.648,200"));
    world.publish("bob", McPtt, location("-33.8571,-70.6481"));
    assert_eq!(world.users_in_calls(&CREW), "alice bob");
    world.publish("alice", McPtt, location("-33.9,-70.6483"));
    assert_eq!(world.users_in_calls(&CREW), "bob");
    world.group_action("control", GroupAction::SetCriteria("near:-33.9,-70.6483,10".into()));
    world.run(SHORT_WAIT);
    assert_eq!(world.users_in_calls(&CREW), "alice");
    world.assert_nothing_is_left();
}

#[test]
fn a_lost_conference_subscription_is_retried() {
    let mut world = world(&[("[adhoc]", "[adhoc]\nhang-time = '5m'")]);
    world.dial("alice", adhoc(McPtt, &["bob"]));
    world.drop_containing = Some("SUBSCRIBE");
    world.group_action("alice", GroupAction::Subscribe);
    world.run(SECOND * 35);
    world.drop_containing = None;
    world.run(SECOND * 10);
    assert_eq!(world.participant_changes("alice"), "+alice +bob");
}

#[test]
fn a_user_who_keeps_rejoining_from_a_new_device_has_only_one_leg() {
    let mut world = world_with_clients(&[DAVE_REGISTERS], &["alice"], |_| ());
    let mut streams = Vec::new();
    for round in 0..4 {
        world.register("dave", with_password).unwrap();
        match round {
            0 => world.dial("alice", adhoc(McPtt, &["dave"])),
            _ => world.dial(
                "dave",
                CallOptions::rejoin(McPtt, &streams.first().map(|(session, _)| String::clone(session)).unwrap())
                    .unwrap(),
            ),
        };
        streams.push((world.session_identity_of("dave"), world.controller.relay.streams()));
        world.remove_client("dave");
        world.node.state.bindings.change(&mc_id("dave"), world.now, |bindings| bindings.clear());
    }
    assert!(streams.iter().all(|stream| *stream == streams[0]), "{streams:?}");
}
