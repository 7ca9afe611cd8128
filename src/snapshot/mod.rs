//! The snapshot of a running call, from which the call is restored after a restart.
//!
//! These types are the stored format, which is JSON. They are separate from the types that the server runs on, so that
//! no change to the code changes the format by accident. Every later version must read the format. So a new field needs
//! a default, and a renamed field or variant keeps its stored name by `#[serde(rename)]`.
//!
//! A call is saved in parts, so that a change of talker or of one member does not write a whole group call again. An
//! exchange that is in progress at a crash is not saved, unless losing the exchange would lose an emergency.

mod call;
mod clocks;
mod control;
mod leg;
mod text;

use std::collections::BTreeMap;

use serde::Serialize;

pub use self::call::{
    AdhocSelection, AttachedCall, B2bua, CallDetails, CallVariant, Focus, Group, GroupLeg, Head, Party, PreEstablished,
    Private, SendingMode,
};
pub use self::clocks::{Clocks, UnixMillis};
pub use self::control::{ControlParticipant, FloorSnapshot, Request, Sender};
pub use self::leg::{
    CallLeg, Dialog, Hop, PreEstablishedLeg, Routing, SavedRoute, Session, SessionTimer, Signalling, Stream,
    Subscription,
};
pub use self::text::{Content, Sdp, SessionIdentity, StreamKind};
use crate::wire::Identity;

/// The whole snapshot of one call or pre-established session.
#[derive(Clone, Debug)]
pub struct Call {
    /// The call's handle in the registry.
    pub number: u64,
    pub head: Head,
    pub floor: FloorSnapshot,
    /// The legs of a group call, by leg number.
    pub legs: BTreeMap<u32, GroupLeg>,
}

/// Identifies one part of a call's snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PartId {
    Head,
    Floor,
    Leg(u32),
}

/// A part of a call's snapshot that is written on its own.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Part {
    Head(Box<Head>),
    Floor(FloorSnapshot),
    Leg(Box<GroupLeg>),
}

/// The change to one call since it was last saved.
#[derive(Debug)]
pub enum Change {
    /// The parts that have changed. `None` deletes the part.
    Parts(Vec<(PartId, Option<Part>)>),
    Deleted,
}

impl Call {
    /// Puts a call together from its parts. Returns `None` if the head is missing.
    pub fn from_parts(number: u64, parts: impl IntoIterator<Item = (PartId, Part)>) -> Option<Self> {
        let (mut head, mut floor, mut legs) = (None, FloorSnapshot::default(), BTreeMap::new());
        for part in parts {
            match part {
                (_, Part::Head(part)) => head = Some(*part),
                (_, Part::Floor(part)) => floor = part,
                (PartId::Leg(leg), Part::Leg(part)) => _ = legs.insert(leg, *part),
                (_, Part::Leg(_)) => {}
            }
        }
        Some(Self { number, head: head?, floor, legs })
    }

    /// The call's SIP dialogs, each with the number of its leg.
    pub fn dialogs(&self) -> impl Iterator<Item = (u32, &Dialog)> {
        let of_group = self.legs.iter().filter_map(|(leg, part)| Some((*leg, part.dialog()?)));
        self.head.dialogs().chain(of_group)
    }

    /// Every place where the call or its details hold the MC ID of a participant.
    pub fn user_ids_mut(&mut self) -> impl Iterator<Item = &mut Identity> {
        let Head { details, variant, .. } = &mut self.head;
        let of_record =
            details.iter_mut().flat_map(|call| call.from.iter_mut().chain(&mut call.to).chain(&mut call.joined));
        let of_private = if let CallVariant::Private(call) = variant { &mut call.parties[..] } else { &mut [] };
        let of_group = self.legs.values_mut().filter_map(|leg| match leg {
            GroupLeg::Participant { party, .. } => Some(party),
            GroupLeg::Subscriber(_) => None,
        });
        of_record.chain(of_private.iter_mut().chain(of_group).map(|party| &mut party.user))
    }
}

impl Part {
    pub fn parse(id: PartId, json: &str) -> serde_json::Result<Self> {
        match id {
            PartId::Head => serde_json::from_str(json).map(Self::Head),
            PartId::Floor => serde_json::from_str(json).map(Self::Floor),
            PartId::Leg(_) => serde_json::from_str(json).map(Self::Leg),
        }
    }

    pub fn to_json(&self) -> String {
        /// Enough for a typical head, which is the largest part.
        const USUAL_SIZE: usize = 4096;
        let mut json = Vec::with_capacity(USUAL_SIZE);
        serde_json::to_writer(&mut json, self).expect("it has no map and no number that JSON lacks");
        String::from_utf8(json).expect("JSON is text")
    }
}
