//! A flood of each kind of request and over each transport, with emergencies from users who are logged on and from users
//! who have yet to log on and send their key.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use callout::internals::clients_of;
use callout::{AnswerMode, CallOptions, Client, ClientConfig, Event, MediaProtection, Service};

use crate::compare::{Effort, heading};
use crate::flood::{Flood, Kind, Tally};
use crate::overload::{add_emergencies, beside, emergency_calls, raisers};
use crate::protection::newcomers;
use crate::servers::{Callout, SIP};
use crate::table::Goal::{self, AtLeast, AtMost};
use crate::table::Table;
use crate::{Result, templates};

/// New requests a second, beside their repeats.
const RATE: u32 = 30_000;
const CALM_RATE: u32 = 1000;
const SESSIONS: u32 = 4000;
const NEWCOMERS: u32 = 100;
const NEWCOMER_PERIOD: Duration = Duration::from_millis(200);

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    use Kind::{Invite, InviteOverTcp, Refer, Register, Subscribe};
    let kinds = [
        (Invite, "INVITE"),
        (InviteOverTcp, "INVITE over TCP"),
        (Refer, "REFER"),
        (Register, "REGISTER"),
        (Subscribe, "SUBSCRIBE"),
    ];
    kinds.into_iter().try_for_each(|(kind, name)| run(table, kind, &format!("In a flood of {name}"), effort))
}

fn run(table: &mut Table, kind: Kind, load: &str, effort: Effort) -> Result<()> {
    let (raisers, is_over) = (raisers(), AtomicBool::new(false));
    // With keys for those who bring one. The flood is in clear, so that the server has to do all that it asks.
    let text = raisers.replace("[protection]", "[protection]\nkeys = 'keys/server'");
    let tcp = if kind == Kind::InviteOverTcp { format!("listen = ['tcp://{SIP}', ") } else { "listen = [".into() };
    let text = text.replace("listen = [", &tcp) + &newcomers(effort.count(NEWCOMERS));
    let server = Callout::with_keyless(text, &templates::users())?;
    let clients =
        Vec::from_iter(clients_of(&server.config).filter(|client| client.user.as_str().starts_with("sip:new")));
    let mut flood = Flood::new(kind)?;
    if kind == Kind::Refer {
        flood.open_sessions(effort.count(SESSIONS))?;
    }
    let (time, count) = (effort.time(22.0), clients.len());
    let (tallies, emergencies, newcomers) = std::thread::scope(|scope| {
        let emergencies = scope.spawn(|| beside(&raisers, emergency_calls(), &is_over));
        let newcomers = scope.spawn(|| arrive(clients, time / 20));
        let during = flood.offer(effort.count(RATE).into(), time);
        let (end, after) = (Instant::now(), flood.offer(effort.count(CALM_RATE).into(), effort.time(4.0)));
        // Their callees must still be there.
        while !newcomers.is_finished() {
            flood.offer(0.0, NEWCOMER_PERIOD);
        }
        is_over.store(true, Relaxed);
        flood.offer(0.0, NEWCOMER_PERIOD);
        ((during, end, after), emergencies.join(), newcomers.join())
    });
    let ((Tally { offered, connected, .. }, end, after), panicked) = (tallies, "a generator has panicked");
    let rates = [connected, offered].map(|count| count as f64 / time.as_secs_f64());
    table.add(heading(format!("{load}: requests served"), "a second", "offered", Goal::None), rates[0], rates[1]);
    add_emergencies(table, load, &emergencies.map_err(|_| panicked)??.0)?;
    add_set_ups(
        table,
        &format!("{load}: emergencies after a log-on with a key"),
        count,
        newcomers.map_err(|_| panicked)??,
    );
    if let (placed @ [_, ..], times) = (&flood.emergencies.0[..], flood.emergencies.1.clone()) {
        add_set_ups(table, &format!("{load}: emergencies on the flood's connection"), placed.len(), times);
    }
    let recovery = after.last_trouble.map(|at| at.saturating_duration_since(end)).unwrap_or_default();
    let normal = heading(format!("{load}: time until service is normal"), "ms", "allowed", AtMost(1.0));
    table.add(normal, recovery.as_secs_f64() * 1e3, 2e3);
    Ok(())
}

fn add_set_ups(table: &mut Table, what: &str, offered: usize, mut times: Vec<Duration>) {
    times.sort();
    table.add(heading(format!("{what} that connect"), "", "offered", AtLeast(1.0)), times.len() as f64, offered as f64);
    let p99 =
        times.get((times.len() * 99).div_ceil(100).saturating_sub(1)).map_or(f64::NAN, |time| time.as_secs_f64() * 1e3);
    table.add(heading(format!("{what}, at p99"), "ms", "the budget of TS 22.179", AtMost(1.0)), p99, 1e3);
}

/// Each starts its client in an emergency. Gives the time from that start for each call that has connected.
fn arrive(clients: Vec<ClientConfig>, delay: Duration) -> std::result::Result<Vec<Duration>, String> {
    const PATIENCE: Duration = Duration::from_secs(20);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|error| error.to_string())?;
    Ok(runtime.block_on(async {
        let mut calls = tokio::task::JoinSet::new();
        for (config, number) in clients.into_iter().zip(0..) {
            calls.spawn(async move {
                tokio::time::sleep(delay + NEWCOMER_PERIOD * number).await;
                tokio::time::timeout(PATIENCE, log_on_and_call(config)).await.ok().flatten()
            });
        }
        calls.join_all().await.into_iter().flatten().collect()
    }))
}

async fn log_on_and_call(mut config: ClientConfig) -> Option<Duration> {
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
