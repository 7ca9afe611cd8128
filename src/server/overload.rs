//! The kinds of request for which the server counts as overloaded.
//!
//! One shard's refusals count for all shards, because the starved shard may be the one that reads the socket for the
//! others.

use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use foldhash::fast::RandomState;

use crate::sip::TRANSACTION_TIMEOUT;
use crate::time::Moment;

/// An overload is over when no request has been refused for this long.
const RECOVERY_TIME: Duration = Duration::from_secs(1);
/// The number of shed datagrams that are remembered. That covers half a minute of a flood of some tens of thousands of
/// requests a second.
const SHED_CAPACITY: usize = 1 << 20;

/// The kind of work that an ordinary request would start. Each kind has its own queue, so a flood of one kind starves
/// no other kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoadClass {
    /// A call or a pre-established session.
    Call,
    /// A REGISTER or a PUBLISH. An emergency may need a registration first, and other makers' devices do not mark such
    /// a registration as urgent.
    Registration,
    /// A SUBSCRIBE or a MESSAGE.
    SubscribeOrMessage,
    /// A request that starts nothing. It changes or ends a dialog, or only asks for a response.
    StartsNothing,
}

/// The overload state of the whole server.
#[derive(Default)]
pub struct Overload {
    /// For each kind of request, the moment at which its overload ends, as bits.
    ends: [AtomicU64; LoadClass::ALL.len()],
    /// The moment after which no shed datagram is retransmitted any more, as bits.
    retransmissions_end: AtomicU64,
    shed: OnceLock<Fingerprints>,
}

/// A lossy set of the hashes of shed datagrams. A newer datagram overwrites an older datagram in the same slot.
struct Fingerprints {
    hasher: RandomState,
    slots: Box<[AtomicU32]>,
}

impl LoadClass {
    pub const ALL: [Self; 4] = [Self::Call, Self::Registration, Self::SubscribeOrMessage, Self::StartsNothing];
}

impl Overload {
    pub fn record_refusal(&self, now: Moment, kind: LoadClass) {
        self.ends[kind as usize].store((now + RECOVERY_TIME).to_bits(), Relaxed);
    }

    /// Whether the server is overloaded with this kind of request.
    pub fn is_overloaded_with(&self, now: Moment, kind: LoadClass) -> bool {
        is_before(now, &self.ends[kind as usize])
    }

    pub fn is_overloaded(&self, now: Moment) -> bool {
        self.ends.iter().any(|end| is_before(now, end))
    }

    pub fn record_shed(&self, now: Moment, datagram: &[u8]) {
        let new =
            || Fingerprints { hasher: RandomState::default(), slots: (0..SHED_CAPACITY).map(|_| 0.into()).collect() };
        let (slot, fingerprint) = self.shed.get_or_init(new).locate(datagram);
        slot.store(fingerprint, Relaxed);
        self.retransmissions_end.store((now + TRANSACTION_TIMEOUT).to_bits(), Relaxed);
    }

    /// Whether the datagram is a retransmission of a request that was shed. The retransmissions of a flood outlast the
    /// flood by seconds, and would keep the server overloaded if they counted as new requests.
    pub fn has_shed(&self, now: Moment, datagram: &[u8]) -> bool {
        let located =
            self.shed.get().filter(|_| is_before(now, &self.retransmissions_end)).map(|shed| shed.locate(datagram));
        located.is_some_and(|(slot, fingerprint)| slot.load(Relaxed) == fingerprint)
    }
}

impl Fingerprints {
    fn locate(&self, datagram: &[u8]) -> (&AtomicU32, u32) {
        let hash = self.hasher.hash_one(datagram);
        (&self.slots[hash as usize % SHED_CAPACITY], (hash >> 32) as u32 | 1)
    }
}

fn is_before(now: Moment, end: &AtomicU64) -> bool {
    Moment::from_bits(end.load(Relaxed)).is_some_and(|end| now < end)
}
