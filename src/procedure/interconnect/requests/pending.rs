//! The table of the requests to other servers that await a response.

use std::collections::{BTreeMap, BTreeSet};

use super::forward::Forwarder;
use super::publication::Publication;
use crate::procedure::{ForkTarget, LegNumbers, Reentry};
use crate::sip::{Branch, LegId, ServerId};
use crate::time::Moment;

/// The limit on pending requests of each class to each server. So a slow server takes no capacity from the others.
const MAX_IN_FLIGHT: usize = 1 << 15;

/// The pending requests of one shard, by leg.
#[derive(Default)]
pub struct PendingRequests {
    by_leg: BTreeMap<LegId, (ServerId, PendingRequest)>,
    counts: BTreeMap<(ServerId, RequestClass), usize>,
    deadlines: BTreeSet<(Moment, LegId)>,
    leg_numbers: LegNumbers,
}

/// The class in which a pending request is counted. A subscription stays pending for much longer than a transaction.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum RequestClass {
    Transaction,
    Subscription,
}

/// A request to another server that awaits its response, or a forwarded subscription.
pub enum PendingRequest {
    Forwarder(Box<Forwarder>),
    Publication(Box<Publication>),
    Probe(Box<Probe>),
    /// A request for re-entry, with the end of the response-time of its node.
    Reentry(Branch, Moment, Box<Reentry>),
}

/// An OPTIONS request that awaits its response.
pub struct Probe {
    pub branch: Branch,
    pub sent_at: Moment,
    pub until: Moment,
    /// The target, with the hops that are left to try.
    pub device: ForkTarget,
}

impl PendingRequests {
    pub fn new_leg(&mut self) -> LegId {
        let leg = self.leg_numbers.next_free(|leg| self.by_leg.contains_key(leg));
        leg.expect("`has_capacity` keeps half the legs free")
    }

    pub fn has_capacity(&self, server: ServerId, kind: RequestClass) -> bool {
        let is_full = self.by_leg.len() >= LegId::MAX_NUMBER as usize / 2;
        !is_full && self.counts.get(&(server, kind)).is_none_or(|count| *count < MAX_IN_FLIGHT)
    }

    pub fn insert(&mut self, leg: LegId, server: ServerId, pending: PendingRequest) {
        *self.counts.entry((server, pending.kind())).or_default() += 1;
        self.deadlines.extend(pending.deadline().map(|deadline| (deadline, leg)));
        self.by_leg.insert(leg, (server, pending));
    }

    /// The earliest deadline, and the leg of the request that has this deadline.
    pub fn first_deadline(&self) -> Option<(Moment, LegId)> {
        self.deadlines.first().copied()
    }

    pub fn remove(&mut self, leg: LegId) -> Option<(ServerId, PendingRequest)> {
        let (server, pending) = self.by_leg.remove(&leg)?;
        self.counts.entry((server, pending.kind())).and_modify(|count| *count -= 1);
        if let Some(deadline) = pending.deadline() {
            self.deadlines.remove(&(deadline, leg));
        }
        Some((server, pending))
    }
}

impl PendingRequest {
    fn kind(&self) -> RequestClass {
        match self {
            Self::Forwarder(forwarder) if forwarder.expires_at.is_some() => RequestClass::Subscription,
            _ => RequestClass::Transaction,
        }
    }

    /// A request without a deadline ends with its transaction.
    fn deadline(&self) -> Option<Moment> {
        match self {
            Self::Forwarder(forwarder) => forwarder.expires_at,
            Self::Probe(probe) => Some(probe.until),
            Self::Reentry(_, until, _) => Some(*until),
            Self::Publication(_) => None,
        }
    }

    /// The request that is given up at the deadline.
    pub fn timed_request(&self) -> Option<Branch> {
        match self {
            Self::Probe(probe) => Some(probe.branch),
            Self::Reentry(branch, ..) => Some(*branch),
            Self::Forwarder(_) | Self::Publication(_) => None,
        }
    }
}
