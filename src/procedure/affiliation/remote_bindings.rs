//! The bindings that the controlling function keeps for the users of other servers.

use std::sync::Arc;
use std::time::Duration;

use crate::directory::User;
use crate::procedure::RequestContext;
use crate::state::{Binding, BindingRoute};
use crate::wire::service::Service;

/// The Expires of an affiliation, which is the largest value that SIP allows.
pub const MAX_EXPIRES: Duration = Duration::from_secs(u32::MAX as u64);

/// Applies `change` to the bindings of a user of another server. Each of `clients` first gets a binding, if it has
/// none.
pub fn change_remote_bindings(
    service: Service,
    user: &User,
    clients: &[Arc<str>],
    change: impl FnMut(&mut Binding),
    context: &RequestContext<'_>,
) {
    context.state.bindings.change(&user.id, context.now, |bindings| {
        for client in clients {
            if !bindings.iter().any(|known| known.is_of(service, client)) {
                let (identity, route) = (user.public_identity.clone(), BindingRoute::Partner { has_registered: false });
                bindings.push(Binding::new(service, client.clone(), identity, route, context.now + MAX_EXPIRES));
            }
        }
        bindings.iter_mut().filter(|binding| binding.service == service).for_each(change);
        let is_idle = |binding: &Binding| binding.holdings.iter().all(|held| held.is_empty());
        bindings
            .retain(|binding| binding.route != BindingRoute::Partner { has_registered: false } || !is_idle(binding));
        // The oldest bindings go first. Their server may have forgotten them without telling us.
        let limit = Service::ALL.len() * (context.settings.of(service).max_devices as usize + 1);
        bindings.drain(..bindings.len().saturating_sub(limit));
    });
}
