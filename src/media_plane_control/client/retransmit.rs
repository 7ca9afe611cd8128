//! The participant's retransmission of a request until the server responds.
//!
//! | Request | TS 24.380 | TS 24.581 |
//! |---|---|---|
//! | Floor Request, Transmission Request | T101, C101 | T100, C100 |
//! | Floor Release, Transmission End Request | T100, C100 | T101, C101 |
//! | Floor Queue Position Request, Queue Position Request | T104, C104 | T102, C102 |
//! | Receive Media Request | | T103, C103 |
//! | Media Reception End Request | | T104, C104 |

use std::time::Duration;

use super::interface::Shared;
use crate::time::Moment;
use crate::wire::control::ControlMessage;

/// The value of each timer in the table above.
const RETRANSMIT_INTERVAL: Duration = Duration::from_secs(1);
/// The limit of each counter in the table above: how often a request is sent in all.
const COUNTER_LIMIT: u8 = 3;

/// A request that awaits the server's response, with its timer and its counter.
pub struct PendingMessage {
    message: ControlMessage,
    expires_at: Moment,
    /// How many more times the request may be sent.
    left: u8,
}

/// The timer has expired after the last retransmission.
pub struct CounterAtLimit;

impl PendingMessage {
    pub fn send(shared: &mut Shared, now: Moment, message: ControlMessage) -> Self {
        shared.send(message.clone());
        Self::already_sent(now, message)
    }

    /// Starts the timer without sending, because the INVITE has carried the request.
    pub fn already_sent(now: Moment, message: ControlMessage) -> Self {
        Self { message, expires_at: now + RETRANSMIT_INTERVAL, left: COUNTER_LIMIT - 1 }
    }

    pub fn handle_timeout(&mut self, shared: &mut Shared, now: Moment) -> Result<(), CounterAtLimit> {
        if self.expires_at <= now {
            (self.expires_at, self.left) = (now + RETRANSMIT_INTERVAL, self.left.checked_sub(1).ok_or(CounterAtLimit)?);
            shared.send(self.message.clone());
        }
        Ok(())
    }

    pub fn deadline(&self) -> Moment {
        self.expires_at
    }
}
