//! How near the server is to its limit of memory.

use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

/// Of the limit, in percent. The rest is for emergencies, for the calls that run, and for a start that resumes those:
/// the start holds the saved calls beside the resumed ones, and tells every participant of the floor at once.
pub const HIGH_SHARE: u64 = 70;
const CRITICAL_SHARE: u64 = 90;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pressure {
    None,
    /// No ordinary call and no subscription may take more memory.
    High,
    /// Nor may a log-on, or a request within an ordinary call.
    Critical,
}

#[derive(Default)]
pub struct MemoryUse {
    pressure: AtomicU8,
    /// The calls and sessions that there were when the pressure became high.
    calls_when_high: AtomicUsize,
}

impl MemoryUse {
    /// `resident` and `limit` are in bytes.
    pub fn note(&self, resident: u64, limit: u64, calls: usize) {
        let pressure = match resident.saturating_mul(100) / limit.max(1) {
            ..HIGH_SHARE => Pressure::None,
            HIGH_SHARE..CRITICAL_SHARE => Pressure::High,
            _ => Pressure::Critical,
        };
        if self.pressure() == Pressure::None {
            self.calls_when_high.store(calls, Relaxed);
        }
        self.pressure.store(pressure as u8, Relaxed);
    }

    pub fn pressure(&self) -> Pressure {
        [Pressure::None, Pressure::High, Pressure::Critical][usize::from(self.pressure.load(Relaxed))]
    }

    pub fn refuses_calls(&self, calls: usize) -> bool {
        match self.pressure() {
            Pressure::None => false,
            // The allocator keeps most of what an ended call has freed, so a new call may take its place.
            Pressure::High => calls * 100 >= self.calls_when_high.load(Relaxed) * 95,
            Pressure::Critical => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_take_the_place_of_ended_ones_until_the_pressure_is_critical() {
        let memory = MemoryUse::default();
        for (resident, calls, refuses) in
            [(69, 900, false), (70, 1000, true), (71, 900, false), (71, 990, true), (90, 1, true), (50, 2000, false)]
        {
            memory.note(resident, 100, calls);
            assert_eq!(memory.refuses_calls(calls), refuses, "{calls} calls in {resident}");
        }
    }
}
