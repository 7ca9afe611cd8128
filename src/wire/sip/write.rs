//! Writing SIP messages.

use std::fmt::{Display, Write};
use std::net::SocketAddr;

use bytes::Bytes;

use super::uri::parse_ip;
use super::{Message, Name, Status, Via};
use crate::wire::address::Written;
use crate::wire::multipart::{self, Part};
use crate::wire::text::before;

/// The headers and bodies that a procedure puts into an outgoing message. The headers that identify the transaction and
/// the dialog are added when the message is sent.
#[derive(Clone, Debug, Default)]
pub struct Content {
    headers: String,
    parts: Vec<Part>,
}

impl Content {
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes content from the text that [`Self::header_lines`] has returned.
    pub fn of_lines(headers: String) -> Self {
        Self { headers, parts: Vec::new() }
    }

    pub fn header_lines(&self) -> &str {
        &self.headers
    }

    pub fn header(mut self, name: Name, value: impl Display) -> Self {
        if self.headers.capacity() == 0 {
            self.headers.reserve(512);
        }
        push_header(&mut self.headers, name, value);
        self
    }

    /// Adds one header line for each value, and so no line for `None`.
    pub fn headers(self, name: Name, values: impl IntoIterator<Item: Display>) -> Self {
        values.into_iter().fold(self, |content, value| content.header(name, value))
    }

    /// Copies every line called `name` from `message`.
    pub fn copy(self, name: Name, message: &Message) -> Self {
        self.headers(name, message.headers(name))
    }

    pub fn parts(mut self, parts: impl IntoIterator<Item = Part>) -> Self {
        self.parts.extend(parts);
        self
    }

    pub fn value_of(&self, name: Name) -> Option<&str> {
        self.headers.lines().find_map(|line| line.strip_prefix(name.as_str())?.strip_prefix(": "))
    }

    pub fn bodies(&self) -> &[Part] {
        &self.parts
    }

    pub fn with_bodies(&self, parts: Vec<Part>) -> Self {
        Self { headers: self.headers.clone(), parts }
    }

    /// A copy in which each header's value is replaced by the result of `change`.
    pub fn with_values(&self, change: impl Fn(Name, &str) -> String) -> Self {
        let lines = self.headers.lines().filter_map(|line| line.split_once(": "));
        let headers = lines.map(|(name, value)| (Name::parse(name), value));
        let changed = headers.fold(Self::new(), |content, (name, value)| content.header(name, change(name, value)));
        changed.parts(self.parts.clone())
    }

    /// Appends the headers and bodies of `other`.
    pub fn merge(mut self, other: Self) -> Self {
        self.headers.push_str(&other.headers);
        self.parts(other.parts)
    }

    /// Puts a body before the others. SDP must be the first body (TS 24.281 6.5).
    pub fn first_part(mut self, part: Part) -> Self {
        self.parts.insert(0, part);
        self
    }

    /// Writes the whole message. `head` has the pieces of the start line and of the identifying headers.
    pub fn finish(&self, head: &[&str]) -> Bytes {
        let body = multipart::join(&self.parts);
        let length = body.as_ref().map_or(0, |body| body.content.len());
        let head_size: usize = head.iter().map(|piece| piece.len()).sum();
        let content_headers_size = if body.is_some() { 96 } else { 24 };
        let mut text = String::with_capacity(head_size + self.headers.len() + content_headers_size + length);
        text.extend(head.iter().copied());
        text.push_str(&self.headers);
        if let Some(body) = &body {
            push_header(&mut text, Name::ContentType, &body.content_type);
            text.push_str(&body.other_headers);
        }
        push_header(&mut text, Name::ContentLength, length);
        text.push_str("\r\n");
        let mut bytes = text.into_bytes();
        bytes.extend_from_slice(body.as_ref().map_or(&[], |body| &body.content));
        bytes.into()
    }
}

/// The headers that every response copies from its request (RFC 3261 8.2.6.2).
#[derive(Clone, Debug)]
pub struct ResponseHead(String);

impl ResponseHead {
    /// Copies the headers of `request`. `tag` is added to To, unless the request has a To tag already.
    pub fn new(request: &Message, source: SocketAddr, tag: Option<&str>) -> Self {
        let mut lines = String::with_capacity(384);
        for (position, value) in request.list(Name::Via).enumerate() {
            match (position == 0).then(|| Via::parse(value)).flatten() {
                Some(via) => push_header(&mut lines, Name::Via, with_received(via, source)),
                None => push_header(&mut lines, Name::Via, value),
            }
        }
        let tag = tag.filter(|_| request.tag_of_to().is_none());
        for name in [Name::From, Name::To, Name::CallId, Name::CSeq] {
            let Some(value) = request.header(name) else { continue };
            match tag {
                Some(tag) if name == Name::To => push_header(&mut lines, name, format_args!("{value};tag={tag}")),
                _ => push_header(&mut lines, name, value),
            }
        }
        Self(lines)
    }

    pub fn write(&self, status: Status, content: &Content) -> Bytes {
        content.finish(&["SIP/2.0 ", &status.0.to_string(), " ", status.phrase(), "\r\n", &self.0])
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
            write!(f, ";received={}", Written(source.ip()))?;
        }
        if wants_port {
            write!(f, ";rport={}", source.port())?;
        }
        Ok(())
    })
}

/// Appends a header line. Line breaks in the value become spaces, so that the value cannot inject a header.
fn push_header(lines: &mut String, name: Name, value: impl Display) {
    lines.push_str(name.as_str());
    lines.push_str(": ");
    let start = lines.len();
    // Writing to a String cannot fail.
    let _ = write!(lines, "{value}");
    if memchr::memchr2(b'\r', b'\n', &lines.as_bytes()[start..]).is_some() {
        let one_line = lines.split_off(start).replace(['\r', '\n'], " ");
        lines.push_str(&one_line);
    }
    lines.push_str("\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_repeats_the_request_and_says_where_it_came_from() {
        let request = "BYE sip:a@h SIP/2.0\r\nv: SIP/2.0/UDP h;rport;branch=b, SIP/2.0/UDP g\r\n\
            f: <sip:b@h>;tag=1\r\nt: <sip:a@h>\r\ni: x\r\nCSeq: 7 BYE\r\n\r\n";
        let request = Message::parse(request.into()).unwrap();
        let head = ResponseHead::new(&request, "192.0.2.1:9".parse().unwrap(), Some("2"));
        let content = Content::new().header(Name::Warning, "a\r\nInjected: b");
        assert_eq!(
            head.write(Status::OK, &content),
            "SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP h;branch=b;received=192.0.2.1;rport=9\r\n\
             Via: SIP/2.0/UDP g\r\nFrom: <sip:b@h>;tag=1\r\nTo: <sip:a@h>;tag=2\r\nCall-ID: x\r\n\
             CSeq: 7 BYE\r\nWarning: a  Injected: b\r\nContent-Length: 0\r\n\r\n"
        );
    }
}
