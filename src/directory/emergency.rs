//! Who has raised an emergency, an imminent peril or an alert. Each stands until it is cancelled or lapses. Its end is
//! then kept as a record too, until every device that knew of the alarm has been told.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::{Deliveries, Delivery};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::rights::{Alarm, Scope};
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::{RequestId, Stamp};

/// Beyond this many records, a user's oldest makes way: one that has ended, if there is any.
const MAX_FOR_ONE_USER: usize = 256;
/// An end is kept at least this long, so that a retry of the raiser's cannot bring the alarm back.
pub const END_CHECK_INTERVAL: Duration = Duration::from_secs(600);
/// After this, a device that has stayed out of reach is no longer told of an end.
const END_LIFETIME: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug)]
pub struct Raised {
    pub service: Service,
    pub alarm: Alarm,
    pub scope: Scope,
    pub user: Identity,
    /// A group, or the other party.
    pub target: Identity,
    /// Unix time.
    pub since: Duration,
    pub lapses_at: Option<Moment>,
    pub location: Option<Location>,
    /// The users of an ad hoc alert or call.
    pub audience: BTreeSet<Identity>,
    pub progress: Progress,
}

#[derive(Debug, Default)]
pub struct Progress {
    /// The record comes from another node, or from before this start.
    pub is_hearsay: bool,
    /// `Some` in the record of an end.
    pub end: Option<AlarmEnd>,
    /// That of the raiser's latest request, or 0.
    request_id: AtomicU64,
    /// When the raiser has last raised the alarm anew while the alarm stood, in Unix microseconds, or 0.
    renewed_at: AtomicU64,
    is_removed: AtomicBool,
    deliveries: Mutex<Deliveries>,
}

#[derive(Clone, Debug)]
pub struct AlarmEnd {
    /// Unix time.
    pub at: Duration,
    /// `None` if no user has cancelled the alarm.
    pub by: Option<Identity>,
}

#[derive(Default)]
pub struct Emergencies {
    board: Mutex<Board>,
    /// These three spare an ordinary call and a timer the lock.
    standing: AtomicUsize,
    records: AtomicUsize,
    next_timer: AtomicU64,
    last_stamp: AtomicU64,
}

/// Each record has a number, which rises with time.
#[derive(Default)]
struct Board {
    all: BTreeMap<u64, (Arc<Raised>, Option<Moment>)>,
    last_number: u64,
    standing: usize,
    by_user: BTreeSet<(Identity, u64)>,
    /// Under its target, and under each of its audience.
    by_concern: BTreeSet<(Identity, u64)>,
    /// When an alarm lapses, or an end is next checked.
    by_timer: BTreeSet<(Moment, u64)>,
}

impl Raised {
    pub fn is_outstanding(&self) -> bool {
        self.is_current() && self.progress.end.is_none()
    }

    /// Whether no later record has taken its place.
    pub fn is_current(&self) -> bool {
        !self.progress.is_removed.load(Relaxed)
    }

    /// Of two that one user has raised, the later takes the place of the earlier.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.service, self.alarm, &self.target) == (other.service, other.alarm, &other.target)
    }

    /// The state of an ad hoc call does, since its group dies with it.
    pub fn lasts_only_with_its_call(&self) -> bool {
        self.scope == Scope::Adhoc && self.alarm != Alarm::Alert
    }

    pub fn request_id(&self) -> Option<RequestId> {
        Some(self.progress.request_id.load(Relaxed)).filter(|id| *id != 0).map(RequestId)
    }

    /// Says whether that is a change.
    pub fn set_request_id(&self, id: Option<RequestId>) -> bool {
        id.is_some_and(|RequestId(id)| self.progress.request_id.swap(id, Relaxed) != id)
    }

    /// Unix time.
    pub fn renewed_at(&self) -> Option<Duration> {
        Some(self.progress.renewed_at.load(Relaxed)).filter(|at| *at != 0).map(Duration::from_micros)
    }

    pub fn renew(&self, unix_time: Duration) {
        self.progress.renewed_at.store(unix_time.as_micros() as u64, Relaxed);
    }

    pub fn deliveries(&self) -> MutexGuard<'_, Deliveries> {
        self.progress.deliveries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes a device's acknowledgement. Says whether its user is the first whom the alarm has reached.
    pub fn confirm(&self, user: &Identity, client: &Arc<str>) -> bool {
        let mut deliveries = self.deliveries();
        deliveries.set(user, client, Delivery::Done);
        *user != self.user && deliveries.reached.insert(user.clone()) && deliveries.reached() == 1
    }
}

impl Progress {
    pub fn of_hearsay(end: Option<AlarmEnd>) -> Self {
        Self { is_hearsay: true, end, ..Self::default() }
    }
}

impl fmt::Display for Raised {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} of {} to {}", self.service, self.alarm, self.user, self.target)
    }
}

impl Emergencies {
    /// Files a record in the place of an earlier one like it. That of a stored end has its first check in `lapses_at`.
    pub fn raise(&self, raised: Raised) -> Arc<Raised> {
        // Another node's clock may be ahead, and no statement of an alarm may seem older than the alarm.
        self.last_stamp.fetch_max(Stamp::of(raised.since).0, Relaxed);
        let mut board = self.board();
        let raised = board.file(raised);
        self.summarise(&board);
        raised
    }

    /// Clears the alarms on a target for which `goes` holds, and gives them. [`Self::keep_end`] must follow for each.
    pub fn clear(&self, service: Service, target: &Identity, goes: impl Fn(&Raised) -> bool) -> Vec<Arc<Raised>> {
        if self.count() == 0 {
            return Vec::new();
        }
        let mut board = self.board();
        let is_meant = |raised: &Raised| {
            raised.is_outstanding() && raised.service == service && raised.target == *target && goes(raised)
        };
        let numbers =
            Vec::from_iter(filed_under(&board.by_concern, target).filter(|number| is_meant(&board.all[number].0)));
        let cleared = numbers.into_iter().filter_map(|number| board.remove(number)).collect();
        self.summarise(&board);
        cleared
    }

    /// Files the end of an alarm that has been cleared. `None` if the alarm has been raised again since.
    pub fn keep_end(&self, now: Moment, cleared: &Raised, end: AlarmEnd) -> Option<Arc<Raised>> {
        let mut board = self.board();
        if board.number_like(cleared).is_some() {
            return None;
        }
        let Raised { service, alarm, scope, since, .. } = *cleared;
        let progress = Progress {
            end: Some(end),
            request_id: cleared.progress.request_id.load(Relaxed).into(),
            deliveries: cleared.deliveries().for_successor().into(),
            ..Progress::default()
        };
        let (user, target, audience) = (cleared.user.clone(), cleared.target.clone(), cleared.audience.clone());
        let lapses_at = Some(now + END_CHECK_INTERVAL);
        let ended = board.file(Raised {
            service,
            alarm,
            scope,
            user,
            target,
            since,
            lapses_at,
            location: None,
            audience,
            progress,
        });
        self.summarise(&board);
        Some(ended)
    }

    /// Gives the alarms that have reached their time limits, and the ends that need be kept no longer.
    pub fn take_lapsed(&self, now: Moment, unix_time: Duration) -> Vec<Arc<Raised>> {
        let mut lapsed = Vec::new();
        if self.next_lapse().is_none_or(|next| next > now) {
            return lapsed;
        }
        let mut board = self.board();
        while let Some(&(_, number)) = board.by_timer.first().filter(|(at, _)| *at <= now) {
            let (record, _) = &board.all[&number];
            let is_recent = record.progress.end.as_ref().is_some_and(|end| unix_time < end.at + END_LIFETIME);
            if is_recent && record.deliveries().pending_users().next().is_some() {
                board.set_timer(number, Some(now + END_CHECK_INTERVAL));
            } else {
                lapsed.extend(board.remove(number));
            }
        }
        self.summarise(&board);
        lapsed
    }

    pub fn next_lapse(&self) -> Option<Moment> {
        Moment::from_bits(self.next_timer.load(Relaxed))
    }

    /// For a statement of how things stand now. A later statement has a greater one.
    pub fn stamp(&self, unix_time: Duration) -> Stamp {
        let next = |last: u64| (last + 1).max(Stamp::of(unix_time).0);
        let (Ok(last) | Err(last)) = self.last_stamp.fetch_update(Relaxed, Relaxed, |last| Some(next(last)));
        Stamp(next(last))
    }

    /// The alarms that stand. Oldest first, as in all these lists.
    pub fn on(&self, service: Service, target: &Identity) -> Vec<Arc<Raised>> {
        let mut found = self.records_concerning(target);
        found.retain(|raised| raised.is_outstanding() && raised.service == service && raised.target == *target);
        found
    }

    /// A group's in-progress state.
    pub fn urgency_of(&self, service: Service, group: &Identity) -> Urgency {
        self.on(service, group).iter().map(|raised| raised.alarm.urgency()).max().unwrap_or_default()
    }

    /// The alarms and ends that have `id` as their target or in their audience.
    pub fn records_concerning(&self, id: &Identity) -> Vec<Arc<Raised>> {
        self.look_up(|board| &board.by_concern, id)
    }

    /// The user's alarms and their ends.
    pub fn records_of(&self, user: &Identity) -> Vec<Arc<Raised>> {
        self.look_up(|board| &board.by_user, user)
    }

    /// The record itself, or the alarm or end that has taken its place.
    pub fn current(&self, record: &Raised) -> Option<Arc<Raised>> {
        let board = self.board();
        board.number_like(record).map(|number| board.all[&number].0.clone())
    }

    /// The user's alarms that stand.
    pub fn raised_by(&self, user: &Identity) -> Vec<Arc<Raised>> {
        self.records_of(user).into_iter().filter(|raised| raised.is_outstanding()).collect()
    }

    /// The alarms that stand.
    pub fn all(&self) -> Vec<Arc<Raised>> {
        self.all_records().into_iter().filter(|raised| raised.is_outstanding()).collect()
    }

    pub fn all_records(&self) -> Vec<Arc<Raised>> {
        self.board().all.values().map(|(record, _)| record.clone()).collect()
    }

    /// Of the alarms that stand.
    pub fn count(&self) -> usize {
        self.standing.load(Relaxed)
    }

    pub fn has_records(&self) -> bool {
        self.records.load(Relaxed) > 0
    }

    /// Drops every record without a word to anyone.
    #[cfg(feature = "internals")]
    pub fn forget_all(&self) {
        let mut board = self.board();
        Vec::from_iter(board.all.keys().copied()).into_iter().for_each(|number| _ = board.remove(number));
        self.summarise(&board);
    }

    fn look_up(&self, index: fn(&Board) -> &BTreeSet<(Identity, u64)>, id: &Identity) -> Vec<Arc<Raised>> {
        if !self.has_records() {
            return Vec::new();
        }
        let board = self.board();
        filed_under(index(&board), id).map(|number| board.all[&number].0.clone()).collect()
    }

    fn summarise(&self, board: &Board) {
        self.standing.store(board.standing, Relaxed);
        self.records.store(board.all.len(), Relaxed);
        self.next_timer.store(board.by_timer.first().map_or(0, |(at, _)| at.to_bits()), Relaxed);
    }

    fn board(&self) -> MutexGuard<'_, Board> {
        self.board.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Board {
    fn file(&mut self, mut raised: Raised) -> Arc<Raised> {
        let own = Vec::from_iter(filed_under(&self.by_user, &raised.user));
        if let Some(former) = self.number_like(&raised).and_then(|number| self.remove(number)) {
            raised.progress.deliveries = former.deliveries().for_successor().into();
        } else if own.len() >= MAX_FOR_ONE_USER {
            self.remove(*own.iter().find(|number| !self.all[number].0.is_outstanding()).unwrap_or(&own[0]));
        }
        self.last_number += 1;
        let (number, raised) = (self.last_number, Arc::new(raised));
        self.standing += usize::from(raised.is_outstanding());
        self.by_user.insert((raised.user.clone(), number));
        self.by_concern.extend(raised.audience.iter().chain([&raised.target]).map(|id| (id.clone(), number)));
        self.all.insert(number, (raised.clone(), None));
        self.set_timer(number, raised.lapses_at);
        raised
    }

    fn remove(&mut self, number: u64) -> Option<Arc<Raised>> {
        self.set_timer(number, None);
        let (raised, _) = self.all.remove(&number)?;
        self.standing -= usize::from(raised.is_outstanding());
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

    fn number_like(&self, record: &Raised) -> Option<u64> {
        filed_under(&self.by_user, &record.user).find(|number| record.is_like(&self.all[number].0))
    }
}

fn filed_under<'a>(index: &'a BTreeSet<(Identity, u64)>, id: &Identity) -> impl Iterator<Item = u64> + use<'a> {
    index.range((id.clone(), 0)..=(id.clone(), u64::MAX)).map(|(_, number)| *number)
}
