//! The session identities that stand for those of other servers' controlling functions. One outlives the last leg
//! that has used it here, since whoever has left a call rejoins by it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use dashmap::{DashMap, Entry};

use super::Partner;
use crate::security::key::sha256;
use crate::wire::identity::Identity;

/// Beyond so many, the oldest that no call holds are forgotten.
const MAX_KEPT: usize = 1 << 16;
const MAX_URI_LENGTH: usize = 512;

#[derive(Debug)]
pub struct MappedSession {
    pub partner: Arc<Partner>,
    /// As that partner has given it.
    pub uri: String,
    pub group: Identity,
}

pub struct Mappings {
    secret: [u8; 32],
    by_name: DashMap<String, Arc<MappedSession>>,
    order: Mutex<VecDeque<String>>,
}

impl Mappings {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self { secret: sha256(&[secret, b"sessions"]), by_name: DashMap::new(), order: Mutex::default() }
    }

    /// The opaque part of ours. It is the same for every leg of a call, and tells nothing of the other server.
    pub fn name_for(&self, partner: &Partner, uri: &str) -> String {
        hex::encode(&sha256(&[&self.secret, &[partner.server.0], uri.as_bytes()])[..12])
    }

    pub fn find(&self, name: &str) -> Option<Arc<MappedSession>> {
        self.by_name.get(name).map(|session| session.clone())
    }

    /// It is kept at least as long as what this gives.
    pub fn keep(&self, session: MappedSession) -> Option<Arc<MappedSession>> {
        let name = (session.uri.len() <= MAX_URI_LENGTH).then(|| self.name_for(&session.partner, &session.uri))?;
        Some(self.keep_as(name, session))
    }

    /// Under the name that an earlier process has given it.
    pub fn keep_as(&self, name: String, session: MappedSession) -> Arc<MappedSession> {
        let kept = match self.by_name.entry(name.clone()) {
            Entry::Occupied(known) => return known.get().clone(),
            Entry::Vacant(vacancy) => vacancy.insert(session.into()).clone(),
        };
        let mut order = self.order.lock().unwrap_or_else(PoisonError::into_inner);
        order.push_back(name);
        // Two for each that comes, so that the table shrinks again after a time when all were held.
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
