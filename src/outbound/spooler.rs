//! A thread that periodically writes out the contents of a spool.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;

use crate::transport::threads;

/// How long a drop waits for the last flush. A disk that hangs must not keep the process from exiting.
const LAST_ROUND_TIME: Duration = Duration::from_secs(2);

/// The handle of a flushing thread. Dropping it causes one last flush. Every [`FlushHandle`] must have been dropped by
/// then.
pub struct Spooler {
    /// The thread does its last flush when this handle and all its clones have been dropped.
    prod: Option<Prod>,
    /// Nothing is sent on this channel. It closes after the last flush.
    stopped: Mutex<mpsc::Receiver<()>>,
}

/// Asks a [`Spooler`] to flush at once.
#[derive(Clone)]
pub struct Prod(mpsc::SyncSender<mpsc::Sender<()>>);

impl Prod {
    /// Asks for a flush and waits for it, but only briefly, because the disk may hang.
    pub fn wait_for_round(&self) {
        const PATIENCE: Duration = Duration::from_millis(50);
        let (asker, done) = mpsc::channel();
        if self.0.try_send(asker).is_ok() {
            let _ = done.recv_timeout(PATIENCE);
        }
    }
}

impl Spooler {
    pub fn prod(&self) -> Option<Prod> {
        self.prod.clone()
    }

    pub(super) fn start(
        name: &str,
        period: Duration,
        mut round: impl FnMut(Round) + Send + 'static,
    ) -> io::Result<Self> {
        let (prod, prods) = mpsc::sync_channel(1);
        let (running, stopped) = mpsc::channel();
        threads::spawn(name, move || {
            while let asker @ (Ok(_) | Err(RecvTimeoutError::Timeout)) = prods.recv_timeout(period) {
                round(Round::Usual);
                drop(asker);
            }
            round(Round::Last);
            drop(running);
        })?;
        Ok(Self { prod: Some(Prod(prod)), stopped: stopped.into() })
    }
}

/// Whether a flush is the last one before the thread stops.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Round {
    Usual,
    Last,
}

impl Drop for Spooler {
    fn drop(&mut self) {
        self.prod = None;
        let _ = self.stopped.get_mut().recv_timeout(LAST_ROUND_TIME);
    }
}
