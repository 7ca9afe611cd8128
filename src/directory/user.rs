//! A user and the user's profiles (TS 24.484 8.3 and 9.3) as the configuration describes them, and the contact address
//! of a fixed position or a server.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::NodeName;
use crate::security::digest::Password;
use crate::sip::UriTarget;
use crate::wire::sip::{AnswerMode, Uri};
use crate::wire::{Identity, Priority, Right, Rights, Service, SessionType};

/// An MC user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    /// The MCVideo ID and MCPTT ID.
    pub id: Identity,
    /// The identity with which the user registers here, or which the user's fixed position asserts.
    pub public_identity: Identity,
    /// For each service, the profiles from which the user's devices may choose. The first profile is the default.
    pub profiles: [Vec<Arc<Profile>>; 2],
    pub password: Option<Password>,
    /// `Some` for a fixed position, which is always bound for both services.
    pub contact: Option<Contact>,
    /// The answer mode of a device that has published none.
    pub answer_mode: Option<AnswerMode>,
    /// The client ID of the device that receives the user's private calls while that device is registered.
    pub designated_client: Option<String>,
    /// The only cluster node that handles this fixed position. With `None`, every node does.
    pub node: Option<NodeName>,
}

/// A SIP URI to which requests are sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contact {
    pub uri: String,
    pub target: UriTarget,
}

impl User {
    /// Returns a user of whom only the ID and the profiles are known.
    pub fn bare(id: Identity, profiles: [Vec<Arc<Profile>>; 2]) -> Self {
        let (password, contact, answer_mode, designated_client, node) = Default::default();
        Self { public_identity: id.clone(), id, profiles, password, contact, answer_mode, designated_client, node }
    }

    /// Returns the profile with this index, or else the default profile. `None` if the user has no profile for the
    /// service.
    pub fn profile(&self, service: Service, index: Option<u8>) -> Option<&Arc<Profile>> {
        let profiles = &self.profiles[service.index()];
        profiles.iter().find(|profile| index.is_some() && profile.index == index).or(profiles.first())
    }
}

impl Contact {
    /// Adds the `lr` parameter, unless the URI already has it.
    pub fn into_loose_route(self) -> Self {
        let is_loose = Uri::parse(&self.uri).is_some_and(|uri| uri.parameters.get("lr").is_some());
        if is_loose { self } else { Self { uri: self.uri + ";lr", ..self } }
    }
}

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
