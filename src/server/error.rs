//! The error of a server that cannot start, with a remedy where the cause is a common one.

use std::io::{self, ErrorKind};

/// The reason why a server could not start.
#[derive(Debug, thiserror::Error)]
#[error("cannot {what}: {source}{remedy}")]
pub struct StartError {
    what: String,
    source: io::Error,
    remedy: &'static str,
}

/// Returns a function that turns an I/O error into a [`StartError`]. `what` completes the words "cannot ...".
pub(crate) fn failed_to(what: impl Into<String>) -> impl FnOnce(io::Error) -> StartError {
    |source| {
        let remedy = match source.kind() {
            ErrorKind::AddrInUse => ". Stop the program that has it, or choose another",
            ErrorKind::AddrNotAvailable => ". Choose an address that this host has",
            _ if source.raw_os_error() == Some(nix::libc::EMFILE) => {
                ". Raise the limit on open files (ulimit -n), or use fewer ports"
            }
            _ => "",
        };
        StartError { what: what.into(), source, remedy }
    }
}
