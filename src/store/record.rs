//! A user's bindings as they are stored. These types are the format, apart from those that the server
//! runs on, so that no change to the code changes it by accident.

use serde::{Deserialize, Serialize};

use super::key::StoredKey;
use crate::call::Settings;
use crate::directory::{Binding, Directory, Published, Reach, Registration};
use crate::saved::{self, Clocks, Stamp};
use crate::security::hop::Shield;
use crate::sip::{Endpoint, Hop};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::AnswerMode;
use crate::wire::xml::presence::Topic;

#[derive(Serialize, Deserialize)]
struct StoredBinding {
    service: String,
    client_id: String,
    public_identity: String,
    /// `None` for a fixed position, and for a device of another server's user.
    hop: Option<saved::Hop>,
    /// `None` behind a core.
    contact: Option<String>,
    path: Vec<String>,
    is_registered_at_core: bool,
    /// For a device of another server's user: whether that has said that it is logged on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    at_partner: Option<bool>,
    /// In a cluster, the one that holds it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    node: Option<String>,
    expires: Stamp,
    token_expires: Option<Stamp>,
    settings: Option<StoredSettings>,
    groups: Vec<String>,
    aliases: Vec<String>,
    key: Option<StoredKey>,
}

#[derive(Serialize, Deserialize)]
struct StoredSettings {
    answer_mode: Option<String>,
    profile_index: Option<u8>,
    entity_tag: u64,
    expires: Stamp,
}

/// `None` if there is nothing to keep.
pub fn write(bindings: &[Binding], clocks: Clocks, start: u32) -> Option<String> {
    let stored = Vec::from_iter(bindings.iter().map(|binding| StoredBinding::of(binding, clocks, start)));
    (!stored.is_empty()).then(|| serde_json::to_string(&stored).expect("it has no map and no number that JSON lacks"))
}

pub fn read(
    user: &str,
    json: &str,
    (clocks, start): (Clocks, u32),
    settings: &Settings,
) -> Result<(Identity, Vec<Binding>), String> {
    let stored: Vec<StoredBinding> = serde_json::from_str(json).map_err(|error| error.to_string())?;
    let mut keys = Vec::new();
    let bindings = stored.into_iter().map(|stored| {
        let key = stored.key.as_ref().and_then(|key| key.restore(user, start, &mut keys));
        let shield = key.map(|key| Shield::new(settings.protection.switches, key)).unwrap_or_default();
        Some(Binding { shield, ..stored.into_binding(clocks, &settings.listeners)? })
    });
    let bindings = bindings.collect::<Option<Vec<_>>>();
    Ok(user.parse::<Identity>().ok().zip(bindings).ok_or("a value is not of its kind")?)
}

/// A binding that the configuration no longer allows is not taken up. Says whether any is.
pub fn take_up(user: &Identity, mut bindings: Vec<Binding>, directory: &Directory, clocks: Clocks) -> bool {
    bindings.retain(|binding| binding.expires_at > clocks.now);
    directory.keep_allowed(user, &mut bindings);
    let has_any = !bindings.is_empty();
    directory.bindings.change(user, clocks.now, |live| *live = bindings);
    has_any
}

impl StoredBinding {
    fn of(binding: &Binding, clocks: Clocks, start: u32) -> Self {
        let held = |topic| binding.held(topic).iter().map(Identity::to_string).collect();
        let (hop, registration) = match &binding.reach {
            Reach::Core { hop, .. } => (Some(*hop), None),
            Reach::Fixed | Reach::Partner { .. } => (None, None),
            Reach::Registered(registration) => (Some(registration.hop), Some(registration)),
        };
        Self {
            service: binding.service.names().prefix.into(),
            client_id: binding.client_id.to_string(),
            public_identity: binding.public_identity.to_string(),
            hop: hop.map(Hop::save),
            key: binding.shield.key().map(|key| StoredKey::of(&key, start)),
            groups: held(Topic::Groups),
            aliases: held(Topic::Aliases),
            contact: registration.map(|registration| registration.contact.clone()),
            path: registration.map(|registration| registration.path.clone()).unwrap_or_default(),
            is_registered_at_core: matches!(binding.reach, Reach::Core { is_registered: true, .. }),
            at_partner: if let Reach::Partner { is_logged_on } = binding.reach { Some(is_logged_on) } else { None },
            node: binding.node.as_ref().map(ToString::to_string),
            expires: clocks.stamp(binding.expires_at),
            token_expires: binding.token_expires_at.map(|expiry| clocks.stamp(expiry)),
            settings: binding.settings.map(|settings| StoredSettings {
                answer_mode: settings.answer_mode.map(|mode| mode.header_value().into()),
                profile_index: settings.profile_index,
                entity_tag: settings.entity_tag,
                expires: clocks.stamp(settings.expires_at),
            }),
        }
    }

    fn into_binding(self, clocks: Clocks, listeners: &[Endpoint]) -> Option<Binding> {
        let reach = match (self.hop, self.contact) {
            (None, _) => self.at_partner.map_or(Reach::Fixed, |is_logged_on| Reach::Partner { is_logged_on }),
            (Some(hop), None) => {
                Reach::Core { hop: Hop::resume(&hop, listeners)?, is_registered: self.is_registered_at_core }
            }
            (Some(hop), Some(contact)) => {
                Reach::Registered(Registration { contact, path: self.path, hop: Hop::resume(&hop, listeners)? }.into())
            }
        };
        let [groups, aliases] =
            [self.groups, self.aliases].map(|ids| ids.iter().map(|id| id.parse().ok()).collect::<Option<_>>());
        Some(Binding {
            holdings: [groups?, aliases?],
            publications: Default::default(),
            takes_over: false,
            shield: Shield::default(),
            service: Service::named(&self.service)?,
            client_id: self.client_id.into(),
            public_identity: self.public_identity.parse().ok()?,
            reach,
            node: self.node.map(|name| name.parse()).transpose().ok()?,
            expires_at: clocks.moment(self.expires),
            token_expires_at: self.token_expires.map(|expiry| clocks.moment(expiry)),
            settings: self.settings.map(|settings| Published {
                answer_mode: settings.answer_mode.as_deref().and_then(AnswerMode::parse),
                profile_index: settings.profile_index,
                entity_tag: settings.entity_tag,
                expires_at: clocks.moment(settings.expires),
            }),
        })
    }
}
