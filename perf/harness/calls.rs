//! Measuring signalling: our load generator against Callout, and SIPp against Kamailio with rtpengine.

use std::time::Duration;

use callout::Service;
use callout::internals::load::{Generator, Plan};
use callout::internals::transport::clock;
use tempfile::TempDir;

use crate::Result;
use crate::process::{LOAD_CORE, Meter, Process};
use crate::servers::{Callout, PEERS, Rtpengine, SIP, loopback, start_kamailio};

pub const FOR_EVER: Duration = Duration::from_secs(3600);
/// As in kamailio.cfg.
const CALLEE_PORT: u16 = 5080;

/// What some calls have cost.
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

/// The median times, in milliseconds, from the INVITE of an ad hoc call to its grant and to its last member's joining.
pub fn group_set_up(members: u32, calls: u32) -> Result<[f64; 2]> {
    let server = Callout::start(members + 1, "")?;
    let plan = Plan {
        service: Service::McVideo,
        calls_a_second: 2.0,
        calls: calls.into(),
        group_size: members as usize + 1,
        ..Plan::default()
    };
    let mut generator = Generator::new(plan, &server.config)?;
    while !generator.is_finished() {
        generator.run_until(clock::now() + Duration::from_millis(100));
    }
    let statistics = &generator.statistics;
    let [granted, gathered] = [&statistics.end_to_end_access, &statistics.gathering]
        .map(|times| times.percentile(50.0).filter(|_| statistics.failed() == 0));
    let times = granted.zip(gathered).ok_or_else(|| format!("calls have failed: {:?}", statistics.failures))?;
    Ok(<[_; 2]>::from(times).map(|time| time.as_secs_f64() * 1000.0))
}

/// MCVideo calls that ring, with an implicit request to send, and the callee's request to receive.
pub struct OurCalls {
    pub server: Callout,
    generator: Generator,
    meter: Meter,
    hold: Duration,
}

impl OurCalls {
    pub fn new(devices: u32, rate: f64, hold: Duration) -> Result<Self> {
        Self::on(Callout::start(devices, "")?, rate, hold, false)
    }

    pub fn on(server: Callout, rate: f64, hold: Duration, is_end_to_end: bool) -> Result<Self> {
        let plan = Plan {
            service: Service::McVideo,
            calls_a_second: rate,
            hold,
            rings: true,
            is_end_to_end,
            ..Plan::default()
        };
        Ok(Self {
            generator: Generator::new(plan, &server.config)?,
            meter: Meter::of(&[&server.process]),
            server,
            hold,
        })
    }

    /// In milliseconds.
    pub fn median_set_up(&self) -> f64 {
        self.generator.statistics.set_up.percentile(50.0).unwrap_or_default().as_secs_f64() * 1000.0
    }

    /// Lets the clients answer the server.
    pub fn wait(&mut self, time: Duration) {
        let until = clock::now() + time;
        while clock::now() < until {
            self.generator.run_until(until);
        }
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
                if total == if *hold == FOR_EVER { statistics.connected } else { statistics.completed } {
                    return Ok(());
                }
            }
        })
    }
}

/// Calls that ring, with one stream and no XML.
pub struct PeersCalls {
    /// The callee, and the callers that hold their calls.
    sipps: Vec<Process>,
    meter: Meter,
    rtpengine: Rtpengine,
    _kamailio: (Process, TempDir),
    rate: f64,
    hold: Duration,
}

impl PeersCalls {
    pub fn new(rate: f64, hold: Duration) -> Result<Self> {
        let (folder, rtpengine) = (TempDir::new()?, Rtpengine::start()?);
        let kamailio = start_kamailio(&folder)?;
        let sipps = vec![sipp("callee", CALLEE_PORT, "")?.listening_on(loopback(CALLEE_PORT))?];
        // Kamailio starts its children after its socket is open.
        std::thread::sleep(Duration::from_secs(1));
        Ok(Self {
            sipps,
            meter: Meter::of(&[&kamailio, &rtpengine.process]),
            rtpengine,
            _kamailio: (kamailio, folder),
            rate,
            hold,
        })
    }

    pub fn make(&mut self, calls: u32) -> Result<Cost> {
        /// RTP and RTCP on each leg.
        const SOCKETS: usize = 4;
        let Self { sipps, meter, rtpengine, rate, hold, .. } = self;
        let wanted = rtpengine.process.descriptors()? + SOCKETS * calls as usize;
        cost_of(meter, calls, || {
            let port = CALLEE_PORT + 10 * sipps.len() as u16;
            let caller = sipp("caller", port, &format!("{SIP} -r {rate} -m {calls} -d {}", hold.as_millis()))?;
            if *hold != FOR_EVER {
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

/// It takes the ten ports from `port` up.
fn sipp(scenario: &str, port: u16, rest: &str) -> Result<Process> {
    let own =
        format!("-i 127.0.0.1 -p {port} -bind_local -mi 127.0.0.1 -mp {} -ci 127.0.0.1 -cp {}", port + 2, port + 8);
    Process::start(
        LOAD_CORE,
        &format!("sipp -sf {PEERS}/{scenario}.xml {own} -nostdin -l 10000 -buff_size 4000000 {rest}"),
    )
}
