//! Chooses the RTP payload format of a track from SDP.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use crate::client::Track;
use crate::wire::amr::Packing;
use crate::wire::h264;
use crate::wire::sdp::{Format, Media};

/// The RTP payload format of a track, as negotiated in SDP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payload {
    pub payload_type: u8,
    pub layout: Layout,
}

/// The codec-specific parameters of a payload format.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Layout {
    Speech(Packing),
    Video {
        /// Whether the packetization mode is 1, which allows fragmentation. Otherwise the mode is 0.
        may_fragment: bool,
        /// The `sprop-parameter-sets` in Annex B form. They are needed if the sender has no parameter sets in its
        /// stream.
        parameter_sets: Vec<u8>,
    },
}

impl Payload {
    /// Chooses the best format that we support in a media section. Packetization mode 1 is preferred to mode 0.
    pub fn choose(track: Track, media: &Media) -> Option<(Self, Format<'_>)> {
        let usable = media.formats_of(track.codec()).filter_map(|format| Some((Self::of(track, &format)?, format)));
        usable.min_by_key(|(payload, _)| matches!(payload.layout, Layout::Video { may_fragment: false, .. }))
    }

    pub fn track(&self) -> Track {
        match self.layout {
            Layout::Speech(_) => Track::Speech,
            Layout::Video { .. } => Track::Video,
        }
    }

    fn of(track: Track, format: &Format<'_>) -> Option<Self> {
        let layout = match (track, format.parameter("packetization-mode").unwrap_or("0")) {
            (Track::Speech, _) => Layout::Speech(Packing::of(format)?),
            (Track::Video, mode @ ("0" | "1")) => {
                let mut parameter_sets = Vec::new();
                let sets = format.parameter("sprop-parameter-sets").into_iter().flat_map(|sets| sets.split(','));
                for unit in sets.filter_map(|set| STANDARD_NO_PAD.decode(set.trim_end_matches('=')).ok()) {
                    h264::push_unit(&mut parameter_sets, &unit);
                }
                Layout::Video { may_fragment: mode == "1", parameter_sets }
            }
            (Track::Video, _) => return None,
        };
        Some(Self { payload_type: format.payload_type, layout })
    }
}
