//! The server's faults and call traces, which record for the operator what the server has done.
//!
//! Everything here is in memory and is bounded. Other modules write it out.

mod active_faults;
mod call_record;
mod call_trace;
mod export_queue;
mod histogram;
mod history;
mod ladder;
mod observer;

pub use self::active_faults::{ActiveFaults, Fault};
pub use self::call_record::CallRecord;
pub use self::call_trace::{CallEnd, CallOutcome, CallTrace, CallTraceId, TraceState, timestamp};
pub use self::export_queue::ExportQueue;
pub use self::histogram::Histogram;
pub use self::history::History;
pub use self::ladder::{Ladder, LadderEntry, LadderParty, MessageDirection, MessageLabel};
pub use self::observer::{Exports, Observer, RefusalKind, SipCapture};
