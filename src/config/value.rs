//! The types of values in a file.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;
use toml::de::DeValue;

use super::Listen;
use crate::sip::Transport;
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::{Uri, parse_ip};

pub trait Value: Sized {
    /// Completes "KEY is not ...".
    const KIND: &str;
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

pub struct Domain(pub String);

from_text! {
    String: "text", "\"this\", in quotes", |text| Some(text.to_owned());
    Domain: "a host name", "\"mc.example.org\"", domain;
    Duration: "a time with its unit", "\"30s\", \"30m\" or \"200us\"", |text| humantime::parse_duration(text).ok();
    Identity: "a SIP URI with a user part", "\"sip:alice@mc.example.org\"", |text| text.parse().ok();
    Service: "a service", "\"mcvideo\" or \"mcptt\"", Service::named;
    IpAddr: "an IP address", "\"192.0.2.10\"", parse_ip;
    IpNet: "an IP address or network", "\"192.0.2.0/24\"", |text| text.parse().ok().or_else(|| Some(parse_ip(text)?.into()));
    Listen: "a transport, an IP address and a port", "\"udp://192.0.2.10:5060\" or \"tcp://192.0.2.10:5060\"", listen;
    RangeInclusive<u16>: "a range of at least two ports", "\"20000-20999\"", ports;
}

fn domain(text: &str) -> Option<Domain> {
    let uri = format!("sip:service@{text}");
    Uri::parse(&uri).filter(|uri| uri.host == text).map(|uri| Domain(uri.host.to_ascii_lowercase()))
}

fn listen(text: &str) -> Option<Listen> {
    let (transport, address) = text.split_once("://")?;
    Some(Listen { transport: Transport::named(transport)?, address: address.parse().ok()? })
}

/// It must hold an even port and the next, for RTP and RTCP.
fn ports(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-')?;
    let (first, last): (u16, u16) = (first.trim().parse().ok()?, last.trim().parse().ok()?);
    (first > 0 && first.checked_next_multiple_of(2)? < last).then_some(first..=last)
}
