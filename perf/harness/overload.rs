//! Twice and five times the highest call rate and then all that can be offered, with emergency calls and running calls beside them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use callout::Config;
use callout::internals::load::{Generator, MediaStatistics, Plan, Profile, Statistics, lab_config};
use callout::internals::transport::clock;

use crate::calls::FOR_EVER;
use crate::compare::{Effort, heading};
use crate::flood::{Flood, Kind};
use crate::process::Meter;
use crate::servers::{ADMIN, Callout, MEDIA_PORTS, SIP};
use crate::table::Goal::{self, AtLeast, AtMost};
use crate::table::Table;
use crate::{Result, templates};

/// Where the search for the peak begins.
const FIRST_RATE: u32 = 2500;
/// Of the peak: the rate before and after the overload.
const CALM_SHARE: f64 = 0.7;
/// Times the peak: more than the server can refuse, and than the generator can offer.
const FLAT_OUT: f64 = 15.0;
const RUNNING_CALLS: u32 = 20;
const EMERGENCY_PAIRS: u32 = 10;
const EMERGENCIES_A_SECOND: f64 = 10.0;

/// What an overload has done to the ordinary calls and to the server.
struct Outcome {
    /// These two are calls a second.
    offered: f64,
    connected: f64,
    /// Megabytes, after two thirds of the time and at its end. Transactions pile up for the first 32 s.
    memory: [f64; 2],
    recovery: Duration,
    /// Those that were quick and had a Retry-After, and all.
    refusals: [f64; 2],
    /// Those that were answered with 200 in time, and all.
    health_checks: [f64; 2],
}

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    let talkers = lab_config(SIP, MEDIA_PORTS, 2 * RUNNING_CALLS);
    let raisers = raisers();
    let text = [&talkers, &raisers[raisers.find("[[users]]").unwrap_or_default()..], &templates::users()].concat();
    let run = |peak: f64, factor: f64| run(&text, [&talkers, &raisers], [CALM_SHARE * peak, factor * peak], effort);
    let estimate = Callout::with(text.clone()).and_then(|_server| estimate_peak(effort))?;
    // More, so that it is the server that sets the peak, even if it has been slow during the search.
    let peak = run(estimate, 1.25)?.0.connected;
    let calm_delay = Callout::with(text.clone()).and_then(|_server| delay_in_calm(&talkers, effort))?;
    for (factor, name, goal) in [(2.0, "twice", AtLeast(0.8)), (5.0, "five times", Goal::None)] {
        let (outcome, calls, media) = run(peak, factor)?;
        if outcome.offered < 0.98 * factor * peak {
            table.note(format!("At {name} the peak, the generator was the limit in at least one round."));
        }
        add_emergencies(table, &format!("At {name} the peak"), &calls)?;
        let mut add = |work: &str, unit, against, goal, [ours, other]: [f64; 2]| {
            table.add(heading(format!("At {name} the peak: {work}"), unit, against, goal), ours, other)
        };
        add("ordinary calls that connect", "a second", "the peak", goal, [outcome.connected, peak]);
        add("packets of running calls delivered", "", "sent", AtLeast(1.0), [media.received as f64, media.sent as f64]);
        add("their delay at p95", "ms", "with no other calls", Goal::None, [delay_of(&media)?, calm_delay]);
        add("refusals within a second, with Retry-After", "", "all", AtLeast(0.99), outcome.refusals);
        add("health checks answered within a second", "", "all", AtLeast(1.0), outcome.health_checks);
        add("memory after 60 s", "MB", "after 40 s", AtMost(1.1), [outcome.memory[1], outcome.memory[0]]);
        add("time until service is normal", "ms", "allowed", AtMost(1.0), [outcome.recovery.as_secs_f64() * 1e3, 2e3]);
    }
    let (outcome, calls, _) = run(peak, FLAT_OUT)?;
    let offered = heading("Flat out: ordinary calls offered", "a second", "the peak", Goal::None);
    table.add(offered, outcome.offered, peak);
    add_emergencies(table, "Flat out", &calls)
}

/// A lab of their own for those who make emergency calls.
pub fn raisers() -> String {
    lab_config(SIP, MEDIA_PORTS, 2 * EMERGENCY_PAIRS).replace("sip:user", "sip:raiser").replace("@127.1.", "@127.3.")
}

pub fn add_emergencies(table: &mut Table, load: &str, calls: &Statistics) -> Result<()> {
    let completed = heading(format!("{load}: emergency calls completed"), "", "offered", AtLeast(1.0));
    table.add(completed, calls.completed as f64, calls.offered as f64);
    let set_up = calls.set_up.percentile(99.0).ok_or("no emergency call has connected")?;
    let budget = heading(format!("{load}: their set-up at p99"), "ms", "the budget of TS 22.179", AtMost(1.0));
    table.add(budget, set_up.as_secs_f64() * 1e3, 1e3);
    Ok(())
}

/// Offers the calm rate and the high one to a new server. Also gives what the emergency calls and the running calls have seen.
fn run(
    config: &str,
    [talkers, raisers]: [&str; 2],
    rates: [f64; 2],
    effort: Effort,
) -> Result<(Outcome, Statistics, MediaStatistics)> {
    let (server, is_over) = (Callout::with(config.to_owned())?, AtomicBool::new(false));
    let (outcome, others) = std::thread::scope(|scope| {
        let others = [(talkers, running_calls()), (raisers, emergency_calls())];
        let others = others.map(|(config, plan)| scope.spawn(|| beside(config, plan, &is_over)));
        let prober = scope.spawn(|| check_health(&is_over));
        let outcome = overload(&server, rates, effort);
        is_over.store(true, Relaxed);
        let health_checks = prober.join().unwrap_or_default();
        (outcome.map(|outcome| Outcome { health_checks, ..outcome }), others.map(|other| other.join()))
    });
    let [talk, emergencies] = others.map(|joined| joined.unwrap_or(Err("a generator has panicked".into())));
    Ok((outcome?, emergencies?.0, talk?.1))
}

/// Raises the rate by a tenth at a time, and gives the most that have connected. The server gets more efficient as it
/// gets busier, so its first refusals do not mark the peak: the search ends when it is offered a third too much.
fn estimate_peak(effort: Effort) -> Result<f64> {
    let (mut flood, time) = (Flood::new(Kind::Invite)?, effort.time(2.0));
    let (mut rate, mut highest) = (f64::from(effort.count(FIRST_RATE)).max(300.0), 0.0);
    loop {
        let tally = flood.offer(rate, time);
        highest = f64::max(highest, tally.connected.min(tally.offered) as f64 / time.as_secs_f64());
        if effort.is_smoke() || rate > highest * 4.0 / 3.0 {
            break;
        }
        rate *= 1.1;
    }
    if highest > 0.0 { Ok(highest) } else { Err(format!("no call connects at {rate} calls a second").into()) }
}

fn overload(server: &Callout, [calm_rate, rate]: [f64; 2], effort: Effort) -> Result<Outcome> {
    let (mut flood, meter) = (Flood::new(Kind::Invite)?, Meter::of(&[&server.process]));
    flood.offer(calm_rate, effort.time(3.0));
    let times = [40.0, 20.0].map(|seconds| effort.time(seconds * if effort.is_smoke() { 0.2 } else { 1.0 }));
    let parts = times.map(|time| (flood.offer(rate, time), meter.memory() as f64 / 1e6));
    let end = Instant::now();
    let after = flood.offer(calm_rate, effort.time(5.0));
    let rate = |counts: [u64; 2]| counts.iter().sum::<u64>() as f64 / times.iter().sum::<Duration>().as_secs_f64();
    Ok(Outcome {
        offered: rate(parts.map(|(tally, _)| tally.offered)),
        connected: rate(parts.map(|(tally, _)| tally.connected)),
        memory: parts.map(|(_, memory)| memory),
        recovery: after.last_trouble.map(|at| at.saturating_duration_since(end)).unwrap_or_default(),
        refusals: parts
            .iter()
            .fold([0.0; 2], |[well, all], (tally, _)| [well + tally.refused_well as f64, all + tally.refused as f64]),
        health_checks: Default::default(),
    })
}

/// Ten times a second, each on a new connection, until the overload is over.
fn check_health(is_over: &AtomicBool) -> [f64; 2] {
    let agent =
        ureq::Agent::config_builder().proxy(None).max_idle_connections(0).timeout_global(Some(Duration::from_secs(1)));
    let (agent, [mut answered, mut all]) = (agent.build().new_agent(), [0.0; 2]);
    while !is_over.load(Relaxed) {
        answered += f64::from(agent.get(format!("http://{ADMIN}/healthz")).call().is_ok());
        all += 1.0;
        std::thread::sleep(Duration::from_millis(100));
    }
    [answered, all]
}

fn delay_in_calm(talkers: &str, effort: Effort) -> Result<f64> {
    let is_over = AtomicBool::new(false);
    let (_, media) = std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(effort.time(5.0));
            is_over.store(true, Relaxed);
        });
        beside(talkers, running_calls(), &is_over)
    })?;
    delay_of(&media)
}

/// In milliseconds.
fn delay_of(media: &MediaStatistics) -> Result<f64> {
    Ok(media.delay.percentile(95.0).ok_or("no packet has arrived")?.as_secs_f64() * 1e3)
}

/// Real clients, until the overload is over.
pub fn beside(
    config: &str,
    plan: Plan,
    is_over: &AtomicBool,
) -> std::result::Result<(Statistics, MediaStatistics), String> {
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
    let media = generator.pump.map(|mut pump| {
        pump.read();
        pump.statistics
    });
    Ok((generator.statistics, media.unwrap_or_default()))
}

fn running_calls() -> Plan {
    let (calls, media) = (RUNNING_CALLS.into(), Some(Profile::Voice));
    Plan { calls_a_second: 1000.0, calls, hold: FOR_EVER, media, is_emergency: false, ..emergency_calls() }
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
