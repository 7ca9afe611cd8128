//! SIP without I/O, for both the server and the client.
//!
//! [`Transactions`] makes requests and responses reliable. Above that layer, a [`Session`] runs one INVITE dialog. The
//! two layers exchange [`Command`]s and [`Event`]s, so they can live in different actors.

mod dialog;
mod hop;
mod inspect;
mod leg;
#[cfg(feature = "server")]
mod notifier;
mod session;
mod session_timer;
mod transaction;

pub use dialog::{Addressing, Dialog};
pub use hop::{ConnectionId, Endpoint, Hop, Routing, ServerId, Target, Transmit, Transport};
pub use inspect::{FIXED_POSITION_START, Rejection, capabilities, inspect};
pub use leg::{Leg, LegMap};
#[cfg(feature = "server")]
pub use notifier::{Notice, Notifier, Subscribing};
pub use session::{Context, LOST_IN_RESTART, Loss, MAX_PROPOSALS, Reoffer, Report, Session, URGENT_PROBE_INTERVAL};
pub use session_timer::{MIN_SESSION_INTERVAL, Refresher};
pub use transaction::{
    Branch, Command, Event, Failure, Inbound, Incoming, Output, RequestKind, T1, TIMEOUT, Transactions,
};
