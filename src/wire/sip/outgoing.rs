//! A message that we have written, with the positions of its identifiers. The tracer reads the identifiers at those
//! positions, so nobody needs to parse our own output.

use std::fmt::Display;
use std::net::SocketAddr;
use std::ops::Range;

use bytes::Bytes;

use super::write::push_header;
use super::{Content, Header, Message, MessageSummary, Method, Status, Via, parse_ip};
use crate::wire::text::before;

/// The bytes of a request or a response that is ready to be sent.
#[derive(Clone, Debug)]
pub struct OutgoingMessage {
    pub bytes: Bytes,
    method: Method,
    status: Option<Status>,
    call_id: Range<u32>,
    local_tag: Option<Range<u32>>,
}

/// The headers that identify a message: Via, From, To, Call-ID, CSeq and the like.
#[derive(Clone, Debug)]
pub struct Head {
    lines: String,
    method: Method,
    call_id: Range<u32>,
    local_tag: Option<Range<u32>>,
}

impl OutgoingMessage {
    pub fn status(&self) -> Option<Status> {
        self.status
    }

    pub fn summary(&self) -> MessageSummary<'_> {
        let text =
            |at: &Range<u32>| str::from_utf8(&self.bytes[at.start as usize..at.end as usize]).unwrap_or_default();
        let Self { method, status, .. } = *self;
        MessageSummary { method, status, call_id: text(&self.call_id), local_tag: self.local_tag.as_ref().map(text) }
    }
}

impl Head {
    pub fn new(method: Method) -> Self {
        Self { lines: String::with_capacity(384), method, call_id: 0..0, local_tag: None }
    }

    /// The headers that every response copies from its request (RFC 3261 8.2.6.2). `tag` is added to To, unless the
    /// request has a To tag already.
    pub fn of_response(request: &Message, source: SocketAddr, tag: &str) -> Self {
        let mut head = Self::new(request.method());
        for (position, value) in request.list(Header::Via).enumerate() {
            match (position == 0).then(|| Via::parse(value)).flatten() {
                Some(via) => head.push(Header::Via, with_received(via, source)),
                None => head.push(Header::Via, value),
            }
        }
        for name in [Header::From, Header::To, Header::CallId, Header::CSeq] {
            let Some(value) = request.header(name) else { continue };
            match (name, request.tag_of_to()) {
                (Header::To, Some(tag)) => head.push_local_address(name, value, tag),
                (Header::To, None) => head.push_local_address(name, format_args!("{value};tag={tag}"), tag),
                (Header::CallId, _) => head.push_call_id(value),
                _ => head.push(name, value),
            }
        }
        head
    }

    pub fn push(&mut self, name: Header, value: impl Display) {
        push_header(&mut self.lines, name, value);
    }

    pub fn push_call_id(&mut self, call_id: &str) {
        self.push(Header::CallId, call_id);
        self.call_id = self.last_position_of(call_id).unwrap_or_default();
    }

    /// Adds the From of a request or the To of a response. `value` contains `tag`.
    pub fn push_local_address(&mut self, name: Header, value: impl Display, tag: &str) {
        self.push(name, value);
        self.local_tag = self.last_position_of(tag);
    }

    pub fn write_request(&self, request_uri: &str, content: &Content) -> OutgoingMessage {
        self.write(&[self.method.as_str(), " ", request_uri, " SIP/2.0\r\n", &self.lines], None, content)
    }

    pub fn write_response(&self, status: Status, content: &Content) -> OutgoingMessage {
        self.write(
            &["SIP/2.0 ", &status.0.to_string(), " ", status.phrase(), "\r\n", &self.lines],
            Some(status),
            content,
        )
    }

    /// `head` has the pieces of the start line, and then `self.lines`.
    fn write(&self, head: &[&str], status: Option<Status>, content: &Content) -> OutgoingMessage {
        let offset = (head.iter().map(|piece| piece.len()).sum::<usize>() - self.lines.len()) as u32;
        let shifted = |at: &Range<u32>| at.start + offset..at.end + offset;
        let (call_id, local_tag) = (shifted(&self.call_id), self.local_tag.as_ref().map(shifted));
        OutgoingMessage { bytes: content.to_message(head), method: self.method, status, call_id, local_tag }
    }

    /// `text` nearly always ends the last line, and that case needs no search.
    fn last_position_of(&self, text: &str) -> Option<Range<u32>> {
        let lines = self.lines.trim_ascii_end();
        let start = lines.strip_suffix(text).map(str::len).or_else(|| lines.rfind(text))?;
        Some(start as u32..(start + text.len()) as u32)
    }
}

/// The top Via with `received` and `rport`, which tell the sender where its request came from (RFC 3261 18.2.1, RFC
/// 3581).
fn with_received(via: Via<'_>, source: SocketAddr) -> impl Display {
    std::fmt::from_fn(move |f| {
        f.write_str(via.sent)?;
        let wants_port = via.parameters.get("rport").is_some();
        for item in via.parameters.items() {
            let name = before(item, b'=').trim_ascii();
            if !name.eq_ignore_ascii_case("rport") && !name.eq_ignore_ascii_case("received") {
                f.write_str(";")?;
                f.write_str(item)?;
            }
        }
        if wants_port || parse_ip(via.host) != Some(source.ip()) {
            write!(f, ";received={}", source.ip())?;
        }
        if wants_port {
            write!(f, ";rport={}", source.port())?;
        }
        Ok(())
    })
}
