//! Who has raised an emergency, an imminent peril or an alert. Each stands until it is cancelled or lapses.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::rights::{Alarm, Scope};
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;

/// Beyond this many, a user's oldest makes way.
const MAX_FOR_ONE_USER: usize = 256;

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
    /// Those whom an ad hoc alert has found.
    pub audience: BTreeSet<Identity>,
    pub progress: Progress,
}

#[derive(Debug, Default)]
pub struct Progress {
    /// It was raised at another node, or before this start.
    pub is_hearsay: bool,
    is_cleared: AtomicBool,
    /// By user, the client IDs of the devices that know of it.
    told: Mutex<BTreeMap<Identity, Vec<Arc<str>>>>,
}

#[derive(Default)]
pub struct Emergencies {
    board: Mutex<Board>,
    /// These two spare an ordinary call and a timer the lock.
    count: AtomicUsize,
    next_lapse: AtomicU64,
}

/// Each has a number, which rises with time.
#[derive(Default)]
struct Board {
    all: BTreeMap<u64, Arc<Raised>>,
    last_number: u64,
    by_user: BTreeSet<(Identity, u64)>,
    /// Under its target, and under each of its audience.
    by_concern: BTreeSet<(Identity, u64)>,
    by_lapse: BTreeSet<(Moment, u64)>,
}

impl Raised {
    pub fn is_outstanding(&self) -> bool {
        !self.progress.is_cleared.load(Relaxed)
    }

    /// Of two that one user has raised, the later takes the place of the earlier.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.service, self.alarm, &self.target) == (other.service, other.alarm, &other.target)
    }

    /// The state of an ad hoc call does, since its group dies with it.
    pub fn lasts_only_with_its_call(&self) -> bool {
        self.scope == Scope::Adhoc && self.alarm != Alarm::Alert
    }

    /// Notes that a user's present devices know of it, and gives those that did not.
    pub fn tell(&self, user: &Identity, mut clients: Vec<Arc<str>>) -> Vec<Arc<str>> {
        let mut told = self.progress.told.lock().unwrap_or_else(PoisonError::into_inner);
        let before = told.insert(user.clone(), clients.clone()).unwrap_or_default();
        clients.retain(|client| !before.contains(client));
        clients
    }

    pub fn forget_telling(&self, user: &Identity) {
        self.progress.told.lock().unwrap_or_else(PoisonError::into_inner).remove(user);
    }
}

impl Progress {
    pub fn of_hearsay() -> Self {
        Self { is_hearsay: true, ..Self::default() }
    }
}

impl fmt::Display for Raised {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} of {} to {}", self.service, self.alarm, self.user, self.target)
    }
}

impl Emergencies {
    /// It takes the place of an earlier one like it.
    pub fn raise(&self, raised: Raised) -> Arc<Raised> {
        let (raised, mut board) = (Arc::new(raised), self.board());
        let own = Vec::from_iter(filed_under(&board.by_user, &raised.user));
        let oldest = own.first().filter(|_| own.len() >= MAX_FOR_ONE_USER);
        if let Some(&number) = own.iter().find(|number| raised.is_like(&board.all[number])).or(oldest) {
            board.remove(number);
        }
        board.insert(raised.clone());
        self.summarise(&board);
        raised
    }

    /// Clears those on a target for which `goes` holds, and gives them.
    pub fn clear(&self, service: Service, target: &Identity, goes: impl Fn(&Raised) -> bool) -> Vec<Arc<Raised>> {
        if self.count() == 0 {
            return Vec::new();
        }
        let mut board = self.board();
        let is_meant = |raised: &Raised| raised.service == service && raised.target == *target && goes(raised);
        let numbers =
            Vec::from_iter(filed_under(&board.by_concern, target).filter(|number| is_meant(&board.all[number])));
        let cleared = numbers.into_iter().filter_map(|number| board.remove(number)).collect();
        self.summarise(&board);
        cleared
    }

    pub fn take_lapsed(&self, now: Moment) -> Vec<Arc<Raised>> {
        let mut lapsed = Vec::new();
        if self.next_lapse().is_some_and(|next| next <= now) {
            let mut board = self.board();
            while let Some(&(_, number)) = board.by_lapse.first().filter(|(at, _)| *at <= now) {
                lapsed.extend(board.remove(number));
            }
            self.summarise(&board);
        }
        lapsed
    }

    pub fn next_lapse(&self) -> Option<Moment> {
        Moment::from_bits(self.next_lapse.load(Relaxed))
    }

    /// Oldest first, as in all these lists.
    pub fn on(&self, service: Service, target: &Identity) -> Vec<Arc<Raised>> {
        let mut found = self.concerning(target);
        found.retain(|raised| raised.service == service && raised.target == *target);
        found
    }

    /// A group's in-progress state.
    pub fn urgency_of(&self, service: Service, group: &Identity) -> Urgency {
        self.on(service, group).iter().map(|raised| raised.alarm.urgency()).max().unwrap_or_default()
    }

    /// Those that have it as their target or in their audience.
    pub fn concerning(&self, id: &Identity) -> Vec<Arc<Raised>> {
        self.look_up(|board| &board.by_concern, id)
    }

    pub fn raised_by(&self, user: &Identity) -> Vec<Arc<Raised>> {
        self.look_up(|board| &board.by_user, user)
    }

    pub fn all(&self) -> Vec<Arc<Raised>> {
        self.board().all.values().cloned().collect()
    }

    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    fn look_up(&self, index: fn(&Board) -> &BTreeSet<(Identity, u64)>, id: &Identity) -> Vec<Arc<Raised>> {
        if self.count() == 0 {
            return Vec::new();
        }
        let board = self.board();
        filed_under(index(&board), id).map(|number| board.all[&number].clone()).collect()
    }

    fn summarise(&self, board: &Board) {
        self.count.store(board.all.len(), Relaxed);
        self.next_lapse.store(board.by_lapse.first().map_or(0, |(at, _)| at.to_bits()), Relaxed);
    }

    fn board(&self) -> MutexGuard<'_, Board> {
        self.board.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Board {
    fn insert(&mut self, raised: Arc<Raised>) {
        self.last_number += 1;
        let number = self.last_number;
        self.by_user.insert((raised.user.clone(), number));
        self.by_concern.extend(raised.audience.iter().chain([&raised.target]).map(|id| (id.clone(), number)));
        self.by_lapse.extend(raised.lapses_at.map(|at| (at, number)));
        self.all.insert(number, raised);
    }

    fn remove(&mut self, number: u64) -> Option<Arc<Raised>> {
        let raised = self.all.remove(&number)?;
        raised.progress.is_cleared.store(true, Relaxed);
        self.by_user.remove(&(raised.user.clone(), number));
        for id in raised.audience.iter().chain([&raised.target]) {
            self.by_concern.remove(&(id.clone(), number));
        }
        if let Some(at) = raised.lapses_at {
            self.by_lapse.remove(&(at, number));
        }
        Some(raised)
    }
}

fn filed_under<'a>(index: &'a BTreeSet<(Identity, u64)>, id: &Identity) -> impl Iterator<Item = u64> + use<'a> {
    index.range((id.clone(), 0)..=(id.clone(), u64::MAX)).map(|(_, number)| *number)
}
