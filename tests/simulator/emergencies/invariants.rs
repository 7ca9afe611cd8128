//! Random coverage gaps, server crashes, busy listeners and crossing INVITE requests. At the end, everyone concerned
//! must know each outstanding emergency and alert, and no client may still show a cancelled emergency or alert.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use callout::internals::client::core::{Action, Agent, AlertAction, CallNumber};
use callout::internals::counters::Counter;
use callout::internals::state::EmergencyState;
use callout::internals::wire::EmergencyKind;
use callout::internals::wire::xml::presence::MembershipKind;
use callout::{AlertOptions, CallOptions, Identity, Service, Urgency};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{NIGHT_GROUP, cancel, emergency_world, night, raise};
use crate::chaos::Seed;
use crate::clients::{SECOND, SERVICES, private_call_to};
use crate::groups::{CREW, crew, mc_id};
use crate::layouts::Layout;
use crate::registrar::{PASSWORDS, with_password};
use crate::world::{Impairments, World};

const SEEDS: u64 = 150;

/// Identifies an emergency or an alert: the originator, whether it is an alert, and the group or the callee.
type EmergencyKey = (Identity, bool, Identity);

/// The state that the users' actions imply for an emergency or an alert, independently of the server's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Expected {
    /// Outstanding. The number says how many requests have raised the emergency or the alert.
    Outstanding(u32),
    Cancelled,
    /// The actions of two users have crossed, and both orders are correct.
    Either,
}

/// The simulation of one seed, with the expected state of each emergency and alert.
struct Run {
    world: World,
    service: Service,
    expected: BTreeMap<EmergencyKey, Expected>,
}

#[test]
fn everyone_concerned_knows_each_outstanding_emergency_and_nobody_shows_a_cancelled_one() {
    let (mut totals, seeds) = ([0; 4], Layout::current().seed_count(SEEDS));
    for seed in 0..seeds {
        totals.iter_mut().zip(run(&Seed(seed))).for_each(|(total, count)| *total += count);
    }
    // The runs prove little unless they cover enough outstanding and cancelled emergencies, delays and crashes.
    assert!(totals.iter().all(|total| *total > seeds as usize), "standing, gone, delays, crashes: {totals:?}");
}

fn run(Seed(seed): &Seed) -> [usize; 4] {
    let mut world = emergency_world(*seed, &[&[NIGHT_GROUP], &PASSWORDS[..]].concat());
    let service = SERVICES[*seed as usize % 2];
    if seed % 5 == 0 {
        world.use_pre_established_sessions();
    }
    for (name, groups) in [("alice", &["crew"][..]), ("bob", &["crew", "night"])] {
        world
            .register(name, |config| {
                with_password(config);
                config.max_calls = 1;
            })
            .unwrap();
        world.publish_presence(name, service, MembershipKind::Groups, groups);
    }
    world.add_client("carol", |config| config.max_calls = 1);
    world.add_client("dave", |_| ());
    world.impairments = Impairments { loss: 0.05, duplication: 0.1, reordering: 0.1, max_delay: 300 };

    let mut run = Run { world, service, expected: BTreeMap::new() };
    let mut crashes = 0;
    for _ in 0..40 {
        crashes += run.step();
        let pause = *[0, 1, 5, 200, 2000, 10_000, 40_000].choose(&mut run.world.random).unwrap();
        run.world.run(Duration::from_millis(pause));
    }
    run.world.out_of_coverage.clear();
    run.world.impairments = Impairments::default();
    run.world.run(SECOND * 300);
    run.check();

    let count = |is_wanted: fn(&Expected) -> bool| run.expected.values().filter(|it| is_wanted(it)).count();
    let (outstanding, cancelled) =
        (count(|it| matches!(it, Expected::Outstanding(_))), count(|it| *it == Expected::Cancelled));
    [outstanding, cancelled, CREW.iter().map(|name| run.world.user_view(name).delay_notices).sum(), crashes]
}

impl Run {
    /// Does one random action, and returns the number of crashes that the action has caused.
    fn step(&mut self) -> usize {
        let name = *CREW.choose(&mut self.world.random).unwrap();
        let group = if name == "alice" || self.world.random.random_bool(0.5) { "crew" } else { "night" };
        match self.world.random.random_range(0..20) {
            0..3 => _ = self.world.out_of_coverage.remove(name) || self.world.out_of_coverage.insert(name),
            3 => self.world.out_of_coverage.clear(),
            4 => {
                assert_eq!(self.world.count(Counter::CallsPanicked), 0);
                let host_index = self.world.random.random_range(0..self.world.hosts.len());
                self.world.crash_and_restart(host_index);
                return 1;
            }
            5..7 => self.call(name, group, false),
            7 => ["bob", "carol"].into_iter().for_each(|name| self.call(name, group, name == "bob")),
            8..10 => self.call(name, group, true),
            // Private emergencies go in one direction only, because a `UserView` has one entry for each other user.
            10 if name == "alice" || name == "dave" => {
                self.call(name, if name == "alice" { "bob" } else { "carol" }, true)
            }
            10..12 => self.raise_or_cancel_in_call(name, true),
            12 => self.raise_or_cancel_in_call(name, false),
            13..15 => self.alert(name, group),
            15..18 => self.cancel_by_message(name),
            18 => self.clear_as_operator(),
            _ => self.hang_up(name),
        }
        0
    }

    fn call(&mut self, name: &str, target: &str, is_emergency: bool) {
        // A user who is already in a call with the target raises the emergency in that call, and places no new call.
        if self.world.user_view(name).calls.values().any(|call| call.group_or_peer == Some(mc_id(target))) {
            return;
        }
        let options = self.options_for(target);
        self.world.with_agent(name, Agent::clear_emergency_state);
        self.world.place_call(name, if is_emergency { options.emergency() } else { options });
        if is_emergency {
            self.record_raised((mc_id(name), false, mc_id(target)));
        }
    }

    fn options_for(&self, target: &str) -> CallOptions {
        match target {
            "crew" => crew(self.service),
            "night" => night(self.service),
            user => private_call_to(self.service, user),
        }
    }

    fn group_call_of(&mut self, name: &str) -> Option<(CallNumber, Identity)> {
        let mut calls = self.world.user_view(name).calls.iter().filter(|(_, call)| !call.is_private);
        calls.find_map(|(id, call)| Some((*id, call.group_or_peer.clone()?)))
    }

    fn raise_or_cancel_in_call(&mut self, name: &str, is_raising: bool) {
        let Some((call, group)) = self.group_call_of(name) else { return };
        let key = (mc_id(name), false, group);
        if is_raising && self.world.act(name, call, raise(Urgency::Emergency, false)).is_ok() {
            self.record_raised(key);
        } else if !is_raising && self.world.act(name, call, cancel(None)).is_ok() {
            // A cancellation is sure to outlast its call only if the user raised the emergency in that same call.
            self.record_cancelled(key, Expected::Either);
        }
    }

    fn alert(&mut self, name: &str, group: &str) {
        let options = AlertOptions::to_group(self.service, mc_id(group));
        self.world.with_agent(name, |agent, now| _ = agent.alert(now, AlertAction::Raise, options));
        self.record_raised((mc_id(name), true, mc_id(group)));
    }

    fn cancel_by_message(&mut self, name: &str) {
        let own = Vec::from_iter(self.expected.keys().filter(|(user, ..)| *user == mc_id(name)).cloned());
        let Some((user, is_alert, target)) = own.choose(&mut self.world.random).cloned() else { return };
        let is_private = CREW.iter().any(|name| mc_id(name) == target);
        let options =
            if is_private { AlertOptions::to_user } else { AlertOptions::to_group }(self.service, target.clone());
        let options = if is_alert { options } else { options.and_emergency() };
        self.world.with_agent(name, |agent, now| _ = agent.alert(now, AlertAction::Cancel, options));
        self.expected.entry((user.clone(), true, target.clone())).and_modify(|alert| *alert = Expected::Cancelled);
        if !is_alert {
            self.record_cancelled((user, false, target), Expected::Cancelled);
        }
    }

    fn clear_as_operator(&mut self) {
        let outstanding = self.world.controller.state.emergencies.all_outstanding();
        let Some(emergency) = outstanding.choose(&mut self.world.random).cloned() else { return };
        // A second request of the originator may still be in transit. That request would raise a new emergency.
        let expected = self.expected.entry(key_of(&emergency)).or_insert(Expected::Either);
        *expected = match *expected {
            Expected::Cancelled | Expected::Outstanding(1) => Expected::Cancelled,
            _ => Expected::Either,
        };
        self.world.clear_as_operator(emergency);
    }

    /// Hangs up a call. The client abandons any request that has not been delivered yet, and tells the user so.
    fn hang_up(&mut self, name: &str) {
        let Some((call, with)) =
            self.world.user_view(name).calls.iter().find_map(|(id, call)| Some((*id, call.group_or_peer.clone()?)))
        else {
            return;
        };
        let key = (mc_id(name), false, with);
        if let Some(expected @ Expected::Outstanding(_)) = self.expected.get_mut(&key) {
            *expected = Expected::Either;
        }
        let _ = self.world.act(name, call, Action::HangUp);
    }

    fn record_raised(&mut self, key: EmergencyKey) {
        let expected = match self.expected.get(&key) {
            None => Expected::Outstanding(1),
            Some(Expected::Outstanding(requests)) => Expected::Outstanding(requests + 1),
            // The earlier emergency or alert may still be outstanding for a moment.
            Some(Expected::Cancelled | Expected::Either) => Expected::Outstanding(2),
        };
        self.expected.insert(key, expected);
    }

    /// Records a cancellation. The cancellation also ends the group's other emergencies of which the user has been
    /// notified, so those may or may not remain.
    fn record_cancelled(&mut self, key: EmergencyKey, own: Expected) {
        for (other, expected) in
            self.expected.iter_mut().filter(|((_, is_alert, target), _)| !is_alert && *target == key.2)
        {
            if *expected != Expected::Cancelled {
                *expected = if *other == key { own } else { Expected::Either };
            }
        }
    }

    fn check(&mut self) {
        let directory = self.world.controller.directory();
        let outstanding = BTreeSet::from_iter(
            self.world.controller.state.emergencies.all_outstanding().iter().map(|emergency| key_of(emergency)),
        );
        // A call that is placed again inherits the user's emergency state (TS 24.281 6.2.8.1.1).
        let has_raised = |user| self.expected.keys().any(|(originator, ..)| originator == user);
        assert!(outstanding.iter().all(|(user, ..)| has_raised(user)), "nobody has raised one of {outstanding:?}");
        for (key, expected) in self.expected.iter().filter(|(_, expected)| **expected != Expected::Either) {
            assert_eq!(
                outstanding.contains(key),
                *expected != Expected::Cancelled,
                "{key:?} is expected as {expected:?}"
            );
        }
        for name in CREW {
            let of_groups = outstanding.iter().filter(|(.., target)| directory.is_member(&mc_id(name), target));
            let (alerts, emergencies): (Vec<_>, Vec<_>) = of_groups.cloned().partition(|(_, is_alert, _)| *is_alert);
            let private =
                outstanding.iter().filter(|(.., target)| *target == mc_id(name)).map(|(user, ..)| user.clone());
            let view = self.world.user_view(name);
            assert_eq!(view.alerts, alerts.into_iter().map(|(user, _, group)| (user, Some(group))).collect(), "{name}");
            assert_eq!(view.groups_in_emergency, emergencies.into_iter().map(|(.., group)| group).collect(), "{name}");
            assert_eq!(view.private_emergencies, private.collect(), "{name}");
        }
        assert_eq!(self.world.count(Counter::CallsPanicked), 0);
    }
}

fn key_of(emergency: &EmergencyState) -> EmergencyKey {
    (emergency.user.clone(), emergency.kind == EmergencyKind::Alert, emergency.target.clone())
}
