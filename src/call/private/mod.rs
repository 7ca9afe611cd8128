//! A running private call.

mod emergency;
mod setup;
mod snapshot;
mod state;

pub use self::state::PrivateCall;
