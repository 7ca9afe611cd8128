//! Counts each user's calls with permits that return on drop, so that no way of ending a call can
//! leak one.

use std::sync::Arc;

use dashmap::{DashMap, DashSet, Entry};

use crate::wire::identity::Identity;
use crate::wire::service::Service;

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

/// For a node that carries each device's leg of a group call apart: a user's legs in one call share a permit.
#[derive(Clone, Default)]
pub struct Seats(Arc<DashMap<SeatKey, (u32, Permit)>>);

/// The user and the group.
type SeatKey = (Service, [Identity; 2]);

pub struct Seat(Seats, SeatKey);

impl Seats {
    /// `None` if the user is not in that call yet, and has no permit for it.
    pub fn take(&self, key: SeatKey, permit: Option<Permit>) -> Option<Seat> {
        match self.0.entry(key.clone()) {
            Entry::Occupied(mut held) => held.get_mut().0 += 1,
            Entry::Vacant(vacancy) => _ = vacancy.insert((1, permit?)),
        }
        Some(Seat(self.clone(), key))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.0.remove_if_mut(&self.1, |_, (legs, _)| {
            *legs -= 1;
            *legs == 0
        });
    }
}

/// The requests that are on their way through a gateway, each by a hash of what stays the same along that way.
#[derive(Clone, Default)]
pub struct Passages(Arc<DashSet<[u8; 32]>>);

pub struct Passage(Passages, [u8; 32]);

impl Passages {
    /// `None` for one that has come round.
    pub fn begin(&self, mark: [u8; 32]) -> Option<Passage> {
        self.0.insert(mark).then(|| Passage(self.clone(), mark))
    }
}

impl Drop for Passage {
    fn drop(&mut self) {
        self.0.0.remove(&self.1);
    }
}
