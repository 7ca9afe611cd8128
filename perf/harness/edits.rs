//! Compares the cost of adding users through the admin API to a server with 100,000 users and to a server with 1,000.

use std::time::Instant;

use crate::effort::Effort;
use crate::error::Result;
use crate::process::Meter;
use crate::protection::new_users;
use crate::servers::{ADMIN, Callout, lab_without_shedding};
use crate::table::Goal::AtMost;
use crate::table::{Table, heading};

const AT_ONCE: usize = 40;

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    let [few, many] = [add_users(effort.count(1000))?, add_users(effort.count(100_000))?];
    let work = format!("{AT_ONCE} users added at once to 100,000");
    let time = heading(format!("{work}, until the last answer"), "ms", "to 1,000", AtMost(2.0));
    table.add(time, many.milliseconds, few.milliseconds);
    let memory = heading(format!("{work}, memory afterwards"), "MB", "before", AtMost(1.1));
    table.add(memory, many.bytes_after as f64 / 1e6, many.bytes_before as f64 / 1e6);
    Ok(())
}

/// The time that the edits took, and the server's memory before and after the edits.
struct EditCost {
    milliseconds: f64,
    bytes_before: u64,
    bytes_after: u64,
}

fn add_users(users: u32) -> Result<EditCost> {
    let server = Callout::with(lab_without_shedding(2) + &new_users(users))?;
    let (meter, agent) = (Meter::of(&[&server.process]), ureq::Agent::config_builder().proxy(None).build().new_agent());
    let add = |number: usize| {
        let request = agent.post(format!("http://{ADMIN}/api/v1/users")).content_type("application/json");
        request.send(format!(r#"{{"id":"added{number}@mc.example.org","profile":"load"}}"#)).map(drop)
    };
    add(AT_ONCE)?;
    let (bytes_before, start) = (meter.memory(), Instant::now());
    std::thread::scope(|scope| {
        let requests = Vec::from_iter((0..AT_ONCE).map(|number| scope.spawn(move || add(number))));
        requests
            .into_iter()
            .try_for_each(|request| -> Result<()> { Ok(request.join().map_err(|_| "a request has panicked")??) })
    })?;
    Ok(EditCost { milliseconds: start.elapsed().as_secs_f64() * 1e3, bytes_before, bytes_after: meter.memory() })
}
