//! Sends and counts synthetic RTP. Each payload is a timestamp and filler, so the cost is little more than the
//! kernel's.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::Duration;

use foldhash::HashMap;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, sockopt};
use nix::sys::time::TimeSpec;

use super::MediaStatistics;
use crate::client::Track;
use crate::client::sockets::unix_time_at_start;
use crate::time::Moment;
use crate::transport::clock;
use crate::wire::Ssrc;

const HEADER_SIZE: usize = 12;
/// The size of the RTP header and of the field after it, which holds the time at which the packet was due.
const STAMPED_SIZE: usize = HEADER_SIZE + 8;
/// The interval between reads. The kernel timestamps each arrival, so reading can wait until there is a batch.
const READ_INTERVAL: Duration = Duration::from_millis(4);
const READ_BATCH: usize = 64;
/// The most sends in one pass. A generator that is behind schedule must still read.
const MAX_SENDS_AT_ONCE: usize = 256;

/// The packet sizes and rate of a synthetic stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Profile {
    /// 50 packets a second of AMR-WB at 23.85 kbit/s
    Voice,
    /// 30 frames a second, each nine packets sent back to back: 2.4 Mbit/s
    Video,
    /// The same packets, a millisecond apart
    PacedVideo,
}

impl Profile {
    pub fn track(self) -> Track {
        if self == Self::Voice { Track::Speech } else { Track::Video }
    }

    pub fn frame_time(self) -> Duration {
        Duration::from_secs(1) / if self == Self::Voice { 50 } else { 30 }
    }

    /// The sizes of the packets of one frame.
    pub fn sizes(self) -> &'static [usize] {
        if self == Self::Voice { &[73] } else { &[1200, 1200, 1200, 1200, 1200, 1200, 1200, 1200, 600] }
    }
}

/// The destination and RTP parameters of a flow.
#[derive(Clone, Copy, Debug)]
pub struct FlowTarget {
    /// The sending socket, by the number that [`RtpGenerator::add_socket`] returned.
    pub socket: usize,
    pub address: SocketAddr,
    pub ssrc: Ssrc,
    pub payload_type: u8,
    /// The number of receivers that should get each packet.
    pub receivers: u32,
}

/// One outgoing RTP stream.
struct Flow {
    target: FlowTarget,
    sequence: u16,
    frame_at: Moment,
    /// The index of the next packet within the frame.
    next_packet: usize,
}

/// Sends many RTP flows on schedule, and measures the loss and the delay of the packets that arrive.
pub struct RtpGenerator {
    pub profile: Profile,
    /// The interval between frames. The profile gives the default, which may be changed before the first flow starts.
    pub frame_time: Duration,
    sockets: Vec<UdpSocket>,
    epoll: Epoll,
    flows: HashMap<u64, Flow>,
    last_flow: u64,
    schedule: BinaryHeap<Reverse<(Moment, u64)>>,
    read_at: Moment,
    frame: Vec<u8>,
    headers: MultiHeaders<()>,
    unix_time_at_start: Duration,
    /// Only packets that are due within this time range are counted.
    window: Range<Moment>,
    pub statistics: MediaStatistics,
}

impl RtpGenerator {
    pub fn new(profile: Profile) -> io::Result<Self> {
        Ok(Self {
            profile,
            frame_time: profile.frame_time(),
            sockets: Vec::new(),
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            flows: HashMap::default(),
            last_flow: 0,
            schedule: BinaryHeap::new(),
            read_at: Moment::START,
            frame: vec![0x55; profile.sizes().iter().sum()],
            headers: MultiHeaders::preallocate(READ_BATCH, Some(nix::cmsg_space!(TimeSpec))),
            unix_time_at_start: unix_time_at_start(),
            window: Moment::START..Moment::START + Duration::MAX,
            statistics: MediaStatistics::default(),
        })
    }

    /// Adds a socket, and returns its number. Every packet that arrives on the socket is counted.
    pub fn add_socket(&mut self, udp: UdpSocket) -> io::Result<usize> {
        socket::setsockopt(&udp, sockopt::ReceiveTimestampns, &true)?;
        self.epoll.add(&udp, EpollEvent::new(EpollFlags::EPOLLIN, self.sockets.len() as u64))?;
        self.sockets.push(udp);
        Ok(self.sockets.len() - 1)
    }

    /// Starts a flow, and returns its number. Flows are spread evenly over the frame interval, whenever they were
    /// started.
    pub fn start(&mut self, now: Moment, target: FlowTarget) -> u64 {
        const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;
        self.last_flow += 1;
        let period = self.frame_time.as_micros() as u64;
        let phase = ((self.last_flow as f64 * GOLDEN_RATIO).fract() * period as f64) as u64;
        let frame_at = now + Duration::from_micros((phase + period - now.to_bits() % period) % period);
        self.flows.insert(self.last_flow, Flow { target, sequence: 0, frame_at, next_packet: 0 });
        self.schedule.push(Reverse((frame_at, self.last_flow)));
        self.last_flow
    }

    pub fn stop(&mut self, flow: u64) {
        self.flows.remove(&flow);
    }

    /// Resets the statistics. From now on only the packets that are due within `window` are counted.
    pub fn measure(&mut self, window: Range<Moment>) {
        (self.window, self.statistics) = (window, MediaStatistics::default());
    }

    /// Sends the packets that are due, and reads the arrivals. Returns the time at which to call this method again.
    pub fn process(&mut self, now: Moment) -> Moment {
        for _ in 0..MAX_SENDS_AT_ONCE {
            let Some(&Reverse((due, flow))) = self.schedule.peek().filter(|next| next.0.0 <= now) else { break };
            self.schedule.pop();
            let next = self.send(due, flow);
            self.schedule.extend(next.map(|next| Reverse((next, flow))));
        }
        if self.read_at <= now {
            self.read();
            self.read_at = now + READ_INTERVAL;
        }
        self.schedule.peek().map_or(self.read_at, |Reverse((due, _))| self.read_at.min(*due))
    }

    pub fn read(&mut self) {
        let mut ready = [EpollEvent::empty(); 1024];
        let count = self.epoll.wait(&mut ready, EpollTimeout::ZERO).unwrap_or(0);
        for event in &ready[..count] {
            while self.read_batch(event.data() as usize) == READ_BATCH {}
        }
    }

    /// Sends the next frame or packet of a flow. Returns the time of the flow's next send.
    fn send(&mut self, due: Moment, flow: u64) -> Option<Moment> {
        const PACING: Duration = Duration::from_millis(1);
        let (flow, sizes) = (self.flows.get_mut(&flow)?, self.profile.sizes());
        let packets =
            if self.profile == Profile::PacedVideo { flow.next_packet..flow.next_packet + 1 } else { 0..sizes.len() };
        let timestamp =
            (flow.frame_at.to_bits() * u64::from(self.profile.track().codec().clock_rate()) / 1_000_000) as u32;
        let mut length = 0;
        for number in packets.clone() {
            let marker = if number + 1 == sizes.len() && sizes.len() > 1 { 0x80 } else { 0 };
            flow.sequence = flow.sequence.wrapping_add(1);
            let packet = &mut self.frame[length..][..STAMPED_SIZE];
            packet[..2].copy_from_slice(&[0x80, marker | flow.target.payload_type]);
            packet[2..4].copy_from_slice(&flow.sequence.to_be_bytes());
            packet[4..8].copy_from_slice(&timestamp.to_be_bytes());
            packet[8..HEADER_SIZE].copy_from_slice(&flow.target.ssrc.0.to_be_bytes());
            packet[HEADER_SIZE..].copy_from_slice(&due.to_bits().to_be_bytes());
            length += sizes[number];
        }
        let segment_size = sizes[0] as u16;
        let segmentation = [ControlMessage::UdpGsoSegments(&segment_size)];
        let (udp, to) = (self.sockets[flow.target.socket].as_raw_fd(), SockaddrStorage::from(flow.target.address));
        let control = if packets.len() > 1 { &segmentation[..] } else { &[] };
        if self.window.contains(&due) {
            self.statistics.lateness.record(clock::now().since(due));
            self.statistics.sent += packets.len() as u64 * u64::from(flow.target.receivers);
        }
        // A packet that cannot be sent shows as lost.
        let _ = socket::sendmsg(udp, &[IoSlice::new(&self.frame[..length])], control, MsgFlags::empty(), Some(&to));

        flow.next_packet = packets.end % sizes.len();
        if flow.next_packet == 0 {
            flow.frame_at = flow.frame_at + self.frame_time;
        }
        Some(flow.frame_at + PACING * flow.next_packet as u32)
    }

    fn read_batch(&mut self, number: usize) -> usize {
        let mut buffers = [[0; STAMPED_SIZE]; READ_BATCH];
        let mut pieces = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let udp = self.sockets[number].as_raw_fd();
        let Ok(messages) = socket::recvmmsg(udp, &mut self.headers, &mut pieces, MsgFlags::MSG_DONTWAIT, None) else {
            return 0;
        };
        let mut count = 0;
        for message in messages {
            count += 1;
            let stamp = message.iovs().next().and_then(|packet| packet.get(HEADER_SIZE..)?.try_into().ok());
            let due = stamp
                .and_then(|stamp| Moment::from_bits(u64::from_be_bytes(stamp)))
                .filter(|due| self.window.contains(due));
            let arrival = message.cmsgs().into_iter().flatten().find_map(|control| match control {
                ControlMessageOwned::ScmTimestampns(time) => Some(Duration::from(time)),
                _ => None,
            });
            if let Some((due, arrival)) = due.zip(arrival) {
                self.statistics.received += 1;
                let due = self.unix_time_at_start + due.since(Moment::START);
                self.statistics.delay.record(arrival.saturating_sub(due));
            }
        }
        count
    }
}
