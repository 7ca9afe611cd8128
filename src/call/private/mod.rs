//! A private call that this server controls (TS 24.281 10.2.2, TS 24.379 11.1.1).

mod emergency;
mod setup;
mod snapshot;
mod state;

pub use self::state::PrivateCall;
