//! The little of a message that tells what it is and which call it belongs to.

use super::{Message, Method, NameAddr, Status};
use crate::wire::text::{cut, find};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Glance<'a> {
    pub method: Method,
    /// `None` for a request.
    pub status: Option<Status>,
    pub call_id: &'a str,
    /// The tag that the server has given its end of the dialog, if the message is within one.
    pub own_tag: Option<&'a str>,
}

impl<'a> Glance<'a> {
    pub fn of_received(message: &'a Message) -> Self {
        let (method, status, call_id) = (message.method(), message.status(), message.call_id());
        let own_tag = if status.is_none() { message.tag_of_to() } else { Some(message.tag_of_from()) };
        Self { method, status, call_id, own_tag }
    }

    /// It relies on how we write: long header names, and CSeq last of these.
    pub fn of_sent(bytes: &'a [u8]) -> Option<Self> {
        let text = |octets| str::from_utf8(octets).ok().map(str::trim_ascii);
        let status = bytes.strip_prefix(b"SIP/2.0 ").and_then(|rest| text(rest.get(..3)?)?.parse().ok()).map(Status);
        let own_header: &[u8] = if status.is_some() { b"To: " } else { b"From: " };
        let (mut rest, mut own_tag, mut call_id) = (bytes, None, None);
        while let Some(end) = find(rest, b'\n') {
            let line = &rest[..end];
            rest = &rest[end + 1..];
            if let Some(value) = line.strip_prefix(own_header) {
                own_tag = NameAddr::parse(text(value)?).and_then(|address| address.tag());
            } else if let Some(value) = line.strip_prefix(b"Call-ID: ") {
                call_id = text(value);
            } else if let Some(value) = line.strip_prefix(b"CSeq: ") {
                let method = Method::parse(cut(text(value)?, b' ')?.1.trim_ascii());
                return Some(Self { method, status, call_id: call_id?, own_tag });
            }
        }
        None
    }
}
