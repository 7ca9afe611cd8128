//! The groups and functional aliases that the configuration allows each user.

use std::sync::Arc;

use super::{Alias, Directory, Function, Group, User};
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Identity, Service};

impl Directory {
    pub fn group(&self, id: &Identity) -> Option<&Arc<Group>> {
        self.groups.get(id)
    }

    pub fn alias(&self, id: &Identity) -> Option<&Alias> {
        self.aliases.get(id)
    }

    /// Returns the groups of which the user is a member.
    pub fn groups_of(&self, user: &Identity) -> &[Arc<Group>] {
        self.memberships.get(user).map_or(&[], Vec::as_slice)
    }

    /// Returns the members of a group, or nobody if there is no such group.
    pub fn members_of(&self, group: &Identity) -> &[Identity] {
        self.group(group).map_or(&[], |group| &group.members)
    }

    pub fn is_member(&self, user: &Identity, group: &Identity) -> bool {
        self.groups_of(user).iter().any(|listed| listed.id == *group)
    }

    /// Whether the user may affiliate to this group, or activate this alias. For a partner's group or alias the result
    /// is true, and the partner decides later.
    pub fn may_hold(&self, user: &Identity, kind: MembershipKind, id: &Identity) -> bool {
        let is_listed = match kind {
            MembershipKind::Groups => self.groups_of(user).iter().any(|group| group.id == *id && !group.is_disabled),
            MembershipKind::Aliases => self.alias(id).is_some_and(|alias| alias.users.contains(user)),
        };
        is_listed || self.is_known_only_to_partner(id)
    }

    /// Whether the ID is a group or an alias that a partner controls, and that the local configuration does not
    /// describe.
    pub fn is_known_only_to_partner(&self, id: &Identity) -> bool {
        self.partners.with_function(Function::Controlling, id).is_some()
            && self.group(id).is_none()
            && self.alias(id).is_none()
    }

    /// Returns the groups to which a fixed position is affiliated: its enabled local groups, and the partners' groups
    /// among its implicit affiliations.
    pub fn groups_of_fixed_position(&self, user: &User, service: Service) -> Vec<Identity> {
        let implicit = user.profile(service, None).into_iter().flat_map(|profile| &profile.implicit_affiliations);
        let listed = self.groups_of(&user.id).iter().filter(|group| !group.is_disabled).map(|group| &group.id);
        listed.chain(implicit.filter(|group| self.is_known_only_to_partner(group))).cloned().collect()
    }
}
