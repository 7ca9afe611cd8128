//! Saved calls as either store gives them. Each part is JSON, under the position of its place.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::saved::{Body, Call, Part, Place};

const FIRST_LEG: u64 = 2;

#[derive(Default)]
pub struct SavedCalls {
    calls: BTreeMap<u64, PackedCall>,
    /// The JSON of the first part, which is most likely a head. Calls are much alike, so each part is compressed against that.
    dictionary: Option<Arc<[u8]>>,
}

/// A call that waits to be resumed. Parsed, all calls together would need more memory than they do once they run.
#[derive(Default)]
pub struct PackedCall {
    pub number: u64,
    /// `None` until the head has been read.
    pub outline: Option<Outline>,
    /// The leg and the Call-ID of each dialog.
    pub dialogs: Vec<(u32, Box<str>)>,
    parts: Vec<(Place, Box<[u8]>)>,
    dictionary: Arc<[u8]>,
    is_damaged: bool,
}

/// What must be known of every call before any is resumed.
#[derive(Clone, Copy)]
pub struct Outline {
    pub epoch: u32,
    pub shard: usize,
    pub is_session: bool,
}

impl SavedCalls {
    /// Without JSON, the part is not text.
    pub fn add_part(&mut self, number: u64, position: u64, json: Option<&str>) {
        let place = place_at(position);
        let dictionary = self.dictionary.get_or_insert_with(|| json.unwrap_or_default().as_bytes().into());
        let new = || PackedCall { number, dictionary: dictionary.clone(), ..PackedCall::default() };
        let call = self.calls.entry(number).or_insert_with(new);
        let Some((json, part)) = json.and_then(|json| Some((json, Part::parse(place, json).ok()?))) else {
            return call.is_damaged = true;
        };
        if let Part::Head(head) = &part {
            let is_session = matches!(head.body, Body::PreEstablished(_));
            call.outline = Some(Outline { epoch: head.epoch, shard: head.shard, is_session });
        }
        call.dialogs.extend(part.dialogs(place).map(|(leg, dialog)| (leg, Box::from(&*dialog.call_id))));
        let packed = lz4_flex::block::compress_prepend_size_with_dict(json.as_bytes(), dictionary);
        call.parts.push((place, packed.as_slice().into()));
    }

    /// For a call that is listed, and may turn out to have no part.
    pub fn add_number(&mut self, number: u64) {
        self.calls.entry(number).or_insert_with(|| PackedCall { number, ..PackedCall::default() });
    }

    /// Gives the calls that can be read, and the numbers of the others. Those must not keep the server from starting.
    pub fn sort_out(self) -> (Vec<PackedCall>, Vec<u64>) {
        let mut calls = Vec::from_iter(self.calls.into_values());
        let unreadable = calls.extract_if(.., |call| call.is_damaged || call.outline.is_none());
        let unreadable = unreadable.map(|call| call.number).collect();
        (calls, unreadable)
    }
}

impl PackedCall {
    pub fn unpack(&self) -> Option<Call> {
        let unpack = |(place, packed): &(Place, Box<[u8]>)| {
            let json = lz4_flex::block::decompress_size_prepended_with_dict(packed, &self.dictionary).ok()?;
            Some((*place, Part::parse(*place, str::from_utf8(&json).ok()?).ok()?))
        };
        Call::of(self.number, self.parts.iter().map(unpack).collect::<Option<Vec<_>>>()?)
    }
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
