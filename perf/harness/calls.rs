//! Measures the cost of signalling. Callout is driven by its own load generator, and Kamailio with rtpengine is driven
//! by SIPp.

use std::time::Duration;

use callout::Service;
use callout::internals::load::{Generator, Latency, Plan, Statistics};
use callout::internals::transport::clock;
use tempfile::TempDir;

use crate::effort::Effort;
use crate::error::Result;
use crate::process::{LOAD_CORE, Meter, Process};
use crate::servers::{Callout, PEERS, Rtpengine, SIP, loopback, start_kamailio};

/// A hold time that outlasts any measurement.
pub const FOREVER: Duration = Duration::from_secs(3600);
/// The calls that are made before a measurement, so that a server's one-time costs are not counted.
pub const WARM_UP_CALLS: u32 = 500;
/// Calls a second: about three quarters of what Kamailio and rtpengine can handle on one core.
pub const CALL_RATE: f64 = 700.0;
/// The port to which kamailio.cfg forwards calls.
const CALLEE_PORT: u16 = 5080;
/// How long one of several generators runs before the next has its turn.
pub const TIME_SLICE: Duration = Duration::from_millis(1);

/// The server's mean CPU time and memory growth for each call of a batch.
#[derive(Clone, Copy)]
pub struct Cost {
    pub microseconds_per_call: f64,
    pub kilobytes_per_call: f64,
}

fn cost_of(meter: &Meter, calls: u32, make: impl FnOnce() -> Result<()>) -> Result<Cost> {
    let (cpu, memory) = (meter.cpu(), meter.memory());
    make()?;
    Ok(Cost {
        microseconds_per_call: (meter.cpu() - cpu).as_secs_f64() * 1e6 / f64::from(calls),
        kilobytes_per_call: meter.memory().saturating_sub(memory) as f64 / 1000.0 / f64::from(calls),
    })
}

/// Warms the server up with [`WARM_UP_CALLS`], and then measures the cost of further calls.
pub fn measure_after_warm_up(effort: Effort, mut make: impl FnMut(u32) -> Result<Cost>) -> Result<Cost> {
    make(effort.count(WARM_UP_CALLS))?;
    // The count is limited by rtpengine, which needs four file descriptors for each call.
    make(effort.count(4000))
}

/// Runs the generators in turn for `time`, so that their clients send media and respond to the server.
pub fn run_for(generators: &mut [Generator], time: Duration) {
    let until = clock::now() + time;
    while clock::now() < until {
        generators.iter_mut().for_each(|generator| generator.run_until(clock::now() + TIME_SLICE));
    }
}

/// Runs the generator until all the calls of its plan have ended.
pub fn run_to_end(generator: &mut Generator) {
    while !generator.is_finished() {
        generator.run_until(clock::now() + Duration::from_millis(100));
    }
}

/// The median of `times`, which are part of `statistics`. Returns an error if any call has failed.
pub fn median(times: &Latency, statistics: &Statistics) -> Result<Duration> {
    let median = times.percentile(50.0).filter(|_| statistics.failed() == 0);
    median.ok_or_else(|| format!("calls have failed: {:?}", statistics.failures).into())
}

/// The median set-up times of an ad hoc group call, counted from the INVITE.
pub struct GroupSetUp {
    pub until_granted: Duration,
    pub until_all_joined: Duration,
}

pub fn group_set_up(members: u32, calls: u32) -> Result<GroupSetUp> {
    let server = Callout::start(members + 1, "")?;
    let plan = Plan {
        service: Service::McVideo,
        calls_a_second: 2.0,
        calls: calls.into(),
        group_size: members as usize + 1,
        ..Plan::default()
    };
    let mut generator = Generator::new(plan, &server.config)?;
    run_to_end(&mut generator);
    let statistics = &generator.statistics;
    let until_granted = median(&statistics.end_to_end_access, statistics)?;
    Ok(GroupSetUp { until_granted, until_all_joined: median(&statistics.last_member_joined, statistics)? })
}

/// MCVideo private calls that ring. The caller makes an implicit transmission request, and the callee asks to receive.
pub fn private_calls(calls_a_second: f64, hold: Duration) -> Plan {
    Plan { service: Service::McVideo, calls_a_second, hold, rings: true, ..Plan::default() }
}

/// A Callout server, with a load generator that makes calls through it.
pub struct CalloutCalls {
    pub server: Callout,
    pub generator: Generator,
    meter: Meter,
    hold: Duration,
}

impl CalloutCalls {
    pub fn new(devices: u32, rate: f64, hold: Duration) -> Result<Self> {
        Self::on(Callout::start(devices, "")?, private_calls(rate, hold))
    }

    pub fn on(server: Callout, plan: Plan) -> Result<Self> {
        let (hold, generator) = (plan.hold, Generator::new(plan, &server.config)?);
        Ok(Self { generator, meter: Meter::of(&[&server.process]), server, hold })
    }

    pub fn make(&mut self, calls: u32) -> Result<Cost> {
        let Self { generator, meter, hold, .. } = self;
        let total = generator.statistics.offered + u64::from(calls);
        cost_of(meter, calls, || {
            generator.extend_to(total);
            loop {
                generator.run_until(clock::now() + Duration::from_millis(100));
                let statistics = &generator.statistics;
                if statistics.failed() > 0 {
                    return Err(format!("calls have failed: {:?}", statistics.failures).into());
                }
                if total == if *hold == FOREVER { statistics.connected } else { statistics.completed } {
                    return Ok(());
                }
            }
        })
    }
}

/// Kamailio with rtpengine, and the SIPp processes that make calls through them. Each call rings, and has one media
/// stream and no XML.
pub struct KamailioCalls {
    /// The SIPp callee, followed by the SIPp callers that still hold their calls.
    sipps: Vec<Process>,
    meter: Meter,
    rtpengine: Rtpengine,
    _kamailio: Process,
    _kamailio_folder: TempDir,
    rate: f64,
    hold: Duration,
}

impl KamailioCalls {
    pub fn new(rate: f64, hold: Duration) -> Result<Self> {
        let (folder, rtpengine) = (TempDir::new()?, Rtpengine::start()?);
        let kamailio = start_kamailio(&folder)?;
        let sipps = vec![sipp("callee", CALLEE_PORT, "")?.wait_until_listening_on(loopback(CALLEE_PORT))?];
        // Kamailio forks its workers after it opens its socket, and the meter must find those workers.
        std::thread::sleep(Duration::from_secs(1));
        let meter = Meter::of(&[&kamailio, &rtpengine.process]);
        Ok(Self { sipps, meter, rtpengine, _kamailio: kamailio, _kamailio_folder: folder, rate, hold })
    }

    pub fn make(&mut self, calls: u32) -> Result<Cost> {
        /// rtpengine opens an RTP socket and an RTCP socket for each of the two legs.
        const SOCKETS: usize = 4;
        let Self { sipps, meter, rtpengine, rate, hold, .. } = self;
        let wanted = rtpengine.process.descriptors()? + SOCKETS * calls as usize;
        cost_of(meter, calls, || {
            let port = CALLEE_PORT + 10 * sipps.len() as u16;
            let caller = sipp("caller", port, &format!("{SIP} -r {rate} -m {calls} -d {}", hold.as_millis()))?;
            if *hold != FOREVER {
                return caller.succeeds()?.then_some(()).ok_or("SIPp's calls have failed".into());
            }
            sipps.push(caller);
            std::thread::sleep(Duration::from_secs_f64(f64::from(calls) / *rate + 1.0));
            (rtpengine.process.descriptors()? >= wanted)
                .then_some(())
                .ok_or("rtpengine does not hold all the calls".into())
        })
    }
}

/// Starts SIPp, which uses the ten ports from `port` upwards.
fn sipp(scenario: &str, port: u16, rest: &str) -> Result<Process> {
    let own =
        format!("-i 127.0.0.1 -p {port} -bind_local -mi 127.0.0.1 -mp {} -ci 127.0.0.1 -cp {}", port + 2, port + 8);
    Process::start(
        LOAD_CORE,
        &format!("sipp -sf {PEERS}/{scenario}.xml {own} -nostdin -l 10000 -buff_size 4000000 {rest}"),
    )
}
