//! The packets that one round is to send, grouped so that each run to one destination is one send.

use std::ops::Range;

use super::Route;
use super::kernel::Span;
use crate::wire::urgency::TrafficClass;

/// The kernel's limits on one segmented send.
const MAX_SEGMENTS: usize = 64;
const MAX_RUN_SIZE: usize = 65_000;

#[derive(Clone, Copy, Debug)]
pub struct Outgoing {
    pub route: Route,
    /// `None` leaves it as its socket has it.
    pub class: Option<TrafficClass>,
    /// Keeps one destination's packets in order through a sort that does not allocate.
    arrival: u32,
    pub span: Span,
}

pub struct Batch {
    packets: Vec<Outgoing>,
    runs: Vec<Range<usize>>,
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
        self.packets.push(Outgoing { route, class, arrival: self.packets.len() as u32, span });
    }

    /// Forms the runs, in the order of our ports. With segmentation, a run is packets of one size and
    /// at most one shorter at its end; without, it is one packet.
    pub fn group(&mut self, may_segment: impl Fn(Route) -> bool) {
        self.packets.sort_unstable_by_key(|packet| (packet.route, packet.arrival));
        let mut start = 0;
        while let Some((first, rest)) = self.packets[start..].split_first() {
            let size = first.span.len();
            let has_follower = rest.first().is_some_and(|next| next.route == first.route);
            let room =
                if has_follower && may_segment(first.route) { MAX_SEGMENTS.min(MAX_RUN_SIZE / size.max(1)) } else { 1 };
            let followers = || rest.iter().take(room - 1).take_while(|next| next.route == first.route);
            let equal = followers().take_while(|next| next.span.len() == size).count();
            let shorter = followers().nth(equal).is_some_and(|next| next.span.len() < size);
            let end = start + 1 + equal + usize::from(shorter);
            self.runs.push(start..end);
            start = end;
        }
    }

    pub fn packets(&self) -> &[Outgoing] {
        &self.packets
    }

    /// No run is empty.
    pub fn runs(&self) -> impl ExactSizeIterator<Item = &[Outgoing]> {
        self.runs.iter().map(|run| &self.packets[run.clone()])
    }

    pub fn run(&self, index: usize) -> &[Outgoing] {
        &self.packets[self.runs[index].clone()]
    }
}
