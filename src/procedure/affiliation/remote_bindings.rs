//! The bindings that the controlling function keeps for the users of other servers.

use std::sync::Arc;
use std::time::Duration;

use crate::directory::User;
use crate::procedure::RequestContext;
use crate::state::{Binding, BindingRoute};
use crate::wire::Service;

/// The Expires of an affiliation, which is the largest value that SIP allows.
pub const MAX_EXPIRES: Duration = Duration::from_secs(u32::MAX as u64);

/// The route of a device that is known only by its affiliations and aliases.
const UNREGISTERED: BindingRoute = BindingRoute::Partner { has_registered: false };

/// The devices of a user of another server, for one service.
pub struct RemoteDevices<'a> {
    pub service: Service,
    pub user: &'a User,
    pub context: &'a RequestContext<'a>,
}

impl RemoteDevices<'_> {
    /// Applies `change` to the bindings of the devices. Each of `clients` first gets a binding, if it has none.
    pub fn change_bindings(&self, clients: &[Arc<str>], change: impl FnMut(&mut Binding)) {
        let &Self { service, user, context } = self;
        context.state.bindings.change(&user.id, context.now, |bindings| {
            for client in clients {
                if !bindings.iter().any(|known| known.is_of(service, client)) {
                    let (identity, until) = (user.public_identity.clone(), context.now + MAX_EXPIRES);
                    bindings.push(Binding::new(service, client.clone(), identity, UNREGISTERED, until));
                }
            }
            bindings.iter_mut().filter(|binding| binding.service == service).for_each(change);
            let is_idle = |binding: &Binding| binding.holdings.iter().all(|held| held.is_empty());
            bindings.retain(|binding| binding.route != UNREGISTERED || !is_idle(binding));
            // The oldest bindings go first. Their server may have forgotten them without telling us.
            let limit = Service::ALL.len() * (context.settings.of(service).max_devices as usize + 1);
            bindings.drain(..bindings.len().saturating_sub(limit));
        });
    }
}
