//! What all the shards and workers of one server share.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use dashmap::{DashMap, DashSet};
use foldhash::quality::FixedState;
use rand::RngExt;
use rand::rngs::StdRng;

use super::rate::RequestRate;
use super::registry::{Handle, Registry};
use super::room::Rank;
use crate::call::{Berth, Berths, Desk, Input, Settings};
use crate::config::{Config, Limits};
use crate::directory::{CallRules, Directory, HopProtection};
use crate::keys::{InvalidKeys, Keys};
use crate::observe::{Counter, Counters, RecentRefusals};
use crate::outbound::pcf::Pcf;
use crate::relay::{Owner, Relay, Report};
use crate::security::hop::{End, Shield};
use crate::security::key::Purpose;
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::service::Service;

/// The way to a call's actor.
pub trait Mailbox: Send + Sync {
    fn post(&self, input: Input);

    /// For inputs that a peer can cause at will. Says whether there was room.
    fn offer(&self, input: Input, limit: u32) -> bool;
}

pub struct Entry {
    pub shard: usize,
    pub is_group: bool,
    /// That of a pre-established session, which is no call.
    pub berth: Option<Arc<Berth>>,
    pub rank: Rank,
    pub mailbox: Box<dyn Mailbox>,
}

impl Entry {
    /// Every member of a group may answer one message at the same moment.
    pub fn offer(&self, input: Input) -> bool {
        self.mailbox.offer(input, if self.is_group { 4 * CallRules::MAX_PARTICIPANTS as u32 } else { 64 })
    }
}

pub type Calls = Registry<Entry>;

pub struct Node {
    /// Tells this start from every other.
    pub epoch: u32,
    pub shards: Shards,
    pub settings: Settings,
    pub limits: Limits,
    pub directory: Arc<Directory>,
    pub berths: Berths,
    pub request_rate: RequestRate,
    /// Unix time. It is asked each time, since the host's clock may be set while we run.
    pub wall_clock: fn(Moment) -> Duration,
    pub relay: Relay,
    pub pcf: Option<Pcf>,
    pub calls: Arc<Calls>,
    /// A hash of the Call-ID and From tag of each private call's INVITE.
    pub invites: DashSet<u64>,
    /// The running call of each group.
    pub group_calls: DashMap<(Service, Identity), Handle>,
    pub calls_with_criteria: DashSet<Handle>,
    pub counters: Arc<Counters>,
    pub refusals: RecentRefusals,
    pub is_stopping: AtomicBool,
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
        let hasher = FixedState::with_seed(random.random());
        Self {
            epoch: random.random(),
            shards: Shards { count: config.threads.shards, hasher },
            directory: Directory::new(&config.users, config.groups, config.aliases, config.partners, &random.random())
                .into(),
            request_rate: RequestRate::new(config.limits.requests_a_second, random.random()),
            berths: Berths::default(),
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
            refusals: RecentRefusals::default(),
            is_stopping: AtomicBool::new(false),
        }
    }

    pub fn desk<'a>(&'a self, now: Moment, random: &'a mut StdRng) -> Desk<'a> {
        Desk {
            now,
            unix_time: (self.wall_clock)(now),
            random,
            directory: &self.directory,
            berths: &self.berths,
            settings: &self.settings,
            proven: None,
            uploads: Vec::new(),
        }
    }

    /// Those of the users who upload none, and of the other servers.
    pub fn take_configured_keys(&self, keys: &Keys) -> Result<(), InvalidKeys> {
        let owners =
            keys.ring.shared.iter().filter(|shared| shared.purpose == Purpose::Client).map(|shared| &shared.owner);
        for user in owners.filter(|user| self.directory.user(user).is_some()) {
            let shield =
                keys.configured_key(user, End::Server)?.map(|key| Shield::new(self.settings.protection.switches, key));
            shield.map(|shield| self.directory.shields.insert(user.clone(), shield));
        }
        for server in &self.directory.partners.servers {
            if let Some(HopProtection { switches, identity, known_as }) = &server.protection {
                let _ = server.shield.set(Shield::new(*switches, keys.key_with_server(known_as, identity)?));
            }
        }
        Ok(())
    }

    /// The registry holds the pre-established sessions too.
    pub fn active_calls(&self) -> usize {
        self.calls.count().saturating_sub(self.berths.count())
    }

    pub fn post(&self, call: Handle, input: Input) {
        self.calls.read(call, |entry| entry.map(|entry| entry.mailbox.post(input)));
    }
}

/// Messages go to a shard by Call-ID: behind an IMS core they all come from one address.
pub struct Shards {
    pub count: usize,
    pub hasher: FixedState,
}

impl Shards {
    pub fn of(&self, call_id: &str) -> usize {
        (self.hasher.hash_one(call_id) % self.count as u64) as usize
    }
}

/// Passes what a relay worker has seen to the call's actor.
pub fn report_media(calls: &Calls, counters: &Counters, Owner { call, leg, .. }: Owner, report: Report<'_>) {
    let input = match report {
        Report::Control(datagram) => Input::Control(leg, datagram.to_vec()),
        Report::UnpermittedMedia => Input::UnpermittedMedia(leg),
        Report::KeyFrameRequest(ssrc) => Input::KeyFrameRequest(leg, ssrc),
    };
    if calls.read(Handle::from_bits(call), |entry| entry.is_some_and(|entry| !entry.offer(input))) {
        counters.count(Counter::DroppedControlFlood);
    }
}
