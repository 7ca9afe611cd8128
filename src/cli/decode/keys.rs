//! Decrypts the XML and the control packets in a capture with the server's keys. Media stays encrypted, because the
//! server has no key for media.

use std::collections::HashMap;

use crate::config::Config;
use crate::security::hop::{End, HopKey, Indexes, Origin, Shield, Switches};
use crate::security::key::{Key, KeyId, Purpose};
use crate::security::srtp::last_word;
use crate::security::xml::{Breach, key_named_in};
use crate::wire::identity::Identity;
use crate::wire::mikey::{self, Signed};
use crate::wire::multipart;
use crate::wire::service::Service;
use crate::wire::sip::Message;

/// A decryptor that knows the configured CSKs, and learns the CSKs that clients upload in the capture.
#[derive(Default)]
pub struct Decryptor {
    config: Option<Config>,
    contexts: HashMap<KeyId, Shield>,
}

impl Decryptor {
    pub fn new(config: Config) -> Self {
        let mut decryptor = Self::default();
        let configured = config.outside.own_keys.iter().flat_map(|keys| &keys.ring.shared);
        configured
            .filter(|shared| shared.purpose == Purpose::Client)
            .for_each(|shared| decryptor.add_key(shared.key.clone(), &shared.owner));
        Self { config: Some(config), ..decryptor }
    }

    /// Learns any CSK that the message uploads, and then decrypts the bodies. Returns `None` if no known key protects
    /// the message.
    pub fn decrypt_bodies(&mut self, message: &Message) -> Option<Result<Message, Breach>> {
        for part in multipart::parts_of(message).ok()?.iter().filter(|part| part.is(mikey::CONTENT_TYPE)) {
            if let Some((key, user)) = self.decrypt_upload(&mikey::unarmoured(&part.content)) {
                self.add_key(key, &user);
            }
        }
        let (context, mut decrypted) = (self.contexts.get(&key_named_in(message.body())?)?, message.clone());
        Some(context.open_demanding(&mut decrypted, Switches::default()).map(|()| decrypted))
    }

    pub fn decrypt_srtcp(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let context = self.contexts.get(&KeyId(last_word(packet)?.1))?;
        Service::ALL.into_iter().find_map(|service| context.srtcp(service)?.peek(packet))
    }

    /// Extracts the CSK and its owner from a MIKEY-SAKKE message.
    fn decrypt_upload(&self, bytes: &[u8]) -> Option<(Key, Identity)> {
        let (config, signed) = (self.config.as_ref()?, Signed::parse(bytes)?);
        let (ring, sender) = (&config.outside.own_keys.as_ref()?.ring, signed.message.initiator);
        let kms = ring.certificate(sender.kms).ok()?;
        let user = config.users.iter().map(|user| &user.id).find(|user| {
            sender.uri == Some(user.as_str())
                || sender.uid == Some(&kms.uid_at(user.as_str(), signed.message.unix_time))
        })?;
        Some((ring.unwrap(&signed, Some(user.as_str()), &config.settings.protection.identity).ok()?, user.clone()))
    }

    fn add_key(&mut self, key: Key, user: &Identity) {
        let indexes = Indexes::random(End::Server, &mut rand::rng());
        let key = HopKey::new(key, user.as_str(), End::Server, Origin::Configured, indexes);
        self.contexts.insert(key.key.id, Shield::new(Switches::ON, key));
    }
}
