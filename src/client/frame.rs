//! Encoded media, as the application sends and receives it.

use std::time::Duration;

use bytes::Bytes;

use crate::wire::sdp::Codec;
use crate::wire::{Identity, MediaKind, h264};

/// The kind of media in a stream or a [`Frame`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Track {
    /// Speech, encoded as AMR-WB.
    Speech,
    /// Video, encoded as H.264.
    Video,
}

impl Track {
    pub(crate) const ALL: [Self; 2] = [Self::Speech, Self::Video];

    pub(crate) fn codec(self) -> Codec {
        match self {
            Self::Speech => Codec::AmrWb,
            Self::Video => Codec::H264,
        }
    }

    pub(crate) fn kind(self) -> MediaKind {
        self.codec().kind()
    }

    pub(crate) fn of(kind: MediaKind) -> Option<Self> {
        Self::ALL.into_iter().find(|track| track.kind() == kind)
    }

    pub(crate) fn index(self) -> usize {
        self as usize
    }
}

/// One picture, or 20 ms of speech, in encoded form. The client does not encode or decode media.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// Whether `data` is speech or video.
    pub track: Track,
    /// For video, one H.264 access unit in Annex B form. For speech, one AMR-WB frame as stored in an `.awb` file.
    pub data: Bytes,
    /// The time at which the frame is to be played. When sending, use any clock that keeps running through the call.
    /// When receiving, the time counts from the first frame of the stream.
    pub time: Duration,
    /// The user who sent the frame. It is set only on frames received in a group call, where several users may send at
    /// once.
    pub sender: Option<Identity>,
}

impl Frame {
    /// Creates a frame to send.
    pub fn new(track: Track, data: impl Into<Bytes>, time: Duration) -> Self {
        Self { track, data: data.into(), time, sender: None }
    }

    /// Whether a decoder can start with this frame. That is true for all speech frames.
    pub fn is_key_frame(&self) -> bool {
        self.track == Track::Speech || h264::is_key_frame(&self.data)
    }
}
