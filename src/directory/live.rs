//! What the directory has learnt from the network. It outlasts a reload.

use std::collections::BTreeSet;
use std::sync::Mutex;

use dashmap::DashMap;

use super::{Bindings, CallCounts, Emergencies, Fellows, Mappings, Passages, Seats};
use crate::security::guard::Guard;
use crate::security::hop::{Shield, WeakShield};
use crate::security::mikey::Replays;
use crate::security::token::KeyRing;
use crate::sip::{Endpoint, Target};
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::service::Service;

pub struct Live {
    pub sessions: Mappings,
    /// By user, its groups and aliases that their partners have confirmed.
    pub(super) confirmed: DashMap<Identity, BTreeSet<(Service, Identity)>>,
    pub seats: Seats,
    pub passages: Passages,
    pub bindings: Bindings,
    /// Held while aliases change hands, so that a limit on holders is exact.
    pub activating: Mutex<()>,
    /// As each user has last reported it.
    pub locations: DashMap<Identity, Location>,
    pub emergencies: Emergencies,
    pub private_calls: CallCounts,
    /// For each service.
    pub group_calls: [CallCounts; 2],
    /// For each service, by group: 1 at the node where its call runs.
    pub hosted: [CallCounts; 2],
    pub fellows: Fellows,
    pub guard: Guard,
    pub keys: KeyRing,
    /// For the users whose keys are configured, not uploaded.
    pub shields: DashMap<Identity, Shield>,
    /// By service and client. A call can outlive its device's binding, and must follow the key of the next.
    pub shields_in_use: DashMap<Identity, Vec<(Service, Box<str>, WeakShield)>>,
    pub used_uploads: Mutex<Replays>,
    /// By the identity that has sent them.
    pub waiting_uploads: CallCounts,
    /// What DNS last said of the host names in the configuration, the most wanted first.
    pub located: DashMap<Target, Vec<Endpoint>>,
}

impl Live {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self {
            sessions: Mappings::new(secret),
            confirmed: DashMap::new(),
            seats: Seats::default(),
            passages: Passages::default(),
            bindings: Bindings::default(),
            activating: Mutex::default(),
            locations: DashMap::new(),
            emergencies: Emergencies::default(),
            private_calls: CallCounts::default(),
            group_calls: Default::default(),
            hosted: Default::default(),
            fellows: Fellows::default(),
            guard: Guard::new(secret),
            keys: KeyRing::default(),
            shields: DashMap::new(),
            shields_in_use: DashMap::new(),
            used_uploads: Mutex::default(),
            waiting_uploads: CallCounts::default(),
            located: DashMap::new(),
        }
    }
}
