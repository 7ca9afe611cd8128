//! Replay windows, which record the packet indexes that have been received (RFC 3711 3.3.2).

use std::collections::VecDeque;

/// The replay window of one source: the highest index, and one bit for that index and for each of the 127 before it.
#[derive(Clone, Copy, Debug)]
pub struct ReplayWindow {
    pub highest: u64,
    seen: u128,
}

/// The replay windows of the most recent sources. The latest source comes first.
#[derive(Debug)]
pub struct ReplayWindows<S>(VecDeque<(S, ReplayWindow)>);

impl ReplayWindow {
    /// Records an index, and returns whether the index is new.
    fn check_and_record(&mut self, index: u64) -> bool {
        let shifted = |bits: u128, by: u64| by.try_into().ok().and_then(|by| bits.checked_shl(by)).unwrap_or(0);
        if index > self.highest {
            *self = Self { highest: index, seen: shifted(self.seen, index - self.highest) };
        }
        let bit = shifted(1, self.highest - index) & !self.seen;
        self.seen |= bit;
        bit != 0
    }
}

impl<S: PartialEq> ReplayWindows<S> {
    const MAX_SOURCES: usize = 64;

    pub fn get(&self, source: &S) -> Option<ReplayWindow> {
        self.0.iter().find(|(known, _)| known == source).map(|(_, window)| *window)
    }

    /// Records an authenticated packet, and returns whether the packet is new. If another source's window is evicted to
    /// make space, `on_evict` is called with that window.
    pub fn check_and_record(&mut self, source: S, index: u64, on_evict: impl FnOnce(ReplayWindow)) -> bool {
        let Some(position) = self.0.iter().position(|(known, _)| *known == source) else {
            if self.0.len() >= Self::MAX_SOURCES
                && let Some((_, oldest)) = self.0.pop_back()
            {
                on_evict(oldest);
            }
            self.0.push_front((source, ReplayWindow { highest: index, seen: 1 }));
            return true;
        };
        let is_new = self.0[position].1.check_and_record(index);
        if is_new && let Some(entry) = self.0.remove(position) {
            self.0.push_front(entry);
        }
        is_new
    }
}

impl<S> Default for ReplayWindows<S> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

/// A large replay window, for a sender that has one counter for all its sources. Such a sender's threads and sockets
/// reorder the packets widely.
pub struct WideReplayWindow {
    highest: u32,
    /// A ring of bits. The bit of an index is at the index modulo the size of the ring.
    seen: Box<[u64]>,
}

impl WideReplayWindow {
    const WORDS: u32 = 1024;

    /// Records an index, and returns whether the index is new.
    pub fn check_and_record(&mut self, index: u32) -> bool {
        let (word, newest) = (index / u64::BITS, self.highest / u64::BITS);
        for passed in (newest + 1..=word).take(Self::WORDS as usize) {
            self.seen[(passed % Self::WORDS) as usize] = 0;
        }
        self.highest = self.highest.max(index);
        let (bits, bit) = (&mut self.seen[(word % Self::WORDS) as usize], 1 << (index % u64::BITS));
        newest.saturating_sub(word) < Self::WORDS && std::mem::replace(bits, *bits | bit) & bit == 0
    }
}

impl Default for WideReplayWindow {
    fn default() -> Self {
        Self { highest: 0, seen: vec![0; Self::WORDS as usize].into() }
    }
}
