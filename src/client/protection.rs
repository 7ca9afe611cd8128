//! Checks at the start that a client has the keys which its configured protection needs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{ClientConfig, ClientError};
use crate::security::hop::{End, HopKey, Switches};
use crate::security::mikey::{MikeyError, Naming, default_server_identity};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;

/// The parts of a client's traffic that are protected with its [`Keys`](crate::Keys). By default, everything is
/// protected.
///
/// `confidentiality`, `integrity` and `control` must match the server's settings. Each end rejects a message that lacks
/// a protection which that end has turned on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Protection {
    /// Whether identities, tokens and locations in XML bodies are encrypted.
    pub confidentiality: bool,
    /// Whether XML bodies are signed.
    pub integrity: bool,
    /// Whether RTCP and media control packets are sent as SRTCP. Default: `None`, which means on if `confidentiality`
    /// or `integrity` is on.
    pub control: Option<bool>,
    /// The policy for protecting speech and video from end to end with SRTP.
    pub media: MediaProtection,
    /// The identity for which the server has its keys. Default: `None`, which is `sip:mc-server@` followed by the
    /// domain.
    pub server_identity: Option<Identity>,
    /// The KMS URI of each user whose KMS is not `kms`. A KMS from [`ClientConfig::read_document`] takes precedence.
    pub kms_of_users: BTreeMap<Identity, String>,
    /// The KMS URI of all other users whom we call. Default: `None`, which is our own KMS.
    pub kms: Option<String>,
}

/// The policy for protecting a call's media from end to end. [`Call::is_end_to_end`](super::Call::is_end_to_end) tells
/// whether a call is protected.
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
    /// Turns all protection off, for a server that runs in clear. The client then needs no keys.
    pub fn off() -> Self {
        Self { confidentiality: false, integrity: false, media: MediaProtection::Off, ..Self::default() }
    }

    /// An I_MESSAGE is outside the encrypted XML, so it must hide the identities whenever the XML hides them.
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

    /// The KMS URI of a user (TS 24.281 6.2.8.3.9). The documents come first, as in the clause's on-network branch. The
    /// local settings come second, as in its off-network branch. `None` means our own KMS.
    pub(super) fn kms_of(&self, service: Service, user: &Identity) -> Option<&str> {
        let own = self.protection.kms_of_users.get(user).or(self.protection.kms.as_ref());
        self.documents.kms_of(service, user).or(own.map(String::as_str))
    }
}

/// Checks the keys, so that a fault shows at the start and not in each call. Returns the configured key of the hop, if
/// the user has such a key and so uploads no CSK.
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
        // Group calls and emergency calls work without a key set for the current period.
        Some(Err(MikeyError::NoKeySet(_))) if !uploads => Ok(configured),
        Some(Err(error)) => Err(in_folder(&error)),
        _ => Ok(configured),
    }
}
