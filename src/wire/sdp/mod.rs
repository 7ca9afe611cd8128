//! Session descriptions (RFC 8866), reduced to what offer/answer needs: the address of each stream, and the lines that
//! the relay forwards without reading them.

mod codec;
mod content;
mod control;
mod read;
mod write;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
pub use codec::{Codec, Format};
pub use content::{MediaContent, MediaFields};
pub use control::ControlParameters;
pub use read::SdpError;

use super::multipart::{self, MultipartError, Part};
use super::rtp::Ssrc;
use super::service::Service;
use super::sip::Message;
use super::text::{before, from_base64, lines};
use super::topology_hiding::masked;

pub const CONTENT_TYPE: &str = "application/sdp";
pub const CLEAR_RTP: &str = "RTP/AVP";
pub const SECURE_RTP: &str = "RTP/SAVP";
const KEY_LINE: &str = "a=key-mgmt:mikey ";

/// The SDP among a message's bodies.
pub fn sdp_of(message: &Message) -> Result<Option<Part>, MultipartError> {
    Ok(multipart::parts_of(message)?.into_iter().find(|part| part.has_type(CONTENT_TYPE)))
}

/// A session description: an offer or an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub origin: Origin,
    /// The session-level lines to forward, such as `a=key-mgmt`.
    pub lines: Option<Arc<str>>,
    pub media: Vec<Media>,
}

/// The `o=` line of a description that we write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub id: u32,
    pub version: u32,
    pub address: IpAddr,
}

/// One `m=` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Media {
    /// `None` for a section of a kind that no call uses.
    pub kind: Option<MediaKind>,
    pub content: MediaContent,
    /// `None` if the stream is rejected, or if its address is not an IP address.
    pub address: Option<SocketAddr>,
    pub rtcp: RtcpAddress,
    pub direction: Direction,
    pub control: ControlParameters,
}

/// The kinds of stream that a call uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MediaKind {
    Audio,
    Video,
    /// Floor or transmission control.
    Control,
}

impl MediaKind {
    pub const ALL: [Self; 3] = [Self::Audio, Self::Video, Self::Control];
    pub const RTP: [Self; 2] = [Self::Audio, Self::Video];

    pub fn index(self) -> usize {
        self as usize
    }
}

/// The address to which a stream's RTCP is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RtcpAddress {
    NextPort,
    /// `a=rtcp` (RFC 3605). A `SocketAddr` would make every section of every call larger.
    At(IpAddr, u16),
    /// `a=rtcp-mux` (RFC 5761).
    Multiplexed,
}

/// A stream's direction attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    SendReceive,
    SendOnly,
    ReceiveOnly,
    Inactive,
}

impl Direction {
    const ALL: [Self; 4] = [Self::SendReceive, Self::SendOnly, Self::ReceiveOnly, Self::Inactive];

    pub fn sends(self) -> bool {
        matches!(self, Self::SendReceive | Self::SendOnly)
    }

    pub fn receives(self) -> bool {
        matches!(self, Self::SendReceive | Self::ReceiveOnly)
    }

    /// The direction that answers this one (RFC 3264 6.1).
    pub fn reversed(self) -> Self {
        match self {
            Self::SendOnly => Self::ReceiveOnly,
            Self::ReceiveOnly => Self::SendOnly,
            symmetric => symmetric,
        }
    }

    pub fn from_attribute(attribute: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|direction| direction.attribute() == attribute)
    }

    pub fn attribute(self) -> &'static str {
        match self {
            Self::SendReceive => "sendrecv",
            Self::SendOnly => "sendonly",
            Self::ReceiveOnly => "recvonly",
            Self::Inactive => "inactive",
        }
    }
}

impl Description {
    /// The index of the first section of this kind that has an address. A call uses no other section of the kind.
    pub fn position(&self, kind: MediaKind) -> Option<usize> {
        self.media.iter().position(|media| media.kind == Some(kind) && media.address.is_some())
    }

    pub fn stream(&self, kind: MediaKind) -> Option<&Media> {
        self.media.get(self.position(kind)?)
    }

    /// The streams that a call uses, in the order of their sections.
    pub fn streams(&self) -> impl Iterator<Item = (MediaKind, &Media)> {
        self.sections().filter_map(|(kind, media)| Some((kind?, media)))
    }

    /// Every section, with its kind if a call uses it.
    pub fn sections(&self) -> impl Iterator<Item = (Option<MediaKind>, &Media)> {
        let kind_if_used = |position, media: &Media| media.kind.filter(|kind| self.position(*kind) == Some(position));
        self.media.iter().enumerate().map(move |(position, media)| (kind_if_used(position, media), media))
    }

    /// The parameters of floor control or transmission control, if the description has a control channel.
    pub fn control(&self) -> Option<ControlParameters> {
        self.stream(MediaKind::Control).map(|media| media.control)
    }

    /// The MIKEY I_MESSAGE in `a=key-mgmt`, at session level or in any section (RFC 4567).
    pub fn i_message(&self) -> Option<Vec<u8>> {
        let sections = self.media.iter().map(|media| media.content.fields().lines);
        let mut all = self.lines.as_deref().into_iter().chain(sections).flat_map(lines);
        all.find_map(|line| from_base64(line.strip_prefix(KEY_LINE)?))
    }

    pub fn set_i_message(&mut self, message: &[u8]) {
        let others =
            self.lines.iter().flat_map(|text| text.split_inclusive('\n')).filter(|line| !line.starts_with(KEY_LINE));
        self.lines =
            Some(others.chain([KEY_LINE, &BASE64_STANDARD.encode(message), "\r\n"]).collect::<String>().into());
    }

    /// Whether any stream uses SRTP, so that the media is protected end to end.
    pub fn is_secure(&self) -> bool {
        self.streams().any(|(_, media)| media.is_secure())
    }

    /// Turns each RTP stream from RTP/AVP(F) to RTP/SAVP(F), or back.
    pub fn set_secure(&mut self, is_secure: bool) {
        let (from, to) = if is_secure { (CLEAR_RTP, SECURE_RTP) } else { (SECURE_RTP, CLEAR_RTP) };
        for media in self.media.iter_mut().filter(|media| media.kind != Some(MediaKind::Control)) {
            if let Some(feedback) = media.content.fields().protocol.strip_prefix(from) {
                *media = media.with_protocol(&format!("{to}{feedback}"));
            }
        }
    }

    /// Hides the IP addresses in the lines that are forwarded.
    pub fn mask_addresses(&mut self) {
        self.lines = self.lines.as_deref().map(|lines| masked(lines).into());
        for media in &mut self.media {
            let fields = media.content.fields();
            media.content =
                MediaContent::new(MediaFields { title: &masked(fields.title), lines: &masked(fields.lines), ..fields });
        }
    }

    /// Drops the control parameters that belong only to the first offer and answer (TS 24.581 14.5). The version is
    /// incremented only if the text changes.
    pub fn drop_initial_parameters(&mut self) {
        let mut changed = false;
        for media in &mut self.media {
            let settled = media.control.without_initial_parameters();
            changed |= std::mem::replace(&mut media.control, settled) != settled;
        }
        self.origin.version += u32::from(changed);
    }
}

impl Media {
    pub fn new(kind: MediaKind, fields: MediaFields<'_>, address: SocketAddr) -> Self {
        Self {
            kind: Some(kind),
            content: MediaContent::new(fields),
            address: Some(address),
            rtcp: RtcpAddress::NextPort,
            direction: Direction::SendReceive,
            control: ControlParameters::default(),
        }
    }

    pub fn control_channel(service: Service, address: SocketAddr, control: ControlParameters) -> Self {
        let formats = service.names().title;
        let fields = MediaFields { name: "application", protocol: "udp", formats, ..MediaFields::default() };
        Self { control, ..Self::new(MediaKind::Control, fields, address) }
    }

    pub fn is_secure(&self) -> bool {
        self.content.fields().protocol.starts_with(SECURE_RTP)
    }

    pub fn with_protocol(&self, protocol: &str) -> Self {
        let fields = MediaFields { protocol, ..self.content.fields() };
        Self { content: MediaContent::new(fields), ..self.clone() }
    }

    /// The same section with port zero.
    pub fn rejected(&self) -> Self {
        Self { address: None, ..self.clone() }
    }

    /// A copy of the section in which this SSRC replaces all `a=ssrc` lines.
    pub fn with_ssrc(&self, Ssrc(ssrc): Ssrc) -> Self {
        let fields = self.content.fields();
        let others: String = fields.lines.split_inclusive('\n').filter(|line| !line.starts_with("a=ssrc")).collect();
        let lines = &format!("{others}a=ssrc:{ssrc} cname:{ssrc:08x}\r\n");
        Self { content: MediaContent::new(MediaFields { lines, ..fields }), ..self.clone() }
    }

    pub fn rtcp_address(&self) -> Option<SocketAddr> {
        let rtp = self.address?;
        match self.rtcp {
            RtcpAddress::NextPort => Some(SocketAddr::new(rtp.ip(), rtp.port().checked_add(1)?)),
            RtcpAddress::At(ip, port) => Some(SocketAddr::new(ip, port)),
            RtcpAddress::Multiplexed => Some(rtp),
        }
    }

    /// The SSRC that the sender proposes with `a=ssrc` (RFC 5576).
    pub fn ssrc(&self) -> Option<Ssrc> {
        self.attributes("ssrc").find_map(|value| before(value, b' ').parse().ok().map(Ssrc))
    }

    /// The value of each forwarded `a=name:value` line.
    fn attributes(&self, name: &str) -> impl Iterator<Item = &str> {
        lines(self.content.fields().lines)
            .filter_map(move |line| line.strip_prefix("a=")?.strip_prefix(name)?.strip_prefix(':'))
    }
}
