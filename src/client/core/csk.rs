//! The client-server key (CSK), which protects the hop to the server, and the upload of a new CSK (TS 33.180 5.4).
//!
//! MCVideo and MCPTT share one CSK.

use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;

use crate::client::{ClientConfig, ClientError};
use crate::security::mikey::{ReplayCache, Responder};
use crate::security::{HopEnd, HopKey, Key, KeyOrigin, KeyPurpose, SecurityContext, SrtcpIndexes};
use crate::time::Moment;
use crate::wire::{Part, mikey};

const LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// The time for which the same new CSK is uploaded again. The server accepts an I_MESSAGE only within five minutes of
/// its own clock.
const UPLOAD_RETRY_TIME: Duration = Duration::from_secs(300);

/// The client's current CSK, and whether the server has that key.
pub struct CskState {
    pub security: SecurityContext,
    upload_state: UploadState,
    /// A new CSK whose upload has not completed, and the time at which the key was made. One service may have accepted
    /// the key in a registration cycle that then failed, so the next cycle uploads the same key.
    pending_key: Option<(Moment, Arc<HopKey>)>,
    /// The I_MESSAGEs of the private calls that we have accepted, for detecting replays.
    pub replays: ReplayCache,
}

enum UploadState {
    /// No upload is needed, because the hop is in clear or its key is configured.
    NotNeeded,
    /// The server has no CSK of ours.
    Unknown,
    /// The server has accepted a CSK. The key is replaced at `until`, or when the key period changes.
    Accepted { until: Moment, period: u64 },
}

/// The upload of a new CSK to the server.
pub struct Upload {
    pub body: Part,
    /// The security context for the requests that carry the upload.
    pub security: SecurityContext,
    period: u64,
}

impl CskState {
    /// Until the server has a CSK, the client uses a random key that nobody else has. So nothing is ever sent in clear.
    pub fn new(config: &ClientConfig, configured: Option<Arc<HopKey>>, random: &mut StdRng) -> Self {
        let policy = config.protection.policy();
        let (security, upload_state) = match configured {
            _ if !policy.protects_anything() => (SecurityContext::default(), UploadState::NotNeeded),
            Some(key) => (SecurityContext::new(policy, key), UploadState::NotNeeded),
            None => (SecurityContext::new(policy, new_key(config, random)), UploadState::Unknown),
        };
        Self { security, upload_state, pending_key: None, replays: ReplayCache::default() }
    }

    pub fn is_known_to_server(&self) -> bool {
        !matches!(self.upload_state, UploadState::Unknown)
    }

    /// Records that the server has lost our CSK. Returns whether a new CSK can be uploaded.
    pub fn mark_lost(&mut self) -> bool {
        let uploads = !matches!(self.upload_state, UploadState::NotNeeded);
        if uploads {
            self.upload_state = UploadState::Unknown;
        }
        uploads
    }

    /// Prepares the upload of a new CSK, if one is due. Returns `None` if the current CSK is still good, or must stay
    /// in use because we have no key set for this key period.
    pub fn upload_if_due(
        &mut self,
        config: &ClientConfig,
        now: Moment,
        unix_time: Duration,
        random: &mut StdRng,
    ) -> Result<Option<Upload>, ClientError> {
        let uploads = !matches!(self.upload_state, UploadState::NotNeeded);
        let Some(keys) = config.keys.as_ref().filter(|_| uploads) else { return Ok(None) };
        let period = match (keys.ring.key_set(config.user.as_str(), unix_time), &self.upload_state) {
            (Ok((_, set)), UploadState::Accepted { until, period }) if set.period == *period && now < *until => {
                if !self.security.sending_key().is_some_and(|key| key.indexes.needs_rekey()) {
                    return Ok(None);
                }
                set.period
            }
            (Ok((_, set)), _) => set.period,
            (Err(_), UploadState::Accepted { .. }) => return Ok(None),
            (Err(error), _) => return Err(ClientError::no_key(error)),
        };
        self.pending_key.take_if(|(since, _)| now.since(*since) >= UPLOAD_RETRY_TIME);
        let (_, key) = self.pending_key.get_or_insert_with(|| (now, new_key(config, random))).clone();
        let server = config.server_identity();
        let (user, identity_hiding) = (config.user.as_str(), config.protection.identity_hiding());
        let responder = Responder { uri: &server, kms: None };
        let message = keys.ring.build_i_message(&key.key, user, responder, identity_hiding, unix_time, random);
        let body = Part::new(mikey::CONTENT_TYPE, message.map_err(ClientError::no_key)?);
        match self.is_known_to_server() {
            true => self.security.accept_key(key.clone()),
            false => self.security.switch_key(key.clone()),
        }
        let security = SecurityContext::new(config.protection.policy(), key);
        Ok(Some(Upload { body, security, period }))
    }

    pub fn accept_upload(&mut self, now: Moment, Upload { security, period, .. }: Upload) {
        if let Some(key) = security.sending_key() {
            self.security.switch_key(key);
        }
        (self.upload_state, self.pending_key) = (UploadState::Accepted { until: now + LIFETIME, period }, None);
    }
}

fn new_key(config: &ClientConfig, random: &mut StdRng) -> Arc<HopKey> {
    let (key, indexes) = (Key::new(KeyPurpose::Csk, random), SrtcpIndexes::random(HopEnd::Client, random));
    HopKey::new(key, config.user.as_str(), HopEnd::Client, KeyOrigin::Generated, indexes)
}
