//! The bindings of registered users to their devices (clause 7.3 of TS 24.281 and of TS 24.379).
//!
//! An expired binding is invisible at once, and is dropped at the next change of its user's bindings. The numbers of
//! users and devices are limited, so expired bindings need no timer.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use dashmap::DashMap;

use crate::directory::{NodeName, User};
use crate::security::SecurityContext;
use crate::security::digest::PasswordFingerprint;
use crate::sip::Hop;
use crate::time::Moment;
use crate::wire::sip::AnswerMode;
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Identity, Service};

/// The binding of one device of a user, for one service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Binding {
    pub service: Service,
    pub client_id: Arc<str>,
    pub public_identity: Identity,
    pub route: BindingRoute,
    /// The other cluster node that holds the device's connection and key. `None` if this node holds them.
    pub node: Option<NodeName>,
    pub expires_at: Moment,
    /// The expiry of the access token. A refresh without a new token cannot extend the binding beyond this moment.
    pub token_expires_at: Option<Moment>,
    pub settings: Option<PublishedSettings>,
    /// The security context with the key (CSK) that the device has uploaded.
    pub security: SecurityContext,
    /// The device's affiliated groups and active aliases, indexed by [`MembershipKind`].
    pub holdings: [Arc<[Identity]>; 2],
    /// The IDs of the PUBLISH that last set the groups, and of the PUBLISH that last set the aliases.
    pub publications: [Option<Arc<str>>; 2],
    /// The device has asked to take its aliases over if another user holds them.
    pub takes_over: bool,
}

/// The route by which requests reach a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BindingRoute {
    /// The device is reached by its public identity, through the IMS core at this hop.
    Core {
        hop: Hop,
        /// A third-party REGISTER has named the hop, and sets the lifetime of the binding. If `false`, a PUBLISH
        /// has named the hop and sets the lifetime.
        is_registered: bool,
    },
    /// The device has registered with the built-in registrar.
    Registered(Arc<Registration>),
    /// The device is a fixed position, and is reached at its user's configured contact.
    Fixed,
    /// The device is reached through its user's participating function, which is another server and has reported the
    /// device.
    Partner {
        /// The other server has reported the device's registration. Otherwise the device is known only by its
        /// affiliations and aliases, and its user may have other devices.
        has_registered: bool,
    },
}

/// A device's registration with the built-in registrar.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Registration {
    pub contact: String,
    /// The values of Path (RFC 3327).
    pub path: Vec<String>,
    pub hop: Hop,
    /// The fingerprint of the password with which the device has registered.
    pub password: Option<PasswordFingerprint>,
}

/// The service settings that a device has published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublishedSettings {
    pub answer_mode: Option<AnswerMode>,
    pub profile_index: Option<u8>,
    pub entity_tag: u64,
    pub expires_at: Moment,
}

/// The bindings of all users.
#[derive(Default)]
pub struct Bindings {
    by_user: DashMap<Identity, Vec<Binding>>,
    by_public_identity: DashMap<(Service, Identity), Identity>,
}

impl BindingRoute {
    /// Whether the device has registered with this system, and so is neither a fixed position nor another server's
    /// device.
    pub fn is_local_registration(&self) -> bool {
        matches!(self, Self::Registered(_) | Self::Core { .. })
    }
}

impl Binding {
    /// The client ID of a fixed position.
    pub const FIXED_CLIENT: &str = "fixed-position";

    pub fn new(
        service: Service,
        client_id: Arc<str>,
        public_identity: Identity,
        route: BindingRoute,
        expires_at: Moment,
    ) -> Self {
        let (holdings, publications) = Default::default();
        Self {
            service,
            client_id,
            public_identity,
            route,
            node: None,
            expires_at,
            token_expires_at: None,
            settings: None,
            security: SecurityContext::default(),
            holdings,
            publications,
            takes_over: false,
        }
    }

    pub fn of_fixed_position(service: Service, user: &User, expires_at: Moment) -> Self {
        Self::new(service, Self::fixed_client(), user.public_identity.clone(), BindingRoute::Fixed, expires_at)
    }

    pub fn fixed_client() -> Arc<str> {
        static SHARED: LazyLock<Arc<str>> = LazyLock::new(|| Binding::FIXED_CLIENT.into());
        SHARED.clone()
    }

    /// Whether this is the binding of the device `client` for `service`.
    pub fn is_of(&self, service: Service, client: &str) -> bool {
        self.service == service && &*self.client_id == client
    }

    /// Whether the binding is only inferred from a request that the device's node has forwarded, because the real
    /// binding has yet to arrive through the store.
    pub fn is_presumed(&self) -> bool {
        self.node.is_some() && matches!(self.route, BindingRoute::Partner { .. })
    }

    /// The address from which the device has registered with the built-in registrar, if it has.
    pub fn registered_source(&self) -> Option<SocketAddr> {
        if let BindingRoute::Registered(registration) = &self.route { Some(registration.hop.remote) } else { None }
    }

    /// Returns the device's affiliated groups or its active aliases.
    pub fn held(&self, kind: MembershipKind) -> &[Identity] {
        &self.holdings[kind.index()]
    }

    /// Sets the expiry of the binding, but no later than the expiry of its access token.
    pub fn set_expiry(&mut self, until: Moment) {
        self.expires_at = until.min(self.token_expires_at.unwrap_or(until));
    }

    pub fn settings(&self, now: Moment) -> Option<PublishedSettings> {
        self.settings.filter(|settings| settings.expires_at > now)
    }
}

impl Bindings {
    /// Returns a user's unexpired bindings, for both services.
    pub fn of(&self, user: &Identity, now: Moment) -> Vec<Binding> {
        let Some(bindings) = self.by_user.get(user) else { return Vec::new() };
        bindings.iter().filter(|binding| binding.expires_at > now).cloned().collect()
    }

    /// Returns the users who have a binding, even if the binding has expired.
    pub fn users(&self) -> Vec<Identity> {
        self.by_user.iter().map(|entry| entry.key().clone()).collect()
    }

    /// Returns the user who was last bound to a public identity. The binding may have expired.
    pub fn user_of(&self, service: Service, public_identity: &Identity) -> Option<Identity> {
        self.by_public_identity.get(&(service, public_identity.clone())).map(|user| user.clone())
    }

    /// Removes an affiliation or an active alias from all devices of a user.
    pub fn release(&self, user: &Identity, now: Moment, service: Service, kind: MembershipKind, id: &Identity) {
        self.change(user, now, |bindings| {
            for binding in bindings.iter_mut().filter(|binding| binding.service == service) {
                binding.holdings[kind.index()] =
                    binding.held(kind).iter().filter(|held| *held != id).cloned().collect();
            }
        });
    }

    /// Changes a user's unexpired bindings atomically.
    pub fn change<R>(&self, user: &Identity, now: Moment, change: impl FnOnce(&mut Vec<Binding>) -> R) -> R {
        let keys_of = |bindings: &[Binding]| {
            Vec::from_iter(bindings.iter().map(|binding| (binding.service, binding.public_identity.clone())))
        };
        let mut bindings = self.by_user.entry(user.clone()).or_default();
        let before = keys_of(&bindings);
        bindings.retain(|binding| binding.expires_at > now);
        let result = change(&mut bindings);
        let after = keys_of(&bindings);
        for key in before.iter().filter(|key| !after.contains(key)) {
            self.by_public_identity.remove_if(key, |_, bound| bound == user);
        }
        for key in after {
            self.by_public_identity.insert(key, user.clone());
        }
        drop(bindings);
        self.by_user.remove_if(user, |_, bindings| bindings.is_empty());
        result
    }
}
