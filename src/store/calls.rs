//! Saved calls as either store gives them. Each part is JSON, under the position of its place.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::mapped_memory::{Extent, MappedMemory};
use crate::saved::{Body, Call, Part, Place};

const FIRST_LEG: u64 = 2;
/// Each partition of the calls has its own memory and is resumed in turn, so a start frees memory in this many steps.
const PARTITIONS: usize = 32;

/// The saved calls while a store is being read.
#[derive(Default)]
pub struct SavedCalls {
    calls: BTreeMap<u64, PackedCall>,
    memories: [MappedMemory; PARTITIONS],
    /// The JSON of the first part, which is most likely a head. Calls are much alike, so each part is compressed against that.
    dictionary: Option<Arc<[u8]>>,
}

/// A call that waits to be resumed. Parsed, all calls together would need more memory than they do once they run.
#[derive(Default)]
pub struct PackedCall {
    pub number: u64,
    /// `None` until the head has been read.
    pub outline: Option<Outline>,
    items: Vec<(Item, Extent)>,
    /// `None` until all calls have been read.
    storage: Option<Arc<Storage>>,
    is_damaged: bool,
}

/// What must be known of every call before any is resumed.
#[derive(Clone, Copy)]
pub struct Outline {
    pub epoch: u32,
    pub shard: usize,
    pub is_session: bool,
}

/// What an extent of the memory holds.
#[derive(Clone, Copy)]
enum Item {
    CompressedPart(Place),
    CallId { leg: u32 },
}

/// Shared by the calls of one partition, and freed with the last of those calls.
struct Storage {
    memory: MappedMemory,
    dictionary: Arc<[u8]>,
}

impl SavedCalls {
    /// Without JSON, the part is not text.
    pub fn add_part(&mut self, number: u64, position: u64, json: Option<&str>) {
        let (place, memory) = (place_at(position), &mut self.memories[partition_of(number)]);
        let call = self.calls.entry(number).or_insert_with(|| PackedCall::empty(number));
        let Some((json, part)) = json.and_then(|json| Some((json, Part::parse(place, json).ok()?))) else {
            return call.is_damaged = true;
        };
        if let Part::Head(head) = &part {
            let is_session = matches!(head.body, Body::PreEstablished(_));
            call.outline = Some(Outline { epoch: head.epoch, shard: head.shard, is_session });
        }
        for (leg, dialog) in part.dialogs(place) {
            call.items.push((Item::CallId { leg }, memory.push(dialog.call_id.as_bytes())));
        }
        let dictionary = self.dictionary.get_or_insert_with(|| json.as_bytes().into());
        let packed = lz4_flex::block::compress_prepend_size_with_dict(json.as_bytes(), dictionary);
        call.items.push((Item::CompressedPart(place), memory.push(&packed)));
    }

    /// For a call that is listed, and may turn out to have no part.
    pub fn add_number(&mut self, number: u64) {
        self.calls.entry(number).or_insert_with(|| PackedCall::empty(number));
    }

    /// Gives the calls that can be read, and the numbers of the others. Those must not keep the server from starting.
    pub fn sort_out(self) -> (Vec<PackedCall>, Vec<u64>) {
        let (mut calls, dictionary) = (Vec::from_iter(self.calls.into_values()), self.dictionary.unwrap_or_default());
        calls.sort_unstable_by_key(|call| (partition_of(call.number), call.number));
        let unreadable = calls.extract_if(.., |call| call.is_damaged || call.outline.is_none());
        let unreadable = unreadable.map(|call| call.number).collect();
        let storages = self.memories.map(|memory| Arc::new(Storage { memory, dictionary: dictionary.clone() }));
        calls.iter_mut().for_each(|call| call.storage = Some(storages[partition_of(call.number)].clone()));
        (calls, unreadable)
    }
}

impl PackedCall {
    fn empty(number: u64) -> Self {
        Self { number, ..Self::default() }
    }

    /// The leg and the Call-ID of each dialog.
    pub fn dialogs(&self) -> impl Iterator<Item = (u32, &str)> {
        self.items.iter().filter_map(|&(item, extent)| {
            let Item::CallId { leg } = item else { return None };
            Some((leg, str::from_utf8(self.storage.as_ref()?.memory.get(extent)).ok()?))
        })
    }

    pub fn unpack(&self) -> Option<Call> {
        let Storage { memory, dictionary } = self.storage.as_deref()?;
        let mut parts = Vec::new();
        for &(item, extent) in &self.items {
            if let Item::CompressedPart(place) = item {
                let json = lz4_flex::block::decompress_size_prepended_with_dict(memory.get(extent), dictionary).ok()?;
                parts.push((place, Part::parse(place, str::from_utf8(&json).ok()?).ok()?));
            }
        }
        Call::of(self.number, parts)
    }
}

fn partition_of(number: u64) -> usize {
    (number % PARTITIONS as u64) as usize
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
