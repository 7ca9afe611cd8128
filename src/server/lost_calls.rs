//! The urgent calls that a crash has caught before the store had anything of them. Their parties' probes tell of them.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use crate::observe::CallId;
use crate::time::Moment;

/// After a start. A party probes every few seconds, and a request can be retransmitted for 32.
const WATCHING_TIME: Duration = Duration::from_secs(60);
/// A request can name any call, so this bounds the records that a stranger can cause.
const MAX_RECORDED: usize = 4096;

#[derive(Default)]
pub struct LostCalls(Mutex<Option<(Moment, HashSet<CallId>)>>);

impl LostCalls {
    pub fn start_watching(&self, now: Moment) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some((now + WATCHING_TIME, HashSet::new()));
    }

    /// Says whether the call is to get a record now. Each of its parties may ask.
    pub fn note(&self, now: Moment, call: CallId) -> bool {
        let mut watch = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        watch.take_if(|(until, _)| *until <= now);
        watch.as_mut().is_some_and(|(_, recorded)| recorded.len() < MAX_RECORDED && recorded.insert(call))
    }
}
