//! Measures the cost of a cluster: the CPU time for a call, and the memory for each user, since every node holds all
//! users.

use std::net::SocketAddr;
use std::time::Instant;

use callout::internals::transport::clock;
use nix::sys::signal::Signal;
use serde_json::{Map, json};

use crate::calls::{CALL_RATE, CalloutCalls, measure_after_warm_up, private_calls};
use crate::effort::Effort;
use crate::error::Result;
use crate::process::{LOAD_CORE, Meter, Process};
use crate::servers::{
    CALLOUT, Callout, EMBEDDED, ON_REDIS, SIP, lab_without_shedding, lab_without_shedding_at, start_redis,
};
use crate::table::{BUDGET, Goal, Table, heading};

const DEVICES: u32 = 200;
const USERS: u32 = 100_000;
const GROUP_SIZE: u32 = 50;
const ONE_SERVER: &str = "one server with the embedded store";

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    let alone = measure_call(Callout::with_store(lab_without_shedding(DEVICES), EMBEDDED, SIP)?, &[], effort)?.server;
    let mut add = |work, cost| table.add(heading(work, "µs", ONE_SERVER, Goal::None), cost, alone);
    {
        let redis = start_redis()?;
        let cpu = measure_call(Callout::with_store(lab_without_shedding(DEVICES), ON_REDIS, SIP)?, &[&redis], effort)?;
        add("A whole private call on one node with Redis, the node's CPU", cpu.server);
        add("The same, Redis's CPU", cpu.others);
    }
    {
        let (_redis, second) = (start_redis()?, SocketAddr::from(([127, 0, 0, 2], SIP.port())));
        let lab = |own| lab_of_two_nodes(own, second);
        let other = Callout::with_store(lab(second), &ON_REDIS.replace("'a'", "'b'"), second)?;
        let cpu = measure_call(Callout::with_store(lab(SIP), ON_REDIS, SIP)?, &[&other.process], effort)?;
        add("A whole private call between two nodes, the CPU of both", cpu.server + cpu.others);
    }
    measure_users(table, effort.count(USERS))
}

/// The CPU time of one call, in microseconds.
struct CpuPerCall {
    server: f64,
    /// The sum over the other processes: Redis, or the second node.
    others: f64,
}

fn measure_call(server: Callout, others: &[&Process], effort: Effort) -> Result<CpuPerCall> {
    let mut calls = CalloutCalls::on(server, private_calls(CALL_RATE / 2.0, effort.time(1.0)))?;
    let meter = Meter::without_softirq(others);
    let mut of_others = 0.0;
    let cost = measure_after_warm_up(effort, |count| {
        let before = meter.cpu();
        let cost = calls.make(count)?;
        of_others = (meter.cpu() - before).as_secs_f64() * 1e6 / f64::from(count);
        Ok(cost)
    })?;
    Ok(CpuPerCall { server: cost.microseconds_per_call, others: of_others })
}

/// Places the devices on the two nodes alternately. Each device calls the next, so every call crosses between the
/// nodes.
fn lab_of_two_nodes(own: SocketAddr, second: SocketAddr) -> String {
    let lab = lab_without_shedding_at(own, DEVICES).replace("127.0.0.0/8", "127.1.0.0/16");
    let lab = (0..DEVICES).zip(["a", "b"].iter().cycle()).fold(lab, |lab, (number, node)| {
        let id = format!("id = \"sip:user{number}@mc.example.org\"");
        lab.replace(&id, &format!("{id}\nnode = '{node}'"))
    });
    format!("{lab}[nodes.a]\nroute = 'sip:{SIP}'\n[nodes.b]\nroute = 'sip:{second}'\n")
}

/// Imports `count` registered users. The node is then restarted, so that memory used by the import is not counted.
fn measure_users(table: &mut Table, count: u32) -> Result<()> {
    let redis = start_redis()?;
    let mut node = Callout::with_store(lab_without_shedding(2), ON_REDIS, SIP)?;
    let memory =
        |node: &Callout| [&node.process, &redis].map(|it| Meter::without_softirq(&[it]).memory() as f64 / 1000.0);
    let (before, folder) = (memory(&node), node.folder.path().display().to_string());
    std::fs::write(format!("{folder}/backup.json"), backup_of(count).to_string())?;
    let import = format!("{} ctl --config {folder}/load.toml import {folder}/backup.json", *CALLOUT);
    Process::start(LOAD_CORE, &import)?.succeeds()?.then_some(()).ok_or("the import has failed")?;
    let start = Instant::now();
    node.restart(Signal::SIGKILL)?;
    let (time, after) = (start.elapsed(), memory(&node));
    let [in_node, in_redis] = [0, 1].map(|place| (after[place] - before[place]) / f64::from(count));
    let per_user = heading("A node's memory for each of 100,000 logged-on users", "kB", "Redis's", Goal::None);
    table.add(per_user, in_node, in_redis);
    let work = heading("A node's start with those users", "ms", BUDGET, Goal::None);
    table.add(work, time.as_secs_f64() * 1e3, 1000.0);
    Ok(())
}

/// A backup with `count` users. Each user is registered for both services and affiliated to one group.
fn backup_of(count: u32) -> serde_json::Value {
    let (user, group) =
        (|number| format!("sip:crew{number}@mc.example.org"), |number| format!("sip:group{number}@mc.example.org"));
    let expires = clock::unix_time().as_millis() as u64 + 3_600_000;
    let binding = |number: u32, service| {
        json!({
            "service": service, "client_id": format!("urn:uuid:00000000-0000-4000-8000-{number:012}"), "public_identity": user(number),
            "hop": { "transport": "udp", "local": SIP, "remote": "127.4.0.1:5060", "routing": "flow" },
            "contact": format!("sip:crew{number}@127.4.0.1:5060"), "path": [], "is_registered_at_core": false, "expires": expires,
            "settings": { "answer_mode": "Auto", "entity_tag": u64::MAX, "expires": expires },
            "groups": [group(number / GROUP_SIZE)], "aliases": [],
        })
    };
    let members = |first: u32| Vec::from_iter((first..count.min(first + GROUP_SIZE)).map(user));
    json!({
        "format": 1,
        "users": Vec::from_iter((0..count).map(|it| json!({ "id": user(it), "profile": "load", "password": "secret" }))),
        "groups": Vec::from_iter((0..count.div_ceil(GROUP_SIZE)).map(|it| json!({ "id": group(it), "members": members(it * GROUP_SIZE) }))),
        "bindings": Map::from_iter((0..count).map(|it| (user(it), json!([binding(it, "mcvideo"), binding(it, "mcptt")])))),
    })
}
