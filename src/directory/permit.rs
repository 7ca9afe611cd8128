//! Counts each user's calls with permits that return on drop, so that no way of ending a call can
//! leak one.

use std::sync::Arc;

use dashmap::DashMap;

use crate::wire::identity::Identity;

#[derive(Clone, Debug, Default)]
pub struct CallCounts(Arc<DashMap<Identity, u32>>);

#[derive(Debug)]
pub struct Permit {
    counts: CallCounts,
    user: Identity,
}

impl CallCounts {
    /// `None` if the user is at `limit` already.
    pub fn acquire(&self, user: &Identity, limit: Option<u32>) -> Option<Permit> {
        if limit == Some(0) {
            return None;
        }
        let mut count = self.0.entry(user.clone()).or_default();
        if limit.is_some_and(|limit| *count >= limit) {
            return None;
        }
        *count += 1;
        Some(Permit { counts: self.clone(), user: user.clone() })
    }

    #[cfg(feature = "internals")]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.counts.0.remove_if_mut(&self.user, |_, count| {
            *count -= 1;
            *count == 0
        });
    }
}
