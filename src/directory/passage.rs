//! Finds the requests that go round in a loop through a gateway.

use std::sync::Arc;

use dashmap::DashSet;

/// The requests that are on their way through a gateway, each by a hash of what stays the same along that way.
#[derive(Clone, Default)]
pub struct Passages(Arc<DashSet<[u8; 32]>>);

pub struct Passage {
    passages: Passages,
    mark: [u8; 32],
}

impl Passages {
    /// `None` for one that has come round.
    pub fn begin(&self, mark: [u8; 32]) -> Option<Passage> {
        self.0.insert(mark).then(|| Passage { passages: self.clone(), mark })
    }
}

impl Drop for Passage {
    fn drop(&mut self) {
        self.passages.0.remove(&self.mark);
    }
}
