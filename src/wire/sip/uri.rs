//! SIP URIs (RFC 3261 19.1), borrowed from the message that holds them.

use std::net::{IpAddr, Ipv6Addr};

use super::Parameters;
use crate::wire::text::{before, split_once};

pub const DEFAULT_PORT: u16 = 5060;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Sip,
    Sips,
    Tel,
    Other,
}

/// A parsed URI.
#[derive(Clone, Copy, Debug)]
pub struct Uri<'a> {
    pub scheme: Scheme,
    /// For schemes other than SIP, everything after the colon.
    pub user: Option<&'a str>,
    /// An IPv6 address keeps its brackets.
    pub host: &'a str,
    pub port: Option<u16>,
    pub parameters: Parameters<'a>,
}

impl<'a> Uri<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let is_forbidden = |octet| (octet <= b' ') | matches!(octet, b'<' | b'>' | b'"' | 0x7f);
        // The loop has no early exit, so the compiler can vectorise it.
        if text.bytes().fold(false, |found, octet| found | is_forbidden(octet)) {
            return None;
        }
        let (scheme, rest) = split_once(text, b':')?;
        let scheme = Scheme::parse(scheme)?;
        if matches!(scheme, Scheme::Tel | Scheme::Other) {
            let parameters = Parameters::default();
            return Some(Self { scheme, user: Some(rest), host: "", port: None, parameters });
        }
        // The user part runs up to the @, and may contain semicolons and question marks.
        let (user, rest) = split_once(rest, b'@').map_or((None, rest), |(user, rest)| (Some(before(user, b':')), rest));
        let (host_port, parameters) = Parameters::split_off(before(rest, b'?'));
        let (host, port) = split_host_port(host_port)?;
        Some(Self { scheme, user, host, port, parameters })
    }
}

impl Scheme {
    fn parse(text: &str) -> Option<Self> {
        let known = [("sip", Self::Sip), ("sips", Self::Sips), ("tel", Self::Tel)];
        if let Some((_, scheme)) = known.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
            return Some(*scheme);
        }
        let well_formed = text.starts_with(|c: char| c.is_ascii_alphabetic())
            && text.bytes().all(|octet| octet.is_ascii_alphanumeric() || b"+-.".contains(&octet));
        well_formed.then_some(Self::Other)
    }
}

pub fn split_host_port(text: &str) -> Option<(&str, Option<u16>)> {
    let host_length = if text.starts_with('[') { text.find(']')? + 1 } else { before(text, b':').len() };
    let (host, rest) = text.split_at(host_length);
    let (host, rest) = (host.trim_ascii(), rest.trim_ascii());
    let is_name = host.bytes().all(|octet| octet.is_ascii_alphanumeric() || matches!(octet, b'-' | b'.' | b'_'));
    if host.is_empty() || !(is_name || parse_ip(host).is_some()) {
        return None;
    }
    let port = if rest.is_empty() { None } else { Some(rest.strip_prefix(':')?.trim_ascii().parse().ok()?) };
    Some((host, port))
}

/// Reads an address with or without brackets.
pub fn parse_ip(host: &str) -> Option<IpAddr> {
    let Some(inner) = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) else {
        return host.parse().ok();
    };
    // RFC 5118 4.10: the grammar of RFC 3261 allowed a third colon by mistake.
    let address: Ipv6Addr = inner.parse().or_else(|_| inner.replace(":::", "::").parse()).ok()?;
    Some(address.into())
}
