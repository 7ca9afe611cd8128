//! The directory: the users, groups, aliases and partners, what each may do, and where each is reached.

mod edit;
mod group;
mod health;
mod membership;
mod node;
mod partner;
mod reload;
mod user;

use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::FixedState;

pub use self::edit::TouchedIds;
pub use self::group::{Alias, Allowed, CallRules, Group, GroupKind};
pub use self::health::NodeTime;
pub use self::node::NodeName;
pub use self::partner::{
    Function, HopProtection, Partner, Partners, PeerAuthentication, PeerServer, ServerRole, TrafficKind,
};
pub use self::user::{Contact, Profile, User};
use crate::wire::Identity;

/// A persistent map. A clone shares all unchanged entries, so the cost of an edit does not depend on the size of the
/// directory. A fixed hash seed is safe, because only the operator chooses the keys.
type Table<T> = rpds::HashTrieMapSync<Identity, T, FixedState>;

/// The users, groups, aliases and partners that the operator has configured. These tables never change once the
/// directory is in use. A reload or an edit builds another directory.
#[derive(Clone, Default)]
pub struct Directory {
    groups: Table<Arc<Group>>,
    /// The groups of each member.
    memberships: Table<Vec<Arc<Group>>>,
    aliases: Arc<HashMap<Identity, Alias>>,
    by_id: Table<Arc<User>>,
    by_public_identity: Table<Arc<User>>,
    /// The users whom an operator has disabled. They are in neither of the two tables above, and so count as unknown.
    disabled: Table<Arc<User>>,
    disabled_by_public_identity: Table<Arc<User>>,
    users_with_passwords: usize,
    pub partners: Arc<Partners>,
}

impl Directory {
    pub fn new(
        users: Vec<Arc<User>>,
        is_disabled: impl Fn(&Identity) -> bool,
        groups: Vec<Group>,
        aliases: Vec<Alias>,
        partners: Partners,
    ) -> Self {
        let aliases = Arc::new(aliases.into_iter().map(|alias| (alias.id.clone(), alias)).collect());
        let mut directory = Self { aliases, partners: partners.into(), ..Self::default() };
        for user in users {
            directory.add_user(is_disabled(&user.id), user);
        }
        groups.into_iter().for_each(|group| directory.add_group(group.into()));
        directory
    }

    pub fn has_passwords(&self) -> bool {
        self.users_with_passwords > 0
    }

    pub fn groups(&self) -> impl ExactSizeIterator<Item = &Arc<Group>> {
        self.groups.iter().map(|(_, it)| it)
    }

    pub fn users(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.by_id.iter().map(|(_, it)| it)
    }

    pub fn user(&self, id: &Identity) -> Option<&Arc<User>> {
        self.by_id.get(id)
    }

    pub fn disabled_user(&self, id: &Identity) -> Option<&Arc<User>> {
        self.disabled.get(id)
    }

    pub fn disabled_owner_of(&self, public_identity: &Identity) -> Option<&Arc<User>> {
        self.disabled_by_public_identity.get(public_identity)
    }

    pub fn disabled_users(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.disabled.iter().map(|(_, it)| it)
    }

    /// Returns a configured user, or a user of a partner. A partner's user need not be in the configuration.
    pub fn local_or_partner_user(&self, id: &Identity) -> Option<Arc<User>> {
        let partner_user =
            || Some(self.partners.home_of(id).filter(|_| !self.disabled.contains_key(id))?.unlisted_user(id));
        self.user(id).cloned().or_else(partner_user)
    }

    /// Whether this directory is responsible for an ID: the ID is in our domain, has no domain, or is in the
    /// configuration.
    pub fn covers(&self, id: &Identity) -> bool {
        id.domain().is_none_or(|domain| domain == self.partners.local_domain)
            || self.user(id).is_some()
            || self.group(id).is_some()
            || self.alias(id).is_some()
    }

    /// Returns the user to whom the configuration gives this public identity.
    pub fn owner_of(&self, public_identity: &Identity) -> Option<&Arc<User>> {
        self.by_public_identity.get(public_identity)
    }
}
