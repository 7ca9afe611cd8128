//! Requests to other servers outside any call.

mod client;
mod context;
mod forward;
mod pending;
mod probe;
mod publication;
mod publisher;

pub use self::client::PeerClient;
pub use self::context::{PeerContext, PeerEvent};
