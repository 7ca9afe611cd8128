//! The state of a running pre-established session.

mod establishment;
mod media;
mod session;
mod snapshot;

pub use self::session::PreEstablishedSession;
