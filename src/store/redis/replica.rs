//! This node's copy of the rows that all nodes share. The directory has what they mean; this has how Redis last had
//! them, from which it tells who has changed what.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::layout::{RowName, Version};
use super::merge;
use crate::directory::{Binding, NodeName, Raised};
use crate::store::{Member, News, Table, Trays, alarms, record};

/// For so long a row that has been emptied stays, so that a failover cannot bring it back.
pub const MOURNING_TIME: Duration = Duration::from_secs(24 * 3600);

pub struct Replica {
    member: Arc<dyn Member>,
    trays: Arc<Trays>,
    node: NodeName,
    bases: HashMap<RowName, Base>,
    /// Writes that Redis has not answered, and may or may not have.
    unconfirmed: HashMap<RowName, Base>,
    /// Redis has lost these or has them outdated, so they are written though nothing has changed here.
    pub lost: BTreeSet<RowName>,
    /// Nothing runs yet that could be told.
    is_starting: bool,
}

#[derive(Clone)]
struct Base {
    version: Version,
    content: Content,
}

#[derive(Clone)]
pub enum Content {
    Bindings(Vec<Binding>),
    Alarms(Vec<Arc<Raised>>),
    Definition(Option<String>),
}

impl Replica {
    /// The directory has only the bindings that this node has stored for their keys. They count as unchanged.
    pub fn new(member: Arc<dyn Member>, trays: Arc<Trays>, node: NodeName) -> Self {
        let (bases, unconfirmed, lost) = Default::default();
        let mut replica = Self { member, trays, node, bases, unconfirmed, lost, is_starting: true };
        for name in replica.member.directory().bindings.users().into_iter().map(|user| RowName(Table::Bindings, user)) {
            replica.bases.insert(name.clone(), Base { version: Version::default(), content: replica.present(&name) });
        }
        replica
    }

    pub fn conclude_start(&mut self) {
        self.is_starting = false;
        // The other nodes must learn of the registrations that this node's configuration no longer allows.
        let (directory, now) = (self.member.directory(), self.member.clocks().now);
        for (name, base) in &self.bases {
            let Content::Bindings(stored) = &base.content else { continue };
            let count_own = |all: &[Binding]| all.iter().filter(|it| it.node.is_none() && it.expires_at > now).count();
            if count_own(stored) > 0 && count_own(stored) > count_own(&directory.bindings.of(&name.1, now)) {
                self.lost.insert(name.clone());
            }
        }
    }

    pub fn version_of(&self, name: &RowName) -> Version {
        self.bases.get(name).map(|base| base.version).unwrap_or_default()
    }

    pub fn names(&self) -> impl Iterator<Item = &RowName> {
        self.bases.keys()
    }

    pub fn must_write(&self, name: &RowName) -> bool {
        let (present, base) = (self.present(name), self.bases.get(name).map(|base| &base.content));
        self.lost.contains(name)
            || self.unconfirmed.contains_key(name)
            || base.map_or(!present.is_empty(), |base| !base.is_same(&present))
    }

    /// For what Redis has of a row now.
    pub fn learn(&mut self, name: &RowName, value: Option<&[u8]>) {
        let (version, json) = value.and_then(Version::split).unwrap_or_default();
        if let Some(written) = self.unconfirmed.remove(name).filter(|written| written.version == version) {
            // The API has said that it failed, so the steward has yet to take it up.
            if let Content::Definition(json) = &written.content {
                self.pass_to_steward(name, json.clone());
            }
            self.bases.insert(name.clone(), written);
        }
        if version < self.version_of(name) || value.is_none() {
            let is_worth_it = |base: &Base| value.is_some() || !base.content.is_empty();
            if self.bases.get(name).is_some_and(is_worth_it) {
                self.lost.insert(name.clone());
            }
        } else if version > self.version_of(name) {
            let content = self.take_in(name, json).unwrap_or_else(|fault| {
                tracing::error!("the store's {name} cannot be read, and is passed over: {fault}");
                self.bases.get(name).map_or_else(|| Content::empty(name.0), |base| base.content.clone())
            });
            self.bases.insert(name.clone(), Base { version, content });
            self.lost.remove(name);
        }
    }

    /// The row as it is to be written, with its JSON. [`Self::confirm`] or [`Self::withdraw`] follows any answer.
    pub fn propose(&mut self, name: &RowName, content: Content) -> (Version, Option<String>) {
        let clocks = self.member.clocks();
        let json = match &content {
            Content::Bindings(bindings) => {
                let shared = Vec::from_iter(bindings.iter().map(|binding| self.as_shared(binding)));
                record::write(&name.1, &shared, clocks, None)
            }
            Content::Alarms(raised) => alarms::write(raised, clocks),
            Content::Definition(json) => json.clone(),
        };
        let version = self.version_of(name).next(clocks.unix_time);
        self.unconfirmed.insert(name.clone(), Base { version, content });
        (version, json)
    }

    pub fn confirm(&mut self, name: &RowName) {
        self.bases.extend(self.unconfirmed.remove_entry(name));
        self.lost.remove(name);
    }

    pub fn withdraw(&mut self, name: &RowName) {
        self.unconfirmed.remove(name);
    }

    pub fn forget_the_long_empty(&mut self) {
        let oldest = Version::at(self.member.clocks().unix_time.saturating_sub(MOURNING_TIME));
        self.bases.retain(|_, base| !base.content.is_empty() || base.version > oldest);
    }

    pub fn present(&self, name @ RowName(table, id): &RowName) -> Content {
        let directory = self.member.directory();
        match table {
            Table::Bindings => Content::Bindings(
                directory
                    .bindings
                    .of(id, self.member.clocks().now)
                    .into_iter()
                    .filter(|it| !it.is_presumed())
                    .collect(),
            ),
            Table::Alarms => Content::Alarms(directory.emergencies.raised_by(id)),
            _ => self.bases.get(name).map_or_else(|| Content::empty(*table), |base| base.content.clone()),
        }
    }

    fn take_in(&self, name @ RowName(table, id): &RowName, json: Option<&str>) -> Result<Content, String> {
        let (clocks, directory) = (self.member.clocks(), self.member.directory());
        let tell = |news| {
            if !self.is_starting {
                self.member.hear(news);
            }
        };
        Ok(match self.bases.get(name).map_or(&Content::empty(*table), |base| &base.content) {
            Content::Bindings(base) => {
                let mut theirs =
                    record::read(id.as_str(), json.unwrap_or("[]"), (clocks, None), self.member.settings())?.bindings;
                // In the directory, this node's own bindings name no node.
                for binding in &mut theirs {
                    binding.node.take_if(|node| *node == self.node);
                }
                let base = directory.bindings.change(id, clocks.now, |ours| {
                    let base = merge::bindings(base, ours, theirs, clocks.now);
                    if self.is_starting {
                        directory.keep_allowed(id, ours);
                    }
                    base
                });
                tell(News::Bindings(id.clone()));
                Content::Bindings(base)
            }
            Content::Alarms(base) => {
                let theirs = alarms::read(id.as_str(), json.unwrap_or("[]"), clocks)?;
                // One that has lapsed while no node ran has yet to be announced.
                let now = Some(clocks.now).filter(|_| !self.is_starting);
                let [base, changed] = merge::alarms(base, (&directory.emergencies, id), theirs, now);
                for raised in changed {
                    let fate = if raised.is_outstanding() { "is outstanding" } else { "has ended at another node" };
                    tracing::warn!("the {raised} {fate}");
                    tell(News::Alarm(raised));
                }
                Content::Alarms(base)
            }
            Content::Definition(_) => {
                self.pass_to_steward(name, json.map(str::to_owned));
                Content::Definition(json.map(str::to_owned))
            }
        })
    }

    fn pass_to_steward(&self, RowName(table, id): &RowName, json: Option<String>) {
        self.trays.definitions().insert((*table, id.clone()), json);
        self.member.hear(News::Definitions);
    }

    /// Any node reaches a fixed position or a partner's user by itself.
    fn as_shared(&self, binding: &Binding) -> Binding {
        let is_held = binding.reach.is_own_log_on();
        let node = binding.node.clone().or_else(|| is_held.then(|| self.node.clone()));
        Binding { node, shield: Default::default(), ..binding.clone() }
    }
}

impl Content {
    fn empty(table: Table) -> Self {
        match table {
            Table::Bindings => Self::Bindings(Vec::new()),
            Table::Alarms => Self::Alarms(Vec::new()),
            Table::Users | Table::Groups | Table::Disabled | Table::LogOffs => Self::Definition(None),
        }
    }

    fn is_empty(&self) -> bool {
        match self {
            Self::Bindings(bindings) => bindings.is_empty(),
            Self::Alarms(raised) => raised.is_empty(),
            Self::Definition(json) => json.is_none(),
        }
    }

    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Bindings(own), Self::Bindings(other)) => own == other,
            (Self::Alarms(own), Self::Alarms(other)) => own.iter().map(Arc::as_ptr).eq(other.iter().map(Arc::as_ptr)),
            (Self::Definition(own), Self::Definition(other)) => own == other,
            _ => false,
        }
    }
}
