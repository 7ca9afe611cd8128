//! The certificates and key sets that a key management server (KMS) issues (TS 33.180 annex D), and a KMS for labs.

use std::num::NonZero;
use std::time::Duration;

use rand::CryptoRng;

use super::eccsi::Ephemeral;
use super::{eccsi, sakke};
use crate::security::key::{kdf_input, sha256};
use crate::wire::mikey::NTP_ERA_TO_UNIX;

/// The identifier that MIKEY-SAKKE uses for one URI in one key period.
pub type Uid = [u8; 32];

/// The division of time into key periods by a KMS. The length and the offset are in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyPeriods {
    pub period: NonZero<u64>,
    pub offset: u64,
}

/// A KMS's certificate: its URI, its key periods and its public keys.
#[derive(Clone, PartialEq)]
pub struct Certificate {
    pub uri: String,
    pub key_periods: KeyPeriods,
    pub encryption: sakke::KmsPublicKey,
    pub authentication: eccsi::Kpak,
}

/// The secret keys of one user for one key period.
pub struct KeySet {
    pub kms: String,
    pub user: String,
    pub period: u64,
    pub decryption: sakke::ReceiverSecretKey,
    pub signing: eccsi::SigningKey,
}

/// A KMS: its certificate and its master secrets.
pub struct Kms {
    pub certificate: Certificate,
    pub decryption: sakke::KmsMasterSecret,
    pub signing: eccsi::Ksak,
}

impl KeyPeriods {
    pub fn period_at(self, unix_time: Duration) -> u64 {
        (unix_time + NTP_ERA_TO_UNIX).as_secs().saturating_sub(self.offset) / self.period
    }

    /// The Unix time at which a key period starts.
    pub fn start_of(self, period: u64) -> Duration {
        let ntp_seconds = period.saturating_mul(self.period.get()).saturating_add(self.offset);
        Duration::from_secs(ntp_seconds).saturating_sub(NTP_ERA_TO_UNIX)
    }

    /// Computes the UID of a user in a key period (TS 33.180 annex F.2.1).
    pub fn uid(self, user: &str, kms: &str, period: u64) -> Uid {
        let [length, offset, number] = [self.period.get(), self.offset, period].map(|number| {
            let leading_zeros = (number | 1).leading_zeros() as usize / 8;
            number.to_be_bytes()[leading_zeros..].to_vec()
        });
        sha256(&[&kdf_input(0, &[b"MIKEY-SAKKE-UID", user.as_bytes(), kms.as_bytes(), &length, &offset, &number])])
    }
}

impl Certificate {
    pub fn uid(&self, user: &str, period: u64) -> Uid {
        self.key_periods.uid(user, &self.uri, period)
    }

    pub fn uid_at(&self, user: &str, unix_time: Duration) -> Uid {
        self.uid(user, self.key_periods.period_at(unix_time))
    }

    /// Validates a key set against this certificate. This takes some tens of milliseconds. Most of that time goes into
    /// tables which the first use of the key would otherwise compute.
    pub fn is_valid_key_set(&self, set: &KeySet) -> bool {
        self.authentication.is_valid_signing_key(&self.uid(&set.user, set.period), &set.signing)
            && set.decryption.is_valid()
    }
}

impl Kms {
    pub fn new(uri: String, key_periods: KeyPeriods, decryption: sakke::KmsMasterSecret, signing: eccsi::Ksak) -> Self {
        let (encryption, authentication) = (decryption.public_key(), signing.public_key());
        Self { certificate: Certificate { uri, key_periods, encryption, authentication }, decryption, signing }
    }

    /// Issues a key set. Returns `None` only if the UID happens to be the negative of the SAKKE master secret.
    pub fn issue(&self, user: &str, period: u64, random: &mut impl CryptoRng) -> Option<KeySet> {
        let (certificate, uid) = (&self.certificate, self.certificate.uid(user, period));
        let ephemerals = std::iter::repeat_with(|| Ephemeral::new(random));
        let signing = ephemerals.filter_map(|v| self.signing.issue(&certificate.authentication, &uid, &v)).next()?;
        let decryption = self.decryption.issue(&certificate.encryption, &uid)?;
        Some(KeySet { kms: certificate.uri.clone(), user: user.into(), period, decryption, signing })
    }
}
