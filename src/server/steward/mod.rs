//! Changing who the server knows while it runs: by a reload of its files, or one user or group at a time.
//!
//! Each change makes a new directory beside the old, and swaps that in only once it has passed. Calls are told only of who is barred.
//! Everything here may block.

mod added;
mod backup;
mod keys;
mod orders;

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::mpsc::UnboundedSender;

use self::added::Added;
pub use self::added::{Edit, Entity};
pub use self::backup::Imported;
use self::keys::AwaitedKeys;
use self::orders::{Disabled, LogOffs};
use super::dispatch::Work;
use super::node::Node;
use crate::config::{Config, ConfigError, Definition};
use crate::directory::Directory;
use crate::observe::Trouble;
use crate::outbound::Keepers;
use crate::security::hop::Shield;
use crate::sip::Target;
use crate::store::{Contents, StoreError, Table, Writer};
use crate::time::Moment;
use crate::transport::clock;
use crate::transport::tls::CurrentTls;
use crate::wire::identity::Identity;

pub struct Steward {
    node: Arc<Node>,
    shards: Vec<UnboundedSender<Work>>,
    tls: CurrentTls,
    /// Without its users and groups.
    started: Config,
    state: Mutex<State>,
}

struct State {
    /// As they were last taken up.
    files: Config,
    added: Added,
    disabled: Disabled,
    log_offs: LogOffs,
    keepers: Keepers,
    store: Option<Writer>,
    /// Why some of the added ones are left out.
    faults: Vec<String>,
    awaited_keys: AwaitedKeys,
}

/// A directory that has had no effect yet.
struct Built {
    directory: Directory,
    shields: Vec<(Identity, Shield)>,
    faults: Vec<String>,
}

/// Nothing has been changed.
#[derive(Debug, thiserror::Error)]
pub enum Rejected {
    #[error(transparent)]
    File(#[from] ConfigError),
    #[error("{0}")]
    Invalid(String),
    /// It is well formed, but does not fit what there is.
    #[error("{0}")]
    Conflict(String),
    #[error("there is no {0} {1}")]
    Unknown(Entity, Identity),
    #[error("{0} has no device {1} that is logged on")]
    NoDevice(Identity, String),
    #[error("the store cannot be written: {0}")]
    Store(String),
}

pub struct Reloaded {
    /// The settings that have changed in the files, but not in the server.
    pub needs_restart: Vec<String>,
    pub notices: Vec<String>,
}

impl Steward {
    /// Takes up the users and groups that `stored` has. One that the files no longer allow is left out, and stays stored.
    pub(super) fn new(
        node: Arc<Node>,
        shards: Vec<UnboundedSender<Work>>,
        files: Config,
        stored: Option<&Contents>,
        tls: CurrentTls,
        keepers: Keepers,
    ) -> Result<Self, StoreError> {
        let added = stored.map(|stored| Added::restore(stored, &files)).transpose()?.unwrap_or_default();
        let disabled = stored.map(Disabled::restore).transpose()?.unwrap_or_default();
        let started = files.without_people();
        Ok(Self {
            node,
            shards,
            tls,
            started,
            state: State {
                files,
                added,
                disabled,
                log_offs: LogOffs::begin(),
                keepers,
                store: None,
                faults: Vec::new(),
                awaited_keys: AwaitedKeys::default(),
            }
            .into(),
        })
    }

    /// Before any call or binding.
    pub(super) fn begin(&self) -> Result<(), Rejected> {
        let State { files, added, disabled, keepers, faults, awaited_keys, .. } = &mut *self.state();
        let built = build(&self.node, files, (added, disabled))?;
        built.faults.iter().for_each(|fault| tracing::warn!("{fault}, so it is left out"));
        faults.clone_from(&built.faults);
        keepers.look_up(self.host_names(&built.directory)).map_err(cannot_look_up)?;
        let _ = swap(&self.node, built, clock::now());
        awaited_keys.update(&self.node.directory(), &self.node.settings);
        Ok(())
    }

    /// `None` lets the store close.
    pub(super) fn set_store(&self, store: Option<Writer>) {
        self.state().store = store;
    }

    pub fn reload(&self) -> Result<Reloaded, Rejected> {
        let outcome = self.take_up_files();
        let explain = |rejected| format!("the reload is refused, and nothing has changed: {rejected}");
        self.node.observer.troubles.report(Trouble::Reload, outcome.as_ref().map(drop).map_err(explain));
        if let Ok(Reloaded { needs_restart, notices }) = &outcome {
            notices.iter().for_each(|notice| tracing::warn!("{notice}"));
            if !needs_restart.is_empty() {
                tracing::warn!("these have changed, and need a restart: {}", needs_restart.join(", "));
            }
            tracing::info!("the configuration has been reloaded");
        }
        outcome
    }

    /// It is on the disk before it takes effect.
    pub fn edit(&self, entity: Entity, id: &Identity, edit: Edit) -> Result<(), Rejected> {
        let state = &mut *self.state();
        let (verb, mut added) = (edit.past_tense(), state.added.clone());
        let is_forgotten =
            entity == Entity::User && matches!(edit, Edit::Remove) && !entity.ids_in(&state.files).contains(id);
        added.edit(entity, id, edit, &state.files)?;
        // A later user with the ID of one that was removed is not disabled.
        let mut disabled = state.disabled.clone();
        let enabling = (is_forgotten && disabled.set(id, false)).then(|| disabled.row(id.clone()));
        let store = state.store.clone().ok_or_else(|| no_store(format_args!("a {entity}")))?;
        let built = self.build_strictly(&state.files, (&added, &disabled), &state.faults)?;
        store.define([added.row(entity, id.clone())].into_iter().chain(enabling).collect()).map_err(Rejected::Store)?;
        (state.added, state.disabled) = (added, disabled);
        tracing::info!("the {entity} {id} has been {verb}");
        self.install(state, built);
        Ok(())
    }

    /// Takes up what has been added, changed or removed at the other nodes. One that does not fit here is left out.
    pub(super) fn follow_other_nodes(&self) {
        let state = &mut *self.state();
        let rows = state.store.as_ref().map(Writer::take_definitions).unwrap_or_default();
        let mut has_changed = false;
        for row in &rows {
            match row.table {
                Table::LogOffs => self.follow_log_offs(state, row),
                Table::Disabled => has_changed |= state.disabled.set(&row.id, row.json.is_some()),
                _ => has_changed |= state.added.follow(row, &state.files),
            }
        }
        if !has_changed {
            return;
        }
        match build(&self.node, &state.files, (&state.added, &state.disabled)) {
            Ok(built) => {
                let new = built.faults.iter().filter(|fault| !state.faults.contains(fault));
                new.for_each(|fault| tracing::warn!("{fault}, so it is left out"));
                self.install(state, built);
            }
            Err(rejected) => tracing::error!("another node's users and groups wait for a reload: {rejected}"),
        }
    }

    /// The keys with which each was added. `None` for one that is from the files.
    pub fn definitions<'a>(
        &self,
        entity: Entity,
        ids: impl IntoIterator<Item = &'a Identity>,
    ) -> Vec<Option<Definition>> {
        let State { files, added, .. } = &*self.state();
        let of_files = entity.ids_in(files);
        ids.into_iter().map(|id| added.definition(entity, id).filter(|_| !of_files.contains(id)).cloned()).collect()
    }

    fn take_up_files(&self) -> Result<Reloaded, Rejected> {
        let state = &mut *self.state();
        let file = self.started.file.as_ref();
        let files =
            Config::load(file.ok_or_else(|| Rejected::Conflict("this server was started without a file".into()))?)?;
        let needs_restart = files.needing_restart(&self.started).map_err(|premises| {
            Rejected::Conflict(format!("the rest depends on {}, which needs a restart", premises.join(" and ")))
        })?;
        let added = state.added.read_again(&files);
        let built = self.build_strictly(&files, (&added, &state.disabled), &state.faults)?;
        let notices = files.notices().map(str::to_owned).chain(added.overshadowed(&files)).collect();
        self.tls.replace(files.outside.tls.clone());
        (state.files, state.added) = (files, added);
        self.install(state, built);
        Ok(Reloaded { needs_restart, notices })
    }

    /// A fault that was there before does not stand in the way.
    fn build_strictly(
        &self,
        files: &Config,
        changes: (&Added, &Disabled),
        known: &[String],
    ) -> Result<Built, Rejected> {
        let built = build(&self.node, files, changes)?;
        match built.faults.iter().find(|fault| !known.contains(fault)) {
            Some(fault) => Err(Rejected::Conflict(fault.clone())),
            None => Ok(built),
        }
    }

    fn install(&self, state: &mut State, built: Built) {
        state.faults.clone_from(&built.faults);
        if let Err(error) = state.keepers.look_up(self.host_names(&built.directory)) {
            tracing::error!("{}", cannot_look_up(error));
        }
        let (changed, news) = swap(&self.node, built, clock::now());
        state.awaited_keys.update(&self.node.directory(), &self.node.settings);
        self.tell_shards(news);
        if let Some(store) = &state.store
            && !changed.is_empty()
        {
            store.save_behind(changed);
        }
    }

    fn tell_shards(&self, news: impl Fn() -> Vec<Work>) {
        for shard in &self.shards {
            // A shard that has stopped has no more use for it.
            news().into_iter().for_each(|work| _ = shard.send(work));
        }
    }

    fn host_names(&self, directory: &Directory) -> HashSet<Target> {
        let partners = &directory.partners;
        let routes = partners.servers().map(|(_, server)| &server.route).chain(&self.node.settings.outbound_proxy);
        let served = directory.users().filter(|user| user.contact.is_some() && partners.serves(&user.id));
        let contacts = served.flat_map(|user| &user.contact).chain(routes);
        contacts.map(|contact| &contact.target).filter(|target| target.ip().is_none()).cloned().collect()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn build(node: &Node, files: &Config, (added, disabled): (&Added, &Disabled)) -> Result<Built, Rejected> {
    let former = node.directory();
    let mut partners =
        files.partners.clone().succeeding(&former.partners).map_err(|it| Rejected::Conflict(it.to_string()))?;
    let (users, groups, faults) = added.join(files, &partners);
    if let Some(keys) = &files.outside.own_keys {
        keys::give_to_partners(keys, &mut partners).map_err(|error| Rejected::Conflict(error.to_string()))?;
    }
    let directory = Directory::new(users, &disabled.0, groups, files.aliases.clone(), partners, former.live().clone());
    let shields = files.outside.own_keys.as_ref().map(|keys| keys::new_shields(keys, &directory, &node.settings));
    Ok(Built { directory, shields: shields.unwrap_or_default(), faults })
}

/// Gives the users whose bindings have changed, and what each shard is to be told.
fn swap(
    node: &Node,
    Built { directory, shields, .. }: Built,
    now: Moment,
) -> (Vec<Identity>, impl Fn() -> Vec<Work> + use<>) {
    let directory = Arc::new(directory);
    for (user, shield) in shields {
        directory.shields.insert(user, shield);
    }
    let partners = &directory.partners;
    let others = partners.nodes.values().filter(|other| !partners.is_this_node(other));
    others.for_each(|other| partners.server(other.server).health.suspect(now));
    let former = node.directory.swap(directory.clone());
    let (changed, barring) = directory.take_over_from(&former, now);
    let barring = Arc::new(barring);
    let has_new_partners = !directory.partners.is_like(&former.partners);
    (changed.clone(), move || {
        has_new_partners
            .then_some(Work::NewPartners)
            .into_iter()
            .chain([Work::Bar(barring.clone())])
            .chain(changed.iter().cloned().map(Work::Reconfigured))
            .collect()
    })
}

/// The same two steps for the simulator, which has no steward.
#[cfg(feature = "internals")]
pub fn take_up(node: &Node, files: &Config, now: Moment) -> impl Fn() -> Vec<Work> + use<> {
    swap(node, build(node, files, (&Added::default(), &Disabled::default())).expect("its keys can be used"), now).1
}

fn no_store(what: impl std::fmt::Display) -> Rejected {
    Rejected::Conflict(format!("this server has no store to keep {what} in: set store.path or store.url, and restart"))
}

fn cannot_look_up(error: std::io::Error) -> Rejected {
    Rejected::Conflict(format!("host names cannot be looked up: {error}"))
}
