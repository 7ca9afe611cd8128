//! What an edit by the API costs with 100,000 users, against 1,000.

use std::time::Instant;

use crate::Result;
use crate::compare::{Effort, heading};
use crate::process::Meter;
use crate::protection::newcomers;
use crate::servers::{ADMIN, Callout, patient_lab};
use crate::table::Goal::AtMost;
use crate::table::Table;

const AT_ONCE: usize = 40;

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    let [few, many] = [run(effort.count(1000))?, run(effort.count(100_000))?];
    let work = format!("{AT_ONCE} users added at once to 100,000");
    table.add(heading(format!("{work}, until the last answer"), "ms", "to 1,000", AtMost(2.0)), many.0, few.0);
    table.add(heading(format!("{work}, memory afterwards"), "MB", "before", AtMost(1.1)), many.1[1], many.1[0]);
    Ok(())
}

/// Gives the milliseconds, and the megabytes before and after.
fn run(users: u32) -> Result<(f64, [f64; 2])> {
    let server = Callout::with(patient_lab(2) + &newcomers(users))?;
    let (meter, agent) = (Meter::of(&[&server.process]), ureq::Agent::config_builder().proxy(None).build().new_agent());
    let add = |number: usize| {
        let request = agent.post(format!("http://{ADMIN}/api/v1/users")).content_type("application/json");
        request.send(format!(r#"{{"id":"added{number}@mc.example.org","profile":"load"}}"#)).map(drop)
    };
    add(AT_ONCE)?;
    let (before, start) = (meter.memory(), Instant::now());
    std::thread::scope(|scope| {
        let requests = Vec::from_iter((0..AT_ONCE).map(|number| scope.spawn(move || add(number))));
        requests
            .into_iter()
            .try_for_each(|request| -> Result<()> { Ok(request.join().map_err(|_| "a request has panicked")??) })
    })?;
    Ok((start.elapsed().as_secs_f64() * 1e3, [before, meter.memory()].map(|bytes| bytes as f64 / 1e6)))
}
