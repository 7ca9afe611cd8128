//! The store that a cluster shares. Redis alone puts the writes in order: each node merges what it finds there with what
//! it has changed, writes that if nobody has come between, and follows the others' writes in a stream.
//!
//! A node's memory is never behind Redis in what it has changed itself, so it mends whatever a failover has lost.

mod changes;
mod connect;
pub mod layout;
mod link;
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

use self::changes::{Changes, KEPT_TIME_WHEN_FULL, Notes, Page};
use self::connect::{MAX_TRIES, too_contended};
use self::layout::{ROW, RowName, Version};
pub use self::link::Link;
use self::replica::{Content, MOURNING_TIME, Replica};
use self::tallies::Tallies;
use super::backlog::Batch;
use super::contents::{Contents, Source, damaged};
use super::{Backend, Member, News, Row, StoreError, Table, Trays};
use crate::config::RedisSettings;
use crate::keys::Sealer;
use crate::time::Moment;
use crate::transport::clock;
use crate::wire::identity::Identity;

/// How often it looks for the other nodes' writes.
pub const ROUND_TIME: Duration = Duration::from_millis(10);
const RETRY_TIME: Duration = Duration::from_millis(250);
/// For an import of a million users, which is one transaction.
const DEFINING_TIME: Duration = Duration::from_secs(60);
/// Rows in one step. Redis takes quadratic time to watch them.
const STEP: usize = 128;

pub struct SharedStore {
    link: Link,
    member: Arc<dyn Member>,
    trays: Arc<Trays>,
    sealer: Option<Sealer>,
    changes: Changes,
    replica: Replica,
    tallies: Tallies,
    /// Redis may have lost the keys of these users.
    unkept: BTreeSet<Identity>,
    /// Those of whose alarms Redis has the end.
    with_ends: BTreeSet<Identity>,
    next_round: Moment,
    last_sweep: Moment,
    /// Why the last round has failed.
    fault: Option<String>,
    is_replaced: bool,
}

/// The shared bindings and alarms are left for [`SharedStore::open`].
pub fn claim_and_read(settings: Arc<RedisSettings>) -> Result<Contents, StoreError> {
    let mut link = Link::claim(settings)?;
    let calls = own::read_calls(&mut link)?;
    let [keys, ends] = [own::KEYS, own::ENDS].map(|name| own::read_by_user(&mut link, name));
    let [users, groups, disabled] =
        [Table::Users, Table::Groups, Table::Disabled].map(|table| read_table(&mut link, table));
    let rows = [keys?, ends?, users?, groups?, disabled?, Vec::new()];
    Ok(Contents { source: Source::Redis(link.into()), calls, rows })
}

fn read_table(link: &mut Link, table: Table) -> Result<Vec<(String, zeroize::Zeroizing<String>)>, StoreError> {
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
            // What the steward has yet to take up of these is older.
            for RowName(table, id) in names {
                store.trays.definitions().remove(&(table, id));
            }
            store.link.set_patience(None)
        })
    }

    fn next_round(&self) -> Option<Moment> {
        Some(self.next_round)
    }
}

impl SharedStore {
    /// Writes the keys of the `outdated` users again, which seals the keys of format 1.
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

    /// After any failure it begins with a new connection, and until that is due it fails at once.
    fn attempt(
        &mut self,
        calls: &Batch,
        work: impl FnOnce(&mut Self) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let now = clock::now();
        if let Some(fault) = self.fault.clone().filter(|_| now < self.next_round && !self.is_replaced) {
            return Err(StoreError::Redis(fault));
        }
        // The process has stood still, and the stream may have gone on without it.
        if now.since(self.next_round) > KEPT_TIME_WHEN_FULL / 2 {
            self.link.disconnect();
        }
        self.next_round = now + ROUND_TIME;
        let outcome = self.connect().and_then(|()| work(self));
        self.fault = outcome.as_ref().err().map(ToString::to_string);
        if let Err(error) = &outcome {
            if matches!(error, StoreError::RedisFull) {
                let ended = Vec::from_iter(self.trays.backlog().ended(calls));
                // The next attempt says how that has gone.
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
        own::remove_strays(&mut self.link, |number| self.trays.backlog().is_written(number))?;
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

    /// One step at a time, so that a node that is behind still writes.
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
            // A node that is behind must not pass over what a full Redis has dropped.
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
