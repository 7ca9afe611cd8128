//! Provisioning: changing the users, groups and partners of a running server, by a reload of the files or by an edit
//! through the API.
//!
//! Each change builds a new directory beside the old directory, and swaps the new directory in only after it has passed
//! all checks. Running calls are notified only of who is barred. Every function in this module may block.

mod added;
mod backup;
mod definitions;
mod deregistration;
mod edit;
pub mod files;
mod keys;
pub mod next_directory;
mod operator;

use std::collections::HashSet;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;

use self::added::AddedDefinitions;
pub use self::backup::Imported;
pub use self::definitions::Definitions;
use self::definitions::DisabledUsers;
use self::deregistration::Deregistrations;
use self::edit::ProvisioningError::Conflict;
pub use self::edit::{Edit, EntityKind, ProvisioningError};
use self::files::LoadedConfig;
use self::keys::AwaitedKeys;
use self::next_directory::{DirectoryBuilder, NextDirectory};
use super::dispatch::ShardWork;
use super::node::Node;
use crate::config::{Config, Definition};
use crate::directory::{Directory, TouchedIds, User};
use crate::external::Refreshers;
use crate::observe::Fault;
use crate::sip::UriTarget;
use crate::store::{Row, StoreContents, StoreError, StoreHandle, Table};
use crate::transport::clock;
use crate::transport::tls::CurrentTls;
use crate::wire::Identity;

/// The owner of the server's configuration at run time. It applies reloads, edits and an operator's orders, one at a
/// time.
pub struct Provisioner {
    pub(super) node: Arc<Node>,
    /// The work queue of each shard.
    pub(super) shards: Vec<UnboundedSender<ShardWork>>,
    tls: CurrentTls,
    /// The configuration with which the server started, without its users and groups.
    startup_config: Config,
    state: Mutex<ProvisionerState>,
    /// A copy of the definitions for the store's thread. That thread cannot lock `state`, because an edit holds the
    /// lock while waiting for the store.
    pub(super) stored: Arc<ArcSwap<Definitions>>,
}

struct ProvisionerState {
    files: LoadedConfig,
    definitions: Definitions,
    deregistrations: Deregistrations,
    refreshers: Refreshers,
    store: Option<StoreHandle>,
    /// For each added user or group that is left out of the directory, the reason.
    faults: Vec<String>,
    awaited_keys: AwaitedKeys,
}

/// The result of a successful reload.
pub struct Reloaded {
    /// The settings that have changed in the files, but that take effect only after a restart.
    pub needs_restart: Vec<String>,
    pub notices: Vec<String>,
}

impl Provisioner {
    /// Restores the added users and groups from `stored`. A user or group that the files no longer allow is left out of
    /// the directory, but stays in the store.
    pub(super) fn new(
        node: Arc<Node>,
        shards: Vec<UnboundedSender<ShardWork>>,
        files: Config,
        stored: Option<&StoreContents>,
        tls: CurrentTls,
        refreshers: Refreshers,
    ) -> Result<Self, StoreError> {
        let added = stored.map(|stored| AddedDefinitions::restore(stored, &files)).transpose()?.unwrap_or_default();
        let disabled = stored.map(DisabledUsers::restore).transpose()?.unwrap_or_default();
        let (startup_config, definitions) = (files.without_users_and_groups(), Definitions { added, disabled });
        let stored = ArcSwap::from_pointee(definitions.clone()).into();
        let state = ProvisionerState {
            files: LoadedConfig::new(files),
            definitions,
            deregistrations: Deregistrations::starting_now(),
            refreshers,
            store: None,
            faults: Vec::new(),
            awaited_keys: AwaitedKeys::default(),
        };
        Ok(Self { node, shards, tls, startup_config, state: state.into(), stored })
    }

    /// Installs the first complete directory. Must be called before the node has any call or binding.
    pub(super) fn install_first_directory(&self) -> Result<(), ProvisioningError> {
        let state = &mut *self.state.lock();
        let next_directory = self.builder(&state.files, &state.definitions).build_from_scratch()?;
        next_directory.faults.iter().for_each(|fault| tracing::warn!("{fault}, so it is left out"));
        state.faults.clone_from(&next_directory.faults);
        state.refreshers.set_dns_targets(self.host_names(&next_directory.directory)).map_err(cannot_look_up)?;
        let touched = next_directory.touched.users.clone();
        let _ = next_directory.swap_in(&self.node, clock::now());
        state.awaited_keys.update(&touched, &self.node);
        Ok(())
    }

    /// Sets the store to which changes are written. `None` drops the handle, so that the store can close.
    pub(super) fn set_store(&self, store: Option<StoreHandle>) {
        self.state.lock().store = store;
    }

    /// Loads the configuration files again, and logs the outcome.
    pub fn reload(&self) -> Result<Reloaded, ProvisioningError> {
        let outcome = self.reload_files();
        let explain = |rejected| format!("the reload is refused, and nothing has changed: {rejected}");
        self.node.observer.faults.report(Fault::Reload, outcome.as_ref().map(drop).map_err(explain));
        if let Ok(Reloaded { needs_restart, notices }) = &outcome {
            notices.iter().for_each(|notice| tracing::warn!("{notice}"));
            if !needs_restart.is_empty() {
                tracing::warn!("these have changed, and need a restart: {}", needs_restart.join(", "));
            }
            tracing::info!("the configuration has been reloaded");
        }
        outcome
    }

    /// Adds, changes or removes a user or a group. The edit is stored before it takes effect.
    pub fn edit(&self, entity: EntityKind, id: &Identity, edit: Edit) -> Result<(), ProvisioningError> {
        let state = &mut *self.state.lock();
        let (verb, mut next) = (edit.past_tense(), state.definitions.clone());
        let is_forgotten = entity == EntityKind::User && matches!(edit, Edit::Remove) && !state.files.has(entity, id);
        next.added.edit(entity, id, edit, &state.files)?;
        // Removing a user also enables the ID, so that a later user with the same ID does not start out disabled.
        let enabling = (is_forgotten && next.disabled.0.remove_mut(id)).then(|| next.disabled.row(id.clone()));
        let rows = [next.added.row(entity, id.clone())].into_iter().chain(enabling).collect();
        self.store_and_install(state, next, rows, format_args!("a {entity}"))?;
        tracing::info!("the {entity} {id} has been {verb}");
        Ok(())
    }

    /// Applies the edits and orders that other nodes have stored. A user or a group that does not fit this node's files
    /// is left out.
    pub(super) fn apply_changes_of_other_nodes(&self) {
        let state = &mut *self.state.lock();
        let rows = state.store.as_ref().map(StoreHandle::take_definitions).unwrap_or_default();
        let (mut next, mut changed) = (state.definitions.clone(), Vec::new());
        for row in rows {
            match row.table {
                Table::Deregistrations => self.apply_remote_deregistrations(state, &row),
                Table::Disabled => changed.extend(next.disabled.set(&row.id, row.json.is_some()).then_some(row)),
                _ => changed.extend(next.added.apply_row(&row, &state.files).then_some(row)),
            }
        }
        if changed.is_empty() {
            return;
        }
        state.definitions = next;
        match self.builder(&state.files, &state.definitions).build_revised(touched_by(&changed), &state.faults) {
            Ok(next_directory) => {
                let new = next_directory.faults.iter().filter(|fault| !state.faults.contains(fault));
                new.for_each(|fault| tracing::warn!("{fault}, so it is left out"));
                self.install(state, next_directory);
            }
            Err(rejected) => tracing::error!("another node's users and groups wait for a reload: {rejected}"),
        }
    }

    /// Returns the definition with which each user or group was added, or `None` if it comes from the files.
    pub fn definitions<'a>(
        &self,
        entity: EntityKind,
        ids: impl IntoIterator<Item = &'a Identity>,
    ) -> Vec<Option<Definition>> {
        let ProvisionerState { files, definitions: Definitions { added, .. }, .. } = &*self.state.lock();
        ids.into_iter().map(|id| added.definition(entity, id).filter(|_| !files.has(entity, id)).cloned()).collect()
    }

    /// Whether [`Self::load_awaited_keys`] has any key to look for. Never blocks.
    pub fn awaits_keys(&self) -> bool {
        self.state.try_lock().is_some_and(|state| !state.awaited_keys.is_empty())
    }

    /// Loads the keys of the fixed positions that have none yet. Only a reload replaces a key that is in use.
    pub fn load_awaited_keys(&self) {
        let state = &mut *self.state.lock();
        state.awaited_keys.load(&state.files.io.key_folder, &self.node);
    }

    fn reload_files(&self) -> Result<Reloaded, ProvisioningError> {
        let state = &mut *self.state.lock();
        let Some(file) = &self.startup_config.file else {
            return Err(Conflict("this server was started without a file".into()));
        };
        let files = Config::load(file)?;
        let needs_restart =
            files.settings_needing_restart(&self.startup_config).map_err(|blocked| Conflict(blocked.to_string()))?;
        let files = LoadedConfig::new(files);
        let next = Definitions { added: state.definitions.added.reparse(&files), ..state.definitions.clone() };
        let next_directory = self.builder(&files, &next).build_from_scratch()?.without_new_faults(&state.faults)?;
        let notices = files.notices().map(str::to_owned).chain(next.added.notices_of_overridden(&files)).collect();
        self.tls.replace(files.io.tls.clone());
        (state.files, state.definitions) = (files, next);
        self.install(state, next_directory);
        Ok(Reloaded { needs_restart, notices })
    }

    /// Stores `rows`, and then installs the directory for `next`. `rows` must be all rows in which `next` differs from
    /// the current definitions. `what` names the change in the error message of a server without a store.
    fn store_and_install(
        &self,
        state: &mut ProvisionerState,
        next: Definitions,
        rows: Vec<Row>,
        what: impl std::fmt::Display,
    ) -> Result<(), ProvisioningError> {
        let store = state.store.clone().ok_or_else(|| no_store(what))?;
        let next_directory = self.builder(&state.files, &next).build_revised(touched_by(&rows), &state.faults)?;
        let next_directory = next_directory.without_new_faults(&state.faults)?;
        // The shared copy is swapped first. If the store rewrites its file right after these rows, the new file then
        // has them too.
        let former = self.stored.swap(next.clone().into());
        store.write_definitions(rows).inspect_err(|_| self.stored.store(former)).map_err(ProvisioningError::Store)?;
        state.definitions = next;
        self.install(state, next_directory);
        Ok(())
    }

    /// Swaps a new directory in, and notifies the shards, DNS and the store of the consequences.
    fn install(&self, state: &mut ProvisionerState, next_directory: NextDirectory) {
        state.faults.clone_from(&next_directory.faults);
        let (former, touched) = (self.node.directory().clone(), next_directory.touched.users.clone());
        let has_host_name = |user: &Arc<User>| user.contact.as_ref().is_some_and(|it| it.target.ip().is_none());
        let next = &next_directory.directory;
        let changes_host_name = |id| former.user(id).into_iter().chain(next.user(id)).any(has_host_name);
        let may_change_names = !Arc::ptr_eq(&former.partners, &next.partners) || touched.iter().any(changes_host_name);
        if may_change_names && let Err(error) = state.refreshers.set_dns_targets(self.host_names(next)) {
            tracing::error!("{}", cannot_look_up(error));
        }
        let change = next_directory.swap_in(&self.node, clock::now());
        state.awaited_keys.update(&touched, &self.node);
        self.send_to_all_shards(|| change.work());
        if let Some(store) = &state.store
            && !change.changed_users.is_empty()
        {
            store.save_in_background(change.changed_users);
        }
    }

    fn builder<'a>(&'a self, files: &'a LoadedConfig, definitions: &'a Definitions) -> DirectoryBuilder<'a> {
        DirectoryBuilder { node: &self.node, files, definitions }
    }

    fn send_to_all_shards(&self, make_work: impl Fn() -> Vec<ShardWork>) {
        for shard in &self.shards {
            // Sending fails only if the shard has stopped, and then the work is no longer needed.
            make_work().into_iter().for_each(|work| _ = shard.send(work));
        }
    }

    /// Returns the host names that DNS must resolve: those of the peer servers, the outbound proxy and the fixed
    /// positions.
    fn host_names(&self, directory: &Directory) -> HashSet<UriTarget> {
        let partners = &directory.partners;
        let routes = partners.servers().map(|(_, server)| &server.route).chain(&self.node.settings.outbound_proxy);
        let served = directory.users().filter(|user| user.contact.is_some() && partners.serves(&user.id));
        let contacts = served.flat_map(|user| &user.contact).chain(routes);
        contacts.map(|contact| &contact.target).filter(|target| target.ip().is_none()).cloned().collect()
    }
}

/// The users and groups that the rows change.
pub fn touched_by(rows: &[Row]) -> TouchedIds {
    let ids = |is_group| {
        rows.iter().filter(|row| (row.table == Table::Groups) == is_group).map(|row| row.id.clone()).collect()
    };
    TouchedIds { users: ids(false), groups: ids(true) }
}

/// Builds and swaps in a directory for the simulator, which has no provisioner. The returned function gives the work
/// for each shard.
#[cfg(feature = "internals")]
pub fn install_config(node: &Node, files: &Config, now: crate::time::Moment) -> impl Fn() -> Vec<ShardWork> + use<> {
    let builder =
        DirectoryBuilder { node, files: &LoadedConfig::new(files.clone()), definitions: &Definitions::default() };
    let change = builder.build_from_scratch().expect("its keys can be used").swap_in(node, now);
    move || change.work()
}

fn no_store(what: impl std::fmt::Display) -> ProvisioningError {
    Conflict(format!("this server has no store to keep {what} in: set store.path or store.url, and restart"))
}

fn cannot_look_up(error: std::io::Error) -> ProvisioningError {
    Conflict(format!("host names cannot be looked up: {error}"))
}
