//! Who is logged on, with which devices (clause 7.3 of TS 24.281 and of TS 24.379).
//!
//! A binding that has expired is invisible at once, and is dropped when its user next changes. Users
//! and their devices are limited in number, so that needs no timer.

use std::sync::{Arc, LazyLock};

use dashmap::DashMap;

use super::{NodeName, User};
use crate::security::digest::PasswordFingerprint;
use crate::security::hop::Shield;
use crate::sip::Hop;
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::AnswerMode;
use crate::wire::xml::presence::Topic;

/// One device of a user, for one service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Binding {
    pub service: Service,
    pub client_id: Arc<str>,
    pub public_identity: Identity,
    pub reach: Reach,
    /// The other node of the cluster that holds its connection and its key.
    pub node: Option<NodeName>,
    pub expires_at: Moment,
    /// A refresh that brings no new token cannot put the expiry off beyond this.
    pub token_expires_at: Option<Moment>,
    pub settings: Option<Published>,
    /// With the key that it has uploaded.
    pub shield: Shield,
    /// By topic: its groups and its aliases, and the ID of the PUBLISH that last set them.
    pub holdings: [Arc<[Identity]>; 2],
    pub publications: [Option<Arc<str>>; 2],
    /// It has asked for its aliases even if another user holds them.
    pub takes_over: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reach {
    /// By its public identity, through the IMS core at this hop.
    Core {
        hop: Hop,
        /// A third-party REGISTER has named the hop, and says how long the binding lasts. Otherwise PUBLISH does.
        is_registered: bool,
    },
    Registered(Arc<Registration>),
    /// At its user's contact.
    Fixed,
    /// Through its user's participating function, which is another server and has told us of it.
    Partner {
        /// Otherwise it is known only by what it holds, and its user may have other devices.
        is_logged_on: bool,
    },
}

/// What a device has told the built-in registrar.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Registration {
    pub contact: String,
    /// The values of Path (RFC 3327).
    pub path: Vec<String>,
    pub hop: Hop,
    /// Of the password with which the device has registered.
    pub password: Option<PasswordFingerprint>,
}

/// A device's service settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Published {
    pub answer_mode: Option<AnswerMode>,
    pub profile_index: Option<u8>,
    pub entity_tag: u64,
    pub expires_at: Moment,
}

#[derive(Default)]
pub struct Bindings {
    by_user: DashMap<Identity, Vec<Binding>>,
    by_public_identity: DashMap<(Service, Identity), Identity>,
}

impl Reach {
    /// The device has logged on with this system, and is neither a fixed position nor another server's.
    pub fn is_own_log_on(&self) -> bool {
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
        reach: Reach,
        expires_at: Moment,
    ) -> Self {
        let (holdings, publications) = Default::default();
        Self {
            service,
            client_id,
            public_identity,
            reach,
            node: None,
            expires_at,
            token_expires_at: None,
            settings: None,
            shield: Shield::default(),
            holdings,
            publications,
            takes_over: false,
        }
    }

    pub fn of_fixed_position(service: Service, user: &User, expires_at: Moment) -> Self {
        Self::new(service, Self::fixed_client(), user.public_identity.clone(), Reach::Fixed, expires_at)
    }

    pub fn fixed_client() -> Arc<str> {
        static SHARED: LazyLock<Arc<str>> = LazyLock::new(|| Binding::FIXED_CLIENT.into());
        SHARED.clone()
    }

    /// It is known only by a request that its node has passed on, since the store has yet to bring it.
    pub fn is_presumed(&self) -> bool {
        self.node.is_some() && matches!(self.reach, Reach::Partner { .. })
    }

    pub fn held(&self, topic: Topic) -> &[Identity] {
        &self.holdings[topic.index()]
    }

    /// It cannot outlast its token.
    pub fn last_until(&mut self, until: Moment) {
        self.expires_at = until.min(self.token_expires_at.unwrap_or(until));
    }

    pub fn settings(&self, now: Moment) -> Option<Published> {
        self.settings.filter(|settings| settings.expires_at > now)
    }
}

impl Bindings {
    /// For both services.
    pub fn of(&self, user: &Identity, now: Moment) -> Vec<Binding> {
        let bindings = self.by_user.get(user);
        bindings
            .iter()
            .flat_map(|bindings| bindings.iter())
            .filter(|binding| binding.expires_at > now)
            .cloned()
            .collect()
    }

    /// Those who have had a binding. It may have expired.
    pub fn users(&self) -> Vec<Identity> {
        self.by_user.iter().map(|entry| entry.key().clone()).collect()
    }

    /// The user who was last bound to a public identity. The binding may have expired.
    pub fn user_of(&self, service: Service, public_identity: &Identity) -> Option<Identity> {
        self.by_public_identity.get(&(service, public_identity.clone())).map(|user| user.clone())
    }

    /// Takes a group or an alias from all of a user's devices.
    pub fn release(&self, user: &Identity, now: Moment, (service, topic): (Service, Topic), id: &Identity) {
        self.change(user, now, |bindings| {
            for binding in bindings.iter_mut().filter(|binding| binding.service == service) {
                binding.holdings[topic.index()] =
                    binding.held(topic).iter().filter(|held| *held != id).cloned().collect();
            }
        });
    }

    /// Changes a user's live bindings, as one step.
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
