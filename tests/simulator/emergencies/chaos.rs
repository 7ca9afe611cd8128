//! Users raise and cancel emergencies at random over a bad network. At the end, all participants of the call must agree
//! on its urgency.

use std::collections::BTreeMap;
use std::time::Duration;

use callout::Service::{self, McPtt, McVideo};
use callout::Urgency::{self, Emergency, ImminentPeril};
use callout::internals::client::core::{Action, AlertAction, Output};
use callout::{AlertOptions, AnswerMode, ClientError};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{cancel, emergency_world, raise};
use crate::chaos::Seed;
use crate::clients::{FIRST_CALL, SECOND, private_call_to};
use crate::groups::{CREW, adhoc, crew, mc_id};
use crate::world::{Impairments, World};

const SEEDS: u64 = 120;

#[test]
fn crossing_upgrades_and_cancellations_end_in_agreement() {
    let mut final_urgencies = BTreeMap::new();
    (0..SEEDS).for_each(|seed| *final_urgencies.entry(run(&Seed(seed))).or_insert(0) += 1);
    // The runs prove little unless enough of them end in each of the three urgencies.
    assert!(
        final_urgencies.len() == 3 && final_urgencies.values().all(|count| *count > SEEDS / 30),
        "{final_urgencies:?}"
    );
}

fn run(Seed(seed): &Seed) -> Urgency {
    let mut world = emergency_world(*seed, &[("[control]", "[control]\nhang-time = '1h'")]);
    if seed % 5 < 2 {
        world.use_pre_established_sessions();
    }
    CREW.iter().for_each(|name| world.add_client(name, |_| ()));
    let service = [McVideo, McPtt][*seed as usize % 2];
    let (options, names) = match seed % 3 {
        0 => (private_call_to(service, "bob").answer_mode(AnswerMode::Automatic), &CREW[..2]),
        1 => (crew(service), &CREW[..]),
        _ => (adhoc(service, &CREW[1..]), &CREW[..]),
    };
    world.dial("alice", options);
    world.impairments = Impairments { loss: 0.1, duplication: 0.2, reordering: 0.2, max_delay: 300 };
    for _ in 0..25 {
        let name = *names.choose(&mut world.random).unwrap();
        act_at_random(&mut world, name, service);
        let pause = *[0, 2, 100, 1000].choose(&mut world.random).unwrap();
        world.run(Duration::from_millis(pause));
    }
    world.impairments = Impairments::default();
    world.run(SECOND * 60);

    let raised = world.controller.state.emergencies.all_outstanding();
    let in_call = raised.iter().filter(|raised| seed % 3 == 1 || raised.target != mc_id("crew"));
    let urgency = in_call.map(|raised| raised.kind.urgency()).max().unwrap_or_default();
    assert_eq!(world.users_in_calls(names), names.join(" "));
    for name in names {
        assert_eq!(world.urgency_last_shown(name).unwrap_or_default(), urgency, "{name}");
        // A random cancellation may find no alert, or may withdraw an alert that has not been delivered yet.
        let is_expected = |error: &ClientError| matches!(error, ClientError::NoAlert(_) | ClientError::Withdrawn);
        assert!(
            !world
                .take_outputs(name)
                .iter()
                .any(|it| matches!(it, Output::Completed(_, Err(error)) if !is_expected(error))),
            "{name}"
        );
    }
    names.iter().for_each(|name| _ = world.act(name, FIRST_CALL, Action::HangUp));
    world.release_pre_established_sessions();
    world.assert_nothing_is_left();
    urgency
}

fn act_at_random(world: &mut World, name: &str, service: Service) {
    let action = match world.random.random_range(0..9) {
        0..2 => raise(Emergency, world.random.random_bool(0.5)),
        2..4 => raise(ImminentPeril, false),
        4..8 => cancel(CREW.choose(&mut world.random).copied().filter(|_| world.random.random_bool(0.5))),
        _ => {
            let action = *[AlertAction::Raise, AlertAction::Cancel].choose(&mut world.random).unwrap();
            return world.with_agent(name, |agent, now| {
                _ = agent.alert(now, action, AlertOptions::to_group(service, mc_id("crew")))
            });
        }
    };
    // Some random actions are not valid for the call, so ignore the error.
    let _ = world.act(name, FIRST_CALL, action);
}
