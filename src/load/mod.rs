//! The load generator: many real client cores on one thread, over real sockets.
//!
//! It is open loop. Calls and packets are due at fixed times whatever the server does, and every
//! latency counts from the time at which its cause was due.

mod fleet;
mod generator;
mod lab;
mod pump;
mod statistics;
pub mod usage;

use std::time::Duration;

#[cfg(feature = "internals")]
pub use self::fleet::Fleet;
pub use self::generator::Generator;
pub use self::lab::{lab_config, protected};
pub use self::pump::{Profile, Pump, Target};
pub use self::statistics::{Latency, MediaStatistics, Statistics};
use crate::wire::service::Service;

/// What load to offer.
#[derive(Clone, Debug)]
pub struct Plan {
    pub service: Service,
    pub calls_a_second: f64,
    pub calls: u64,
    /// With the caller. More than two make an ad hoc group call.
    pub group_size: usize,
    pub hold: Duration,
    /// What each caller sends while it may.
    pub media: Option<Profile>,
    /// How long a caller sends before it lets go and asks again. `None` is the whole call.
    pub turn: Option<Duration>,
    /// Manual commencement, with its 180.
    pub rings: bool,
    /// The first request to send is in the INVITE.
    pub is_implicit: bool,
    pub is_emergency: bool,
    /// Each call has a key for its media. The packets themselves are made up, and not encrypted.
    pub is_end_to_end: bool,
    /// How many sessions each device keeps. With any, a call that finds none free counts as failed.
    pub pre_established: usize,
}

/// For short MCPTT private calls without media, which are answered at once and ask to send in their INVITE.
impl Default for Plan {
    fn default() -> Self {
        Self {
            service: Service::McPtt,
            calls_a_second: 200.0,
            calls: 0,
            group_size: 2,
            hold: Duration::from_millis(100),
            media: None,
            turn: None,
            rings: false,
            is_implicit: true,
            is_emergency: false,
            is_end_to_end: false,
            pre_established: 0,
        }
    }
}
