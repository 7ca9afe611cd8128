//! Writes a pcap file. A client knows only its payloads and addresses, so the IP, UDP and TCP headers are synthesised.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use etherparse::PacketBuilder;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use crate::cli::{Failure, file_error};
use crate::client::sockets::unix_time_at_start;
use crate::client::{Captured, Tap};
use crate::sip::Transport;
use crate::time::Moment;

const QUEUE_LENGTH: usize = 16_384;
const HOP_LIMIT: u8 = 64;

type WriteError = Box<dyn std::error::Error + Send + Sync>;

/// A writer of a pcap file. The writer has its own thread, so that a call does not wait for the disk.
pub struct Recorder {
    file: PathBuf,
    /// The packets to write. `None` tells the thread to finish the file.
    queue: mpsc::SyncSender<Option<Captured>>,
    thread: JoinHandle<Result<(), WriteError>>,
}

impl Recorder {
    pub fn create(file: &Path) -> Result<Self, Failure> {
        let header = PcapHeader { datalink: DataLink::RAW, snaplen: 1 << 18, ..PcapHeader::default() };
        let writer = PcapWriter::with_header(BufWriter::new(File::create(file).map_err(file_error(file))?), header)?;
        let (queue, packets) = mpsc::sync_channel(QUEUE_LENGTH);
        Ok(Self { file: file.to_owned(), queue, thread: std::thread::spawn(move || write_all(writer, &packets)) })
    }

    pub fn tap(&self) -> Tap {
        let queue = self.queue.clone();
        // If the writer thread has failed, `finish` reports the cause.
        Arc::new(move |captured| drop(queue.send(Some(captured))))
    }

    pub fn finish(self) -> Result<(), Failure> {
        let _ = self.queue.send(None);
        self.thread.join().unwrap_or_else(|_| Err("the writer has panicked".into())).map_err(file_error(&self.file))
    }
}

fn write_all(mut writer: PcapWriter<impl Write>, packets: &mpsc::Receiver<Option<Captured>>) -> Result<(), WriteError> {
    let (start, mut sent) = (unix_time_at_start(), HashMap::new());
    while let Ok(Some(captured)) = packets.recv() {
        // A message of nearly 64 kB leaves no space for the headers, and is skipped.
        let Some(packet) = with_headers(&captured, &mut sent) else { continue };
        let time = start + captured.at.since(Moment::START);
        writer.write_packet(&PcapPacket::new(time, packet.len() as u32, &packet[..])?)?;
        // Flushing lets the file be read during the call, and keeps the file complete if the process is killed.
        writer.flush()?;
    }
    Ok(writer.flush()?)
}

/// Wraps a payload in IP and UDP or TCP headers. `sent` holds the next sequence number of each TCP stream.
fn with_headers(captured: &Captured, sent: &mut HashMap<(SocketAddr, SocketAddr), u32>) -> Option<Vec<u8>> {
    let Captured { source, destination, bytes, .. } = captured;
    let ip = match (source.ip(), destination.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), HOP_LIMIT),
        _ => return None,
    };
    let mut packet = Vec::with_capacity(bytes.len() + 60);
    if captured.transport == Transport::Udp {
        ip.udp(source.port(), destination.port()).write(&mut packet, bytes).ok()?;
        return Some(packet);
    }
    let acknowledged = sent.get(&(*destination, *source)).copied().unwrap_or(1);
    let sequence = sent.entry((*source, *destination)).or_insert(1);
    let tcp = ip.tcp(source.port(), destination.port(), *sequence, u16::MAX);
    tcp.ack(acknowledged).psh().write(&mut packet, bytes).ok()?;
    *sequence = sequence.wrapping_add(bytes.len() as u32);
    Some(packet)
}
