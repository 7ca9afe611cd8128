//! Compares a new directory with the former directory, and carries the identifiers of peer servers over.

use std::sync::Arc;

use super::{Directory, Partner, Partners, PeerServer, User};
use crate::security::digest::{Algorithm, PasswordFingerprint};
use crate::sip::ServerId;

#[derive(Debug, thiserror::Error)]
#[error("there have been more than 256 partner servers since the start, so this change needs a restart")]
pub struct OutOfServerIds;

impl Directory {
    pub fn has_same_aliases(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.aliases, &other.aliases) || self.aliases == other.aliases
    }

    /// Returns the fingerprint of a user's password, salted with a registration's contact. `None` if the user has no
    /// password.
    pub fn password_fingerprint(&self, user: &User, contact: &str) -> Option<PasswordFingerprint> {
        let (name, realm) = (user.public_identity.name(), &self.partners.local_domain);
        Some(PasswordFingerprint::of(user.password.as_ref()?, name, realm, contact))
    }

    /// Whether two versions of a user have the same password, even if one version has only the password's hashes.
    pub fn have_same_password(&self, old: &User, new: &User) -> bool {
        let hash = |user: &User, algorithm| {
            user.password.as_ref()?.ha1(algorithm, user.public_identity.name(), &self.partners.local_domain)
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
