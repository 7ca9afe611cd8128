//! Carrying run-time state over from one configuration to the next, on a reload or a restart.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{BarReason, Barring, Binding, BindingRoute, Directory, Partner, Partners, PeerServer, TouchedIds, User};
use crate::security::digest::{Algorithm, PasswordFingerprint};
use crate::sip::ServerId;
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::xml::presence::Topic;

#[derive(Debug, thiserror::Error)]
#[error("there have been more than 256 partner servers since the start, so this change needs a restart")]
pub struct OutOfServerIds;

impl Directory {
    /// Drops those of a user's bindings, affiliations and aliases that this configuration does not allow. The bindings
    /// of another node are left to that node, which may have been reloaded before this node.
    pub fn retain_allowed(&self, id: &Identity, bindings: &mut Vec<Binding>) {
        let Some(user) = self.user(id) else { return bindings.retain(|binding| binding.node.is_some()) };
        bindings.retain(|binding| match &binding.route {
            _ if binding.node.is_some() => true,
            BindingRoute::Registered(registration) => {
                let present = self.password_fingerprint(user, &registration.contact);
                user.public_identity == binding.public_identity
                    && present.is_some_and(|present| registration.password.is_none_or(|own| own.matches(present)))
            }
            BindingRoute::Core { .. } => true,
            BindingRoute::Fixed => user.contact.is_some(),
            BindingRoute::Partner { .. } => self.partners.home_of(id).is_some(),
        });
        let own = bindings.iter_mut().filter(|binding| binding.node.is_none());
        for (holding, topic) in own.flat_map(|binding| binding.holdings.iter_mut().zip(Topic::ALL)) {
            *holding = holding.iter().filter(|held| self.may_hold(id, topic, held)).cloned().collect();
        }
    }

    /// Brings the bindings into line with this configuration.
    ///
    /// Returns the changed users and the resulting barring. The changed users are the users whose bindings have
    /// changed, and the fixed positions that were added, were removed, or may have other groups now.
    pub fn reconcile_with(&self, former: &Self, touched: &TouchedIds, now: Moment) -> (Vec<Identity>, Barring) {
        let altered =
            touched.groups.iter().filter_map(|id| former.group(id)).filter(|old| self.group(&old.id) != Some(old));
        let mut barring = Barring { groups: altered.map(|group| group.id.clone()).collect(), ..Barring::default() };
        let has_same_partners = self.partners.has_same_routes(&former.partners);
        let has_same_aliases = Arc::ptr_eq(&self.aliases, &former.aliases) || self.aliases == former.aliases;
        let mut changed = BTreeSet::new();
        for id in touched.users.iter().filter(|id| former.user(id).or(self.user(id)).is_some()) {
            let (old, new) = (former.user(id), self.user(id));
            let [old_groups, new_groups] = [former, self]
                .map(|directory| directory.groups_of(id).iter().map(|group| (&group.id, group.is_disabled)));
            let is_same = has_same_partners && old == new && old_groups.eq(new_groups);
            if is_same && has_same_aliases {
                continue;
            }
            let must_register_again = old.zip(new).is_some_and(|(old, new)| !self.have_same_password(old, new));
            let (has_changed, dropped) = self.bindings.change(id, now, |bindings| {
                let mut before = bindings.clone();
                let has_password =
                    |own: &Binding| own.node.is_none() && matches!(own.route, BindingRoute::Registered(_));
                bindings.retain(|binding| !(must_register_again && has_password(binding)));
                self.retain_allowed(id, bindings);
                let has_changed = *bindings != before;
                before.retain(|old| {
                    !bindings.iter().any(|kept| (kept.service, &kept.client_id) == (old.service, &old.client_id))
                });
                (has_changed, before)
            });
            if let Some(old) = old {
                self.record_barred(&mut barring, former, old, dropped);
            }
            if has_changed || (!is_same && old.into_iter().chain(new).any(|user| user.contact.is_some())) {
                changed.insert(id.clone());
            }
            if new.is_none() {
                self.locations.remove(id);
            }
        }
        (changed.into_iter().collect(), barring)
    }

    /// Adds a user's losses to `barring`. `dropped` are the bindings that the user has lost by the change.
    fn record_barred(&self, barring: &mut Barring, former: &Self, old: &Arc<User>, mut dropped: Vec<Binding>) {
        // The calls of a partner that has left the configuration go on, because only that partner can bar its users.
        if former.partners.home_of(&old.id).is_some() && self.disabled_user(&old.id).is_none() {
            return;
        }
        let mut bar_of_user = None;
        for service in Service::ALL.into_iter().filter(|service| old.profile(*service, None).is_some()) {
            if let Some(bar) = self.bar_reason_of(service, &old.id) {
                barring.users[service.index()].insert(old.id.clone(), *bar_of_user.insert(bar));
            }
        }
        dropped.retain(|binding| binding.route.is_local_registration());
        barring.add_devices(old, dropped, bar_of_user.unwrap_or(BarReason::NewPassword));
    }

    /// Returns the fingerprint of a user's password, salted with a registration's contact. `None` if the user has no
    /// password.
    pub fn password_fingerprint(&self, user: &User, contact: &str) -> Option<PasswordFingerprint> {
        let (name, realm) = (user.public_identity.name(), &self.partners.own_domain);
        Some(PasswordFingerprint::of(user.password.as_ref()?, name, realm, contact))
    }

    /// Whether two versions of a user have the same password, even if one version has only the password's hashes.
    fn have_same_password(&self, old: &User, new: &User) -> bool {
        let hash = |user: &User, algorithm| {
            user.password.as_ref()?.ha1(algorithm, user.public_identity.name(), &self.partners.own_domain)
        };
        let agree = |algorithm| hash(old, algorithm).is_some_and(|old| Some(old) == hash(new, algorithm));
        old.password == new.password || Algorithm::ALL.into_iter().any(agree)
    }
}

impl Partners {
    /// Renumbers the servers of a new configuration to match the `former` configuration.
    ///
    /// Hops and connections hold server IDs. So a server keeps its ID as long as it keeps its name and its
    /// authentication, and a removed server keeps its ID for the calls that it still has.
    pub fn with_ids_of(mut self, former: &Self) -> Result<Self, OutOfServerIds> {
        let retire = |old: &PeerServer| PeerServer { is_retired: true, ..old.clone() };
        let (mut servers, mut ids) = (Vec::from_iter(former.servers.iter().map(retire)), Vec::new());
        for mut new in std::mem::take(&mut self.servers) {
            let known =
                servers.iter().position(|old| (&old.name, &old.authentication) == (&new.name, &new.authentication));
            ids.push(ServerId(known.unwrap_or(servers.len()).try_into().map_err(|_| OutOfServerIds)?));
            let Some(place) = known else {
                servers.push(new);
                continue;
            };
            let old = &former.servers[place];
            if !old.is_retired {
                new.health = old.health.shared();
            }
            if new.protection == old.protection {
                new.security = old.security.clone();
            }
            servers[place] = new;
        }
        let renumber = |partner: &Arc<Partner>| {
            let new = Partner { server: ids[usize::from(partner.server.0)], ..Partner::clone(partner) };
            former.all_and_nodes().find(|old| ***old == new).cloned().unwrap_or_else(|| new.into())
        };
        let nodes = self.nodes.iter().map(|(name, node)| (name.clone(), renumber(node))).collect();
        Ok(Self { all: self.all.iter().map(renumber).collect(), nodes, servers, ..self })
    }

    /// Whether both configurations have the same partners and the same routes to them.
    pub fn has_same_routes(&self, other: &Self) -> bool {
        let routes = [self, other].map(|it| Vec::from_iter(it.servers().map(|(id, server)| (id, &server.route))));
        self.all == other.all && routes[0] == routes[1]
    }
}
