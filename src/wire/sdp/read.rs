//! Reading a description.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use sdp_types::{Attribute, Bandwidth, Connection, Session};

use super::{ControlParameters, Description, Direction, Media, MediaContent, MediaKind, Origin, Rtcp};
use crate::wire::service::Service;

const MAX_SECTIONS: usize = 16;

/// Attributes that describe one hop's transport, and so end at a relay.
const HOP_ATTRIBUTES: [&str; 11] = [
    "rtcp",
    "rtcp-mux",
    "rtcp-mux-only",
    "candidate",
    "remote-candidates",
    "end-of-candidates",
    "ice-ufrag",
    "ice-pwd",
    "ice-options",
    "ice-lite",
    "group",
];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SdpError {
    #[error("malformed SDP: {0}")]
    Syntax(String),
    #[error("the SDP has more than {MAX_SECTIONS} media sections")]
    TooManySections,
    #[error("malformed SDP: the {0} section has no c= line")]
    NoConnection(String),
}

impl Description {
    /// Only `service`'s control channel is recognised as one.
    pub fn parse(service: Service, bytes: &[u8]) -> Result<Self, SdpError> {
        let bytes = bytes.trim_ascii();
        // The lines are written out again, so none may hide another.
        if memchr::memchr_iter(b'\r', bytes).any(|at| bytes.get(at + 1) != Some(&b'\n')) {
            return Err(SdpError::Syntax("a line holds a carriage return".into()));
        }
        let session = Session::parse(bytes).map_err(|error| SdpError::Syntax(error.to_string()))?;
        if session.medias.len() > MAX_SECTIONS {
            return Err(SdpError::TooManySections);
        }
        let direction = direction_in(&session.attributes).unwrap_or(Direction::SendReceive);
        let sections = session.medias.into_iter();
        let media = sections.map(|media| section(service, media, session.connection.as_ref(), direction));
        Ok(Self {
            // A peer's origin decides nothing: changes are found by comparing the streams.
            origin: Origin { id: 0, version: 0, address: Ipv4Addr::UNSPECIFIED.into() },
            lines: passed_on(&session.bandwidths, &session.attributes).into(),
            media: media.collect::<Result<_, _>>()?,
        })
    }
}

fn section(
    service: Service,
    mut media: sdp_types::Media,
    session_connection: Option<&Connection>,
    session_direction: Direction,
) -> Result<Media, SdpError> {
    let kind = kind_of(service, &media);
    let address = match (media.port, media.connections.first().or(session_connection)) {
        (0, _) => None,
        (_, None) => return Err(SdpError::NoConnection(media.media)),
        (port, Some(connection)) => {
            connection.connection_address.trim().parse().ok().map(|ip| SocketAddr::new(ip, port))
        }
    };
    let mut control = ControlParameters::default();
    if kind == Some(MediaKind::Control) {
        for fmtp in media.attributes.extract_if(.., |attribute| attribute.attribute == "fmtp") {
            control.read(fmtp.value.as_deref().unwrap_or_default());
        }
    }
    Ok(Media {
        kind,
        address,
        rtcp: rtcp_of(&media, address),
        direction: direction_in(&media.attributes).unwrap_or(session_direction),
        control,
        content: MediaContent {
            lines: passed_on(&media.bandwidths, &media.attributes),
            name: media.media,
            protocol: media.proto,
            formats: media.fmt,
            title: media.media_title,
        }
        .into(),
    })
}

fn kind_of(service: Service, media: &sdp_types::Media) -> Option<MediaKind> {
    let is_rtp = media.proto.starts_with("RTP/");
    let is_control = media.proto.eq_ignore_ascii_case("udp") && Service::named(media.fmt.trim()) == Some(service);
    match media.media.as_str() {
        "audio" if is_rtp => Some(MediaKind::Audio),
        "video" if is_rtp && service == Service::McVideo => Some(MediaKind::Video),
        "application" if is_control => Some(MediaKind::Control),
        _ => None,
    }
}

fn rtcp_of(media: &sdp_types::Media, rtp: Option<SocketAddr>) -> Rtcp {
    if media.has_attribute("rtcp-mux") {
        return Rtcp::Multiplexed;
    }
    let explicit = || {
        let mut words = media.get_first_attribute_value("rtcp")??.split_ascii_whitespace();
        let port = words.next()?.parse().ok().filter(|port| *port != 0)?;
        let ip: IpAddr = words.nth(2).map_or(Some(rtp?.ip()), |ip| ip.parse().ok())?;
        Some(Rtcp::At(SocketAddr::new(ip, port)))
    };
    explicit().unwrap_or(Rtcp::NextPort)
}

fn direction_in(attributes: &[Attribute]) -> Option<Direction> {
    attributes.iter().find_map(as_direction)
}

fn as_direction(attribute: &Attribute) -> Option<Direction> {
    Direction::ALL.into_iter().find(|direction| direction.attribute() == attribute.attribute)
}

fn passed_on(bandwidths: &[Bandwidth], attributes: &[Attribute]) -> String {
    let mut lines = String::new();
    for bandwidth in bandwidths {
        lines.extend(["b=", &bandwidth.bwtype, ":", &bandwidth.bandwidth.to_string(), "\r\n"]);
    }
    for attribute in attributes {
        if HOP_ATTRIBUTES.contains(&attribute.attribute.as_str()) || as_direction(attribute).is_some() {
            continue;
        }
        lines.extend(["a=", &attribute.attribute]);
        if let Some(value) = &attribute.value {
            lines.extend([":", value]);
        }
        lines.push_str("\r\n");
    }
    lines
}
