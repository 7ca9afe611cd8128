//! A running call as it is saved. These types are the format, apart from those that the server runs on, so that no
//! change to the code changes it by accident. A new field needs a default, since every later version must read them.
//!
//! A call is saved in parts, so that a turn to talk or one member's change does not write a whole group again.
//! What is under way at a crash is not saved, unless losing it would lose an emergency.

mod call;
mod clocks;
mod control;
mod leg;
mod text;

use std::collections::BTreeMap;

use serde::Serialize;

pub use self::call::{Body, Borrower, Bridge, Focus, Group, GroupLeg, Head, Party};
pub use self::call::{PreEstablished, Private, Selection, Sending, Story};
pub use self::clocks::{Clocks, Stamp};
pub use self::control::{Member, Request, Sender, Turns};
pub use self::leg::{Dialog, Hop, Lent, Link, Routing, Session, SessionTimer, Side, Stream, Subscription, Way};
pub use self::text::{Content, Sdp, SessionIdentity, StreamKind};
use crate::wire::identity::Identity;

/// All the parts of one call or pre-established session.
#[derive(Clone, Debug)]
pub struct Call {
    /// Its handle in the registry.
    pub number: u64,
    pub head: Head,
    pub turns: Turns,
    pub legs: BTreeMap<u32, GroupLeg>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Head,
    Turns,
    Leg(u32),
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Part {
    Head(Box<Head>),
    Turns(Turns),
    Leg(Box<GroupLeg>),
}

/// What has become of one call since it was last saved.
#[derive(Debug)]
pub enum Change {
    /// A place without a part is emptied.
    Parts(Vec<(Place, Option<Part>)>),
    Ended,
}

impl Call {
    /// `None` without a head.
    pub fn of(number: u64, parts: impl IntoIterator<Item = (Place, Part)>) -> Option<Self> {
        let (mut head, mut turns, mut legs) = (None, Turns::default(), BTreeMap::new());
        for part in parts {
            match part {
                (_, Part::Head(part)) => head = Some(*part),
                (_, Part::Turns(part)) => turns = part,
                (Place::Leg(leg), Part::Leg(part)) => _ = legs.insert(leg, *part),
                (_, Part::Leg(_)) => {}
            }
        }
        Some(Self { number, head: head?, turns, legs })
    }

    /// Each with its leg.
    pub fn dialogs(&self) -> impl Iterator<Item = (u32, &Dialog)> {
        let of_group = self.legs.iter().filter_map(|(leg, part)| Some((*leg, part.dialog()?)));
        self.head.dialogs().chain(of_group)
    }

    /// The MC IDs of its participants, wherever the call or its record keeps one.
    pub fn user_ids_mut(&mut self) -> impl Iterator<Item = &mut Identity> {
        let of_record = self
            .head
            .story
            .iter_mut()
            .flat_map(|call| call.from.iter_mut().chain(&mut call.to).chain(&mut call.joined));
        let of_private = if let Body::Private(call) = &mut self.head.body { &mut call.parties[..] } else { &mut [] };
        let of_group = self.legs.values_mut().filter_map(|leg| match leg {
            GroupLeg::Participant { party, .. } => Some(party),
            GroupLeg::Subscriber(_) => None,
        });
        of_record.chain(of_private.iter_mut().chain(of_group).map(|party| &mut party.user))
    }
}

impl Part {
    pub fn parse(id: Place, json: &str) -> serde_json::Result<Self> {
        match id {
            Place::Head => serde_json::from_str(json).map(Self::Head),
            Place::Turns => serde_json::from_str(json).map(Self::Turns),
            Place::Leg(_) => serde_json::from_str(json).map(Self::Leg),
        }
    }

    pub fn to_json(&self) -> String {
        /// A head is the largest.
        const USUAL_SIZE: usize = 4096;
        let mut json = Vec::with_capacity(USUAL_SIZE);
        serde_json::to_writer(&mut json, self).expect("it has no map and no number that JSON lacks");
        String::from_utf8(json).expect("JSON is text")
    }
}
