//! A helper that holds many calls with media open, using the load generator.

use std::time::Duration;

use callout::Config;
use callout::internals::load::{Generator, Plan, Profile};
use callout::internals::transport::clock;

use crate::lab::TIMEOUT;

const SLICE: Duration = Duration::from_millis(5);
/// The interval between frames is long, because the host is busy with other tests.
const FRAME_TIME: Duration = Duration::from_secs(1);

/// A set of load generators and their calls.
#[derive(Default)]
pub struct Load {
    /// Each generator, with the number of packets that its receivers should get in one frame interval.
    generators: Vec<(Generator, u64)>,
}

pub fn held_calls() -> Plan {
    Plan { hold: Duration::from_secs(3600), media: Some(Profile::Voice), ..Plan::default() }
}

impl Load {
    /// Adds a generator and makes the calls of its plan. The calls are made a few at a time, as fast as they connect,
    /// because on a busy host a fixed rate would pile them up.
    pub fn add(&mut self, plan: Plan, config: &Config) {
        let (calls, receivers) = (plan.calls, plan.group_size as u64 - 1);
        let mut generator = Generator::new(Plan { calls: 0, ..plan }, config).unwrap();
        generator.rtp_generator.as_mut().unwrap().frame_time = FRAME_TIME;
        self.generators.push((generator, 0));
        self.add_calls(calls, receivers);
    }

    /// Makes further calls with the generator that was added last.
    pub fn add_calls(&mut self, calls: u64, receivers: u64) {
        let (last, step) = (self.generators.len() - 1, 30 / receivers.pow(2));
        let goal = self.generators[last].0.statistics.offered + calls;
        while self.generators[last].0.statistics.offered < goal {
            let next = goal.min(self.generators[last].0.statistics.offered + step);
            self.generators[last].0.extend_to(next);
            self.run_until("the calls have connected", |load| load.generators[last].0.statistics.connected == next);
        }
        self.generators[last].1 += calls * receivers;
    }

    #[track_caller]
    pub fn wait_for_all_media(&mut self) {
        self.run_until("every call has media", Self::has_all_media);
    }

    /// Ends all calls, and asserts that none has failed or ended early.
    #[track_caller]
    pub fn end(&mut self) {
        self.generators.iter_mut().for_each(|(generator, _)| generator.wind_down());
        self.run_until("every call has ended", |load| {
            load.generators.iter().all(|(generator, _)| generator.is_finished())
        });
        for (Generator { statistics, .. }, _) in &self.generators {
            assert_eq!((statistics.completed, &statistics.failures), (statistics.offered, &Default::default()));
        }
    }

    #[track_caller]
    pub fn run_until(&mut self, what: &str, mut condition: impl FnMut(&mut Self) -> bool) {
        let start = clock::now();
        while !condition(self) {
            let failures = Vec::from_iter(self.generators.iter().map(|(generator, _)| &generator.statistics.failures));
            assert!(clock::now().since(start) < TIMEOUT * 2, "still waiting until {what}: {failures:?}");
            self.run_a_slice();
        }
    }

    /// Whether a packet of each call reaches all the call's receivers during the next frame interval.
    fn has_all_media(&mut self) -> bool {
        let start = clock::now();
        self.generators
            .iter_mut()
            .flat_map(|(it, _)| &mut it.rtp_generator)
            .for_each(|pump| pump.measure(start..start + FRAME_TIME));
        while clock::now().since(start) < 3 * FRAME_TIME {
            self.run_a_slice();
        }
        let mut pumps =
            self.generators.iter().flat_map(|(generator, due)| Some((generator.rtp_generator.as_ref()?, *due)));
        pumps.all(|(pump, due)| pump.statistics.sent >= due && pump.statistics.lost() == 0)
    }

    fn run_a_slice(&mut self) {
        self.generators.iter_mut().for_each(|(generator, _)| generator.run_until(clock::now() + SLICE));
    }
}
