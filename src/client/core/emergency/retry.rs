//! The retry timer of an emergency request or an alert that the server has not acknowledged yet.

use std::time::Duration;

use rand::RngExt;

use crate::client::Delay;
use crate::client::core::{Context, LEG};
use crate::sip::{Branch, Command};
use crate::time::Moment;

/// The time after which the user is told about the delay. The request is also retransmitted at this interval. SIP's own
/// intervals grow to 16 s, which would hold an emergency back long after radio coverage has returned.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// The pause before a retry after a temporary failure, in milliseconds. Retry-After is meant for ordinary requests, and
/// is ignored.
const RETRY_PAUSE: std::ops::Range<u64> = 1000..2000;
/// The shortest time between two expedited retries. A rejected emergency causes a notification, and a notification
/// expedites the next retry. Without this pause, the two would loop at full speed.
const EXPEDITED_RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Decides when an urgent request is retransmitted or retried, and when the user is told about the delay.
pub struct RetryTimer {
    /// The next expiry. `None` while the call rings.
    due: Option<Moment>,
    /// Whether the last request has failed and the next request has not been sent yet.
    awaits_retry: bool,
    has_reported_delay: bool,
    expedited_to: Option<Moment>,
}

/// The result of an expired timer. Each variant holds the delay to report, unless the user has already been told.
pub enum RetryAction {
    /// The owner must send a new request.
    Retry(Option<Delay>),
    /// The outstanding request has been retransmitted.
    Retransmitted(Option<Delay>),
}

impl RetryTimer {
    pub fn new(now: Moment) -> Self {
        Self { due: Some(now + CHECK_INTERVAL), awaits_retry: false, has_reported_delay: false, expedited_to: None }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.due
    }

    pub fn is_delayed(&self) -> bool {
        self.has_reported_delay
    }

    pub fn awaits_retry(&self) -> bool {
        self.awaits_retry
    }

    /// Schedules a retry after a temporary failure. Returns the delay, unless the user has already been told of a
    /// delay.
    pub fn schedule_retry(&mut self, context: &mut Context, delay: Delay) -> Option<Delay> {
        self.due = Some(context.now + Duration::from_millis(context.random.random_range(RETRY_PAUSE)));
        self.awaits_retry = true;
        self.report_once(delay)
    }

    /// Waits for a new registration, which triggers the retry. If the registration is slow, the user is told and the
    /// request is sent anyway.
    pub fn await_registration(&mut self, now: Moment) {
        (self.due, self.awaits_retry) = (Some(now + CHECK_INTERVAL), true);
    }

    /// Brings the retry forward, because there is a sign that the server can be reached again.
    pub fn expedite_retry(&mut self, now: Moment) {
        let at = self.expedited_to.map_or(now, |last| now.max(last + EXPEDITED_RETRY_PAUSE));
        if self.awaits_retry && self.due.is_none_or(|due| at < due) {
            (self.due, self.expedited_to) = (Some(at), Some(at));
        }
    }

    /// Stops the timer, because the emergency has reached a device. If the call is lost later, the user is told again.
    pub fn stop_while_ringing(&mut self) {
        (self.due, self.has_reported_delay) = (None, false);
    }

    pub fn record_sent(&mut self, now: Moment) {
        (self.due, self.awaits_retry) = (Some(now + CHECK_INTERVAL), false);
    }

    /// Handles an expiry of the timer. `outstanding` is the transaction that awaits its response.
    pub fn poll(&mut self, context: &mut Context, outstanding: Option<Branch>) -> Option<RetryAction> {
        if self.due.is_none_or(|due| due > context.now) {
            return None;
        }
        self.due = Some(context.now + CHECK_INTERVAL);
        if std::mem::take(&mut self.awaits_retry) {
            return Some(RetryAction::Retry(self.report_once(Delay::NotLoggedOn)));
        }
        context.commands.extend(outstanding.map(|branch| (LEG, Command::RetransmitNow(branch))));
        Some(RetryAction::Retransmitted(self.report_once(Delay::NoAnswer)))
    }

    /// Returns the delay, unless the user has already been told of a delay.
    pub fn report_once(&mut self, delay: Delay) -> Option<Delay> {
        (!std::mem::replace(&mut self.has_reported_delay, true)).then_some(delay)
    }
}
