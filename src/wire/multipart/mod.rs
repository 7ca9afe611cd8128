//! Splits and joins message bodies, which come alone or as `multipart/mixed` (RFC 2046 5.1, RFC 5621). The content of a
//! part is never changed.

mod part;

use std::hash::{DefaultHasher, Hash, Hasher};

use bytes::Bytes;
use memchr::memmem;

pub use self::part::Part;
use super::sip::{Header, Message, Parameters, end_of_head, unfold};
use crate::wire::text::{lines, split_once};

pub const MULTIPART: &str = "multipart/mixed";
pub const MAX_PARTS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MultipartError {
    #[error("the body has no Content-Type")]
    NoContentType,
    #[error("the multipart Content-Type has no boundary")]
    NoBoundary,
    #[error("the multipart body lacks its closing boundary")]
    Unterminated,
    #[error("the body has more than {MAX_PARTS} parts")]
    TooManyParts,
}

/// The bodies of a message: none, one, or the parts of a multipart.
pub fn parts_of(message: &Message) -> Result<Vec<Part>, MultipartError> {
    if let Some(parts) = message.replaced_bodies() {
        return Ok(parts.to_vec());
    }
    if message.body().is_empty() {
        return Ok(Vec::new());
    }
    let content_type = message.header(Header::ContentType).ok_or(MultipartError::NoContentType)?;
    parts_in(content_type, message.body())
}

pub fn parts_in(content_type: &str, body: &Bytes) -> Result<Vec<Part>, MultipartError> {
    let (media_type, parameters) = Parameters::split_off(content_type);
    if !media_type.eq_ignore_ascii_case(MULTIPART) {
        return Ok(vec![Part { content_type: content_type.to_owned().into(), ..Part::new("", body.clone()) }]);
    }
    let boundary = parameters.get("boundary").filter(|boundary| !boundary.is_empty());
    split(body, boundary.ok_or(MultipartError::NoBoundary)?)
}

/// Removes all parts that are `wanted`, and returns the first of them.
pub fn remove_part(parts: &mut Vec<Part>, wanted: impl Fn(&Part) -> bool) -> Option<Part> {
    parts.extract_if(.., |part| wanted(part)).reduce(|first, _| first)
}

fn split(body: &Bytes, boundary: &str) -> Result<Vec<Part>, MultipartError> {
    let delimiter = ["--", boundary].concat();
    let mut parts = Vec::with_capacity(3);
    let mut part_start = None;
    for at in memmem::find_iter(body, &delimiter) {
        let line_break = match body[..at] {
            [.., b'\r', b'\n'] => 2,
            [.., b'\n'] => 1,
            [] => 0,
            _ => continue,
        };
        let after = &body[at + delimiter.len()..];
        let line = &after[..memchr::memchr(b'\n', after).map_or(after.len(), |end| end + 1)];
        let closes = line.trim_ascii() == b"--";
        if !closes && !line.trim_ascii().is_empty() {
            continue;
        }
        if let Some(start) = part_start {
            if parts.len() == MAX_PARTS {
                return Err(MultipartError::TooManyParts);
            }
            parts.push(parse_part(body.slice(start..(at - line_break).max(start))));
        }
        if closes {
            return Ok(parts);
        }
        part_start = Some(at + delimiter.len() + line.len());
    }
    Err(MultipartError::Unterminated)
}

fn parse_part(bytes: Bytes) -> Part {
    let content_start = match bytes[..] {
        [b'\r', b'\n', ..] => 2,
        [b'\n', ..] => 1,
        _ => end_of_head(&bytes).unwrap_or(bytes.len()),
    };
    let mut part = Part::new("text/plain", bytes.slice(content_start..));
    for line in lines(&unfold(&bytes[..content_start])) {
        let Some((name, value)) = split_once(line, b':') else { continue };
        let name = name.trim_ascii();
        match Header::parse(name) {
            Header::ContentType => part.content_type = value.trim_ascii().to_owned().into(),
            // The boundary decides where a part ends.
            Header::ContentLength => {}
            // Only Content- headers have a meaning in a part (RFC 2046 5.1). Other headers are dropped, because the
            // headers of a part that is sent alone become SIP headers.
            _ if name.get(..8).is_some_and(|start| start.eq_ignore_ascii_case("Content-")) => {
                part.other_headers.to_mut().extend([line, "\r\n"]);
            }
            _ => {}
        }
    }
    part
}

/// Joins the parts into one body. A single part is sent as it is, without multipart.
pub fn join(parts: &[Part]) -> Option<Part> {
    if parts.len() < 2 {
        return parts.first().cloned();
    }
    let boundary = boundary_for(parts);
    let mut body = Vec::with_capacity(parts.iter().map(|part| part.content.len() + 128).sum());
    for part in parts {
        let head = ["--", &boundary, "\r\nContent-Type: ", &part.content_type, "\r\n"];
        for text in head.into_iter().chain([&*part.other_headers, "\r\n"]) {
            body.extend_from_slice(text.as_bytes());
        }
        body.extend_from_slice(&part.content);
        body.extend_from_slice(b"\r\n");
    }
    body.extend_from_slice(format!("--{boundary}--\r\n").as_bytes());
    let content_type = format!("{MULTIPART};boundary={boundary}").into();
    Some(Part { content_type, ..Part::new("", body) })
}

fn boundary_for(parts: &[Part]) -> String {
    let mut boundary = String::from("mc-boundary");
    while parts.iter().any(|part| memmem::find(&part.content, boundary.as_bytes()).is_some()) {
        // The boundary is derived from the content, so a sender cannot put all our candidates into the content.
        let mut hasher = DefaultHasher::new();
        boundary.hash(&mut hasher);
        parts.iter().for_each(|part| part.content.hash(&mut hasher));
        boundary = format!("mc-{:016x}", hasher.finish());
    }
    boundary
}
