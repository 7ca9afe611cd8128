//! Building the next directory: either whole from the files, or from the current directory with a few users and groups
//! changed.

use std::sync::Arc;

use super::ProvisioningError::{self, Conflict};
use super::added::{MergedDefinitions, ParsedEntry};
use super::files::LoadedConfig;
use super::{Definitions, EntityKind, keys};
use crate::directory::{Directory, TouchedIds, User};
use crate::security::SecurityContext;
use crate::server::Node;
use crate::server::dispatch::ShardWork;
use crate::state::Barring;
use crate::time::Moment;
use crate::wire::Identity;

/// The sources from which a directory is built.
#[derive(Clone, Copy)]
pub struct DirectoryBuilder<'a> {
    pub node: &'a Node,
    pub files: &'a LoadedConfig,
    pub definitions: &'a Definitions,
}

/// A new directory that is not yet in use.
pub struct NextDirectory {
    pub directory: Directory,
    pub touched: TouchedIds,
    /// The security contexts of the users whose configured key (CSK) is new.
    security_contexts: Vec<(Identity, SecurityContext)>,
    /// For each added user or group that is left out, the reason.
    pub faults: Vec<String>,
}

/// The consequences of swapping a new directory in.
pub struct DirectoryChange {
    /// The users whose bindings have changed.
    pub changed_users: Vec<Identity>,
    barring: Arc<Barring>,
    has_new_partners: bool,
}

impl DirectoryChange {
    /// The work that every shard must be given.
    pub fn work(&self) -> Vec<ShardWork> {
        let mut work = Vec::from_iter(self.has_new_partners.then_some(ShardWork::PartnersChanged));
        work.push(ShardWork::Bar(self.barring.clone()));
        work.extend(self.changed_users.iter().cloned().map(ShardWork::UserReconfigured));
        work
    }
}

impl DirectoryBuilder<'_> {
    /// Builds a directory from all users and groups.
    pub fn build_from_scratch(self) -> Result<NextDirectory, ProvisioningError> {
        let (Self { files, definitions: Definitions { added, disabled }, .. }, former) = (self, self.node.directory());
        let partners = files.partners.clone().with_ids_of(&former.partners);
        let mut partners = partners.map_err(|error| Conflict(error.to_string()))?;
        let MergedDefinitions { users, groups, faults } = added.merge_with_files(files, &partners);
        if let Some(keys) = &files.io.own_keys {
            keys::install_spks(keys, &mut partners).map_err(|error| Conflict(error.to_string()))?;
        }
        let aliases = files.aliases.clone();
        let directory = Directory::new(users, |id| disabled.0.contains(id), groups, aliases, partners);
        let touched = TouchedIds::everything_in([&former, &directory]);
        Ok(self.finish(directory, touched, faults))
    }

    /// Returns the same result as [`Self::build_from_scratch`], at a cost in proportion to the size of `touched`.
    /// `faults` are the faults of the current directory.
    pub fn build_revised(self, mut touched: TouchedIds, faults: &[String]) -> Result<NextDirectory, ProvisioningError> {
        let former = self.node.directory();
        match revise(self, &former, &mut touched) {
            // Only a build from scratch can say which users and groups are left out, and why.
            Some(directory) if faults.is_empty() || !may_fix_a_fault(&former, &directory, &touched, faults) => {
                Ok(self.finish(directory, touched, faults.into()))
            }
            _ => self.build_from_scratch(),
        }
    }

    fn finish(self, directory: Directory, touched: TouchedIds, faults: Vec<String>) -> NextDirectory {
        let contexts_with = |keys| keys::new_security_contexts(keys, &directory, &touched, self.node);
        let security_contexts = self.files.io.own_keys.as_ref().map(contexts_with).unwrap_or_default();
        NextDirectory { directory, touched, security_contexts, faults }
    }
}

impl NextDirectory {
    /// Rejects the directory if it has a fault that is not among the `known` faults.
    pub fn without_new_faults(self, known: &[String]) -> Result<Self, ProvisioningError> {
        match self.faults.iter().find(|fault| !known.contains(fault)) {
            Some(fault) => Err(Conflict(fault.clone())),
            None => Ok(self),
        }
    }

    /// Makes this directory the node's current directory.
    pub fn swap_in(self, node: &Node, now: Moment) -> DirectoryChange {
        let directory = Arc::new(self.directory);
        for (user, security) in self.security_contexts {
            node.state.configured_security.insert(user, security);
        }
        let partners = &directory.partners;
        let others = partners.nodes.values().filter(|other| !partners.is_this_node(other));
        others.for_each(|other| partners.server(other.server).health.suspect(now));
        let former = node.directory.swap(directory.clone());
        let (changed_users, barring) = directory.reconcile_with(&former, &node.state, &self.touched, now);
        let has_new_partners = !directory.partners.has_same_routes(&former.partners);
        DirectoryChange { changed_users, barring: barring.into(), has_new_partners }
    }
}

/// Applies the touched users and groups to a copy of `former`, and adds the members of the touched groups to `touched`.
/// Returns `None` if a user or a group does not fit.
fn revise(sources: DirectoryBuilder<'_>, former: &Directory, touched: &mut TouchedIds) -> Option<Directory> {
    let (DirectoryBuilder { files, definitions, .. }, mut directory) = (sources, former.clone());
    for id in touched.groups.iter().filter(|id| !files.has(EntityKind::Group, id)) {
        directory.remove_group(id);
        let parsed = definitions.added.parsed(EntityKind::Group, id).map(Result::as_ref).transpose().ok()?;
        if let Some(ParsedEntry::Group(group)) = parsed {
            directory.add_group(group.clone());
        }
        let versions = [former.group(id), directory.group(id)].into_iter().flatten();
        touched.users.extend(versions.flat_map(|group| group.members.clone()));
    }
    touched.users.iter().for_each(|id| directory.remove_user(id));
    for id in &touched.users {
        let user = match (files.user(id), definitions.added.parsed(EntityKind::User, id).map(Result::as_ref)) {
            (Some(user), _) | (None, Some(Ok(ParsedEntry::User(user)))) => user.clone(),
            (None, Some(_)) => return None,
            (None, None) => match directory.partners.home_of(id).filter(|_| !directory.groups_of(id).is_empty()) {
                Some(partner) => partner.unlisted_user(id),
                None => continue,
            },
        };
        if owner_of(&directory, &user).is_some() {
            return None;
        }
        directory.add_user(definitions.disabled.0.contains(id), user);
    }
    Some(directory)
}

/// The user, enabled or disabled, who has the same public identity as `user`.
pub fn owner_of<'a>(directory: &'a Directory, user: &User) -> Option<&'a Arc<User>> {
    directory.owner_of(&user.public_identity).or(directory.disabled_owner_of(&user.public_identity))
}

/// Whether the change may let in a user or a group that is left out. The change can do so by editing that user or
/// group, or by freeing a public identity that the user wants.
fn may_fix_a_fault(former: &Directory, next: &Directory, touched: &TouchedIds, faults: &[String]) -> bool {
    let is_named = |id: &Identity| faults.iter().any(|fault| fault.contains(id.as_str()));
    let frees_identity =
        |id| former.user(id).or(former.disabled_user(id)).is_some_and(|old| owner_of(next, old).is_none());
    touched.groups.iter().chain(&touched.users).any(is_named) || touched.users.iter().any(frees_identity)
}
