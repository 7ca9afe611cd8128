//! The packets that a worker sends in one round.
//!
//! The packets are grouped into runs. A run has one destination, and leaves in one send with UDP segmentation offload
//! (GSO).

use std::ops::Range;

use super::route::Route;
use crate::wire::TrafficClass;

/// The largest datagram that is relayed.
pub const MAX_DATAGRAM: usize = 2000;
/// The kernel's limits on one segmented send.
const MAX_SEGMENTS: usize = 64;
const MAX_RUN_SIZE: usize = 65_000;

/// The location of a datagram in a backend's buffers.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    start: u32,
    length: u16,
}

/// One packet to send.
#[derive(Clone, Copy, Debug)]
pub struct OutgoingPacket {
    pub route: Route,
    /// `None` leaves the packet with the traffic class of its socket.
    pub class: Option<TrafficClass>,
    /// The order of arrival. It keeps one destination's packets in order through the unstable sort, which does not
    /// allocate.
    arrival: u32,
    pub span: Span,
}

/// The packets of one round, and the runs into which [`Batch::group`] has divided them.
pub struct Batch {
    packets: Vec<OutgoingPacket>,
    runs: Vec<Range<usize>>,
}

impl Span {
    /// Returns `None` if the datagram is larger than [`MAX_DATAGRAM`].
    pub fn new(start: usize, length: usize) -> Option<Self> {
        (length <= MAX_DATAGRAM).then_some(Self { start: start as u32, length: length as u16 })
    }

    pub fn len(self) -> usize {
        self.length.into()
    }

    pub fn of(self, memory: &[u8]) -> &[u8] {
        &memory[self.start as usize..][..self.len()]
    }
}

impl Batch {
    pub fn with_capacity(packets: usize) -> Self {
        Self { packets: Vec::with_capacity(packets), runs: Vec::with_capacity(packets) }
    }

    pub fn clear(&mut self) {
        self.packets.clear();
        self.runs.clear();
    }

    pub fn push(&mut self, route: Route, class: Option<TrafficClass>, span: Span) {
        self.packets.push(OutgoingPacket { route, class, arrival: self.packets.len() as u32, span });
    }

    /// Forms the runs, sorted by local port.
    ///
    /// With segmentation, a run has packets of one size, and at most one shorter packet at its end. Without
    /// segmentation, a run is one packet.
    pub fn group(&mut self, may_segment: impl Fn(Route) -> bool) {
        self.packets.sort_unstable_by_key(|packet| (packet.route, packet.arrival));
        let mut start = 0;
        while let Some((first, rest)) = self.packets[start..].split_first() {
            let size = first.span.len();
            let has_follower = rest.first().is_some_and(|next| next.route == first.route);
            let max_length =
                if has_follower && may_segment(first.route) { MAX_SEGMENTS.min(MAX_RUN_SIZE / size.max(1)) } else { 1 };
            let followers = || rest.iter().take(max_length - 1).take_while(|next| next.route == first.route);
            let equal = followers().take_while(|next| next.span.len() == size).count();
            let shorter = followers().nth(equal).is_some_and(|next| next.span.len() < size);
            let end = start + 1 + equal + usize::from(shorter);
            self.runs.push(start..end);
            start = end;
        }
    }

    pub fn packets(&self) -> &[OutgoingPacket] {
        &self.packets
    }

    /// The runs. No run is empty.
    pub fn runs(&self) -> impl ExactSizeIterator<Item = &[OutgoingPacket]> {
        self.runs.iter().map(|run| &self.packets[run.clone()])
    }

    pub fn run(&self, index: usize) -> &[OutgoingPacket] {
        &self.packets[self.runs[index].clone()]
    }
}
