//! How close the server is to its memory limit, and which requests it refuses as a result.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};

/// The percentage of the limit at which the pressure becomes high.
///
/// The remaining memory is for emergencies, for the running calls, and for a restart that resumes those calls. A
/// restart holds the saved calls beside the resumed calls, and sends the floor state to every participant at once.
pub const HIGH_PERCENT: u64 = 70;
const CRITICAL_PERCENT: u64 = 90;

/// The level of memory pressure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryPressure {
    None,
    /// No ordinary call and no subscription may take more memory.
    High,
    /// Registrations and requests within ordinary calls are refused as well.
    Critical,
}

/// The current memory pressure. The monitor thread writes it, and the shards read it.
#[derive(Default)]
pub struct MemoryGauge {
    pressure: AtomicU8,
    /// The number of calls and pre-established sessions at the moment when the pressure became high.
    calls_when_high: AtomicUsize,
}

impl MemoryGauge {
    /// `resident` and `limit` are in bytes.
    pub fn update(&self, resident: u64, limit: u64, calls: usize) {
        let pressure = match resident.saturating_mul(100) / limit.max(1) {
            ..HIGH_PERCENT => MemoryPressure::None,
            HIGH_PERCENT..CRITICAL_PERCENT => MemoryPressure::High,
            _ => MemoryPressure::Critical,
        };
        if self.pressure() == MemoryPressure::None {
            self.calls_when_high.store(calls, Relaxed);
        }
        self.pressure.store(pressure as u8, Relaxed);
    }

    pub fn pressure(&self) -> MemoryPressure {
        [MemoryPressure::None, MemoryPressure::High, MemoryPressure::Critical][usize::from(self.pressure.load(Relaxed))]
    }

    pub fn refuses_calls(&self, calls: usize) -> bool {
        match self.pressure() {
            MemoryPressure::None => false,
            // The allocator keeps most of the memory that an ended call has freed, so a new call may replace an ended
            // call.
            MemoryPressure::High => calls * 100 >= self.calls_when_high.load(Relaxed) * 95,
            MemoryPressure::Critical => true,
        }
    }
}
