//! The load generator: many real client cores on one thread, over real sockets.
//!
//! The generator is open loop. Calls and packets are due at fixed times, whatever the server does. Every latency is
//! measured from the time at which its cause was due.

mod fleet;
mod generator;
mod lab;
mod rtp_generator;
mod statistics;
pub mod usage;

use std::time::Duration;

pub use self::fleet::Fleet;
pub use self::generator::Generator;
pub use self::lab::{lab_config, protected};
pub use self::rtp_generator::{FlowTarget, Profile, RtpGenerator};
pub use self::statistics::{Latency, MediaStatistics, Statistics};
use crate::wire::Service;

/// The description of the load to offer.
#[derive(Clone, Debug)]
pub struct Plan {
    pub service: Service,
    pub calls_a_second: f64,
    pub calls: u64,
    /// The number of users in each call, including the caller. More than two users make an ad hoc group call.
    pub group_size: usize,
    /// The duration of each call.
    pub hold: Duration,
    /// The media that each caller sends while the caller has the permission.
    pub media: Option<Profile>,
    /// The time for which a caller sends before it releases the permission and requests again. `None` is the whole
    /// call.
    pub transmission_time: Option<Duration>,
    /// Whether calls use manual commencement, with a 180 response.
    pub rings: bool,
    /// Whether the first request to send is an implicit request in the INVITE.
    pub has_implicit_request: bool,
    pub is_emergency: bool,
    /// Whether each call has an end-to-end key. The packets themselves are synthetic, and are not encrypted.
    pub is_end_to_end: bool,
    /// The number of pre-established sessions that each device keeps. If the number is not zero, a call that finds no
    /// free session counts as failed.
    pub pre_established: usize,
}

/// Short MCPTT private calls without media. They are answered at once, and have an implicit floor request.
impl Default for Plan {
    fn default() -> Self {
        Self {
            service: Service::McPtt,
            calls_a_second: 200.0,
            calls: 0,
            group_size: 2,
            hold: Duration::from_millis(100),
            media: None,
            transmission_time: None,
            rings: false,
            has_implicit_request: true,
            is_emergency: false,
            is_end_to_end: false,
            pre_established: 0,
        }
    }
}
