//! `callout decode`

mod sip;
mod text;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use super::capture::{self, Packet};
use super::{Outcome, about, say};
use crate::wire::control::ControlMessage;
use crate::wire::rtcp::{self, Feedback};
use crate::wire::rtp::{self, Class, Header, Ssrc};
use crate::wire::sip::{Fault, Malformed, Message};

#[derive(clap::Args)]
pub struct Arguments {
    /// A pcap or pcapng capture, SIP messages as text, or control packets in hex; - for standard input
    file: PathBuf,
    /// Prints every RTP packet and RTCP report too, not only a summary of each stream
    #[arg(long)]
    all: bool,
}

pub fn run(Arguments { file, all }: &Arguments) -> Outcome {
    let input: Box<dyn Read> = match file.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(File::open(file).map_err(about(file))?),
    };
    let mut input = BufReader::new(input);
    if !capture::is_capture(input.fill_buf().map_err(about(file))?) {
        let mut bytes = Vec::new();
        input.read_to_end(&mut bytes).map_err(about(file))?;
        text::decode(&bytes).map_err(about(file))?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut printer = Printer { shows_all: *all, streams: BTreeMap::new(), others: 0 };
    let outcome = capture::read(input, |packet| printer.print(&packet));
    printer.summarise();
    outcome.map(|()| ExitCode::SUCCESS).map_err(about(file))
}

struct Printer {
    shows_all: bool,
    /// Packets and payload bytes.
    streams: BTreeMap<(SocketAddr, SocketAddr, Ssrc, u8), (usize, usize)>,
    others: usize,
}

impl Printer {
    fn print(&mut self, Packet { time, transport, source, destination, bytes }: &Packet) {
        let description = match (rtp::classify(bytes), Header::parse(bytes)) {
            (Class::Rtcp, _) => describe_rtcp(bytes, self.shows_all),
            (Class::Media(_) | Class::KeepAlive, Some((header, payload))) => {
                let Header { ssrc, payload_type, sequence, timestamp, marker } = header;
                let (packets, size) = self.streams.entry((*source, *destination, ssrc, payload_type)).or_default();
                (*packets, *size) = (*packets + 1, *size + payload.len());
                let marker = if marker { ", marker" } else { "" };
                let line = format!("RTP {ssrc}, type {payload_type}, number {sequence}, timestamp {timestamp}{marker}");
                if self.shows_all || *packets == 1 { vec![line] } else { Vec::new() }
            }
            _ => match Message::parse(bytes.clone()) {
                Ok(message) => sip::describe(&message),
                Err(Malformed { fault: Fault::StartLine, .. }) => return self.others += 1,
                Err(Malformed { fault, .. }) => {
                    let text = String::from_utf8_lossy(bytes);
                    [format!("Malformed SIP: {fault}")].into_iter().chain(text.lines().map(str::to_owned)).collect()
                }
            },
        };
        if let Some((title, details)) = description.split_first() {
            say(format_args!("{:10.6}  {source} > {destination} {transport}  {title}", time.as_secs_f64()));
            print_details(details);
        }
    }

    fn summarise(&self) {
        for ((source, destination, ssrc, payload_type), (packets, size)) in &self.streams {
            say(format_args!(
                "RTP {ssrc}, type {payload_type}, {source} > {destination}: {packets} packets, {size} bytes"
            ));
        }
        if self.others > 0 {
            say(format_args!("{} packets were neither SIP, RTP nor RTCP", self.others));
        }
    }
}

fn print_details(details: &[String]) {
    details.iter().for_each(|line| say(format!("    {line}").trim_end()));
}

/// A title and its details, or nothing for a datagram that is not worth showing.
fn describe_rtcp(datagram: &[u8], shows_reports: bool) -> Vec<String> {
    let mut lines = Vec::new();
    for (ssrc, message) in ControlMessage::parse_all(datagram) {
        let ack = if message.ack_wanted { ", acknowledgement required" } else { "" };
        lines.push(format!("{} ({} from {ssrc}{ack})", message.kind, message.kind.name().escape_ascii()));
        lines.extend(message.describe().map(|(name, value)| format!("{name}: {}", value.replace('\n', " "))));
    }
    let is_control = !lines.is_empty();
    for packet in rtcp::packets(datagram) {
        lines.extend(match packet.feedback() {
            Some(Feedback::KeyFrameRequest { media }) => Some(format!("RTCP key frame request for {media}")),
            Some(Feedback::Goodbye) => Some("RTCP BYE".to_owned()),
            Some(Feedback::SenderReport { sender, .. }) if shows_reports => {
                Some(format!("RTCP sender report of {sender}"))
            }
            Some(Feedback::ReceiverReport) if shows_reports => Some("RTCP receiver report".to_owned()),
            None if packet.packet_type == rtcp::APPLICATION && !is_control => {
                let name = packet.body.get(4..8).unwrap_or_default().escape_ascii();
                Some(format!("RTCP APP {name}, subtype {}: not a known control message", packet.count))
            }
            _ => None,
        });
    }
    lines
}
