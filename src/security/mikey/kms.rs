//! What a key management server hands out (TS 33.180 annex D), and one for labs that does so.

use std::num::NonZero;
use std::time::Duration;

use rand::CryptoRng;

use super::eccsi::Ephemeral;
use super::{eccsi, sakke};
use crate::security::key::{sha256, with_lengths};
use crate::wire::mikey::NTP_ERA_TO_UNIX;

/// What stands for one URI in one key period.
pub type Uid = [u8; 32];

/// How a KMS divides time, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Calendar {
    pub period: NonZero<u64>,
    pub offset: u64,
}

#[derive(Clone, PartialEq)]
pub struct Certificate {
    pub uri: String,
    pub calendar: Calendar,
    pub encryption: sakke::PublicKey,
    pub authentication: eccsi::PublicKey,
}

pub struct KeySet {
    pub kms: String,
    pub user: String,
    pub period: u64,
    pub decryption: sakke::ReceiverKey,
    pub signing: eccsi::SigningKey,
}

/// The master secrets.
pub struct Kms {
    pub certificate: Certificate,
    pub decryption: sakke::MasterKey,
    pub signing: eccsi::MasterKey,
}

impl Calendar {
    pub fn period_at(self, unix_time: Duration) -> u64 {
        (unix_time + NTP_ERA_TO_UNIX).as_secs().saturating_sub(self.offset) / self.period
    }

    /// As Unix time.
    pub fn start_of(self, period: u64) -> Duration {
        let ntp_seconds = period.saturating_mul(self.period.get()).saturating_add(self.offset);
        Duration::from_secs(ntp_seconds).saturating_sub(NTP_ERA_TO_UNIX)
    }

    /// Annex F.2.1.
    pub fn uid(self, user: &str, kms: &str, period: u64) -> Uid {
        let [length, offset, number] = [self.period.get(), self.offset, period].map(|number| {
            let leading_zeros = (number | 1).leading_zeros() as usize / 8;
            number.to_be_bytes()[leading_zeros..].to_vec()
        });
        sha256(&[&with_lengths(0, &[b"MIKEY-SAKKE-UID", user.as_bytes(), kms.as_bytes(), &length, &offset, &number])])
    }
}

impl Certificate {
    pub fn uid(&self, user: &str, period: u64) -> Uid {
        self.calendar.uid(user, &self.uri, period)
    }

    pub fn uid_at(&self, user: &str, unix_time: Duration) -> Uid {
        self.uid(user, self.calendar.period_at(unix_time))
    }

    /// It takes some tens of milliseconds, most of which the first use of the key would otherwise take.
    pub fn has_issued(&self, set: &KeySet) -> bool {
        self.authentication.has_issued(&self.uid(&set.user, set.period), &set.signing) && set.decryption.is_valid()
    }
}

impl Kms {
    pub fn new(uri: String, calendar: Calendar, decryption: sakke::MasterKey, signing: eccsi::MasterKey) -> Self {
        let (encryption, authentication) = (decryption.public_key(), signing.public_key());
        Self { certificate: Certificate { uri, calendar, encryption, authentication }, decryption, signing }
    }

    /// `None` only if the UID happens to give the master secret away.
    pub fn issue(&self, user: &str, period: u64, random: &mut impl CryptoRng) -> Option<KeySet> {
        let (certificate, uid) = (&self.certificate, self.certificate.uid(user, period));
        let ephemerals = std::iter::repeat_with(|| Ephemeral::new(random));
        let signing = ephemerals.filter_map(|v| self.signing.issue(&certificate.authentication, &uid, &v)).next()?;
        let decryption = self.decryption.issue(&certificate.encryption, &uid)?;
        Some(KeySet { kms: certificate.uri.clone(), user: user.into(), period, decryption, signing })
    }
}
