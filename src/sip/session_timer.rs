//! Session timers (RFC 4028). Every session has one: if the peer will not refresh, we do.

use std::time::Duration;

use super::Rejection;
#[cfg(feature = "server")]
use crate::saved::{self, Clocks};
use crate::time::{Moment, earliest};
use crate::wire::sip::{Content, Message, Name, Parameters, Status};

pub const MIN_SESSION_INTERVAL: Duration = Duration::from_secs(90);
/// A peer's Min-SE beyond this would keep a dead call for days.
const MAX_SESSION_INTERVAL: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresher {
    Local,
    Remote,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    Refresh,
    Expiry,
}

#[derive(Clone, Copy, Debug)]
pub struct SessionTimer {
    interval: Duration,
    /// The peer's Min-SE, once it has told us one.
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

    /// The timer on the terms of a request that we are about to answer (section 9).
    pub fn negotiate(mut self, request: &Message) -> Result<Self, Rejection> {
        let asked = Expires::of(request, Name::SessionExpires);
        self.peer_supports_timer = request.lists(Name::Supported, "timer") || request.lists(Name::Require, "timer");
        if self.peer_supports_timer && asked.is_some_and(|asked| asked.interval < MIN_SESSION_INTERVAL) {
            let too_small = Rejection::new(Status::SESSION_INTERVAL_TOO_SMALL);
            return Err(too_small.header(Name::MinSe, MIN_SESSION_INTERVAL.as_secs()));
        }
        self.minimum = Expires::of(request, Name::MinSe).map(|minimum| minimum.interval).max(self.minimum);
        let wanted = asked.map_or(self.interval, |asked| asked.interval.min(self.interval));
        self.interval = wanted.max(self.minimum.unwrap_or_default()).max(MIN_SESSION_INTERVAL);
        self.refresher = match asked.and_then(|asked| asked.refresher) {
            _ if !self.peer_supports_timer => Refresher::Local,
            Some(Side::Client) => Refresher::Remote,
            Some(Side::Server) => Refresher::Local,
            None => self.refresher,
        };
        Ok(self)
    }

    /// Takes the terms of a 2xx to our request (section 7.2).
    pub fn adopt(&mut self, response: &Message) {
        let granted = Expires::of(response, Name::SessionExpires);
        self.interval = granted.map_or(self.interval, |granted| granted.interval.max(MIN_SESSION_INTERVAL));
        self.refresher = match granted.and_then(|granted| granted.refresher) {
            Some(Side::Server) => Refresher::Remote,
            _ => Refresher::Local,
        };
    }

    /// That of a 422, unless it is no more than we have offered, or we can offer no more.
    pub fn minimum_to_follow(&self, response: &Message) -> Option<Duration> {
        let minimum = Expires::of(response, Name::MinSe)?.interval;
        (minimum.min(MAX_SESSION_INTERVAL) > self.interval).then_some(minimum)
    }

    /// Follows a 422 (section 7.3), and says whether it could.
    pub fn raise(&mut self, response: &Message) -> bool {
        let Some(minimum) = self.minimum_to_follow(response) else { return false };
        // One raise for a proxy and one for the far end is all that an honest path needs; doubling
        // bounds the rounds that a dishonest one gets.
        let at_least = if self.minimum.is_some() { self.interval * 2 } else { minimum };
        self.interval = minimum.max(at_least).min(MAX_SESSION_INTERVAL);
        self.minimum = Some(minimum);
        true
    }

    pub fn add_to_request(&self, content: Content) -> Content {
        // The first request leaves the choice to the peer, as TS 24.281 recommends.
        // It alone may have reliable responses, too.
        let (supported, refresher) = match (self.expires_at, self.refresher) {
            (None, _) => ("timer, 100rel", ""),
            (Some(_), Refresher::Local) => ("timer", ";refresher=uac"),
            (Some(_), Refresher::Remote) => ("timer", ";refresher=uas"),
        };
        content
            .header(Name::Supported, supported)
            .header(Name::SessionExpires, format_args!("{}{refresher}", self.interval.as_secs()))
            .headers(Name::MinSe, self.minimum.map(|minimum| minimum.as_secs()))
    }

    pub fn add_to_provisional(&self, content: Content) -> Content {
        content.headers(Name::Require, self.peer_supports_timer.then_some("timer"))
    }

    pub fn add_to_success(&self, content: Content) -> Content {
        let refresher = if self.refresher == Refresher::Local { "uas" } else { "uac" };
        self.add_to_provisional(content)
            .header(Name::SessionExpires, format_args!("{};refresher={refresher}", self.interval.as_secs()))
    }

    /// Begins a new interval (section 10).
    pub fn restart(&mut self, now: Moment) {
        let margin = (self.interval / 3).min(Duration::from_secs(32));
        (self.refresh_at, self.expires_at) = match self.refresher {
            Refresher::Local => (Some(now + self.interval / 2), Some(now + self.interval)),
            Refresher::Remote => (None, Some(now + (self.interval - margin))),
        };
    }

    /// After a refused refresh, tries again halfway to the expiry.
    pub fn retry(&mut self, now: Moment) {
        const SHORTEST_WAIT: Duration = Duration::from_secs(2);
        self.refresh_at = self.expires_at.map(|expiry| now + (expiry.since(now) / 2).max(SHORTEST_WAIT));
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.refresh_at, self.expires_at])
    }

    pub fn poll(&mut self, now: Moment) -> Option<Due> {
        if now.expires(&mut self.expires_at) {
            return Some(Due::Expiry);
        }
        now.expires(&mut self.refresh_at).then_some(Due::Refresh)
    }
}

#[cfg(feature = "server")]
impl SessionTimer {
    pub fn save(&self, clocks: Clocks) -> saved::SessionTimer {
        saved::SessionTimer {
            seconds: self.interval.as_secs(),
            min_seconds: self.minimum.map(|minimum| minimum.as_secs()),
            is_ours_to_refresh: self.refresher == Refresher::Local,
            is_known_to_peer: self.peer_supports_timer,
            refresh: self.refresh_at.map(|at| clocks.stamp(at)),
            expires: self.expires_at.map(|at| clocks.stamp(at)),
        }
    }

    pub fn resume(saved: &saved::SessionTimer, clocks: Clocks) -> Self {
        let seconds = |seconds| Duration::from_secs(seconds).min(MAX_SESSION_INTERVAL);
        Self {
            interval: seconds(saved.seconds),
            minimum: saved.min_seconds.map(seconds),
            refresher: if saved.is_ours_to_refresh { Refresher::Local } else { Refresher::Remote },
            peer_supports_timer: saved.is_known_to_peer,
            // Without a time, its refresh was under way.
            refresh_at: saved
                .refresh
                .map(|stamp| clocks.moment(stamp))
                .or(saved.is_ours_to_refresh.then_some(clocks.now)),
            expires_at: saved.expires.map(|stamp| clocks.moment(stamp)),
        }
    }
}

/// A side of the transaction that carries the header.
#[derive(Clone, Copy)]
enum Side {
    Client,
    Server,
}

#[derive(Clone, Copy)]
struct Expires {
    interval: Duration,
    refresher: Option<Side>,
}

impl Expires {
    fn of(message: &Message, name: Name) -> Option<Self> {
        let (seconds, parameters) = Parameters::split_off(message.header(name)?);
        let refresher = match parameters.get("refresher") {
            Some(side) if side.eq_ignore_ascii_case("uac") => Some(Side::Client),
            Some(side) if side.eq_ignore_ascii_case("uas") => Some(Side::Server),
            _ => None,
        };
        Some(Self { interval: Duration::from_secs(seconds.parse().ok()?).min(MAX_SESSION_INTERVAL), refresher })
    }
}
