//! The directory: the users, groups, aliases and partners, what each may do, and where each is reached.

mod affiliation;
mod barring;
mod binding;
mod cluster;
mod delivery;
mod emergency;
mod group;
mod health;
mod live;
mod loop_detection;
mod mapping;
mod node;
mod partner;
mod permit;
mod profile;
mod reload;
mod revision;
mod user;

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::FixedState;

pub use self::barring::{BarReason, Barring};
pub use self::binding::{Binding, BindingRoute, Bindings, PublishedSettings, Registration};
pub use self::delivery::{Deliveries, DeliveryState};
pub use self::emergency::{END_CHECK_INTERVAL, Emergencies, EmergencyEnd, EmergencyProgress, EmergencyState};
pub use self::group::{Alias, Allowed, CallRules, Group, GroupKind};
pub use self::health::NodeTime;
pub use self::live::RuntimeState;
pub use self::loop_detection::{LoopDetector, LoopGuard};
pub use self::mapping::{MappedSession, SessionMappings};
pub use self::node::{NodeName, NodeStatus, NodeStatuses};
pub use self::partner::{
    Function, HopProtection, Partner, Partners, PeerAuthentication, PeerServer, ServerRole, TrafficKind,
};
pub use self::permit::{CallCounts, Permit, SharedPermit, SharedPermits};
pub use self::profile::Profile;
pub use self::revision::TouchedIds;
pub use self::user::{Contact, User};
use crate::sip::{Endpoint, Hop, ServerId, UriTarget};
use crate::wire::identity::Identity;

/// A persistent map. A clone shares all unchanged entries, so the cost of an edit does not depend on the size of the
/// directory. A fixed hash seed is safe, because only the operator chooses the keys.
type Table<T> = rpds::HashTrieMapSync<Identity, T, FixedState>;

/// The users, groups, aliases and partners that the operator has configured. These tables never change once the
/// directory is in use. A reload or an edit builds another directory.
#[derive(Clone)]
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
    live: Arc<RuntimeState>,
}

impl Directory {
    pub fn new(
        users: Vec<Arc<User>>,
        is_disabled: impl Fn(&Identity) -> bool,
        groups: Vec<Group>,
        aliases: Vec<Alias>,
        partners: Partners,
        live: Arc<RuntimeState>,
    ) -> Self {
        let (by_id, by_public_identity, disabled, disabled_by_public_identity) = Default::default();
        let mut directory = Self {
            groups: Table::default(),
            memberships: Table::default(),
            aliases: Arc::new(aliases.into_iter().map(|alias| (alias.id.clone(), alias)).collect()),
            by_id,
            by_public_identity,
            disabled,
            disabled_by_public_identity,
            users_with_passwords: 0,
            partners: partners.into(),
            live,
        };
        for user in users {
            directory.add_user(is_disabled(&user.id), user);
        }
        groups.into_iter().for_each(|group| directory.add_group(group.into()));
        directory
    }

    pub fn has_passwords(&self) -> bool {
        self.users_with_passwords > 0
    }

    pub fn live(&self) -> &Arc<RuntimeState> {
        &self.live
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
        id.domain().is_none_or(|domain| domain == self.partners.own_domain)
            || self.user(id).is_some()
            || self.group(id).is_some()
            || self.alias(id).is_some()
    }

    /// Returns the hops to a peer server, in the order in which to try them.
    pub fn hops_to_server(&self, server: ServerId, listeners: &[Endpoint]) -> Vec<Hop> {
        let hops = self.hops_to(&self.partners.server(server).route.target, listeners);
        hops.into_iter().map(|hop| Hop { server: Some(server), ..hop }).collect()
    }

    /// Returns the user to whom the configuration gives this public identity.
    pub fn owner_of(&self, public_identity: &Identity) -> Option<&Arc<User>> {
        self.by_public_identity.get(public_identity)
    }

    /// Returns the name that the TLS certificate of a remote address must have. That name is the host of the URI, and
    /// not the name that an SRV record has given (RFC 5922 4).
    pub fn host_name_at(&self, remote: SocketAddr) -> Option<String> {
        for PeerServer { route: Contact { target, .. }, authentication, .. } in
            self.partners.servers().map(|(_, server)| server)
        {
            let is_there = match target.ip() {
                Some(ip) => target.at(ip).address == remote,
                None => {
                    self.resolved_hosts.get(target).is_some_and(|found| found.iter().any(|it| it.address == remote))
                }
            };
            if is_there && let PeerAuthentication::Certificate(name) = authentication {
                return Some(name.clone());
            }
        }
        let found = self.resolved_hosts.iter().find(|entry| entry.iter().any(|endpoint| endpoint.address == remote));
        found.map(|entry| entry.key().host.clone())
    }

    /// Returns the hops to a target, in the order in which to try them. Host names are resolved in the background, so a
    /// call never waits for DNS.
    pub fn hops_to(&self, target: &UriTarget, listeners: &[Endpoint]) -> Vec<Hop> {
        if let Some(ip) = target.ip() {
            return Vec::from_iter(target.hop_to(target.at(ip), listeners));
        }
        let Some(endpoints) = self.resolved_hosts.get(target) else { return Vec::new() };
        endpoints.iter().filter_map(|endpoint| target.hop_to(*endpoint, listeners)).collect()
    }
}

impl Deref for Directory {
    type Target = RuntimeState;

    fn deref(&self) -> &RuntimeState {
        &self.live
    }
}
