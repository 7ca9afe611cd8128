//! Who a sender is, and the protection of what it sends (TS 33.180). No I/O.

pub mod digest;
#[cfg(feature = "server")]
pub mod guard;
pub mod hop;
pub mod key;
pub mod mikey;
mod policy;
pub mod srtp;
#[cfg(feature = "server")]
pub mod token;
pub mod xml;
