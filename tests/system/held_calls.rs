//! A helper that holds many calls with media open, using the load generator.

use std::time::Duration;

use callout::Config;
use callout::internals::load::{Generator, Plan, Profile};
use callout::internals::transport::clock;

use crate::lab::PATIENCE;

const SLICE: Duration = Duration::from_millis(5);
/// The interval between frames is long, because the host is busy with other tests.
const FRAME_TIME: Duration = Duration::from_secs(1);

/// A set of load generators and their calls.
#[derive(Default)]
pub struct Load {
    /// Each generator, with the number of packets that its receivers should get in one frame interval.
    fleets: Vec<(Generator, u64)>,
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
        generator.pump.as_mut().unwrap().frame_time = FRAME_TIME;
        self.fleets.push((generator, 0));
        self.add_calls(calls, receivers);
    }

    /// Makes further calls with the generator that was added last.
    pub fn add_calls(&mut self, calls: u64, receivers: u64) {
        let (last, step) = (self.fleets.len() - 1, 30 / receivers.pow(2));
        let goal = self.fleets[last].0.statistics.offered + calls;
        while self.fleets[last].0.statistics.offered < goal {
            let next = goal.min(self.fleets[last].0.statistics.offered + step);
            self.fleets[last].0.extend_to(next);
            self.run_until("the calls have connected", |load| load.fleets[last].0.statistics.connected == next);
        }
        self.fleets[last].1 += calls * receivers;
    }

    #[track_caller]
    pub fn wait_for_all_media(&mut self) {
        self.run_until("every call has media", Self::has_all_media);
    }

    /// Ends all calls, and asserts that none has failed or ended early.
    #[track_caller]
    pub fn end(&mut self) {
        self.fleets.iter_mut().for_each(|(generator, _)| generator.wind_down());
        self.run_until("every call has ended", |load| load.fleets.iter().all(|(generator, _)| generator.is_finished()));
        for (Generator { statistics, .. }, _) in &self.fleets {
            assert_eq!((statistics.completed, &statistics.failures), (statistics.offered, &Default::default()));
        }
    }

    #[track_caller]
    pub fn run_until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) {
        let start = clock::now();
        while !holds(self) {
            let failures = Vec::from_iter(self.fleets.iter().map(|(generator, _)| &generator.statistics.failures));
            assert!(clock::now().since(start) < PATIENCE * 2, "still waiting until {what}: {failures:?}");
            self.run_a_slice();
        }
    }

    /// Whether a packet of each call reaches all the call's receivers during the next frame interval.
    fn has_all_media(&mut self) -> bool {
        let start = clock::now();
        self.fleets
            .iter_mut()
            .flat_map(|(it, _)| &mut it.pump)
            .for_each(|pump| pump.measure(start..start + FRAME_TIME));
        while clock::now().since(start) < 3 * FRAME_TIME {
            self.run_a_slice();
        }
        let mut pumps = self.fleets.iter().flat_map(|(generator, due)| Some((generator.pump.as_ref()?, *due)));
        pumps.all(|(pump, due)| pump.statistics.sent >= due && pump.statistics.lost() == 0)
    }

    fn run_a_slice(&mut self) {
        self.fleets.iter_mut().for_each(|(generator, _)| generator.run_until(clock::now() + SLICE));
    }
}
