//! Groups (TS 24.481) and functional aliases, as the configuration describes them.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::wire::{EmergencyKind, Identity};

/// A configured group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub id: Identity,
    pub kind: GroupKind,
    pub members: Vec<Identity>,
    pub is_disabled: bool,
    /// The group has no calls of its own, and only provides its settings for other groups.
    pub is_preconfigured_only: bool,
    /// The members who may start a call.
    pub initiators: Allowed,
    /// The members who may join a call.
    pub joiners: Allowed,
    /// The members who may subscribe to the list of a call's participants.
    pub conference_subscribers: Allowed,
    /// The members who may raise each kind of emergency state, in the order of `EmergencyKind::ALL`.
    pub emergency_originators: [Allowed; EmergencyKind::ALL.len()],
    pub rules: CallRules,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupKind {
    /// The server invites the members to a call.
    Prearranged,
    /// The members join a call when they choose to.
    Chat,
}

/// The members of a group who have a certain right.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Allowed {
    Members,
    Only(BTreeSet<Identity>),
}

/// The rules by which a group's calls start and end. An ad hoc call has such rules too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallRules {
    /// The members who must answer before the initiator's call is connected.
    pub required_members: BTreeSet<Identity>,
    /// Timer TNG1: how long the call waits for the required members.
    pub required_time: Duration,
    /// Whether the call is abandoned when TNG1 expires. Otherwise the call proceeds without the missing members.
    pub abandons_without_required: bool,
    pub answers_to_start: usize,
    pub min_affiliated: Option<usize>,
    pub max_participants: usize,
    pub ends_with_initiator: bool,
    /// Timer TNG3: the maximum duration of a call.
    pub max_duration: Option<Duration>,
    /// If this field or one of the next two is `None`, the service's setting applies.
    pub hang_time: Option<Duration>,
    pub reception_hang_time: Option<Duration>,
    pub video_senders: Option<usize>,
}

/// A configured functional alias.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Alias {
    pub id: Identity,
    /// The users who may activate the alias.
    pub users: Vec<Identity>,
    pub max_holders: Option<usize>,
    pub may_be_taken_over: bool,
}

impl Allowed {
    /// Whether a user has the right. The user must be a member of the group.
    pub fn includes(&self, member: &Identity) -> bool {
        !matches!(self, Self::Only(users) if !users.contains(member))
    }
}

impl CallRules {
    pub const MAX_PARTICIPANTS: usize = 10_000;
}

impl Default for CallRules {
    fn default() -> Self {
        Self {
            required_members: BTreeSet::new(),
            required_time: Duration::from_secs(5),
            abandons_without_required: false,
            answers_to_start: 1,
            min_affiliated: None,
            max_participants: Self::MAX_PARTICIPANTS,
            ends_with_initiator: false,
            max_duration: None,
            hang_time: None,
            reception_hang_time: None,
            video_senders: None,
        }
    }
}
