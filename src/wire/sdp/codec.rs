//! Finds a codec among the formats of a media section.

use std::fmt;

use super::{Media, MediaContent, MediaFields, MediaKind};
use crate::wire::service::Service;
use crate::wire::text::{before, split_once};

/// A codec that Callout knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    H264,
    AmrWb,
}

impl Codec {
    /// The codec that every call of the service must have (TS 26.281, TS 26.179).
    pub fn required_by(service: Service) -> Self {
        match service {
            Service::McVideo => Self::H264,
            Service::McPtt => Self::AmrWb,
        }
    }

    /// The codec that a stream of this kind carries.
    pub fn of(kind: MediaKind) -> Option<Self> {
        [Self::H264, Self::AmrWb].into_iter().find(|codec| codec.kind() == kind)
    }

    pub fn kind(self) -> MediaKind {
        match self {
            Self::H264 => MediaKind::Video,
            Self::AmrWb => MediaKind::Audio,
        }
    }

    pub fn clock_rate(self) -> u32 {
        match self {
            Self::H264 => 90_000,
            Self::AmrWb => 16_000,
        }
    }

    /// The name in `a=rtpmap`.
    pub fn encoding(self) -> &'static str {
        match self {
            Self::H264 => "H264",
            Self::AmrWb => "AMR-WB",
        }
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::H264 => "H.264",
            Self::AmrWb => "AMR-WB",
        })
    }
}

/// One payload type of a section.
#[derive(Clone, Copy, Debug)]
pub struct Format<'a> {
    pub payload_type: u8,
    /// The value of the format's `a=fmtp` line.
    pub parameters: &'a str,
}

impl<'a> Format<'a> {
    pub fn parameter(&self, wanted: &str) -> Option<&'a str> {
        self.parameters.split(';').find_map(|parameter| {
            let (name, value) = parameter.split_once('=')?;
            name.trim().eq_ignore_ascii_case(wanted).then(|| value.trim())
        })
    }
}

impl Media {
    /// A copy of the section that has only one payload type. The lines about other payload types and about individual
    /// SSRCs are removed.
    pub fn with_only_payload_type(&self, payload_type: u8) -> Self {
        let (fields, formats) = (self.content.fields(), &payload_type.to_string());
        let is_kept = |line: &&str| match line.strip_prefix("a=").and_then(|attribute| split_once(attribute, b':')) {
            Some(("rtpmap" | "fmtp" | "rtcp-fb" | "imageattr", value)) => {
                value.split(' ').next().is_some_and(|format| format == formats || format == "*")
            }
            Some(("ssrc" | "ssrc-group", _)) => false,
            _ => true,
        };
        let lines: String = fields.lines.split_inclusive('\n').filter(is_kept).collect();
        Self { content: MediaContent::new(MediaFields { formats, lines: &lines, ..fields }), ..self.clone() }
    }

    /// The payload types that carry `codec`, in order of preference.
    pub fn formats_of(&self, codec: Codec) -> impl Iterator<Item = Format<'_>> {
        const PAYLOAD_TYPES: usize = 128;
        let value_for = |name, format: &str| {
            self.attributes(name).find_map(|value| Some(value.strip_prefix(format)?.strip_prefix(' ')?.trim()))
        };
        self.content.fields().formats.split_ascii_whitespace().take(PAYLOAD_TYPES).filter_map(move |format| {
            let encoding = value_for("rtpmap", format).map(|map| before(map, b'/'))?;
            let payload_type = format.parse().ok().filter(|number| usize::from(*number) < PAYLOAD_TYPES)?;
            let parameters = value_for("fmtp", format).unwrap_or_default();
            encoding.eq_ignore_ascii_case(codec.encoding()).then_some(Format { payload_type, parameters })
        })
    }
}
