//! Giving the hops whose keys are configured their shields. A key that has not changed keeps the one that it has.

use crate::call::Settings;
use crate::directory::{Directory, HopProtection, Partners};
use crate::keys::{InvalidKeys, Keys};
use crate::security::hop::{End, Shield};
use crate::security::key::Purpose;
use crate::wire::identity::Identity;

pub(super) fn give_to_partners(keys: &Keys, partners: &mut Partners) -> Result<(), InvalidKeys> {
    for server in partners.servers.iter_mut().filter(|server| !server.is_retired) {
        let Some(HopProtection { switches, identity, known_as, key_owner }) = &server.protection else { continue };
        let identities = [known_as, identity.as_str()];
        let key = keys.key_between(identities, key_owner)?;
        if server.shield.key().is_none_or(|own| own.key != key) {
            server.shield = Shield::new(*switches, keys.key_with_server(key, identities, key_owner)?);
        }
    }
    Ok(())
}

/// For the users who upload no key, and whose configured one is new.
pub(super) fn new_shields(
    keys: &Keys,
    directory: &Directory,
    settings: &Settings,
) -> Result<Vec<(Identity, Shield)>, InvalidKeys> {
    let owners = keys.ring.shared.iter().filter(|shared| shared.purpose == Purpose::Client).map(|shared| &shared.owner);
    let is_current = |user| directory.shields.get(user).is_some_and(|own| has_latest(&own, keys, user));
    let is_here = |user| directory.user(user).is_some_and(|it| directory.partners.node_of_fixed_position(it).is_none());
    let mut shields = Vec::new();
    for user in owners.filter(|user| is_here(user) && !is_current(user)) {
        let key = keys.configured_key(user, End::Server)?;
        shields.extend(key.map(|key| (user.clone(), Shield::new(settings.protection.switches, key))));
    }
    Ok(shields)
}

fn has_latest(shield: &Shield, keys: &Keys, owner: &Identity) -> bool {
    shield.key().is_some_and(|own| Some(&own.key) == keys.ring.shared(Purpose::Client, owner).next())
}
