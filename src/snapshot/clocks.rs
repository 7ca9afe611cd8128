//! Converts between the monotonic clock and Unix time, so that a saved time means the same to the next process.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::time::Moment;

/// A point in time, in milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize, PartialEq)]
pub struct UnixMillis(u64);

/// One instant, read on both the monotonic clock and the Unix clock.
#[derive(Clone, Copy)]
pub struct Clocks {
    pub now: Moment,
    pub unix_time: Duration,
}

impl Clocks {
    pub fn to_unix_millis(self, moment: Moment) -> UnixMillis {
        UnixMillis::from_unix_time((self.unix_time + moment.since(self.now)).saturating_sub(self.now.since(moment)))
    }

    pub fn to_moment(self, stamp: UnixMillis) -> Moment {
        let since_start = self.now.since(Moment::START).saturating_add(stamp.unix_time());
        Moment::START + since_start.saturating_sub(self.unix_time)
    }
}

impl UnixMillis {
    pub fn from_unix_time(unix_time: Duration) -> Self {
        Self(unix_time.as_millis().try_into().unwrap_or(u64::MAX))
    }

    pub fn unix_time(self) -> Duration {
        Duration::from_millis(self.0)
    }
}
