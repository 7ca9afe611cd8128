//! H.264: the Annex B byte stream, and its RTP payload in non-interleaved mode (RFC 6184).

use memchr::memmem;

use super::reader::Reader;

pub const START_CODE: [u8; 4] = [0, 0, 0, 1];
const TYPE_MASK: u8 = 0x1f;
const IDR_SLICE: u8 = 5;
const SEQUENCE_PARAMETER_SET: u8 = 7;
const STAP_A: u8 = 24;
const FU_A: u8 = 28;
const FRAGMENT_START: u8 = 0x80;
const FRAGMENT_END: u8 = 0x40;

/// The NAL units of an Annex B stream, without their start codes. Empty units are skipped.
pub fn nal_units(stream: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut starts = memmem::find_iter(stream, &START_CODE[1..]).peekable();
    std::iter::from_fn(move || {
        let unit = &stream[starts.next()? + 3..starts.peek().copied().unwrap_or(stream.len())];
        Some(&unit[..unit.iter().rposition(|octet| *octet != 0).map_or(0, |last| last + 1)])
    })
    .filter(|unit| !unit.is_empty())
}

/// Cuts an Annex B stream into pictures, each with the parameter sets that precede it (H.264 7.4.1.2.3).
pub fn access_units(stream: &[u8]) -> Vec<Vec<u8>> {
    let mut pictures: Vec<Vec<u8>> = Vec::new();
    let mut has_slice = false;
    for unit in nal_units(stream) {
        let is_slice = matches!(unit[0] & TYPE_MASK, 1 | 2 | IDR_SLICE);
        // The top bit is set when first_mb_in_slice is zero, which marks the first slice of a picture.
        let begins_picture = match is_slice {
            true => unit.get(1).is_some_and(|octet| octet & 0x80 != 0),
            false => matches!(unit[0] & TYPE_MASK, 6..=9 | 14..=18),
        };
        if pictures.is_empty() || (has_slice && begins_picture) {
            pictures.push(Vec::new());
            has_slice = false;
        }
        has_slice |= is_slice;
        if let Some(picture) = pictures.last_mut() {
            push_unit(picture, unit);
        }
    }
    pictures
}

pub fn is_key_frame(access_unit: &[u8]) -> bool {
    has_unit(access_unit, IDR_SLICE)
}

pub fn has_parameter_sets(access_unit: &[u8]) -> bool {
    has_unit(access_unit, SEQUENCE_PARAMETER_SET)
}

fn has_unit(access_unit: &[u8], unit_type: u8) -> bool {
    nal_units(access_unit).any(|unit| unit[0] & TYPE_MASK == unit_type)
}

pub fn push_unit(stream: &mut Vec<u8>, unit: &[u8]) {
    stream.extend_from_slice(&START_CODE);
    stream.extend_from_slice(unit);
}

/// The RTP payloads of one picture. All fragments of a unit but the last have the same size, which lets a relay send
/// them in one segmented (GSO) send.
pub fn packetise(access_unit: &[u8], max_payload: usize) -> Vec<Vec<u8>> {
    let mut payloads = Vec::new();
    for unit in nal_units(access_unit) {
        if unit.len() <= max_payload {
            payloads.push(unit.to_vec());
            continue;
        }
        let fragments = unit[1..].chunks(max_payload - 2);
        let last = fragments.len() - 1;
        payloads.extend(fragments.enumerate().map(|(number, fragment)| {
            let start = if number == 0 { FRAGMENT_START } else { 0 };
            let end = if number == last { FRAGMENT_END } else { 0 };
            [&[unit[0] & !TYPE_MASK | FU_A, start | end | unit[0] & TYPE_MASK], fragment].concat()
        }));
    }
    payloads
}

/// Reassembles one picture from its RTP payloads, in Annex B form.
#[derive(Default)]
pub struct Depacketiser {
    picture: Vec<u8>,
    within_fragments: bool,
    damaged: bool,
}

impl Depacketiser {
    /// Bounds the memory that a sender can make us use. The size is far above any picture of the levels in use.
    const MAX_PICTURE_SIZE: usize = 4 << 20;

    pub fn push(&mut self, payload: &[u8]) {
        if self.picture.len() > Self::MAX_PICTURE_SIZE || self.append(payload).is_none() {
            self.mark_damaged();
        }
    }

    /// Records that a packet of this picture is missing.
    pub fn mark_damaged(&mut self) {
        self.damaged = true;
    }

    /// Returns the picture, or `None` if part of it is missing. The depacketiser is then ready for the next picture.
    pub fn finish(&mut self) -> Option<Vec<u8>> {
        let done = std::mem::take(self);
        (!done.damaged && !done.within_fragments && !done.picture.is_empty()).then_some(done.picture)
    }

    fn append(&mut self, payload: &[u8]) -> Option<()> {
        let mut reader = Reader::new(payload);
        let indicator = reader.u8()?;
        match (indicator & TYPE_MASK, self.within_fragments) {
            (1..STAP_A, false) => push_unit(&mut self.picture, payload),
            (STAP_A, false) => {
                while !reader.is_empty() {
                    push_unit(&mut self.picture, reader.length_prefixed()?);
                }
            }
            (FU_A, within_fragments) => {
                let header = reader.u8().filter(|header| (header & FRAGMENT_START == 0) == within_fragments)?;
                if !within_fragments {
                    push_unit(&mut self.picture, &[indicator & !TYPE_MASK | header & TYPE_MASK]);
                }
                self.picture.extend_from_slice(reader.rest());
                self.within_fragments = header & FRAGMENT_END == 0;
            }
            _ => return None,
        }
        Some(())
    }
}
