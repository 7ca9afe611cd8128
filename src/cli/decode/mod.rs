//! `callout decode`

mod keys;
mod sip;
mod text;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use self::keys::Opener;
use super::capture::{self, Packet};
use super::{Outcome, about, load_config, say};
use crate::config::KeyCheck;
use crate::security::key::{KeyId, Purpose};
use crate::security::srtp::last_word;
use crate::transport::clock;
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
    /// Opens a capture's XML and control packets with this server's keys. It must hold the clients' log-ons
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The same with the keys of the built-in lab
    #[arg(long, conflicts_with = "config")]
    lab: bool,
}

pub fn run(Arguments { file, all, config, lab }: &Arguments) -> Outcome {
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
    let config = (*lab || config.is_some()).then(|| load_config(config.as_deref(), KeyCheck::At(clock::unix_time())));
    let opener = config.transpose()?.map(Opener::new).unwrap_or_default();
    let mut printer = Printer { opener, shows_all: *all, streams: BTreeMap::new(), others: 0 };
    let outcome = capture::read(input, |packet| printer.print(&packet));
    printer.summarise();
    outcome.map(|()| ExitCode::SUCCESS).map_err(about(file))
}

struct Printer {
    opener: Opener,
    shows_all: bool,
    /// Packets and payload bytes.
    streams: BTreeMap<(SocketAddr, SocketAddr, Ssrc, u8), (usize, usize)>,
    others: usize,
}

impl Printer {
    fn print(&mut self, Packet { time, transport, source, destination, bytes }: &Packet) {
        let description = match (rtp::classify(bytes), Header::parse(bytes)) {
            (Class::Rtcp, _) => {
                describe_rtcp(self.opener.open_srtcp(bytes).as_deref().unwrap_or(bytes), self.shows_all)
            }
            (Class::Media(_) | Class::KeepAlive, Some((header, payload))) => {
                let Header { ssrc, payload_type, sequence, timestamp, marker } = header;
                let (packets, size) = self.streams.entry((*source, *destination, ssrc, payload_type)).or_default();
                (*packets, *size) = (*packets + 1, *size + payload.len());
                let marker = if marker { ", marker" } else { "" };
                let line = format!("RTP {ssrc}, type {payload_type}, number {sequence}, timestamp {timestamp}{marker}");
                if self.shows_all || *packets == 1 { vec![line] } else { Vec::new() }
            }
            _ => match Message::parse(bytes.clone()) {
                Ok(message) => match self.opener.open_bodies(&message) {
                    Some(Ok(opened)) => sip::describe(&opened),
                    Some(Err(breach)) => {
                        [sip::describe(&message), vec![format!("= It cannot be opened: {breach}")]].concat()
                    }
                    None => sip::describe(&message),
                },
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

/// SRTCP has a tag, an index and the ID of a CSK or an SPK after its last packet.
fn srtcp_trailer(datagram: &[u8]) -> Option<(KeyId, u32)> {
    const ENCRYPTED: u32 = 1 << 31;
    let (rest, key) = last_word(datagram).map(|(rest, key)| (rest, KeyId(key)))?;
    let index = last_word(rest)?.1.checked_sub(ENCRYPTED)?;
    let is_clear = rtcp::packets(datagram).map(|packet| packet.body.len() + 4).sum::<usize>() == datagram.len();
    (!is_clear && (key.is_for(Purpose::Client) || key.is_for(Purpose::Servers))).then_some((key, index))
}

/// A title and its details, or nothing for a datagram that is not worth showing.
fn describe_rtcp(datagram: &[u8], shows_reports: bool) -> Vec<String> {
    if let Some((key, index)) = srtcp_trailer(datagram) {
        let is_control = datagram.get(1) == Some(&rtcp::APPLICATION);
        let what = if is_control { "control message" } else { "report" };
        return Vec::from_iter(
            (is_control || shows_reports).then(|| format!("SRTCP {what}, encrypted under key {key}, index {index}")),
        );
    }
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
