//! Measures how long media stops when the server is killed or suspended and then restarted at once. Also measures the
//! peak memory of a restart.

use std::slice;
use std::time::Duration;

use callout::Config;
use callout::internals::load::{Generator, Plan, Profile, protected};
use callout::internals::transport::clock;
use nix::sys::signal::Signal;

use crate::calls::{CalloutCalls, FOREVER, TIME_SLICE, run_for};
use crate::effort::Effort;
use crate::error::Result;
use crate::servers::{Callout, EMBEDDED, ON_REDIS, SIP, lab_without_shedding, start_redis};
use crate::table::Goal::{self, AtLeast, AtMost};
use crate::table::{Table, heading};

/// A set of devices with its own load generator.
struct Fleet {
    calls: u32,
    devices: u32,
    group_size: usize,
    is_end_to_end: bool,
}

/// Private calls, private calls with end-to-end encrypted media, and group calls: 1,000 calls in all.
const FLEETS: [Fleet; 3] = [
    Fleet { calls: 900, devices: 60, group_size: 2, is_end_to_end: false },
    Fleet { calls: 50, devices: 10, group_size: 2, is_end_to_end: true },
    Fleet { calls: 50, devices: 20, group_size: 4, is_end_to_end: false },
];

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    for (signal, store, name) in [
        (Signal::SIGKILL, EMBEDDED, "kill -9"),
        (Signal::SIGUSR2, EMBEDDED, "a suspension"),
        (Signal::SIGKILL, ON_REDIS, "kill -9 on Redis"),
    ] {
        let _redis = (store == ON_REDIS).then(start_redis).transpose()?;
        let labs = Vec::from_iter(FLEETS.into_iter().zip(5..).map(|(fleet, network)| {
            let lab = protected(&lab_without_shedding(effort.count(fleet.devices).max(fleet.group_size as u32)));
            lab.replace("sip:user", &format!("sip:fleet{network}-")).replace("@127.1.", &format!("@127.{network}."))
        }));
        let later_users = labs[1..].iter().filter_map(|lab| Some(&lab[lab.find("[[users]]")?..]));
        // These are the thread counts of a host with eight cores.
        let threads = labs[0].replace("[sip]", "[sip]\nshards = 4").replace("[media]", "[media]\nworkers = 4");
        let mut server = Callout::with_store(threads + &String::from_iter(later_users), store, SIP)?;
        let mut generators = Vec::new();
        for (Fleet { calls, group_size, is_end_to_end, .. }, lab) in FLEETS.into_iter().zip(&labs) {
            let file = server.folder.path().join("fleet.toml");
            std::fs::write(&file, lab)?;
            let config = Config::load(file)?;
            let (calls, media) = (effort.count(calls).into(), Some(Profile::Voice));
            let plan = Plan { calls, group_size, is_end_to_end, hold: FOREVER, media, ..Plan::default() };
            generators.push(Generator::new(plan, &config)?);
        }
        run_for(&mut generators, Duration::from_secs_f64(2.0) + effort.time(6.0));

        let window = Duration::from_secs(2) + effort.time(2.0);
        let share_lost = std::thread::scope(|scope| {
            let restart = scope.spawn(|| {
                std::thread::sleep(effort.time(0.5));
                server.restart(signal).map_err(|error| error.to_string())
            });
            let packets = count_packets(&mut generators, window);
            restart.join().unwrap_or(Err("the restart has panicked".into())).map(|()| packets.lost / packets.sent)
        })?;
        let work = |what| format!("1,000 calls with voice across {name}: {what}");
        let gap = share_lost * window.as_secs_f64() * 1e3;
        table.add(heading(work("the mean gap"), "ms", "the access time of TS 22.179", Goal::None), gap, 300.0);
        let PacketCounts { sent, lost } = count_packets(&mut generators, effort.time(2.0));
        table.add(heading(work("packets delivered afterwards"), "", "sent", AtLeast(1.0)), sent - lost, sent);
        generators.iter_mut().for_each(Generator::wind_down);
        while !generators.iter().all(Generator::is_finished) {
            run_for(&mut generators, TIME_SLICE);
        }
        let total = |count: fn(&Generator) -> u64| generators.iter().map(count).sum::<u64>() as f64;
        let (completed, offered) = (total(|it| it.statistics.completed), total(|it| it.statistics.offered));
        table.add(heading(work("calls that last until their BYE"), "", "all", AtLeast(1.0)), completed, offered);
    }
    compare_memory(table, effort)
}

fn compare_memory(table: &mut Table, effort: Effort) -> Result<()> {
    let mut calls = CalloutCalls::new(effort.count(2000), 2000.0, FOREVER)?;
    calls.make(effort.count(30_000))?;
    run_for(slice::from_mut(&mut calls.generator), Duration::from_secs(1));
    let running = calls.server.process.peak_memory()?;
    calls.server.restart(Signal::SIGKILL)?;
    // Wait until all calls have been probed and saved again, and the kernel has merged their memory into huge pages.
    run_for(slice::from_mut(&mut calls.generator), effort.time(180.0));
    let work = heading("30,000 held calls across kill -9: the most memory", "MB", "before", AtMost(1.0));
    table.add(work, calls.server.process.peak_memory()? / 1e6, running / 1e6);
    Ok(())
}

struct PacketCounts {
    sent: f64,
    lost: f64,
}

/// Counts the packets that are sent during the next `window`, and how many of those packets are lost.
fn count_packets(generators: &mut [Generator], window: Duration) -> PacketCounts {
    const DRAIN_TIME: Duration = Duration::from_millis(200);
    let start = clock::now();
    generators.iter_mut().flat_map(|it| &mut it.rtp_generator).for_each(|pump| pump.measure(start..start + window));
    run_for(generators, window + DRAIN_TIME);
    let statistics = generators.iter().flat_map(|generator| &generator.rtp_generator).map(|pump| &pump.statistics);
    let sent = statistics.clone().map(|packets| packets.sent as f64).sum();
    PacketCounts { sent, lost: statistics.map(|packets| packets.lost() as f64).sum() }
}
