//! Who the users are, what they may do, and where they are reached.

mod affiliation;
mod barring;
mod binding;
mod cluster;
mod delivery;
mod emergency;
mod group;
mod health;
mod live;
mod mapping;
mod partner;
mod passage;
mod permit;
mod profile;
mod revision;
mod succession;

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::FixedState;

pub use self::barring::{Bar, Barring};
pub use self::binding::{Binding, Bindings, Published, Reach, Registration};
pub use self::cluster::{Fellow, Fellows, NodeName};
pub use self::delivery::{Deliveries, Delivery};
pub use self::emergency::{AlarmEnd, END_CHECK_INTERVAL, Emergencies, Progress, Raised};
pub use self::group::{Alias, Allowed, CallRules, Group, GroupKind};
pub use self::health::NodeTime;
pub use self::live::Live;
pub use self::mapping::{MappedSession, Mappings};
pub use self::partner::{Function, HopProtection, Partner, Partners, Proof, Role, Server, Traffic};
pub use self::passage::{Passage, Passages};
pub use self::permit::{CallCounts, Permit, Seat, Seats};
pub use self::profile::Profile;
pub use self::revision::Touched;
use crate::security::digest::Password;
use crate::sip::{Endpoint, Hop, ServerId, Target};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Uri};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    /// The MCVideo ID and MCPTT ID.
    pub id: Identity,
    /// The identity with which it registers here, or which a fixed position asserts.
    pub public_identity: Identity,
    /// For each service, the profiles that it may choose from. The first is its default.
    pub profiles: [Vec<Arc<Profile>>; 2],
    pub password: Option<Password>,
    /// A fixed position is always bound, for both services.
    pub contact: Option<Contact>,
    /// For a device that has published none.
    pub answer_mode: Option<AnswerMode>,
    /// The client ID of the device that takes its private calls while it is logged on.
    pub designated_client: Option<String>,
    /// The one node of a cluster that deals with a fixed position. Otherwise each does.
    pub node: Option<NodeName>,
}

/// A SIP URI to which requests are sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contact {
    pub uri: String,
    pub target: Target,
}

/// A copy shares all but what is changed in it, so an edit costs in proportion to itself. Only the operator chooses keys.
type Table<T> = rpds::HashTrieMapSync<Identity, T, FixedState>;

/// What the operator has configured. It never changes once it is in use: a reload or an edit makes another, with the
/// same [`Live`] part.
#[derive(Clone)]
pub struct Directory {
    groups: Table<Arc<Group>>,
    /// By member.
    memberships: Table<Vec<Arc<Group>>>,
    aliases: Arc<HashMap<Identity, Alias>>,
    by_id: Table<Arc<User>>,
    by_public_identity: Table<Arc<User>>,
    /// An operator has disabled these users. They are in none of the other tables, and so count as unknown.
    disabled: Table<Arc<User>>,
    disabled_by_public_identity: Table<Arc<User>>,
    users_with_passwords: usize,
    pub partners: Arc<Partners>,
    live: Arc<Live>,
}

impl User {
    /// One of whom nothing else is known.
    pub fn bare(id: Identity, profiles: [Vec<Arc<Profile>>; 2]) -> Self {
        let (password, contact, answer_mode, designated_client, node) = Default::default();
        Self { public_identity: id.clone(), id, profiles, password, contact, answer_mode, designated_client, node }
    }

    /// `None` if it has none for this service.
    pub fn profile(&self, service: Service, index: Option<u8>) -> Option<&Arc<Profile>> {
        let profiles = &self.profiles[service.index()];
        profiles.iter().find(|profile| index.is_some() && profile.index == index).or(profiles.first())
    }
}

impl Contact {
    pub fn into_loose_route(self) -> Self {
        let is_loose = Uri::parse(&self.uri).is_some_and(|uri| uri.parameters.get("lr").is_some());
        if is_loose { self } else { Self { uri: self.uri + ";lr", ..self } }
    }
}

impl Directory {
    pub fn new(
        users: Vec<Arc<User>>,
        is_disabled: impl Fn(&Identity) -> bool,
        groups: Vec<Group>,
        aliases: Vec<Alias>,
        partners: Partners,
        live: Arc<Live>,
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

    pub fn live(&self) -> &Arc<Live> {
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

    /// Any user of a partner is one, though the configuration may not name it.
    pub fn user_or_visitor(&self, id: &Identity) -> Option<Arc<User>> {
        let visitor = || Some(self.partners.home_of(id).filter(|_| !self.disabled.contains_key(id))?.visitor(id));
        self.user(id).cloned().or_else(visitor)
    }

    /// Whether it could be found here: it is in our domain or in none, or the configuration names it.
    pub fn covers(&self, id: &Identity) -> bool {
        id.domain().is_none_or(|domain| domain == self.partners.own_domain)
            || self.user(id).is_some()
            || self.group(id).is_some()
            || self.alias(id).is_some()
    }

    /// In the order in which to try them.
    pub fn hops_to_server(&self, server: ServerId, listeners: &[Endpoint]) -> Vec<Hop> {
        let hops = self.hops_to(&self.partners.server(server).route.target, listeners);
        hops.into_iter().map(|hop| Hop { server: Some(server), ..hop }).collect()
    }

    /// The user to whom the configuration gives this public identity.
    pub fn owner_of(&self, public_identity: &Identity) -> Option<&Arc<User>> {
        self.by_public_identity.get(public_identity)
    }

    /// RFC 5922 4: the name in the URI, not the one that SRV has given.
    pub fn host_name_at(&self, remote: SocketAddr) -> Option<String> {
        for Server { route: Contact { target, .. }, proof, .. } in self.partners.servers().map(|(_, server)| server) {
            let is_there = match target.ip() {
                Some(ip) => target.at(ip).address == remote,
                None => self.located.get(target).is_some_and(|found| found.iter().any(|it| it.address == remote)),
            };
            if is_there && let Proof::Certificate(name) = proof {
                return Some(name.clone());
            }
        }
        let found = self.located.iter().find(|entry| entry.iter().any(|endpoint| endpoint.address == remote));
        found.map(|entry| entry.key().host.clone())
    }

    /// In the order in which to try them. A call never waits for DNS.
    pub fn hops_to(&self, target: &Target, listeners: &[Endpoint]) -> Vec<Hop> {
        match target.ip() {
            Some(ip) => Vec::from_iter(target.hop_to(target.at(ip), listeners)),
            None => self
                .located
                .get(target)
                .iter()
                .flat_map(|found| found.iter())
                .filter_map(|found| target.hop_to(*found, listeners))
                .collect(),
        }
    }
}

impl Deref for Directory {
    type Target = Live;

    fn deref(&self) -> &Live {
        &self.live
    }
}
