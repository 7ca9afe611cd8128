//! Allocates SRTCP indexes. The indexes that one process uses under one key are called a *run*.
//!
//! GCM loses its security if the same SSRC and index are used twice under one key. A restored or cloned host has every
//! counter of the original, and perhaps the same clock. So a run depends on neither counters nor clocks: its first
//! index is random, and it has a random SSRC of its own. `docs/security.md` gives the probability of a collision.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rand::{CryptoRng, RngExt};

use crate::wire::Ssrc;

/// A sender that keeps one counter for the whole key, as we do, uses indexes from this value up. A sender that follows
/// RFC 3711 keeps one counter for each SSRC, starting from zero.
pub const COUNTED_BY_KEY: u32 = 1 << 24;
/// A run starts at a random index among this many at the bottom of [`HopEnd::range`].
const START_RANGE: u32 = 1 << 27;
/// A client uploads a new CSK after this many packets, which is well before its range ends.
const REKEY_PACKETS: u64 = 1 << 26;

/// One end of a hop. The two ends share a key, so they take their indexes from ranges that do not overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HopEnd {
    Client,
    Server,
}

/// The identities of the two servers at the ends of a hop.
#[derive(Clone, Copy)]
pub struct ServerPair<'a> {
    pub ours: &'a str,
    pub theirs: &'a str,
}

/// The SRTCP index counter of one run. One counter serves all packets under a key, because peers choose most SSRCs and
/// may choose the same SSRC twice.
pub struct SrtcpIndexes {
    range: Range<u32>,
    ssrc: Ssrc,
    allocated: AtomicU64,
}

/// The SRTCP index of one packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocatedIndex {
    pub index: u32,
    /// The run's own SSRC, which changes each time that the indexes wrap.
    pub ssrc: Ssrc,
    /// The index has been used before, so only `ssrc` makes the nonce unique.
    pub has_wrapped: bool,
}

impl HopEnd {
    /// Our end of a hop between two servers. The server whose identity sorts first takes the client's range.
    pub fn between(ServerPair { ours, theirs }: ServerPair<'_>) -> Self {
        if ours < theirs { Self::Client } else { Self::Server }
    }

    pub fn range(self) -> Range<u32> {
        match self {
            Self::Client => COUNTED_BY_KEY..1 << 28,
            Self::Server => 1 << 28..1 << 29,
        }
    }
}

impl SrtcpIndexes {
    pub fn random(end: HopEnd, random: &mut impl CryptoRng) -> Self {
        let range = end.range();
        Self::new(range.start + random.random_range(0..START_RANGE)..range.end, Ssrc(random.random()))
    }

    /// Makes a run with the given indexes and SSRC. Test vectors need a run that is not random.
    pub fn new(range: Range<u32>, ssrc: Ssrc) -> Self {
        assert!(!range.is_empty(), "a run needs an index");
        Self { range, ssrc, allocated: AtomicU64::new(0) }
    }

    pub fn allocate(&self) -> AllocatedIndex {
        let (allocated, length) = (self.allocated.fetch_add(1, Relaxed), u64::from(self.range.end - self.range.start));
        AllocatedIndex {
            index: self.range.start + (allocated % length) as u32,
            ssrc: Ssrc(self.ssrc.0.wrapping_add((allocated / length) as u32)),
            has_wrapped: allocated >= length,
        }
    }

    /// Whether an uploaded key is due to be replaced.
    pub fn needs_rekey(&self) -> bool {
        self.allocated.load(Relaxed) >= REKEY_PACKETS
    }
}
