//! Groups (TS 24.481) and functional aliases, as configuration describes them.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::wire::identity::Identity;
use crate::wire::rights::Alarm;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub id: Identity,
    pub kind: GroupKind,
    pub members: Vec<Identity>,
    pub is_disabled: bool,
    /// It only lends its settings to other groups.
    pub is_preconfigured_only: bool,
    /// Who may start a call, join one, and see who is in one.
    pub initiators: Allowed,
    pub joiners: Allowed,
    pub watchers: Allowed,
    /// Who may raise each alarm, in the order of `Alarm::ALL`.
    pub raisers: [Allowed; Alarm::ALL.len()],
    pub rules: CallRules,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupKind {
    /// The members are invited.
    Prearranged,
    /// The members join when they like.
    Chat,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Allowed {
    Members,
    Only(BTreeSet<Identity>),
}

/// How a group's calls start and end. An ad hoc call has these too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallRules {
    /// Those of the members whose answer the caller waits for.
    pub required_members: BTreeSet<Identity>,
    /// TNG1.
    pub required_time: Duration,
    /// Otherwise it proceeds without them.
    pub abandons_without_required: bool,
    pub answers_to_start: usize,
    pub min_affiliated: Option<usize>,
    pub max_participants: usize,
    pub ends_with_initiator: bool,
    /// TNG3.
    pub max_duration: Option<Duration>,
    /// These three are the service's unless they are set.
    pub hang_time: Option<Duration>,
    pub reception_hang_time: Option<Duration>,
    pub video_senders: Option<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Alias {
    pub id: Identity,
    /// Who may activate it.
    pub users: Vec<Identity>,
    pub max_holders: Option<usize>,
    pub may_be_taken_over: bool,
}

impl Allowed {
    /// For a user who is a member.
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
