//! A call that another server controls. This server is a participating function or a gateway in that call, and acts as
//! a back-to-back user agent (B2BUA).

mod events;
mod failover;
mod reinvite;
mod setup;
mod snapshot;
mod state;

pub use self::events::B2buaCall;
