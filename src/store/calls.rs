//! Saved calls as either store gives them. Each part is JSON, under the position of its place.

use crate::saved::{Call, Part, Place};

const FIRST_LEG: u64 = 2;

#[derive(Default)]
pub struct SavedCalls {
    pub readable: Vec<Call>,
    /// One that cannot be read must not keep the server from starting.
    pub unreadable: Vec<u64>,
}

impl SavedCalls {
    /// `parts` are as [`parse`] gives them.
    pub fn add(&mut self, number: u64, parts: impl IntoIterator<Item = Option<(Place, Part)>>) {
        match parts.into_iter().collect::<Option<Vec<_>>>().and_then(|parts| Call::of(number, parts)) {
            Some(call) => self.readable.push(call),
            None => self.unreadable.push(number),
        }
    }
}

pub fn parse(position: u64, json: &str) -> Option<(Place, Part)> {
    let place = place_at(position);
    Some((place, Part::parse(place, json).ok()?))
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
