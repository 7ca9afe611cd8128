//! Looking up group memberships, affiliations and active functional aliases. Affiliations and active aliases belong to
//! a device's binding, and end with that binding.

use std::sync::Arc;

use super::{Alias, Binding, Directory, Function, Group, User};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::xml::presence::Topic;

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

    pub fn is_member(&self, user: &Identity, group: &Identity) -> bool {
        self.groups_of(user).iter().any(|own| own.id == *group)
    }

    /// Whether the user may affiliate to this group, or activate this alias. For a partner's group or alias the result
    /// is true, and the partner decides later.
    pub fn may_hold(&self, user: &Identity, topic: Topic, id: &Identity) -> bool {
        self.is_listed(user, topic, id) || self.is_known_only_to_partner(id)
    }

    /// Whether the ID is a group or an alias that a partner controls, and that the local configuration does not
    /// describe.
    pub fn is_known_only_to_partner(&self, id: &Identity) -> bool {
        self.partners.with_function(Function::Controlling, id).is_some()
            && self.group(id).is_none()
            && self.alias(id).is_none()
    }

    /// Records whether a partner has confirmed a user's affiliation to one of its groups, or the activation of one of
    /// its aliases. Returns whether anything has changed.
    pub fn record_partner_confirmation(
        &self,
        user: &Identity,
        (service, id): (Service, &Identity),
        is_held: bool,
    ) -> bool {
        let (mut own, key) = (self.confirmed.entry(user.clone()).or_default(), (service, id.clone()));
        if is_held { own.insert(key) } else { own.remove(&key) }
    }

    /// Whether a partner controls the group or alias, and has yet to confirm it for this user.
    pub fn awaits_partner(&self, user: &Identity, service: Service, id: &Identity) -> bool {
        self.partners.with_function(Function::Controlling, id).is_some()
            && !self.confirmed.get(user).is_some_and(|own| own.contains(&(service, id.clone())))
    }

    /// Returns the groups to which a fixed position is affiliated: its enabled local groups, and the partners' groups
    /// among its implicit affiliations.
    pub fn groups_of_fixed_position(&self, user: &User, service: Service) -> Vec<Identity> {
        let implicit = user.profile(service, None).into_iter().flat_map(|profile| &profile.implicit_affiliations);
        let listed = self.groups_of(&user.id).iter().filter(|group| !group.is_disabled).map(|group| &group.id);
        listed.chain(implicit.filter(|group| self.is_known_only_to_partner(group))).cloned().collect()
    }

    fn is_listed(&self, user: &Identity, topic: Topic, id: &Identity) -> bool {
        match topic {
            Topic::Groups => self.groups_of(user).iter().any(|own| own.id == *id && !own.is_disabled),
            Topic::Aliases => self.alias(id).is_some_and(|alias| alias.users.contains(user)),
        }
    }

    /// Whether the user is affiliated to a group, or has activated an alias. With a client ID, only that device counts.
    /// A fixed position is affiliated to all its groups.
    pub fn holds(
        &self,
        now: Moment,
        (user, client): (&User, Option<&str>),
        service: Service,
        topic: Topic,
        id: &Identity,
    ) -> bool {
        let is_meant =
            |binding: &Binding| binding.service == service && client.is_none_or(|client| client == &*binding.client_id);
        let is_fixed = user.contact.is_some() && client.is_none_or(|client| client == Binding::FIXED_CLIENT);
        let holds_id = |binding: &Binding| is_meant(binding) && binding.held(topic).contains(id);
        (is_fixed && topic == Topic::Groups && self.groups_of_fixed_position(user, service).contains(id))
            || self.bindings.of(&user.id, now).iter().any(holds_id)
    }

    /// Returns the users who have activated an alias, in the order in which the alias lists its users.
    pub fn holders(&self, now: Moment, service: Service, alias: &Identity) -> Vec<Identity> {
        let users = self.alias(alias).into_iter().flat_map(|alias| &alias.users).filter_map(|id| self.user(id));
        let holders = users.filter(|user| self.holds(now, (user, None), service, Topic::Aliases, alias));
        holders.map(|user| user.id.clone()).collect()
    }
}
