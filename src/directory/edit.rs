//! Adding or removing one user or group in a directory that is not yet in use.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Directory, Group, User};
use crate::wire::Identity;

/// The users and groups in which a directory may differ from the previous directory.
#[derive(Default)]
pub struct TouchedIds {
    pub users: BTreeSet<Identity>,
    pub groups: BTreeSet<Identity>,
}

impl TouchedIds {
    pub fn everything_in(directories: [&Directory; 2]) -> Self {
        Self {
            users: directories.iter().flat_map(|it| it.users()).map(|user| user.id.clone()).collect(),
            groups: directories.iter().flat_map(|it| it.groups()).map(|group| group.id.clone()).collect(),
        }
    }
}

impl Directory {
    /// The directory must have no user with the same ID.
    pub fn add_user(&mut self, is_disabled: bool, user: Arc<User>) {
        self.users_with_passwords += usize::from(user.password.is_some());
        let (by_id, by_public_identity) = match is_disabled {
            true => (&mut self.disabled, &mut self.disabled_by_public_identity),
            false => (&mut self.by_id, &mut self.by_public_identity),
        };
        by_public_identity.insert_mut(user.public_identity.clone(), user.clone());
        by_id.insert_mut(user.id.clone(), user);
    }

    pub fn remove_user(&mut self, id: &Identity) {
        let tables = [
            (&mut self.by_id, &mut self.by_public_identity),
            (&mut self.disabled, &mut self.disabled_by_public_identity),
        ];
        for (by_id, by_public_identity) in tables {
            let Some(user) = by_id.get(id).cloned() else { continue };
            self.users_with_passwords -= usize::from(user.password.is_some());
            by_id.remove_mut(id);
            if by_public_identity.get(&user.public_identity).is_some_and(|owner| owner.id == *id) {
                by_public_identity.remove_mut(&user.public_identity);
            }
        }
    }

    /// The directory must have no group with the same ID. Each user's groups are kept sorted by ID, whatever the order
    /// in which they were added.
    pub fn add_group(&mut self, group: Arc<Group>) {
        for member in &group.members {
            match self.memberships.get_mut(member) {
                Some(groups) => groups.insert(groups.partition_point(|other| other.id < group.id), group.clone()),
                None => self.memberships.insert_mut(member.clone(), vec![group.clone()]),
            }
        }
        self.groups.insert_mut(group.id.clone(), group);
    }

    pub fn remove_group(&mut self, id: &Identity) {
        let Some(group) = self.groups.get(id).cloned() else { return };
        self.groups.remove_mut(id);
        for member in &group.members {
            let Some(groups) = self.memberships.get_mut(member) else { continue };
            groups.retain(|other| other.id != *id);
            if groups.is_empty() {
                self.memberships.remove_mut(member);
            }
        }
    }
}
