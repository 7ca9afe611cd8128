//! The stored form of a client's key (CSK). The key is stored so that the client can still be called after a restart.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::key_folder::{EncryptedSecret, StoreCipher};
use crate::security::{Key, KeyId};
use crate::snapshot::Clocks;

/// A client's key, encrypted for the store. The field names are part of the stored format.
#[derive(Serialize, Deserialize)]
pub struct EncryptedKey {
    id: u32,
    period: u64,
    /// The secret followed by the RAND, encrypted, in hex.
    #[serde(rename = "sealed")]
    ciphertext: String,
}

/// An unencrypted key of format 1, which is read but never written. The octets are in hex.
#[derive(Deserialize)]
pub struct PlainKey {
    id: u32,
    secret: String,
    rand: String,
}

impl EncryptedKey {
    pub fn of(key: &Key, user: &str, cipher: &StoreCipher, clocks: Clocks) -> Option<Self> {
        let secret = Zeroizing::new([key.secret.as_slice(), &key.rand].concat());
        let EncryptedSecret { period, octets } =
            cipher.encrypt(&secret, &associated_data(key.id, user), clocks.unix_time)?;
        Some(Self { id: key.id.0, period, ciphertext: hex::encode(octets) })
    }

    pub fn decrypt(&self, user: &str, cipher: &StoreCipher) -> Option<Key> {
        let (id, octets) = (KeyId(self.id), hex::decode(&self.ciphertext).ok()?);
        let encrypted = EncryptedSecret { period: self.period, octets };
        let decrypted = cipher.decrypt(&encrypted, &associated_data(id, user))?;
        let (secret, rand) = decrypted.split_first_chunk()?;
        Some(Key { id, secret: Zeroizing::new(*secret), rand: rand.into() })
    }
}

impl PlainKey {
    pub fn read(&self) -> Option<Key> {
        let mut key = Key { id: KeyId(self.id), secret: Zeroizing::default(), rand: hex::decode(&self.rand).ok()? };
        hex::decode_to_slice(&self.secret, key.secret.as_mut_slice()).ok()?;
        Some(key)
    }
}

impl Drop for PlainKey {
    fn drop(&mut self) {
        zeroize::Zeroize::zeroize(&mut self.secret);
    }
}

/// The associated data of the encryption. It binds a key to its user, so that somebody who can write to the store
/// cannot give one user's key to another user.
fn associated_data(id: KeyId, user: &str) -> Vec<u8> {
    [&id.octets(), user.as_bytes()].concat()
}
