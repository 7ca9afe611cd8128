//! The thread that comes for what a spool holds.

use std::io;
use std::sync::Mutex;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

/// A disk that hangs must not keep the process from ending.
const LAST_ROUND_TIME: Duration = Duration::from_secs(2);

/// Dropping it makes one last round.
pub struct Spooler {
    stopper: Option<mpsc::Sender<()>>,
    stopped: Mutex<mpsc::Receiver<()>>,
}

impl Spooler {
    pub(super) fn start(
        name: &str,
        period: Duration,
        mut round: impl FnMut(Round) + Send + 'static,
    ) -> io::Result<Self> {
        let ((stopper, stop), (running, stopped)) = (mpsc::channel(), mpsc::channel());
        std::thread::Builder::new().name(name.into()).spawn(move || {
            while stop.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                round(Round::Usual);
            }
            round(Round::Last);
            drop(running);
        })?;
        Ok(Self { stopper: Some(stopper), stopped: stopped.into() })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Round {
    Usual,
    Last,
}

impl Drop for Spooler {
    fn drop(&mut self) {
        self.stopper = None;
        let _ = self.stopped.get_mut().map(|stopped| stopped.recv_timeout(LAST_ROUND_TIME));
    }
}
