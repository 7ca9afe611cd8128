//! The most recent calls that have ended, and the most recent refusals.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{CallOutcome, CallTrace};

/// The number of traces that are kept in each [`HistoryClass`].
const KEPT_PER_CLASS: usize = 500;

/// The traces of recently ended calls and refused requests.
#[derive(Default)]
pub struct History(Mutex<Traces>);

#[derive(Default)]
struct Traces {
    by_class: [VecDeque<Arc<CallTrace>>; 4],
    by_number: HashMap<u64, Arc<CallTrace>>,
    latest_refusal: Option<Arc<CallTrace>>,
}

/// Each class has its own limit. So successful calls cannot push out a failed call, and a flood of refusals cannot push
/// out an emergency.
enum HistoryClass {
    Urgent,
    Failed,
    Successful,
    NotACall,
}

impl History {
    pub(super) fn insert(&self, trace: Arc<CallTrace>, outcome: CallOutcome) {
        let class = match outcome {
            _ if trace.urgency().is_raised() => HistoryClass::Urgent,
            _ if !trace.summary.kind.is_call() => HistoryClass::NotACall,
            CallOutcome::Refused | CallOutcome::Lost | CallOutcome::Stopped => HistoryClass::Failed,
            CallOutcome::Completed | CallOutcome::Cancelled => HistoryClass::Successful,
        };
        let Traces { by_class, by_number, latest_refusal } = &mut *self.0.lock();
        let class = &mut by_class[class as usize];
        if class.len() == KEPT_PER_CLASS
            && let Some(oldest) = class.pop_front()
        {
            by_number.remove(&oldest.id.number);
        }
        if outcome == CallOutcome::Refused {
            *latest_refusal = Some(trace.clone());
        }
        by_number.insert(trace.id.number, trace.clone());
        class.push_back(trace);
    }

    pub fn find(&self, number: u64) -> Option<Arc<CallTrace>> {
        self.0.lock().by_number.get(&number).cloned()
    }

    /// All traces, in no particular order.
    pub fn all(&self) -> Vec<Arc<CallTrace>> {
        self.0.lock().by_number.values().cloned().collect()
    }

    /// The most recent refusal, worded as in the log.
    pub fn latest_refusal(&self) -> Option<String> {
        let trace = self.0.lock().latest_refusal.clone()?;
        Some(trace.state().end.as_ref()?.refusal.as_ref()?.to_string())
    }
}
