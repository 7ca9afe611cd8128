//! What all the shards and workers of one server share.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use dashmap::{DashMap, DashSet};
use foldhash::HashMap;
use foldhash::quality::FixedState;
use rand::RngExt;
use rand::rngs::StdRng;
use tokio::sync::{oneshot, watch};

use super::lost_calls::LostCalls;
use super::memory::MemoryUse;
use super::overload::Overload;
use super::rate::RequestRate;
use super::registry::{Handle, Registry};
use super::room::Rank;
use crate::call::ParticipantStatus;
use crate::config::{Config, Limits};
use crate::directory::{CallRules, Directory, Live, NodeTime};
use crate::leg::Input;
use crate::observe::{CallId, Counter, Counters, Observer, Story};
use crate::outbound::pcf::Pcf;
use crate::procedure::pre_established::{SessionHandle, SessionHandles};
use crate::procedure::{DeviceScope, RequestContext};
use crate::relay::{Owner, Relay, Report};
use crate::settings::Settings;
use crate::sip::Leg;
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::service::Service;

/// The way to a call's actor.
pub trait Mailbox: Send + Sync {
    fn post(&self, input: Input);

    /// For inputs that a peer can cause at will. Says whether there was room.
    fn offer(&self, input: Input, limit: u32) -> bool;

    /// A call that has ended drops it.
    fn inquire(&self, _: Inquiry) {}
}

/// Asks a call who is in it.
pub struct Inquiry {
    pub limit: usize,
    pub answer: oneshot::Sender<(Vec<ParticipantStatus>, usize)>,
}

pub struct Entry {
    pub shard: usize,
    pub is_group: bool,
    /// That of a pre-established session, which is no call.
    pub session_handle: Option<Arc<SessionHandle>>,
    pub rank: Rank,
    /// `None` for a pre-established session.
    pub story: Option<Arc<Story>>,
    pub mailbox: Box<dyn Mailbox>,
    /// [`Input::AnyChanged`] is in the mailbox.
    pub has_missed_changes: AtomicBool,
}

impl Entry {
    /// Every member of a group may answer one message at the same moment.
    pub fn offer(&self, input: Input) -> bool {
        self.mailbox.offer(input, if self.is_group { 4 * CallRules::MAX_PARTICIPANTS as u32 } else { 64 })
    }

    /// A change for which there is no room is not lost: the call then looks at every member.
    pub fn tell_of_change(&self, user: &Identity) {
        if !self.offer(Input::Changed(user.clone())) && !self.has_missed_changes.swap(true, SeqCst) {
            self.mailbox.post(Input::AnyChanged);
        }
    }
}

pub type Calls = Registry<Entry>;

impl Calls {
    /// It is dropped if the call has ended.
    pub(super) fn post(&self, call: Handle, input: Input) {
        self.read(call, |entry| {
            if let Some(entry) = entry {
                entry.mailbox.post(input);
            }
        });
    }
}

pub struct Node {
    /// Tells this start from every other.
    epoch: u32,
    /// By number, those of the calls that began before it.
    pub(super) epochs: HashMap<u64, u32>,
    pub saves_calls: bool,
    pub shards: Shards,
    pub settings: Settings,
    pub limits: Limits,
    /// A reload swaps it whole.
    pub(super) directory: Arc<ArcSwap<Directory>>,
    pub session_handles: SessionHandles,
    pub request_rate: RequestRate,
    /// Unix time. It is asked each time, since the host's clock may be set while we run.
    pub wall_clock: fn(Moment) -> Duration,
    pub relay: Relay,
    pub pcf: Option<Pcf>,
    pub calls: Arc<Calls>,
    /// A hash of the Call-ID and From tag of the first request of each two-sided call and pre-established session.
    pub invites: DashSet<u64>,
    /// The running call of each group.
    pub group_calls: DashMap<(Service, Identity), Handle>,
    pub calls_with_criteria: DashSet<Handle>,
    pub counters: Arc<Counters>,
    pub observer: Arc<Observer>,
    pub has_resumed: AtomicBool,
    /// Another process has taken this node's name in the store, and its calls with it.
    pub is_replaced: watch::Sender<bool>,
    /// It takes only urgent calls.
    pub is_draining: AtomicBool,
    /// It takes none.
    pub is_stopping: AtomicBool,
    /// It leaves its calls to the next process.
    pub is_suspending: AtomicBool,
    /// How many have been saved for that.
    pub suspended: AtomicUsize,
    pub(super) overload: Overload,
    pub memory: MemoryUse,
    pub(super) lost_calls: LostCalls,
    last_refusal: AtomicU32,
}

impl Node {
    pub fn new(
        config: Config,
        calls: Arc<Calls>,
        relay: Relay,
        counters: Arc<Counters>,
        wall_clock: fn(Moment) -> Duration,
        random: &mut StdRng,
    ) -> Self {
        let observer =
            Observer::new(counters.clone(), config.operation.records.is_some(), config.operation.hep.is_some());
        let hasher = FixedState::with_seed(random.random());
        let epoch = random.random();
        let live = Live::new(&random.random()).into();
        let directory = Directory::new(config.users, |_| false, config.groups, config.aliases, config.partners, live);
        Self {
            epoch,
            shards: Shards { count: config.threads.shards, hasher, inherited: HashMap::default() },
            epochs: HashMap::default(),
            saves_calls: false,
            is_suspending: AtomicBool::new(false),
            suspended: AtomicUsize::new(0),
            directory: ArcSwap::from_pointee(directory).into(),
            request_rate: RequestRate::new(config.limits.requests_a_second, random.random()),
            session_handles: SessionHandles::default(),
            wall_clock,
            settings: config.settings,
            limits: config.limits,
            relay,
            pcf: None,
            calls,
            invites: DashSet::new(),
            group_calls: DashMap::new(),
            calls_with_criteria: DashSet::new(),
            counters,
            observer: observer.into(),
            has_resumed: AtomicBool::new(false),
            is_replaced: watch::Sender::new(false),
            is_draining: AtomicBool::new(false),
            overload: Overload::default(),
            memory: MemoryUse::default(),
            lost_calls: LostCalls::default(),
            last_refusal: AtomicU32::new(0),
            is_stopping: AtomicBool::new(false),
        }
    }

    pub fn directory(&self) -> Guard<Arc<Directory>> {
        self.directory.load()
    }

    pub fn request_context<'a>(
        &'a self,
        directory: &'a Directory,
        now: Moment,
        random: &'a mut StdRng,
    ) -> RequestContext<'a> {
        RequestContext {
            now,
            unix_time: (self.wall_clock)(now),
            random,
            directory,
            session_handles: &self.session_handles,
            settings: &self.settings,
            proven: None,
            readmitted: None,
            uploads: Vec::new(),
            device_scope: DeviceScope::Cluster,
        }
    }

    pub(super) fn time(&self, moment: Moment) -> NodeTime {
        NodeTime { epoch: self.epoch, moment }
    }

    pub fn id_of(&self, call: Handle) -> CallId {
        let number = call.to_bits();
        CallId { epoch: self.epochs.get(&number).copied().unwrap_or(self.epoch), number }
    }

    /// `None` for one of another start that has not been resumed.
    pub fn handle_of(&self, id: CallId) -> Option<Handle> {
        Some(Handle::from_bits(id.number)).filter(|call| self.id_of(*call) == id)
    }

    /// Whether an earlier process has had the call, and this one has not taken it up.
    pub(super) fn has_lost(&self, id: CallId) -> bool {
        id.epoch != self.epoch && self.handle_of(id).is_none_or(|call| self.calls.read(call, |entry| entry.is_none()))
    }

    pub(super) fn key_of_invite(&self, call_id: &str, from_tag: &str) -> u64 {
        self.shards.hasher.hash_one((call_id, from_tag))
    }

    pub(super) fn name_refusal(&self) -> Handle {
        Handle::of_refusal(self.last_refusal.fetch_add(1, Relaxed))
    }

    /// Of a call that runs, or that is still remembered.
    pub fn story_of(&self, call: Handle) -> Option<Arc<Story>> {
        self.calls.read(call, |entry| entry?.story.clone()).or_else(|| self.observer.history.find(call.to_bits()))
    }

    /// The call that has a pre-established session or had it last, and the leg there.
    pub fn borrower_of(&self, session: Handle) -> Option<(Arc<Story>, Leg)> {
        let (number, leg) = self.calls.read(session, |entry| entry?.session_handle.as_ref()?.last_call())?;
        Some((self.story_of(Handle::from_bits(number))?, leg))
    }

    /// The registry holds the pre-established sessions too.
    pub fn active_calls(&self) -> usize {
        self.calls.count().saturating_sub(self.session_handles.count())
    }

    pub async fn wait_until_replaced(&self) {
        let _ = self.is_replaced.subscribe().wait_for(|is_replaced| *is_replaced).await;
    }

    pub fn post(&self, call: Handle, input: Input) {
        self.calls.post(call, input);
    }
}

/// Messages go to a shard by Call-ID: behind an IMS core they all come from one address.
pub struct Shards {
    pub count: usize,
    pub hasher: FixedState,
    /// By the hash of their Call-IDs, the resumed dialogs that the hash would lead to another shard.
    inherited: HashMap<u64, u16>,
}

impl Shards {
    /// For a Call-ID, or for the ID of a user or a group that one shard alone is to act on.
    pub fn of(&self, key: &str) -> usize {
        let hash = self.hasher.hash_one(key);
        self.inherited.get(&hash).map_or((hash % self.count as u64) as usize, |shard| usize::from(*shard))
    }

    /// Makes the messages of a resumed dialog go to `shard`.
    pub(super) fn assign(&mut self, call_id: &str, shard: usize) {
        if self.of(call_id) != shard {
            self.inherited.insert(self.hasher.hash_one(call_id), shard as u16);
        }
    }
}

/// Passes what a relay worker has seen to the call's actor.
pub fn report_media(calls: &Calls, counters: &Counters, Owner { call, leg, .. }: Owner, report: Report<'_>) {
    let input = match report {
        Report::Control(datagram) => Input::Control(leg, datagram.to_vec()),
        Report::Latched => Input::Latched(leg),
        Report::UnpermittedMedia => Input::UnpermittedMedia(leg),
        Report::KeyFrameRequest(ssrc) => Input::KeyFrameRequest(leg, ssrc),
    };
    if calls.read(Handle::from_bits(call), |entry| entry.is_some_and(|entry| !entry.offer(input))) {
        counters.count(Counter::DroppedControlFlood);
    }
}
