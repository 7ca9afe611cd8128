//! The messages of one call: what each was, and with whom. Their text is not kept.

use std::fmt;

use crate::procedure::CALLER;
use crate::sip::{Leg, LegMap};
use crate::wire::control::Kind;
use crate::wire::identity::Identity;
use crate::wire::sip::{Method, Status};

/// So many of the first steps are kept, and so many of the last.
const KEPT_AT_EACH_END: usize = 48;
const MAX_USERS: usize = 64;
const MAX_LEGS: usize = 4 * MAX_USERS;

#[derive(Debug, Default)]
pub struct Ladder {
    steps: Vec<Step>,
    omitted: u32,
    /// A call with two sides needs none.
    cast: Option<Box<Cast>>,
}

#[derive(Debug, Default)]
struct Cast {
    users: Vec<Identity>,
    legs: LegMap<Party>,
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    /// Since the start of the call.
    pub seconds: f32,
    pub party: Party,
    pub direction: Direction,
    pub what: What,
}

/// A column of the ladder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Party(pub u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum What {
    Request(Method),
    Response(Method, Status),
    Control(Kind),
}

impl Party {
    pub const CALLER: Self = Self(0);
    pub const CALLEE: Self = Self(1);
    /// Those of a group for whom there is no room.
    pub const OTHERS: Self = Self(MAX_USERS as u8);
}

impl Ladder {
    pub fn of_group(initiator: Identity) -> Self {
        Self { cast: Some(Cast { users: vec![initiator], ..Cast::default() }.into()), ..Self::default() }
    }

    pub fn push(&mut self, step: Step) {
        if self.steps.len() == 2 * KEPT_AT_EACH_END {
            self.steps.remove(KEPT_AT_EACH_END);
            self.omitted = self.omitted.saturating_add(1);
        }
        // Not by doubling, since there may be very many calls.
        if self.steps.len() == self.steps.capacity() {
            self.steps.reserve_exact(if self.steps.is_empty() { 12 } else { 6 });
        }
        self.steps.push(step);
    }

    /// Gives a member of a group its column, and ties the leg to that.
    pub fn seat(&mut self, user: &Identity, leg: Option<Leg>) -> Party {
        let Some(Cast { users, legs }) = self.cast.as_deref_mut() else { return Party::CALLER };
        if let Some(known) = leg.and_then(|leg| legs.get(leg)) {
            return *known;
        }
        let place = users.iter().position(|known| known == user).unwrap_or(users.len());
        if place == MAX_USERS {
            return Party::OTHERS;
        }
        if place == users.len() {
            users.push(user.clone());
        }
        if let Some(leg) = leg {
            let oldest = legs.iter().next().map(|(oldest, _)| oldest).filter(|_| legs.len() == MAX_LEGS);
            if let Some(oldest) = oldest {
                legs.remove(oldest);
            }
            legs.get_or_insert_with(leg, || Party(place as u8));
        }
        Party(place as u8)
    }

    /// `None` for a leg that is nobody's, such as a subscription to a group call.
    pub fn party_on(&self, leg: Leg) -> Option<Party> {
        match &self.cast {
            Some(cast) => cast.legs.get(leg).copied().or((cast.users.len() == MAX_USERS).then_some(Party::OTHERS)),
            None => Some(if leg == CALLER { Party::CALLER } else { Party::CALLEE }),
        }
    }

    /// By column. `None` unless it is a group's.
    pub fn members(&self) -> Option<&[Identity]> {
        Some(&self.cast.as_ref()?.users)
    }

    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// How many are left out, and before which of the steps.
    pub fn gap(&self) -> (u32, usize) {
        (self.omitted, KEPT_AT_EACH_END.min(self.steps.len()))
    }
}

impl What {
    pub fn is_failure(self) -> bool {
        match self {
            Self::Response(_, Status(code)) => code >= 400,
            Self::Control(kind) => matches!(kind, Kind::FloorDeny | Kind::TransmissionRejected),
            Self::Request(_) => false,
        }
    }
}

impl fmt::Display for What {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Request(method) => method.fmt(f),
            Self::Response(Method::Invite, status) => status.fmt(f),
            Self::Response(method, status) => write!(f, "{status} ({method})"),
            Self::Control(kind) => kind.fmt(f),
        }
    }
}
