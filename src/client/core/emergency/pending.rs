//! The timers of an emergency or an alert that the server has yet to acknowledge.

use std::time::Duration;

use rand::RngExt;

use crate::client::core::{Context, LEG};
use crate::client::{Delay, Refusal};
use crate::sip::{Branch, Command};
use crate::time::Moment;
use crate::wire::sip::Status;

/// After this the user is told of the delay. The request is also repeated this often, since SIP's own pauses grow to
/// 16 s, by which an emergency would miss the return of coverage.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// In milliseconds, after a refusal that may pass. Retry-After is meant for ordinary work, and is not waited for.
const RETRY_PAUSE: std::ops::Range<u64> = 1000..2000;
/// A refused emergency brings a notification, which hastens the next try. Without this pause the two would never stop.
const HASTENING_PAUSE: Duration = Duration::from_secs(1);

pub struct Pending {
    /// `None` while the call rings.
    due: Option<Moment>,
    /// The last request has failed, and the next is yet to be sent.
    awaits_retry: bool,
    has_told_user: bool,
    hastened_to: Option<Moment>,
}

/// With the delay of which the user is to be told, if any.
pub enum Due {
    Retry(Option<Delay>),
    /// The request has been repeated.
    Waiting(Option<Delay>),
}

impl Pending {
    pub fn new(now: Moment) -> Self {
        Self { due: Some(now + CHECK_INTERVAL), awaits_retry: false, has_told_user: false, hastened_to: None }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.due
    }

    pub fn is_delayed(&self) -> bool {
        self.has_told_user
    }

    pub fn awaits_retry(&self) -> bool {
        self.awaits_retry
    }

    /// Gives the delay back if the user has yet to be told of one.
    pub fn fail(&mut self, context: &mut Context<'_>, delay: Delay) -> Option<Delay> {
        self.due = Some(context.now + Duration::from_millis(context.random.random_range(RETRY_PAUSE)));
        self.awaits_retry = true;
        self.first(delay)
    }

    /// The retry comes with the end of the log-on. If that takes long, the user is told, and the request goes anyway.
    pub fn await_log_on(&mut self, now: Moment) {
        (self.due, self.awaits_retry) = (Some(now + CHECK_INTERVAL), true);
    }

    /// For a sign that the server can be reached again.
    pub fn hasten_retry(&mut self, now: Moment) {
        let at = self.hastened_to.map_or(now, |last| now.max(last + HASTENING_PAUSE));
        if self.awaits_retry && self.due.is_none_or(|due| at < due) {
            (self.due, self.hastened_to) = (Some(at), Some(at));
        }
    }

    /// The emergency has reached a device. Should the call then be lost, the user is told anew.
    pub fn note_ringing(&mut self) {
        (self.due, self.has_told_user) = (None, false);
    }

    pub fn note_sent(&mut self, now: Moment) {
        (self.due, self.awaits_retry) = (Some(now + CHECK_INTERVAL), false);
    }

    /// `outstanding` is the request that awaits its response.
    pub fn poll(&mut self, context: &mut Context<'_>, outstanding: Option<Branch>) -> Option<Due> {
        if self.due.is_none_or(|due| due > context.now) {
            return None;
        }
        self.due = Some(context.now + CHECK_INTERVAL);
        if std::mem::take(&mut self.awaits_retry) {
            return Some(Due::Retry(self.first(Delay::NotLoggedOn)));
        }
        context.commands.extend(outstanding.map(|branch| (LEG, Command::Repeat(branch))));
        Some(Due::Waiting(self.first(Delay::NoAnswer)))
    }

    /// Gives the delay back if the user has yet to be told of one.
    pub fn first(&mut self, delay: Delay) -> Option<Delay> {
        (!std::mem::replace(&mut self.has_told_user, true)).then_some(delay)
    }
}

impl Refusal {
    /// Whether a server is busy, is stopping or cannot reach the next, so that the same request may succeed later.
    pub(in crate::client) fn may_pass(&self) -> bool {
        [Status::SERVER_INTERNAL_ERROR.0, 502, Status::SERVICE_UNAVAILABLE.0, Status::SERVER_TIMEOUT.0]
            .contains(&self.status())
    }
}
