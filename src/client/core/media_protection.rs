//! The end-to-end protection (SRTP) of a connected call, including changes of the keys and of the protection.

use std::collections::VecDeque;
use std::time::Duration;

use super::media_keys::{Cipher, IncomingKey, MediaKeyError, media_key_ring};
use super::{Context, Output};
use crate::client::Track;
use crate::security::{KeyId, KeyPurpose};
use crate::time::Moment;
use crate::wire::{Identity, Service, Urgency};

/// The time for which packets with an unknown key are buffered, in case the key folder already has the key.
const BUFFER_TIME: Duration = Duration::from_millis(500);
const MAX_BUFFERED: usize = 512;
/// The shortest interval at which the user and a sender are told that we cannot decrypt that sender's media.
const REPORT_INTERVAL: Duration = Duration::from_secs(10);
const MAX_REPORTED: usize = 64;

/// Encrypts and decrypts the RTP of one call.
pub struct CallProtection {
    service: Service,
    /// A group call in clear has a cipher too, so that the protection can start at any time.
    cipher: Cipher,
    pub is_on: bool,
    /// The group whose keys a group call uses.
    group: Option<Identity>,
    buffered: Option<Box<Buffered>>,
    /// The senders whose missing keys were reported recently, each with the time of the report.
    reported: VecDeque<(Option<Identity>, Moment)>,
}

/// Packets that wait for a key which we do not have.
struct Buffered {
    until: Moment,
    sender: Option<Identity>,
    packets: Vec<(Track, Vec<u8>)>,
}

/// A report that we lack the key of a sender's media.
pub struct MissingKey {
    /// `None` if the sender is unknown.
    pub sender: Option<Identity>,
}

impl CallProtection {
    pub fn new(context: &mut Context, service: Service, cipher: Cipher, group: Option<Identity>) -> Self {
        let mut protection =
            Self { service, is_on: cipher.is_some(), cipher, group, buffered: None, reported: VecDeque::new() };
        let _ = protection.ensure_cipher(context);
        protection
    }

    pub fn turn_on(&mut self, context: &mut Context) -> Result<(), MediaKeyError> {
        self.ensure_cipher(context).map(|()| self.is_on = true)
    }

    /// Encrypts an RTP packet if the protection is on. Returns `None` if the packet must not be sent.
    pub fn encrypt(&mut self, context: &Context, packet: Vec<u8>) -> Option<Vec<u8>> {
        // The cipher runs in clear too, so that its packet index keeps up with the sequence numbers.
        let encrypted = self.cipher.as_mut().and_then(|cipher| cipher.protect(&packet));
        if self.is_on { encrypted } else { Some(packet).filter(|_| self.is_media_allowed(context)) }
    }

    /// Whether the policy allows media now: the media is protected, or may be in clear at the call's current urgency.
    pub fn is_media_allowed(&self, context: &Context) -> bool {
        self.is_on || context.device.config.protection.media.allows_clear(context.urgency)
    }

    /// Decrypts an SRTP packet. This is tried even while the protection is off, because a sender may learn of a change
    /// of the protection before we do.
    pub fn decrypt(&mut self, packet: &[u8]) -> Option<Vec<u8>> {
        self.cipher.as_mut()?.unprotect(packet)
    }

    /// Forgets the report on a sender whose media is readable again, so that the next failure is reported at once.
    /// `sender` is called only if there are reports, because this method runs for every packet.
    pub fn forget_report<'a>(&mut self, sender: impl Fn() -> Option<&'a Identity>) {
        self.reported.retain(|(known, _)| known.as_ref() != sender());
    }

    /// Buffers a packet that could not be decrypted, if the cause is an unknown key. Asks the driver to reload the
    /// keys.
    pub fn buffer(&mut self, context: &mut Context, track: Track, packet: &[u8], sender: Option<&Identity>) {
        if !self.cipher.as_ref().is_some_and(|cipher| cipher.lacks_key_of(packet)) {
            return;
        }
        let buffered = self.buffered.get_or_insert_with(|| {
            context.outputs.push_back(Output::KeysWanted);
            Buffered { until: context.now + BUFFER_TIME, sender: None, packets: Vec::new() }.into()
        });
        buffered.sender = buffered.sender.take().or(sender.cloned());
        buffered.packets.extend((buffered.packets.len() < MAX_BUFFERED).then(|| (track, packet.to_vec())));
    }

    /// Loads the client's current group keys. If there is a new key, returns the buffered packets.
    pub fn renew_keys(&mut self, context: &mut Context) -> Option<Vec<(Track, Vec<u8>)>> {
        let (known, config) = (Vec::from_iter(self.key_ids()), &context.device.config);
        let keys = Vec::from_iter(media_key_ring(config)?.shared_keys(KeyPurpose::Gmk, self.group.as_ref()?).cloned());
        if keys.iter().all(|key| known.contains(&key.id)) {
            return None;
        }
        match &mut self.cipher {
            Some(cipher) => cipher.replace_group_keys(keys, config.user.as_str()),
            None => self.ensure_cipher(context).ok()?,
        }
        self.reported.clear();
        Some(self.buffered.take().map(|buffered| buffered.packets).unwrap_or_default())
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.buffered.as_ref().map(|buffered| buffered.until)
    }

    /// Drops the buffered packets once their time is up, and returns the report to make. Returns `None` if the same
    /// sender was reported recently.
    pub fn take_missing(&mut self, now: Moment) -> Option<MissingKey> {
        let Buffered { sender, .. } = *self.buffered.take_if(|buffered| buffered.until <= now)?;
        self.reported.retain(|(_, at)| now.since(*at) < REPORT_INTERVAL);
        let is_new = self.reported.len() < MAX_REPORTED && self.reported.iter().all(|(known, _)| *known != sender);
        self.reported.extend(is_new.then(|| (sender.clone(), now)));
        is_new.then_some(MissingKey { sender })
    }

    pub fn newest_key(&self) -> Option<KeyId> {
        self.key_ids().next()
    }

    /// Handles a listener whose newest group key is `theirs`. Returns whether the listener still cannot decrypt our
    /// media. In an emergency we send with the listener's older key if we have that key. Being heard then matters more
    /// than shutting a former member out.
    pub fn handle_listener_key(&mut self, context: &Context, theirs: Option<KeyId>) -> bool {
        let age = |id| self.key_ids().position(|own| Some(own) == id);
        let ours = self.cipher.as_ref().and_then(|cipher| cipher.sending_key());
        let (Some(their_age), Some(our_age)) = (age(theirs), age(ours)) else { return true };
        if their_age > our_age && context.urgency == Urgency::Emergency {
            self.use_sending_key(context, theirs);
            return false;
        }
        their_age > our_age
    }

    /// Goes back to the newest group key once the emergency has ended.
    pub fn apply_urgency(&mut self, context: &Context) {
        let is_former = self.cipher.as_ref().is_some_and(|cipher| cipher.sending_key() != self.newest_key());
        if is_former && context.urgency != Urgency::Emergency {
            self.use_sending_key(context, self.newest_key());
        }
    }

    fn use_sending_key(&mut self, context: &Context, key: Option<KeyId>) {
        if let Some((cipher, key)) = self.cipher.as_mut().zip(key) {
            cipher.use_sending_key(key, context.device.config.user.as_str());
        }
    }

    fn key_ids(&self) -> impl Iterator<Item = KeyId> {
        self.cipher.iter().flat_map(|cipher| cipher.group_keys())
    }

    fn ensure_cipher(&mut self, context: &mut Context) -> Result<(), MediaKeyError> {
        if self.cipher.is_none() {
            self.cipher = IncomingKey::Group(self.group.as_ref()).cipher(context, self.service, Urgency::Normal)?;
        }
        Ok(())
    }
}
