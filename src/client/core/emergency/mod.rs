//! The client's side of emergency calls, imminent peril calls and emergency alerts (TS 24.281 6.2.8 and 11.2.1).

mod alerts;
mod heard;
mod memory;
mod notification;
mod pending;
mod stake;
mod tracking;

pub use self::alerts::Alerts;
pub use self::memory::{Counterpart, Leftover, Memory, Raising};
pub use self::notification::{Involvement, Notification};
pub use self::pending::{Due, Pending};
pub use self::stake::{Opening, Stake};
