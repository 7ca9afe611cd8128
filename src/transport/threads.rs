//! Starts threads, and records any thread that dies by a panic.

use std::io;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

/// The list is global, because a panic is a fault of the process, whichever server the thread belonged to.
static DEAD: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Records its thread's name if it is dropped during a panic.
struct Witness(String);

pub fn spawn<T: Send + 'static>(
    name: impl Into<String>,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let witness = Witness(name.into());
    thread::Builder::new().name(witness.0.clone()).spawn(move || {
        let _witness = witness;
        work()
    })
}

/// The names of the threads that have died by a panic.
pub fn dead() -> Vec<String> {
    DEAD.lock().clone()
}

impl Drop for Witness {
    fn drop(&mut self) {
        if thread::panicking() {
            DEAD.lock().push(std::mem::take(&mut self.0));
        }
    }
}
