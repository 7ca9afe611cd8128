//! The client's side of emergency calls, imminent peril calls and emergency alerts (TS 24.281 6.2.8 and 11.2.1).

mod alerts;
mod call_priority;
mod device_state;
mod notification;
mod retry;
mod statements;
mod tracking;

pub use self::alerts::Alerts;
pub use self::call_priority::{CallPriority, InitialUrgency};
pub use self::device_state::{Counterpart, DeviceEmergencies, OwnEmergency, UnfinishedCancellation};
pub use self::notification::{CallActivity, Notification};
pub use self::retry::{RetryAction, RetryTimer};
