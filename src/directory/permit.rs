//! Counts each user's calls with permits that return on drop, so that no way of ending a call can
//! leak one. In a cluster, a call is counted by the node that controls it.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use dashmap::{DashMap, Entry};

use super::{Fellow, NodeName};
use crate::wire::identity::Identity;
use crate::wire::service::Service;

#[derive(Clone, Debug, Default)]
pub struct CallCounts(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    own: DashMap<Identity, u32>,
    /// In a cluster, those of `own` that the other nodes have yet to be told.
    changed: OnceLock<Mutex<BTreeSet<Identity>>>,
    others: DashMap<Identity, Vec<(Arc<Fellow>, u32)>>,
}

#[derive(Debug)]
pub struct Permit {
    counts: CallCounts,
    user: Identity,
}

impl CallCounts {
    /// `None` if the user is at `limit` already.
    pub fn acquire(&self, user: &Identity, limit: Option<u32>) -> Option<Permit> {
        let limit = limit.map(|limit| limit.saturating_sub(self.elsewhere(user)));
        if limit == Some(0) {
            return None;
        }
        match self.0.own.entry(user.clone()).or_default().value_mut() {
            count if limit.is_some_and(|limit| *count >= limit) => return None,
            count => *count += 1,
        }
        self.note_change(user);
        Some(Permit { counts: self.clone(), user: user.clone() })
    }

    pub fn here(&self, id: &Identity) -> u32 {
        self.0.own.get(id).map_or(0, |count| *count)
    }

    pub fn all_here(&self) -> Vec<Identity> {
        self.0.own.iter().map(|entry| entry.key().clone()).collect()
    }

    /// It keeps track of changes from the first time that it is asked.
    pub fn take_changed(&self) -> BTreeSet<Identity> {
        std::mem::take(&mut self.0.changed.get_or_init(Mutex::default).lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn is_counted_at(&self, node: &NodeName, id: &Identity) -> bool {
        self.0.others.get(id).is_some_and(|counts| counts.iter().any(|(fellow, _)| fellow.name == *node))
    }

    pub fn set_at(&self, node: &Arc<Fellow>, id: &Identity, count: u32) {
        let mut counts = self.0.others.entry(id.clone()).or_default();
        counts.retain(|(fellow, _)| fellow.name != node.name);
        counts.extend((count > 0).then(|| (node.clone(), count)));
        drop(counts);
        self.0.others.remove_if(id, |_, counts| counts.is_empty());
    }

    /// Forgets the other nodes' counts for which `goes` holds.
    pub fn forget(&self, goes: impl Fn(&NodeName, &Identity) -> bool) {
        self.0.others.retain(|id, counts| {
            counts.retain(|(fellow, _)| !goes(&fellow.name, id));
            !counts.is_empty()
        });
    }

    #[cfg(feature = "internals")]
    pub fn is_empty(&self) -> bool {
        self.0.own.is_empty()
    }

    /// A count that may be out of date refuses no call.
    fn elsewhere(&self, user: &Identity) -> u32 {
        let Some(counts) = self.0.others.get(user) else { return 0 };
        counts
            .iter()
            .filter(|(fellow, _)| fellow.is_heard.load(Relaxed))
            .fold(0, |sum, (_, it)| sum.saturating_add(*it))
    }

    fn note_change(&self, id: &Identity) {
        if let Some(changed) = self.0.changed.get() {
            changed.lock().unwrap_or_else(PoisonError::into_inner).insert(id.clone());
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.counts.0.own.remove_if_mut(&self.user, |_, count| {
            *count -= 1;
            *count == 0
        });
        self.counts.note_change(&self.user);
    }
}

/// For a node that carries each device's leg of a group call apart: a user's legs in one call share a permit.
#[derive(Clone, Default)]
pub struct Seats(Arc<DashMap<SeatKey, Occupancy>>);

struct Occupancy {
    legs: u32,
    _permit: Permit,
}

/// The user and the group.
type SeatKey = (Service, [Identity; 2]);

pub struct Seat {
    seats: Seats,
    key: SeatKey,
}

impl Seats {
    /// `None` if the user is not in that call yet, and has no permit for it.
    pub fn take(&self, key: SeatKey, permit: Option<Permit>) -> Option<Seat> {
        match self.0.entry(key.clone()) {
            Entry::Occupied(mut held) => held.get_mut().legs += 1,
            Entry::Vacant(vacancy) => _ = vacancy.insert(Occupancy { legs: 1, _permit: permit? }),
        }
        Some(Seat { seats: self.clone(), key })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.0.remove_if_mut(&self.key, |_, Occupancy { legs, .. }| {
            *legs -= 1;
            *legs == 0
        });
    }
}
