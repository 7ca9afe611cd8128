//! Whether the server counts as overloaded. One shard's refusals count for all, since a shard that is starved may be the one
//! that reads the others' socket.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::time::Moment;

/// An overload is over when nothing has been refused for this long.
const CALM_TIME: Duration = Duration::from_secs(1);

/// It has the bits of the moment at which it ends.
#[derive(Default)]
pub struct Overload(AtomicU64);

impl Overload {
    pub fn note_refusal(&self, now: Moment) {
        self.0.store((now + CALM_TIME).to_bits(), Relaxed);
    }

    pub fn holds(&self, now: Moment) -> bool {
        Moment::from_bits(self.0.load(Relaxed)).is_some_and(|end| now < end)
    }
}
