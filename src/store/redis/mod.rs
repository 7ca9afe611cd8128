//! The store in Redis, which the nodes of a cluster share.
//!
//! Only Redis orders the writes. A node merges the row in Redis with its own changes, and writes the result unless
//! another node has written the row in between. A node learns of the other nodes' writes from a stream.
//!
//! A node's memory always has the node's own latest changes, so the node can rewrite whatever a Redis failover has
//! lost.

mod changes;
pub mod client;
mod heartbeat;
pub mod layout;
mod master;
pub mod merge;
mod node_state;
pub mod row_cache;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use redis::{Pipeline, pipe};

use self::changes::{Page, Update};
use self::client::{MAX_ATTEMPTS, RETENTION_WHEN_FULL, RedisClient, contention_error};
use self::heartbeat::Heartbeats;
use self::layout::{ROW_PREFIX, RowName, Version};
use self::row_cache::{RowCache, RowContent, TOMBSTONE_TTL};
use super::backend::{Backend, PendingWrites};
use super::backlog::CallBatch;
use super::contents::{Source, StoreContents};
use super::error::{StoreError, damaged};
use super::table::{Row, StoredRows, Table};
use super::{StoreEvent, StoreHooks};
use crate::config::RedisSettings;
use crate::key_folder::StoreCipher;
use crate::time::Moment;
use crate::transport::clock;
use crate::wire::Identity;

/// How often a node reads the other nodes' writes.
pub const POLL_INTERVAL: Duration = Duration::from_millis(10);
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// The timeout for an import, which is one transaction even with a million users.
const IMPORT_TIMEOUT: Duration = Duration::from_secs(60);
/// The most rows in one transaction. Redis takes quadratic time to watch them.
const CHUNK_SIZE: usize = 128;

/// The [`Backend`] that writes to Redis, and reads the other nodes' writes.
pub struct RedisStore {
    client: RedisClient,
    hooks: Arc<dyn StoreHooks>,
    pending: Arc<PendingWrites>,
    cipher: Option<StoreCipher>,
    cache: RowCache,
    heartbeats: Heartbeats,
    /// The users whose client keys and ended emergencies Redis may have lost.
    lost_users: BTreeSet<Identity>,
    /// The users for whom Redis has ended emergencies.
    with_ends: BTreeSet<Identity>,
    next_poll: Moment,
    last_sweep: Moment,
    /// Why the last attempt failed.
    last_error: Option<String>,
    is_replaced: bool,
}

/// Claims the node's name, and reads the definitions and the node's private state. [`RedisStore::open`] reads the
/// shared bindings and emergency states later.
pub fn claim_and_read(settings: Arc<RedisSettings>) -> Result<StoreContents, StoreError> {
    let mut client = RedisClient::claim(settings)?;
    let calls = node_state::read_calls(&mut client)?;
    let [keys, ends] = [node_state::KEYS, node_state::ENDS].map(|name| node_state::read_by_user(&mut client, name));
    let [users, groups, disabled] =
        [Table::Users, Table::Groups, Table::Disabled].map(|table| read_table(&mut client, table));
    let rows = [keys?, ends?, users?, groups?, disabled?, Vec::new()];
    Ok(StoreContents { source: Source::Redis(client.into()), calls, rows })
}

fn read_table(client: &mut RedisClient, table: Table) -> Result<StoredRows, StoreError> {
    let (start, mut cursor, mut rows) = (format!("{ROW_PREFIX}{}:", table.name()), Some(0), BTreeMap::new());
    while let Some(keys) = client.scan(&start, &mut cursor)? {
        for (key, value) in keys.iter().zip(client.get(&keys)?).filter_map(|(key, value)| Some((key, value?))) {
            let id = client.layout.shared_name_of(key).and_then(|name| name.strip_prefix(&start)).unwrap_or_default();
            let (_, json) = Version::split(&value).ok_or_else(|| damaged(format_args!("the record of {id}")))?;
            rows.extend(json.map(|json| (id.to_owned(), json.to_owned().into())));
        }
    }
    Ok(rows.into_iter().collect())
}

impl Backend for RedisStore {
    fn save(&mut self, users: &BTreeSet<Identity>, calls: &CallBatch) -> Result<(), StoreError> {
        self.with_connection(calls, |store| {
            let state = store.hooks.state().clone();
            let due_users = Vec::from_iter(users.union(&store.lost_users));
            if store.hooks.settings().protection.has_keys {
                node_state::write_keys(&mut store.client, &due_users, &state, store.cipher.as_ref())?;
            }
            node_state::write_ends(&mut store.client, &due_users, &state, &mut store.with_ends)?;
            store.lost_users.clear();
            let rows =
                users.iter().flat_map(|user| [Table::Emergencies, Table::Bindings].map(|it| RowName(it, user.clone())));
            let changed = rows.filter(|name| store.cache.needs_write(name));
            let names = Vec::from_iter(BTreeSet::from_iter(changed.chain(store.cache.lost.iter().cloned())));
            names.chunks(CHUNK_SIZE).try_for_each(|names| store.write_rows(names))?;
            store.heartbeats.write(&mut store.client, &*store.hooks)?;
            node_state::write_calls(&mut store.client, calls)?;
            store.read_changes()
        })
    }

    fn write_definitions(&mut self, rows: Vec<Row>) -> Result<(), StoreError> {
        self.with_connection(&CallBatch::new(), |store| {
            store.read_changes()?;
            let (mut commands, mut updates, mut names) = (pipe(), Vec::new(), Vec::new());
            for Row { table, id, json } in rows {
                let name = RowName(table, id);
                store.propose(&name, RowContent::Definition(json), &mut commands, &mut updates);
                names.push(name);
            }
            store.client.set_read_timeout((names.len() > CHUNK_SIZE).then_some(IMPORT_TIMEOUT))?;
            store.client.write_and_announce(&mut commands, &updates)?;
            names.iter().for_each(|name| store.cache.confirm(name));
            // Any version of these rows that the provisioner has not applied yet is now outdated.
            for RowName(table, id) in names {
                store.pending.definitions.lock().remove(&(table, id));
            }
            store.client.set_read_timeout(None)
        })
    }

    fn next_poll(&self) -> Option<Moment> {
        Some(self.next_poll)
    }
}

impl RedisStore {
    /// Reads the shared rows into memory. First writes the keys of the `outdated` users again, which encrypts
    /// any keys of format 1.
    pub fn open(
        mut client: RedisClient,
        hooks: Arc<dyn StoreHooks>,
        pending: Arc<PendingWrites>,
        cipher: Option<StoreCipher>,
        outdated: &[Identity],
    ) -> Result<Self, StoreError> {
        node_state::write_keys(&mut client, &Vec::from_iter(outdated), hooks.state(), cipher.as_ref())?;
        client.raise_format()?;
        let cache = RowCache::new(hooks.clone(), pending.clone(), client.settings.node.clone());
        let with_ends = hooks.state().emergencies.all_records().iter().map(|end| end.user.clone()).collect();
        let now = clock::now();
        let mut store = Self {
            with_ends,
            client,
            hooks,
            pending,
            cipher,
            cache,
            heartbeats: Heartbeats::default(),
            lost_users: BTreeSet::new(),
            next_poll: now,
            last_sweep: now,
            last_error: None,
            is_replaced: false,
        };
        store.read_everything()?;
        store.cache.finish_startup();
        store.next_poll = clock::now();
        Ok(store)
    }

    /// Runs `work` on a connection to Redis. After any failure, the next attempt uses a new connection. Until that
    /// retry is due, this method fails at once.
    fn with_connection(
        &mut self,
        calls: &CallBatch,
        work: impl FnOnce(&mut Self) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let now = clock::now();
        if let Some(error) = self.last_error.clone().filter(|_| now < self.next_poll && !self.is_replaced) {
            return Err(StoreError::Redis(error));
        }
        // The process has been suspended, so the stream may have been trimmed past its position.
        if now.since(self.next_poll) > RETENTION_WHEN_FULL / 2 {
            self.client.disconnect();
        }
        self.next_poll = now + POLL_INTERVAL;
        let outcome = self.connect().and_then(|()| work(self));
        self.last_error = outcome.as_ref().err().map(ToString::to_string);
        if let Err(error) = &outcome {
            if matches!(error, StoreError::RedisFull) {
                let ended = Vec::from_iter(self.pending.backlog.lock().ended_calls(calls));
                // If this fails, the next attempt reports the failure.
                let _ = self.client.free_memory(&ended);
            }
            self.client.disconnect();
            self.next_poll = clock::now() + RETRY_DELAY;
            self.is_replaced |= matches!(error, StoreError::Replaced);
            if self.is_replaced {
                self.hooks.notify(StoreEvent::NodeReplaced);
            }
        }
        self.heartbeats.expire_silent_nodes(self.hooks.state());
        if now.since(self.last_sweep) > TOMBSTONE_TTL / 24 {
            self.last_sweep = now;
            self.cache.expire_tombstones();
        }
        outcome
    }

    fn connect(&mut self) -> Result<(), StoreError> {
        if self.is_replaced {
            return Err(StoreError::Replaced);
        }
        if self.client.is_connected() {
            return Ok(());
        }
        self.client.reconnect()?;
        if !self.client.is_stream_intact()? {
            tracing::warn!("the store has lost writes, or this node has missed some, so it compares everything");
            self.read_everything()?;
            self.lost_users
                .extend(self.hooks.state().bindings.users().into_iter().chain(self.with_ends.iter().cloned()));
        }
        self.heartbeats.invalidate();
        node_state::remove_orphaned_calls(&mut self.client, |number| self.pending.backlog.lock().is_written(number))?;
        self.hooks.notify(StoreEvent::CallsMayBeLost);
        Ok(())
    }

    fn read_everything(&mut self) -> Result<(), StoreError> {
        let (end_of_stream, mut cursor) = (self.client.find_end_of_stream()?, Some(0));
        let mut unseen = HashSet::from_iter(self.cache.names().cloned());
        while let Some(keys) = self.client.scan(ROW_PREFIX, &mut cursor)? {
            let parse = |key: &String| RowName::parse(self.client.layout.shared_name_of(key)?);
            let names = Vec::from_iter(keys.iter().filter_map(parse));
            names.iter().for_each(|name| _ = unseen.remove(name));
            self.read_rows(&names)?;
        }
        unseen.iter().for_each(|name| self.cache.apply_stored(name, None));
        Heartbeats::read_all(&mut self.client, &*self.hooks)?;
        self.client.position.last_read = Some(end_of_stream);
        Ok(())
    }

    /// Applies the next page of the stream. Reads only one page, so that a node that is behind still does its own
    /// writes.
    fn read_changes(&mut self) -> Result<(), StoreError> {
        let Page { updates, last_id, has_more } = self.client.read_page()?;
        let mut names = BTreeSet::new();
        for (name, value) in &updates {
            match RowName::parse(name) {
                Some(name) if value.parse().is_ok_and(|it| Version(it) == self.cache.version_of(&name)) => {}
                Some(name) => _ = names.insert(name),
                None => self.heartbeats.apply_update(&*self.hooks, name, value),
            }
        }
        Vec::from_iter(names).chunks(CHUNK_SIZE).try_for_each(|names| self.read_rows(names))?;
        self.client.position.last_read = last_id.or(self.client.position.last_read.take());
        if has_more {
            // A node that is behind must not skip entries that were trimmed from a full Redis.
            if !self.client.is_stream_intact()? {
                return Err(StoreError::Redis("the stream has gone on without this node".into()));
            }
            self.next_poll = clock::now();
        }
        Ok(())
    }

    fn read_rows(&mut self, names: &[RowName]) -> Result<(), StoreError> {
        let values = self.client.get(&self.keys_of(names))?;
        names.iter().zip(values).for_each(|(name, value)| self.cache.apply_stored(name, value.as_deref()));
        Ok(())
    }

    /// Merges and writes these rows in one transaction. Retries if another node writes one of the rows in between.
    fn write_rows(&mut self, names: &[RowName]) -> Result<(), StoreError> {
        for _ in 0..MAX_ATTEMPTS {
            let values = self.client.watch(&self.keys_of(names))?;
            let (mut commands, mut updates) = (pipe(), Vec::new());
            names.iter().zip(values).for_each(|(name, value)| self.cache.apply_stored(name, value.as_deref()));
            let due = Vec::from_iter(names.iter().filter(|name| self.cache.needs_write(name)));
            due.iter()
                .for_each(|name| self.propose(name, self.cache.current_content(name), &mut commands, &mut updates));
            if self.client.commit_and_announce(&mut commands, &updates)? {
                due.iter().for_each(|name| self.cache.confirm(name));
                return Ok(());
            }
            due.iter().for_each(|name| self.cache.withdraw(name));
        }
        Err(contention_error())
    }

    /// Adds the write of one row to `commands`, and its announcement to `updates`.
    fn propose(&mut self, name: &RowName, content: RowContent, commands: &mut Pipeline, updates: &mut Vec<Update>) {
        let (version, json) = self.cache.propose(name, content);
        let key = self.client.layout.shared(name);
        match json {
            Some(json) => commands.set(key, version.join(Some(&json))).ignore(),
            None => commands.set_ex(key, version.join(None), TOMBSTONE_TTL.as_secs()).ignore(),
        };
        updates.push((name.to_string(), version.0.to_string()));
    }

    fn keys_of(&self, names: &[RowName]) -> Vec<String> {
        names.iter().map(|name| self.client.layout.shared(name)).collect()
    }
}
