//! Puts one stream's packets back in order. A packet that is in order does not wait.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::time::Moment;

/// How long a missing packet is waited for.
const PATIENCE: Duration = Duration::from_millis(60);
/// The first packet to come may not be the first that was sent.
const FIRST_WAIT: Duration = Duration::from_millis(20);
const MAX_HELD: usize = 1024;
/// A jump beyond this is a sender that has started again (RFC 3550 A.1).
const MAX_JUMP: u64 = 3000;

pub struct Reorder<Packet> {
    /// By extended sequence number, each with the time until which it waits for those before it.
    held: BTreeMap<u64, (Moment, Packet)>,
    next: Option<u64>,
    highest: Option<u64>,
    /// What extended numbers differ by from the sender's, after it has started again.
    shift: u16,
    /// The number that would confirm a jump.
    probation: Option<u16>,
}

impl<Packet> Reorder<Packet> {
    pub fn new() -> Self {
        Self { held: BTreeMap::new(), next: None, highest: None, shift: 0, probation: None }
    }

    /// Gives the packet's extended number, unless it is a repeat or too late.
    pub fn push(&mut self, now: Moment, sequence: u16, packet: Packet) -> Option<u64> {
        // Starting one cycle up leaves room for packets that were sent before the first to come.
        let highest = *self.highest.get_or_insert(1 << 16 | u64::from(sequence));
        let step = sequence.wrapping_add(self.shift).wrapping_sub(highest as u16) as i16;
        let mut number = highest.saturating_add_signed(step.into());
        if number.abs_diff(highest) > MAX_JUMP {
            self.probation.replace(sequence.wrapping_add(1)).filter(|expected| *expected == sequence)?;
            // The packet that began the jump counts as lost.
            number = highest + 2;
            self.shift = (number as u16).wrapping_sub(sequence);
        }
        if self.next.is_some_and(|next| number < next) || self.held.contains_key(&number) {
            return None;
        }
        self.highest = Some(highest.max(number));
        self.held.insert(number, (now + if self.next.is_some() { PATIENCE } else { FIRST_WAIT }, packet));
        Some(number)
    }

    /// The next packet that need wait no longer, with the number of those lost before it.
    pub fn pop(&mut self, now: Moment) -> Option<(u32, Packet)> {
        let first = *self.held.first_key_value()?.0;
        let is_due = self.next == Some(first) || self.held.len() > MAX_HELD || self.deadline()? <= now;
        let (_, (_, packet)) = is_due.then(|| self.held.pop_first())??;
        let expected = self.next.replace(first + 1).unwrap_or(first);
        Some(((first - expected) as u32, packet))
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.held.values().map(|(until, _)| *until).min()
    }
}
