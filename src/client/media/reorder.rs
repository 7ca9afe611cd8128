//! Puts the packets of one RTP stream back in order. A packet that arrives in order is not delayed.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::time::Moment;

/// The time for which later packets wait for a missing packet.
const REORDER_TIMEOUT: Duration = Duration::from_millis(60);
/// The time for which the first packet waits, because the first packet to arrive may not be the first that was sent.
const FIRST_WAIT: Duration = Duration::from_millis(20);
const MAX_BUFFERED: usize = 1024;
/// A larger jump of the sequence number means that the sender has restarted (RFC 3550 A.1).
const MAX_JUMP: u64 = 3000;

/// A reordering buffer.
pub struct Reorder<Packet> {
    /// The buffered packets by extended sequence number. Each has the time until which it waits for earlier packets.
    buffered: BTreeMap<u64, (Moment, Packet)>,
    next: Option<u64>,
    highest: Option<u64>,
    /// The offset between the extended sequence numbers and the sender's numbers, after the sender has restarted.
    shift: u16,
    /// The sequence number that would confirm a jump.
    probation: Option<u16>,
}

impl<Packet> Reorder<Packet> {
    pub fn new() -> Self {
        Self { buffered: BTreeMap::new(), next: None, highest: None, shift: 0, probation: None }
    }

    /// Adds a packet, and returns its extended sequence number. Returns `None` if the packet is a duplicate, is too
    /// late, or starts an unconfirmed jump.
    pub fn push(&mut self, now: Moment, sequence: u16, packet: Packet) -> Option<u64> {
        // The numbers start in the second cycle. That leaves room for packets which were sent earlier but arrive later.
        let highest = *self.highest.get_or_insert(1 << 16 | u64::from(sequence));
        let step = sequence.wrapping_add(self.shift).wrapping_sub(highest as u16) as i16;
        let mut number = highest.saturating_add_signed(step.into());
        if number.abs_diff(highest) > MAX_JUMP {
            self.probation.replace(sequence.wrapping_add(1)).filter(|expected| *expected == sequence)?;
            // The packet that began the jump counts as lost.
            number = highest + 2;
            self.shift = (number as u16).wrapping_sub(sequence);
        }
        if self.next.is_some_and(|next| number < next) || self.buffered.contains_key(&number) {
            return None;
        }
        self.highest = Some(highest.max(number));
        self.buffered.insert(number, (now + if self.next.is_some() { REORDER_TIMEOUT } else { FIRST_WAIT }, packet));
        Some(number)
    }

    /// Returns the number of packets lost before the next packet, and that packet. `None` if the packet must still
    /// wait.
    pub fn pop(&mut self, now: Moment) -> Option<(u32, Packet)> {
        let first = *self.buffered.first_key_value()?.0;
        let is_due = self.next == Some(first) || self.buffered.len() > MAX_BUFFERED || self.deadline()? <= now;
        let (_, (_, packet)) = is_due.then(|| self.buffered.pop_first())??;
        let expected = self.next.replace(first + 1).unwrap_or(first);
        Some(((first - expected) as u32, packet))
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.buffered.values().map(|(until, _)| *until).min()
    }
}
