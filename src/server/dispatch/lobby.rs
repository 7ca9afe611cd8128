//! Overload control. Requests that would start something ordinary wait here, behind all other work, and are
//! refused once they have waited too long. So the server takes on as much as it can finish, and no more.

use std::collections::VecDeque;
use std::time::Duration;

use crate::server::overload::RequestKind;
use crate::sip::Hop;
use crate::time::Moment;
use crate::wire::sip::Message;

/// For each queue, in bytes.
const MAX_SIZE: usize = 8 << 20;
/// In each round, so many requests that start nothing need not wait.
const UPKEEP_IN_A_ROUND: usize = 64;

pub struct Lobby {
    /// By kind.
    queues: [Queue; RequestKind::ALL.len()],
    patience: Duration,
    upkeep_left: usize,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Queued>,
    size: usize,
}

pub struct Queued {
    pub request: Box<Message>,
    pub source: Hop,
    pub kind: RequestKind,
    pub since: Moment,
}

impl Lobby {
    pub fn new(patience: Duration) -> Self {
        Self { queues: Default::default(), patience, upkeep_left: UPKEEP_IN_A_ROUND }
    }

    pub fn begin_round(&mut self) {
        self.upkeep_left = UPKEEP_IN_A_ROUND;
    }

    /// Gives a request back if it need not wait. The requests of a dialog stay in their order.
    pub fn push(&mut self, queued: Queued) -> Option<Queued> {
        let queue = &mut self.queues[queued.kind as usize];
        if queued.kind == RequestKind::Upkeep && queue.waiting.is_empty() && self.upkeep_left > 0 {
            self.upkeep_left -= 1;
            return Some(queued);
        }
        queue.size += weight_of(&queued.request);
        queue.waiting.push_back(queued);
        None
    }

    /// One that has waited too long, or for which there is no room.
    pub fn pop_overdue(&mut self, now: Moment) -> Option<Queued> {
        let is_overdue = |queue: &&mut Queue| {
            queue.size > MAX_SIZE || queue.waiting.front().is_some_and(|first| now.since(first.since) > self.patience)
        };
        self.queues.iter_mut().find(is_overdue)?.pop()
    }

    /// The first of each queue, and more of the requests that start nothing, since each call has several.
    pub fn pop_next(&mut self) -> impl Iterator<Item = Queued> + use<> {
        use RequestKind::{Call, LogOn, Notice, Upkeep};
        [Upkeep, Upkeep, Upkeep, Upkeep, Call, LogOn, Notice]
            .map(|kind| self.queues[kind as usize].pop())
            .into_iter()
            .flatten()
    }

    pub fn is_empty(&self) -> bool {
        self.queues.iter().all(|queue| queue.waiting.is_empty())
    }
}

impl Queue {
    fn pop(&mut self) -> Option<Queued> {
        self.waiting.pop_front().inspect(|first| self.size -= weight_of(&first.request))
    }
}

/// It keeps the bytes that arrived, and a copy of their head.
fn weight_of(request: &Message) -> usize {
    const OVERHEAD: usize = 512;
    OVERHEAD + 2 * request.head().len() + request.body().len()
}
