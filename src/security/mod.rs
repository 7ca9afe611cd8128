//! Authentication of senders, and protection of signalling and media (TS 33.180). This module does no I/O.

pub mod digest;
#[cfg(feature = "server")]
pub mod digest_verifier;
pub mod hop_protection;
pub mod key;
pub mod mikey;
mod policy;
pub mod srtp;
#[cfg(feature = "server")]
pub mod token;
pub mod xml;
