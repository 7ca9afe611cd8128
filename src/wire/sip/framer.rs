//! Splits a byte stream into SIP messages and keep-alives (RFC 3261 18.3, RFC 5626 3.5.1).

use bytes::{Buf, Bytes, BytesMut};

use super::message::end_of_head;
use super::{Header, MAX_MESSAGE_SIZE, MalformedMessage, Message, ParseError};
use crate::wire::text::split_once;

/// One item from the stream.
#[derive(Debug, PartialEq, Eq)]
pub enum Framed {
    Message(Bytes),
    /// A double CRLF, which asks for one CRLF back.
    Ping,
    /// The single CRLF that responds to our ping.
    Pong,
}

pub const PING: &[u8] = b"\r\n\r\n";
pub const PONG: &[u8] = b"\r\n";

/// The stream cannot be read any further, since the next message's start is unknown.
#[derive(Debug)]
pub struct FramingError(pub MalformedMessage);

/// The receive buffer of one connection, from which whole messages are taken.
#[derive(Default)]
pub struct Framer {
    buffer: BytesMut,
    /// The offset up to which the buffer is known to hold no empty line. A message that arrives in tiny pieces
    /// therefore costs only linear time.
    searched: usize,
    /// The size of the message at the front, once its head is complete.
    size: Option<usize>,
    /// The number of line ends since the last message or ping.
    line_ends: u8,
    awaits_pong: bool,
}

impl Framer {
    /// The buffer to which received bytes are to be appended.
    pub fn buffer(&mut self) -> &mut BytesMut {
        &mut self.buffer
    }

    /// Records that the next CRLF is a pong. Otherwise two pongs would be mistaken for a ping.
    pub fn record_ping_sent(&mut self) {
        self.awaits_pong = true;
    }

    pub fn is_within_message(&self) -> bool {
        !self.buffer.is_empty()
    }

    pub fn poll(&mut self) -> Result<Option<Framed>, FramingError> {
        while let Some(&octet @ (b'\r' | b'\n')) = self.buffer.first() {
            self.buffer.advance(1);
            if octet == b'\n' && std::mem::take(&mut self.awaits_pong) {
                return Ok(Some(Framed::Pong));
            }
            self.line_ends += u8::from(octet == b'\n');
            if self.line_ends == 2 {
                self.line_ends = 0;
                return Ok(Some(Framed::Ping));
            }
        }
        if self.size.is_none() {
            self.size = self.message_size()?;
        }
        let Some(size) = self.size.take_if(|size| *size <= self.buffer.len()) else {
            return Ok(None);
        };
        (self.searched, self.line_ends) = (0, 0);
        Ok(Some(Framed::Message(self.buffer.split_to(size).freeze())))
    }

    fn message_size(&mut self) -> Result<Option<usize>, FramingError> {
        let Some(end) = end_of_head(&self.buffer[self.searched..]) else {
            self.searched = self.buffer.len().saturating_sub(2);
            let fits = self.buffer.len() <= MAX_MESSAGE_SIZE;
            return if fits { Ok(None) } else { Err(self.fail(ParseError::TooLarge)) };
        };
        let head = &self.buffer[..self.searched + end];
        match content_length(head).map(|length| length.saturating_add(head.len())) {
            Ok(size) if size <= MAX_MESSAGE_SIZE => Ok(Some(size)),
            Ok(_) => Err(self.fail(ParseError::TooLarge)),
            Err(error) => Err(self.fail(error)),
        }
    }

    fn fail(&mut self, error: ParseError) -> FramingError {
        FramingError(match Message::parse(self.buffer.split().freeze()) {
            Ok(message) => message.into_malformed(error),
            Err(malformed) => MalformedMessage { error, ..malformed },
        })
    }
}

/// The Content-Length in a message's head. A message without that header has no body.
fn content_length(head: &[u8]) -> Result<usize, ParseError> {
    let head = String::from_utf8_lossy(head);
    let mut found = None;
    let mut lines = head.lines().skip(1);
    while let Some(line) = lines.next() {
        let Some((name, value)) = split_once(line, b':') else { continue };
        if Header::parse(name.trim_ascii_end()) != Header::ContentLength {
            continue;
        }
        let folded = value.trim_ascii().is_empty();
        let value = if folded { lines.next().unwrap_or_default() } else { value };
        let length = value.trim_ascii().parse().map_err(|_| ParseError::Invalid(Header::ContentLength))?;
        if found.replace(length).is_some_and(|earlier| earlier != length) {
            return Err(ParseError::Repeated(Header::ContentLength));
        }
    }
    Ok(found.unwrap_or(0))
}
