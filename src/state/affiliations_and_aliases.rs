//! The groups to which a user is affiliated, and the functional aliases that a user has activated.

use std::collections::BTreeSet;

use super::{Binding, RuntimeState};
use crate::directory::{Directory, Function, User};
use crate::time::Moment;
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Identity, Service};

/// The affiliations and active aliases of all users at one moment. They come from the bindings, and for a fixed
/// position from the directory.
#[derive(Clone, Copy)]
pub struct Holdings<'a> {
    pub directory: &'a Directory,
    pub state: &'a RuntimeState,
    pub now: Moment,
}

impl Holdings<'_> {
    /// Whether a partner controls the group or alias, and has yet to confirm it for this user.
    pub fn awaits_partner(&self, user: &Identity, service: Service, id: &Identity) -> bool {
        self.directory.partners.with_function(Function::Controlling, id).is_some()
            && !self.state.confirmed.get(user).is_some_and(|confirmed| confirmed.contains(&(service, id.clone())))
    }

    /// Whether the user is affiliated to a group, or has activated an alias. With a client ID, only that device counts.
    /// A fixed position is affiliated to all its groups.
    pub fn holds(
        &self,
        user: &User,
        client: Option<&str>,
        service: Service,
        kind: MembershipKind,
        id: &Identity,
    ) -> bool {
        let is_meant =
            |binding: &Binding| binding.service == service && client.is_none_or(|client| client == &*binding.client_id);
        let is_fixed = user.contact.is_some() && client.is_none_or(|client| client == Binding::FIXED_CLIENT);
        let holds_id = |binding: &Binding| is_meant(binding) && binding.held(kind).contains(id);
        (is_fixed
            && kind == MembershipKind::Groups
            && self.directory.groups_of_fixed_position(user, service).contains(id))
            || self.state.bindings.of(&user.id, self.now).iter().any(holds_id)
    }

    /// Returns the users who have activated an alias, in the order in which the alias lists its users.
    pub fn holders(&self, service: Service, alias: &Identity) -> Vec<Identity> {
        let ids = self.directory.alias(alias).into_iter().flat_map(|alias| &alias.users);
        let users = ids.filter_map(|id| self.directory.user(id));
        let holders = users.filter(|user| self.holds(user, None, service, MembershipKind::Aliases, alias));
        holders.map(|user| user.id.clone()).collect()
    }
}

impl Binding {
    /// The groups of the fixed position that has this binding: the configured groups and the published groups, sorted.
    pub fn groups_as_fixed_position(&self, user: &User, directory: &Directory) -> Vec<Identity> {
        let configured = directory.groups_of_fixed_position(user, self.service).into_iter();
        Vec::from_iter(BTreeSet::from_iter(configured.chain(self.held(MembershipKind::Groups).to_vec())))
    }
}

impl RuntimeState {
    /// Records whether a partner has confirmed a user's affiliation to one of its groups, or the activation of one of
    /// its aliases. Returns whether anything has changed.
    pub fn record_partner_confirmation(&self, user: &Identity, service: Service, id: &Identity, is_held: bool) -> bool {
        let (mut confirmed, key) = (self.confirmed.entry(user.clone()).or_default(), (service, id.clone()));
        if is_held { confirmed.insert(key) } else { confirmed.remove(&key) }
    }
}
