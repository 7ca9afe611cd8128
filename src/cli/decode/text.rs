//! Decodes input that is not a capture: SIP messages that were saved or pasted, and control packets in hex.

use bytes::Bytes;

use super::control::describe_rtcp;
use super::sip;
use crate::cli::{Failure, print_indented, print_line};
use crate::config;
use crate::wire::rtp::{self, PacketClass};
use crate::wire::sip::{Header, Message, ParseError, end_of_head};

const NOT_UNDERSTOOD: &str = "it is not a pcap or pcapng capture, a SIP message, or a control packet in hex";

pub fn decode(bytes: &[u8]) -> Result<(), Failure> {
    let text = config::decode(bytes);
    let packet = text.as_deref().ok().and_then(from_hex).unwrap_or_else(|| bytes.to_vec());
    let shows_reports = true;
    let descriptions = match (rtp::classify(&packet), exact_messages(bytes), text) {
        (PacketClass::Rtcp, ..) => vec![describe_rtcp(&packet, shows_reports)],
        (_, Some(messages), _) => messages.iter().map(sip::describe).collect(),
        (_, None, Ok(text)) => pasted_messages(&text)?.iter().map(sip::describe).collect(),
        (_, None, Err(error)) => return Err(format!("{NOT_UNDERSTOOD}: {error}").into()),
    };
    let mut descriptions = descriptions.iter().filter_map(|lines| lines.split_first()).peekable();
    descriptions.peek().ok_or(NOT_UNDERSTOOD)?;
    for (title, details) in descriptions {
        print_line(title);
        print_indented(details);
    }
    Ok(())
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    hex::decode(text.replace("0x", "").replace([' ', '\t', '\r', '\n', ':', ','], "")).ok()
}

/// Parses consecutive messages that are exactly as they were on the wire, with a correct Content-Length.
fn exact_messages(bytes: &[u8]) -> Option<Vec<Message>> {
    let mut rest = Bytes::copy_from_slice(bytes.trim_ascii_start());
    let mut messages = Vec::new();
    while !rest.is_empty() {
        let message = Message::parse(rest.clone()).ok()?;
        message.header(Header::ContentLength)?;
        let end = end_of_head(&rest).unwrap_or(rest.len()) + message.body().len();
        rest = rest.slice_ref(rest[end..].trim_ascii_start());
        messages.push(message);
    }
    Some(messages)
}

/// Parses messages that an editor has saved. An editor changes the line endings, which can make Content-Length wrong.
/// In that case a message ends where the next start line begins.
fn pasted_messages(text: &str) -> Result<Vec<Message>, Failure> {
    if let Some(messages) = exact_messages(text.replace("\r\n", "\n").replace('\n', "\r\n").as_bytes()) {
        return Ok(messages);
    }
    let is_start = |line: &str| line.starts_with("SIP/2.0 ") || line.trim_end().ends_with(" SIP/2.0");
    let is_length =
        |line: &str| line.split_once(':').is_some_and(|(name, _)| Header::parse(name.trim()) == Header::ContentLength);
    let mut messages: Vec<String> = Vec::new();
    for line in text.lines().filter(|line| !is_length(line)) {
        if is_start(line) {
            messages.push(String::new());
        }
        if let Some(message) = messages.last_mut() {
            message.extend([line, "\r\n"]);
        }
    }
    let parse = |(number, message): (usize, String)| {
        Message::parse(format!("{}\r\n", message.trim_end()).into()).map_err(|malformed| match malformed.error {
            ParseError::StartLine => NOT_UNDERSTOOD.into(),
            fault => format!("in SIP message {number}, {fault}").into(),
        })
    };
    (1..).zip(messages).map(parse).collect()
}
