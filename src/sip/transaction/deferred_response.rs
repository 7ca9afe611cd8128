//! The 200 to a forwarded BYE waits for the next hop's response (TS 24.281 6.3.2.1.5 and 6.3.2.2.8.1).

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;

use super::interface::{Branch, ServerResponse};
use crate::time::Moment;

/// The session is over in any case, so a silent next hop must not keep the sender of the BYE retransmitting.
const MAX_DELAY: Duration = Duration::from_secs(2);

/// The responses that wait for the next hop.
#[derive(Default)]
pub struct DeferredResponses {
    /// The key is the branch of the forwarded request.
    waiting: HashMap<Branch, ServerResponse>,
    deadlines: VecDeque<(Moment, Branch)>,
}

impl DeferredResponses {
    pub fn insert(&mut self, now: Moment, awaited: Branch, response: ServerResponse) {
        self.waiting.insert(awaited, response);
        self.deadlines.push_back((now + MAX_DELAY, awaited));
    }

    pub fn remove(&mut self, awaited: Branch) -> Option<ServerResponse> {
        let response = self.waiting.remove(&awaited);
        while self.deadlines.pop_front_if(|(_, branch)| !self.waiting.contains_key(branch)).is_some() {}
        response
    }

    pub fn remove_overdue(&mut self, now: Moment) -> Option<ServerResponse> {
        self.remove(self.deadlines.front().filter(|(at, _)| *at <= now)?.1)
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.deadlines.front().map(|(at, _)| *at)
    }
}
