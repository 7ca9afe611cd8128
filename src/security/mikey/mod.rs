//! MIKEY-SAKKE (RFC 6509; TS 33.180 annex E). One I_MESSAGE carries a key, which is encrypted to the responder's
//! identity and signed with the initiator's identity.

pub mod documents;
pub mod eccsi;
mod error;
pub mod kms;
mod replay_cache;
pub mod sakke;

use std::time::Duration;

use rand::CryptoRng;

use self::eccsi::Ephemeral;
pub use self::error::MikeyError;
use self::kms::{Certificate, KeySet};
pub use self::replay_cache::{Fingerprint, ReplayCache};
use super::key::{Key, KeyId, KeyPurpose};
use crate::wire::Identity;
use crate::wire::mikey::{IMessage, MikeyIdentity, SignedIMessage};

/// All the keys that one user or server has been given.
#[derive(Default)]
pub struct KeyRing {
    pub certificates: Vec<Certificate>,
    pub key_sets: Vec<KeySet>,
    /// The shared keys, in the order of their files.
    pub shared_keys: Vec<SharedKey>,
}

/// A key that is configured and not carried by MIKEY: a GMK, the CSK of a fixed position, or an SPK.
#[derive(Clone, Debug)]
pub struct SharedKey {
    pub purpose: KeyPurpose,
    /// The group, the user or the partner server to which the key belongs.
    pub owner: Identity,
    pub key: Key,
}

/// Whether an I_MESSAGE hides the URIs of its initiator and responder, and gives only their UIDs (TS 33.180 annex E.7).
#[derive(Clone, Copy, Debug)]
pub enum IdentityHiding {
    Off,
    On,
}

/// The default MDSI of a server: the identity to which clients encrypt their CSKs.
pub fn default_server_identity(domain: &str) -> String {
    format!("sip:mc-server@{domain}")
}

/// Parses an I_MESSAGE and makes the checks that need no cryptography. [`KeyRing::verify_and_decrypt`] and
/// [`ReplayCache::record`] must follow.
pub fn precheck(bytes: &[u8], purpose: KeyPurpose, unix_time: Duration) -> Result<SignedIMessage<'_>, MikeyError> {
    let signed = SignedIMessage::parse(bytes).ok_or(MikeyError::Malformed)?;
    match &signed.message {
        message if !KeyId(message.key_id).is_for(purpose) => Err(MikeyError::WrongPurpose),
        message if message.unix_time.abs_diff(unix_time) > replay_cache::MAX_CLOCK_SKEW => Err(MikeyError::Stale),
        _ => Ok(signed),
    }
}

/// The user or server to which an I_MESSAGE is sent (RFC 6509).
#[derive(Clone, Copy)]
pub struct Responder<'a> {
    pub uri: &'a str,
    /// The URI of the responder's KMS. `None` means our own KMS.
    pub kms: Option<&'a str>,
}

impl KeyRing {
    pub fn certificate(&self, kms: &str) -> Result<&Certificate, MikeyError> {
        self.certificates.iter().find(|known| known.uri == kms).ok_or_else(|| MikeyError::NoCertificate(kms.into()))
    }

    /// The key set of `user` for the key period at `unix_time`, with the certificate of its KMS.
    pub fn key_set(&self, user: &str, unix_time: Duration) -> Result<(&Certificate, &KeySet), MikeyError> {
        let of_user = self.key_sets.iter().filter(|set| set.user == user);
        let mut certified = of_user.filter_map(|set| Some((self.certificate(&set.kms).ok()?, set)));
        let current = certified.find(|(certificate, set)| certificate.key_periods.period_at(unix_time) == set.period);
        current.ok_or_else(|| MikeyError::NoKeySet(user.into()))
    }

    /// Validates the present key set of `user`. Returns the Unix time up to which every key period has a key set.
    pub fn validate_key_sets(&self, user: &str, unix_time: Duration) -> Result<Duration, MikeyError> {
        let (certificate, set) = self.key_set(user, unix_time)?;
        if !certificate.is_valid_key_set(set) {
            return Err(MikeyError::InvalidKeySet(user.into()));
        }
        let ends = (1..=self.key_sets.len() as u64).map(|later| certificate.key_periods.start_of(set.period + later));
        Ok(ends.clone().find(|end| self.key_set(user, *end).is_err()).or(ends.last()).unwrap_or(unix_time))
    }

    /// The shared keys of `owner` for one purpose. The newest key comes first.
    pub fn shared_keys<'a>(&'a self, purpose: KeyPurpose, owner: &Identity) -> impl Iterator<Item = &'a Key> {
        let is_wanted = move |shared: &&SharedKey| (shared.purpose, &shared.owner) == (purpose, owner);
        self.shared_keys.iter().rev().filter(is_wanted).map(|shared| &shared.key)
    }

    /// Builds the signed I_MESSAGE that carries `key` from the user `from` to a responder.
    pub fn build_i_message(
        &self,
        key: &Key,
        from: &str,
        Responder { uri: to, kms }: Responder<'_>,
        hiding: IdentityHiding,
        unix_time: Duration,
        random: &mut impl CryptoRng,
    ) -> Result<Vec<u8>, MikeyError> {
        let (ours, set) = self.key_set(from, unix_time)?;
        let theirs = kms.map_or(Ok(ours), |kms| self.certificate(kms))?;
        let (uid, their_uid) = (ours.uid(from, set.period), theirs.uid_at(to, unix_time));
        let encapsulated = theirs.encryption.encapsulate(&their_uid, &key.secret);
        let party = |uri, uid, kms| match hiding {
            IdentityHiding::Off => MikeyIdentity { uri: Some(uri), uid: None, kms },
            IdentityHiding::On => MikeyIdentity { uri: None, uid: Some(uid), kms },
        };
        let message = IMessage {
            key_id: key.id.0,
            unix_time,
            rand: &key.rand,
            initiator: party(from, &uid[..], &ours.uri),
            responder: party(to, &their_uid[..], &theirs.uri),
            encapsulated: &encapsulated.ok_or_else(|| MikeyError::InvalidCertificate(theirs.uri.clone()))?,
        };
        let covered = message.write();
        loop {
            if let Some(signature) = set.signing.sign(&ours.authentication, &uid, &covered, &Ephemeral::new(random)) {
                return Ok([covered, signature].concat());
            }
        }
    }

    /// Verifies an I_MESSAGE and decrypts its key. If `from` is `None`, any user of a known KMS may have signed.
    ///
    /// The costly decryption comes last, so that a forged message cannot cause it.
    pub fn verify_and_decrypt(
        &self,
        signed: &SignedIMessage<'_>,
        from: Option<&str>,
        to: &str,
    ) -> Result<Key, MikeyError> {
        let IMessage { key_id, unix_time, rand, initiator, responder, encapsulated } = signed.message;
        let theirs = self.certificate(initiator.kms)?;
        let (ours, set) = self.key_set(to, unix_time)?;
        let named = from.or(initiator.uri).map(|from| theirs.uid_at(from, unix_time));
        let their_uid = named.or_else(|| initiator.uid?.try_into().ok()).ok_or(MikeyError::WrongInitiator)?;
        let matches_uid = |party: MikeyIdentity<'_>, certificate: &Certificate, uid: &[u8]| {
            party.uri.is_none_or(|uri| certificate.uid_at(uri, unix_time) == uid)
                && party.uid.is_none_or(|given| given == uid)
        };
        if !matches_uid(initiator, theirs, &their_uid) {
            return Err(MikeyError::WrongInitiator);
        }
        if !matches_uid(responder, ours, &ours.uid(to, set.period)) {
            return Err(MikeyError::WrongResponder);
        }
        if !theirs.authentication.verify(&their_uid, signed.signed_octets, signed.signature) {
            return Err(MikeyError::Signature);
        }
        let secret = set.decryption.decapsulate(encapsulated).ok_or(MikeyError::Encapsulation)?;
        Ok(Key { id: KeyId(key_id), secret, rand: rand.into() })
    }
}

impl std::fmt::Debug for KeyRing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "KeyRing({} key sets, {} shared keys)", self.key_sets.len(), self.shared_keys.len())
    }
}
