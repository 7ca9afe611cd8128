//! The state that all shards and relay workers of one server share.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use dashmap::{DashMap, DashSet};
use foldhash::HashMap;
use foldhash::quality::FixedState;
use rand::RngExt;
use rand::rngs::StdRng;
use tokio::sync::watch;

pub use super::call_entry::{CallEntry, CallRegistry, Mailbox, ParticipantQuery, post_media_event};
use super::call_registry::CallHandle;
use super::lost_calls::LostCalls;
use super::memory::MemoryGauge;
use super::overload::Overload;
use super::rate_limit::RateLimiter;
use crate::config::{Config, Limits};
use crate::counters::Counters;
use crate::directory::{Directory, NodeTime};
use crate::external::pcf::Pcf;
use crate::leg::Input;
use crate::observe::{CallTrace, CallTraceId, Observer};
use crate::procedure::SessionHandles;
use crate::procedure_settings::Settings;
use crate::relay::Relay;
use crate::sip::LegId;
use crate::state::RuntimeState;
use crate::time::Moment;
use crate::wire::{Identity, Service};

/// The shared state of one server process: its settings, its directory, the registry of its calls, and its load.
pub struct Node {
    /// A random number that distinguishes this process from every other start.
    epoch: u32,
    /// The epochs of the calls that began in an earlier process, by call number.
    pub(super) resumed_epochs: HashMap<u64, u32>,
    pub saves_calls: bool,
    pub shards: ShardMap,
    pub settings: Settings,
    pub limits: Limits,
    /// A reload or an edit replaces the whole directory.
    pub(super) directory: Arc<ArcSwap<Directory>>,
    pub state: Arc<RuntimeState>,
    pub session_handles: SessionHandles,
    pub request_rate: RateLimiter,
    /// Converts a moment to Unix time. The function is called each time, because the host's clock may be set while the
    /// server runs.
    pub wall_clock: fn(Moment) -> Duration,
    pub relay: Relay,
    pub pcf: Option<Pcf>,
    pub calls: Arc<CallRegistry>,
    /// For each two-sided call and pre-established session, a hash of the Call-ID and From tag of its first request.
    /// The set detects merged requests (RFC 3261 8.2.2.2).
    pub invite_keys: DashSet<u64>,
    /// The running call of each group.
    pub group_calls: DashMap<GroupCallKey, CallHandle>,
    /// The ad hoc group calls that select their participants by criteria.
    pub calls_with_criteria: DashSet<CallHandle>,
    pub counters: Arc<Counters>,
    pub observer: Arc<Observer>,
    /// All shards have resumed their saved calls.
    pub has_resumed: AtomicBool,
    /// Another process has taken over this node's name in the store, and the node's calls with it.
    pub is_replaced: watch::Sender<bool>,
    /// The server admits only urgent calls. This flag stays set while the server stops or suspends.
    pub is_draining: AtomicBool,
    /// The server admits no calls.
    pub is_stopping: AtomicBool,
    /// When the server stops, it saves its calls for the next process instead of ending them.
    pub is_suspending: AtomicBool,
    /// The number of calls and pre-established sessions that have been saved for the next process.
    pub suspended_calls: AtomicUsize,
    pub(super) overload: Overload,
    pub memory: MemoryGauge,
    pub(super) lost_calls: LostCalls,
    /// The counter from which refused requests get their IDs.
    next_refusal_number: AtomicU32,
}

/// The key of a group's call. A group has at most one call of each service.
pub type GroupCallKey = (Service, Identity);

impl Node {
    pub fn new(
        config: Config,
        calls: Arc<CallRegistry>,
        relay: Relay,
        counters: Arc<Counters>,
        wall_clock: fn(Moment) -> Duration,
        random: &mut StdRng,
    ) -> Self {
        let observer = Observer::new(counters.clone(), config.operation.exports());
        let hasher = FixedState::with_seed(random.random());
        let epoch = random.random();
        let state = Arc::new(RuntimeState::new(&random.random()));
        let directory = Directory::new(config.users, |_| false, config.groups, config.aliases, config.partners);
        Self {
            epoch,
            shards: ShardMap { count: config.threads.shards, hasher, resumed_dialogs: HashMap::default() },
            resumed_epochs: HashMap::default(),
            saves_calls: false,
            is_suspending: AtomicBool::new(false),
            suspended_calls: AtomicUsize::new(0),
            directory: ArcSwap::from_pointee(directory).into(),
            state,
            request_rate: RateLimiter::new(config.limits.requests_per_second, random.random()),
            session_handles: SessionHandles::default(),
            wall_clock,
            settings: config.settings,
            limits: config.limits,
            relay,
            pcf: None,
            calls,
            invite_keys: DashSet::new(),
            group_calls: DashMap::new(),
            calls_with_criteria: DashSet::new(),
            counters,
            observer: observer.into(),
            has_resumed: AtomicBool::new(false),
            is_replaced: watch::Sender::new(false),
            is_draining: AtomicBool::new(false),
            overload: Overload::default(),
            memory: MemoryGauge::default(),
            lost_calls: LostCalls::default(),
            next_refusal_number: AtomicU32::new(0),
            is_stopping: AtomicBool::new(false),
        }
    }

    pub fn directory(&self) -> Guard<Arc<Directory>> {
        self.directory.load()
    }

    pub(super) fn time(&self, moment: Moment) -> NodeTime {
        NodeTime { epoch: self.epoch, moment }
    }

    pub fn id_of(&self, call: CallHandle) -> CallTraceId {
        let number = call.to_bits();
        CallTraceId { epoch: self.resumed_epochs.get(&number).copied().unwrap_or(self.epoch), number }
    }

    /// Returns `None` for a call of an earlier process that has not been resumed.
    pub fn handle_of(&self, id: CallTraceId) -> Option<CallHandle> {
        Some(CallHandle::from_bits(id.number)).filter(|call| self.id_of(*call) == id)
    }

    /// Whether the call belonged to an earlier process, and is not running in this process.
    pub(super) fn is_lost_call(&self, id: CallTraceId) -> bool {
        id.epoch != self.epoch && self.handle_of(id).is_none_or(|call| self.calls.read(call, |entry| entry.is_none()))
    }

    pub(super) fn key_of_invite(&self, call_id: &str, from_tag: &str) -> u64 {
        self.shards.hasher.hash_one((call_id, from_tag))
    }

    /// Returns a new handle for the trace of a refused request.
    pub(super) fn new_refusal_handle(&self) -> CallHandle {
        CallHandle::of_refusal(self.next_refusal_number.fetch_add(1, Relaxed))
    }

    /// Returns the trace of a call that is running, or that is still in the history.
    pub fn trace_of(&self, call: CallHandle) -> Option<Arc<CallTrace>> {
        self.calls.read(call, |entry| entry?.trace.clone()).or_else(|| self.observer.history.find(call.to_bits()))
    }

    /// Returns the trace of the call that uses a pre-established session or used it last, and the session's leg in that
    /// call.
    pub fn last_call_on_session(&self, session: CallHandle) -> Option<(Arc<CallTrace>, LegId)> {
        let last = self.calls.read(session, |entry| entry?.session_handle.as_ref()?.last_call())?;
        Some((self.trace_of(CallHandle::from_bits(last.call))?, last.leg))
    }

    /// Returns the group's running call of one service.
    pub(super) fn group_call(&self, service: Service, group: &Identity) -> Option<CallHandle> {
        self.group_calls.get(&(service, group.clone())).map(|call| *call)
    }

    /// Returns the group's running calls of all services.
    pub(super) fn calls_of_group(&self, group: &Identity) -> impl Iterator<Item = CallHandle> {
        Service::ALL.into_iter().filter_map(move |service| self.group_call(service, group))
    }

    /// The number of calls. The registry also holds the pre-established sessions, which are not counted.
    pub fn active_calls(&self) -> usize {
        self.calls.count().saturating_sub(self.session_handles.count())
    }

    pub async fn wait_until_replaced(&self) {
        let _ = self.is_replaced.subscribe().wait_for(|is_replaced| *is_replaced).await;
    }

    pub fn post(&self, call: CallHandle, input: Input) {
        self.calls.post(call, input);
    }
}

/// The mapping of messages to shards. Messages go to a shard by Call-ID, because behind an IMS core they all come from
/// one address.
pub struct ShardMap {
    pub count: usize,
    pub hasher: FixedState,
    /// The shards of the resumed dialogs that the hash would lead elsewhere, by the hash of the Call-ID.
    resumed_dialogs: HashMap<u64, u16>,
}

impl ShardMap {
    /// Returns the shard of a Call-ID. Also returns the one shard that acts on a user or a group, given the user's or
    /// the group's ID.
    pub fn of(&self, key: &str) -> usize {
        let hash = self.hasher.hash_one(key);
        self.resumed_dialogs.get(&hash).map_or((hash % self.count as u64) as usize, |shard| usize::from(*shard))
    }

    /// Makes the messages of a resumed dialog go to `shard`.
    pub(super) fn assign(&mut self, call_id: &str, shard: usize) {
        if self.of(call_id) != shard {
            self.resumed_dialogs.insert(self.hasher.hash_one(call_id), shard as u16);
        }
    }
}
