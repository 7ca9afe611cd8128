//! The stored form of a user's bindings.
//!
//! The types in this file define the format. They are separate from the server's run-time types, so that no change to
//! the code changes the format by accident.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::csk::{EncryptedKey, PlainKey};
use super::error::Decoded;
use crate::directory::Directory;
use crate::key_folder::StoreCipher;
use crate::procedure_settings::Settings;
use crate::security::digest::PasswordFingerprint;
use crate::security::{HopEnd, HopKey, Key, KeyOrigin, SecurityContext, SrtcpIndexes};
use crate::sip::{Endpoint, Hop};
use crate::snapshot::{self, Clocks, UnixMillis};
use crate::state::{Binding, BindingRoute, PublishedSettings, Registration, RuntimeState};
use crate::wire::sip::AnswerMode;
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Identity, Service};

/// One binding as JSON. The field names are part of the stored format.
#[derive(Serialize, Deserialize)]
struct StoredBinding {
    service: String,
    client_id: String,
    public_identity: String,
    /// `None` for a fixed position, and for a device of a partner server's user.
    hop: Option<snapshot::Hop>,
    /// `None` for a device behind a SIP core.
    contact: Option<String>,
    path: Vec<String>,
    is_registered_at_core: bool,
    /// Only for a device of a partner server's user: whether the partner has reported the device as registered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    at_partner: Option<bool>,
    /// Only in a cluster: the node that holds the binding.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    node: Option<String>,
    expires: UnixMillis,
    token_expires: Option<UnixMillis>,
    settings: Option<StoredSettings>,
    groups: Vec<String>,
    aliases: Vec<String>,
    #[serde(rename = "sealed_key", default, skip_serializing_if = "Option::is_none")]
    encrypted_key: Option<EncryptedKey>,
    #[serde(default, rename = "key", skip_serializing)]
    plain_key: Option<PlainKey>,
    /// Only for a registration with this server. Format 1 has no fingerprint.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    password_fingerprint: Option<[Option<u32>; 2]>,
}

/// The service settings that the client has published.
#[derive(Serialize, Deserialize)]
struct StoredSettings {
    answer_mode: Option<String>,
    profile_index: Option<u8>,
    entity_tag: u64,
    expires: UnixMillis,
}

/// The decoded bindings of one user.
pub struct BindingsRecord {
    pub user: Identity,
    pub bindings: Vec<Binding>,
    /// The record has format 1, and must be written again to encrypt its keys.
    pub has_plain_keys: bool,
    /// A key could not be decrypted, so its binding has no key.
    pub has_lost_keys: bool,
}

/// Encodes a user's bindings as JSON. Returns `None` if there are no bindings. Without a cipher, the keys are left
/// out.
pub fn encode(user: &Identity, bindings: &[Binding], clocks: Clocks, cipher: Option<&StoreCipher>) -> Option<String> {
    let stored = Vec::from_iter(bindings.iter().map(|binding| {
        let encrypt = |cipher| EncryptedKey::of(&binding.security.sending_key()?.key, user.as_str(), cipher, clocks);
        StoredBinding { encrypted_key: cipher.and_then(encrypt), ..StoredBinding::of(binding, clocks) }
    }));
    (!stored.is_empty()).then(|| serde_json::to_string(&stored).expect("it has no map and no number that JSON lacks"))
}

/// Decodes the JSON that [`encode`] has made for `user`.
pub fn decode(
    user: &str,
    json: &str,
    clocks: Clocks,
    cipher: Option<&StoreCipher>,
    settings: &Settings,
) -> Decoded<BindingsRecord> {
    let stored: Vec<StoredBinding> = serde_json::from_str(json)?;
    let has_plain_keys = stored.iter().any(|stored| stored.plain_key.is_some());
    let (mut keys, mut has_lost_keys) = (Vec::new(), false);
    let bindings = stored.into_iter().map(|stored| {
        let decrypted = stored.encrypted_key.as_ref().map(|key| key.decrypt(user, cipher?));
        has_lost_keys |= matches!(decrypted, Some(None));
        let key = decrypted.flatten().or_else(|| stored.plain_key.as_ref()?.read());
        let security =
            key.map(|key| SecurityContext::new(settings.protection.policy, shared_hop_key(key, user, &mut keys)));
        Some(Binding { security: security.unwrap_or_default(), ..stored.into_binding(clocks, &settings.listeners)? })
    });
    let bindings = bindings.collect::<Option<Vec<_>>>();
    let (user, bindings) = user.parse::<Identity>().ok().zip(bindings).ok_or("a value is not of its kind")?;
    Ok(BindingsRecord { user, bindings, has_plain_keys, has_lost_keys })
}

/// Bindings that share a key must also share the key's SRTCP index counter. `known` has the keys of the user's other
/// bindings.
fn shared_hop_key(key: Key, user: &str, known: &mut Vec<Arc<HopKey>>) -> Arc<HopKey> {
    known.iter().find(|other| other.key == key).cloned().unwrap_or_else(|| {
        let indexes = SrtcpIndexes::random(HopEnd::Server, &mut rand::rng());
        let key = HopKey::new(key, user, HopEnd::Server, KeyOrigin::Stored, indexes);
        known.push(key.clone());
        key
    })
}

/// Puts a user's stored bindings into memory, except those that have expired or that the configuration no longer
/// allows. Returns whether any binding was restored.
pub fn restore(
    user: &Identity,
    mut bindings: Vec<Binding>,
    directory: &Directory,
    state: &RuntimeState,
    clocks: Clocks,
) -> bool {
    bindings.retain(|binding| binding.expires_at > clocks.now);
    directory.retain_allowed(user, &mut bindings);
    let has_any = !bindings.is_empty();
    state.bindings.change(user, clocks.now, |live| *live = bindings);
    has_any
}

impl StoredBinding {
    fn of(binding: &Binding, clocks: Clocks) -> Self {
        let held = |kind| binding.held(kind).iter().map(Identity::to_string).collect();
        let (hop, registration, at_partner) = match &binding.route {
            BindingRoute::Core { hop, .. } => (Some(*hop), None, None),
            BindingRoute::Fixed => (None, None, None),
            BindingRoute::Partner { has_registered } => (None, None, Some(*has_registered)),
            BindingRoute::Registered(registration) => (Some(registration.hop), Some(registration), None),
        };
        Self {
            service: binding.service.names().prefix.into(),
            client_id: binding.client_id.to_string(),
            public_identity: binding.public_identity.to_string(),
            hop: hop.map(Hop::snapshot),
            encrypted_key: None,
            plain_key: None,
            password_fingerprint: registration.and_then(|registration| Some(registration.password?.0)),
            groups: held(MembershipKind::Groups),
            aliases: held(MembershipKind::Aliases),
            contact: registration.map(|registration| registration.contact.clone()),
            path: registration.map(|registration| registration.path.clone()).unwrap_or_default(),
            is_registered_at_core: matches!(binding.route, BindingRoute::Core { is_registered: true, .. }),
            at_partner,
            node: binding.node.as_ref().map(ToString::to_string),
            expires: clocks.to_unix_millis(binding.expires_at),
            token_expires: binding.token_expires_at.map(|expiry| clocks.to_unix_millis(expiry)),
            settings: binding.settings.map(|settings| StoredSettings {
                answer_mode: settings.answer_mode.map(|mode| mode.header_value().into()),
                profile_index: settings.profile_index,
                entity_tag: settings.entity_tag,
                expires: clocks.to_unix_millis(settings.expires_at),
            }),
        }
    }

    fn into_binding(self, clocks: Clocks, listeners: &[Endpoint]) -> Option<Binding> {
        let hop = match &self.hop {
            Some(hop) => Some(Hop::restore(hop, listeners)?),
            None => None,
        };
        let (path, password) = (self.path, self.password_fingerprint.map(PasswordFingerprint));
        let route = match (hop, self.contact, self.at_partner) {
            (None, _, None) => BindingRoute::Fixed,
            (None, _, Some(has_registered)) => BindingRoute::Partner { has_registered },
            (Some(hop), None, _) => BindingRoute::Core { hop, is_registered: self.is_registered_at_core },
            (Some(hop), Some(contact), _) => {
                BindingRoute::Registered(Registration { contact, path, hop, password }.into())
            }
        };
        let [groups, aliases] =
            [self.groups, self.aliases].map(|ids| ids.iter().map(|id| id.parse().ok()).collect::<Option<_>>());
        let (service, public_identity) = (Service::from_name(&self.service)?, self.public_identity.parse().ok()?);
        Some(Binding {
            holdings: [groups?, aliases?],
            node: self.node.map(|name| name.parse()).transpose().ok()?,
            token_expires_at: self.token_expires.map(|expiry| clocks.to_moment(expiry)),
            settings: self.settings.map(|settings| PublishedSettings {
                answer_mode: settings.answer_mode.as_deref().and_then(AnswerMode::parse),
                profile_index: settings.profile_index,
                entity_tag: settings.entity_tag,
                expires_at: clocks.to_moment(settings.expires),
            }),
            ..Binding::new(service, self.client_id.into(), public_identity, route, clocks.to_moment(self.expires))
        })
    }
}
