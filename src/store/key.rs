//! A client's key as it is stored, so that it can still be called after a restart.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use crate::security::hop::{End, HopKey, Indexes, Origin};
use crate::security::key::{Key, KeyId};

/// Its octets are in hex.
#[derive(Serialize, Deserialize)]
pub struct StoredKey {
    id: u32,
    secret: String,
    rand: String,
    /// The number of the start during which it was uploaded.
    start: u32,
}

impl StoredKey {
    pub fn of(HopKey { key, origin, .. }: &HopKey, start: u32) -> Self {
        let restarts = if let Origin::Stored(restarts) = origin { *restarts } else { 0 };
        let (secret, rand) = (hex::encode(key.secret.as_slice()), hex::encode(&key.rand));
        Self { id: key.id.0, secret, rand, start: start.saturating_sub(restarts) }
    }

    /// `None` if it has no indexes left for this start. Bindings that have shared it still do: `known` has theirs.
    pub fn restore(&self, user: &str, start: u32, known: &mut Vec<Arc<HopKey>>) -> Option<Arc<HopKey>> {
        let mut key = Key { id: KeyId(self.id), secret: Zeroizing::default(), rand: hex::decode(&self.rand).ok()? };
        hex::decode_to_slice(&self.secret, key.secret.as_mut_slice()).ok()?;
        if let Some(same) = known.iter().find(|other| other.key == key) {
            return Some(same.clone());
        }
        let restarts = start.checked_sub(self.start)?;
        let indexes = Indexes::new(End::block_after_restarts(restarts)?, None);
        known.push(HopKey::new(key, user, End::Server, Origin::Stored(restarts), indexes));
        known.last().cloned()
    }
}

impl Drop for StoredKey {
    fn drop(&mut self) {
        self.secret.zeroize();
    }
}
