//! A call that another server controls.

mod events;
mod failover;
mod focus;
mod reinvite;
mod setup;
mod snapshot;
mod state;

pub use self::events::B2buaCall;
