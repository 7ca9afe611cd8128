//! For which kinds of request the server counts as overloaded. One shard's refusals count for all, since a shard that is
//! starved may be the one that reads the others' socket.

use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::fast::RandomState;

use crate::sip::TIMEOUT;
use crate::time::Moment;

/// An overload is over when nothing has been refused for this long.
const CALM_TIME: Duration = Duration::from_secs(1);
/// For the last half minute of a flood of some tens of thousands a second.
const REMEMBERED: usize = 1 << 20;

/// What an ordinary request would start. Each kind has a queue of its own, so a flood of one starves no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    /// A call or a pre-established session.
    Call,
    /// An emergency may need one first, and other makers' devices do not mark it.
    LogOn,
    /// A subscription, or what a MESSAGE asks for.
    Notice,
    /// Nothing: it changes or ends a dialog, or only wants an answer.
    Upkeep,
}

#[derive(Default)]
pub struct Overload {
    /// For each kind, the bits of the moment at which its overload ends.
    ends: [AtomicU64; RequestKind::ALL.len()],
    /// The bits of the moment after which no datagram that was shed is repeated any more.
    repeats_end: AtomicU64,
    shed: OnceLock<Fingerprints>,
}

/// A newer datagram takes the place of an older.
struct Fingerprints {
    hasher: RandomState,
    slots: Box<[AtomicU32]>,
}

impl RequestKind {
    pub const ALL: [Self; 4] = [Self::Call, Self::LogOn, Self::Notice, Self::Upkeep];
}

impl Overload {
    pub fn note_refusal(&self, now: Moment, kind: RequestKind) {
        self.ends[kind as usize].store((now + CALM_TIME).to_bits(), Relaxed);
    }

    pub fn holds(&self, now: Moment, kind: RequestKind) -> bool {
        is_before(now, &self.ends[kind as usize])
    }

    pub fn holds_for_any(&self, now: Moment) -> bool {
        self.ends.iter().any(|end| is_before(now, end))
    }

    pub fn note_shed(&self, now: Moment, datagram: &[u8]) {
        let new =
            || Fingerprints { hasher: RandomState::default(), slots: (0..REMEMBERED).map(|_| 0.into()).collect() };
        let (slot, fingerprint) = self.shed.get_or_init(new).locate(datagram);
        slot.store(fingerprint, Relaxed);
        self.repeats_end.store((now + TIMEOUT).to_bits(), Relaxed);
    }

    /// The repeats of a flood outlast the flood by seconds. As new requests they would keep the server overloaded.
    pub fn has_shed(&self, now: Moment, datagram: &[u8]) -> bool {
        let located = self.shed.get().filter(|_| is_before(now, &self.repeats_end)).map(|shed| shed.locate(datagram));
        located.is_some_and(|(slot, fingerprint)| slot.load(Relaxed) == fingerprint)
    }
}

impl Fingerprints {
    fn locate(&self, datagram: &[u8]) -> (&AtomicU32, u32) {
        let hash = self.hasher.hash_one(datagram);
        (&self.slots[hash as usize % REMEMBERED], (hash >> 32) as u32 | 1)
    }
}

fn is_before(now: Moment, end: &AtomicU64) -> bool {
    Moment::from_bits(end.load(Relaxed)).is_some_and(|end| now < end)
}
