//! The actor state of a running pre-established session, at the participating function.

mod establishment;
mod media;
mod session;
mod snapshot;

pub use self::session::PreEstablishedSession;
