//! Recording the urgent calls that a crash ended before they were saved. The server learns of such a call from the
//! in-dialog probes of the call's parties.

use std::collections::HashSet;
use std::time::Duration;

use parking_lot::Mutex;

use crate::observe::CallTraceId;
use crate::time::Moment;

/// How long after a start lost calls are recorded. A party probes every few seconds, and a request can be retransmitted
/// for 32 s.
const WATCHING_TIME: Duration = Duration::from_secs(60);
/// A request can name any call, so this limit bounds the call records that a stranger can cause.
const MAX_RECORDED: usize = 4096;

/// The lost calls of the earlier process. `None` before and after the watching time.
#[derive(Default)]
pub struct LostCalls(Mutex<Option<Watch>>);

struct Watch {
    until: Moment,
    /// The lost calls that already have a call record.
    recorded: HashSet<CallTraceId>,
}

impl LostCalls {
    pub fn start_watching(&self, now: Moment) {
        *self.0.lock() = Some(Watch { until: now + WATCHING_TIME, recorded: HashSet::new() });
    }

    /// Returns whether the call is to get a call record now. Each party may probe, but a call gets only one record.
    pub fn should_record(&self, now: Moment, call: CallTraceId) -> bool {
        let mut watch = self.0.lock();
        watch.take_if(|watch| watch.until <= now);
        watch.as_mut().is_some_and(|Watch { recorded, .. }| recorded.len() < MAX_RECORDED && recorded.insert(call))
    }
}
