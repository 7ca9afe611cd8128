//! Parses a session description. Lines may come in any order within their section, as they do from real devices.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::{
    ControlParameters, Description, Direction, Media, MediaContent, MediaFields, MediaKind, Origin, RtcpAddress,
};
use crate::wire::service::Service;
use crate::wire::text::{before, find_byte, lines, split_once};

const MAX_SECTIONS: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SdpError {
    #[error("malformed SDP: it does not begin with v=0")]
    Version,
    #[error("malformed SDP: line {0} {1}")]
    Line(usize, &'static str),
    #[error("malformed SDP: the {0} section has no c= line")]
    NoConnection(String),
    #[error("the SDP has more than {MAX_SECTIONS} media sections")]
    TooManySections,
}

/// The session-level lines, or the lines of one `m=` section, while they are being parsed.
#[derive(Clone, Copy, Default)]
struct Section<'a> {
    fields: MediaFields<'a>,
    kind: Option<MediaKind>,
    port: u16,
    /// The address of the `c=` line.
    connection: Option<&'a str>,
    direction: Option<Direction>,
    is_multiplexed: bool,
    /// The value of `a=rtcp`.
    rtcp: Option<&'a str>,
    control: ControlParameters,
}

/// The lines of a section that the relay forwards.
struct ForwardedLines {
    text: String,
    /// The `b=` lines, which are put before the other lines when the section ends.
    bandwidths: String,
}

impl Description {
    /// Parses SDP. A control channel is recognised only if it is that of `service`.
    pub fn parse(service: Service, bytes: &[u8]) -> Result<Self, SdpError> {
        let text =
            str::from_utf8(bytes.trim_ascii()).map_or_else(|_| String::from_utf8_lossy(bytes.trim_ascii()), Into::into);
        let mut lines = (1..).zip(lines(&text));
        lines.next().filter(|(_, line)| line.trim_ascii() == "v=0").ok_or(SdpError::Version)?;
        let mut forwarded = ForwardedLines { text: String::with_capacity(text.len()), bandwidths: String::new() };

        let mut session = Section::default();
        let mut next = session.read(&mut lines, &mut forwarded)?;
        // The peer's `o=` line is ignored, because changes are found by comparing the streams.
        let origin = Origin { id: 0, version: 0, address: Ipv4Addr::UNSPECIFIED.into() };
        let session_lines = (!forwarded.text.is_empty()).then(|| forwarded.text.as_str().into());
        let mut description = Self { origin, lines: session_lines, media: Vec::with_capacity(3) };
        while let Some((number, value)) = next {
            if description.media.len() == MAX_SECTIONS {
                return Err(SdpError::TooManySections);
            }
            let mut section =
                Section::begin(service, value).ok_or(SdpError::Line(number, "is not m=MEDIA PORT PROTOCOL FORMATS"))?;
            next = section.read(&mut lines, &mut forwarded)?;
            description.media.push(section.finish(&session, &forwarded.text)?);
        }
        Ok(description)
    }
}

impl<'a> Section<'a> {
    fn begin(service: Service, value: &'a str) -> Option<Self> {
        let (name, rest) = split_once(value, b' ')?;
        let (ports, rest) = split_once(rest.trim_ascii(), b' ')?;
        let (protocol, formats) = split_once(rest.trim_ascii(), b' ').unwrap_or((rest.trim_ascii(), ""));
        let formats = formats.trim_ascii();
        let kind = match name {
            "audio" if protocol.starts_with("RTP/") => Some(MediaKind::Audio),
            "video" if protocol.starts_with("RTP/") && service == Service::McVideo => Some(MediaKind::Video),
            "application" if protocol.eq_ignore_ascii_case("udp") && Service::from_name(formats) == Some(service) => {
                Some(MediaKind::Control)
            }
            _ => None,
        };
        let port = before(ports, b'/').parse().ok()?;
        let fields = MediaFields { name, protocol, formats, ..MediaFields::default() };
        Some(Self { fields, kind, port, ..Self::default() })
    }

    /// Reads up to the next `m=` line, and returns the line number and the value of that line.
    fn read(
        &mut self,
        lines: &mut impl Iterator<Item = (usize, &'a str)>,
        forwarded: &mut ForwardedLines,
    ) -> Result<Option<(usize, &'a str)>, SdpError> {
        forwarded.text.clear();
        let mut next = None;
        for (number, line) in lines.filter(|(_, line)| !line.is_empty()) {
            let [line_type @ b'a'..=b'z', b'=', ..] = *line.as_bytes() else {
                return Err(SdpError::Line(number, "is not LETTER=VALUE"));
            };
            // Lines are written out again, so a carriage return within a line could inject another line.
            if find_byte(line.as_bytes(), b'\r').is_some() {
                return Err(SdpError::Line(number, "holds a carriage return"));
            }
            let value = &line[2..];
            match line_type {
                b'm' => {
                    next = Some((number, value));
                    break;
                }
                b'c' => {
                    let address = value.split_ascii_whitespace().nth(2);
                    self.connection = Some(address.ok_or(SdpError::Line(number, "is not c=IN IP4 ADDRESS"))?);
                }
                b'i' => self.fields.title = value,
                b'b' => forwarded.bandwidths.extend([line, "\r\n"]),
                b'a' if !self.consume_attribute(value) => forwarded.text.extend([line, "\r\n"]),
                _ => {}
            }
        }
        forwarded.text.insert_str(0, &std::mem::take(&mut forwarded.bandwidths));
        Ok(next)
    }

    /// Reads an attribute that concerns only this hop and returns true. Returns false for an attribute that is to be
    /// forwarded.
    fn consume_attribute(&mut self, attribute: &'a str) -> bool {
        let (name, value) = split_once(attribute, b':').unwrap_or((attribute.trim_ascii_end(), ""));
        match name {
            "fmtp" if self.kind == Some(MediaKind::Control) => self.control.read(value),
            "rtcp" => self.rtcp = self.rtcp.or(Some(value)),
            "rtcp-mux" => self.is_multiplexed = true,
            // These attributes also describe the transport of one hop, so they are dropped.
            "rtcp-mux-only" | "candidate" | "remote-candidates" | "end-of-candidates" | "group" => {}
            "ice-ufrag" | "ice-pwd" | "ice-options" | "ice-lite" => {}
            _ => match Direction::from_attribute(name) {
                Some(direction) => self.direction = self.direction.or(Some(direction)),
                None => return false,
            },
        }
        true
    }

    fn finish(&self, session: &Self, lines: &str) -> Result<Media, SdpError> {
        let address = match (self.port, self.connection.or(session.connection)) {
            (0, _) => None,
            (_, None) => return Err(SdpError::NoConnection(self.fields.name.to_owned())),
            (port, Some(host)) => host.parse().ok().map(|ip| SocketAddr::new(ip, port)),
        };
        let explicit_rtcp = || {
            let mut words = self.rtcp?.split_ascii_whitespace();
            let port = words.next()?.parse().ok().filter(|port| *port != 0)?;
            let ip: IpAddr = words.nth(2).map_or(Some(address?.ip()), |ip| ip.parse().ok())?;
            Some(RtcpAddress::At(ip, port))
        };
        let rtcp = match self.is_multiplexed {
            true => RtcpAddress::Multiplexed,
            false => explicit_rtcp().unwrap_or(RtcpAddress::NextPort),
        };
        let direction = self.direction.or(session.direction).unwrap_or(Direction::SendReceive);
        let content = MediaContent::new(MediaFields { lines, ..self.fields });
        Ok(Media { kind: self.kind, content, address, rtcp, direction, control: self.control })
    }
}
