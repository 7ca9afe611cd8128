//! The overload queue. Requests that would start ordinary work wait here, behind all other work, and are refused once
//! they have waited too long. So the server accepts as much work as it can finish, and no more.

use std::collections::VecDeque;
use std::time::Duration;

use crate::server::overload::LoadClass;
use crate::sip::Hop;
use crate::time::Moment;
use crate::wire::sip::Message;

/// The capacity of each queue, in bytes.
const MAX_SIZE: usize = 8 << 20;
/// In each round, this many requests that start nothing are handled without waiting.
const MAINTENANCE_IN_A_ROUND: usize = 64;

/// A shard's waiting requests.
pub struct OverloadQueue {
    /// One queue for each kind of request.
    queues: [Queue; LoadClass::ALL.len()],
    /// A request that has waited longer than this is refused.
    max_wait: Duration,
    maintenance_left: usize,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<QueuedRequest>,
    size: usize,
}

/// A request that has no transaction yet.
pub struct QueuedRequest {
    pub request: Box<Message>,
    pub source: Hop,
    pub kind: LoadClass,
    pub since: Moment,
}

impl OverloadQueue {
    pub fn new(max_wait: Duration) -> Self {
        Self { queues: Default::default(), max_wait, maintenance_left: MAINTENANCE_IN_A_ROUND }
    }

    pub fn begin_round(&mut self) {
        self.maintenance_left = MAINTENANCE_IN_A_ROUND;
    }

    /// Queues a request, or returns the request if it need not wait. The requests of a dialog stay in their order.
    pub fn push(&mut self, queued: QueuedRequest) -> Option<QueuedRequest> {
        let queue = &mut self.queues[queued.kind as usize];
        if queued.kind == LoadClass::StartsNothing && queue.waiting.is_empty() && self.maintenance_left > 0 {
            self.maintenance_left -= 1;
            return Some(queued);
        }
        queue.size += memory_of(&queued.request);
        queue.waiting.push_back(queued);
        None
    }

    /// Removes the oldest request of a queue that is too slow or too large.
    pub fn pop_overdue(&mut self, now: Moment) -> Option<QueuedRequest> {
        let is_overdue = |queue: &&mut Queue| {
            queue.size > MAX_SIZE || queue.waiting.front().is_some_and(|first| now.since(first.since) > self.max_wait)
        };
        self.queues.iter_mut().find(is_overdue)?.pop()
    }

    /// Removes the first request of each queue. Removes four of the requests that start nothing, because each call has
    /// several such requests.
    pub fn pop_next(&mut self) -> impl Iterator<Item = QueuedRequest> + use<> {
        use LoadClass::{Call, Registration, StartsNothing, SubscribeOrMessage};
        [StartsNothing, StartsNothing, StartsNothing, StartsNothing, Call, Registration, SubscribeOrMessage]
            .map(|kind| self.queues[kind as usize].pop())
            .into_iter()
            .flatten()
    }

    pub fn is_empty(&self) -> bool {
        self.queues.iter().all(|queue| queue.waiting.is_empty())
    }
}

impl Queue {
    fn pop(&mut self) -> Option<QueuedRequest> {
        self.waiting.pop_front().inspect(|first| self.size -= memory_of(&first.request))
    }
}

/// Estimates the memory of a waiting request. A parsed message keeps the received bytes and a copy of their head.
fn memory_of(request: &Message) -> usize {
    const OVERHEAD: usize = 512;
    OVERHEAD + 2 * request.head().len() + request.body().len()
}
