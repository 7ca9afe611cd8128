//! Writing SIP messages.

use std::fmt::{Display, Write};

use bytes::Bytes;

use super::{Header, Message};
use crate::wire::multipart::{self, Part};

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
    pub fn from_header_lines(headers: String) -> Self {
        Self { headers, parts: Vec::new() }
    }

    pub fn header_lines(&self) -> &str {
        &self.headers
    }

    pub fn header(mut self, name: Header, value: impl Display) -> Self {
        if self.headers.capacity() == 0 {
            self.headers.reserve(512);
        }
        push_header(&mut self.headers, name, value);
        self
    }

    /// Adds one header line for each value, and so no line for `None`.
    pub fn headers(self, name: Header, values: impl IntoIterator<Item: Display>) -> Self {
        values.into_iter().fold(self, |content, value| content.header(name, value))
    }

    /// Copies every line called `name` from `message`.
    pub fn copy_header(self, name: Header, message: &Message) -> Self {
        self.headers(name, message.headers(name))
    }

    pub fn parts(mut self, parts: impl IntoIterator<Item = Part>) -> Self {
        self.parts.extend(parts);
        self
    }

    pub fn value_of(&self, name: Header) -> Option<&str> {
        self.headers.lines().find_map(|line| line.strip_prefix(name.as_str())?.strip_prefix(": "))
    }

    pub fn bodies(&self) -> &[Part] {
        &self.parts
    }

    pub fn with_bodies(&self, parts: Vec<Part>) -> Self {
        Self { headers: self.headers.clone(), parts }
    }

    /// A copy in which each header's value is replaced by the result of `change`.
    pub fn map_header_values(&self, change: impl Fn(Header, &str) -> String) -> Self {
        let lines = self.headers.lines().filter_map(|line| line.split_once(": "));
        let headers = lines.map(|(name, value)| (Header::parse(name), value));
        let changed = headers.fold(Self::new(), |content, (name, value)| content.header(name, change(name, value)));
        changed.parts(self.parts.clone())
    }

    /// Appends the headers and bodies of `other`.
    pub fn merge(mut self, other: Self) -> Self {
        self.headers.push_str(&other.headers);
        self.parts(other.parts)
    }

    /// Puts a body before the others. SDP must be the first body (TS 24.281 6.5).
    pub fn prepend_part(mut self, part: Part) -> Self {
        self.parts.insert(0, part);
        self
    }

    /// Writes the whole message. `head` has the pieces of the start line and of the identifying headers.
    pub fn to_message(&self, head: &[&str]) -> Bytes {
        let body = multipart::join(&self.parts);
        let length = body.as_ref().map_or(0, |body| body.content.len());
        let head_size: usize = head.iter().map(|piece| piece.len()).sum();
        let content_headers_size = if body.is_some() { 96 } else { 24 };
        let mut text = String::with_capacity(head_size + self.headers.len() + content_headers_size + length);
        text.extend(head.iter().copied());
        text.push_str(&self.headers);
        if let Some(body) = &body {
            push_header(&mut text, Header::ContentType, &body.content_type);
            text.push_str(&body.other_headers);
        }
        push_header(&mut text, Header::ContentLength, length);
        text.push_str("\r\n");
        let mut bytes = text.into_bytes();
        bytes.extend_from_slice(body.as_ref().map_or(&[], |body| &body.content));
        bytes.into()
    }
}

/// Appends a header line. Line breaks in the value become spaces, so that the value cannot inject a header.
pub(super) fn push_header(lines: &mut String, name: Header, value: impl Display) {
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
