//! AMR-WB (RFC 4867): the storage format, and the RTP payload in bandwidth-efficient and octet-aligned mode.
//!
//! A frame here is always in the storage format: one header octet, and then the speech bits padded to whole octets.

use std::time::Duration;

use super::sdp::Format;

pub const FILE_MAGIC: &[u8] = b"#!AMR-WB\n";
pub const FRAME_DURATION: Duration = Duration::from_millis(20);
/// The frame that replaces a frame which was lost or not sent.
pub const NO_DATA_FRAME: [u8; 1] = [0x7c];
const NO_MODE_REQUEST: u8 = 15;

/// The two layouts of AMR-WB in RTP (RFC 4867 4.3 and 4.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Packing {
    /// The default of RFC 4867.
    #[default]
    BandwidthEfficient,
    /// The only layout that ffmpeg reads.
    OctetAligned,
}

impl Packing {
    /// The layout of an SDP format. `None` for a format with CRCs, robust sorting or interleaving, which we do not
    /// support.
    pub(crate) fn of(format: &Format<'_>) -> Option<Self> {
        let is_set = |name| format.parameter(name).is_some_and(|value| value != "0");
        if ["crc", "robust-sorting", "interleaving"].into_iter().any(is_set) {
            return None;
        }
        Some(if is_set("octet-align") { Self::OctetAligned } else { Self::BandwidthEfficient })
    }

    /// The size of a field of `bits` together with its padding.
    fn padded(self, bits: usize) -> usize {
        match self {
            Self::BandwidthEfficient => bits,
            Self::OctetAligned => bits.next_multiple_of(8),
        }
    }
}

/// The number of speech bits in a frame with this header octet (TS 26.201 table 1a).
fn speech_bits(header: u8) -> Option<usize> {
    const BY_FRAME_TYPE: [usize; 10] = [132, 177, 253, 285, 317, 365, 397, 461, 477, 40];
    match header >> 3 & 0x0f {
        14 | 15 => Some(0),
        frame_type => BY_FRAME_TYPE.get(usize::from(frame_type)).copied(),
    }
}

/// The size of the stored frame that begins with `header`. `None` if the frame type is reserved.
pub fn frame_size(header: u8) -> Option<usize> {
    Some(1 + speech_bits(header)?.div_ceil(8))
}

/// The RTP payload that carries one frame. `None` if `frame` is not a valid frame.
pub fn packetise(frame: &[u8], packing: Packing) -> Option<Vec<u8>> {
    let (&header, speech) = frame.split_first().filter(|(header, _)| frame_size(**header) == Some(frame.len()))?;
    let entry_at = packing.padded(4);
    let speech_at = entry_at + packing.padded(6);
    let bits = speech_bits(header)?;
    let mut payload = vec![0; (speech_at + bits).div_ceil(8)];
    copy_bits(&[NO_MODE_REQUEST << 4], 0, &mut payload, 0, 4)?;
    copy_bits(&[header & 0x7c], 0, &mut payload, entry_at, 6)?;
    copy_bits(speech, 0, &mut payload, speech_at, bits)?;
    Some(payload)
}

/// The frames of an RTP payload. `None` if the payload is malformed.
pub fn depacketise(payload: &[u8], packing: Packing) -> Option<Vec<Vec<u8>>> {
    /// One second of speech. `a=maxptime` allows a quarter of that.
    const MAX_FRAMES: usize = 50;
    const ANOTHER_FOLLOWS: u8 = 0x80;
    let mut at = packing.padded(4);
    let mut frames = Vec::new();
    loop {
        let mut entry = [0];
        copy_bits(payload, at, &mut entry, 0, 6).filter(|()| frames.len() < MAX_FRAMES)?;
        at += packing.padded(6);
        let mut frame = vec![0; frame_size(entry[0])?];
        frame[0] = entry[0] & !ANOTHER_FOLLOWS;
        frames.push(frame);
        if entry[0] & ANOTHER_FOLLOWS == 0 {
            break;
        }
    }
    for frame in &mut frames {
        let bits = speech_bits(frame[0])?;
        copy_bits(payload, at, frame, 8, bits)?;
        at += packing.padded(bits);
    }
    Some(frames)
}

/// Copies `count` bits into a part of `target` that is zero. Offsets count from the top bit of the first octet.
fn copy_bits(source: &[u8], from: usize, target: &mut [u8], to: usize, count: usize) -> Option<()> {
    for offset in 0..count {
        let (from, to) = (from + offset, to + offset);
        let bit = source.get(from / 8)? >> (7 - from % 8) & 1;
        *target.get_mut(to / 8)? |= bit << (7 - to % 8);
    }
    Some(())
}
