//! The mapping of our session identities to those of other servers' controlling functions. A mapping outlives the last
//! leg that has used it here, because a user who has left a call rejoins by the session identity.

use std::collections::VecDeque;
use std::sync::Arc;

use dashmap::{DashMap, Entry};
use parking_lot::Mutex;

use crate::directory::Partner;
use crate::security::sha256;
use crate::wire::Identity;

/// Beyond this many mappings, the oldest mappings that no call holds are dropped.
const MAX_KEPT: usize = 1 << 16;
const MAX_URI_LENGTH: usize = 512;

/// A group call at a partner's controlling function.
#[derive(Debug)]
pub struct MappedSession {
    pub partner: Arc<Partner>,
    /// The session identity as the partner has given it.
    pub uri: String,
    pub group: Identity,
}

/// The mapped sessions, by the opaque part of our own session identity.
pub struct SessionMappings {
    secret: [u8; 32],
    by_name: DashMap<String, Arc<MappedSession>>,
    /// The keys of `by_name`, oldest first.
    order: Mutex<VecDeque<String>>,
}

impl SessionMappings {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self { secret: sha256(&[secret, b"sessions"]), by_name: DashMap::new(), order: Mutex::default() }
    }

    /// Returns the opaque part of our session identity for a partner's session. The result is the same for every leg of
    /// a call, and reveals nothing about the other server.
    pub fn name_for(&self, partner: &Partner, uri: &str) -> String {
        hex::encode(&sha256(&[&self.secret, &[partner.server.0], uri.as_bytes()])[..12])
    }

    pub fn find(&self, name: &str) -> Option<Arc<MappedSession>> {
        self.by_name.get(name).map(|session| session.clone())
    }

    /// Inserts a mapping, which is kept at least as long as the returned `Arc`. Returns `None` if the URI is too long.
    pub fn insert(&self, session: MappedSession) -> Option<Arc<MappedSession>> {
        let name = (session.uri.len() <= MAX_URI_LENGTH).then(|| self.name_for(&session.partner, &session.uri))?;
        Some(self.insert_as(name, session))
    }

    /// Inserts a mapping under a given name, such as the name that an earlier process has given it.
    pub fn insert_as(&self, name: String, session: MappedSession) -> Arc<MappedSession> {
        let kept = match self.by_name.entry(name.clone()) {
            Entry::Occupied(known) => return known.get().clone(),
            Entry::Vacant(vacancy) => vacancy.insert(session.into()).clone(),
        };
        let mut order = self.order.lock();
        order.push_back(name);
        // Up to two old mappings are examined for each new mapping, so that the table shrinks again after a time in
        // which calls held all mappings.
        for _ in 0..order.len().saturating_sub(MAX_KEPT).min(2) {
            let Some(oldest) = order.pop_front() else { break };
            let is_held = self.by_name.remove_if(&oldest, |_, session| Arc::strong_count(session) == 1).is_none();
            if is_held {
                order.push_back(oldest);
            }
        }
        kept
    }
}
