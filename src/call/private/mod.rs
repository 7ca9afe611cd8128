//! A running private call.

mod emergency;
mod snapshot;
mod state;

pub use self::state::PrivateCall;
