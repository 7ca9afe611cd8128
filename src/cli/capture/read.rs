//! Reads the UDP and TCP payloads from pcap and pcapng files. Reassembles IP fragments and TCP streams.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use etherparse::defrag::IpDefragPool;
use etherparse::{IpNumber, NetSlice, SlicedPacket, TcpSlice, UdpSlice};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

use crate::cli::Failure;
use crate::sip::Transport;
use crate::wire::sip::{Framed, Framer};

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
/// The magic numbers of pcap files with times in microseconds, and with times in nanoseconds.
const PCAP_MAGICS: [u32; 2] = [0xa1b2_c3d4, 0xa1b2_3c4d];

/// A UDP datagram, or a SIP message from a TCP stream.
pub struct Packet {
    /// The time since the first packet of the file.
    pub time: Duration,
    pub transport: Transport,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub bytes: Bytes,
}

pub fn is_capture(start: &[u8]) -> bool {
    start.first_chunk().is_some_and(|magic| {
        *magic == PCAPNG_MAGIC
            || [u32::from_be_bytes(*magic), u32::from_le_bytes(*magic)].iter().any(|m| PCAP_MAGICS.contains(m))
    })
}

/// Passes each payload to `on_packet`. If the file is damaged, the payloads before the damage are still passed on.
pub fn read(mut file: BufReader<impl std::io::Read>, on_packet: impl FnMut(Packet)) -> Result<(), Failure> {
    let damaged = |error: &dyn std::error::Error| format!("the capture is cut short or damaged: {error}");
    let mut reassembler =
        Reassembler { on_packet, first: None, fragments: IpDefragPool::new(), streams: HashMap::new() };
    if file.fill_buf()?.starts_with(&PCAPNG_MAGIC) {
        let mut reader = PcapNgReader::new(file).map_err(|error| damaged(&error))?;
        while let Some(block) = reader.next_block() {
            let (interface, time, data, state) = match block.map_err(|error| damaged(&error))? {
                (Block::EnhancedPacket(packet), state) => (packet.interface_id, packet.timestamp, packet.data, state),
                (Block::SimplePacket(packet), state) => (0, Duration::ZERO, packet.data, state),
                _ => continue,
            };
            let interface = state.interfaces().get(interface as usize).ok_or("a packet names an unknown interface")?;
            reassembler.handle(interface.linktype, time, &data)?;
        }
        return Ok(());
    }
    let mut reader = PcapReader::new(file).map_err(|error| damaged(&error))?;
    let link = reader.header().datalink;
    while let Some(packet) = reader.next_packet() {
        let packet = packet.map_err(|error| damaged(&error))?;
        reassembler.handle(link, packet.timestamp(), packet.data())?;
    }
    Ok(())
}

/// The state that turns link-layer frames into [`Packet`]s.
struct Reassembler<F> {
    on_packet: F,
    /// The timestamp of the first frame.
    first: Option<Duration>,
    fragments: IpDefragPool,
    /// The TCP streams, by source and destination.
    streams: HashMap<(SocketAddr, SocketAddr), TcpStream>,
}

struct TcpStream {
    next_sequence_number: u32,
    framer: Framer,
}

impl<F: FnMut(Packet)> Reassembler<F> {
    fn handle(&mut self, link: DataLink, time: Duration, frame: &[u8]) -> Result<(), Failure> {
        let after = |header: usize| SlicedPacket::from_ip(frame.get(header..).unwrap_or_default());
        let sliced = match link {
            DataLink::ETHERNET => SlicedPacket::from_ethernet(frame),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => after(0),
            DataLink::NULL | DataLink::LOOP => after(4),
            DataLink::LINUX_SLL => after(16),
            DataLink::LINUX_SLL2 => after(20),
            other => return Err(format!("its link type, {other:?}, is not Ethernet, Linux cooked or raw IP").into()),
        };
        let time = time.saturating_sub(*self.first.get_or_insert(time));
        if let Ok(sliced) = sliced {
            self.handle_ip(time, &sliced);
        }
        Ok(())
    }

    /// Handles one IP packet. Returns `None` if the packet is skipped, for example because it is neither UDP nor TCP.
    fn handle_ip(&mut self, time: Duration, sliced: &SlicedPacket<'_>) -> Option<()> {
        let (from, to, payload): (IpAddr, IpAddr, _) = match sliced.net.as_ref()? {
            NetSlice::Ipv4(ip) => (ip.header().source().into(), ip.header().destination().into(), ip.payload()),
            NetSlice::Ipv6(ip) => (ip.header().source().into(), ip.header().destination().into(), ip.payload()),
            NetSlice::Arp(_) => return None,
        };
        let whole =
            if payload.fragmented { Some(self.fragments.process_sliced_packet(sliced, (), ()).ok()??) } else { None };
        let segment = whole.as_ref().map_or(payload.payload, |whole| &whole.payload);
        let mut on_packet = |transport, (source, destination), bytes| {
            (self.on_packet)(Packet { time, transport, source, destination, bytes })
        };
        if payload.ip_number == IpNumber::UDP {
            let udp = UdpSlice::from_slice(segment).ok()?;
            let ends = (SocketAddr::new(from, udp.source_port()), SocketAddr::new(to, udp.destination_port()));
            on_packet(Transport::Udp, ends, Bytes::copy_from_slice(udp.payload()));
            return Some(());
        }
        let tcp = TcpSlice::from_slice(segment).ok().filter(|_| payload.ip_number == IpNumber::TCP);
        let tcp = tcp.filter(|tcp| !tcp.payload().is_empty())?;
        let ends = (SocketAddr::new(from, tcp.source_port()), SocketAddr::new(to, tcp.destination_port()));
        let new_stream = || TcpStream { next_sequence_number: tcp.sequence_number(), framer: Framer::default() };
        let TcpStream { next_sequence_number: next, framer } = self.streams.entry(ends).or_insert_with(new_stream);
        const WINDOW: u32 = 1 << 20;
        let new_bytes = match next.wrapping_sub(tcp.sequence_number()) {
            retransmitted @ ..WINDOW => tcp.payload().get(retransmitted as usize..)?,
            // The capture has missed part of the stream, so framing starts again.
            _ => {
                *framer = Framer::default();
                tcp.payload()
            }
        };
        *next = tcp.sequence_number().wrapping_add(tcp.payload().len() as u32);
        framer.buffer().extend_from_slice(new_bytes);
        loop {
            match framer.poll() {
                Ok(Some(Framed::Message(bytes))) => on_packet(Transport::Tcp, ends, bytes),
                Ok(Some(Framed::Ping | Framed::Pong)) => {}
                Ok(None) => return Some(()),
                Err(_) => *framer = Framer::default(),
            }
        }
    }
}
