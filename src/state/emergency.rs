//! The emergency states: the emergencies, imminent perils and emergency alerts that users have raised.
//!
//! A state is outstanding until it is cancelled or expires. A record of the state's end then replaces the state's
//! record, and is kept until every device that knew of the state has been notified.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::{Deliveries, DeliveryState};
use crate::time::Moment;
use crate::wire::xml::{RequestId, StatementTime};
use crate::wire::{EmergencyKind, EmergencyScope, Identity, Location, Service, Urgency};

/// The most records of one user. A further record replaces the user's oldest record of an end, or else the user's
/// oldest record.
const MAX_FOR_ONE_USER: usize = 256;
/// The time between checks whether the record of an end is still needed. The record is kept at least this long, so that
/// a retry by the originator cannot bring the state back.
pub const END_CHECK_INTERVAL: Duration = Duration::from_secs(600);
/// After this time, a device that has stayed unreachable is no longer notified of an end.
const END_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// The record of one emergency, imminent peril or emergency alert, or the record of its end.
#[derive(Debug)]
pub struct EmergencyState {
    pub service: Service,
    pub kind: EmergencyKind,
    pub scope: EmergencyScope,
    /// The originator.
    pub user: Identity,
    /// The group, or the other party of a private call or alert.
    pub target: Identity,
    /// When the state was raised, in Unix time.
    pub since: Duration,
    /// When the state expires. For the record of an end, when the record is first checked.
    pub expires_at: Option<Moment>,
    pub location: Option<Location>,
    /// The users of an ad hoc alert or an ad hoc call.
    pub audience: BTreeSet<Identity>,
    pub progress: EmergencyProgress,
}

/// The origin of a record, and the parts of the record that change while it is shared.
#[derive(Debug, Default)]
pub struct EmergencyProgress {
    /// The record comes from another node, or from an earlier process.
    pub is_from_store: bool,
    /// `Some` if this is the record of an end.
    pub end: Option<EmergencyEnd>,
    /// The ID of the originator's latest request, or 0.
    request_id: AtomicU64,
    /// When the originator last raised the outstanding state again, in Unix microseconds, or 0.
    renewed_at: AtomicU64,
    is_removed: AtomicBool,
    deliveries: Mutex<Deliveries>,
}

/// The end of an emergency state.
#[derive(Clone, Debug)]
pub struct EmergencyEnd {
    /// When the state ended, in Unix time.
    pub at: Duration,
    /// The user who cancelled the state. `None` if the state ended in another way.
    pub by: Option<Identity>,
}

/// All emergency records of a node.
#[derive(Default)]
pub struct Emergencies {
    index: Mutex<EmergencyIndex>,
    /// This field and the next two mirror the index, so that an ordinary call or a timer need not take the lock.
    outstanding: AtomicUsize,
    records: AtomicUsize,
    next_timer: AtomicU64,
    /// The latest result of [`Self::next_statement_time`].
    last_statement_time: AtomicU64,
}

/// The numbers of records, each filed under a user or a group.
type NumbersById = BTreeSet<(Identity, u64)>;

/// The records and their indexes. Each record has a number, and a later record has a higher number.
#[derive(Default)]
struct EmergencyIndex {
    /// Each record by its number, with the record's key in `by_timer`.
    all: BTreeMap<u64, (Arc<EmergencyState>, Option<Moment>)>,
    last_number: u64,
    outstanding: usize,
    by_user: NumbersById,
    /// Each record under its target, and under each user of its audience.
    by_concern: NumbersById,
    /// Each record by the moment at which the state expires, or at which the end is next checked.
    by_timer: BTreeSet<(Moment, u64)>,
}

impl EmergencyState {
    /// Whether the state is still in force.
    pub fn is_outstanding(&self) -> bool {
        self.is_current() && self.progress.end.is_none()
    }

    /// Whether the record has been neither removed nor replaced by a later record.
    pub fn is_current(&self) -> bool {
        !self.progress.is_removed.load(Relaxed)
    }

    /// Whether two records of one user have the same service, kind and target. The later of two such records replaces
    /// the earlier.
    pub fn has_same_subject(&self, other: &Self) -> bool {
        (self.service, self.kind, &self.target) == (other.service, other.kind, &other.target)
    }

    /// Whether this is the emergency state or the imminent peril state of a group, and not an alert or a private state.
    pub fn is_group_state(&self) -> bool {
        self.kind != EmergencyKind::Alert && self.scope != EmergencyScope::Private
    }

    /// Whether the state ends with its call. That is true for the state of an ad hoc call, because the ad hoc group
    /// ends with the call.
    pub fn lasts_only_with_its_call(&self) -> bool {
        self.scope == EmergencyScope::Adhoc && self.kind != EmergencyKind::Alert
    }

    pub fn request_id(&self) -> Option<RequestId> {
        Some(self.progress.request_id.load(Relaxed)).filter(|id| *id != 0).map(RequestId)
    }

    /// Records the ID of the originator's latest request. Returns whether the ID has changed.
    pub fn set_request_id(&self, id: Option<RequestId>) -> bool {
        id.is_some_and(|RequestId(id)| self.progress.request_id.swap(id, Relaxed) != id)
    }

    /// When the originator last raised the outstanding state again, in Unix time.
    pub fn renewed_at(&self) -> Option<Duration> {
        Some(self.progress.renewed_at.load(Relaxed)).filter(|at| *at != 0).map(Duration::from_micros)
    }

    pub fn renew(&self, unix_time: Duration) {
        self.progress.renewed_at.store(unix_time.as_micros() as u64, Relaxed);
    }

    pub fn deliveries(&self) -> MutexGuard<'_, Deliveries> {
        self.progress.deliveries.lock()
    }

    /// Records a device's acknowledgement. Returns whether the device's user is the first, apart from the originator,
    /// whom the record has reached.
    pub fn record_acknowledgement(&self, user: &Identity, client: &Arc<str>) -> bool {
        let mut deliveries = self.deliveries();
        deliveries.set(user, client, DeliveryState::Done);
        *user != self.user && deliveries.reached.insert(user.clone()) && deliveries.reached() == 1
    }
}

impl EmergencyProgress {
    /// Returns the progress of a record that comes from another node or from an earlier process.
    pub fn from_store(end: Option<EmergencyEnd>) -> Self {
        Self { is_from_store: true, end, ..Self::default() }
    }
}

impl fmt::Display for EmergencyState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} of {} to {}", self.service, self.kind, self.user, self.target)
    }
}

impl Emergencies {
    /// Inserts a record, replacing any earlier record with the same subject. For the stored record of an end,
    /// `expires_at` is the time of the first check.
    pub fn raise(&self, raised: EmergencyState) -> Arc<EmergencyState> {
        // Another node's clock may be ahead of ours, and no statement about a state may seem older than the state
        // itself.
        self.last_statement_time.fetch_max(StatementTime::of(raised.since).0, Relaxed);
        let mut index = self.index.lock();
        let raised = index.insert(raised);
        self.publish_counts(&index);
        raised
    }

    /// Removes and returns the outstanding states on a target for which `should_clear` returns true. The caller must
    /// call [`Self::record_end`] for each of them.
    pub fn clear(
        &self,
        service: Service,
        target: &Identity,
        should_clear: impl Fn(&EmergencyState) -> bool,
    ) -> Vec<Arc<EmergencyState>> {
        if self.count() == 0 {
            return Vec::new();
        }
        let is_meant = |raised: &EmergencyState| {
            raised.is_outstanding() && raised.service == service && raised.target == *target && should_clear(raised)
        };
        let mut index = self.index.lock();
        let numbers =
            Vec::from_iter(numbers_under(&index.by_concern, target).filter(|number| is_meant(&index.all[number].0)));
        let cleared = numbers.into_iter().filter_map(|number| index.remove(number)).collect();
        self.publish_counts(&index);
        cleared
    }

    /// Inserts the record of the end of a cleared state. Returns `None` if the state has been raised again in the
    /// meantime.
    pub fn record_end(&self, now: Moment, cleared: &EmergencyState, end: EmergencyEnd) -> Option<Arc<EmergencyState>> {
        let mut index = self.index.lock();
        if index.number_with_same_subject(cleared).is_some() {
            return None;
        }
        let progress = EmergencyProgress {
            end: Some(end),
            request_id: cleared.progress.request_id.load(Relaxed).into(),
            deliveries: cleared.deliveries().for_successor().into(),
            ..EmergencyProgress::default()
        };
        let (user, target, audience) = (cleared.user.clone(), cleared.target.clone(), cleared.audience.clone());
        let expires_at = Some(now + END_CHECK_INTERVAL);
        let ended =
            index.insert(EmergencyState { user, target, audience, expires_at, location: None, progress, ..*cleared });
        self.publish_counts(&index);
        Some(ended)
    }

    /// Removes and returns the states that have expired, and the records of ends that are no longer needed.
    pub fn take_expired(&self, now: Moment, unix_time: Duration) -> Vec<Arc<EmergencyState>> {
        let mut expired = Vec::new();
        if self.next_expiry().is_none_or(|next| next > now) {
            return expired;
        }
        let mut index = self.index.lock();
        while let Some(&(_, number)) = index.by_timer.first().filter(|(at, _)| *at <= now) {
            let (record, _) = &index.all[&number];
            let is_recent = record.progress.end.as_ref().is_some_and(|end| unix_time < end.at + END_LIFETIME);
            if is_recent && record.deliveries().pending_users().next().is_some() {
                index.set_timer(number, Some(now + END_CHECK_INTERVAL));
            } else {
                expired.extend(index.remove(number));
            }
        }
        self.publish_counts(&index);
        expired
    }

    pub fn next_expiry(&self) -> Option<Moment> {
        Moment::from_bits(self.next_timer.load(Relaxed))
    }

    /// Returns the timestamp for a statement of the current emergency states. Each call returns a later timestamp than
    /// the call before.
    pub fn next_statement_time(&self, unix_time: Duration) -> StatementTime {
        let next = |last: u64| (last + 1).max(StatementTime::of(unix_time).0);
        let (Ok(last) | Err(last)) = self.last_statement_time.fetch_update(Relaxed, Relaxed, |last| Some(next(last)));
        StatementTime(next(last))
    }

    /// Returns the outstanding states on a target. Like all lists here, the result has the oldest record first.
    pub fn outstanding_on(&self, service: Service, target: &Identity) -> Vec<Arc<EmergencyState>> {
        let mut found = self.records_concerning(target);
        found.retain(|raised| raised.is_outstanding() && raised.service == service && raised.target == *target);
        found
    }

    /// Returns a group's in-progress emergency state or imminent peril state, as an urgency.
    pub fn urgency_of(&self, service: Service, group: &Identity) -> Urgency {
        self.outstanding_on(service, group).iter().map(|raised| raised.kind.urgency()).max().unwrap_or_default()
    }

    /// Returns the states and ends that have `id` as their target or in their audience.
    pub fn records_concerning(&self, id: &Identity) -> Vec<Arc<EmergencyState>> {
        self.look_up(|index| &index.by_concern, id)
    }

    /// Returns the states that a user has raised, and their ends.
    pub fn records_of(&self, user: &Identity) -> Vec<Arc<EmergencyState>> {
        self.look_up(|index| &index.by_user, user)
    }

    /// Returns the record itself, or the state or end that has replaced the record.
    pub fn current(&self, record: &EmergencyState) -> Option<Arc<EmergencyState>> {
        let index = self.index.lock();
        index.number_with_same_subject(record).map(|number| index.all[&number].0.clone())
    }

    /// Returns the outstanding states that a user has raised.
    pub fn raised_by(&self, user: &Identity) -> Vec<Arc<EmergencyState>> {
        self.records_of(user).into_iter().filter(|raised| raised.is_outstanding()).collect()
    }

    /// Returns all outstanding states.
    pub fn all_outstanding(&self) -> Vec<Arc<EmergencyState>> {
        self.all_records().into_iter().filter(|raised| raised.is_outstanding()).collect()
    }

    pub fn all_records(&self) -> Vec<Arc<EmergencyState>> {
        self.index.lock().all.values().map(|(record, _)| record.clone()).collect()
    }

    /// The number of outstanding states.
    pub fn count(&self) -> usize {
        self.outstanding.load(Relaxed)
    }

    pub fn has_records(&self) -> bool {
        self.records.load(Relaxed) > 0
    }

    /// Drops every record, without notifying anyone.
    #[cfg(feature = "internals")]
    pub fn forget_all(&self) {
        let mut index = self.index.lock();
        Vec::from_iter(index.all.keys().copied()).into_iter().for_each(|number| _ = index.remove(number));
        self.publish_counts(&index);
    }

    fn look_up(&self, table: fn(&EmergencyIndex) -> &NumbersById, id: &Identity) -> Vec<Arc<EmergencyState>> {
        if !self.has_records() {
            return Vec::new();
        }
        let index = self.index.lock();
        numbers_under(table(&index), id).map(|number| index.all[&number].0.clone()).collect()
    }

    /// Copies the index's counts and its next timer to the fields that are read without the lock.
    fn publish_counts(&self, index: &EmergencyIndex) {
        self.outstanding.store(index.outstanding, Relaxed);
        self.records.store(index.all.len(), Relaxed);
        self.next_timer.store(index.by_timer.first().map_or(0, |(at, _)| at.to_bits()), Relaxed);
    }
}

impl EmergencyIndex {
    fn insert(&mut self, mut raised: EmergencyState) -> Arc<EmergencyState> {
        let of_user = Vec::from_iter(numbers_under(&self.by_user, &raised.user));
        if let Some(former) = self.number_with_same_subject(&raised).and_then(|number| self.remove(number)) {
            raised.progress.deliveries = former.deliveries().for_successor().into();
        } else if of_user.len() >= MAX_FOR_ONE_USER {
            self.remove(*of_user.iter().find(|number| !self.all[number].0.is_outstanding()).unwrap_or(&of_user[0]));
        }
        self.last_number += 1;
        let (number, raised) = (self.last_number, Arc::new(raised));
        self.outstanding += usize::from(raised.is_outstanding());
        self.by_user.insert((raised.user.clone(), number));
        self.by_concern.extend(raised.audience.iter().chain([&raised.target]).map(|id| (id.clone(), number)));
        self.all.insert(number, (raised.clone(), None));
        self.set_timer(number, raised.expires_at);
        raised
    }

    fn remove(&mut self, number: u64) -> Option<Arc<EmergencyState>> {
        self.set_timer(number, None);
        let (raised, _) = self.all.remove(&number)?;
        self.outstanding -= usize::from(raised.is_outstanding());
        raised.progress.is_removed.store(true, Relaxed);
        self.by_user.remove(&(raised.user.clone(), number));
        for id in raised.audience.iter().chain([&raised.target]) {
            self.by_concern.remove(&(id.clone(), number));
        }
        Some(raised)
    }

    fn set_timer(&mut self, number: u64, at: Option<Moment>) {
        let Some((_, timer)) = self.all.get_mut(&number) else { return };
        if let Some(former) = std::mem::replace(timer, at) {
            self.by_timer.remove(&(former, number));
        }
        self.by_timer.extend(at.map(|at| (at, number)));
    }

    fn number_with_same_subject(&self, record: &EmergencyState) -> Option<u64> {
        numbers_under(&self.by_user, &record.user).find(|number| record.has_same_subject(&self.all[number].0))
    }
}

fn numbers_under<'a>(table: &'a NumbersById, id: &Identity) -> impl Iterator<Item = u64> + use<'a> {
    table.range((id.clone(), 0)..=(id.clone(), u64::MAX)).map(|(_, number)| *number)
}
