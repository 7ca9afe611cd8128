//! Replay protection for MIKEY (RFC 3830 5.4). An I_MESSAGE is accepted only once, and only close to its timestamp.

use std::collections::BTreeSet;
use std::time::Duration;

use super::MikeyError;
use crate::security::key::sha256;
use crate::wire::Service;
use crate::wire::mikey::SignedIMessage;

pub const MAX_CLOCK_SKEW: Duration = Duration::from_secs(300);
const CAPACITY: usize = 1 << 20;

/// Identifies an I_MESSAGE. The digest covers only the signed octets, because a signature can be altered and stay
/// valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fingerprint {
    unix_time: Duration,
    digest: [u8; 32],
}

/// The I_MESSAGEs that have been accepted recently.
#[derive(Default)]
pub struct ReplayCache {
    /// Each message with the index of the service for which it was accepted.
    seen: BTreeSet<(Fingerprint, usize)>,
    /// A message with a timestamp up to this time is rejected, since it may have been evicted from a full cache.
    evicted_until: Duration,
}

impl Fingerprint {
    pub fn of(signed: &SignedIMessage<'_>) -> Self {
        Self { unix_time: signed.message.unix_time, digest: sha256(&[signed.signed_octets]) }
    }
}

impl ReplayCache {
    pub fn check(&self, message: Fingerprint, service: Service) -> Result<(), MikeyError> {
        let is_new = message.unix_time > self.evicted_until && !self.seen.contains(&(message, service.index()));
        is_new.then_some(()).ok_or(MikeyError::Replayed)
    }

    /// Records a message that has been verified. A client may use the same message once for each service.
    pub fn record(&mut self, message: Fingerprint, service: Service, unix_time: Duration) -> Result<(), MikeyError> {
        while self.seen.first().is_some_and(|(oldest, _)| oldest.unix_time + MAX_CLOCK_SKEW * 2 < unix_time) {
            self.seen.pop_first();
        }
        if self.seen.len() == CAPACITY {
            self.evicted_until = self.seen.pop_first().map_or(self.evicted_until, |(oldest, _)| oldest.unix_time);
        }
        self.check(message, service)?;
        self.seen.insert((message, service.index()));
        Ok(())
    }
}
