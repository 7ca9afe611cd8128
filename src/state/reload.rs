//! Brings the bindings into line with a new directory, after a reload, an edit or a restart.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{BarReason, Barring, Binding, BindingRoute, RuntimeState};
use crate::directory::{Directory, TouchedIds, User};
use crate::time::Moment;
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Identity, Service};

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
                    && present.is_some_and(|present| registration.password.is_none_or(|it| it.matches(present)))
            }
            BindingRoute::Core { .. } => true,
            BindingRoute::Fixed => user.contact.is_some(),
            BindingRoute::Partner { .. } => self.partners.home_of(id).is_some(),
        });
        let local = bindings.iter_mut().filter(|binding| binding.node.is_none());
        for (holding, kind) in local.flat_map(|binding| binding.holdings.iter_mut().zip(MembershipKind::ALL)) {
            *holding = holding.iter().filter(|held| self.may_hold(id, kind, held)).cloned().collect();
        }
    }

    /// Brings the bindings into line with this configuration.
    ///
    /// Returns the changed users and the resulting barring. The changed users are the users whose bindings have
    /// changed, and the fixed positions that were added, were removed, or may have other groups now.
    pub fn reconcile_with(
        &self,
        former: &Self,
        state: &RuntimeState,
        touched: &TouchedIds,
        now: Moment,
    ) -> (Vec<Identity>, Barring) {
        let altered =
            touched.groups.iter().filter_map(|id| former.group(id)).filter(|old| self.group(&old.id) != Some(old));
        let mut barring = Barring { groups: altered.map(|group| group.id.clone()).collect(), ..Barring::default() };
        let has_same_partners = self.partners.has_same_routes(&former.partners);
        let has_same_aliases = self.has_same_aliases(former);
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
            let (has_changed, dropped) = state.bindings.change(id, now, |bindings| {
                let mut before = bindings.clone();
                let has_password = |binding: &Binding| binding.node.is_none() && binding.registered_source().is_some();
                bindings.retain(|binding| !(must_register_again && has_password(binding)));
                self.retain_allowed(id, bindings);
                let has_changed = *bindings != before;
                before.retain(|old| !bindings.iter().any(|kept| kept.is_of(old.service, &old.client_id)));
                (has_changed, before)
            });
            if let Some(old) = old {
                self.record_barred(&mut barring, former, old, dropped);
            }
            if has_changed || (!is_same && old.into_iter().chain(new).any(|user| user.contact.is_some())) {
                changed.insert(id.clone());
            }
            if new.is_none() {
                state.locations.remove(id);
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
}
