//! The relay's two backends for sending and receiving: io_uring, and `recvmmsg` with `sendmmsg`. This is the only
//! module with `unsafe` code.
#![allow(unsafe_code)]

mod backend;
mod mmsg;
mod send_headers;
mod uring;

use std::io;

pub use self::backend::{Backend, BackendChoice, Received, SendFailure, WorkerSettings, WorkerSetup};
use nix::errno::Errno;
use nix::libc;

/// Opens the configured backend. If the choice is automatic and io_uring is not available, opens the fallback.
pub fn open(setup: WorkerSetup) -> io::Result<Box<dyn Backend>> {
    if setup.settings.backend != BackendChoice::Mmsg {
        let with_hint = |error: io::Error| {
            let hint = match error.raw_os_error().map(Errno::from_raw) {
                Some(Errno::EPERM | Errno::EACCES) => "a seccomp profile or kernel.io_uring_disabled forbids it",
                Some(Errno::ENOMEM) => "raise the locked memory limit (ulimit -l)",
                _ => "it needs Linux 6.1",
            };
            io::Error::new(error.kind(), format!("io_uring is not available: {error}; {hint}"))
        };
        match uring::UringBackend::new(&setup).map_err(with_hint) {
            Ok(ring) => return Ok(Box::new(ring)),
            Err(error) if setup.settings.backend == BackendChoice::IoUring => return Err(error),
            Err(error) => tracing::warn!("{error}. The relay uses recvmmsg and sendmmsg instead"),
        }
    }
    Ok(Box::new(mmsg::MmsgBackend::new(setup)?))
}

/// Lowers the scheduling priority of the calling thread. On Linux the nice value belongs to the thread, not to the
/// process. If the kernel refuses, the thread keeps its priority.
pub fn raise_niceness(increment: i32) {
    // SAFETY: `nice` takes no pointer and touches no memory of the process.
    unsafe { libc::nice(increment) };
}
