//! Converts frames to RTP packets and back, and keeps the statistics for RTCP. This module does no I/O.

mod payload;
mod receiver;
pub mod reorder;
mod sender;

pub use self::payload::{Layout, Payload};
pub use self::receiver::{Received, Receiver};
pub use self::sender::Sender;
