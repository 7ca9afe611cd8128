//! Users raise and cancel emergencies at random over a bad network. At the end, all participants of the call must agree
//! on its urgency.

use std::collections::BTreeMap;
use std::time::Duration;

use callout::Service::{McPtt, McVideo};
use callout::Urgency::{Emergency, ImminentPeril};
use callout::internals::client::core::{Action, AlertAction, Output};
use callout::{AlertOptions, AnswerMode, ClientError, Service, Urgency};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{bare_world, cancel, raise};
use crate::chaos::Seed;
use crate::clients::{CALL, SECOND, to};
use crate::groups::{CREW, adhoc, crew, id};
use crate::world::{Weather, World};

const SEEDS: u64 = 120;

#[test]
fn crossing_upgrades_and_cancellations_end_in_agreement() {
    let mut endings = BTreeMap::new();
    (0..SEEDS).for_each(|seed| *endings.entry(run(&Seed(seed))).or_insert(0) += 1);
    // The runs prove little unless enough of them end in each of the three urgencies.
    assert!(endings.len() == 3 && endings.values().all(|count| *count > SEEDS / 30), "{endings:?}");
}

fn run(Seed(seed): &Seed) -> Urgency {
    let mut world = bare_world(*seed, &[("[control]", "[control]\nhang-time = '1h'")]);
    if seed % 5 < 2 {
        world.use_sessions();
    }
    CREW.iter().for_each(|name| world.add_client(name, |_| ()));
    let service = [McVideo, McPtt][*seed as usize % 2];
    let (options, names) = match seed % 3 {
        0 => (to(service, "bob").answer_mode(AnswerMode::Automatic), &CREW[..2]),
        1 => (crew(service), &CREW[..]),
        _ => (adhoc(service, &CREW[1..]), &CREW[..]),
    };
    world.dial("alice", options);
    world.weather = Weather { loss: 0.1, duplication: 0.2, reordering: 0.2, max_delay: 300 };
    for _ in 0..25 {
        let name = *names.choose(&mut world.random).unwrap();
        act_at_random(&mut world, name, service);
        let pause = *[0, 2, 100, 1000].choose(&mut world.random).unwrap();
        world.run(Duration::from_millis(pause));
    }
    world.weather = Weather::default();
    world.run(SECOND * 60);

    let raised = world.controller.directory().emergencies.all();
    let in_call = raised.iter().filter(|raised| seed % 3 == 1 || raised.target != id("crew"));
    let urgency = in_call.map(|raised| raised.alarm.urgency()).max().unwrap_or_default();
    assert_eq!(world.present(names), names.join(" "));
    for name in names {
        assert_eq!(world.urgency_last_shown(name).unwrap_or_default(), urgency, "{name}");
        // A random cancellation may find no alert, or may withdraw an alert that has not been delivered yet.
        let is_due = |error: &ClientError| matches!(error, ClientError::NoAlert(_) | ClientError::Withdrawn);
        assert!(
            !world.outputs(name).iter().any(|it| matches!(it, Output::Declared(_, Err(error)) if !is_due(error))),
            "{name}"
        );
    }
    names.iter().for_each(|name| _ = world.act(name, CALL, Action::HangUp));
    world.release_sessions();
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
                _ = agent.alert(now, action, AlertOptions::to_group(service, id("crew")))
            });
        }
    };
    // Some random actions are not valid for the call, so ignore the error.
    let _ = world.act(name, CALL, action);
}
