//! Starts threads, and records any thread that dies by a panic.

use std::io;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

/// The list is global, because a panic is a fault of the process, whichever server the thread belonged to.
static PANICKED: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Records its thread's name if it is dropped during a panic.
struct PanicGuard(String);

pub fn spawn<T: Send + 'static>(
    name: impl Into<String>,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let guard = PanicGuard(name.into());
    thread::Builder::new().name(guard.0.clone()).spawn(move || {
        let _guard = guard;
        work()
    })
}

/// The names of the threads that have died by a panic.
pub fn panicked() -> Vec<String> {
    PANICKED.lock().clone()
}

impl Drop for PanicGuard {
    fn drop(&mut self) {
        if thread::panicking() {
            PANICKED.lock().push(std::mem::take(&mut self.0));
        }
    }
}
