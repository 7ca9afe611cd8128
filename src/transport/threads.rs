//! Starting a thread whose death by a panic does not go unnoticed.

use std::io;
use std::sync::{Mutex, PoisonError};
use std::thread::{self, JoinHandle};

/// A panic is the process's fault, whichever of its servers the thread has served.
static DEAD: Mutex<Vec<String>> = Mutex::new(Vec::new());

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

/// The names of the threads that have died.
pub fn dead() -> Vec<String> {
    DEAD.lock().unwrap_or_else(PoisonError::into_inner).clone()
}

impl Drop for Witness {
    fn drop(&mut self) {
        if thread::panicking() {
            DEAD.lock().unwrap_or_else(PoisonError::into_inner).push(std::mem::take(&mut self.0));
        }
    }
}
