//! Changing who the server knows while it runs: by a reload of its files, or one user or group at a time.
//!
//! Each change makes a new directory beside the old, and swaps that in only once it has passed. Calls are told only of who is barred.
//! Everything here may block.

mod added;
mod backup;
mod building;
mod files;
mod keys;
mod orders;

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;
use tokio::sync::mpsc::UnboundedSender;

use self::added::Added;
pub use self::added::{Edit, Entity};
pub use self::backup::Imported;
use self::building::Built;
use self::files::Files;
use self::keys::AwaitedKeys;
use self::orders::{Disabled, LogOffs};
use super::dispatch::Work;
use super::node::Node;
use crate::config::{Config, ConfigError, Definition};
use crate::directory::{Directory, Touched, User};
use crate::observe::Trouble;
use crate::outbound::Keepers;
use crate::sip::Target;
use crate::store::{Contents, Row, StoreError, Table, Writer};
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
    /// For the store's thread, which cannot wait for the state while an edit waits for the store.
    stored: Arc<ArcSwap<Definitions>>,
}

/// What an operator has ordered through the API. A copy shares all but what is changed in it.
#[derive(Clone, Default)]
pub struct Definitions {
    added: Added,
    disabled: Disabled,
}

struct State {
    files: Files,
    definitions: Definitions,
    log_offs: LogOffs,
    keepers: Keepers,
    store: Option<Writer>,
    /// Why some of the added ones are left out.
    faults: Vec<String>,
    awaited_keys: AwaitedKeys,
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

impl Definitions {
    /// As the store is to have them.
    pub fn rows(&self) -> Vec<Row> {
        self.added.rows().chain(self.disabled.0.iter().map(|id| self.disabled.row(id.clone()))).collect()
    }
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
        let (started, definitions) = (files.without_people(), Definitions { added, disabled });
        Ok(Self {
            stored: ArcSwap::from_pointee(definitions.clone()).into(),
            node,
            shards,
            tls,
            started,
            state: State {
                files: Files::new(files),
                definitions,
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
        let state = &mut *self.state();
        let built = Built::whole(&self.node, &state.files, &state.definitions)?;
        built.faults.iter().for_each(|fault| tracing::warn!("{fault}, so it is left out"));
        state.faults.clone_from(&built.faults);
        state.keepers.look_up(self.host_names(&built.directory)).map_err(cannot_look_up)?;
        let touched = built.touched.users.clone();
        let _ = built.swap_in(&self.node, clock::now());
        state.awaited_keys.update(&self.node.directory(), &touched, &self.node.settings);
        Ok(())
    }

    pub(super) fn stored(&self) -> Arc<ArcSwap<Definitions>> {
        self.stored.clone()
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
        let (verb, mut next) = (edit.past_tense(), state.definitions.clone());
        let is_forgotten = entity == Entity::User && matches!(edit, Edit::Remove) && !state.files.has(entity, id);
        next.added.edit(entity, id, edit, &state.files)?;
        // A later user with the ID of one that was removed is not disabled.
        let enabling = (is_forgotten && next.disabled.set(id, false)).then(|| next.disabled.row(id.clone()));
        let rows = [next.added.row(entity, id.clone())].into_iter().chain(enabling).collect();
        self.store_and_install(state, next, rows, format_args!("a {entity}"))?;
        tracing::info!("the {entity} {id} has been {verb}");
        Ok(())
    }

    /// Takes up what has been added, changed or removed at the other nodes. One that does not fit here is left out.
    pub(super) fn follow_other_nodes(&self) {
        let state = &mut *self.state();
        let rows = state.store.as_ref().map(Writer::take_definitions).unwrap_or_default();
        let (mut next, mut changed) = (state.definitions.clone(), Vec::new());
        for row in rows {
            let is_change = match row.table {
                Table::LogOffs => {
                    self.follow_log_offs(state, &row);
                    false
                }
                Table::Disabled => next.disabled.set(&row.id, row.json.is_some()),
                _ => next.added.follow(&row, &state.files),
            };
            changed.extend(is_change.then_some(row));
        }
        if changed.is_empty() {
            return;
        }
        state.definitions = next;
        match Built::revised(&self.node, &state.files, &state.definitions, (touched_by(&changed), &state.faults)) {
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
        let State { files, definitions: Definitions { added, .. }, .. } = &*self.state();
        ids.into_iter().map(|id| added.definition(entity, id).filter(|_| !files.has(entity, id)).cloned()).collect()
    }

    fn take_up_files(&self) -> Result<Reloaded, Rejected> {
        let state = &mut *self.state();
        let file = self.started.file.as_ref();
        let files =
            Config::load(file.ok_or_else(|| Rejected::Conflict("this server was started without a file".into()))?)?;
        let needs_restart = files.needing_restart(&self.started).map_err(|premises| {
            Rejected::Conflict(format!("the rest depends on {}, which needs a restart", premises.join(" and ")))
        })?;
        let files = Files::new(files);
        let next = Definitions { added: state.definitions.added.read_again(&files), ..state.definitions.clone() };
        let built = Built::whole(&self.node, &files, &next)?.without_new_faults(&state.faults)?;
        let notices = files.notices().map(str::to_owned).chain(next.added.overshadowed(&files)).collect();
        self.tls.replace(files.outside.tls.clone());
        (state.files, state.definitions) = (files, next);
        self.install(state, built);
        Ok(Reloaded { needs_restart, notices })
    }

    /// `rows` are all in which `next` differs. They are stored before they take effect.
    fn store_and_install(
        &self,
        state: &mut State,
        next: Definitions,
        rows: Vec<Row>,
        what: impl std::fmt::Display,
    ) -> Result<(), Rejected> {
        let store = state.store.clone().ok_or_else(|| no_store(what))?;
        let built = Built::revised(&self.node, &state.files, &next, (touched_by(&rows), &state.faults))?;
        let built = built.without_new_faults(&state.faults)?;
        // First, so that a file which is written anew right after these rows has them too.
        let former = self.stored.swap(next.clone().into());
        store.define(rows).inspect_err(|_| self.stored.store(former)).map_err(Rejected::Store)?;
        state.definitions = next;
        self.install(state, built);
        Ok(())
    }

    fn install(&self, state: &mut State, built: Built) {
        state.faults.clone_from(&built.faults);
        let (former, touched) = (self.node.directory().clone(), built.touched.users.clone());
        let has_host_name = |user: &Arc<User>| user.contact.as_ref().is_some_and(|it| it.target.ip().is_none());
        let may_change_names = !Arc::ptr_eq(&former.partners, &built.directory.partners)
            || touched.iter().flat_map(|id| [former.user(id), built.directory.user(id)]).flatten().any(has_host_name);
        if may_change_names && let Err(error) = state.keepers.look_up(self.host_names(&built.directory)) {
            tracing::error!("{}", cannot_look_up(error));
        }
        let (changed, news) = built.swap_in(&self.node, clock::now());
        state.awaited_keys.update(&self.node.directory(), &touched, &self.node.settings);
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

fn touched_by(rows: &[Row]) -> Touched {
    let ids = |is_group| {
        rows.iter().filter(|row| (row.table == Table::Groups) == is_group).map(|row| row.id.clone()).collect()
    };
    Touched { users: ids(false), groups: ids(true) }
}

/// The same two steps for the simulator, which has no steward.
#[cfg(feature = "internals")]
pub fn take_up(node: &Node, files: &Config, now: crate::time::Moment) -> impl Fn() -> Vec<Work> + use<> {
    let built = Built::whole(node, &Files::new(files.clone()), &Definitions::default());
    built.expect("its keys can be used").swap_in(node, now).1
}

fn no_store(what: impl std::fmt::Display) -> Rejected {
    Rejected::Conflict(format!("this server has no store to keep {what} in: set store.path or store.url, and restart"))
}

fn cannot_look_up(error: std::io::Error) -> Rejected {
    Rejected::Conflict(format!("host names cannot be looked up: {error}"))
}
