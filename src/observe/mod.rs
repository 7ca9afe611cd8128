//! The server's counters, faults and call traces, which record for the operator what the server has done.
//!
//! Everything here is in memory and is bounded. Other modules write it out.

mod counters;
mod histogram;
mod history;
mod ladder;
mod observer;
mod record;
mod spool;
mod story;
mod troubles;

pub use self::counters::{Counter, Counters, LOG_LINES_LOST, Tally};
pub use self::histogram::Histogram;
pub use self::history::History;
pub use self::ladder::{Direction, Ladder, Party, Step, What};
pub use self::observer::{Capture, Observer, RefusalKind};
pub use self::record::CallRecord;
pub use self::spool::Spool;
pub use self::story::{CallId, End, Outcome, Progress, Story, timestamp};
pub use self::troubles::{Trouble, Troubles};
