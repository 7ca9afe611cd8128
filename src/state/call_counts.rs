//! Counting the calls of each user or group. Each call holds a permit that is returned on drop, so a call cannot leak a
//! count, however the call ends. In a cluster, the node that controls a call counts it.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use dashmap::{DashMap, Entry};
use parking_lot::Mutex;

use super::NodeStatus;
use crate::directory::NodeName;
use crate::wire::{Identity, Service};

/// The number of calls of each user or group, at this node and at the other nodes. Clones share the counts.
#[derive(Clone, Debug, Default)]
pub struct CallCounts(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    here: DashMap<Identity, u32>,
    /// In a cluster, the IDs whose count in `here` has yet to be sent to the other nodes.
    changed: OnceLock<Mutex<BTreeSet<Identity>>>,
    others: DashMap<Identity, Vec<(Arc<NodeStatus>, u32)>>,
}

/// One counted call.
#[derive(Debug)]
pub struct Permit {
    counts: CallCounts,
    user: Identity,
}

impl CallCounts {
    /// Counts one more call. Returns `None` if the user already has `limit` calls in the whole cluster.
    pub fn acquire(&self, user: &Identity, limit: Option<u32>) -> Option<Permit> {
        let limit = limit.map(|limit| limit.saturating_sub(self.elsewhere(user)));
        if limit == Some(0) {
            return None;
        }
        match self.0.here.entry(user.clone()).or_default().value_mut() {
            count if limit.is_some_and(|limit| *count >= limit) => return None,
            count => *count += 1,
        }
        self.record_change(user);
        Some(Permit { counts: self.clone(), user: user.clone() })
    }

    /// Returns the count at this node.
    pub fn here(&self, id: &Identity) -> u32 {
        self.0.here.get(id).map_or(0, |count| *count)
    }

    pub fn all_here(&self) -> Vec<Identity> {
        self.0.here.iter().map(|entry| entry.key().clone()).collect()
    }

    /// Returns the IDs whose count has changed since the last call of this method. Changes are tracked only from the
    /// first call on.
    pub fn take_changed(&self) -> BTreeSet<Identity> {
        std::mem::take(&mut self.0.changed.get_or_init(Mutex::default).lock())
    }

    pub fn is_counted_at(&self, node: &NodeName, id: &Identity) -> bool {
        self.0.others.get(id).is_some_and(|counts| counts.iter().any(|(status, _)| status.name == *node))
    }

    /// Records the count that another node has reported.
    pub fn set_at(&self, node: &Arc<NodeStatus>, id: &Identity, count: u32) {
        let mut counts = self.0.others.entry(id.clone()).or_default();
        counts.retain(|(status, _)| status.name != node.name);
        counts.extend((count > 0).then(|| (node.clone(), count)));
        drop(counts);
        self.0.others.remove_if(id, |_, counts| counts.is_empty());
    }

    /// Drops the other nodes' counts for which `should_forget` returns true.
    pub fn forget(&self, should_forget: impl Fn(&NodeName, &Identity) -> bool) {
        self.0.others.retain(|id, counts| {
            counts.retain(|(status, _)| !should_forget(&status.name, id));
            !counts.is_empty()
        });
    }

    #[cfg(feature = "internals")]
    pub fn is_empty(&self) -> bool {
        self.0.here.is_empty()
    }

    /// Returns the sum of the other nodes' counts. A node without a recent heartbeat is left out, so that an outdated
    /// count refuses no call.
    fn elsewhere(&self, user: &Identity) -> u32 {
        let Some(counts) = self.0.others.get(user) else { return 0 };
        let reliable = counts.iter().filter(|(status, _)| status.has_recent_heartbeat.load(Relaxed));
        reliable.fold(0, |sum, (_, count)| sum.saturating_add(*count))
    }

    fn record_change(&self, id: &Identity) {
        if let Some(changed) = self.0.changed.get() {
            changed.lock().insert(id.clone());
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.counts.0.here.remove_if_mut(&self.user, |_, count| {
            *count -= 1;
            *count == 0
        });
        self.counts.record_change(&self.user);
    }
}

/// The permits of a node that carries each device's leg of a group call as a separate call. All legs of one user in one
/// group call share one permit.
#[derive(Clone, Default)]
pub struct SharedPermits(Arc<DashMap<GroupCallUser, PermitUse>>);

struct PermitUse {
    legs: u32,
    _permit: Permit,
}

/// One user in the call of one group.
#[derive(Clone, PartialEq, Eq, Hash)]
struct GroupCallUser {
    service: Service,
    user: Identity,
    group: Identity,
}

/// One leg's share of a permit. The permit is returned when the last share is dropped.
pub struct SharedPermit {
    permits: SharedPermits,
    key: GroupCallUser,
}

impl SharedPermits {
    /// Adds a leg. Returns `None` if the user has no other leg in the call and `permit` is `None`.
    pub fn acquire(
        &self,
        service: Service,
        user: &Identity,
        group: &Identity,
        permit: Option<Permit>,
    ) -> Option<SharedPermit> {
        let key = GroupCallUser { service, user: user.clone(), group: group.clone() };
        match self.0.entry(key.clone()) {
            Entry::Occupied(mut held) => held.get_mut().legs += 1,
            Entry::Vacant(vacancy) => _ = vacancy.insert(PermitUse { legs: 1, _permit: permit? }),
        }
        Some(SharedPermit { permits: self.clone(), key })
    }
}

impl Drop for SharedPermit {
    fn drop(&mut self) {
        self.permits.0.remove_if_mut(&self.key, |_, PermitUse { legs, .. }| {
            *legs -= 1;
            *legs == 0
        });
    }
}
