//! Starts threads, and records any thread that dies by a panic.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

/// The list is global, because a panic is a fault of the process, whichever server the thread belonged to.
static PANICKED: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub fn spawn<T: Send + 'static>(
    name: impl Into<String>,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let name = name.into();
    thread::Builder::new().name(name.clone()).spawn(move || {
        let outcome = catch_unwind(AssertUnwindSafe(work)).inspect_err(|_| PANICKED.lock().push(name));
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    })
}

/// The names of the threads that have died by a panic.
pub fn panicked() -> Vec<String> {
    PANICKED.lock().clone()
}
