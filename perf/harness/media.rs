//! Measures a media relay. The same packet generator (`RtpGenerator`) drives Callout, rtpengine and the plain relay.

use std::time::Duration;

use callout::Service;
use callout::internals::load::{FlowTarget, Generator, Latency, MediaStatistics, Plan, Profile, RtpGenerator};
use callout::internals::time::Moment;
use callout::internals::transport::{bind_udp, clock};
use callout::internals::wire::Ssrc;

use crate::calls::FOREVER;
use crate::effort::Effort;
use crate::error::Result;
use crate::plain::{self, Groups, device_address};
use crate::process::{Meter, Process, SERVER_CORE, stolen_time};
use crate::servers::{Callout, Rtpengine};

/// Fifty pairs of a sender and a receiver. Each device has its own address.
const PAIRS: Groups = Groups { count: 50, size: 2 };
/// Socket buffers hide overload for seconds, so a rate with a longer median delay counts as lossy.
const MAX_MEDIAN_DELAY: Duration = Duration::from_millis(20);
const DRAIN_TIME: Duration = Duration::from_millis(200);

/// The relay under test.
#[derive(Clone, Copy)]
pub enum Relay {
    /// Callout, with extra lines for the `[media]` section of its configuration.
    Callout(&'static str),
    Rtpengine,
    Plain,
}

/// A running relay, with the media flows that are sent through it.
pub struct LoadedRelay {
    driver: Driver,
    profile: Profile,
    meter: Meter,
    groups: Groups,
    flows: u32,
}

enum Driver {
    Callout(Box<Generator>, #[expect(dead_code, reason = "it stops on drop")] Box<Callout>),
    Rtpengine(Box<RtpGenerator>, Rtpengine),
    Plain(Box<RtpGenerator>, #[expect(dead_code, reason = "it stops on drop")] Process),
}

/// The relay's CPU time and the packet statistics over one measuring period.
pub struct Sample {
    pub cpu: Duration,
    pub packets: MediaStatistics,
    /// The floor or transmission access times. Only Callout has any.
    pub access: Latency,
}

impl Sample {
    pub fn microseconds_per_packet(&self) -> Result<f64> {
        let MediaStatistics { sent, received, .. } = self.packets;
        if received < sent * 99 / 100 || received == 0 {
            return Err(format!("only {received} of {sent} packets arrived").into());
        }
        Ok(self.cpu.as_secs_f64() * 1e6 / received as f64)
    }

    fn is_lossless(&self) -> bool {
        self.packets.lost() == 0 && self.packets.delay.percentile(50.0).is_some_and(|median| median < MAX_MEDIAN_DELAY)
    }
}

impl LoadedRelay {
    /// If `turn` is given, Callout's callers release the floor and request it again at that interval.
    pub fn new(relay: Relay, profile: Profile, turn: Option<Duration>) -> Result<Self> {
        Self::for_groups(relay, profile, turn, PAIRS)
    }

    fn for_groups(relay: Relay, profile: Profile, turn: Option<Duration>, groups: Groups) -> Result<Self> {
        let own_pump = || -> Result<Box<RtpGenerator>> {
            let mut pump = RtpGenerator::new(profile)?;
            (0..groups.devices())
                .try_for_each(|device| pump.add_socket(bind_udp(device_address(device))?).map(drop))?;
            Ok(pump.into())
        };
        let (driver, meter) = match relay {
            Relay::Callout(settings) => {
                let server = Callout::start(groups.devices(), settings)?;
                let service = if profile == Profile::Voice { Service::McPtt } else { Service::McVideo };
                let plan = Plan {
                    service,
                    calls_a_second: 1000.0,
                    group_size: groups.size as usize,
                    hold: FOREVER,
                    media: Some(profile),
                    transmission_time: turn,
                    has_implicit_request: false,
                    ..Plan::default()
                };
                let (generator, meter) = (Generator::new(plan, &server.config)?, Meter::of(&[&server.process]));
                (Driver::Callout(generator.into(), server.into()), meter)
            }
            Relay::Rtpengine => {
                let server = Rtpengine::start()?;
                let meter = Meter::of(&[&server.process]);
                (Driver::Rtpengine(own_pump()?, server), meter)
            }
            Relay::Plain => {
                let command = format!("{} plain {} {}", std::env::current_exe()?.display(), groups.count, groups.size);
                let server = Process::start(SERVER_CORE, &command)?
                    .wait_until_listening_on(plain::port_of(groups.devices() - 1))?;
                let meter = Meter::of(&[&server]);
                (Driver::Plain(own_pump()?, server), meter)
            }
        };
        Ok(Self { driver, profile, meter, groups, flows: 0 })
    }

    pub fn grow_to(&mut self, flows: u32) -> Result<()> {
        match &mut self.driver {
            Driver::Callout(generator, _) => {
                generator.extend_to(flows.into());
                while generator.statistics.connected + generator.statistics.failed() < flows.into() {
                    generator.run_until(clock::now() + Duration::from_millis(20));
                }
            }
            Driver::Rtpengine(pump, server) => {
                let (kind, rtpmap) =
                    if self.profile == Profile::Voice { ("audio", "AMR-WB/16000/1") } else { ("video", "H264/90000") };
                for flow in self.flows..flows {
                    let sender = flow * 2 % self.groups.devices();
                    let address = server.connect(device_address(sender), device_address(sender + 1), kind, rtpmap)?;
                    let (socket, ssrc) = (sender as usize, Ssrc(flow + 1));
                    pump.start(clock::now(), FlowTarget { socket, address, ssrc, payload_type: 96, receivers: 1 });
                    pump.process(clock::now());
                }
            }
            Driver::Plain(pump, _) => {
                for sender in (self.flows..flows).map(|flow| flow * self.groups.size) {
                    let (address, receivers) = (plain::port_of(sender), self.groups.size - 1);
                    let (socket, ssrc) = (sender as usize, Ssrc(sender));
                    pump.start(clock::now(), FlowTarget { socket, address, ssrc, payload_type: 96, receivers });
                }
            }
        }
        self.flows = flows;
        Ok(())
    }

    /// Takes a sample after a warm-up. The hypervisor steals CPU time in bursts of a tenth of a second, so a sample
    /// that such a burst has hit is taken again.
    pub fn sample(&mut self, warm_up: Duration, duration: Duration) -> Sample {
        const ATTEMPTS: usize = 4;
        self.run_until(clock::now() + warm_up);
        let mut attempts = 0;
        loop {
            let (start, stolen, cpu) = (clock::now(), stolen_time(), self.meter.cpu());
            self.pump().measure(start..start + duration);
            self.take_access_times();
            self.run_until(start + duration);
            let (cpu, access) = (self.meter.cpu() - cpu, self.take_access_times());
            self.run_until(start + duration + DRAIN_TIME);
            attempts += 1;
            if stolen_time() - stolen <= duration / 50 || attempts == ATTEMPTS {
                return Sample { cpu, packets: self.pump().statistics.clone(), access };
            }
        }
    }

    fn take_access_times(&mut self) -> Latency {
        let Driver::Callout(generator, _) = &mut self.driver else { return Latency::default() };
        std::mem::take(&mut generator.statistics.access)
    }

    fn run_until(&mut self, until: Moment) {
        match &mut self.driver {
            Driver::Callout(generator, _) => generator.run_until(until),
            Driver::Rtpengine(pump, _) | Driver::Plain(pump, _) => {
                while clock::now() < until {
                    let next = pump.process(clock::now());
                    std::thread::sleep(next.since(clock::now()));
                }
            }
        }
    }

    fn pump(&mut self) -> &mut RtpGenerator {
        match &mut self.driver {
            Driver::Callout(generator, _) => generator.rtp_generator.as_mut().expect("the plan has media"),
            Driver::Rtpengine(pump, _) | Driver::Plain(pump, _) => pump,
        }
    }
}

/// The number of flows that make 50,000 voice packets a second, or 27,000 video packets.
pub fn standard_flows(profile: Profile, effort: Effort) -> u32 {
    effort.count(if profile == Profile::Voice { 1000 } else { 100 })
}

pub fn steady(relay: Relay, profile: Profile, effort: Effort) -> Result<Sample> {
    let mut loaded = LoadedRelay::new(relay, profile, None)?;
    loaded.grow_to(standard_flows(profile, effort))?;
    // rtpengine learns its endpoints for the first three seconds.
    Ok(loaded.sample(effort.time(4.0), effort.time(3.0)))
}

/// Measures groups with `receivers` receivers each. There are 1,000 voice receivers in all, or 300 video receivers. A
/// single video group of 1,000 gets a third of the frames, because the plain relay could not carry them all.
pub fn fan_out(relay: Relay, profile: Profile, receivers: u32, effort: Effort) -> Result<Sample> {
    let (in_all, receivers) =
        (effort.count(if profile == Profile::Voice { 1000 } else { 300 }), effort.count(receivers).max(2));
    let groups = Groups { count: in_all.div_ceil(receivers), size: receivers + 1 };
    let mut loaded = LoadedRelay::for_groups(relay, profile, None, groups)?;
    loaded.pump().frame_time *= (receivers / in_all).max(1);
    loaded.grow_to(groups.count)?;
    Ok(loaded.sample(effort.time(1.0).max(Duration::from_millis(500)), effort.time(3.0)))
}

/// The highest number of flows that a relay carries without loss.
pub struct Ceiling {
    pub flows: u32,
    /// True if the relay had CPU time to spare at the last step, so the generator was the limit.
    pub is_lower_bound: bool,
}

/// Raises the load on a new relay process step by step until packets are lost. The load never falls, because rtpengine
/// keeps losing packets after one overload. A step that fails is tried once more.
pub fn ceiling(relay: Relay, profile: Profile, effort: Effort) -> Result<Ceiling> {
    const STEP: f64 = 1.1;
    const BUSY: f64 = 0.95;
    let mut loaded = LoadedRelay::new(relay, profile, None)?;
    let (mut flows, duration) = (effort.count((40_000.0 / packets_a_second(profile)) as u32), effort.time(1.0));
    let mut best = 0;
    for step in 0..effort.count(40) {
        loaded.grow_to(flows)?;
        let warm_up = effort.time(if step == 0 { 4.0 } else { 0.3 });
        let sample = Some(loaded.sample(warm_up, duration))
            .filter(Sample::is_lossless)
            .unwrap_or_else(|| loaded.sample(duration, duration));
        if !sample.is_lossless() {
            let was_late = sample.packets.lateness.percentile(50.0).is_none_or(|median| median > MAX_MEDIAN_DELAY / 2);
            let is_lower_bound = was_late && sample.cpu.div_duration_f64(duration) < BUSY;
            return Ok(Ceiling { flows: best, is_lower_bound });
        }
        // Far from the limit, larger steps save time.
        let step = if sample.cpu.div_duration_f64(duration) < 0.5 { STEP * STEP } else { STEP };
        (best, flows) = (flows, (f64::from(flows) * step).ceil() as u32);
    }
    Ok(Ceiling { flows: best, is_lower_bound: true })
}

pub fn packets_a_second(profile: Profile) -> f64 {
    profile.sizes().len() as f64 / profile.frame_time().as_secs_f64()
}
