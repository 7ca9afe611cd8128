//! Measures emergency calls during a flood of each kind of request, over UDP and TCP. Some emergency callers are
//! already registered. The others must first register and upload their client-server key (CSK).

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use callout::internals::clients_of;
use callout::{AnswerMode, CallOptions, Client, ClientConfig, Event, MediaProtection, Service};

use crate::effort::Effort;
use crate::error::Result;
use crate::flood::{Flood, Kind};
use crate::overload::{add_emergency_rows, emergency_calls, emergency_lab, run_in_background};
use crate::protection::new_users;
use crate::servers::{Callout, SIP};
use crate::table::Goal::{self, AtLeast, AtMost};
use crate::table::{BUDGET, Table, heading};
use crate::templates;

/// New requests a second, not counting retransmissions.
const RATE: u32 = 30_000;
const NORMAL_RATE: u32 = 1000;
const SESSIONS: u32 = 4000;
const NEW_USERS: u32 = 100;
const NEW_USER_PERIOD: Duration = Duration::from_millis(200);

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    measure_flood(table, Kind::Invite, "In a flood of INVITE", effort)?;
    measure_flood(table, Kind::InviteOverTcp, "In a flood of INVITE over TCP", effort)?;
    measure_flood(table, Kind::Refer, "In a flood of REFER", effort)?;
    measure_flood(table, Kind::Register, "In a flood of REGISTER", effort)?;
    measure_flood(table, Kind::Subscribe, "In a flood of SUBSCRIBE", effort)
}

fn measure_flood(table: &mut Table, kind: Kind, load: &str, effort: Effort) -> Result<()> {
    let (lab, is_over) = (emergency_lab(), AtomicBool::new(false));
    // The server has keys, for the users who upload a CSK. The flood itself is unprotected, so the server must process
    // each request in full.
    let text = lab.replace("[protection]", "[protection]\nkeys = 'keys/server'");
    let tcp = if kind == Kind::InviteOverTcp { format!("listen = ['tcp://{SIP}', ") } else { "listen = [".into() };
    let text = text.replace("listen = [", &tcp) + &new_users(effort.count(NEW_USERS));
    let server = Callout::with_keyless_users(text, &templates::users())?;
    let clients =
        Vec::from_iter(clients_of(&server.config).filter(|client| client.user.as_str().starts_with("sip:new")));
    let mut flood = Flood::new(kind)?;
    if kind == Kind::Refer {
        flood.open_sessions(effort.count(SESSIONS))?;
    }
    let (time, count) = (effort.time(22.0), clients.len());
    let (during, end, after, emergencies, new_users) = std::thread::scope(|scope| {
        let emergencies = scope.spawn(|| run_in_background(&lab, emergency_calls(), &is_over));
        let new_users = scope.spawn(|| run_new_users(clients, time / 20));
        let during = flood.offer(effort.count(RATE).into(), time);
        let (end, after) = (Instant::now(), flood.offer(effort.count(NORMAL_RATE).into(), effort.time(4.0)));
        // The generator of the emergency calls also plays the new users' callee, so that generator must keep running.
        while !new_users.is_finished() {
            flood.offer(0.0, NEW_USER_PERIOD);
        }
        is_over.store(true, Relaxed);
        flood.offer(0.0, NEW_USER_PERIOD);
        (during, end, after, emergencies.join(), new_users.join())
    });
    let panicked = "a generator has panicked";
    let [served, offered] = [during.connected, during.offered].map(|count| count as f64 / time.as_secs_f64());
    table.add(heading(format!("{load}: requests served"), "a second", "offered", Goal::None), served, offered);
    add_emergency_rows(table, load, &emergencies.map_err(|_| panicked)??.calls)?;
    let set_ups = new_users.map_err(|_| panicked)??;
    add_set_up_rows(table, &format!("{load}: emergencies after a log-on with a key"), count, set_ups);
    if !flood.emergencies_placed.is_empty() {
        let work = format!("{load}: emergencies on the flood's connection");
        add_set_up_rows(table, &work, flood.emergencies_placed.len(), flood.emergency_set_ups);
    }
    let recovery = after.last_degraded.map(|at| at.saturating_duration_since(end)).unwrap_or_default();
    let normal = heading(format!("{load}: time until service is normal"), "ms", "allowed", AtMost(1.0));
    table.add(normal, recovery.as_secs_f64() * 1e3, 2e3);
    Ok(())
}

fn add_set_up_rows(table: &mut Table, what: &str, offered: usize, mut times: Vec<Duration>) {
    times.sort();
    table.add(heading(format!("{what} that connect"), "", "offered", AtLeast(1.0)), times.len() as f64, offered as f64);
    let p99 =
        times.get((times.len() * 99).div_ceil(100).saturating_sub(1)).map_or(f64::NAN, |time| time.as_secs_f64() * 1e3);
    table.add(heading(format!("{what}, at p99"), "ms", BUDGET, AtMost(1.0)), p99, 1e3);
}

/// Starts the clients one after another, each in an emergency. Returns, for each call that connected, the time from the
/// start of its client.
fn run_new_users(clients: Vec<ClientConfig>, delay: Duration) -> Result<Vec<Duration>, String> {
    const TIMEOUT: Duration = Duration::from_secs(20);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|error| error.to_string())?;
    Ok(runtime.block_on(async {
        let mut calls = tokio::task::JoinSet::new();
        for (config, number) in clients.into_iter().zip(0..) {
            calls.spawn(async move {
                tokio::time::sleep(delay + NEW_USER_PERIOD * number).await;
                tokio::time::timeout(TIMEOUT, register_and_call(config)).await.ok().flatten()
            });
        }
        calls.join_all().await.into_iter().flatten().collect()
    }))
}

async fn register_and_call(mut config: ClientConfig) -> Option<Duration> {
    let start = Instant::now();
    (config.starts_in_emergency, config.services) = (true, vec![Service::McPtt]);
    config.protection = callout::Protection::default();
    config.protection.media = MediaProtection::Off;
    let (client, mut events) = Client::connect(config).await.ok()?;
    let options = CallOptions::new(Service::McPtt, "sip:raiser1@mc.example.org".parse().ok()?);
    let call = client.call(options.answer_mode(AnswerMode::Automatic).emergency()).await.ok()?;
    while events.next_in_call().await?.1 != Event::Connected {}
    let time = start.elapsed();
    call.hang_up().await;
    Some(time)
}
