//! What a client protects, and whether its keys are enough for that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{ClientConfig, ClientError};
use crate::security::hop::{End, HopKey, Switches};
use crate::security::mikey::{MikeyError, Naming, default_server_identity};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;

/// What a client protects with its [`Keys`](crate::Keys). At first, everything.
///
/// The first three must be as the server has them: each end refuses what lacks a protection that it has on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Protection {
    /// Identities, tokens and locations in XML bodies are encrypted.
    pub confidentiality: bool,
    /// XML bodies are signed.
    pub integrity: bool,
    /// RTCP and control packets are SRTCP. At first `None`, which is on if either of those two is.
    pub control: Option<bool>,
    /// Speech and video are SRTP from end to end.
    pub media: MediaProtection,
    /// The identity under which the server has its keys. At first `None`, which is `sip:mc-server@` and the domain.
    pub server_identity: Option<Identity>,
    /// The KMS URI of each user who has another than `kms`. The documents that the client has read come first.
    pub kms_of_users: BTreeMap<Identity, String>,
    /// That of everyone else whom we call. At first `None`, which is our own.
    pub kms: Option<String>,
}

/// Whether a call's media is protected from end to end. [`Call::is_end_to_end`](super::Call::is_end_to_end) tells.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum MediaProtection {
    /// No call is made or taken without it
    Required,
    /// The same, but an emergency call goes in clear rather than not at all
    #[default]
    UnlessEmergency,
    /// Any call goes in clear if a party lacks its key
    Preferred,
    /// Calls are in clear, and protected ones are refused
    Off,
}

impl Protection {
    /// For a server that runs in clear. It needs no keys.
    pub fn off() -> Self {
        Self { confidentiality: false, integrity: false, media: MediaProtection::Off, ..Self::default() }
    }

    /// An I_MESSAGE is outside the XML, and must not give away what that hides.
    pub(super) fn naming(&self) -> Naming {
        if self.confidentiality { Naming::Hidden } else { Naming::Open }
    }

    pub(crate) fn switches(&self) -> Switches {
        let Self { confidentiality, integrity, control, .. } = *self;
        Switches { confidentiality, integrity, control: control.unwrap_or(confidentiality || integrity) }
    }
}

impl Default for Protection {
    fn default() -> Self {
        Self {
            confidentiality: true,
            integrity: true,
            control: None,
            media: MediaProtection::default(),
            server_identity: None,
            kms_of_users: BTreeMap::new(),
            kms: None,
        }
    }
}

impl MediaProtection {
    pub(super) fn allows_clear(self, urgency: Urgency) -> bool {
        match self {
            Self::Required => false,
            Self::UnlessEmergency => urgency == Urgency::Emergency,
            Self::Preferred | Self::Off => true,
        }
    }
}

impl ClientConfig {
    pub(super) fn server_identity(&self) -> String {
        let named = self.protection.server_identity.as_ref();
        named.map_or_else(|| default_server_identity(&self.domain), Identity::to_string)
    }

    /// TS 24.281 6.2.8.3.9: the branch for a network, then that for none. `None` is our own.
    pub(super) fn kms_of(&self, service: Service, user: &Identity) -> Option<&str> {
        let own = self.protection.kms_of_users.get(user).or(self.protection.kms.as_ref());
        self.documents.kms_of(service, user).or(own.map(String::as_str))
    }
}

/// Finds out at the start what would otherwise fail each call. Gives the key of a user who uploads none.
pub fn check_keys(config: &ClientConfig, unix_time: Duration) -> Result<Option<Arc<HopKey>>, ClientError> {
    let (protects_hop, media) = (config.protection.switches().any(), config.protection.media);
    let Some(keys) = &config.keys else {
        let needs_any = protects_hop || !media.allows_clear(Urgency::Normal);
        return if needs_any {
            Err(ClientError::no_key("protection is on, and the client has been given no keys"))
        } else {
            Ok(None)
        };
    };
    let in_folder =
        |cause: &dyn std::fmt::Display| ClientError::no_key(format_args!("{}: {cause}", keys.folder.display()));
    let configured = keys.configured_key(&config.user, End::Client).filter(|_| protects_hop);
    let uploads = protects_hop && configured.is_none();
    if uploads && !config.logs_on() {
        return Err(in_folder(&format_args!("there is no key for the fixed position {}", config.user)));
    }
    match (uploads || media != MediaProtection::Off).then(|| keys.ring.check(config.user.as_str(), unix_time)) {
        // Its group calls and its emergencies can do without.
        Some(Err(MikeyError::NoKeySet(_))) if !uploads => Ok(configured),
        Some(Err(error)) => Err(in_folder(&error)),
        _ => Ok(configured),
    }
}
