//! What the directory has learnt from the network. It outlasts a reload.

use std::collections::BTreeSet;
use std::sync::Mutex;

use dashmap::DashMap;

use super::{Bindings, CallCounts, Emergencies, LoopDetector, NodeStatuses, SessionMappings, SharedPermits};
use crate::security::digest_verifier::DigestVerifier;
use crate::security::hop::{SecurityContext, WeakSecurityContext};
use crate::security::mikey::ReplayCache;
use crate::security::token::JwksCache;
use crate::sip::{Endpoint, UriTarget};
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::service::Service;

pub struct RuntimeState {
    pub sessions: SessionMappings,
    /// By user, its groups and aliases that their partners have confirmed.
    pub(super) confirmed: DashMap<Identity, BTreeSet<(Service, Identity)>>,
    pub shared_permits: SharedPermits,
    pub loop_detector: LoopDetector,
    pub bindings: Bindings,
    /// Held while aliases change hands, so that a limit on holders is exact.
    pub alias_lock: Mutex<()>,
    /// As each user has last reported it.
    pub locations: DashMap<Identity, Location>,
    pub emergencies: Emergencies,
    pub private_calls: CallCounts,
    /// For each service.
    pub group_calls: [CallCounts; 2],
    /// For each service, by group: 1 at the node where its call runs.
    pub hosted: [CallCounts; 2],
    pub node_statuses: NodeStatuses,
    pub digest_verifier: DigestVerifier,
    pub token_keys: JwksCache,
    /// For the users whose keys are configured, not uploaded.
    pub configured_security: DashMap<Identity, SecurityContext>,
    /// By service and client. A call can outlive its device's binding, and must follow the key of the next.
    pub security_in_use: DashMap<Identity, Vec<(Service, Box<str>, WeakSecurityContext)>>,
    pub used_uploads: Mutex<ReplayCache>,
    /// By the identity that has sent them.
    pub waiting_uploads: CallCounts,
    /// What DNS last said of the host names in the configuration, the most wanted first.
    pub resolved_hosts: DashMap<UriTarget, Vec<Endpoint>>,
}

impl RuntimeState {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self {
            sessions: SessionMappings::new(secret),
            confirmed: DashMap::new(),
            shared_permits: SharedPermits::default(),
            loop_detector: LoopDetector::default(),
            bindings: Bindings::default(),
            alias_lock: Mutex::default(),
            locations: DashMap::new(),
            emergencies: Emergencies::default(),
            private_calls: CallCounts::default(),
            group_calls: Default::default(),
            hosted: Default::default(),
            node_statuses: NodeStatuses::default(),
            digest_verifier: DigestVerifier::new(secret),
            token_keys: JwksCache::default(),
            configured_security: DashMap::new(),
            security_in_use: DashMap::new(),
            used_uploads: Mutex::default(),
            waiting_uploads: CallCounts::default(),
            resolved_hosts: DashMap::new(),
        }
    }
}
