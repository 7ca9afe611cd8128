//! Reads recorded H.264 and AMR-WB files into timed frames.

use std::time::Duration;

use super::{Frame, Track};
use crate::wire::{amr, h264};

/// Recorded video, speech or both, which [`Call::play`](super::Call::play) sends in real time.
///
/// ```no_run
/// use std::time::Duration;
///
/// let video = callout::Clip::h264(&std::fs::read("scene.h264")?, Duration::from_millis(40))?;
/// let both = video.along_with(callout::Clip::amr_wb(&std::fs::read("report.awb")?)?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Clip {
    frames: Vec<Frame>,
    duration: Duration,
}

/// The reason why a file cannot be read as a [`Clip`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClipError {
    /// The data does not begin with an Annex B start code, or holds no picture.
    #[error("it is not H.264 in Annex B form; convert it with: ffmpeg -i FILE -an -c:v libx264 -bf 0 -f h264 out.h264")]
    NotH264,
    /// The data does not begin with `#!AMR-WB`, or holds no frame.
    #[error("it is not AMR-WB; convert it with: ffmpeg -i FILE -ar 16000 -ac 1 -c:a libvo_amrwbenc -f amr out.awb")]
    NotAmrWb,
    /// The AMR-WB frame at this byte offset is truncated, or has a reserved frame type.
    #[error("the AMR-WB frame at byte {0} is damaged")]
    DamagedSpeech(usize),
}

impl Clip {
    /// Reads an H.264 byte stream in Annex B form. `frame_time` is the interval between two pictures.
    pub fn h264(stream: &[u8], frame_time: Duration) -> Result<Self, ClipError> {
        let zeros = stream.iter().take_while(|octet| **octet == 0).count();
        // An MP4 file begins with the size of its first box, which can look like a start code.
        let is_annex_b = zeros >= 2 && stream.get(zeros) == Some(&1) && stream.get(4..8) != Some(b"ftyp");
        let pictures = if is_annex_b { h264::access_units(stream) } else { Vec::new() };
        Self::of(Track::Video, pictures, frame_time).ok_or(ClipError::NotH264)
    }

    /// Reads AMR-WB speech in the storage format of RFC 4867, which `.awb` files use.
    pub fn amr_wb(file: &[u8]) -> Result<Self, ClipError> {
        let mut rest = file.strip_prefix(amr::FILE_MAGIC).ok_or(ClipError::NotAmrWb)?;
        let mut frames = Vec::new();
        while let Some(header) = rest.first() {
            let damaged = ClipError::DamagedSpeech(file.len() - rest.len());
            frames.push(amr::frame_size(*header).and_then(|size| rest.split_off(..size)).ok_or(damaged)?.to_vec());
        }
        Self::of(Track::Speech, frames, amr::FRAME_DURATION).ok_or(ClipError::NotAmrWb)
    }

    /// Merges two clips so that they play at the same time, such as a video and its sound.
    pub fn along_with(mut self, other: Self) -> Self {
        self.frames.extend(other.frames);
        self.frames.sort_by_key(|frame| frame.time);
        Self { duration: self.duration.max(other.duration), ..self }
    }

    /// The frames, sorted by time. The times count from the start of the clip.
    pub fn frames(&self) -> &[Frame] {
        &self.frames
    }

    /// The playing time of the clip.
    pub fn duration(&self) -> Duration {
        self.duration
    }

    fn of(track: Track, data: Vec<Vec<u8>>, frame_time: Duration) -> Option<Self> {
        let frames: Vec<_> =
            data.into_iter().zip(0..).map(|(data, n)| Frame::new(track, data, frame_time * n)).collect();
        Some(Self { duration: frames.last()?.time + frame_time, frames })
    }
}
