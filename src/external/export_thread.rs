//! A thread that periodically writes out the contents of an export queue.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;

use crate::threads;

/// How long a drop waits for the last flush. A disk that hangs must not keep the process from exiting.
const LAST_FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// The handle of a flushing thread. Dropping it causes one last flush. Every [`FlushHandle`] must have been dropped by
/// then.
pub struct ExportThread {
    /// The thread does its last flush when this handle and all its clones have been dropped.
    handle: Option<FlushHandle>,
    /// Nothing is sent on this channel. It closes after the last flush.
    stopped: Mutex<mpsc::Receiver<()>>,
}

/// Asks an [`ExportThread`] to flush at once.
#[derive(Clone)]
pub struct FlushHandle(mpsc::SyncSender<mpsc::Sender<()>>);

impl FlushHandle {
    /// Asks for a flush and waits for it, but only briefly, because the disk may hang.
    pub fn flush_and_wait(&self) {
        const TIMEOUT: Duration = Duration::from_millis(50);
        let (request, done) = mpsc::channel();
        if self.0.try_send(request).is_ok() {
            let _ = done.recv_timeout(TIMEOUT);
        }
    }
}

impl ExportThread {
    pub fn flush_handle(&self) -> Option<FlushHandle> {
        self.handle.clone()
    }

    pub(super) fn start(
        name: &str,
        period: Duration,
        mut flush: impl FnMut(FlushKind) + Send + 'static,
    ) -> io::Result<Self> {
        let (handle, requests) = mpsc::sync_channel(1);
        let (running, stopped) = mpsc::channel();
        threads::spawn(name, move || {
            while let request @ (Ok(_) | Err(RecvTimeoutError::Timeout)) = requests.recv_timeout(period) {
                flush(FlushKind::Periodic);
                drop(request);
            }
            flush(FlushKind::Last);
            drop(running);
        })?;
        Ok(Self { handle: Some(FlushHandle(handle)), stopped: stopped.into() })
    }
}

/// Whether a flush is the last one before the thread stops.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FlushKind {
    Periodic,
    Last,
}

impl Drop for ExportThread {
    fn drop(&mut self) {
        self.handle = None;
        let _ = self.stopped.get_mut().recv_timeout(LAST_FLUSH_TIMEOUT);
    }
}
