//! A barred user leaves every call within a second, and the calls continue for the other participants.

use std::sync::Arc;

use callout::Service::{self, McPtt};
use callout::Urgency;
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::server::dispatch::ShardWork;
use callout::internals::state::{BarReason, Barring};
use callout::internals::wire::xml::presence::MembershipKind;

use crate::clients::{SECOND, SERVICES, private_call_to};
use crate::emergencies::{LONG_HANG_TIME, emergency_world, raise};
use crate::groups::{CREW, adhoc, crew, mc_id, station};
use crate::registrar::{PASSWORDS, with_password};
use crate::world::{World, address_of};

/// An edit of the configuration: the text to find, and its replacement.
type Edit = (&'static str, &'static str);

const NEW_PASSWORD: Edit = ("password = 'bob'", "password = 'another'");
const BOB_NOT_A_MEMBER: Edit = ("'sip:bob@mc.example.org', 'sip:carol", "'sip:carol");

fn world(service: Service, uses_sessions: bool) -> World {
    let mut world = emergency_world(0, &[LONG_HANG_TIME, PASSWORDS[0], (PASSWORDS[1].0, NEW_PASSWORD.0)]);
    if uses_sessions {
        world.use_pre_established_sessions();
    }
    world.register("alice", with_password).unwrap();
    world.register("bob", |config| config.password = Some("bob".into())).unwrap();
    ["alice", "bob"]
        .into_iter()
        .for_each(|name| world.publish_presence(name, service, MembershipKind::Groups, &["crew", "station"]));
    ["carol", "dave"].into_iter().for_each(|name| world.add_client(name, |_| ()));
    world.run(SECOND);
    world
}

impl World {
    /// Removes a user by a reload that gives the user's entry and group memberships to another MC ID.
    pub fn remove_user(&mut self, name: &str) {
        self.reload_with(|text| text.replace(&format!("sip:{name}@"), &format!("sip:after-{name}@")));
    }

    /// The number of media packets and control packets that have been sent to a user, from index `since` of `sent` on.
    pub fn media_sent_to(&self, name: &str, since: usize) -> usize {
        let device = address_of(name);
        self.sent[since..].iter().filter(|packet| packet.to.ip() == device.ip() && packet.to != device).count()
    }

    #[track_caller]
    fn assert_bob_is_out_of_the_group_call(&mut self) {
        self.run(SECOND);
        let since = self.sent.len();
        assert_eq!(self.users_in_calls(&CREW), "alice carol dave");
        self.assert_heard("carol", &["alice", "dave"]);
        self.run(SECOND * 60);
        assert_eq!((self.media_sent_to("bob", since), self.users_in_calls(&CREW)), (0, "alice carol dave".into()));
    }
}

#[test]
fn a_removed_user_a_new_password_or_a_lost_membership_ends_the_leg_and_frees_the_floor() {
    let bars: [fn(&mut World); 3] = [
        |world| world.remove_user("bob"),
        |world| world.reload(NEW_PASSWORD.0, NEW_PASSWORD.1),
        |world| world.reload(BOB_NOT_A_MEMBER.0, BOB_NOT_A_MEMBER.1),
    ];
    for (bar, uses_sessions) in bars.into_iter().flat_map(|bar| [(bar, false), (bar, true)]) {
        let mut world = world(McPtt, uses_sessions);
        world.dial("alice", crew(McPtt));
        world.act_in_latest_call("bob", Action::Media(MediaAction::Request(None)));
        assert!(world.event_summary("bob").ends_with("Granted"));
        bar(&mut world);
        world.assert_bob_is_out_of_the_group_call();
    }
}

#[test]
fn the_call_goes_on_without_its_barred_initiator_in_both_services() {
    for service in SERVICES {
        let mut world = world(service, false);
        world.dial("bob", crew(service));
        world.remove_user("bob");
        world.run(SECOND);
        assert_eq!(world.users_in_calls(&CREW), "alice carol dave");
    }
}

#[test]
fn chat_and_ad_hoc_calls_lose_a_removed_user_too() {
    let mut world = world(McPtt, false);
    CREW.into_iter().for_each(|name| _ = world.dial(name, station(McPtt)));
    world.remove_user("bob");
    world.assert_bob_is_out_of_the_group_call();

    let mut world = self::world(McPtt, false);
    world.dial("alice", adhoc(McPtt, &["bob", "carol", "dave"]));
    world.remove_user("bob");
    world.assert_bob_is_out_of_the_group_call();
}

#[test]
fn a_barred_device_that_misses_its_bye_gets_no_media_and_cannot_raise_an_emergency() {
    let mut world = world(McPtt, false);
    world.dial("alice", crew(McPtt));
    world.out_of_coverage.insert("bob");
    world.reload(NEW_PASSWORD.0, NEW_PASSWORD.1);
    world.run(SECOND);
    let since = world.sent.len();
    (world.drop_containing, world.out_of_coverage) = (Some("BYE sip:bob"), [].into());
    world.event_summary("carol");
    world.act_in_latest_call("bob", raise(Urgency::Emergency, true));
    assert_eq!(world.event_summary("carol"), "");
    world.assert_heard("carol", &["alice", "dave"]);
    assert_eq!((world.media_sent_to("bob", since), world.controller.state.emergencies.all_outstanding().len()), (0, 0));
}

#[test]
fn a_private_call_ends_whichever_party_is_barred_and_whether_or_not_it_is_answered() {
    for (caller, callee, is_answered) in
        [("alice", "bob", true), ("bob", "alice", true), ("alice", "bob", false), ("bob", "alice", false)]
    {
        let mut world = world(McPtt, false);
        let mode = if is_answered { callout::AnswerMode::Automatic } else { callout::AnswerMode::Manual };
        world.dial(caller, private_call_to(McPtt, callee).answer_mode(mode));
        assert_eq!(world.users_in_calls(&CREW), "alice bob");
        world.reload(NEW_PASSWORD.0, NEW_PASSWORD.1);
        world.run(SECOND);
        assert_eq!(world.users_in_calls(&CREW), "", "{caller} has called, answered: {is_answered}");
    }
}

#[test]
fn a_change_that_bars_nobody_leaves_every_call_alone() {
    let mut world = world(McPtt, false);
    world.dial("alice", crew(McPtt));
    world.reload("# crew", "alerters = 'sip:bob@mc.example.org'");

    world.remove_user("erin");
    world.run(SECOND);
    world.assert_heard("bob", &["alice", "carol", "dave"]);
}

#[test]
fn a_user_who_is_barred_while_out_of_coverage_is_not_invited_back() {
    let mut world = world(McPtt, false);
    world.dial("alice", crew(McPtt).emergency());
    world.out_of_coverage.insert("bob");
    world.run(SECOND * 60);
    world.reload(BOB_NOT_A_MEMBER.0, BOB_NOT_A_MEMBER.1);
    world.out_of_coverage.clear();
    world.run(SECOND * 90);
    world.assert_bob_is_out_of_the_group_call();
}

#[test]
fn a_device_that_an_operator_deregisters_leaves_its_calls_and_does_not_register_again() {
    let mut world = world(McPtt, false);
    world.dial("alice", crew(McPtt));
    let (directory, state) = (world.node.directory(), world.node.state.clone());
    let mut barring = Barring::default();
    let bindings = state.bindings.change(&mc_id("bob"), world.now, std::mem::take);
    barring.add_devices(directory.user(&mc_id("bob")).unwrap(), bindings, BarReason::Deregistered);
    let barring = Arc::new(barring);
    world.hosts[0].send_to_all_shards(|| vec![ShardWork::Bar(barring.clone())]);
    world.run(SECOND);
    let since = world.sent.len();
    world.assert_bob_is_out_of_the_group_call();
    assert!(world.registration_results("bob").last().unwrap().as_ref().is_err_and(|error| error.contains("operator")));
    assert!(
        !world.sent[since..]
            .iter()
            .any(|packet| packet.from == address_of("bob") && packet.bytes.starts_with(b"REGISTER"))
    );
    assert!(state.bindings.of(&mc_id("bob"), world.now).is_empty());
}
