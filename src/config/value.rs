//! The types of the values in a configuration file, and how each type is parsed.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;
use toml::de::DeValue;

use super::ServiceUrl;
use crate::directory::{Contact, NodeName, TrafficKind};
use crate::security::digest::{Algorithm, Password, Secret};
use crate::sip::{Endpoint, Transport, UriTarget};
use crate::wire::sip::{Uri, parse_ip};
use crate::wire::{Identity, Recipient, ResourcePriority, Service, SessionType};

/// The range of an ordinary timer: from one second to one day.
pub const TIMER: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(24 * 3600);
/// The longest queue of floor or transmission requests. On the wire, the positions above 253 have special meanings.
pub const MAX_QUEUE_SIZE: usize = 253;

/// A type that can be read from a TOML value.
pub trait Value: Sized {
    /// The end of the error message "KEY is not ...".
    const KIND: &str;
    /// The end of the remedy "write it like ...".
    const EXAMPLE: &str;

    fn read(value: &DeValue<'_>) -> Option<Self>;
}

impl Value for bool {
    const KIND: &str = "true or false";
    const EXAMPLE: &str = "true, without quotes";

    fn read(value: &DeValue<'_>) -> Option<Self> {
        value.as_bool()
    }
}

/// A secret is not trimmed, because spaces may be part of it.
impl Value for Secret {
    const KIND: &str = "text of at least one character";
    const EXAMPLE: &str = "\"this\", in quotes";

    fn read(value: &DeValue<'_>) -> Option<Self> {
        value.as_str().filter(|text| !text.is_empty()).map(Self::from)
    }
}

impl Value for i64 {
    const KIND: &str = "a whole number";
    const EXAMPLE: &str = "4, without quotes";

    fn read(value: &DeValue<'_>) -> Option<Self> {
        value.as_integer().and_then(|integer| Self::from_str_radix(integer.as_str(), integer.radix()).ok())
    }
}

/// Implements [`Value`] for a type that is written as text.
macro_rules! from_text {
    ($($type:ty: $kind:literal, $example:literal, $read:expr;)*) => {$(
        impl Value for $type {
            const KIND: &str = $kind;
            const EXAMPLE: &str = $example;

            fn read(value: &DeValue<'_>) -> Option<Self> {
                let read: fn(&str) -> Option<Self> = $read;
                read(value.as_str()?.trim())
            }
        }
    )*};
}

/// A host name, in lower case.
pub struct Domain(pub String);

/// An IP address and a port. Unlike with a plain `SocketAddr`, which is for DNS servers, the port has no default.
pub struct SocketAddress(pub SocketAddr);

pub struct HostAndPort(pub String, pub u16);

pub struct PasswordHashes(pub Password);

from_text! {
    String: "text", "\"this\", in quotes", |text| Some(text.to_owned());
    Domain: "a host name", "\"mc.example.org\"", domain;
    Duration: "a time with its unit", "\"30s\", \"30m\" or \"200us\"", |text| humantime::parse_duration(text).ok();
    Identity: "a SIP URI with a user part", "\"sip:alice@mc.example.org\"", |text| Identity::parse_loosely(text).ok();
    Contact: "a SIP URI", "\"sip:control@192.0.2.20:5060\", with ;transport=tcp for TCP", contact;
    Algorithm: "a digest algorithm", "\"SHA-256\" or \"MD5\"", Algorithm::from_name;
    PasswordHashes: "a password's hashes", "the line that this prints: callout keys hash USER", hashes;
    SocketAddr: "an IP address, with or without a port", "\"192.0.2.53:53\"", |text| text.parse().ok().or_else(|| Some((parse_ip(text)?, 53).into()));
    SocketAddress: "an IP address and a port", "\"192.0.2.10:7778\"", |text| text.parse().ok().map(SocketAddress);
    ServiceUrl: "an http or https URL", "\"http://192.0.2.30:7777\"", ServiceUrl::parse;
    ResourcePriority: "a namespace and a priority from 0 to 15", "\"mcpttp.15\"", ResourcePriority::parse;
    Recipient: "\"any\" or an identity", "\"sip:control@mc.example.org\"", recipient;
    SessionType: "a kind of group call", "\"adhoc\", \"prearranged\" or \"chat\"", group_call;
    TrafficKind: "a kind of traffic", "\"private-calls\", \"group-calls\", \"adhoc-calls\" or \"alerts\"",
        |text| TrafficKind::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(text));
    Service: "a service", "\"mcvideo\" or \"mcptt\"", Service::from_name;
    IpAddr: "an IP address", "\"192.0.2.10\"", parse_ip;
    IpNet: "an IP address or network", "\"192.0.2.0/24\"", |text| text.parse().ok().or_else(|| Some(parse_ip(text)?.into()));
    Endpoint: "a transport, an IP address and a port", "\"udp://192.0.2.10:5060\", with udp, tcp or tls", listen;
    HostAndPort: "a host and a port", "\"192.0.2.61:26379\"", host_and_port;
    NodeName: "a name of lower-case letters, digits and hyphens", "\"north-1\"", |text| text.parse().ok();
    RangeInclusive<u16>: "a range of at least two ports", "\"20000-20999\"", ports;
}

fn domain(text: &str) -> Option<Domain> {
    let uri = format!("sip:service@{text}");
    Uri::parse(&uri).filter(|uri| uri.host == text).map(|uri| Domain(uri.host.to_ascii_lowercase()))
}

fn recipient(text: &str) -> Option<Recipient> {
    let is_any = text.eq_ignore_ascii_case("any");
    if is_any { Some(Recipient::Any) } else { Identity::parse_loosely(text).ok().map(Recipient::Only) }
}

fn group_call(text: &str) -> Option<SessionType> {
    let kinds = [SessionType::Adhoc, SessionType::Prearranged, SessionType::Chat];
    kinds.into_iter().find(|kind| kind.as_str().eq_ignore_ascii_case(text))
}

fn contact(text: &str) -> Option<Contact> {
    Some(Contact { target: UriTarget::of(text)?, uri: text.to_owned() })
}

/// Parses hashes in hex, separated by spaces. The length of each hash identifies its algorithm.
fn hashes(text: &str) -> Option<PasswordHashes> {
    let read = |hash: &str| {
        let algorithm = Algorithm::ALL.into_iter().find(|algorithm| algorithm.hash(&[]).len() == hash.len())?;
        hash.bytes().all(|digit| digit.is_ascii_hexdigit()).then(|| (algorithm, hash.to_ascii_lowercase().into()))
    };
    text.split_whitespace().map(read).collect::<Option<_>>().map(|hashes| PasswordHashes(Password::Hashed(hashes)))
}

fn listen(text: &str) -> Option<Endpoint> {
    let (transport, address) = text.split_once("://")?;
    Some(Endpoint { transport: Transport::named(transport)?, address: address.parse().ok()? })
}

/// Parses a range of ports. The range must hold an even port for RTP and the next port for RTCP.
fn ports(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-')?;
    let (first, last): (u16, u16) = (first.trim().parse().ok()?, last.trim().parse().ok()?);
    (first > 0 && first.checked_next_multiple_of(2)? < last).then_some(first..=last)
}

fn host_and_port(text: &str) -> Option<HostAndPort> {
    let authority = text.parse::<http::uri::Authority>().ok().filter(|_| !text.contains('@'))?;
    Some(HostAndPort(authority.host().trim_matches(['[', ']']).into(), authority.port_u16()?))
}
