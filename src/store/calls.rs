//! Saved calls as either store gives them. Each part is JSON, under the position of its place.
//!
//! Parsed, all calls together would need more memory than they do once they run. So each call stays compressed, outside
//! the heap, and is parsed only for a moment.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::mapped_memory::MappedMemory;
use crate::saved::{Call, Part, Place};

const FIRST_LEG: u64 = 2;
/// Each partition of the calls has its own memory and is resumed in turn, so a start frees memory in this many steps.
const PARTITIONS: usize = 32;

/// All the saved calls of a store.
#[derive(Default)]
pub struct SavedCalls {
    memories: [MappedMemory; PARTITIONS],
    /// The JSON of the first part, which is most likely a head. Calls are much alike, so each part is compressed against that.
    dictionary: Option<Arc<[u8]>>,
}

/// Some of the saved calls. Each entry of the memory is a call's number, and then the position and the compressed JSON
/// of one part, if any.
pub struct Partition {
    memory: MappedMemory,
    dictionary: Arc<[u8]>,
}

/// The compressed parts of one call.
pub struct PackedCall<'a> {
    number: u64,
    parts: Vec<(Place, &'a [u8])>,
    dictionary: &'a [u8],
}

impl SavedCalls {
    pub fn add_part(&mut self, number: u64, position: u64, json: &[u8]) {
        let dictionary = self.dictionary.get_or_insert_with(|| json.into());
        let packed = lz4_flex::block::compress_prepend_size_with_dict(json, dictionary);
        self.memory_of(number).push(&[&number.to_ne_bytes(), &position.to_ne_bytes(), &packed[..]].concat());
    }

    /// For a call that is listed, and may turn out to have no part.
    pub fn add_number(&mut self, number: u64) {
        self.memory_of(number).push(&number.to_ne_bytes());
    }

    pub fn into_partitions(self) -> Vec<Partition> {
        let dictionary = self.dictionary.unwrap_or_default();
        self.memories.into_iter().map(|memory| Partition { memory, dictionary: dictionary.clone() }).collect()
    }

    fn memory_of(&mut self, number: u64) -> &mut MappedMemory {
        &mut self.memories[(number % PARTITIONS as u64) as usize]
    }
}

impl Partition {
    /// A call's number comes once for each entry of that call.
    pub fn numbers(&self) -> impl Iterator<Item = u64> {
        self.memory.iter().filter_map(split_number).map(|(number, _)| number)
    }

    /// By number.
    pub fn calls(&self) -> BTreeMap<u64, PackedCall<'_>> {
        let mut calls = BTreeMap::new();
        for (number, part) in self.memory.iter().filter_map(split_number) {
            let empty = PackedCall { number, parts: Vec::new(), dictionary: &self.dictionary };
            let part = split_number(part).map(|(position, packed)| (place_at(position), packed));
            calls.entry(number).or_insert(empty).parts.extend(part);
        }
        calls
    }
}

impl PackedCall<'_> {
    /// `None` if the call has no head, or a part that cannot be read.
    pub fn unpack(&self) -> Option<Call> {
        let mut parts = Vec::with_capacity(self.parts.len());
        for &(place, packed) in &self.parts {
            let json = lz4_flex::block::decompress_size_prepended_with_dict(packed, self.dictionary).ok()?;
            parts.push((place, Part::parse(place, str::from_utf8(&json).ok()?).ok()?));
        }
        Call::of(self.number, parts)
    }
}

fn split_number(bytes: &[u8]) -> Option<(u64, &[u8])> {
    bytes.split_first_chunk().map(|(number, rest)| (u64::from_ne_bytes(*number), rest))
}

pub fn position_of(place: Place) -> u64 {
    match place {
        Place::Head => 0,
        Place::Turns => 1,
        Place::Leg(leg) => FIRST_LEG + u64::from(leg),
    }
}

fn place_at(position: u64) -> Place {
    match position {
        0 => Place::Head,
        1 => Place::Turns,
        leg => Place::Leg((leg - FIRST_LEG) as u32),
    }
}
