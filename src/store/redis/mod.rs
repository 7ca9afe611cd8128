//! The store in Redis, which the nodes of a cluster share.
//!
//! Only Redis orders the writes. A node merges the row in Redis with its own changes, and writes the result unless
//! another node has written the row in between. A node learns of the other nodes' writes from a stream.
//!
//! A node's memory always has the node's own latest changes, so the node can rewrite whatever a Redis failover has
//! lost.

mod changes;
mod connect;
pub mod layout;
pub mod link;
mod merge;
mod own;
pub mod replica;
mod sentinels;
mod tallies;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use redis::{Pipeline, pipe};

use self::changes::{Changes, Notes, Page};
use self::connect::{MAX_TRIES, too_contended};
use self::layout::{ROW, RowName, Version};
use self::link::{KEPT_TIME_WHEN_FULL, Link};
use self::replica::{Content, MOURNING_TIME, Replica};
use self::tallies::Tallies;
use super::backend::{Backend, Trays};
use super::backlog::Batch;
use super::contents::{Contents, Source};
use super::error::{StoreError, damaged};
use super::table::{Row, StoredRows, Table};
use super::{Member, News};
use crate::config::RedisSettings;
use crate::keys::Sealer;
use crate::time::Moment;
use crate::transport::clock;
use crate::wire::identity::Identity;

/// How often a node reads the other nodes' writes.
pub const ROUND_TIME: Duration = Duration::from_millis(10);
const RETRY_TIME: Duration = Duration::from_millis(250);
/// The timeout for an import, which is one transaction even with a million users.
const DEFINING_TIME: Duration = Duration::from_secs(60);
/// The most rows in one transaction. Redis takes quadratic time to watch them.
const STEP: usize = 128;

/// The [`Backend`] that writes to Redis, and reads the other nodes' writes.
pub struct SharedStore {
    link: Link,
    member: Arc<dyn Member>,
    trays: Arc<Trays>,
    sealer: Option<Sealer>,
    changes: Changes,
    replica: Replica,
    tallies: Tallies,
    /// The users whose client keys and ended emergencies Redis may have lost.
    unkept: BTreeSet<Identity>,
    /// The users for whom Redis has ended emergencies.
    with_ends: BTreeSet<Identity>,
    next_round: Moment,
    last_sweep: Moment,
    /// Why the last attempt failed.
    fault: Option<String>,
    is_replaced: bool,
}

/// Claims the node's name, and reads the definitions and the node's private state. [`RedisStore::open`] reads the
/// shared bindings and emergency states later.
pub fn claim_and_read(settings: Arc<RedisSettings>) -> Result<Contents, StoreError> {
    let mut link = Link::claim(settings)?;
    let calls = own::read_calls(&mut link)?;
    let [keys, ends] = [own::KEYS, own::ENDS].map(|name| own::read_by_user(&mut link, name));
    let [users, groups, disabled] =
        [Table::Users, Table::Groups, Table::Disabled].map(|table| read_table(&mut link, table));
    let rows = [keys?, ends?, users?, groups?, disabled?, Vec::new()];
    Ok(Contents { source: Source::Redis(link.into()), calls, rows })
}

fn read_table(link: &mut Link, table: Table) -> Result<StoredRows, StoreError> {
    let (start, mut cursor, mut rows) = (format!("{ROW}{}:", table.name()), Some(0), BTreeMap::new());
    while let Some(keys) = link.scan(&start, &mut cursor)? {
        for (key, value) in keys.iter().zip(link.get(&keys)?).filter_map(|(key, value)| Some((key, value?))) {
            let id = link.layout.name_in(key).and_then(|name| name.strip_prefix(&start)).unwrap_or_default();
            let (_, json) = Version::split(&value).ok_or_else(|| damaged(format_args!("the record of {id}")))?;
            rows.extend(json.map(|json| (id.to_owned(), json.to_owned().into())));
        }
    }
    Ok(rows.into_iter().collect())
}

impl Backend for SharedStore {
    fn save(&mut self, users: &BTreeSet<Identity>, calls: &Batch) -> Result<(), StoreError> {
        self.attempt(calls, |store| {
            let directory = store.member.directory();
            if store.member.settings().protection.has_keys {
                let users = Vec::from_iter(users.union(&store.unkept));
                own::write_keys(&mut store.link, &users, &directory, store.sealer.as_ref())?;
            }
            own::write_ends(&mut store.link, users.union(&store.unkept), &directory, &mut store.with_ends)?;
            store.unkept.clear();
            let rows =
                users.iter().flat_map(|user| [Table::Alarms, Table::Bindings].map(|it| RowName(it, user.clone())));
            let changed = rows.filter(|name| store.replica.must_write(name));
            let names = Vec::from_iter(BTreeSet::from_iter(changed.chain(store.replica.lost.iter().cloned())));
            names.chunks(STEP).try_for_each(|names| store.write_rows(names))?;
            store.tallies.write(&mut store.link, &mut store.changes, &directory, store.member.phase())?;
            own::write_calls(&mut store.link, calls)?;
            store.follow()
        })
    }

    fn define(&mut self, rows: Vec<Row>) -> Result<(), StoreError> {
        self.attempt(&Batch::new(), |store| {
            store.follow()?;
            let (mut commands, mut notes, mut names) = (pipe(), Notes::new(), Vec::new());
            for Row { table, id, json } in rows {
                let name = RowName(table, id);
                store.propose(&name, Content::Definition(json), &mut commands, &mut notes);
                names.push(name);
            }
            store.link.set_patience((names.len() > STEP).then_some(DEFINING_TIME))?;
            store.changes.write(&mut store.link, &mut commands, &notes)?;
            names.iter().for_each(|name| store.replica.confirm(name));
            // Any version of these rows that the provisioner has not applied yet is now outdated.
            for RowName(table, id) in names {
                store.trays.definitions.lock().remove(&(table, id));
            }
            store.link.set_patience(None)
        })
    }

    fn next_round(&self) -> Option<Moment> {
        Some(self.next_round)
    }
}

impl SharedStore {
    /// Reads the shared rows into the directory. First writes the keys of the `outdated` users again, which encrypts
    /// any keys of format 1.
    pub fn open(
        mut link: Link,
        member: Arc<dyn Member>,
        trays: Arc<Trays>,
        sealer: Option<Sealer>,
        outdated: &[Identity],
    ) -> Result<Self, StoreError> {
        own::write_keys(&mut link, &Vec::from_iter(outdated), &member.directory(), sealer.as_ref())?;
        link.raise_format()?;
        let replica = Replica::new(member.clone(), trays.clone(), link.settings.node.clone());
        let with_ends = member.directory().emergencies.all_records().iter().map(|end| end.user.clone()).collect();
        let now = clock::now();
        let mut store = Self {
            with_ends,
            link,
            member,
            trays,
            sealer,
            changes: Changes::default(),
            replica,
            tallies: Tallies::default(),
            unkept: BTreeSet::new(),
            next_round: now,
            last_sweep: now,
            fault: None,
            is_replaced: false,
        };
        store.read_everything()?;
        store.replica.conclude_start();
        store.next_round = clock::now();
        Ok(store)
    }

    /// Runs `work` on a connection to Redis. After any failure, the next attempt uses a new connection. Until that
    /// retry is due, this method fails at once.
    fn attempt(
        &mut self,
        calls: &Batch,
        work: impl FnOnce(&mut Self) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let now = clock::now();
        if let Some(fault) = self.fault.clone().filter(|_| now < self.next_round && !self.is_replaced) {
            return Err(StoreError::Redis(fault));
        }
        // The process has been suspended, so the stream may have been trimmed past its position.
        if now.since(self.next_round) > KEPT_TIME_WHEN_FULL / 2 {
            self.link.disconnect();
        }
        self.next_round = now + ROUND_TIME;
        let outcome = self.connect().and_then(|()| work(self));
        self.fault = outcome.as_ref().err().map(ToString::to_string);
        if let Err(error) = &outcome {
            if matches!(error, StoreError::RedisFull) {
                let ended = Vec::from_iter(self.trays.backlog.lock().ended(calls));
                // If this fails, the next attempt reports the failure.
                let _ = self.link.make_room(&ended);
            }
            self.link.disconnect();
            self.next_round = clock::now() + RETRY_TIME;
            self.is_replaced |= matches!(error, StoreError::Replaced);
            if self.is_replaced {
                self.member.hear(News::Replaced);
            }
        }
        self.tallies.doubt_the_silent(&self.member.directory());
        if now.since(self.last_sweep) > MOURNING_TIME / 24 {
            self.last_sweep = now;
            self.replica.forget_the_long_empty();
        }
        outcome
    }

    fn connect(&mut self) -> Result<(), StoreError> {
        if self.is_replaced {
            return Err(StoreError::Replaced);
        }
        if self.link.is_connected() {
            return Ok(());
        }
        self.link.reconnect()?;
        if !self.changes.are_whole(&mut self.link)? {
            tracing::warn!("the store has lost writes, or this node has missed some, so it compares everything");
            self.read_everything()?;
            self.unkept
                .extend(self.member.directory().bindings.users().into_iter().chain(self.with_ends.iter().cloned()));
        }
        self.tallies.doubt();
        own::remove_strays(&mut self.link, |number| self.trays.backlog.lock().is_written(number))?;
        self.member.hear(News::CallsDoubted);
        Ok(())
    }

    fn read_everything(&mut self) -> Result<(), StoreError> {
        self.changes = Changes::default();
        let (changes, mut cursor) = (Changes::begin(&mut self.link)?, Some(0));
        let mut unseen = HashSet::from_iter(self.replica.names().cloned());
        while let Some(keys) = self.link.scan(ROW, &mut cursor)? {
            let names = Vec::from_iter(keys.iter().filter_map(|key| RowName::parse(self.link.layout.name_in(key)?)));
            for name in &names {
                unseen.remove(name);
            }
            self.read_rows(&names)?;
        }
        unseen.iter().for_each(|name| self.replica.learn(name, None));
        Tallies::read_all(&mut self.link, &self.member.directory())?;
        self.changes = changes;
        Ok(())
    }

    /// Applies the next page of the stream. Reads only one page, so that a node that is behind still does its own
    /// writes.
    fn follow(&mut self) -> Result<(), StoreError> {
        let Page { notes, last_id, has_more } = self.changes.read(&mut self.link)?;
        let directory = self.member.directory();
        let mut names = BTreeSet::new();
        for (name, value) in &notes {
            match RowName::parse(name) {
                Some(name) if value.parse().is_ok_and(|it| Version(it) == self.replica.version_of(&name)) => {}
                Some(name) => _ = names.insert(name),
                None => self.tallies.learn(&directory, name, value),
            }
        }
        Vec::from_iter(names).chunks(STEP).try_for_each(|names| self.read_rows(names))?;
        if let Some(id) = last_id {
            self.changes.pass(id);
        }
        if has_more {
            // A node that is behind must not skip entries that were trimmed from a full Redis.
            if !self.changes.are_whole(&mut self.link)? {
                return Err(StoreError::Redis("the stream has gone on without this node".into()));
            }
            self.next_round = clock::now();
        }
        Ok(())
    }

    fn read_rows(&mut self, names: &[RowName]) -> Result<(), StoreError> {
        let values = self.link.get(&self.keys_of(names))?;
        names.iter().zip(values).for_each(|(name, value)| self.replica.learn(name, value.as_deref()));
        Ok(())
    }

    /// Merges and writes these rows in one transaction. Retries if another node writes one of the rows in between.
    fn write_rows(&mut self, names: &[RowName]) -> Result<(), StoreError> {
        for _ in 0..MAX_TRIES {
            let values = self.link.watch(&self.keys_of(names))?;
            let (mut commands, mut notes) = (pipe(), Notes::new());
            names.iter().zip(values).for_each(|(name, value)| self.replica.learn(name, value.as_deref()));
            let due = Vec::from_iter(names.iter().filter(|name| self.replica.must_write(name)));
            due.iter().for_each(|name| self.propose(name, self.replica.present(name), &mut commands, &mut notes));
            if self.changes.commit(&mut self.link, &mut commands, &notes)? {
                due.iter().for_each(|name| self.replica.confirm(name));
                return Ok(());
            }
            due.iter().for_each(|name| self.replica.withdraw(name));
        }
        Err(too_contended())
    }

    /// Adds the write of one row to `commands`, and its announcement to `updates`.
    fn propose(&mut self, name: &RowName, content: Content, commands: &mut Pipeline, notes: &mut Notes) {
        let (version, json) = self.replica.propose(name, content);
        let key = self.link.layout.shared(name);
        match json {
            Some(json) => commands.set(key, version.join(Some(&json))).ignore(),
            None => commands.set_ex(key, version.join(None), MOURNING_TIME.as_secs()).ignore(),
        };
        notes.push((name.to_string(), version.0.to_string()));
    }

    fn keys_of(&self, names: &[RowName]) -> Vec<String> {
        names.iter().map(|name| self.link.layout.shared(name)).collect()
    }
}
