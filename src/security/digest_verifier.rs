//! The server's side of digest authentication: it issues nonces, rejects replays and slows down password guessing.
//!
//! A nonce is signed, so sending a challenge stores no state. All stored state belongs to a known user, and is bounded.

use std::net::IpAddr;
use std::time::Duration;

use aws_lc_rs::{constant_time, hmac};
use dashmap::DashMap;

use super::digest::{Challenge, Credentials, Password};
use crate::time::Moment;
use crate::wire::Identity;
use crate::wire::sip::Method;

const NONCE_LIFETIME: Duration = Duration::from_secs(3600);
const MAX_NONCES_PER_USER: usize = 64;
const MAX_KNOWN_ADDRESSES: usize = 8;
/// The back-off begins with this failure, so that one or two typing mistakes cost no delay.
const FAILURES_BEFORE_BACKOFF: u32 = 3;
const MAX_BACKOFF: Duration = Duration::from_secs(60);

/// The verifier of digest credentials, with its state for each user.
pub struct DigestVerifier {
    key: hmac::Key,
    users: DashMap<Identity, UserState>,
}

/// The user whom credentials claim to be, with that user's password.
pub struct Account<'a> {
    pub id: &'a Identity,
    pub password: &'a Password,
}

/// The reason why credentials are not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DigestError {
    /// The nonce has expired, or we did not issue it to this address. The client can succeed after a new challenge.
    StaleNonce,
    Replayed,
    WrongCredentials,
    /// There have been too many failures, so the credentials were not checked. The client must wait for this long.
    BackOff(Duration),
}

#[derive(Default)]
struct UserState {
    /// The nonces that the user has used, in the order of their first use.
    nonces: Vec<NonceCounts>,
    /// A nonce that was issued up to this time may have been evicted from `nonces`. If such a nonce is not in the list,
    /// it is stale.
    evicted_until: Option<Moment>,
    /// The addresses from which the user has authenticated, the latest first. Each address has its own count of
    /// failures, so that guessing from elsewhere cannot lock the user out.
    known_addresses: Vec<(IpAddr, Failures)>,
    /// The failures from all other addresses together.
    unknown_addresses: Failures,
}

/// The content of a nonce that we have issued.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Nonce {
    issued: Moment,
    random: u64,
}

/// The nonce counts that have been used with one nonce. Requests may overtake each other, so the counts are kept in a
/// sliding window.
struct NonceCounts {
    nonce: Nonce,
    highest: u32,
    /// Bit `n` stands for `highest - n`.
    seen: u64,
}

#[derive(Clone, Copy, Default)]
struct Failures {
    count: u32,
    blocked_until: Option<Moment>,
}

impl DigestVerifier {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self { key: hmac::Key::new(hmac::HMAC_SHA256, secret), users: DashMap::new() }
    }

    /// Makes a nonce that is only valid in requests from `source`.
    pub fn issue_nonce(&self, now: Moment, random: u64, source: IpAddr) -> String {
        let content = format!("{:x}.{random:x}", now.to_bits());
        let mac = hmac::sign(&self.key, format!("{content}.{source}").as_bytes());
        format!("{content}.{}", hex::encode(&mac.as_ref()[..16]))
    }

    /// Verifies credentials. `account` is `None` if the user does not exist, which gives the same error as a wrong
    /// password.
    pub fn verify(
        &self,
        now: Moment,
        source: IpAddr,
        method: Method,
        credentials: &Credentials,
        account: Option<Account<'_>>,
    ) -> Result<(), DigestError> {
        let Challenge { nonce, has_qop, .. } = &credentials.challenge;
        let nonce = self.verify_nonce(now, nonce, source).filter(|_| *has_qop).ok_or(DigestError::StaleNonce)?;
        let Account { id, password } = account.ok_or(DigestError::WrongCredentials)?;
        let mut state = self.users.entry(id.clone()).or_default();
        let failures = state.failures_from(source);
        if let Some(until) = failures.blocked_until.filter(|until| *until > now) {
            return Err(DigestError::BackOff(until.since(now)));
        }
        let expected = credentials.expected_response(method, password);
        if expected.is_none_or(|expected| !secure_eq(&expected, &credentials.response)) {
            failures.count += 1;
            let doublings = failures.count.checked_sub(FAILURES_BEFORE_BACKOFF);
            let wait = doublings.map(|doublings| Duration::from_secs(1 << doublings.min(10)).min(MAX_BACKOFF));
            failures.blocked_until = wait.map(|wait| now + wait);
            return Err(DigestError::WrongCredentials);
        }
        state.record_use(nonce, credentials.nonce_count)?;
        state.known_addresses.retain(|(address, _)| *address != source);
        state.known_addresses.truncate(MAX_KNOWN_ADDRESSES - 1);
        state.known_addresses.insert(0, (source, Failures::default()));
        Ok(())
    }

    fn verify_nonce(&self, now: Moment, nonce: &str, source: IpAddr) -> Option<Nonce> {
        let mut numbers = nonce.split('.').map(|number| u64::from_str_radix(number, 16).ok());
        let (issued, random) = (Moment::from_bits(numbers.next()??)?, numbers.next()??);
        let is_valid =
            secure_eq(&self.issue_nonce(issued, random, source), nonce) && now.since(issued) < NONCE_LIFETIME;
        is_valid.then_some(Nonce { issued, random })
    }
}

impl UserState {
    fn failures_from(&mut self, source: IpAddr) -> &mut Failures {
        let known = self.known_addresses.iter_mut().find(|(address, _)| *address == source);
        known.map_or(&mut self.unknown_addresses, |(_, failures)| failures)
    }

    fn record_use(&mut self, nonce: Nonce, count: u32) -> Result<(), DigestError> {
        let Some(counts) = self.nonces.iter_mut().find(|counts| counts.nonce == nonce) else {
            if Some(nonce.issued) <= self.evicted_until {
                return Err(DigestError::StaleNonce);
            }
            if self.nonces.len() == MAX_NONCES_PER_USER {
                self.evicted_until = self.evicted_until.max(Some(self.nonces.remove(0).nonce.issued));
            }
            self.nonces.push(NonceCounts { nonce, highest: count, seen: 1 });
            return Ok(());
        };
        if count > counts.highest {
            (counts.seen, counts.highest) = (counts.seen.checked_shl(count - counts.highest).unwrap_or(0), count);
        }
        let unseen_bit = 1u64.checked_shl(counts.highest - count).filter(|bit| counts.seen & bit == 0);
        counts.seen |= unseen_bit.ok_or(DigestError::Replayed)?;
        Ok(())
    }
}

/// Compares in constant time.
fn secure_eq(ours: &str, theirs: &str) -> bool {
    constant_time::verify_slices_are_equal(ours.as_bytes(), theirs.as_bytes()).is_ok()
}
