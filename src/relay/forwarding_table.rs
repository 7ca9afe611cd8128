//! One worker's forwarding table, which finds the stream of each packet and the packet's destinations. No I/O.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Receiver;
use smallvec::SmallVec;
use tokio::sync::mpsc::UnboundedSender;

use super::route::{Route, RouteMap};
use super::stream::{Flow, Stream, StreamId, StreamOwner};
use super::{Datagram, Topology};
use crate::counters::{Counter, LocalCounters};
use crate::time::Moment;
use crate::wire::rtcp::{self, RtcpContent};
use crate::wire::rtp::{self, PacketClass};
use crate::wire::{MediaKind, Ssrc, Urgency};

const THROTTLE_PERIOD: Duration = Duration::from_millis(250);
/// The limits below are for one stream in one period. This one is far more than a person can cause, and too few to slow
/// an actor down.
const MAX_CONTROL_PACKETS: u8 = 32;
/// Higher, because a controlling function sends a notification for every sender.
const MAX_SERVER_CONTROL_PACKETS: u8 = 128;
const MAX_KEY_FRAME_REQUESTS: u8 = 4;
/// Each rewritten packet uses up an SRTCP index of each receiver. One member must not be able to exhaust the other
/// members' keys.
const MAX_REWRITTEN_RTCP: u8 = 8;

/// A change that an actor queues for a worker's table.
#[derive(Debug)]
pub enum TableCommand {
    Insert(Arc<Stream>),
    Remove(StreamId),
    Ping(UnboundedSender<()>),
    SetGate(StreamId, Gate),
    PauseLatching,
    ResumeLatching,
    OpenPath {
        from: StreamId,
        path_kind: PathKind,
        to: Arc<Stream>,
    },
    /// Closes all paths from a stream at once, which saves a search for each of many paths.
    CloseAllPaths(StreamId),
    ClosePath {
        from: StreamId,
        path_kind: PathKind,
        to: Arc<Stream>,
    },
}

/// Which RTP from a stream is accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    Closed,
    Any,
    Only(Ssrc),
}

/// Whether a forwarding path carries RTP or RTCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathKind {
    Rtp,
    Rtcp,
}

/// An event on a stream, which a worker reports to the call's actor.
#[derive(Debug, PartialEq, Eq)]
pub enum MediaEvent<'a> {
    /// A floor control or transmission control packet, decrypted if it was protected.
    Control(&'a [u8]),
    UnpermittedMedia,
    KeyFrameRequest(Ssrc),
    /// The stream has latched to a source that differs from the address in the SDP.
    Latched,
}

/// The streams on which one worker receives, and the paths from each stream.
pub struct ForwardingTable {
    commands: Receiver<TableCommand>,
    sources: Vec<Option<StreamEntry>>,
    by_route: RouteMap<StreamId>,
    /// The streams that may still latch. The key is a route with peer port zero.
    unlatched: RouteMap<Candidates>,
    may_latch: bool,
    /// The RTCP packets that were decrypted, encrypted or masked, and so cannot be forwarded from the receive buffer.
    /// The worker must send them.
    pub rewritten_rtcp: Vec<Datagram>,
    pub counters: LocalCounters,
}

/// A stream in the table, as a source of packets.
struct StreamEntry {
    stream: Arc<Stream>,
    gate: Gate,
    /// The destinations, for each [`PathKind`].
    paths: [SmallVec<[Arc<Stream>; 1]>; 2],
    throttle: Throttle,
}

/// The stream to which a received packet belongs.
struct Identified {
    id: StreamId,
    /// Only for SRTCP: the decrypted packet.
    decrypted: Option<Vec<u8>>,
}

/// Limits the expensive work that one stream's packets cause in each period.
struct Throttle {
    /// The count in this period, for each [`ThrottleClass`].
    used: [u8; 4],
    period_ends: Moment,
}

/// The kinds of work that a packet can cause and that cost more than forwarding the packet.
#[derive(Clone, Copy)]
enum ThrottleClass {
    Control,
    KeyFrameRequest,
    UnpermittedMedia,
    RewriteRtcp,
}

/// The streams that could latch to packets from one IP address.
///
/// A stream latches only if it is the only candidate. So the set keeps just a count and the sum of the IDs: when the
/// count is one, the sum is that stream's ID.
#[derive(Default)]
struct Candidates {
    count: u32,
    sum_of_ids: u32,
}

impl ForwardingTable {
    pub fn new(commands: Receiver<TableCommand>) -> Self {
        Self {
            commands,
            sources: Vec::new(),
            by_route: RouteMap::default(),
            unlatched: RouteMap::default(),
            may_latch: true,
            rewritten_rtcp: Vec::new(),
            counters: LocalCounters::default(),
        }
    }

    /// Applies the queued commands.
    pub fn apply_commands(&mut self) {
        while let Ok(command) = self.commands.try_recv() {
            self.apply(command);
        }
    }

    /// Handles one received packet. Calls `forward` for each destination, and `report` for each event for the call's
    /// actor.
    pub fn handle_packet(
        &mut self,
        now: Moment,
        from: Route,
        packet: &[u8],
        mut forward: impl FnMut(Route, Urgency),
        mut report: impl FnMut(StreamOwner, MediaEvent<'_>),
    ) {
        let class = rtp::classify(packet);
        let Identified { id, decrypted } = match self.identify(from, class, packet, &mut report) {
            Ok(identified) => identified,
            Err(cause) => return self.counters.add(cause, 1),
        };
        let source = self.sources[id.0 as usize].as_mut().expect("routes are removed with their source");
        let packet = decrypted.as_deref().unwrap_or(packet);
        source.stream.record_packet(now);
        match class {
            PacketClass::Rtcp if source.stream.kind == MediaKind::Control => {
                let limit = if source.stream.is_to_server { MAX_SERVER_CONTROL_PACKETS } else { MAX_CONTROL_PACKETS };
                match source.throttle.try_admit(now, ThrottleClass::Control, limit) {
                    true => report(source.stream.owner, MediaEvent::Control(packet)),
                    false => self.counters.add(Counter::DroppedControlFlood, 1),
                }
            }
            PacketClass::Rtcp => {
                let paths = &source.paths[PathKind::Rtcp as usize];
                let hides_topology = source.stream.owner.topology == Topology::Gateway;
                if decrypted.is_none() && !hides_topology && paths.iter().all(|to| to.srtcp.is_none()) {
                    paths.iter().for_each(|to| forward(to.rtcp_route(), to.urgency()));
                } else if source.throttle.try_admit(now, ThrottleClass::RewriteRtcp, MAX_REWRITTEN_RTCP) {
                    let mut packet = packet.to_vec();
                    if hides_topology {
                        rtcp::mask_sdes(&mut packet);
                    }
                    self.rewritten_rtcp.extend(paths.iter().filter_map(|to| to.datagram(packet.clone())));
                } else {
                    self.counters.add(Counter::DroppedControlFlood, 1);
                }
                if source.stream.owner.topology == Topology::Group
                    && let Some(ssrc) = key_frame_request_in(packet)
                    && source.throttle.try_admit(now, ThrottleClass::KeyFrameRequest, MAX_KEY_FRAME_REQUESTS)
                {
                    report(source.stream.owner, MediaEvent::KeyFrameRequest(ssrc));
                }
            }
            // This is late media of an earlier call on the same pre-established session.
            PacketClass::Media(ssrc) if source.stream.ssrc_block.is_some_and(|epoch| epoch.is_after(ssrc)) => {
                self.counters.add(Counter::DroppedUnpermitted, 1)
            }
            PacketClass::Media(ssrc) if source.gate == Gate::Any || source.gate == Gate::Only(ssrc) => {
                source.stream.record_media(now);
                let receivers = source.paths[PathKind::Rtp as usize].iter().filter(|to| to.receives);
                receivers.for_each(|to| forward(to.main_route(), to.urgency()));
            }
            PacketClass::Media(_) => {
                self.counters.add(Counter::DroppedUnpermitted, 1);
                if source.throttle.try_admit(now, ThrottleClass::UnpermittedMedia, 1) {
                    report(source.stream.owner, MediaEvent::UnpermittedMedia);
                }
            }
            PacketClass::KeepAlive | PacketClass::Invalid => {}
        }
    }

    #[cfg(feature = "internals")]
    pub fn is_empty(&self) -> bool {
        self.by_route.is_empty() && self.unlatched.is_empty() && self.sources.iter().all(Option::is_none)
    }

    /// Finds the stream of a valid packet, and latches the stream if it has not latched yet. For SRTCP, also returns
    /// the decrypted packet. The error is the counter for the dropped packet.
    fn identify(
        &mut self,
        from: Route,
        class: PacketClass,
        packet: &[u8],
        report: &mut impl FnMut(StreamOwner, MediaEvent<'_>),
    ) -> Result<Identified, Counter> {
        let known = self.by_route.get(from).copied();
        let sole_candidate = || {
            let candidates = self.unlatched.get(Route { peer_port: 0, ..from })?;
            (self.may_latch && candidates.count == 1 && from.peer_port != 0).then_some(StreamId(candidates.sum_of_ids))
        };
        let id = known.or_else(sole_candidate).ok_or(Counter::DroppedUnknownSource)?;
        let source = self.sources.get(id.0 as usize).and_then(Option::as_ref);
        let stream = &source.ok_or(Counter::DroppedUnknownSource)?.stream;
        let flow = stream.flow_on(from.port);
        let carries_rtp = from.port == stream.port() && stream.kind != MediaKind::Control;
        let is_valid = match class {
            PacketClass::Media(_) | PacketClass::KeepAlive => carries_rtp,
            PacketClass::Rtcp => !carries_rtp || stream.rtcp.is_none(),
            PacketClass::Invalid => false,
        };
        if !is_valid {
            return Err(Counter::DroppedInvalid);
        }
        if known.is_none() && flow.previous_source.as_deref() == Some(&from) {
            return Err(Counter::DroppedUnknownSource);
        }
        let decrypted = match &stream.srtcp {
            Some(srtcp) if class == PacketClass::Rtcp => {
                Some(srtcp.unprotect(packet).ok_or(Counter::DroppedUnauthentic)?)
            }
            _ => None,
        };
        if !flow.is_latched() {
            let stream = stream.clone();
            let flow = stream.flow_on(from.port);
            self.remove_routes(&stream, flow);
            flow.latch_to(from);
            self.add_routes(&stream, flow);
            if from != flow.declared {
                report(stream.owner, MediaEvent::Latched);
            }
        }
        Ok(Identified { id, decrypted })
    }

    fn apply(&mut self, command: TableCommand) {
        match command {
            TableCommand::Insert(stream) => {
                stream.flows().for_each(|flow| self.add_routes(&stream, flow));
                let index = stream.id.0 as usize;
                self.sources.resize_with(self.sources.len().max(index + 1), || None);
                let (paths, throttle) = (Default::default(), Throttle::NEW);
                self.sources[index] = Some(StreamEntry { stream, gate: Gate::Closed, paths, throttle });
            }
            TableCommand::Remove(id) => {
                if let Some(StreamEntry { stream, .. }) = self.sources.get_mut(id.0 as usize).and_then(Option::take) {
                    stream.flows().for_each(|flow| self.remove_routes(&stream, flow));
                }
            }
            TableCommand::Ping(reply) => _ = reply.send(()),
            TableCommand::PauseLatching => self.may_latch = false,
            TableCommand::ResumeLatching => self.may_latch = true,
            TableCommand::SetGate(id, gate) => self.change(id, |source| source.gate = gate),
            TableCommand::OpenPath { from, path_kind, to } => {
                self.change(from, |source| source.paths[path_kind as usize].push(to))
            }
            TableCommand::CloseAllPaths(id) => self.change(id, |source| source.paths = Default::default()),
            TableCommand::ClosePath { from, path_kind, to } => {
                self.change(from, |source| source.paths[path_kind as usize].retain(|open| !Arc::ptr_eq(open, &to)));
            }
        }
    }

    fn change(&mut self, id: StreamId, change: impl FnOnce(&mut StreamEntry)) {
        if let Some(Some(source)) = self.sources.get_mut(id.0 as usize) {
            change(source);
        }
    }

    /// Adds a flow to the lookup maps. If another stream has already latched to the same route, that stream keeps the
    /// route.
    fn add_routes(&mut self, stream: &Stream, flow: &Flow) {
        self.by_route.get_or_insert(stream.route(flow), stream.id);
        for key in latch_keys(stream, flow) {
            let candidates = self.unlatched.get_or_insert(key, Candidates::default());
            candidates.count += 1;
            candidates.sum_of_ids = candidates.sum_of_ids.wrapping_add(stream.id.0);
        }
    }

    fn remove_routes(&mut self, stream: &Stream, flow: &Flow) {
        self.by_route.remove_if(stream.route(flow), |id| *id == stream.id);
        for key in latch_keys(stream, flow) {
            self.unlatched.remove_if(key, |candidates| {
                candidates.count -= 1;
                candidates.sum_of_ids = candidates.sum_of_ids.wrapping_sub(stream.id.0);
                candidates.count == 0
            });
        }
    }
}

impl Throttle {
    const NEW: Self = Self { used: [0; 4], period_ends: Moment::START };

    fn try_admit(&mut self, now: Moment, class: ThrottleClass, limit: u8) -> bool {
        if self.period_ends <= now {
            *self = Self { period_ends: now + THROTTLE_PERIOD, ..Self::NEW };
        }
        let used = &mut self.used[class as usize];
        let is_admitted = *used < limit;
        *used += u8::from(is_admitted);
        is_admitted
    }
}

fn key_frame_request_in(datagram: &[u8]) -> Option<Ssrc> {
    rtcp::packets(datagram).find_map(|packet| {
        if let RtcpContent::KeyFrameRequest { media } = packet.content()? { Some(media) } else { None }
    })
}

/// The keys in `unlatched` for the IP addresses to which a flow may latch. A flow that has latched has none.
fn latch_keys(stream: &Stream, flow: &Flow) -> impl Iterator<Item = Route> + use<> {
    let declared = Route { peer_port: 0, ..flow.declared };
    let signalling = Some(Route { peer_ip: stream.signalling_ip, ..declared }).filter(|key| *key != declared);
    let is_open = !flow.is_latched();
    [Some(declared), signalling].into_iter().flatten().filter(move |_| is_open)
}
