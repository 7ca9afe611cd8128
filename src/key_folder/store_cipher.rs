//! Encrypts the secrets that go into the store, under a key that is not in the store.
//!
//! The encryption key is derived from the server's `UserDecryptKey` of a key period. Every protected server and its
//! standby have that key already, so nothing has to be generated, copied or written to the key folder.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use parking_lot::Mutex;
use zeroize::Zeroizing;

use super::Keys;
use crate::security::mikey::KeyRing;
use crate::security::mikey::kms::KeySet;

/// The HKDF label. It is part of the store's format, so it must not change.
const LABEL: &[u8] = b"callout store sealing key";
const RELOAD_INTERVAL: Duration = Duration::from_secs(60);

/// The cipher for secrets in the store.
pub struct StoreCipher {
    /// The server's identity, to which the key sets were issued.
    identity: String,
    folder: Mutex<LoadedKeys>,
}

/// A secret as the store holds it.
pub struct EncryptedSecret {
    /// The key period of the key set from which the encryption key was derived.
    pub period: u64,
    /// The nonce, the ciphertext and the tag.
    pub octets: Vec<u8>,
}

struct LoadedKeys {
    keys: Keys,
    /// The Unix time of the last attempt to reload the key folder.
    reloaded_at: Duration,
}

impl StoreCipher {
    pub fn new(keys: Keys, identity: String) -> Self {
        Self { identity, folder: LoadedKeys { keys, reloaded_at: Duration::ZERO }.into() }
    }

    /// Encrypts `secret`, and authenticates `context` with it. Returns `None` if the server has no key set at all.
    ///
    /// The key set of the present key period is used, so that the files of past periods can be removed. If that key set
    /// is missing, the latest key set is used.
    pub fn encrypt(&self, secret: &[u8], context: &[u8], unix_time: Duration) -> Option<EncryptedSecret> {
        let ring = self.ring_at(unix_time);
        let present = ring.key_set(&self.identity, unix_time).ok().map(|(_, set)| set);
        let set = present.or_else(|| self.key_sets(&ring).max_by_key(|set| set.period))?;
        let nonce: [u8; NONCE_LEN] = rand::random();
        // The buffer has space for the tag, so that no reallocation leaves a copy of the secret behind.
        let mut ciphertext = Zeroizing::new(Vec::with_capacity(secret.len() + AES_256_GCM_SIV.tag_len()));
        ciphertext.extend_from_slice(secret);
        let unique = Nonce::assume_unique_for_key(nonce);
        cipher(set).seal_in_place_append_tag(unique, Aad::from(context), &mut *ciphertext).ok()?;
        Some(EncryptedSecret { period: set.period, octets: [&nonce[..], &ciphertext].concat() })
    }

    /// Decrypts a secret. Returns `None` if the key set is gone or is from another KMS, or if `context` differs.
    pub fn decrypt(&self, encrypted: &EncryptedSecret, context: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let ring = self.folder.lock().keys.ring.clone();
        let (nonce, ciphertext) = encrypted.octets.split_first_chunk::<NONCE_LEN>()?;
        self.key_sets(&ring).filter(|set| set.period == encrypted.period).find_map(|set| {
            let (mut secret, nonce) = (Zeroizing::new(ciphertext.to_vec()), Nonce::assume_unique_for_key(*nonce));
            let length = cipher(set).open_in_place(nonce, Aad::from(context), &mut secret).ok()?.len();
            secret.truncate(length);
            Some(secret)
        })
    }

    /// The key ring. It is reloaded if it has no key set for `unix_time`, since a server may run for longer than the
    /// key sets with which it started.
    fn ring_at(&self, unix_time: Duration) -> Arc<KeyRing> {
        let LoadedKeys { keys, reloaded_at } = &mut *self.folder.lock();
        let lacks_key_set = keys.ring.key_set(&self.identity, unix_time).is_err();
        if lacks_key_set && unix_time.abs_diff(*reloaded_at) >= RELOAD_INTERVAL {
            *reloaded_at = unix_time;
            // An error is ignored here, because the threads that decrypt CSK uploads report an unreadable folder.
            if let Ok(reloaded) = Keys::load(&keys.folder) {
                *keys = reloaded;
            }
        }
        keys.ring.clone()
    }

    fn key_sets<'a>(&self, ring: &'a KeyRing) -> impl Iterator<Item = &'a KeySet> {
        ring.key_sets.iter().filter(|set| set.user == self.identity)
    }
}

/// Derives the cipher from a key set. The algorithm is AES-GCM-SIV (RFC 8452), because a large cluster writes too often
/// in one key period for GCM with random nonces.
fn cipher(set: &KeySet) -> LessSafeKey {
    let secret = Salt::new(HKDF_SHA256, &[]).extract(&set.decryption.octets());
    LessSafeKey::new(UnboundKey::from(secret.expand(&[LABEL], &AES_256_GCM_SIV).expect("HKDF gives 32 octets")))
}
