//! `callout decode`: prints a capture, SIP messages or control packets in a readable form.

mod control;
mod keys;
mod sip;
mod text;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use self::control::describe_rtcp;
use self::keys::Decryptor;
use super::capture::{self, Packet};
use super::{CommandResult, file_error, load_config, print_indented, print_line};
use crate::config::KeyCheck;
use crate::transport::clock;
use crate::wire::Ssrc;
use crate::wire::rtp::{self, PacketClass, RtpHeader};
use crate::wire::sip::{MalformedMessage, Message, ParseError};

#[derive(clap::Args)]
pub struct Arguments {
    /// A pcap or pcapng capture, SIP messages as text, or control packets in hex; - for standard input
    file: PathBuf,
    /// Prints every RTP packet and RTCP report too, not only a summary of each stream
    #[arg(long)]
    all: bool,
    /// Decrypts the XML and control packets in a capture with the keys of this server configuration. The capture must
    /// include the clients' log-ons
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Like --config, but with the keys of the built-in lab
    #[arg(long, conflicts_with = "config")]
    lab: bool,
}

pub fn run(Arguments { file, all, config, lab }: &Arguments) -> CommandResult {
    let input: Box<dyn Read> = match file.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(File::open(file).map_err(file_error(file))?),
    };
    let mut input = BufReader::new(input);
    if !capture::is_capture(input.fill_buf().map_err(file_error(file))?) {
        let mut bytes = Vec::new();
        input.read_to_end(&mut bytes).map_err(file_error(file))?;
        text::decode(&bytes).map_err(file_error(file))?;
        return Ok(ExitCode::SUCCESS);
    }
    let config = (*lab || config.is_some()).then(|| load_config(config.as_deref(), KeyCheck::At(clock::unix_time())));
    let decryptor = config.transpose()?.map(Decryptor::new).unwrap_or_default();
    let mut printer = Printer { decryptor, shows_all: *all, streams: BTreeMap::new(), others: 0 };
    let outcome = capture::read(input, |packet| printer.print(&packet));
    printer.summarise();
    outcome.map(|()| ExitCode::SUCCESS).map_err(file_error(file))
}

/// A printer of the packets in a capture, which also counts them for the summary.
struct Printer {
    decryptor: Decryptor,
    shows_all: bool,
    /// The RTP streams, by source, destination, SSRC and payload type.
    streams: BTreeMap<(SocketAddr, SocketAddr, Ssrc, u8), StreamTotals>,
    /// The number of packets that are neither SIP, RTP nor RTCP.
    others: usize,
}

#[derive(Default)]
struct StreamTotals {
    packets: usize,
    payload_bytes: usize,
}

impl Printer {
    fn print(&mut self, Packet { time, transport, source, destination, bytes }: &Packet) {
        let description = match (rtp::classify(bytes), RtpHeader::parse(bytes)) {
            (PacketClass::Rtcp, _) => {
                describe_rtcp(self.decryptor.decrypt_srtcp(bytes).as_deref().unwrap_or(bytes), self.shows_all)
            }
            (PacketClass::Media(_) | PacketClass::KeepAlive, Some((header, payload))) => {
                let RtpHeader { ssrc, payload_type, sequence, timestamp, marker } = header;
                let totals = self.streams.entry((*source, *destination, ssrc, payload_type)).or_default();
                totals.packets += 1;
                totals.payload_bytes += payload.len();
                let marker = if marker { ", marker" } else { "" };
                let line = format!("RTP {ssrc}, type {payload_type}, number {sequence}, timestamp {timestamp}{marker}");
                if self.shows_all || totals.packets == 1 { vec![line] } else { Vec::new() }
            }
            _ => match Message::parse(bytes.clone()) {
                Ok(message) => {
                    let decrypted = self.decryptor.decrypt_bodies(&message).transpose();
                    let mut lines = sip::describe(decrypted.as_ref().ok().and_then(Option::as_ref).unwrap_or(&message));
                    lines.extend(decrypted.err().map(|error| format!("= It cannot be opened: {error}")));
                    lines
                }
                Err(MalformedMessage { error: ParseError::StartLine, .. }) => return self.others += 1,
                Err(MalformedMessage { error: fault, .. }) => {
                    let text = String::from_utf8_lossy(bytes);
                    [format!("Malformed SIP: {fault}")].into_iter().chain(text.lines().map(str::to_owned)).collect()
                }
            },
        };
        if let Some((title, details)) = description.split_first() {
            print_line(format_args!("{:10.6}  {source} > {destination} {transport}  {title}", time.as_secs_f64()));
            print_indented(details);
        }
    }

    fn summarise(&self) {
        for ((source, destination, ssrc, payload_type), totals) in &self.streams {
            let totals = format_args!("{} packets, {} bytes", totals.packets, totals.payload_bytes);
            print_line(format_args!("RTP {ssrc}, type {payload_type}, {source} > {destination}: {totals}"));
        }
        if self.others > 0 {
            print_line(format_args!("{} packets were neither SIP, RTP nor RTCP", self.others));
        }
    }
}
