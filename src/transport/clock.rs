//! The process's monotonic clock, as the [`Moment`]s that the modules without I/O take.

use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use tokio::time::Sleep;

use crate::time::Moment;

/// The clock starts at this value, so that a resumed call can have a start time from before this process started.
const INITIAL_OFFSET: Duration = Duration::from_secs(366 * 24 * 3600);

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

pub fn now() -> Moment {
    Moment::START + INITIAL_OFFSET + START.elapsed()
}

pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub fn instant(moment: Moment) -> tokio::time::Instant {
    (*START + moment.since(Moment::START + INITIAL_OFFSET)).into()
}

/// One reusable timer for a call or a client whose deadline keeps changing.
pub struct DeadlineTimer(Pin<Box<Sleep>>);

impl Default for DeadlineTimer {
    fn default() -> Self {
        Self(Box::pin(tokio::time::sleep_until(instant(Moment::START))))
    }
}

impl DeadlineTimer {
    /// Ready once `deadline` has passed. Never ready if there is no deadline.
    pub fn poll(&mut self, context: &mut Context<'_>, deadline: Option<Moment>) -> Poll<()> {
        let Some(deadline) = deadline.map(instant) else { return Poll::Pending };
        if self.0.deadline() != deadline {
            self.0.as_mut().reset(deadline);
        }
        self.0.as_mut().poll(context)
    }
}
