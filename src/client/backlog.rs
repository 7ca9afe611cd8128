//! The events that the user has not taken yet. A slow reader loses frames first, and cannot make the
//! client hold more than a fixed amount.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::mpsc;

use super::{Call, Event, Update};

const FRAME_LIMIT: usize = 16 << 20;
const LIMIT: usize = 2 * FRAME_LIMIT;

/// The one stream of a client's events.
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

pub struct Backlog {
    sender: mpsc::UnboundedSender<Update>,
    size: Arc<AtomicUsize>,
    dropped: usize,
}

impl Events {
    /// The next one, or `None` once the client has closed. It is safe to cancel.
    pub async fn next(&mut self) -> Option<Update> {
        let update = self.receiver.recv().await?;
        self.size.fetch_sub(size_of_update(&update), Relaxed);
        Some(update)
    }

    /// The same, passing over what concerns no call.
    pub async fn next_in_call(&mut self) -> Option<(Call, Event)> {
        loop {
            if let Update::Call(call, event) = self.next().await? {
                return Some((call, event));
            }
        }
    }
}

impl Backlog {
    pub fn new() -> (Self, Events) {
        let ((sender, receiver), size) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        (Self { sender, size: size.clone(), dropped: 0 }, Events { receiver, size })
    }

    pub fn push(&mut self, update: Update) {
        let limit = if matches!(update, Update::Call(_, Event::Frame(_))) { FRAME_LIMIT } else { LIMIT };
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
        // A user who has dropped the stream wants none.
        let _ = self.sender.send(update);
    }
}

fn size_of_update(update: &Update) -> usize {
    const WITHOUT_DATA: usize = 256;
    WITHOUT_DATA + if let Update::Call(_, Event::Frame(frame)) = update { frame.data.len() } else { 0 }
}
