//! Authentication of senders, and protection of signalling and media (TS 33.180). This module does no I/O.

pub mod digest;
#[cfg(feature = "server")]
mod digest_verifier;
mod hop_protection;
mod key;
pub mod mikey;
mod policy;
pub mod srtp;
#[cfg(feature = "server")]
pub mod token;
pub mod xml;

#[cfg(feature = "server")]
pub use self::digest_verifier::{Account, DigestError, DigestVerifier};
pub use self::hop_protection::{
    HopEnd, HopKey, KeyOrigin, ProtectionPolicy, SecurityContext, ServerPair, Srtcp, SrtcpIndexes, WeakSecurityContext,
};
pub use self::key::*;
