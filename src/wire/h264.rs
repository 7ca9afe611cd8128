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

#[cfg(test)]
mod tests {
    use super::*;

    fn stream(units: &[&[u8]]) -> Vec<u8> {
        units.iter().flat_map(|unit| [&START_CODE, *unit].concat()).collect()
    }

    fn assemble(payloads: &[&[u8]]) -> Option<Vec<u8>> {
        let mut depacketiser = Depacketiser::default();
        payloads.iter().for_each(|payload| depacketiser.push(payload));
        depacketiser.finish()
    }

    #[test]
    fn a_picture_takes_its_parameter_sets_and_all_its_slices() {
        let key: [&[u8]; 4] = [&[0x67, 1], &[0x68, 2], &[0x65, 0x88], &[0x65, 0x40]];
        let pictures = access_units(&[stream(&key), vec![0, 0, 1, 0x41, 0x9a]].concat());
        assert_eq!(pictures, [stream(&key), stream(&[&[0x41, 0x9a]])]);
        assert!(is_key_frame(&pictures[0]) && !is_key_frame(&pictures[1]));
    }

    #[test]
    fn a_large_unit_goes_as_fragments() {
        let picture = stream(&[&[0x67, 1], &[0x65, 1, 2, 3, 4, 5]]);
        let payloads: [&[u8]; 4] = [&[0x67, 1], &[0x7c, 0x85, 1, 2], &[0x7c, 0x05, 3, 4], &[0x7c, 0x45, 5]];
        assert_eq!(packetise(&picture, 4), payloads);
        assert_eq!(assemble(&payloads), Some(picture));
        assert_eq!(assemble(&payloads[2..]), None, "the first fragment is missing");
        assert_eq!(assemble(&payloads[..3]), None, "the last fragment is missing");
    }

    #[test]
    fn an_aggregate_is_taken_apart() {
        assert_eq!(assemble(&[&[0x18, 0, 2, 0x67, 1, 0, 1, 0x68]]), Some(stream(&[&[0x67, 1], &[0x68]])));
        assert_eq!(assemble(&[&[0x18, 0, 9, 0x67]]), None);
    }
}
