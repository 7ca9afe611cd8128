//! Detecting requests that loop through a gateway.

use std::sync::Arc;

use dashmap::DashSet;

/// The requests that are currently passing through the gateway. Each request is identified by a hash of the fields that
/// no hop changes.
#[derive(Clone, Default)]
pub struct Passages(Arc<DashSet<[u8; 32]>>);

/// The registration of one passing request, which ends when this guard is dropped.
pub struct Passage {
    passages: Passages,
    mark: [u8; 32],
}

impl Passages {
    /// Registers a request. Returns `None` if the same request is already passing, and so has looped.
    pub fn begin(&self, mark: [u8; 32]) -> Option<Passage> {
        self.0.insert(mark).then(|| Passage { passages: self.clone(), mark })
    }
}

impl Drop for Passage {
    fn drop(&mut self) {
        self.passages.0.remove(&self.mark);
    }
}
