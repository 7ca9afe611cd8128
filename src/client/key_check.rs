//! Checks at the start that a client has the keys which its configured protection needs.

use std::sync::Arc;
use std::time::Duration;

use super::{ClientConfig, ClientError, MediaProtection};
use crate::security::mikey::MikeyError;
use crate::security::{HopEnd, HopKey};
use crate::wire::Urgency;

/// The configured key of the hop to the server. A user who has such a key uploads no CSK.
pub fn configured_csk(config: &ClientConfig) -> Option<Arc<HopKey>> {
    let keys = config.keys.as_ref().filter(|_| config.protection.policy().protects_anything())?;
    keys.configured_csk(&config.user, HopEnd::Client)
}

/// Checks the keys, so that a fault shows at the start and not in each call. Returns the [`configured_csk`].
pub fn check_keys(config: &ClientConfig, unix_time: Duration) -> Result<Option<Arc<HopKey>>, ClientError> {
    let (protects_hop, media) = (config.protection.policy().protects_anything(), config.protection.media);
    let keys = match &config.keys {
        Some(keys) => keys,
        None if !protects_hop && media.allows_clear(Urgency::Normal) => return Ok(None),
        None => return Err(ClientError::no_key("protection is on, and the client has been given no keys")),
    };
    let in_folder =
        |cause: &dyn std::fmt::Display| ClientError::no_key(format_args!("{}: {cause}", keys.folder.display()));
    let configured = configured_csk(config);
    let uploads = protects_hop && configured.is_none();
    if uploads && !config.registers() {
        return Err(in_folder(&format_args!("there is no key for the fixed position {}", config.user)));
    }
    let needs_key_sets = uploads || media != MediaProtection::Off;
    match needs_key_sets.then(|| keys.ring.validate_key_sets(config.user.as_str(), unix_time)) {
        // Group calls and emergency calls work without a key set for the current period.
        Some(Err(MikeyError::NoKeySet(_))) if !uploads => Ok(configured),
        Some(Err(error)) => Err(in_folder(&error)),
        _ => Ok(configured),
    }
}
