//! Scales the load and the duration of every measurement down for a smoke test.

use std::time::Duration;

/// The scale of a run. Durations are multiplied by the scale, and counts by its square.
#[derive(Clone, Copy)]
pub struct Effort(f64);

impl Effort {
    pub const FULL: Self = Self(1.0);
    pub const SMOKE: Self = Self(0.1);

    pub fn count(self, full: u32) -> u32 {
        (f64::from(full) * self.0 * self.0).ceil() as u32
    }

    pub fn is_smoke(self) -> bool {
        self.0 < 1.0
    }

    pub fn time(self, seconds: f64) -> Duration {
        Duration::from_secs_f64(seconds * self.0)
    }
}
