//! The `compare` command, and the comparisons of media relay and call cost. Each round measures the two sides of a
//! comparison directly after each other.

use std::path::PathBuf;
use std::time::Duration;

use callout::internals::load::Profile;
use clap::ValueEnum;

use crate::calls::{self, CALL_RATE, CalloutCalls, Cost, FOREVER, KamailioCalls, measure_after_warm_up};
use crate::effort::Effort;
use crate::error::Result;
use crate::media::{self, LoadedRelay, Relay, Sample};
use crate::table::Goal::{self, AtLeast, AtMost};
use crate::table::{BUDGET, Table, heading};
use crate::{builds, chart, cluster, edits, floods, growth, overload, protection, restarts, sessions};

const IO_URING: Relay = Relay::Callout("backend = 'io_uring'");
const FALLBACK: Relay = Relay::Callout("backend = 'mmsg'");
const WITHOUT_WINDOW: Relay = Relay::Callout("backend = 'io_uring'\nbatching-window = '0s'");
const RTPENGINE: &str = "rtpengine";
const KAMAILIO_WITH_RTPENGINE: &str = "Kamailio with rtpengine";
/// Calls a second: about three quarters of what Callout can handle on one core.
const CALLOUT_CALL_RATE: f64 = 2000.0;

#[derive(clap::Args)]
pub struct Arguments {
    /// What to measure [default: everything, about twenty-five minutes a round]
    comparisons: Vec<Comparison>,
    #[arg(long, default_value = "5")]
    rounds: u32,
    /// One round with little load, only to see that everything runs
    #[arg(long)]
    smoke: bool,
    /// Writes a chart of the ratios to this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Writes a chart of the times that have a budget to this SVG file
    #[arg(long, value_name = "FILE")]
    budget_chart: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Comparison {
    Voice,
    Video,
    PacedVideo,
    /// The highest rates without loss, and the access time at half of that
    Ceiling,
    Call,
    /// What saving and records cost a call, and what the guided build wins
    Builds,
    Memory,
    /// 100,000 held calls against 10,000
    Scale,
    /// Set-up and fan-out, with 10, 100 and 1,000 members
    Groups,
    /// Twice and five times the highest call rate, and all that can be offered, for a minute each
    Overload,
    /// 30,000 requests a second of each kind and over TCP, with emergencies from users who have yet to log on
    Floods,
    /// Edits by the API with 100,000 users
    Edits,
    /// Set-up on pre-established sessions, and 100,000 idle ones
    Sessions,
    /// A protected call against a clear one, and a burst of log-ons with keys
    Protection,
    /// The gap in 1,000 calls across kill -9, and across a suspension
    Restarts,
    /// A call on Redis and across two nodes, and what each node and Redis hold for a user
    Cluster,
    /// Ten times the input, for each parser whose input can grow
    Growth,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (rounds, effort) = if arguments.smoke { (1, Effort::SMOKE) } else { (arguments.rounds, Effort::FULL) };
    let comparisons =
        if arguments.comparisons.is_empty() { Comparison::value_variants() } else { &arguments.comparisons };
    let mut table = Table::default();
    for round in 1..=rounds {
        eprintln!("Round {round} of {rounds}");
        for comparison in comparisons {
            match comparison {
                Comparison::Voice => voice(&mut table, effort),
                Comparison::Video => video(&mut table, effort),
                Comparison::PacedVideo => paced_video(&mut table, effort),
                Comparison::Ceiling => ceilings(&mut table, effort),
                Comparison::Call => call(&mut table, effort),
                Comparison::Builds => builds::compare(&mut table, effort),
                Comparison::Memory => memory(&mut table, effort),
                Comparison::Groups => groups(&mut table, effort),
                Comparison::Overload => overload::compare(&mut table, effort),
                Comparison::Floods => floods::compare(&mut table, effort),
                Comparison::Edits => edits::compare(&mut table, effort),
                Comparison::Sessions => sessions::compare(&mut table, effort),
                Comparison::Protection => protection::compare(&mut table, effort),
                Comparison::Restarts => restarts::compare(&mut table, effort),
                Comparison::Cluster => cluster::compare(&mut table, effort),
                Comparison::Growth => growth::compare(&mut table, effort),
                Comparison::Scale => scale(&mut table, effort),
            }?;
        }
    }
    println!("{table}");
    arguments.chart.iter().try_for_each(|file| std::fs::write(file, chart::of_costs(&table)))?;
    arguments.budget_chart.iter().try_for_each(|file| Ok(std::fs::write(file, chart::of_budgets(&table))?))
}

/// Measures rtpengine once, and adds a row that compares each Callout relay in `rows` with that sample. Returns
/// Callout's samples.
fn per_packet(
    table: &mut Table,
    profile: Profile,
    effort: Effort,
    rows: &[(&'static str, Relay, Goal)],
) -> Result<Vec<Sample>> {
    let theirs = sample_with_retries(RTPENGINE, table, || {
        media::steady(Relay::Rtpengine, profile, effort)?.microseconds_per_packet()
    })?;
    let measure = |&(work, relay, goal)| {
        let ours = media::steady(relay, profile, effort)?;
        table.add(heading(work, "µs", RTPENGINE, goal), ours.microseconds_per_packet()?, theirs);
        Ok(ours)
    };
    rows.iter().map(measure).collect()
}

fn voice(table: &mut Table, effort: Effort) -> Result<()> {
    let rows = [
        ("Voice, CPU per packet", IO_URING, AtMost(0.55)),
        ("The same on the fallback", FALLBACK, Goal::None),
        ("The same with no batching window", WITHOUT_WINDOW, Goal::None),
    ];
    let samples = per_packet(table, Profile::Voice, effort, &rows)?;
    for (work, percent) in [("Voice, relay delay at p50", 50.0), ("Voice, relay delay at p95", 95.0)] {
        let delay = |sample: &Sample| sample.packets.delay.percentile(percent).unwrap_or_default().as_secs_f64() * 1e6;
        table.add(heading(work, "µs", "no batching window", Goal::None), delay(&samples[0]), delay(&samples[2]));
    }
    Ok(())
}

fn video(table: &mut Table, effort: Effort) -> Result<()> {
    let rows = [
        ("Bursty video, CPU per packet", IO_URING, AtMost(0.5)),
        ("Bursty video on the fallback", FALLBACK, Goal::None),
    ];
    per_packet(table, Profile::Video, effort, &rows).map(drop)
}

fn paced_video(table: &mut Table, effort: Effort) -> Result<()> {
    per_packet(table, Profile::PacedVideo, effort, &[("Video not in bursts, CPU per packet", IO_URING, Goal::None)])
        .map(drop)
}

fn groups(table: &mut Table, effort: Effort) -> Result<()> {
    for (members, name) in [(10, "10"), (100, "100"), (1000, "1,000")] {
        for (profile, work) in [
            (Profile::Video, format!("Video to {name} viewers")),
            (Profile::Voice, format!("Voice to {name} listeners")),
        ] {
            let [theirs, ours] = [Relay::Plain, IO_URING]
                .map(|relay| media::fan_out(relay, profile, members, effort)?.microseconds_per_packet());
            let goal = if profile == Profile::Video && members >= 100 { AtMost(0.4) } else { Goal::None };
            table.add(heading(work + ", CPU per packet", "µs", "a plain epoll relay", goal), ours?, theirs?);
        }
        let times = calls::group_set_up(effort.count(members).max(2), effort.count(7))?;
        for (until, time) in [("the caller may send", times.until_granted), ("all have joined", times.until_all_joined)]
        {
            let work = format!("Ad hoc call to {name}, until {until}");
            table.add(heading(work, "ms", BUDGET, Goal::None), time.as_secs_f64() * 1000.0, 1000.0);
        }
    }
    Ok(())
}

fn ceilings(table: &mut Table, effort: Effort) -> Result<()> {
    for (work, access_work, profile) in [
        ("Voice, highest rate without loss", "Floor access time at p95, at half that rate", Profile::Voice),
        ("Video, highest rate without loss", "Transmission access time at p95, at half that rate", Profile::Video),
    ] {
        let (theirs, ours) =
            (media::ceiling(Relay::Rtpengine, profile, effort)?, media::ceiling(IO_URING, profile, effort)?);
        for (name, _) in
            [("Callout", &ours), (RTPENGINE, &theirs)].into_iter().filter(|(_, ceiling)| ceiling.is_lower_bound)
        {
            table.add_note(format!("{work}: for {name}, the generator was the limit in at least one round."));
        }
        let [ours_rate, their_rate] =
            [&ours, &theirs].map(|ceiling| f64::from(ceiling.flows) * media::packets_a_second(profile) / 1000.0);
        table.add(heading(work, "k packets/s", RTPENGINE, AtLeast(1.8)), ours_rate, their_rate);

        let mut relay = LoadedRelay::new(IO_URING, profile, Some(effort.time(2.0)))?;
        relay.grow_to(ours.flows.div_ceil(2).max(1))?;
        let access =
            relay.sample(effort.time(1.0), effort.time(4.0)).access.percentile(95.0).ok_or("no request was granted")?;
        table.add(heading(access_work, "ms", BUDGET, AtMost(0.01)), access.as_secs_f64() * 1000.0, 300.0);
    }
    Ok(())
}

fn kamailio_cost(table: &mut Table, hold: Duration, effort: Effort) -> Result<Cost> {
    let measure = || {
        KamailioCalls::new(CALL_RATE, hold)
            .and_then(|mut calls| measure_after_warm_up(effort, |count| calls.make(count)))
    };
    sample_with_retries(KAMAILIO_WITH_RTPENGINE, table, measure)
}

/// Measures a peer, and retries on failure. A peer runs near its limit, where a pause of the host loses calls or
/// packets. Callout's own measurements are never retried in this way.
fn sample_with_retries<T>(peer: &str, table: &mut Table, measure: impl Fn() -> Result<T>) -> Result<T> {
    const ATTEMPTS: usize = 4;
    let outcome = (1..ATTEMPTS).fold(measure(), |outcome, _| {
        outcome.or_else(|error| {
            table.add_note(format!("A sample of {peer} was taken again: {error}."));
            measure()
        })
    });
    outcome.map_err(|error| format!("{peer}: {error}").into())
}

fn call(table: &mut Table, effort: Effort) -> Result<()> {
    let hold = effort.time(1.0);
    let theirs = kamailio_cost(table, hold, effort)?.microseconds_per_call;
    for (work, rate, goal) in [
        ("A whole MCVideo private call, CPU", CALL_RATE, AtMost(0.25)),
        ("The same with Callout as busy as they are", CALLOUT_CALL_RATE, Goal::None),
    ] {
        let mut calls = CalloutCalls::new(200, rate, hold)?;
        let ours = measure_after_warm_up(effort, |count| calls.make((f64::from(count) * rate / CALL_RATE) as u32))?;
        table.add(heading(work, "µs", KAMAILIO_WITH_RTPENGINE, goal), ours.microseconds_per_call, theirs);
    }
    Ok(())
}

fn memory(table: &mut Table, effort: Effort) -> Result<()> {
    let theirs = kamailio_cost(table, FOREVER, effort)?;
    let ours = CalloutCalls::new(200, CALL_RATE, FOREVER)
        .and_then(|mut calls| measure_after_warm_up(effort, |count| calls.make(count)))?;
    let memory = heading("Memory for each held call", "kB", KAMAILIO_WITH_RTPENGINE, AtMost(0.2));
    table.add(memory, ours.kilobytes_per_call, theirs.kilobytes_per_call);
    Ok(())
}

fn scale(table: &mut Table, effort: Effort) -> Result<()> {
    let mut calls = CalloutCalls::new(effort.count(2000), CALLOUT_CALL_RATE, FOREVER)?;
    let tenths = (0..10).map(|_| calls.make(effort.count(10_000))).collect::<Result<Vec<_>>>()?;
    let (first, last, against) = (tenths[0], tenths[9], "the first 10,000");
    let set_up = heading("Set-up CPU for the last 10,000 of 100,000 held calls", "µs", against, AtMost(1.2));
    table.add(set_up, last.microseconds_per_call, first.microseconds_per_call);
    let memory = tenths.iter().map(|tenth| tenth.kilobytes_per_call).sum::<f64>() / 10.0;
    let per_call = heading("Memory for each of 100,000 held calls", "kB", against, AtMost(1.1));
    table.add(per_call, memory, first.kilobytes_per_call);
    let descriptors = heading("Descriptors with 100,000 held calls", "", "the usual limit", AtMost(1.0));
    table.add(descriptors, calls.server.process.descriptors()? as f64, 20_000.0);
    Ok(())
}
