//! Measures pre-established sessions: the set-up time of a call, and the memory of an idle session.

use std::time::Duration;

use callout::Service;
use callout::internals::load::{Generator, Plan};

use crate::calls::{median, run_to_end};
use crate::effort::Effort;
use crate::error::Result;
use crate::process::Meter;
use crate::servers::Callout;
use crate::table::{Goal, Table, heading};

const SESSIONS_OF_ONE_DEVICE: u32 = 50;

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    let [on_demand, on_sessions] = [0, 2].map(|sessions| set_up(sessions, effort));
    let (on_sessions, on_demand) = (on_sessions?, on_demand?);
    for (work, ours, other) in [
        ("until it connects", on_sessions.until_connected, on_demand.until_connected),
        ("until the caller may talk", on_sessions.until_granted, on_demand.until_granted),
        ("CPU for a whole call", on_sessions.cpu, on_demand.cpu),
    ] {
        let row = heading(format!("A call on pre-established sessions, {work}"), "µs", "on demand", Goal::None);
        table.add(row, ours.as_secs_f64() * 1e6, other.as_secs_f64() * 1e6);
    }
    let [few, many] = [10_000, 100_000].map(|sessions| idle_memory(effort.count(sessions)));
    table.add(heading("Memory for each of 100,000 idle sessions", "kB", "of 10,000", Goal::None), many?, few?);
    Ok(())
}

/// The median set-up times of a call, and the server's mean CPU time for a whole call.
struct CallTimes {
    until_connected: Duration,
    until_granted: Duration,
    cpu: Duration,
}

/// Measures MCPTT calls with automatic commencement and an implicit floor request. Each device has `pre_established`
/// sessions.
fn set_up(pre_established: usize, effort: Effort) -> Result<CallTimes> {
    let (server, calls) = (Callout::start(200, "")?, effort.count(2000));
    let plan = Plan { service: Service::McPtt, calls: calls.into(), pre_established, ..Plan::default() };
    let mut generator = Generator::new(plan, &server.config)?;
    let meter = Meter::of(&[&server.process]);
    let before = meter.cpu();
    run_to_end(&mut generator);
    let (statistics, cpu) = (&generator.statistics, (meter.cpu() - before) / calls);
    let until_connected = median(&statistics.set_up, statistics)?;
    Ok(CallTimes { until_connected, until_granted: median(&statistics.end_to_end_access, statistics)?, cpu })
}

/// The kilobytes for each idle MCVideo session, including its three streams and the transaction of its INVITE.
fn idle_memory(sessions: u32) -> Result<f64> {
    let devices = sessions.div_ceil(SESSIONS_OF_ONE_DEVICE).max(2);
    let server = Callout::start(devices, "")?;
    let meter = Meter::of(&[&server.process]);
    let before = meter.memory();
    let plan = Plan { service: Service::McVideo, pre_established: SESSIONS_OF_ONE_DEVICE as usize, ..Plan::default() };
    let generator = Generator::new(plan, &server.config)?;
    let held = devices * SESSIONS_OF_ONE_DEVICE;
    let free: usize = generator.fleet.agents().map(|agent| agent.free_sessions()).sum();
    if free != held as usize {
        return Err(format!("the server holds {free} sessions of {held}").into());
    }
    Ok(meter.memory().saturating_sub(before) as f64 / 1000.0 / f64::from(held))
}
