//! The events that the user has not taken yet. A slow reader loses frames first, and cannot make the
//! client hold more than a fixed amount.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::mpsc;

use super::{Call, Event};

const FRAME_LIMIT: usize = 16 << 20;
const LIMIT: usize = 2 * FRAME_LIMIT;

/// The one stream of a client's events, each with its call.
#[derive(Debug)]
pub struct Events {
    receiver: mpsc::UnboundedReceiver<(Call, Event)>,
    size: Arc<AtomicUsize>,
}

pub struct Backlog {
    sender: mpsc::UnboundedSender<(Call, Event)>,
    size: Arc<AtomicUsize>,
    dropped: usize,
}

impl Events {
    /// The next event, or `None` once the client has closed. It is safe to cancel.
    pub async fn next(&mut self) -> Option<(Call, Event)> {
        let (call, event) = self.receiver.recv().await?;
        self.size.fetch_sub(size_of_event(&event), Relaxed);
        Some((call, event))
    }
}

impl Backlog {
    pub fn new() -> (Self, Events) {
        let ((sender, receiver), size) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        (Self { sender, size: size.clone(), dropped: 0 }, Events { receiver, size })
    }

    pub fn push(&mut self, call: &Call, event: Event) {
        let limit = if matches!(event, Event::Frame(_)) { FRAME_LIMIT } else { LIMIT };
        if self.size.load(Relaxed) > limit {
            self.dropped += 1;
            return;
        }
        let lagged = Some(std::mem::take(&mut self.dropped)).filter(|dropped| *dropped > 0).map(Event::Lagged);
        for event in lagged.into_iter().chain([event]) {
            self.size.fetch_add(size_of_event(&event), Relaxed);
            // A user who has dropped the stream wants none.
            let _ = self.sender.send((call.clone(), event));
        }
    }
}

fn size_of_event(event: &Event) -> usize {
    const WITHOUT_DATA: usize = 256;
    WITHOUT_DATA + if let Event::Frame(frame) = event { frame.data.len() } else { 0 }
}
