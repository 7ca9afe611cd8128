//! Measures how much CPU time call snapshots and call records add to a call, and how much the profile-guided (PGO)
//! build saves. The host's speed drifts by more than either effect, so four servers run at once and are measured in
//! many short turns.

use std::net::SocketAddr;

use crate::calls::{CALL_RATE, CalloutCalls, WARM_UP_CALLS, private_calls};
use crate::effort::Effort;
use crate::error::Result;
use crate::servers::{BINARY_WITHOUT_PGO, CALLOUT, Callout, EMBEDDED, SIP, lab_without_shedding_at, store_and_records};
use crate::table::Goal::{self, AtMost};
use crate::table::{Table, heading};

const TURNS: u32 = 6;
const CALLS_IN_A_TURN: u32 = 1000;

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    let store = store_and_records(EMBEDDED);
    let start = |number: u8, binary: &'static str, sections: &str| {
        // The devices of a lab listen on the same port number as the server, so each server needs its own port.
        let address = SocketAddr::from(([127, 0, 0, 1 + number], SIP.port() + u16::from(number)));
        let server = Callout::launch(binary, lab_without_shedding_at(address, 200) + sections, "", address)?;
        let mut calls = CalloutCalls::on(server, private_calls(CALL_RATE, effort.time(1.0)))?;
        calls.make(effort.count(WARM_UP_CALLS)).map(|_| calls)
    };
    let mut servers = [
        start(0, &CALLOUT, &store)?,
        start(1, &CALLOUT, "")?,
        start(2, BINARY_WITHOUT_PGO, &store)?,
        start(3, BINARY_WITHOUT_PGO, "")?,
    ];
    let (mut means, turns) = ([0.0; 4], effort.count(TURNS));
    for _ in 0..turns {
        for (mean, calls) in means.iter_mut().zip(&mut servers) {
            *mean += calls.make(effort.count(CALLS_IN_A_TURN))?.microseconds_per_call / f64::from(turns);
        }
    }
    let [guided_with_store, guided_without_store, unguided_with_store, neither] = means;
    for (work, against, goal, other) in [
        ("A whole call with saving and records, CPU", "without them", Goal::None, guided_without_store),
        ("The same in the guided build", "in cargo's", Goal::None, unguided_with_store),
        ("The same with both", "with neither", AtMost(1.0), neither),
    ] {
        table.add(heading(work, "µs", against, goal), guided_with_store, other);
    }
    Ok(())
}
