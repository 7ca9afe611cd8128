//! Overwrites the credentials and keys in a copy of a SIP message.
//!
//! Every octet stays in its place, so Content-Length and multipart boundaries remain valid. The code works on the
//! octets and not on a parsed message, so it also covers a `message/sip` body and a malformed body.

use std::ops::Range;

use memchr::{memchr, memmem};

const MASK: u8 = b'x';
/// The authentication headers (RFC 3261 20). The challenges are included, since an IMS AKA challenge carries the keys
/// `ck` and `ik` (TS 24.229 7.2A.1).
const AUTHENTICATION_HEADERS: [&[u8]; 6] = [
    b"authorization",
    b"proxy-authorization",
    b"authentication-info",
    b"proxy-authentication-info",
    b"www-authenticate",
    b"proxy-authenticate",
];
/// The parameters that an operator needs to follow a registration. Every other parameter is overwritten.
const PUBLIC_PARAMETERS: [&[u8]; 8] =
    [b"username", b"realm", b"uri", b"algorithm", b"qop", b"nc", b"stale", b"integrity-protected"];
/// The SDP lines of RFC 4567, RFC 4568 and RFC 8866 5.12, each with the separator after which the key begins.
const KEY_LINES: [(&[u8], u8); 3] = [(b"a=key-mgmt:", b' '), (b"a=crypto:", b' '), (b"k=", b':')];
const MIKEY: &[u8] = b"application/mikey";
/// The end of the names `mcptt-access-token` and `mcvideo-access-token`.
const TOKEN_ELEMENT: &[u8] = b"access-token";

pub fn without_credentials(message: &[u8]) -> Vec<u8> {
    let (mut copy, mut start, mut masked_to) = (message.to_vec(), 0, 0);
    while start < message.len() {
        let end = end_of_field(message, start);
        let line = &message[start..end];
        if let Some((prefix, separator)) = KEY_LINES.iter().find(|(prefix, _)| starts_with(line, prefix)) {
            let key = memchr(*separator, line).map_or(prefix.len(), |at| at + 1);
            mask_text(&mut copy[start + key..end]);
        } else if let Some(colon) = memchr(b':', line) {
            let (name, value) = (line[..colon].trim_ascii(), &line[colon + 1..]);
            if is_among(name, &AUTHENTICATION_HEADERS) {
                mask_parameters(&mut copy[start + colon + 1..end]);
            } else if is_among(name, &[b"content-type", b"c"])
                && starts_with(value.trim_ascii(), MIKEY)
                && end > masked_to
            {
                let content = content_after(message, end);
                masked_to = content.end;
                copy[content].fill(MASK);
            }
        }
        start = end;
    }
    mask_tokens(&mut copy);
    copy
}

/// The end of the line at `start`, including its continuation lines (RFC 3261 7.3.1).
fn end_of_field(message: &[u8], start: usize) -> usize {
    let mut ends = memchr::memchr_iter(b'\n', &message[start..]).map(|at| start + at + 1);
    ends.find(|end| !matches!(message.get(*end), Some(b' ' | b'\t'))).unwrap_or(message.len())
}

/// The content that belongs to a header: from the next empty line to the next boundary, or to the end.
fn content_after(message: &[u8], end_of_header: usize) -> Range<usize> {
    let mut start = end_of_header;
    for line in message[end_of_header..].split_inclusive(|octet| *octet == b'\n') {
        start += line.len();
        if line.trim_ascii().is_empty() {
            break;
        }
    }
    let content = &message[start..];
    let before_boundary = memmem::find(content, b"\n--").map(|at| &content[..at]);
    start..start + before_boundary.map_or(content, |part| part.strip_suffix(b"\r").unwrap_or(part)).len()
}

/// Overwrites the secret values in an authentication header. The scheme and the parameter names are kept. A token
/// without a name, as after `Bearer`, is overwritten whole.
fn mask_parameters(value: &mut [u8]) {
    let start = value.len() - value.trim_ascii_start().len();
    let word = value[start..].iter().take_while(|octet| octet.is_ascii_alphabetic()).count();
    let has_scheme = matches!(value.get(start + word), Some(b' ' | b'\t' | b'\r' | b'\n'))
        && is_among(&value[start..start + word], &[b"digest", b"bearer", b"basic"]);
    let mut is_quoted = false;
    let parameters = value[if has_scheme { start + word } else { start }..].split_mut(|octet| {
        is_quoted ^= *octet == b'"';
        *octet == b',' && !is_quoted
    });
    for parameter in parameters {
        // An equals sign that pads base64 does not separate a name from a value.
        let is_assignment = |at: &usize| !matches!(parameter[at + 1..].trim_ascii().first(), None | Some(b'='));
        let is_public = |at| is_among(parameter[..at].trim_ascii(), &PUBLIC_PARAMETERS);
        match memchr(b'=', parameter).filter(is_assignment) {
            Some(at) if is_public(at) && is_one_value(&parameter[at + 1..]) => {}
            Some(at) => mask_text(&mut parameter[at + 1..]),
            None => mask_text(parameter),
        }
    }
}

/// Whether `value` is one token or one quoted string. After an escaped or a missing quote, a value may contain the
/// parameters that follow.
fn is_one_value(value: &[u8]) -> bool {
    match value.trim_ascii() {
        [b'"', quoted @ .., b'"'] => !quoted.contains(&b'"'),
        token => !token.iter().any(|octet| b"\"=".contains(octet)),
    }
}

/// Overwrites all the text within an access token's element, whether the text is the token or its ciphertext.
fn mask_tokens(message: &mut [u8]) {
    if memmem::find(message, TOKEN_ELEMENT).is_none() {
        return;
    }
    let (mut at, mut is_in_token) = (0, false);
    while at < message.len() {
        let rest = &mut message[at..];
        at += if rest.starts_with(b"<![CDATA[") {
            let end = memmem::find(rest, b"]]>").unwrap_or(rest.len());
            if is_in_token {
                mask_text(&mut rest[b"<![CDATA[".len()..end]);
            }
            end
        } else if rest[0] == b'<' {
            let end = memchr::memchr2(b'<', b'>', &rest[1..]).map_or(rest.len(), |end| end + 1);
            let name = rest[..end].split(u8::is_ascii_whitespace).next().unwrap_or_default();
            if name.ends_with(TOKEN_ELEMENT) && rest[end - 1] != b'/' {
                is_in_token = rest[1] != b'/';
            }
            end
        } else {
            let end = memchr(b'<', rest).unwrap_or(rest.len());
            let markup = rest.iter().take(3).take_while(|octet| b"]>".contains(octet)).count();
            if is_in_token {
                mask_text(&mut rest[markup..end]);
            }
            end
        };
    }
}

fn mask_text(text: &mut [u8]) {
    text.iter_mut().filter(|octet| !octet.is_ascii_whitespace() && **octet != b'"').for_each(|octet| *octet = MASK);
}

fn starts_with(text: &[u8], prefix: &[u8]) -> bool {
    text.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

fn is_among(name: &[u8], names: &[&[u8]]) -> bool {
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}
