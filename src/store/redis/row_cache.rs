//! This node's copy of the rows that all nodes share.
//!
//! The node's memory has the current state. This cache has each row as Redis last had it. Comparing the two shows which
//! side has changed what.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::layout::{RowName, Version};
use super::merge;
use crate::directory::NodeName;
use crate::state::{Binding, EmergencyState};
use crate::store::backend::PendingWrites;
use crate::store::error::Decoded;
use crate::store::{StoreEvent, StoreHooks, Table, bindings, emergencies};

/// How long a deleted row stays in Redis as a tombstone, so that a failover cannot bring the row back.
pub const TOMBSTONE_TTL: Duration = Duration::from_secs(24 * 3600);

/// The shared rows as this node last read or wrote them.
pub struct RowCache {
    hooks: Arc<dyn StoreHooks>,
    pending: Arc<PendingWrites>,
    node: NodeName,
    bases: HashMap<RowName, Base>,
    /// The writes that Redis has not confirmed. Redis may or may not have executed them.
    unconfirmed: HashMap<RowName, Base>,
    /// The rows that Redis has lost or has in an outdated version. They are written even if this node has not changed
    /// them.
    pub lost: BTreeSet<RowName>,
    /// During startup there are no shards to notify yet.
    is_starting: bool,
}

/// A row as Redis last had it: the base of the three-way merge.
#[derive(Clone)]
struct Base {
    version: Version,
    content: RowContent,
}

/// The decoded content of a row. A definition is a row of any other table, and stays JSON.
#[derive(Clone)]
pub enum RowContent {
    Bindings(Vec<Binding>),
    Emergencies(Vec<Arc<EmergencyState>>),
    Definition(Option<String>),
}

impl RowCache {
    /// At this point the memory has only the bindings that this node stored privately for their keys. These bindings
    /// count as unchanged.
    pub fn new(hooks: Arc<dyn StoreHooks>, pending: Arc<PendingWrites>, node: NodeName) -> Self {
        let (bases, unconfirmed, lost) = Default::default();
        let mut cache = Self { hooks, pending, node, bases, unconfirmed, lost, is_starting: true };
        for name in cache.hooks.state().bindings.users().into_iter().map(|user| RowName(Table::Bindings, user)) {
            let content = cache.current_content(&name);
            cache.bases.insert(name, Base { version: Version::default(), content });
        }
        cache
    }

    pub fn finish_startup(&mut self) {
        self.is_starting = false;
        // The other nodes must learn of the registrations that this node's configuration no longer allows.
        let (state, now) = (self.hooks.state(), self.hooks.clocks().now);
        for (name, base) in &self.bases {
            let RowContent::Bindings(stored) = &base.content else { continue };
            let count_local =
                |all: &[Binding]| all.iter().filter(|it| it.node.is_none() && it.expires_at > now).count();
            if count_local(stored) > 0 && count_local(stored) > count_local(&state.bindings.of(&name.1, now)) {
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

    pub fn needs_write(&self, name: &RowName) -> bool {
        let (present, base) = (self.current_content(name), self.bases.get(name).map(|base| &base.content));
        self.lost.contains(name)
            || self.unconfirmed.contains_key(name)
            || base.map_or(!present.is_empty(), |base| !base.is_same(&present))
    }

    /// Applies the value that Redis has for a row now. `None` means that Redis does not have the row.
    pub fn apply_stored(&mut self, name: &RowName, value: Option<&[u8]>) {
        let (version, json) = value.and_then(Version::split).unwrap_or_default();
        if let Some(written) = self.unconfirmed.remove(name).filter(|written| written.version == version) {
            // The API has reported this write as failed, so the provisioner has not applied it yet.
            if let RowContent::Definition(json) = &written.content {
                self.pass_to_provisioner(name, json.clone());
            }
            self.bases.insert(name.clone(), written);
        }
        if version < self.version_of(name) || value.is_none() {
            let needs_rewrite = |base: &Base| value.is_some() || !base.content.is_empty();
            if self.bases.get(name).is_some_and(needs_rewrite) {
                self.lost.insert(name.clone());
            }
        } else if version > self.version_of(name) {
            let content = self.merge_into_memory(name, json).unwrap_or_else(|error| {
                tracing::error!("the store's {name} cannot be read, and is passed over: {error}");
                self.base_content(name)
            });
            self.bases.insert(name.clone(), Base { version, content });
            self.lost.remove(name);
        }
    }

    /// Prepares the write of a row, and returns its new version and its JSON. When Redis replies, the caller must call
    /// [`Self::confirm`] or [`Self::withdraw`].
    pub fn propose(&mut self, name: &RowName, content: RowContent) -> (Version, Option<String>) {
        let clocks = self.hooks.clocks();
        let json = match &content {
            RowContent::Bindings(bindings) => {
                let shared = Vec::from_iter(bindings.iter().map(|binding| self.as_shared(binding)));
                bindings::encode(&name.1, &shared, clocks, None)
            }
            RowContent::Emergencies(emergency) => emergencies::encode(emergency, clocks),
            RowContent::Definition(json) => json.clone(),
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

    pub fn expire_tombstones(&mut self) {
        let oldest = Version::at(self.hooks.clocks().unix_time.saturating_sub(TOMBSTONE_TTL));
        self.bases.retain(|_, base| !base.content.is_empty() || base.version > oldest);
    }

    /// The row's content according to this node's memory.
    pub fn current_content(&self, name @ RowName(table, id): &RowName) -> RowContent {
        let state = self.hooks.state();
        match table {
            Table::Bindings => {
                let bindings = state.bindings.of(id, self.hooks.clocks().now);
                RowContent::Bindings(bindings.into_iter().filter(|binding| !binding.is_presumed()).collect())
            }
            Table::Emergencies => RowContent::Emergencies(state.emergencies.raised_by(id)),
            _ => self.base_content(name),
        }
    }

    fn base_content(&self, name: &RowName) -> RowContent {
        self.bases.get(name).map_or_else(|| RowContent::empty(name.0), |base| base.content.clone())
    }

    /// Merges a newer version of a row into memory, notifies the server, and returns the new base.
    fn merge_into_memory(&self, name @ RowName(table, id): &RowName, json: Option<&str>) -> Decoded<RowContent> {
        let (clocks, directory, state) = (self.hooks.clocks(), self.hooks.directory(), self.hooks.state());
        let notify = |event| {
            if !self.is_starting {
                self.hooks.notify(event);
            }
        };
        Ok(match self.bases.get(name).map_or(&RowContent::empty(*table), |base| &base.content) {
            RowContent::Bindings(base) => {
                let mut theirs =
                    bindings::decode(id.as_str(), json.unwrap_or("[]"), clocks, None, self.hooks.settings())?.bindings;
                // In memory, the bindings that this node holds have no node name.
                for binding in &mut theirs {
                    binding.node.take_if(|node| *node == self.node);
                }
                let base = state.bindings.change(id, clocks.now, |ours| {
                    let base = merge::bindings(base, ours, theirs, clocks.now);
                    if self.is_starting {
                        directory.retain_allowed(id, ours);
                    }
                    base
                });
                notify(StoreEvent::BindingsChanged(id.clone()));
                RowContent::Bindings(base)
            }
            RowContent::Emergencies(base) => {
                let theirs = emergencies::decode(id.as_str(), json.unwrap_or("[]"), clocks)?;
                // An emergency that expired while no node was running is still raised at startup, because its end has
                // not been announced yet.
                let now = Some(clocks.now).filter(|_| !self.is_starting);
                let merge::MergedEmergencies { base, changed } =
                    merge::emergencies(base, &state.emergencies, id, theirs, now);
                for emergency in changed {
                    let state = if emergency.is_outstanding() { "is outstanding" } else { "has ended at another node" };
                    tracing::warn!("the {emergency} {state}");
                    notify(StoreEvent::EmergencyChanged(emergency));
                }
                RowContent::Emergencies(base)
            }
            RowContent::Definition(_) => {
                self.pass_to_provisioner(name, json.map(str::to_owned));
                RowContent::Definition(json.map(str::to_owned))
            }
        })
    }

    fn pass_to_provisioner(&self, RowName(table, id): &RowName, json: Option<String>) {
        self.pending.definitions.lock().insert((*table, id.clone()), json);
        self.hooks.notify(StoreEvent::DefinitionsChanged);
    }

    /// The binding as the other nodes see it: with the name of the node that holds it, and without its key. A fixed
    /// position or a partner's user gets no node name, because every node can reach those directly.
    fn as_shared(&self, binding: &Binding) -> Binding {
        let is_held = binding.route.is_local_registration();
        let node = binding.node.clone().or_else(|| is_held.then(|| self.node.clone()));
        Binding { node, security: Default::default(), ..binding.clone() }
    }
}

impl RowContent {
    fn empty(table: Table) -> Self {
        match table {
            Table::Bindings => Self::Bindings(Vec::new()),
            Table::Emergencies => Self::Emergencies(Vec::new()),
            Table::Users | Table::Groups | Table::Disabled | Table::Deregistrations => Self::Definition(None),
        }
    }

    fn is_empty(&self) -> bool {
        match self {
            Self::Bindings(bindings) => bindings.is_empty(),
            Self::Emergencies(emergency) => emergency.is_empty(),
            Self::Definition(json) => json.is_none(),
        }
    }

    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Bindings(ours), Self::Bindings(other)) => ours == other,
            (Self::Emergencies(ours), Self::Emergencies(other)) => {
                ours.iter().map(Arc::as_ptr).eq(other.iter().map(Arc::as_ptr))
            }
            (Self::Definition(ours), Self::Definition(other)) => ours == other,
            _ => false,
        }
    }
}
