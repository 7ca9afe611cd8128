//! Requests to other servers outside any call.

mod client;
mod forward;
mod probe;
mod publisher;

pub use self::client::{News, PeerClient, PeerContext};
