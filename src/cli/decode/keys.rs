//! Decrypts the XML and the control packets in a capture with the server's keys. Media stays encrypted, because the
//! server has no key for media.

use std::collections::HashMap;

use crate::config::Config;
use crate::security::srtp::split_last_word;
use crate::security::xml::{ProtectionError, key_named_in};
use crate::security::{
    HopEnd, HopKey, Key, KeyId, KeyOrigin, KeyPurpose, ProtectionPolicy, SecurityContext, SrtcpIndexes,
};
use crate::wire::mikey::{self, SignedIMessage};
use crate::wire::sip::Message;
use crate::wire::{Identity, Service, multipart};

/// A decryptor that knows the configured CSKs, and learns the CSKs that clients upload in the capture.
#[derive(Default)]
pub struct Decryptor {
    config: Option<Config>,
    contexts: HashMap<KeyId, SecurityContext>,
}

impl Decryptor {
    pub fn new(config: Config) -> Self {
        let mut decryptor = Self::default();
        let configured = config.io.own_keys.iter().flat_map(|keys| &keys.ring.shared_keys);
        for shared in configured.filter(|shared| shared.purpose == KeyPurpose::Csk) {
            decryptor.add_key(shared.key.clone(), &shared.owner);
        }
        Self { config: Some(config), ..decryptor }
    }

    /// Learns any CSK that the message uploads, and then decrypts the bodies. Returns `None` if no known key protects
    /// the message.
    pub fn decrypt_bodies(&mut self, message: &Message) -> Option<Result<Message, ProtectionError>> {
        for part in multipart::parts_of(message).ok()?.iter().filter(|part| part.has_type(mikey::CONTENT_TYPE)) {
            if let Some((key, user)) = self.decrypt_upload(&mikey::decode_if_base64(&part.content)) {
                self.add_key(key, &user);
            }
        }
        let (context, mut decrypted) = (self.contexts.get(&key_named_in(message.body())?)?, message.clone());
        Some(context.unprotect_with_policy(&mut decrypted, ProtectionPolicy::default()).map(|()| decrypted))
    }

    pub fn decrypt_srtcp(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let context = self.contexts.get(&KeyId(split_last_word(packet)?.1))?;
        Service::ALL.into_iter().find_map(|service| context.srtcp(service)?.decrypt_for_display(packet))
    }

    /// Extracts the CSK and its owner from a MIKEY-SAKKE message.
    fn decrypt_upload(&self, bytes: &[u8]) -> Option<(Key, Identity)> {
        let (config, signed) = (self.config.as_ref()?, SignedIMessage::parse(bytes)?);
        let (ring, sender) = (&config.io.own_keys.as_ref()?.ring, signed.message.initiator);
        let kms = ring.certificate(sender.kms).ok()?;
        let has_uid = |user: &str| sender.uid == Some(&kms.uid_at(user, signed.message.unix_time));
        let mut users = config.users.iter().map(|user| &user.id);
        let user = users.find(|user| sender.uri == Some(user.as_str()) || has_uid(user.as_str()))?;
        let key = ring.verify_and_decrypt(&signed, Some(user.as_str()), &config.settings.protection.identity).ok()?;
        Some((key, user.clone()))
    }

    fn add_key(&mut self, key: Key, user: &Identity) {
        let indexes = SrtcpIndexes::random(HopEnd::Server, &mut rand::rng());
        let key = HopKey::new(key, user.as_str(), HopEnd::Server, KeyOrigin::Configured, indexes);
        self.contexts.insert(key.key.id, SecurityContext::new(ProtectionPolicy::ON, key));
    }
}
