//! Session timers (RFC 4028). Every session has a timer. If the peer will not refresh the session, we do.

use std::time::Duration;

use super::Rejection;
#[cfg(feature = "server")]
use crate::snapshot::{self, Clocks};
use crate::time::{Moment, earliest};
use crate::wire::sip::{Content, Header, Message, Parameters, Status};

pub const MIN_SESSION_INTERVAL: Duration = Duration::from_secs(90);
/// The longest interval that is accepted. A larger Min-SE from a peer would keep a dead call for days.
const MAX_SESSION_INTERVAL: Duration = Duration::from_secs(24 * 3600);

/// The side that refreshes the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresher {
    Local,
    Remote,
}

/// The event that is due when a session timer fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    Refresh,
    Expiry,
}

/// The negotiated session interval and refresher of one session, with the deadlines that follow from them.
#[derive(Clone, Copy, Debug)]
pub struct SessionTimer {
    interval: Duration,
    /// The peer's Min-SE, once the peer has sent that header.
    minimum: Option<Duration>,
    refresher: Refresher,
    peer_supports_timer: bool,
    refresh_at: Option<Moment>,
    expires_at: Option<Moment>,
}

impl SessionTimer {
    /// `refresher` is our choice wherever the peer leaves it to us.
    pub fn new(interval: Duration, refresher: Refresher) -> Self {
        Self { interval, minimum: None, refresher, peer_supports_timer: false, refresh_at: None, expires_at: None }
    }

    /// Returns the timer as negotiated with a request to which we are about to respond (section 9).
    pub fn negotiate(mut self, request: &Message) -> Result<Self, Rejection> {
        let asked = IntervalHeader::of(request, Header::SessionExpires);
        self.peer_supports_timer =
            request.has_list_item(Header::Supported, "timer") || request.has_list_item(Header::Require, "timer");
        if self.peer_supports_timer && asked.is_some_and(|asked| asked.interval < MIN_SESSION_INTERVAL) {
            let too_small = Rejection::new(Status::SESSION_INTERVAL_TOO_SMALL);
            return Err(too_small.header(Header::MinSe, MIN_SESSION_INTERVAL.as_secs()));
        }
        self.minimum = IntervalHeader::of(request, Header::MinSe).map(|minimum| minimum.interval).max(self.minimum);
        let wanted = asked.map_or(self.interval, |asked| asked.interval.min(self.interval));
        self.interval = wanted.max(self.minimum.unwrap_or_default()).max(MIN_SESSION_INTERVAL);
        self.refresher = match asked.and_then(|asked| asked.refresher) {
            _ if !self.peer_supports_timer => Refresher::Local,
            Some(Side::Uac) => Refresher::Remote,
            Some(Side::Uas) => Refresher::Local,
            None => self.refresher,
        };
        Ok(self)
    }

    /// Applies the Session-Expires header of a 2xx to our request (section 7.2).
    pub fn apply_response(&mut self, response: &Message) {
        let granted = IntervalHeader::of(response, Header::SessionExpires);
        self.interval = granted.map_or(self.interval, |granted| granted.interval.max(MIN_SESSION_INTERVAL));
        self.refresher = match granted.and_then(|granted| granted.refresher) {
            Some(Side::Uas) => Refresher::Remote,
            _ => Refresher::Local,
        };
    }

    /// Returns the Min-SE of a 422. Returns `None` if we have offered that much already, or if we cannot offer more.
    pub fn required_minimum(&self, response: &Message) -> Option<Duration> {
        let minimum = IntervalHeader::of(response, Header::MinSe)?.interval;
        (minimum.min(MAX_SESSION_INTERVAL) > self.interval).then_some(minimum)
    }

    /// Raises the interval as a 422 asks (section 7.3), and returns whether that was possible.
    pub fn raise_interval(&mut self, response: &Message) -> bool {
        let Some(minimum) = self.required_minimum(response) else { return false };
        // An honest path needs at most one raise for a proxy and one for the far end. Doubling the interval limits the
        // number of retries that a dishonest path can cause.
        let at_least = if self.minimum.is_some() { self.interval * 2 } else { minimum };
        self.interval = minimum.max(at_least).min(MAX_SESSION_INTERVAL);
        self.minimum = Some(minimum);
        true
    }

    pub fn add_to_request(&self, content: Content) -> Content {
        // The first request leaves the choice of refresher to the peer, as TS 24.281 recommends. Only the first request
        // allows reliable provisional responses.
        let (supported, refresher) = match (self.expires_at, self.refresher) {
            (None, _) => ("timer, 100rel", ""),
            (Some(_), Refresher::Local) => ("timer", ";refresher=uac"),
            (Some(_), Refresher::Remote) => ("timer", ";refresher=uas"),
        };
        content
            .header(Header::Supported, supported)
            .header(Header::SessionExpires, format_args!("{}{refresher}", self.interval.as_secs()))
            .headers(Header::MinSe, self.minimum.map(|minimum| minimum.as_secs()))
    }

    pub fn add_to_provisional(&self, content: Content) -> Content {
        content.headers(Header::Require, self.peer_supports_timer.then_some("timer"))
    }

    pub fn add_to_success(&self, content: Content) -> Content {
        let refresher = if self.refresher == Refresher::Local { "uas" } else { "uac" };
        self.add_to_provisional(content)
            .header(Header::SessionExpires, format_args!("{};refresher={refresher}", self.interval.as_secs()))
    }

    /// Begins a new interval (section 10).
    pub fn restart(&mut self, now: Moment) {
        let margin = (self.interval / 3).min(Duration::from_secs(32));
        (self.refresh_at, self.expires_at) = match self.refresher {
            Refresher::Local => (Some(now + self.interval / 2), Some(now + self.interval)),
            Refresher::Remote => (None, Some(now + (self.interval - margin))),
        };
    }

    /// Schedules another refresh halfway to the expiry, after a refresh was rejected.
    pub fn retry(&mut self, now: Moment) {
        const SHORTEST_WAIT: Duration = Duration::from_secs(2);
        self.refresh_at = self.expires_at.map(|expiry| now + (expiry.since(now) / 2).max(SHORTEST_WAIT));
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.refresh_at, self.expires_at])
    }

    pub fn poll(&mut self, now: Moment) -> Option<Due> {
        if now.take_if_expired(&mut self.expires_at) {
            return Some(Due::Expiry);
        }
        now.take_if_expired(&mut self.refresh_at).then_some(Due::Refresh)
    }
}

#[cfg(feature = "server")]
impl SessionTimer {
    pub fn snapshot(&self, clocks: Clocks) -> snapshot::SessionTimer {
        snapshot::SessionTimer {
            seconds: self.interval.as_secs(),
            min_seconds: self.minimum.map(|minimum| minimum.as_secs()),
            is_refresher: self.refresher == Refresher::Local,
            peer_supports_timer: self.peer_supports_timer,
            refresh: self.refresh_at.map(|at| clocks.to_unix_millis(at)),
            expires: self.expires_at.map(|at| clocks.to_unix_millis(at)),
        }
    }

    pub fn restore(saved: &snapshot::SessionTimer, clocks: Clocks) -> Self {
        let seconds = |seconds| Duration::from_secs(seconds).min(MAX_SESSION_INTERVAL);
        Self {
            interval: seconds(saved.seconds),
            minimum: saved.min_seconds.map(seconds),
            refresher: if saved.is_refresher { Refresher::Local } else { Refresher::Remote },
            peer_supports_timer: saved.peer_supports_timer,
            // If we are the refresher and the snapshot has no refresh time, a refresh was outstanding. It is sent again
            // at once.
            refresh_at: saved.refresh.map(|stamp| clocks.to_moment(stamp)).or(saved.is_refresher.then_some(clocks.now)),
            expires_at: saved.expires.map(|stamp| clocks.to_moment(stamp)),
        }
    }
}

/// The value of the `refresher` parameter: a side of the transaction that carries the header.
#[derive(Clone, Copy)]
enum Side {
    Uac,
    Uas,
}

/// The value of a Session-Expires or Min-SE header.
#[derive(Clone, Copy)]
struct IntervalHeader {
    interval: Duration,
    refresher: Option<Side>,
}

impl IntervalHeader {
    fn of(message: &Message, name: Header) -> Option<Self> {
        let (seconds, parameters) = Parameters::split_off(message.header(name)?);
        let refresher = match parameters.get("refresher") {
            Some(side) if side.eq_ignore_ascii_case("uac") => Some(Side::Uac),
            Some(side) if side.eq_ignore_ascii_case("uas") => Some(Side::Uas),
            _ => None,
        };
        Some(Self { interval: Duration::from_secs(seconds.parse().ok()?).min(MAX_SESSION_INTERVAL), refresher })
    }
}
