//! All that a node learns while it runs.

use std::collections::BTreeSet;

use dashmap::DashMap;
use parking_lot::Mutex;

use super::{Bindings, CallCounts, Emergencies, LoopDetector, NodeStatuses, SessionMappings, SharedPermits};
use crate::security::mikey::ReplayCache;
use crate::security::token::JwksCache;
use crate::security::{DigestVerifier, SecurityContext, WeakSecurityContext};
use crate::sip::{Endpoint, UriTarget};
use crate::wire::{Identity, Location, Service};

/// The mutable state that all shards of a node share. The state is kept across a reload of the configuration.
pub struct RuntimeState {
    pub sessions: SessionMappings,
    /// For each user, the groups and aliases that a partner's controlling function has confirmed.
    pub(super) confirmed: DashMap<Identity, BTreeSet<(Service, Identity)>>,
    pub shared_permits: SharedPermits,
    pub loop_detector: LoopDetector,
    pub bindings: Bindings,
    /// Held while an alias is activated or taken over, so that the limit on its holders is exact.
    pub alias_lock: Mutex<()>,
    /// The latest location that each user has reported.
    pub locations: DashMap<Identity, Location>,
    pub emergencies: Emergencies,
    /// The number of private calls of each user.
    pub private_calls: CallCounts,
    /// For each service, the number of group calls of each user.
    pub group_calls: [CallCounts; 2],
    /// For each service, a count for each group. The count is 1 at the node that runs the group's call.
    pub hosted: [CallCounts; 2],
    pub node_statuses: NodeStatuses,
    pub digest_verifier: DigestVerifier,
    pub token_keys: JwksCache,
    /// The security context of each user whose CSK is configured, not uploaded.
    pub configured_security: DashMap<Identity, SecurityContext>,
    /// The security contexts that each user's calls use, by service and client ID. A call can outlive the binding of
    /// its device, and must then change to the CSK of the next binding.
    pub security_in_use: DashMap<Identity, Vec<(Service, Box<str>, WeakSecurityContext)>>,
    /// The CSK uploads that have been accepted, so that a replay is refused.
    pub used_uploads: Mutex<ReplayCache>,
    /// For each sender, the number of CSK uploads that wait to be decrypted.
    pub waiting_uploads: CallCounts,
    /// The latest result of DNS for each host name in the configuration. The preferred endpoint is first.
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
