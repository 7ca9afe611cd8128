//! The one place in which a server records its counters, faults, timings and ended calls.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{
    ActiveFaults, CallEnd, CallOutcome, CallTrace, ExportQueue, Histogram, History, MessageDirection, TraceState,
};
use crate::counters::{Counter, Counters};
use crate::procedure::{CallKind, Refusal};
use crate::sip::Hop;
use crate::wire::WarningCode;
use crate::wire::sip::Status;

/// The peer chooses the status with which it refuses a call. Without a limit, a peer could create any number of metric
/// series.
const MAX_REFUSAL_KINDS: usize = 256;

/// Everything that one server records for the operator.
#[derive(Default)]
pub struct Observer {
    pub counters: Arc<Counters>,
    pub history: History,
    pub faults: ActiveFaults,
    pub set_up_times_without_ringing: Histogram,
    pub set_up_times_with_ringing: Histogram,
    pub access_times: Histogram,
    pub queue_delays: Histogram,
    /// The ended calls whose records wait to be written. `None` unless call records are configured.
    pub records: Option<Arc<ExportQueue<Arc<CallTrace>>>>,
    /// The SIP messages that wait to be sent by HEP. `None` unless HEP is configured.
    pub captures: Option<Arc<ExportQueue<SipCapture>>>,
    refusals: Mutex<BTreeMap<RefusalKind, u64>>,
}

/// The outputs for which an [`Observer`] queues data.
pub struct Exports {
    pub records: bool,
    pub hep: bool,
}

/// The labels by which refusals are counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RefusalKind {
    /// `"call"`, `"log-on"` or `"other"`.
    pub request: &'static str,
    pub status: u16,
    pub warning: Option<WarningCode>,
}

/// A copy of one SIP message, for export by HEP.
pub struct SipCapture {
    pub unix_time: Duration,
    pub direction: MessageDirection,
    pub hop: Hop,
    pub bytes: bytes::Bytes,
    pub call: Option<Arc<CallTrace>>,
}

impl Observer {
    pub fn new(counters: Arc<Counters>, exports: Exports) -> Self {
        /// A record uses about a kilobyte while it waits.
        const WAITING_RECORDS: usize = 100_000;
        const WAITING_CAPTURE_BYTES: usize = 16 << 20;
        Self {
            counters,
            records: exports.records.then(|| ExportQueue::new(WAITING_RECORDS).into()),
            captures: exports.hep.then(|| ExportQueue::new(WAITING_CAPTURE_BYTES).into()),
            ..Self::default()
        }
    }

    /// Records the end of a call, or the refusal of a request: in the trace, the counters, the call records and the
    /// history.
    pub fn record_end(&self, trace: Arc<CallTrace>, end: CallEnd) {
        let (kind, outcome) = (trace.summary.kind, end.outcome);
        let records = self.records.as_ref().filter(|_| !end.is_recorded_elsewhere);
        if let Some(refusal) = &end.refusal {
            self.count_refusal(kind, refusal);
        }
        trace.record_end(end);
        if kind.is_call() {
            self.counters.increment(outcome.counter());
            if trace.urgency().is_raised() && matches!(outcome, CallOutcome::Refused | CallOutcome::Lost) {
                self.counters.increment(Counter::UrgentCallsFailed);
            }
            if records.is_some_and(|records| !records.push(trace.clone(), 1)) {
                self.counters.increment(Counter::RecordsLost);
            }
        }
        self.history.insert(trace, outcome);
    }

    pub fn record_set_up_time(&self, call: &TraceState, time: Duration) {
        let times = if call.has_rung { &self.set_up_times_with_ringing } else { &self.set_up_times_without_ringing };
        times.observe(time);
    }

    pub fn refusals(&self) -> Vec<(RefusalKind, u64)> {
        self.refusals.lock().iter().map(|(kind, count)| (*kind, *count)).collect()
    }

    fn count_refusal(&self, kind: CallKind, Refusal { rejection, .. }: &Refusal) {
        let request = match kind {
            CallKind::Registration => "log-on",
            CallKind::OtherRequest => "other",
            _ => "call",
        };
        let (Status(status), mut counts) = (rejection.status, self.refusals.lock());
        let exact = RefusalKind { request, status, warning: rejection.warning.as_ref().and_then(|it| it.code) };
        let fits = counts.len() < MAX_REFUSAL_KINDS || counts.contains_key(&exact);
        let kind = if fits { exact } else { RefusalKind { request, status: status / 100 * 100, warning: None } };
        *counts.entry(kind).or_default() += 1;
    }
}
