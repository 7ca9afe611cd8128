//! A request that is repeated until it is answered: timers T100 to T104 and their counters.

use std::time::Duration;

use super::Shared;
use crate::time::Moment;
use crate::wire::control::ControlMessage;

const INTERVAL: Duration = Duration::from_secs(1);
const SENDINGS: u8 = 3;

pub struct Retry {
    message: ControlMessage,
    at: Moment,
    left: u8,
}

pub struct GaveUp;

impl Retry {
    pub fn send(shared: &mut Shared, now: Moment, message: ControlMessage) -> Self {
        shared.send(message.clone());
        Self::already_sent(now, message)
    }

    pub fn already_sent(now: Moment, message: ControlMessage) -> Self {
        Self { message, at: now + INTERVAL, left: SENDINGS - 1 }
    }

    pub fn handle_timeout(&mut self, shared: &mut Shared, now: Moment) -> Result<(), GaveUp> {
        if self.at <= now {
            (self.at, self.left) = (now + INTERVAL, self.left.checked_sub(1).ok_or(GaveUp)?);
            shared.send(self.message.clone());
        }
        Ok(())
    }

    pub fn deadline(&self) -> Moment {
        self.at
    }
}
