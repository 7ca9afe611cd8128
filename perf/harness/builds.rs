//! What saving and records add to a whole call, and what the guided build takes off it. The host's speed drifts by more
//! than either, so four servers run at once and take many short turns.

use std::net::SocketAddr;

use crate::Result;
use crate::calls::OurCalls;
use crate::compare::{CALL_RATE, Effort, WARMING_CALLS, heading};
use crate::servers::{CALLOUT, Callout, EMBEDDED, SIP, UNGUIDED, keeping, patient_lab_at};
use crate::table::Goal::{self, AtMost};
use crate::table::Table;

const TURNS: u32 = 6;
const CALLS_IN_A_TURN: u32 = 1000;

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    let kept = keeping(EMBEDDED);
    let variants = [(&**CALLOUT, &*kept), (&**CALLOUT, ""), (UNGUIDED, &*kept), (UNGUIDED, "")];
    let start = |(number, (binary, sections)): (u8, (&'static str, &str))| {
        // Its devices listen on its port too.
        let address = SocketAddr::from(([127, 0, 0, 1 + number], SIP.port() + u16::from(number)));
        let server = Callout::of_binary(binary, patient_lab_at(address, 200) + sections, address)?;
        let mut calls = OurCalls::on(server, CALL_RATE, effort.time(1.0), false)?;
        calls.make(effort.count(WARMING_CALLS)).map(|_| calls)
    };
    let mut servers = (0..).zip(variants).map(start).collect::<Result<Vec<_>>>()?;
    let (mut means, turns) = ([0.0; 4], effort.count(TURNS));
    for _ in 0..turns {
        for (mean, calls) in means.iter_mut().zip(&mut servers) {
            *mean += calls.make(effort.count(CALLS_IN_A_TURN))?.microseconds_per_call / f64::from(turns);
        }
    }
    let [whole, unkept, unguided, neither] = means;
    for (work, against, goal, other) in [
        ("A whole call with saving and records, CPU", "without them", Goal::None, unkept),
        ("The same in the guided build", "in cargo's", Goal::None, unguided),
        ("The same with both", "with neither", AtMost(1.0), neither),
    ] {
        table.add(heading(work, "µs", against, goal), whole, other);
    }
    Ok(())
}
