//! The 200 to a BYE that has been passed on waits for the next hop's answer (TS 24.281 6.3.2.1.5 and 6.3.2.2.8.1).

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;

use super::{Branch, ServerKey};
use crate::time::Moment;

/// The session is over either way, so a silent hop must not keep the sender repeating.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct RelayedAnswers {
    /// By the branch of the request that was passed on.
    waiting: HashMap<Branch, (ServerKey, Bytes)>,
    deadlines: VecDeque<(Moment, Branch)>,
}

impl RelayedAnswers {
    pub fn hold(&mut self, now: Moment, awaited: Branch, answer: (ServerKey, Bytes)) {
        self.waiting.insert(awaited, answer);
        self.deadlines.push_back((now + PATIENCE, awaited));
    }

    pub fn release(&mut self, answered: Branch) -> Option<(ServerKey, Bytes)> {
        let answer = self.waiting.remove(&answered);
        while self.deadlines.pop_front_if(|(_, branch)| !self.waiting.contains_key(branch)).is_some() {}
        answer
    }

    pub fn release_overdue(&mut self, now: Moment) -> Option<(ServerKey, Bytes)> {
        self.release(self.deadlines.front().filter(|(at, _)| *at <= now)?.1)
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.deadlines.front().map(|(at, _)| *at)
    }
}
