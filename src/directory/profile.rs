//! User profiles (TS 24.484 8.3 and 9.3).

use std::collections::BTreeSet;
use std::time::Duration;

use crate::wire::control::Priority;
use crate::wire::xml::SessionType;
use crate::wire::{Identity, Right, Rights};

/// A user profile for one service: the user's rights and limits.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Profile {
    pub name: String,
    /// The index by which a device chooses among its user's profiles.
    pub index: Option<u8>,
    pub rights: Rights,
    /// The users whom this user may call. An empty list restricts nothing.
    pub private_call_list: BTreeSet<Identity>,
    /// The users who may call this user. An empty list restricts nothing.
    pub incoming_private_call_list: BTreeSet<Identity>,
    pub max_private_call_duration: Option<Duration>,
    pub max_private_calls: Option<u32>,
    pub max_group_calls: Option<u32>,
    pub max_affiliations: Option<u32>,
    /// The groups to which each device is affiliated when it registers.
    pub implicit_affiliations: BTreeSet<Identity>,
    /// The kinds of group call that local policy forbids.
    pub barred_calls: Vec<SessionType>,
    pub organisation: Option<String>,
    /// The most devices that may be registered at once, for each service.
    pub max_devices: Option<u32>,
    pub max_video_streams: Option<u32>,
    pub priority: Priority,
    pub reception_priority: Priority,
}

impl Profile {
    pub fn allows(&self, right: Right) -> bool {
        self.rights.require(right).is_ok()
    }
}
