//! What protection costs the server: for a call, and for a log-on whose key it must open.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use callout::internals::clients_of;
use callout::internals::load::{Fleet, Generator, Plan, Profile, protected};
use callout::internals::time::Moment;
use callout::internals::transport::clock;

use crate::Result;
use crate::calls::{FOR_EVER, OurCalls};
use crate::compare::{CALL_RATE, Effort, heading};
use crate::servers::{Callout, EMBEDDED, ON_REDIS, SIP, patient_lab, start_redis};
use crate::table::Goal::{self, AtMost};
use crate::table::Table;

const IN_CLEAR: &str = "in clear";
/// The one thread of the generator makes and opens every call's key.
const END_TO_END_RATE: f64 = 15.0;
const RUNNING_CALLS: u32 = 20;
/// They all fit in the server's queue.
const BURST: u32 = 200;
const SLICE: Duration = Duration::from_millis(10);

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    let clear = patient_lab(effort.count(100).max(2));
    for (work, rate, is_end_to_end) in [
        ("A whole private call with protected XML and control, CPU", CALL_RATE, false),
        ("The same with a key for its media too, at 15 calls a second", END_TO_END_RATE, true),
    ] {
        let cost = |text: String, is_end_to_end| -> Result<[f64; 2]> {
            let rate = if effort.is_smoke() { 5.0 } else { rate };
            let mut calls = OurCalls::on(Callout::with(text)?, rate, effort.time(1.0), is_end_to_end)?;
            calls.make(effort.count(rate as u32 * 3))?;
            Ok([calls.make(effort.count(rate as u32 * 8))?.microseconds_per_call, calls.median_set_up()])
        };
        let ([ours, set_up], [other, _]) = (cost(protected(&clear), is_end_to_end)?, cost(clear.clone(), false)?);
        table.add(heading(work, "µs", IN_CLEAR, AtMost(1.5)), ours, other);
        if is_end_to_end {
            let work = "Its set-up, in which the clients make and open that key";
            table.add(heading(work, "ms", "the budget of TS 22.179", Goal::None), set_up, 1000.0);
        }
    }
    let lab = patient_lab(2 * RUNNING_CALLS) + &newcomers(effort.count(BURST));
    let (ours, other) = (burst(protected(&lab), EMBEDDED, effort)?, burst(lab.clone(), EMBEDDED, effort)?);
    let on_redis = start_redis().and_then(|_redis| burst(lab, ON_REDIS, effort))?.log_ons_a_second;
    table.add(
        heading("Log-ons in clear on Redis", "a second", "the embedded store", Goal::None),
        on_redis,
        other.log_ons_a_second,
    );
    table.add(
        heading("Protected log-ons", "a second", IN_CLEAR, Goal::None),
        ours.log_ons_a_second,
        other.log_ons_a_second,
    );
    for (percentile, [calm, busy]) in ["p50", "p95"].into_iter().zip(ours.access) {
        let work = format!("Floor access time at {percentile} during those log-ons");
        table.add(heading(work, "µs", "before them", Goal::None), busy, calm);
    }
    Ok(())
}

struct Burst {
    log_ons_a_second: f64,
    /// At p50 and p95, each before the burst and during it.
    access: [[f64; 2]; 2],
}

pub fn newcomers(count: u32) -> String {
    let user =
        |number| format!("[[users]]\nid = 'sip:new{number}@mc.example.org'\nprofile = 'load'\npassword = 'secret'\n");
    (0..count).map(user).collect()
}

/// All log on at one moment, for both services, beside calls whose talkers keep letting go and asking again.
fn burst(text: String, store: &str, effort: Effort) -> Result<Burst> {
    /// For making one client's key.
    const PREPARING_TIME: Duration = Duration::from_millis(20);
    let server = Callout::storing(text, store, SIP)?;
    let clients =
        clients_of(&server.config).filter(|client| client.password.is_some()).zip(1..).map(|(mut client, number)| {
            client.listen =
                Some(SocketAddr::from((Ipv4Addr::from_bits(Ipv4Addr::new(127, 4, 0, 0).to_bits() + number), 0)));
            client
        });
    let mut fleet = Fleet::new(clients.collect(), None)?;
    let calm_time = effort.time(3.0);
    let start = clock::now() + PREPARING_TIME * fleet.agents().len() as u32 + calm_time + Duration::from_secs(1);
    fleet.prepare_log_ons(start);

    let mut calls = Generator::new(running_calls(), &server.config)?;
    calls.run_until(clock::now() + Duration::from_millis(500));
    calls.statistics.access = Default::default();
    calls.run_until(start);
    let calm = std::mem::take(&mut calls.statistics.access);
    let log_ons_a_second = std::thread::scope(|scope| {
        let log_ons = scope.spawn(|| log_on(&mut fleet, start));
        while !log_ons.is_finished()
            || calls.statistics.access.percentile(50.0).is_none() && calls.statistics.failed() == 0
        {
            calls.run_until(clock::now() + SLICE);
        }
        log_ons.join().ok().flatten()
    });
    let access = [50.0, 95.0].map(|percent| {
        [&calm, &calls.statistics.access]
            .map(|times| times.percentile(percent).map_or(f64::NAN, |time| time.as_secs_f64() * 1e6))
    });
    match log_ons_a_second.filter(|_| calls.statistics.failed() == 0) {
        Some(log_ons_a_second) => Ok(Burst { log_ons_a_second, access }),
        None => Err(format!("{} have logged on; failed calls: {:?}", fleet.log_ons, calls.statistics.failures).into()),
    }
}

/// `None` unless all have logged on.
fn log_on(fleet: &mut Fleet, start: Moment) -> Option<f64> {
    const PATIENCE: Duration = Duration::from_secs(30);
    let count = fleet.agents().len();
    (0..count).for_each(|device| fleet.with(clock::now(), device, |_| ()));
    while fleet.log_ons < count && clock::now() < start + PATIENCE {
        let ready = fleet.wait(SLICE);
        fleet.turn(clock::now(), ready);
    }
    (fleet.log_ons == count).then(|| count as f64 / clock::now().since(start).as_secs_f64())
}

fn running_calls() -> Plan {
    Plan {
        calls_a_second: 190.0,
        calls: RUNNING_CALLS.into(),
        hold: FOR_EVER,
        media: Some(Profile::Voice),
        turn: Some(Duration::from_millis(100)),
        is_implicit: false,
        ..Plan::default()
    }
}
