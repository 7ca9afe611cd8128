//! Pre-established sessions: how soon a call is up, and what an idle one costs.

use std::time::Duration;

use callout::Service;
use callout::internals::load::{Generator, Plan};
use callout::internals::transport::clock;

use crate::Result;
use crate::compare::{Effort, heading};
use crate::process::Meter;
use crate::servers::Callout;
use crate::table::{Goal, Table};

const ON_DEMAND: &str = "on demand";
const SESSIONS_OF_ONE_DEVICE: u32 = 50;

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    let [on_demand, on_sessions] = [0, 2].map(|sessions| set_up(sessions, effort));
    let rows = [("until it connects", "µs"), ("until the caller may talk", "µs"), ("CPU for a whole call", "µs")];
    for ((work, unit), (ours, other)) in rows.into_iter().zip(on_sessions?.into_iter().zip(on_demand?)) {
        table.add(
            heading(format!("A call on pre-established sessions, {work}"), unit, ON_DEMAND, Goal::None),
            ours,
            other,
        );
    }
    let [few, many] = [10_000, 100_000].map(|sessions| idle_memory(effort.count(sessions)));
    table.add(heading("Memory for each of 100,000 idle sessions", "kB", "of 10,000", Goal::None), many?, few?);
    Ok(())
}

/// The medians for an MCPTT call that is answered automatically and asks for the floor at once.
fn set_up(pre_established: usize, effort: Effort) -> Result<[f64; 3]> {
    let (server, calls) = (Callout::start(200, "")?, effort.count(2000));
    let mut generator =
        Generator::new(Plan { calls: calls.into(), pre_established, ..plan(Service::McPtt) }, &server.config)?;
    let meter = Meter::of(&[&server.process]);
    let before = meter.cpu();
    while !generator.is_finished() {
        generator.run_until(clock::now() + Duration::from_millis(100));
    }
    let (statistics, cpu) = (&generator.statistics, (meter.cpu() - before) / calls);
    let [connected, granted] = [&statistics.set_up, &statistics.end_to_end_access].map(|times| times.percentile(50.0));
    let times = connected.zip(granted).filter(|_| statistics.failed() == 0);
    let (connected, granted) = times.ok_or_else(|| format!("calls have failed: {:?}", statistics.failures))?;
    Ok([connected, granted, cpu].map(|time| time.as_secs_f64() * 1e6))
}

/// Kilobytes for each MCVideo session, with its three streams and the transaction of its INVITE.
fn idle_memory(sessions: u32) -> Result<f64> {
    let devices = sessions.div_ceil(SESSIONS_OF_ONE_DEVICE).max(2);
    let server = Callout::start(devices, "")?;
    let meter = Meter::of(&[&server.process]);
    let (before, plan) =
        (meter.memory(), Plan { pre_established: SESSIONS_OF_ONE_DEVICE as usize, ..plan(Service::McVideo) });
    let generator = Generator::new(plan, &server.config)?;
    let held = devices * SESSIONS_OF_ONE_DEVICE;
    if generator.free_sessions() != held as usize {
        return Err(format!("the server holds {} sessions of {held}", generator.free_sessions()).into());
    }
    Ok(meter.memory().saturating_sub(before) as f64 / 1000.0 / f64::from(held))
}

fn plan(service: Service) -> Plan {
    Plan { service, ..Plan::default() }
}
