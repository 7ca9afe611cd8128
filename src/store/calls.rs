//! The saved calls as read from either store at startup. Each part of a call is JSON, stored under a numeric position.
//!
//! If all calls were parsed at once, they would need more memory than they do when running. So each call stays
//! compressed outside the heap, and is parsed only when it is needed.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::mapped_memory::MappedMemory;
use crate::snapshot::{Call, Part, PartId};

/// The position of the part for leg 0.
const FIRST_LEG: u64 = 2;
/// Each partition of the calls has its own memory and is resumed in turn. So startup frees the memory in this many
/// steps.
const PARTITIONS: usize = 32;

/// All the saved calls of a store.
#[derive(Default)]
pub struct SavedCalls {
    memories: [MappedMemory; PARTITIONS],
    /// The compression dictionary: the JSON of the first part that was added, which is most likely the head of a call.
    /// Calls are much alike, so they compress well against each other.
    dictionary: Option<Arc<[u8]>>,
}

/// A subset of the saved calls.
///
/// Each entry in the memory starts with a call's number. If the entry is for a part, the position and the compressed
/// JSON of the part follow.
pub struct Partition {
    memory: MappedMemory,
    dictionary: Arc<[u8]>,
}

/// The compressed parts of one call.
pub struct CompressedCall<'a> {
    number: u64,
    parts: Vec<(PartId, &'a [u8])>,
    dictionary: &'a [u8],
}

/// The numbers of the saved calls, sorted by the outcome of their recovery.
#[derive(Default)]
pub struct RecoveryOutcome {
    pub resumed: Vec<u64>,
    /// Calls that have already ended, or all calls if the server no longer saves calls.
    pub unwanted: Vec<u64>,
    /// Calls that cannot be decoded. Such calls must not keep the server from starting.
    pub unreadable: Vec<u64>,
}

impl SavedCalls {
    pub fn add_part(&mut self, number: u64, position: u64, json: &[u8]) {
        let dictionary = self.dictionary.get_or_insert_with(|| json.into());
        let compressed = lz4_flex::block::compress_prepend_size_with_dict(json, dictionary);
        self.memory_of(number).push(&[&number.to_ne_bytes(), &position.to_ne_bytes(), &compressed[..]].concat());
    }

    /// Adds a call that the store lists, so that the call is known even if it has no parts.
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
    /// The call numbers. A number occurs once for each entry of its call.
    pub fn numbers(&self) -> impl Iterator<Item = u64> {
        self.memory.iter().filter_map(split_number).map(|(number, _)| number)
    }

    /// The calls, by number.
    pub fn calls(&self) -> BTreeMap<u64, CompressedCall<'_>> {
        let mut calls = BTreeMap::new();
        for (number, part) in self.memory.iter().filter_map(split_number) {
            let empty = CompressedCall { number, parts: Vec::new(), dictionary: &self.dictionary };
            let part = split_number(part).map(|(position, compressed)| (part_at(position), compressed));
            calls.entry(number).or_insert(empty).parts.extend(part);
        }
        calls
    }
}

impl CompressedCall<'_> {
    /// Decompresses and parses the call. Returns `None` if the call has no head, or has a part that cannot be read.
    pub fn decompress(&self) -> Option<Call> {
        let mut parts = Vec::with_capacity(self.parts.len());
        for &(part_id, compressed) in &self.parts {
            let json = lz4_flex::block::decompress_size_prepended_with_dict(compressed, self.dictionary).ok()?;
            parts.push((part_id, Part::parse(part_id, str::from_utf8(&json).ok()?).ok()?));
        }
        Call::from_parts(self.number, parts)
    }
}

fn split_number(bytes: &[u8]) -> Option<(u64, &[u8])> {
    bytes.split_first_chunk().map(|(number, rest)| (u64::from_ne_bytes(*number), rest))
}

/// The number under which a part of a call is stored. These numbers are part of the stored format.
pub fn position_of(part_id: PartId) -> u64 {
    match part_id {
        PartId::Head => 0,
        PartId::Floor => 1,
        PartId::Leg(leg) => FIRST_LEG + u64::from(leg),
    }
}

fn part_at(position: u64) -> PartId {
    match position {
        0 => PartId::Head,
        1 => PartId::Floor,
        leg => PartId::Leg((leg - FIRST_LEG) as u32),
    }
}
