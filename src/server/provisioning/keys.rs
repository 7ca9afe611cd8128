//! Creating the security contexts of the hops whose keys are configured: the CSKs of fixed positions and the SPKs of
//! peer servers. A hop whose key has not changed keeps its security context.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::directory::{Directory, HopProtection, Partners, TouchedIds, User};
use crate::key_folder::{InvalidKeys, Keys, changed_at};
use crate::security::{HopEnd, HopKey, KeyOrigin, KeyPurpose, SecurityContext, ServerPair, SrtcpIndexes};
use crate::server::Node;
use crate::wire::Identity;

/// A second change within this time may leave a folder's modification time unchanged.
const TIMESTAMP_GRANULARITY: Duration = Duration::from_secs(2);

/// The fixed positions that have been added before their keys were issued.
#[derive(Default)]
pub(super) struct AwaitedKeys {
    users: BTreeSet<Identity>,
    /// The modification time at which the key folder is known to lack the keys of these users.
    checked: Option<SystemTime>,
}

impl AwaitedKeys {
    /// Updates the set of waiting users. Must be called for each new directory.
    pub(super) fn update(&mut self, touched: &BTreeSet<Identity>, node: &Node) {
        let (directory, Node { settings, state, .. }) = (&*node.directory(), node);
        let lacks_key = |user: &Arc<User>| {
            settings.protection.policy.protects_anything()
                && user.contact.is_some()
                && directory.partners.serves(&user.id)
                && is_here(directory, user)
                && !state.configured_security.contains_key(&user.id)
        };
        for user in touched {
            if !directory.user(user).is_some_and(lacks_key) {
                self.users.remove(user);
            } else if self.users.insert(user.clone()) {
                tracing::warn!("the fixed position {user} cannot call or be called until protection.keys has its key");
            }
        }
        self.checked = None;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.users.is_empty()
    }

    /// Gives the waiting fixed positions their keys, if the key folder has changed and now holds those keys.
    pub(super) fn load(&mut self, folder: &Path, node: &Node) {
        let modified = changed_at(folder);
        if modified == self.checked {
            return;
        }
        self.checked = modified.filter(|time| time.elapsed().is_ok_and(|age| age > TIMESTAMP_GRANULARITY));
        // Loading fails while the folder is being copied. The folder is read again when the copy is complete.
        let Ok(keys) = Keys::load(folder) else { return };
        self.users.retain(|user| {
            let Some(key) = keys.configured_csk(user, HopEnd::Server) else { return true };
            let security = SecurityContext::new(node.settings.protection.policy, key);
            node.state.configured_security.insert(user.clone(), security);
            tracing::info!("the key of the fixed position {user} has been taken up");
            false
        });
    }
}

/// Gives each protected peer server a security context with its SPK, unless the server already has that key.
pub(super) fn install_spks(keys: &Keys, partners: &mut Partners) -> Result<(), InvalidKeys> {
    for server in partners.servers.iter_mut().filter(|server| !server.is_retired) {
        let Some(HopProtection { policy, identity, known_as, key_owner }) = &server.protection else { continue };
        let identities = ServerPair { ours: known_as, theirs: identity.as_str() };
        let key = keys.spk_between(identities, key_owner)?;
        if server.security.sending_key().is_none_or(|current| current.key != key) {
            let origin = if key_owner == identity { KeyOrigin::Configured } else { KeyOrigin::Cluster };
            let indexes = SrtcpIndexes::random(HopEnd::between(identities), &mut rand::rng());
            server.security = SecurityContext::new(*policy, HopKey::between_servers(key, identities, origin, indexes));
        }
    }
    Ok(())
}

/// Returns new security contexts for the touched users whose configured CSK is new. Such users upload no key.
pub(super) fn new_security_contexts(
    keys: &Keys,
    directory: &Directory,
    touched: &TouchedIds,
    node: &Node,
) -> Vec<(Identity, SecurityContext)> {
    let Node { state, settings, .. } = node;
    let owners =
        keys.ring.shared_keys.iter().filter(|shared| shared.purpose == KeyPurpose::Csk).map(|shared| &shared.owner);
    let is_current = |user| state.configured_security.get(user).is_some_and(|current| has_latest(&current, keys, user));
    let owners = owners.filter(|id| touched.users.contains(id));
    let due = owners.filter(|id| directory.user(id).is_some_and(|user| is_here(directory, user)) && !is_current(id));
    let security =
        |user| Some(SecurityContext::new(settings.protection.policy, keys.configured_csk(user, HopEnd::Server)?));
    due.filter_map(|user| Some((user.clone(), security(user)?))).collect()
}

/// Whether this node handles the user, and not another node to which the fixed position is assigned.
fn is_here(directory: &Directory, user: &User) -> bool {
    directory.partners.node_of_fixed_position(user).is_none()
}

fn has_latest(security: &SecurityContext, keys: &Keys, owner: &Identity) -> bool {
    let latest = keys.ring.shared_keys(KeyPurpose::Csk, owner).next();
    security.sending_key().is_some_and(|current| Some(&current.key) == latest)
}
