//! The server's faults and call traces, which record for the operator what the server has done.
//!
//! Everything here is in memory and is bounded. Other modules write it out.

mod call_record;
mod call_trace;
mod faults;
mod histogram;
mod history;
mod ladder;
mod observer;
mod spool;

pub use self::call_record::CallRecord;
pub use self::call_trace::{CallEnd, CallOutcome, CallTrace, CallTraceId, TraceState, timestamp};
pub use self::faults::{ActiveFaults, Fault};
pub use self::histogram::Histogram;
pub use self::history::History;
pub use self::ladder::{Ladder, LadderEntry, LadderParty, MessageDirection, MessageLabel};
pub use self::observer::{Exports, Observer, RefusalKind, SipCapture};
pub use self::spool::Spool;
