//! The SRTCP indexes that one process uses under one key: a *run*.
//!
//! GCM gives its key away if an SSRC and an index meet twice. A restored or cloned host has every counter of the
//! original, and perhaps the same clock, so a run depends on neither: its first index and an SSRC of its own are
//! random. `docs/security.md` has the bounds.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::{CryptoRng, RngExt};

use crate::wire::rtp::Ssrc;

/// Indexes from here up are those of a sender that counts by key, as we do. RFC 3711 counts by SSRC, from zero.
pub const COUNTED_BY_KEY: u32 = 1 << 24;
/// A run starts at one of so many indexes, at the bottom of the range of its end.
const START_RANGE: u32 = 1 << 27;
/// After so many packets a client uploads another key, well before its range ends.
const REKEY_PACKETS: u64 = 1 << 26;

/// The two ends of a hop share a key, and so count in ranges that do not meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Client,
    Server,
}

/// One count for all the packets under a key, since peers choose most SSRCs and may choose one twice.
pub struct Indexes {
    range: Range<u32>,
    ssrc: Ssrc,
    allocated: AtomicU64,
}

/// The place of one packet in its run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub index: u32,
    /// The run's own SSRC, which changes each time that the indexes wrap.
    pub ssrc: Ssrc,
    /// The index has been used before, so only `ssrc` makes the nonce new.
    pub has_wrapped: bool,
}

impl End {
    /// Ours, of two servers: the server whose identity sorts first counts as a client does.
    pub fn between([ours, theirs]: [&str; 2]) -> Self {
        if ours < theirs { Self::Client } else { Self::Server }
    }

    pub fn range(self) -> Range<u32> {
        match self {
            Self::Client => COUNTED_BY_KEY..1 << 28,
            Self::Server => 1 << 28..1 << 29,
        }
    }
}

impl Indexes {
    pub fn random(end: End, random: &mut impl CryptoRng) -> Self {
        let range = end.range();
        Self::new(range.start + random.random_range(0..START_RANGE)..range.end, Ssrc(random.random()))
    }

    /// A run that is not random, for test vectors.
    pub fn new(range: Range<u32>, ssrc: Ssrc) -> Self {
        assert!(!range.is_empty(), "a run needs an index");
        Self { range, ssrc, allocated: AtomicU64::new(0) }
    }

    pub fn take(&self) -> Position {
        let (allocated, length) = (self.allocated.fetch_add(1, Relaxed), u64::from(self.range.end - self.range.start));
        Position {
            index: self.range.start + (allocated % length) as u32,
            ssrc: Ssrc(self.ssrc.0.wrapping_add((allocated / length) as u32)),
            has_wrapped: allocated >= length,
        }
    }

    /// Whether an uploaded key is due to be replaced.
    pub fn are_running_out(&self) -> bool {
        self.allocated.load(Relaxed) >= REKEY_PACKETS
    }
}
