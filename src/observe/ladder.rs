//! The ladder diagram of one call: the kind of each message, and the party that sent or received it. The text of the
//! messages is not kept.

use std::fmt;

use crate::procedure::CALLER;
use crate::sip::{LegId, LegMap};
use crate::wire::Identity;
use crate::wire::control::MessageKind;
use crate::wire::sip::{Method, Status};

/// A ladder keeps this many of the first entries and this many of the last entries.
const KEPT_AT_EACH_END: usize = 48;
const MAX_USERS: usize = 64;
const MAX_LEGS: usize = 4 * MAX_USERS;

/// The messages of one call, in order.
#[derive(Debug, Default)]
pub struct Ladder {
    entries: Vec<LadderEntry>,
    /// The number of entries that were dropped from the middle.
    pub omitted: u32,
    /// `None` for a call with two parties.
    group: Option<Box<GroupColumns>>,
}

/// The columns of a group call's ladder: the user of each column, and the column of each leg.
#[derive(Debug, Default)]
struct GroupColumns {
    users: Vec<Identity>,
    legs: LegMap<LadderParty>,
}

/// One message in a ladder.
#[derive(Clone, Copy, Debug)]
pub struct LadderEntry {
    /// The time since the start of the call.
    pub seconds: f32,
    pub party: LadderParty,
    pub direction: MessageDirection,
    pub label: MessageLabel,
}

/// The party at the other end of a message, as the number of a column in the ladder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LadderParty(pub u8);

/// Whether the server has received or sent a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageDirection {
    In,
    Out,
}

/// The kind of a message, with which its arrow is labelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageLabel {
    Request(Method),
    Response(Method, Status),
    Control(MessageKind),
}

impl LadderParty {
    pub const CALLER: Self = Self(0);
    pub const CALLEE: Self = Self(1);
    /// The shared column of the group members who did not get their own column.
    pub const OTHERS: Self = Self(MAX_USERS as u8);
}

impl Ladder {
    pub fn of_group(initiator: Identity) -> Self {
        let group = GroupColumns { users: vec![initiator], ..GroupColumns::default() };
        Self { group: Some(group.into()), ..Self::default() }
    }

    pub fn push(&mut self, entry: LadderEntry) {
        if self.entries.len() == 2 * KEPT_AT_EACH_END {
            self.entries.remove(KEPT_AT_EACH_END);
            self.omitted = self.omitted.saturating_add(1);
        }
        // The vector grows in small steps instead of doubling, because there may be very many calls.
        if self.entries.len() == self.entries.capacity() {
            self.entries.reserve_exact(if self.entries.is_empty() { 12 } else { 6 });
        }
        self.entries.push(entry);
    }

    /// Returns the column of a group member, and adds the column if the member has none yet. Also assigns `leg` to that
    /// column.
    pub fn assign_column(&mut self, user: &Identity, leg: Option<LegId>) -> LadderParty {
        let Some(GroupColumns { users, legs }) = self.group.as_deref_mut() else { return LadderParty::CALLER };
        if let Some(known) = leg.and_then(|leg| legs.get(leg)) {
            return *known;
        }
        let column = users.iter().position(|known| known == user).unwrap_or(users.len());
        if column == MAX_USERS {
            return LadderParty::OTHERS;
        }
        if column == users.len() {
            users.push(user.clone());
        }
        if let Some(leg) = leg {
            let oldest = legs.iter().next().map(|(oldest, _)| oldest).filter(|_| legs.len() == MAX_LEGS);
            if let Some(oldest) = oldest {
                legs.remove(oldest);
            }
            legs.get_or_insert_with(leg, || LadderParty(column as u8));
        }
        LadderParty(column as u8)
    }

    /// The column of a leg. Returns `None` for a leg that belongs to no member, such as a subscription to a group call.
    pub fn column_of(&self, leg: LegId) -> Option<LadderParty> {
        let Some(GroupColumns { users, legs }) = self.group.as_deref() else {
            return Some(if leg == CALLER { LadderParty::CALLER } else { LadderParty::CALLEE });
        };
        legs.get(leg).copied().or((users.len() == MAX_USERS).then_some(LadderParty::OTHERS))
    }

    /// The users of a group call, in the order of their columns. `None` for any other call.
    pub fn members(&self) -> Option<&[Identity]> {
        Some(&self.group.as_ref()?.users)
    }

    pub fn entries(&self) -> &[LadderEntry] {
        &self.entries
    }

    /// The index of the entry that follows the omitted entries.
    pub fn omitted_at(&self) -> usize {
        KEPT_AT_EACH_END.min(self.entries.len())
    }
}

impl MessageLabel {
    pub fn is_failure(self) -> bool {
        match self {
            Self::Response(_, Status(code)) => code >= 400,
            Self::Control(kind) => matches!(kind, MessageKind::FloorDeny | MessageKind::TransmissionRejected),
            Self::Request(_) => false,
        }
    }
}

impl fmt::Display for MessageLabel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Request(method) => method.fmt(f),
            Self::Response(Method::Invite, status) => status.fmt(f),
            Self::Response(method, status) => write!(f, "{status} ({method})"),
            Self::Control(kind) => kind.fmt(f),
        }
    }
}
