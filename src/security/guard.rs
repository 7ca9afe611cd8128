//! The server's side of digest: nonces, replays and guessing.
//!
//! A nonce is signed, so a challenge leaves nothing behind. What is remembered is remembered for each
//! user, and only within bounds.

use std::net::IpAddr;
use std::time::Duration;

use aws_lc_rs::{constant_time, hmac};
use dashmap::DashMap;

use super::digest::{Challenge, Credentials, Password};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::sip::Method;

const NONCE_LIFE: Duration = Duration::from_secs(3600);
const NONCES_FOR_EACH_USER: usize = 64;
const FAMILIAR_ADDRESSES: usize = 8;
/// Slips of the finger.
const FREE_FAILURES: u32 = 3;
const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub struct Guard {
    key: hmac::Key,
    records: DashMap<Identity, Record>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    /// The nonce is old, or is not one that we gave to this address. A new challenge will do.
    Stale,
    Replayed,
    Wrong,
    /// There have been too many wrong ones. This one was not looked at.
    Wait(Duration),
}

#[derive(Default)]
struct Record {
    /// In the order of their first use.
    nonces: Vec<Uses>,
    /// A nonce from up to this time may have been forgotten, so it no longer counts.
    forgotten_until: Option<Moment>,
    /// Where the user has come from before. Strangers who guess cannot lock these out.
    familiar: Vec<(IpAddr, Failures)>,
    strangers: Failures,
}

/// The content of a nonce that we have issued.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Nonce {
    issued: Moment,
    random: u64,
}

/// The counts with which one nonce has come. Requests may overtake each other, so that is a window.
struct Uses {
    nonce: Nonce,
    highest: u32,
    /// Bit `n` stands for `highest - n`.
    seen: u64,
}

#[derive(Clone, Copy, Default)]
struct Failures {
    count: u32,
    barred_until: Option<Moment>,
}

impl Guard {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self { key: hmac::Key::new(hmac::HMAC_SHA256, secret), records: DashMap::new() }
    }

    /// It is good from `source` alone.
    pub fn nonce(&self, now: Moment, random: u64, source: IpAddr) -> String {
        let stamp = format!("{:x}.{random:x}", now.to_bits());
        let mac = hmac::sign(&self.key, format!("{stamp}.{source}").as_bytes());
        format!("{stamp}.{}", hex::encode(&mac.as_ref()[..16]))
    }

    /// `user` is `None` for one that does not exist, which is denied as a wrong password is.
    pub fn check(
        &self,
        now: Moment,
        source: IpAddr,
        method: Method,
        credentials: &Credentials,
        user: Option<(&Identity, &Password)>,
    ) -> Result<(), Denial> {
        let Challenge { nonce, has_qop, .. } = &credentials.challenge;
        let nonce = self.read_nonce(now, nonce, source).filter(|_| *has_qop).ok_or(Denial::Stale)?;
        let (id, password) = user.ok_or(Denial::Wrong)?;
        let mut record = self.records.entry(id.clone()).or_default();
        let failures = record.failures_from(source);
        if let Some(until) = failures.barred_until.filter(|until| *until > now) {
            return Err(Denial::Wait(until.since(now)));
        }
        let expected = credentials.expected(method, password);
        if expected.is_none_or(|expected| !is_same(&expected, &credentials.response)) {
            failures.count += 1;
            let doublings = failures.count.checked_sub(FREE_FAILURES);
            let wait = doublings.map(|doublings| Duration::from_secs(1 << doublings.min(10)).min(LONGEST_WAIT));
            failures.barred_until = wait.map(|wait| now + wait);
            return Err(Denial::Wrong);
        }
        record.spend(nonce, credentials.count)?;
        record.familiar.retain(|(address, _)| *address != source);
        record.familiar.truncate(FAMILIAR_ADDRESSES - 1);
        record.familiar.insert(0, (source, Failures::default()));
        Ok(())
    }

    fn read_nonce(&self, now: Moment, nonce: &str, source: IpAddr) -> Option<Nonce> {
        let mut numbers = nonce.split('.').map(|number| u64::from_str_radix(number, 16).ok());
        let (issued, random) = (Moment::from_bits(numbers.next()??)?, numbers.next()??);
        let is_valid = is_same(&self.nonce(issued, random, source), nonce) && now.since(issued) < NONCE_LIFE;
        is_valid.then_some(Nonce { issued, random })
    }
}

impl Record {
    fn failures_from(&mut self, source: IpAddr) -> &mut Failures {
        let known = self.familiar.iter_mut().find(|(address, _)| *address == source);
        known.map_or(&mut self.strangers, |(_, failures)| failures)
    }

    fn spend(&mut self, nonce: Nonce, count: u32) -> Result<(), Denial> {
        let Some(uses) = self.nonces.iter_mut().find(|uses| uses.nonce == nonce) else {
            if Some(nonce.issued) <= self.forgotten_until {
                return Err(Denial::Stale);
            }
            if self.nonces.len() == NONCES_FOR_EACH_USER {
                self.forgotten_until = self.forgotten_until.max(Some(self.nonces.remove(0).nonce.issued));
            }
            self.nonces.push(Uses { nonce, highest: count, seen: 1 });
            return Ok(());
        };
        if count > uses.highest {
            (uses.seen, uses.highest) = (uses.seen.checked_shl(count - uses.highest).unwrap_or(0), count);
        }
        let bit = 1u64.checked_shl(uses.highest - count).filter(|bit| uses.seen & bit == 0).ok_or(Denial::Replayed)?;
        uses.seen |= bit;
        Ok(())
    }
}

fn is_same(ours: &str, theirs: &str) -> bool {
    constant_time::verify_slices_are_equal(ours.as_bytes(), theirs.as_bytes()).is_ok()
}
