//! Overload control. Requests that would start something ordinary wait here, behind all other work, and are
//! refused once they have waited too long. So the server takes on as much as it can finish, and no more.

use std::collections::VecDeque;
use std::time::Duration;

use crate::sip::Hop;
use crate::time::Moment;
use crate::wire::sip::{Message, Method};

/// For each queue, in bytes.
const MAX_SIZE: usize = 16 << 20;

pub struct Lobby {
    /// Neither queue can starve the other: an emergency may need a log-on first.
    calls: Queue,
    others: Queue,
    patience: Duration,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Queued>,
    size: usize,
}

pub struct Queued {
    pub request: Box<Message>,
    pub source: Hop,
    pub since: Moment,
}

impl Lobby {
    pub fn new(patience: Duration) -> Self {
        Self { calls: Queue::default(), others: Queue::default(), patience }
    }

    pub fn push(&mut self, now: Moment, request: Box<Message>, source: Hop) {
        let is_call = matches!(request.method(), Method::Invite | Method::Refer);
        let queue = if is_call { &mut self.calls } else { &mut self.others };
        queue.size += weight_of(&request);
        queue.waiting.push_back(Queued { request, source, since: now });
    }

    /// One that has waited too long, or for which there is no room.
    pub fn pop_overdue(&mut self, now: Moment) -> Option<Queued> {
        let is_overdue = |queue: &&mut Queue| {
            queue.size > MAX_SIZE || queue.waiting.front().is_some_and(|first| now.since(first.since) > self.patience)
        };
        [&mut self.calls, &mut self.others].into_iter().find(is_overdue)?.pop()
    }

    /// The first of each queue.
    pub fn pop_next(&mut self) -> impl Iterator<Item = Queued> + use<> {
        [self.calls.pop(), self.others.pop()].into_iter().flatten()
    }

    pub fn is_empty(&self) -> bool {
        self.calls.waiting.is_empty() && self.others.waiting.is_empty()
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
