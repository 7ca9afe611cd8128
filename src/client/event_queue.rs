//! The bounded queue of updates between the driver and the application.
//!
//! If the application reads too slowly, media frames are dropped first, and other updates later.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::mpsc;

use super::{Call, Event, Update};

/// Frames are dropped while the queue holds more than this number of bytes.
const MAX_BYTES_FOR_FRAMES: usize = 16 << 20;
/// All updates are dropped while the queue holds more than this number of bytes.
const MAX_BYTES: usize = 2 * MAX_BYTES_FOR_FRAMES;

/// The stream of everything that happens to a client, in all of its calls and outside them.
///
/// Keep reading the stream. If more than 16 MiB is unread, the client drops frames. If more than 32 MiB is unread, the
/// client drops all updates. [`Event::Lagged`] reports the loss.
///
/// ```
/// # use callout::{AnswerMode, ClientError, Event, Events, Update};
/// # async fn run(mut events: Events) -> Result<(), ClientError> {
/// while let Some(update) = events.next().await {
///     match update {
///         Update::Call(call, Event::Incoming(AnswerMode::Manual)) => call.answer().await?,
///         Update::Alert(alert) => println!("an alert of {}", alert.user),
///         Update::LoggedOff(cause) => println!("out of service: {cause}"),
///         _ => {}
///     }
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Events {
    receiver: mpsc::UnboundedReceiver<Update>,
    size: Arc<AtomicUsize>,
}

/// The driver's end of [`Events`].
pub struct EventQueue {
    sender: mpsc::UnboundedSender<Update>,
    /// The approximate number of bytes in the queue.
    size: Arc<AtomicUsize>,
    /// The number of updates that were dropped since the last [`Event::Lagged`].
    dropped: usize,
}

impl Events {
    /// Waits for the next update. Returns `None` once the client has closed.
    ///
    /// This method is cancel safe: no update is lost if the future is dropped, for example in `tokio::select!`.
    pub async fn next(&mut self) -> Option<Update> {
        let update = self.receiver.recv().await?;
        self.size.fetch_sub(size_of_update(&update), Relaxed);
        Some(update)
    }

    /// Waits for the next event in a call, and discards all other updates. Returns `None` once the client has closed.
    pub async fn next_in_call(&mut self) -> Option<(Call, Event)> {
        loop {
            if let Update::Call(call, event) = self.next().await? {
                return Some((call, event));
            }
        }
    }
}

impl EventQueue {
    pub fn new() -> (Self, Events) {
        let ((sender, receiver), size) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        (Self { sender, size: size.clone(), dropped: 0 }, Events { receiver, size })
    }

    pub fn push(&mut self, update: Update) {
        let limit = if matches!(update, Update::Call(_, Event::Frame(_))) { MAX_BYTES_FOR_FRAMES } else { MAX_BYTES };
        if self.size.load(Relaxed) > limit {
            self.dropped += 1;
            return;
        }
        if let (Update::Call(call, _), 1..) = (&update, self.dropped) {
            self.send(Update::Call(call.clone(), Event::Lagged(self.dropped)));
            self.dropped = 0;
        }
        self.send(update);
    }

    fn send(&self, update: Update) {
        self.size.fetch_add(size_of_update(&update), Relaxed);
        // Sending fails only if the application has dropped the stream, and so wants no updates.
        let _ = self.sender.send(update);
    }
}

fn size_of_update(update: &Update) -> usize {
    const WITHOUT_DATA: usize = 256;
    WITHOUT_DATA + if let Update::Call(_, Event::Frame(frame)) = update { frame.data.len() } else { 0 }
}
