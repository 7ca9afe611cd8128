//! Sends a copy of each SIP message to a collector such as Homer, as HEP3 over UDP. Credentials are removed from the
//! copy.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use super::export_thread::ExportThread;
use crate::config::HepSettings;
use crate::counters::Counter;
use crate::observe::{ExportQueue, Fault, MessageDirection, Observer, SipCapture};
use crate::time::Moment;
use crate::transport::clock;
use crate::wire::redact::without_credentials;

const FLUSH_INTERVAL: Duration = Duration::from_millis(20);
/// Only some sends fail while a collector is down. So the collector counts as recovered only after this many packets
/// and [`RECOVERY_TIME`] without a failure.
const RECOVERY_PACKETS: u32 = 16;
const RECOVERY_TIME: Duration = Duration::from_secs(5);
pub const MAX_PACKET_SIZE: usize = 65_507;
const CHUNK_HEADER_SIZE: usize = 6;

/// The generic chunk types of HEP3, which have vendor ID 0.
#[derive(Clone, Copy)]
enum Chunk {
    IpFamily = 0x01,
    IpProtocol = 0x02,
    Ipv4Source = 0x03,
    Ipv4Destination = 0x04,
    Ipv6Source = 0x05,
    Ipv6Destination = 0x06,
    SourcePort = 0x07,
    DestinationPort = 0x08,
    Seconds = 0x09,
    Microseconds = 0x0a,
    PayloadType = 0x0b,
    Agent = 0x0c,
    Password = 0x0e,
    Payload = 0x0f,
    CorrelationId = 0x11,
}

/// The state of the thread that sends to the collector.
struct Exporter {
    settings: HepSettings,
    socket: Option<UdpSocket>,
    queue: Arc<ExportQueue<SipCapture>>,
    observer: Arc<Observer>,
    /// Set from a failed send until the collector counts as recovered.
    recovery: Option<Recovery>,
}

struct Recovery {
    last_failure: Moment,
    sent_since: u32,
}

pub fn start(
    settings: HepSettings,
    queue: Arc<ExportQueue<SipCapture>>,
    observer: Arc<Observer>,
) -> io::Result<ExportThread> {
    let mut exporter = Exporter { settings, socket: None, queue, observer, recovery: None };
    let flush = move |_| exporter.queue.take_all().iter().for_each(|capture| exporter.export(capture));
    ExportThread::start("hep", FLUSH_INTERVAL, flush)
}

impl Exporter {
    fn export(&mut self, capture: &SipCapture) {
        let outcome = self.send(&packet(capture, &self.settings));
        let (Observer { counters, faults, .. }, now) = (&*self.observer, clock::now());
        counters.increment(if outcome.is_ok() { Counter::HepSent } else { Counter::HepLost });
        if let Err(error) = outcome {
            self.recovery = Some(Recovery { last_failure: now, sent_since: 0 });
            let message = format!("the HEP collector at {} takes no packets: {error}", self.settings.collector);
            faults.report(Fault::Hep, Err(message));
        } else if let Some(Recovery { last_failure, sent_since }) = &mut self.recovery {
            *sent_since += 1;
            if now.since(*last_failure) >= RECOVERY_TIME && *sent_since >= RECOVERY_PACKETS {
                self.recovery = None;
                faults.report(Fault::Hep, Ok(()));
            }
        }
    }

    /// The socket is connected, so that the kernel reports ICMP errors on it.
    fn send(&mut self, packet: &[u8]) -> io::Result<()> {
        if let Some(socket) = &self.socket {
            return socket.send(packet).map(drop);
        }
        let collector = self.settings.collector;
        let any: IpAddr = if collector.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0))?;
        socket.connect(collector)?;
        self.socket.insert(socket).send(packet).map(drop)
    }
}

/// Encodes a SIP message as one HEP3 packet.
pub fn packet(SipCapture { unix_time, direction, hop, bytes, call }: &SipCapture, settings: &HepSettings) -> Vec<u8> {
    const SIP: u8 = 1;
    let (source, destination) =
        if *direction == MessageDirection::In { (hop.remote, hop.local) } else { (hop.local, hop.remote) };
    let mut packet = Vec::with_capacity(bytes.len() + 192);
    packet.extend(b"HEP3\0\0");
    let mut push = |chunk: Chunk, value: &[u8]| {
        // A SIP message of the maximum size loses its last few bytes.
        let value = &value[..value.len().min(MAX_PACKET_SIZE.saturating_sub(packet.len() + CHUNK_HEADER_SIZE))];
        packet.extend([0, chunk as u16, (CHUNK_HEADER_SIZE + value.len()) as u16].map(u16::to_be_bytes).as_flattened());
        packet.extend(value);
    };
    // HEP uses Linux's numbers for address families and IP protocols.
    let is_ipv4 = source.is_ipv4() && destination.is_ipv4();
    push(Chunk::IpFamily, &[if is_ipv4 { 2 } else { 10 }]);
    push(Chunk::IpProtocol, &[if hop.transport.is_reliable() { 6 } else { 17 }]);
    let mut push_address = |address: SocketAddr, ipv4: Chunk, ipv6: Chunk, port: Chunk| {
        match address.ip() {
            IpAddr::V4(ip) if is_ipv4 => push(ipv4, &ip.octets()),
            IpAddr::V4(ip) => push(ipv6, &ip.to_ipv6_mapped().octets()),
            IpAddr::V6(ip) => push(ipv6, &ip.octets()),
        }
        push(port, &address.port().to_be_bytes());
    };
    push_address(source, Chunk::Ipv4Source, Chunk::Ipv6Source, Chunk::SourcePort);
    push_address(destination, Chunk::Ipv4Destination, Chunk::Ipv6Destination, Chunk::DestinationPort);
    push(Chunk::Seconds, &(unix_time.as_secs() as u32).to_be_bytes());
    push(Chunk::Microseconds, &unix_time.subsec_micros().to_be_bytes());
    push(Chunk::PayloadType, &[SIP]);
    push(Chunk::Agent, &settings.agent.to_be_bytes());
    if let Some(password) = &settings.password {
        push(Chunk::Password, password.0.as_bytes());
    }
    // Homer searches for a correlation ID among SIP Call-IDs. A call that no request has started has no Call-ID, so its
    // trace ID is sent instead.
    if let Some(call) = call {
        let first_call_id = Some(&*call.summary.sip_call_id).filter(|id| !id.is_empty());
        push(Chunk::CorrelationId, first_call_id.map_or_else(|| call.id.to_string(), str::to_owned).as_bytes());
    }
    push(Chunk::Payload, &without_credentials(bytes));
    let length = (packet.len() as u16).to_be_bytes();
    packet[4..6].copy_from_slice(&length);
    packet
}
