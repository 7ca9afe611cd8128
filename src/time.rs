//! Time as the cores see it: a plain number that a driver or the simulator supplies.

use std::num::NonZeroU64;
use std::ops::Add;
use std::time::Duration;

/// A point on a monotonic clock, in microseconds. An `Option<Moment>` fits an `AtomicU64`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Moment(NonZeroU64);

impl Moment {
    pub const START: Self = Self(NonZeroU64::MIN);

    /// The time from `earlier` to this moment, or zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.get().saturating_sub(earlier.0.get()))
    }

    pub fn rounded_up_to(self, step: Duration) -> Self {
        let rounded = self.0.get().checked_next_multiple_of(step.as_micros() as u64);
        rounded.and_then(Self::from_bits).unwrap_or(self)
    }

    /// The moment as a number. The number is never zero, so an atomic can use zero for "no moment".
    pub fn to_bits(self) -> u64 {
        self.0.get()
    }

    pub fn from_bits(bits: u64) -> Option<Self> {
        NonZeroU64::new(bits).map(Self)
    }

    /// Whether `timer` has expired by this moment. An expired timer is stopped, which sets it to `None`.
    pub fn take_if_expired(self, timer: &mut Option<Self>) -> bool {
        timer.take_if(|deadline| *deadline <= self).is_some()
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let micros = u64::try_from(duration.as_micros()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(micros))
    }
}

/// The earliest deadline among `timers`. A stopped timer is `None`.
pub fn earliest(timers: impl IntoIterator<Item = Option<Moment>>) -> Option<Moment> {
    timers.into_iter().flatten().min()
}
