//! The grammar of header values: numbers, addresses, Via and Answer-Mode.

use std::time::Duration;

use super::parameters::{Parameters, find_unquoted, unescape_quoted};
use super::uri::split_host_port;
use crate::wire::text::split_once;

/// Parses delta-seconds. A number that is too large counts as the largest that 32 bits hold.
pub fn seconds(text: &str) -> Option<Duration> {
    let is_number = !text.is_empty() && text.bytes().all(|octet| octet.is_ascii_digit());
    is_number.then(|| Duration::from_secs(text.parse().unwrap_or(u32::MAX).into()))
}

pub fn is_token(text: &str) -> bool {
    let allowed = |octet: u8| octet.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&octet);
    !text.is_empty() && text.bytes().all(allowed)
}

/// The value of From, To, Contact, Route and their like.
#[derive(Clone, Copy, Debug)]
pub struct NameAddr<'a> {
    pub uri: &'a str,
    pub parameters: Parameters<'a>,
}

impl<'a> NameAddr<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (uri, parameters) = match find_unquoted(text, b'<') {
            Some(open) => {
                let (uri, rest) = split_once(&text[open + 1..], b'>')?;
                (uri.trim_ascii(), Parameters::split_off(rest).1)
            }
            None => Parameters::split_off(text),
        };
        (uri.contains(':') && !uri.contains('"')).then_some(Self { uri, parameters })
    }

    /// The display name in a header value, without its quotes and escapes.
    pub fn display_name(text: &str) -> Option<String> {
        let name = text[..find_unquoted(text, b'<')?].trim_ascii();
        let unquoted = name.strip_prefix('"').and_then(|name| name.strip_suffix('"')).unwrap_or(name);
        Some(unescape_quoted(unquoted)).filter(|name| !name.is_empty())
    }

    pub fn tag(&self) -> Option<&'a str> {
        self.parameters.get("tag").filter(|tag| !tag.is_empty())
    }
}

/// One value of a Via header.
#[derive(Clone, Copy, Debug)]
pub struct Via<'a> {
    /// The protocol and the sender's address: everything before the parameters.
    pub sent: &'a str,
    pub host: &'a str,
    pub port: Option<u16>,
    pub parameters: Parameters<'a>,
}

impl<'a> Via<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (sent, parameters) = Parameters::split_off(text);
        let (_protocol, after_name) = split_once(sent, b'/')?;
        let (_version, after_version) = split_once(after_name, b'/')?;
        let (_transport, sent_by) = after_version.trim_ascii().split_once([' ', '\t'])?;
        let (host, port) = split_host_port(sent_by.trim_ascii())?;
        let well_formed = parameters.items().all(|item| !item.is_empty());
        well_formed.then_some(Self { sent, host, port, parameters })
    }
}

/// Whether a call is answered without its user doing anything (RFC 5373).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AnswerMode {
    /// The call connects at once.
    Automatic,
    /// The call rings until its user answers.
    Manual,
}

impl AnswerMode {
    /// Parses an Answer-Mode value. TS 24.379 writes `Automatic` for `Auto` in one clause, so both are accepted.
    pub(crate) fn parse(value: &str) -> Option<Self> {
        let (mode, _) = Parameters::split_off(value);
        let is = |name: &str| mode.eq_ignore_ascii_case(name);
        if is("Auto") || is("Automatic") {
            return Some(Self::Automatic);
        }
        is("Manual").then_some(Self::Manual)
    }

    pub(crate) fn header_value(self) -> &'static str {
        match self {
            Self::Automatic => "Auto",
            Self::Manual => "Manual",
        }
    }
}
