//! Detecting requests that loop through a gateway.

use std::sync::Arc;

use dashmap::DashSet;

/// The requests that are currently passing through the gateway. Each request is identified by a hash of the fields that
/// no hop changes.
#[derive(Clone, Default)]
pub struct LoopDetector(Arc<DashSet<[u8; 32]>>);

/// The registration of one passing request, which ends when this guard is dropped.
pub struct LoopGuard {
    detector: LoopDetector,
    fingerprint: [u8; 32],
}

impl LoopDetector {
    /// Registers a request. Returns `None` if the same request is already passing, and so has looped.
    pub fn enter(&self, fingerprint: [u8; 32]) -> Option<LoopGuard> {
        self.0.insert(fingerprint).then(|| LoopGuard { detector: self.clone(), fingerprint })
    }
}

impl Drop for LoopGuard {
    fn drop(&mut self) {
        self.detector.0.remove(&self.fingerprint);
    }
}
