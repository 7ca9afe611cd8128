//! Overloads the server with twice and five times its peak call rate, and then with as many calls as the generator can
//! offer. Emergency calls and established calls with media run alongside.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use callout::Config;
use callout::internals::load::{Generator, MediaStatistics, Plan, Profile, Statistics, lab_config};
use callout::internals::transport::clock;

use crate::calls::FOREVER;
use crate::effort::Effort;
use crate::error::Result;
use crate::flood::{Flood, Kind};
use crate::process::Meter;
use crate::servers::{ADMIN, Callout, MEDIA_PORTS, SIP};
use crate::table::Goal::{self, AtLeast, AtMost};
use crate::table::{BUDGET, Table, heading};
use crate::templates;

/// The call rate at which the search for the peak begins.
const FIRST_RATE: u32 = 2500;
/// The call rate before and after the overload, as a share of the peak.
const NORMAL_SHARE: f64 = 0.7;
/// A multiple of the peak that is more than the server can refuse, and more than the generator can offer.
const FLAT_OUT: f64 = 15.0;
const RUNNING_CALLS: u32 = 20;
const EMERGENCY_PAIRS: u32 = 10;
const EMERGENCIES_A_SECOND: f64 = 10.0;

/// The configurations of an overload test.
struct Configs {
    /// Has all the users: those of the two load generators, and those of the flood.
    server: String,
    running_calls: String,
    emergency_calls: String,
}

/// Everything that is measured during one overload.
struct Outcome {
    ordinary: FloodOutcome,
    health_checks: HealthChecks,
    emergency_calls: Statistics,
    running_media: MediaStatistics,
}

/// The effect of an overload on the ordinary calls and on the server.
struct FloodOutcome {
    offered_a_second: f64,
    connected_a_second: f64,
    refused: f64,
    refused_promptly: f64,
    /// Memory is first read after 40 s because transactions accumulate for the first 32 s.
    megabytes_after_40s: f64,
    megabytes_after_60s: f64,
    recovery: Duration,
}

#[derive(Default)]
struct HealthChecks {
    sent: f64,
    /// The checks that got a 200 within a second.
    passed: f64,
}

/// The statistics of a load generator that has run beside a flood.
pub struct BackgroundStatistics {
    pub calls: Statistics,
    media: MediaStatistics,
}

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    let (running_calls, emergency_calls) = (lab_config(SIP, MEDIA_PORTS, 2 * RUNNING_CALLS), emergency_lab());
    let emergency_users = &emergency_calls[emergency_calls.find("[[users]]").unwrap_or_default()..];
    let server = [&running_calls, emergency_users, &templates::users()].concat();
    let configs = Configs { server, running_calls, emergency_calls };
    let run = |peak: f64, factor: f64| run(&configs, NORMAL_SHARE * peak, factor * peak, effort);
    let estimate = Callout::with(configs.server.clone()).and_then(|_server| estimate_peak(effort))?;
    // Offer more than the estimate, so that the server sets the peak even if it was slow during the search.
    let peak = run(estimate, 1.25)?.ordinary.connected_a_second;
    let unloaded_delay = delay_without_load(&configs, effort)?;
    for (factor, name, goal) in [(2.0, "twice", AtLeast(0.8)), (5.0, "five times", Goal::None)] {
        let Outcome { ordinary, health_checks: checks, emergency_calls, running_media: media } = run(peak, factor)?;
        if ordinary.offered_a_second < 0.98 * factor * peak {
            table.add_note(format!("At {name} the peak, the generator was the limit in at least one round."));
        }
        add_emergency_rows(table, &format!("At {name} the peak"), &emergency_calls)?;
        let mut add = |work: &str, unit, against, goal, ours, other| {
            table.add(heading(format!("At {name} the peak: {work}"), unit, against, goal), ours, other)
        };
        let FloodOutcome { refused, refused_promptly, megabytes_after_40s, megabytes_after_60s, recovery, .. } =
            ordinary;
        add("ordinary calls that connect", "a second", "the peak", goal, ordinary.connected_a_second, peak);
        add("packets of running calls delivered", "", "sent", AtLeast(1.0), media.received as f64, media.sent as f64);
        add("their delay at p95", "ms", "with no other calls", Goal::None, p95_delay(&media)?, unloaded_delay);
        add("refusals within a second, with Retry-After", "", "all", AtLeast(0.99), refused_promptly, refused);
        add("health checks answered within a second", "", "all", AtLeast(1.0), checks.passed, checks.sent);
        add("memory after 60 s", "MB", "after 40 s", AtMost(1.1), megabytes_after_60s, megabytes_after_40s);
        add("time until service is normal", "ms", "allowed", AtMost(1.0), recovery.as_secs_f64() * 1e3, 2e3);
    }
    let outcome = run(peak, FLAT_OUT)?;
    let offered = heading("Flat out: ordinary calls offered", "a second", "the peak", Goal::None);
    table.add(offered, outcome.ordinary.offered_a_second, peak);
    add_emergency_rows(table, "Flat out", &outcome.emergency_calls)
}

/// A configuration with separate users and addresses for the emergency calls.
pub fn emergency_lab() -> String {
    lab_config(SIP, MEDIA_PORTS, 2 * EMERGENCY_PAIRS).replace("sip:user", "sip:raiser").replace("@127.1.", "@127.3.")
}

pub fn add_emergency_rows(table: &mut Table, load: &str, calls: &Statistics) -> Result<()> {
    let completed = heading(format!("{load}: emergency calls completed"), "", "offered", AtLeast(1.0));
    table.add(completed, calls.completed as f64, calls.offered as f64);
    let set_up = calls.set_up.percentile(99.0).ok_or("no emergency call has connected")?;
    let budget = heading(format!("{load}: their set-up at p99"), "ms", BUDGET, AtMost(1.0));
    table.add(budget, set_up.as_secs_f64() * 1e3, 1e3);
    Ok(())
}

/// Starts a server and overloads it, while emergency calls, established calls and health checks run alongside.
fn run(configs: &Configs, normal_rate: f64, rate: f64, effort: Effort) -> Result<Outcome> {
    const PANICKED: &str = "a generator has panicked";
    let (server, is_over) = (Callout::with(configs.server.clone())?, AtomicBool::new(false));
    std::thread::scope(|scope| {
        let running = scope.spawn(|| run_in_background(&configs.running_calls, running_calls(), &is_over));
        let emergencies = scope.spawn(|| run_in_background(&configs.emergency_calls, emergency_calls(), &is_over));
        let prober = scope.spawn(|| check_health(&is_over));
        let ordinary = overload(&server, normal_rate, rate, effort);
        is_over.store(true, Relaxed);
        let (health_checks, running, emergencies) =
            (prober.join().unwrap_or_default(), running.join(), emergencies.join());
        let (ordinary, emergency_calls) = (ordinary?, emergencies.map_err(|_| PANICKED)??.calls);
        Ok(Outcome { ordinary, health_checks, emergency_calls, running_media: running.map_err(|_| PANICKED)??.media })
    })
}

/// Raises the call rate by a tenth at a time, and returns the highest rate of connected calls. The server gets more
/// efficient as it gets busier, so the first refusals do not mark the peak. The search ends when the offered rate is a
/// third above the highest rate of connected calls.
fn estimate_peak(effort: Effort) -> Result<f64> {
    let (mut flood, time) = (Flood::new(Kind::Invite)?, effort.time(2.0));
    let (mut rate, mut highest) = (f64::from(effort.count(FIRST_RATE)).max(300.0), 0.0);
    loop {
        let counts = flood.offer(rate, time);
        highest = f64::max(highest, counts.connected.min(counts.offered) as f64 / time.as_secs_f64());
        if effort.is_smoke() || rate > highest * 4.0 / 3.0 {
            break;
        }
        rate *= 1.1;
    }
    if highest > 0.0 { Ok(highest) } else { Err(format!("no call connects at {rate} calls a second").into()) }
}

fn overload(server: &Callout, normal_rate: f64, rate: f64, effort: Effort) -> Result<FloodOutcome> {
    let (mut flood, meter) = (Flood::new(Kind::Invite)?, Meter::of(&[&server.process]));
    flood.offer(normal_rate, effort.time(3.0));
    let times = [40.0, 20.0].map(|seconds| effort.time(seconds * if effort.is_smoke() { 0.2 } else { 1.0 }));
    let [(first, megabytes_after_40s), (second, megabytes_after_60s)] =
        times.map(|time| (flood.offer(rate, time), meter.memory() as f64 / 1e6));
    let end = Instant::now();
    let after = flood.offer(normal_rate, effort.time(5.0));
    let seconds = times.iter().sum::<Duration>().as_secs_f64();
    Ok(FloodOutcome {
        offered_a_second: (first.offered + second.offered) as f64 / seconds,
        connected_a_second: (first.connected + second.connected) as f64 / seconds,
        refused: (first.refused + second.refused) as f64,
        refused_promptly: (first.refused_promptly + second.refused_promptly) as f64,
        megabytes_after_40s,
        megabytes_after_60s,
        recovery: after.last_degraded.map(|at| at.saturating_duration_since(end)).unwrap_or_default(),
    })
}

/// Requests /healthz ten times a second, each time on a new connection, until `is_over` is set.
fn check_health(is_over: &AtomicBool) -> HealthChecks {
    let agent =
        ureq::Agent::config_builder().proxy(None).max_idle_connections(0).timeout_global(Some(Duration::from_secs(1)));
    let (agent, mut checks) = (agent.build().new_agent(), HealthChecks::default());
    while !is_over.load(Relaxed) {
        checks.passed += f64::from(agent.get(format!("http://{ADMIN}/healthz")).call().is_ok());
        checks.sent += 1.0;
        std::thread::sleep(Duration::from_millis(100));
    }
    checks
}

fn delay_without_load(configs: &Configs, effort: Effort) -> Result<f64> {
    let (_server, is_over) = (Callout::with(configs.server.clone())?, AtomicBool::new(false));
    let statistics = std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(effort.time(5.0));
            is_over.store(true, Relaxed);
        });
        run_in_background(&configs.running_calls, running_calls(), &is_over)
    })?;
    p95_delay(&statistics.media)
}

/// The 95th percentile of the relay delay, in milliseconds.
fn p95_delay(media: &MediaStatistics) -> Result<f64> {
    Ok(media.delay.percentile(95.0).ok_or("no packet has arrived")?.as_secs_f64() * 1e3)
}

/// Runs `plan` with real clients until `is_over` is set, and then ends their calls.
pub fn run_in_background(config: &str, plan: Plan, is_over: &AtomicBool) -> Result<BackgroundStatistics, String> {
    const SLICE: Duration = Duration::from_millis(50);
    let config = Config::from_toml(config).map_err(|error| error.to_string())?;
    let mut generator = Generator::new(plan, &config).map_err(|error| error.to_string())?;
    while !is_over.load(Relaxed) {
        generator.run_until(clock::now() + SLICE);
    }
    generator.wind_down();
    while !generator.is_finished() {
        generator.run_until(clock::now() + SLICE);
    }
    let media = generator.rtp_generator.map(|mut pump| {
        pump.read();
        pump.statistics
    });
    Ok(BackgroundStatistics { calls: generator.statistics, media: media.unwrap_or_default() })
}

fn running_calls() -> Plan {
    let (calls, media) = (RUNNING_CALLS.into(), Some(Profile::Voice));
    Plan { calls_a_second: 1000.0, calls, hold: FOREVER, media, is_emergency: false, ..emergency_calls() }
}

pub fn emergency_calls() -> Plan {
    Plan {
        calls_a_second: EMERGENCIES_A_SECOND,
        calls: u64::MAX,
        hold: Duration::from_millis(500),
        is_emergency: true,
        ..Plan::default()
    }
}
