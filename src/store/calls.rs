//! Saved calls as either store gives them. Each part is JSON, under the position of its place.

use std::sync::Arc;

use foldhash::HashMap;

use super::arena::{Arena, Extent};
use crate::saved::{Body, Call, Part, Place};

const FIRST_LEG: u64 = 2;
/// The calls are resumed arena by arena, so a start gives back its memory in this many steps.
const ARENAS: usize = 32;

/// The saved calls while a store is being read.
#[derive(Default)]
pub struct SavedCalls {
    calls: Vec<PackedCall>,
    /// Into `calls`, by the call's number.
    indexes: HashMap<u64, usize>,
    arenas: [Arena; ARENAS],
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

/// What an extent of the arena holds.
#[derive(Clone, Copy)]
enum Item {
    CompressedPart(Place),
    CallId { leg: u32 },
}

/// Shared by the calls of one arena, and freed with the last of those calls.
struct Storage {
    arena: Arena,
    dictionary: Arc<[u8]>,
}

impl SavedCalls {
    /// Without JSON, the part is not text.
    pub fn add_part(&mut self, number: u64, position: u64, json: Option<&str>) {
        let (place, index) = (place_at(position), self.index_of(number));
        let (call, arena) = (&mut self.calls[index], &mut self.arenas[arena_of(number)]);
        let Some((json, part)) = json.and_then(|json| Some((json, Part::parse(place, json).ok()?))) else {
            return call.is_damaged = true;
        };
        if let Part::Head(head) = &part {
            let is_session = matches!(head.body, Body::PreEstablished(_));
            call.outline = Some(Outline { epoch: head.epoch, shard: head.shard, is_session });
        }
        for (leg, dialog) in part.dialogs(place) {
            call.items.push((Item::CallId { leg }, arena.push(dialog.call_id.as_bytes())));
        }
        let dictionary = self.dictionary.get_or_insert_with(|| json.as_bytes().into());
        let packed = lz4_flex::block::compress_prepend_size_with_dict(json.as_bytes(), dictionary);
        call.items.push((Item::CompressedPart(place), arena.push(&packed)));
    }

    /// For a call that is listed, and may turn out to have no part.
    pub fn add_number(&mut self, number: u64) {
        self.index_of(number);
    }

    /// Gives the calls that can be read, and the numbers of the others. Those must not keep the server from starting.
    pub fn sort_out(self) -> (Vec<PackedCall>, Vec<u64>) {
        let (mut calls, dictionary) = (self.calls, self.dictionary.unwrap_or_default());
        calls.sort_unstable_by_key(|call| (arena_of(call.number), call.number));
        let unreadable = calls.extract_if(.., |call| call.is_damaged || call.outline.is_none());
        let unreadable = unreadable.map(|call| call.number).collect();
        let storages = self.arenas.map(|arena| Arc::new(Storage { arena, dictionary: dictionary.clone() }));
        calls.iter_mut().for_each(|call| call.storage = Some(storages[arena_of(call.number)].clone()));
        (calls, unreadable)
    }

    fn index_of(&mut self, number: u64) -> usize {
        *self.indexes.entry(number).or_insert_with(|| {
            self.calls.push(PackedCall { number, ..PackedCall::default() });
            self.calls.len() - 1
        })
    }
}

impl PackedCall {
    /// The leg and the Call-ID of each dialog.
    pub fn dialogs(&self) -> impl Iterator<Item = (u32, &str)> {
        self.items.iter().filter_map(|&(item, extent)| {
            let Item::CallId { leg } = item else { return None };
            Some((leg, str::from_utf8(self.storage.as_ref()?.arena.get(extent)).ok()?))
        })
    }

    pub fn unpack(&self) -> Option<Call> {
        let Storage { arena, dictionary } = self.storage.as_deref()?;
        let mut parts = Vec::new();
        for &(item, extent) in &self.items {
            if let Item::CompressedPart(place) = item {
                let json = lz4_flex::block::decompress_size_prepended_with_dict(arena.get(extent), dictionary).ok()?;
                parts.push((place, Part::parse(place, str::from_utf8(&json).ok()?).ok()?));
            }
        }
        Call::of(self.number, parts)
    }
}

fn arena_of(number: u64) -> usize {
    (number % ARENAS as u64) as usize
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
