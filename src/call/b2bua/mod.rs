//! A call that another server controls.

mod failover;
mod focus;
mod reinvite;
mod setup;
mod snapshot;
mod state;

pub use self::state::B2bua;
