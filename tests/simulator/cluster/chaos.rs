//! Nodes are partitioned, frozen and killed at random while their users make calls. Then all faults are repaired.

use std::collections::BTreeMap;
use std::time::Duration;

use callout::Service::McPtt;
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::counters::Counter;
use callout::{AnswerMode, Urgency};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{NODES, cluster};
use crate::chaos::Seed;
use crate::clients::{SECOND, private_call_to};
use crate::emergencies::{cancel, raise};
use crate::groups::{CREW, crew, mc_id, station};
use crate::world::World;

const SEEDS: std::ops::Range<u64> = 20..60;
const GROUPS: [&str; 2] = ["crew", "station"];

#[derive(Debug, Default)]
struct Totals {
    /// The number of runs in which a group had two calls at the same time.
    with_two_calls: u64,
    /// The number of legs in urgent calls at the end of the runs.
    urgent_legs: u64,
    ordinary_legs: u64,
}

#[test]
fn after_partitions_freezes_and_crashes_each_group_has_one_call_and_every_client_agrees() {
    let mut totals = Totals::default();
    SEEDS.for_each(|seed| run(&Seed(seed), &mut totals));
    // The runs prove little unless they cover duplicate calls, urgent legs and ordinary legs.
    assert!(totals.with_two_calls > 4 && totals.urgent_legs.min(totals.ordinary_legs) > 20, "{totals:?}");
}

fn run(Seed(seed): &Seed, totals: &mut Totals) {
    let homes = [0, 1, 2, *seed as usize % 3];
    let mut world = cluster(*seed, homes, &[]);
    if seed % 4 == 0 {
        world.use_pre_established_sessions();
    }
    world.add_crew(homes);
    let mut has_had_two_calls = false;
    for _ in 0..40 {
        if world.random.random_bool(0.35) {
            fail_or_repair_at_random(&mut world);
        } else {
            act_at_random(&mut world);
        }
        let pause = *[0, 5, 300, 1000, 3000, 8000].choose(&mut world.random).unwrap();
        world.run(Duration::from_millis(pause));
        has_had_two_calls |= GROUPS.iter().any(|group| world.controlling_nodes(group).len() > 1);
    }
    (0..NODES.len()).for_each(|node_index| repair(&mut world, node_index));
    world.run(SECOND * 10);
    GROUPS.iter().for_each(|group| assert!(world.controlling_nodes(group).len() <= 1, "{group:?}"));
    // A device's request can take 32 s to time out, and a device probes an ordinary call every 30 s.
    world.run(SECOND * 65);

    totals.with_two_calls += u64::from(has_had_two_calls);
    for name in CREW {
        let (mut shown, mut known) = (world.urgencies_shown(name), urgencies_at_the_nodes(&world, name));
        [&mut shown, &mut known].into_iter().for_each(|all| all.sort());
        assert_eq!(shown, known, "{name}");
        assert_eq!(world.calls_of(name).len(), shown.len(), "a call of {name} has not connected");
        totals.urgent_legs += shown.iter().filter(|urgency| **urgency != Urgency::Normal).count() as u64;
        totals.ordinary_legs += shown.iter().filter(|urgency| **urgency == Urgency::Normal).count() as u64;
    }
    let emergencies = Vec::from_iter(world.hosts.iter().map(|host| {
        let all = host.node.state.emergencies.all_outstanding();
        BTreeMap::from_iter(all.iter().map(|raised| (raised.to_string(), raised.since.as_millis())))
    }));
    assert!(emergencies.iter().all(|own| *own == emergencies[0]), "{emergencies:?}");
    assert_eq!(world.count(Counter::CallsPanicked), 0);
    world.hang_up_and_assert_cluster_is_empty();
}

/// The urgency of each call in which the controlling node lists the user as joined.
fn urgencies_at_the_nodes(world: &World, name: &str) -> Vec<Urgency> {
    let calls = world.hosts.iter().flat_map(|host| host.calls()).filter(|call| call.is_group() || call.is_private());
    let has_user = |call: &&callout::internals::call::Call| {
        call.participants(usize::MAX).listed.iter().any(|attendee| attendee.has_joined && attendee.user == mc_id(name))
    };
    calls.filter(has_user).map(|call| call.urgency()).collect()
}

fn fail_or_repair_at_random(world: &mut World) {
    let node_index = world.random.random_range(0..NODES.len());
    match world.random.random_range(0..9) {
        0 => world.set_partitioned(node_index, true),
        1 => _ = world.partitions.insert([node_index % 2, 2]),
        2 => {
            world.set_partitioned(node_index, true);
            world.hosts[node_index].set_store_failing(true);
        }
        3 => world.freeze(node_index),
        4 => world.kill(node_index),
        _ => repair(world, node_index),
    }
}

fn repair(world: &mut World, node_index: usize) {
    world.set_partitioned(node_index, false);
    if world.hosts[node_index].is_cut_off {
        assert_eq!(world.count(Counter::CallsPanicked), 0);
        world.crash_and_restart(node_index);
    }
    world.hosts[node_index].set_store_failing(false);
    world.unfreeze(node_index);
}

fn act_at_random(world: &mut World) {
    let [name, other] = [(); 2].map(|()| *CREW.choose(&mut world.random).unwrap());
    let (calls, choice) = (world.calls_of(name), world.random.random_range(0..16));
    let call = calls.choose(&mut world.random).copied();
    let options = match choice {
        0..2 => crew(McPtt),
        2..6 => station(McPtt),
        6 => [crew(McPtt), station(McPtt)].choose(&mut world.random).unwrap().clone().emergency(),
        7 if name != other => private_call_to(McPtt, other).answer_mode(AnswerMode::Automatic),
        _ => {
            let action = match choice {
                8 => raise(Urgency::Emergency, false),
                9..12 => cancel(None),
                12..14 => Action::Media(MediaAction::Request(None)),
                _ => Action::HangUp,
            };
            // Some random actions are not valid for the call, so ignore the error.
            return call.into_iter().zip([action]).for_each(|(call, action)| _ = world.act(name, call, action));
        }
    };
    // The device may already be in that group's call, so ignore the error.
    let _ = world.try_place_call(name, options);
}
