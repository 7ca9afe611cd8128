//! Who a sender is: digest authentication and access tokens. No I/O.

pub mod digest;
#[cfg(feature = "server")]
pub mod guard;
#[cfg(feature = "server")]
pub mod token;
