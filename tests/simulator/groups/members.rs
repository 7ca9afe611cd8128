//! The participants of an ad hoc group call, and the conditions that end the call.

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Action, Declaration, GroupAction};
use callout::internals::wire::sip::Name;
use callout::internals::wire::xml::presence::Topic;
use callout::{AnswerMode, CallOptions, Event};

use super::adhoc::ADHOC;
use super::{CREW, DAVE_LOGS_ON, adhoc, id, world_with_clients};
use crate::clients::{A_WHILE, SECOND};
use crate::registrar::with_password;
use crate::script::list;
use crate::scripted::{PORT, label, script};
use crate::world::{USERS, World};

fn world(edits: &[(&str, &str)]) -> World {
    world_with_clients(edits, &USERS, |_| ())
}

impl World {
    /// Takes the client's new events, and returns the joins and leaves (as in `+bob -carol`) and the refused requests.
    pub fn roster_news(&mut self, name: &str) -> String {
        let short = |user: callout::Identity| user.as_str()[4..].split('@').next().unwrap().to_owned();
        let news = self.events(name).into_iter().filter_map(|(_, event)| match event {
            Event::Joined(user) => Some(format!("+{}", short(user))),
            Event::Left(user) => Some(format!("-{}", short(user))),
            Event::RequestRefused(refusal) => {
                Some(format!("{}/{}", refusal.status(), refusal.warning_code().unwrap_or(0)))
            }
            _ => None,
        });
        news.collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn those_who_cannot_or_may_not_take_part_delay_nobody() {
    let mut world = world_with_clients(&[], &["alice", "bob", "erin"], |_| ());
    world.add_client("carol", |config| config.answer_mode = AnswerMode::Manual);
    // dave does not respond, erin lacks the right, frank is not registered, and ghost is not a user.
    world.dial("alice", adhoc(McPtt, &["dave", "erin", "frank", "ghost", "carol", "bob"]).request_to_send());
    assert!(world.story("alice").ends_with("Connected Granted"));
    assert_eq!(
        ["bob", "carol", "erin"].map(|name| world.story(name)),
        ["Incoming(Automatic) Connected SenderStarted", "Incoming(Manual)", ""]
    );
    world.does("carol", Action::Answer);
    assert_eq!(world.story("carol"), "Connected SenderStarted");
    world.manage("alice", GroupAction::EndForAll);
    assert_eq!(world.present(&["alice", "bob", "carol"]), "");
    world.assert_nothing_is_left();
}

#[test]
fn a_member_leaves_and_rejoins_but_a_stranger_cannot_join() {
    for service in [McVideo, McPtt] {
        let mut world = world(&[]);
        world.dial("alice", adhoc(service, &["bob", "carol"]));
        let rejoin = CallOptions::rejoin(service, &world.session_of("bob")).unwrap();
        // Only the initiator can release the call for everyone, so bob only leaves the call.
        world.manage("bob", GroupAction::EndForAll);
        world.does("alice", Action::HangUp);
        assert_eq!(world.present(&USERS), "carol");
        ["alice", "bob", "dave"].into_iter().for_each(|name| _ = world.dial(name, rejoin.clone()));
        assert_eq!(world.present(&USERS), "alice bob carol");
        assert!(world.story("dave").contains("403 Forbidden, warning \"188"));

        world.manage("alice", GroupAction::EndForAll);
        assert_eq!(world.present(&USERS), "");
        world.dial("bob", rejoin);
        assert!(world.story("bob").contains("404 Not Found"));
        world.assert_nothing_is_left();
    }
}

#[test]
fn one_with_the_right_adds_and_removes_and_subscribers_are_told() {
    let mut world = world(&[("[adhoc]", "[adhoc]\nmax-participants = 3")]);
    world.dial("alice", adhoc(McVideo, &["bob", "control"]));
    world.manage("alice", GroupAction::Follow);
    assert_eq!(world.roster_news("alice"), "+alice +bob +control");
    world.manage("alice", GroupAction::Add(vec![id("carol")]));
    assert_eq!(world.roster_news("alice"), "403/190");
    world.manage("control", GroupAction::Add(vec![id("carol"), id("dave")]));
    assert_eq!(world.roster_news("control"), "403/189");

    world.manage("control", GroupAction::Add(vec![id("carol")]));
    world.manage("control", GroupAction::Remove(vec![id("bob")]));
    world.run(SECOND * 2);
    assert_eq!([world.present(&USERS), world.roster_news("alice")], ["alice carol control", "+carol -bob"]);
    let rejoin = CallOptions::rejoin(McVideo, &world.session_of("bob")).unwrap();
    world.dial("bob", rejoin);
    assert!(world.story("bob").contains("188"));
    world.assert_nothing_is_left();
}

#[test]
fn the_roster_is_refused_without_the_right_and_in_a_broadcast() {
    let lacks_right = [("participants-info = true", "participants-info = false")];
    let call = adhoc(McPtt, &["bob"]);
    for (edits, options, expected) in [(&lacks_right[..], call.clone(), "403/138"), (&[], call.broadcast(), "480/105")]
    {
        let mut world = world(edits);
        world.dial("alice", options);
        world.manage("bob", GroupAction::Follow);
        assert_eq!([world.roster_news("bob"), world.present(&CREW)], [expected, "alice bob"]);
    }
}

#[test]
fn a_subscription_that_overtakes_the_answer_is_accepted_and_ends_unless_its_user_joins() {
    for (answer, has_ended) in [("200 OK", false), ("486 Busy Here", true)] {
        let mut world = super::world(&[]);
        let [mut alice, bob, control] = ["alice", "bob", "control"].map(|name| script(name, McPtt));
        let invite = alice.group_invite(ADHOC, "", &alice.sdp(PORT, Some("mc_queueing")), &[list(&["bob", "control"])]);
        world.say(&alice, &invite);
        let [invite, other] = [&bob, &control].map(|member| world.hear_one(member));
        world.say(&control, &control.response(&other, "200 OK", "", &control.sdp(PORT, Some("mc_queueing"))));

        let session = invite.header(Name::Contact).unwrap()[1..].split('>').next().unwrap();
        let subscribe =
            bob.clone().with_parts("SUBSCRIBE", "Event: conference\nExpires: 4294967295\n", "", &[bob.info("")]);
        world.say(&bob, &subscribe.replacen("sip:mcptt@mc.example.org", session, 1));
        let sdp = if has_ended { String::new() } else { bob.sdp(PORT, Some("mc_queueing")) };
        world.say(&bob, &bob.response(&invite, answer, "", &sdp));
        let mut states = Vec::new();
        for _ in 0..5 {
            for notify in world.hear(&bob).iter().filter(|message| label(message) == "NOTIFY") {
                states.push(notify.header(Name::SubscriptionState).unwrap().to_owned());
                world.say(&bob, &bob.response(notify, "200 OK", "", ""));
            }
        }
        assert!(states.first().is_some_and(|state| state.starts_with("active")), "{states:?}");
        assert_eq!(states.last().unwrap().starts_with("terminated"), has_ended, "{states:?}");
    }
}

#[test]
fn it_ends_at_its_duration_or_when_nobody_talks() {
    for (setting, talks) in [("[adhoc]\nmax-duration = '20s'", true), ("[adhoc]\nhang-time = '20s'", false)] {
        let mut world = world(&[("[adhoc]", setting)]);
        let options = adhoc(McPtt, &["bob", "carol"]);
        world.dial("alice", if talks { options.request_to_send() } else { options });
        for (time, expected) in [(19, "alice bob carol"), (2, "")] {
            world.talk("alice", SECOND * time);
            assert_eq!(world.present(&CREW), expected, "{setting}");
        }
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_member_at_its_limit_of_group_calls_is_passed_over_until_one_ends() {
    let mut world = world(&[("responder = { ", "responder = { max-group-calls = 1, ")]);
    world.dial("alice", adhoc(McPtt, &["bob"]));
    world.dial("control", adhoc(McPtt, &["bob", "carol"]));
    assert_eq!(["bob", "carol"].map(|name| world.calls_of(name).len()), [1, 1]);
    world.dial("bob", adhoc(McPtt, &["dave"]));
    assert!(world.story("bob").contains("486 Busy Here, warning \"103"));
    world.does("bob", Action::HangUp);
    world.dial("bob", adhoc(McPtt, &["dave"]));
    assert_eq!(world.present(&["dave"]), "dave");
    world.assert_nothing_is_left();
}

fn at(place: &str) -> Declaration {
    Declaration::Location(place.parse().unwrap())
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
        let edits = [DAVE_LOGS_ON, ("responder = { ", "responder = { organisation = 'fire', ")];
        let mut world = world_with_clients(&edits, &USERS[..4], |_| ());
        world.log_on("dave", with_password).unwrap();
        world.hold("bob", McVideo, Topic::Aliases, &["chief"]);
        world.declare("alice", McVideo, at("48.8600,2.2950"));
        world.declare("carol", McVideo, at("48.8606,2.3376"));
        world.dial("control", CallOptions::adhoc_by_criteria(McVideo, criteria));
        assert_eq!(world.present(&CREW), expected, "{criteria}");
    }
}

#[test]
fn the_members_follow_the_criteria_as_users_move_and_as_they_are_changed() {
    let mut world = world(&[]);
    world.declare("alice", McPtt, at("-33.8568,-70.6483"));
    world.dial("control", CallOptions::adhoc_by_criteria(McPtt, "near:-33.857,-70.648,200"));
    world.declare("bob", McPtt, at("-33.8571,-70.6481"));
    assert_eq!(world.present(&CREW), "alice bob");
    world.declare("alice", McPtt, at("-33.9,-70.6483"));
    assert_eq!(world.present(&CREW), "bob");
    world.manage("control", GroupAction::SetCriteria("near:-33.9,-70.6483,10".into()));
    world.run(A_WHILE);
    assert_eq!(world.present(&CREW), "alice");
    world.assert_nothing_is_left();
}

#[test]
fn a_subscription_to_the_roster_that_is_lost_is_made_again() {
    let mut world = world(&[("[adhoc]", "[adhoc]\nhang-time = '5m'")]);
    world.dial("alice", adhoc(McPtt, &["bob"]));
    world.drops = Some("SUBSCRIBE");
    world.manage("alice", GroupAction::Follow);
    world.run(SECOND * 35);
    world.drops = None;
    world.run(SECOND * 10);
    assert_eq!(world.roster_news("alice"), "+alice +bob");
}

#[test]
fn a_user_who_keeps_coming_as_a_new_device_keeps_one_leg() {
    let mut world = world_with_clients(&[DAVE_LOGS_ON], &["alice"], |_| ());
    let mut streams = Vec::new();
    for round in 0..4 {
        world.log_on("dave", with_password).unwrap();
        match round {
            0 => world.dial("alice", adhoc(McPtt, &["dave"])),
            _ => world.dial(
                "dave",
                CallOptions::rejoin(McPtt, &streams.first().map(|(session, _)| String::clone(session)).unwrap())
                    .unwrap(),
            ),
        };
        streams.push((world.session_of("dave"), world.controller.relay.streams()));
        world.remove_client("dave");
        world.node.directory().bindings.change(&id("dave"), world.now, |bindings| bindings.clear());
    }
    assert!(streams.iter().all(|stream| *stream == streams[0]), "{streams:?}");
}
