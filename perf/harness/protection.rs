//! Measures the cost of signalling and media protection: for a call, and for a registration whose client-server key
//! (CSK) the server must decrypt.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use callout::internals::clients_of;
use callout::internals::load::{Fleet, Generator, Latency, Plan, Profile, protected};
use callout::internals::time::Moment;
use callout::internals::transport::clock;

use crate::calls::{CALL_RATE, CalloutCalls, FOREVER, private_calls};
use crate::effort::Effort;
use crate::error::Result;
use crate::servers::{Callout, EMBEDDED, ON_REDIS, SIP, lab_without_shedding, start_redis};
use crate::table::Goal::{self, AtMost};
use crate::table::{BUDGET, Table, heading};

const IN_CLEAR: &str = "in clear";
/// Calls a second. The rate is low because the generator's single thread encrypts and decrypts the key of every call.
const END_TO_END_RATE: f64 = 15.0;
const RUNNING_CALLS: u32 = 20;
/// The number of simultaneous registrations. All of them fit in the server's queue.
const BURST: u32 = 200;
const SLICE: Duration = Duration::from_millis(10);

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    let clear = lab_without_shedding(effort.count(100).max(2));
    for (work, rate, is_end_to_end) in [
        ("A whole private call with protected XML and control, CPU", CALL_RATE, false),
        ("The same with a key for its media too, at 15 calls a second", END_TO_END_RATE, true),
    ] {
        let rate = if effort.is_smoke() { 5.0 } else { rate };
        let plan = || private_calls(rate, effort.time(1.0));
        let measure = |text: String, plan: Plan| -> Result<CallCost> {
            let mut calls = CalloutCalls::on(Callout::with(text)?, plan)?;
            calls.make(effort.count(rate as u32 * 3))?;
            let cpu_microseconds = calls.make(effort.count(rate as u32 * 8))?.microseconds_per_call;
            let median_set_up = calls.generator.statistics.set_up.percentile(50.0).unwrap_or_default();
            Ok(CallCost { cpu_microseconds, median_set_up })
        };
        let ours = measure(protected(&clear), Plan { is_end_to_end, ..plan() })?;
        let other = measure(clear.clone(), plan())?;
        table.add(heading(work, "µs", IN_CLEAR, AtMost(1.5)), ours.cpu_microseconds, other.cpu_microseconds);
        if is_end_to_end {
            let work = "Its set-up, in which the clients make and open that key";
            table.add(heading(work, "ms", BUDGET, Goal::None), ours.median_set_up.as_secs_f64() * 1000.0, 1000.0);
        }
    }
    let lab = lab_without_shedding(2 * RUNNING_CALLS) + &new_users(effort.count(BURST));
    let (ours, other) = (burst(protected(&lab), EMBEDDED, effort)?, burst(lab.clone(), EMBEDDED, effort)?);
    let on_redis = start_redis().and_then(|_redis| burst(lab, ON_REDIS, effort))?.registration_rate;
    let redis_row = heading("Log-ons in clear on Redis", "a second", "the embedded store", Goal::None);
    table.add(redis_row, on_redis, other.registration_rate);
    let protected_row = heading("Protected log-ons", "a second", IN_CLEAR, Goal::None);
    table.add(protected_row, ours.registration_rate, other.registration_rate);
    for percent in [50.0, 95.0] {
        let work = format!("Floor access time at p{percent} during those log-ons");
        let micros = |times: &Latency| times.percentile(percent).map_or(f64::NAN, |time| time.as_secs_f64() * 1e6);
        let row = heading(work, "µs", "before them", Goal::None);
        table.add(row, micros(&ours.access_during), micros(&ours.access_before));
    }
    Ok(())
}

struct CallCost {
    cpu_microseconds: f64,
    median_set_up: Duration,
}

/// The result of a burst of registrations, with the floor access times of the calls that ran meanwhile.
struct Burst {
    registration_rate: f64,
    access_before: Latency,
    access_during: Latency,
}

/// The `[[users]]` sections of `count` users who have to register with a password.
pub fn new_users(count: u32) -> String {
    let user =
        |number| format!("[[users]]\nid = 'sip:new{number}@mc.example.org'\nprofile = 'load'\npassword = 'secret'\n");
    (0..count).map(user).collect()
}

/// Registers all the new users at the same moment, for both services. Meanwhile, the talkers of some established calls
/// keep releasing and requesting the floor.
fn burst(text: String, store: &str, effort: Effort) -> Result<Burst> {
    /// The time allowed for encrypting one client's key.
    const KEY_PREPARATION_TIME: Duration = Duration::from_millis(20);
    let server = Callout::with_store(text, store, SIP)?;
    let clients =
        clients_of(&server.config).filter(|client| client.password.is_some()).zip(1..).map(|(mut client, number)| {
            client.listen =
                Some(SocketAddr::from((Ipv4Addr::from_bits(Ipv4Addr::new(127, 4, 0, 0).to_bits() + number), 0)));
            client
        });
    let mut fleet = Fleet::new(clients.collect(), None)?;
    let baseline_time = effort.time(3.0);
    let start =
        clock::now() + KEY_PREPARATION_TIME * fleet.agents().len() as u32 + baseline_time + Duration::from_secs(1);
    fleet.prepare_registrations(start);

    let mut calls = Generator::new(running_calls(), &server.config)?;
    calls.run_until(clock::now() + Duration::from_millis(500));
    calls.statistics.access = Default::default();
    calls.run_until(start);
    let access_before = std::mem::take(&mut calls.statistics.access);
    let registration_rate = std::thread::scope(|scope| {
        let registering = scope.spawn(|| register_all(&mut fleet, start));
        while !registering.is_finished()
            || calls.statistics.access.percentile(50.0).is_none() && calls.statistics.failed() == 0
        {
            calls.run_until(clock::now() + SLICE);
        }
        registering.join().ok().flatten()
    });
    match registration_rate.filter(|_| calls.statistics.failed() == 0) {
        Some(registration_rate) => {
            Ok(Burst { registration_rate, access_before, access_during: calls.statistics.access })
        }
        None => {
            Err(format!("{} have logged on; failed calls: {:?}", fleet.registrations, calls.statistics.failures).into())
        }
    }
}

/// Returns the registrations a second, or `None` unless all the clients have registered in time.
fn register_all(fleet: &mut Fleet, start: Moment) -> Option<f64> {
    const TIMEOUT: Duration = Duration::from_secs(30);
    let count = fleet.agents().len();
    (0..count).for_each(|device| fleet.with(clock::now(), device, |_| ()));
    while fleet.registrations < count && clock::now() < start + TIMEOUT {
        let ready = fleet.wait(SLICE);
        fleet.process(clock::now(), ready);
    }
    (fleet.registrations == count).then(|| count as f64 / clock::now().since(start).as_secs_f64())
}

fn running_calls() -> Plan {
    Plan {
        calls_a_second: 190.0,
        calls: RUNNING_CALLS.into(),
        hold: FOREVER,
        media: Some(Profile::Voice),
        transmission_time: Some(Duration::from_millis(100)),
        has_implicit_request: false,
        ..Plan::default()
    }
}
