//! Groups (TS 24.481), as far as configuration describes them.

use std::time::Duration;

use crate::wire::identity::Identity;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub id: Identity,
    pub kind: GroupKind,
    pub members: Vec<Identity>,
    /// Those of the members whose answer a call waits for.
    pub required_members: Vec<Identity>,
    pub is_disabled: bool,
    pub max_duration: Option<Duration>,
    pub max_participants: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupKind {
    /// The members are invited.
    Prearranged,
    /// The members join when they like.
    Chat,
}
