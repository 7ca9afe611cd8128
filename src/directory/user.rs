//! A user as the configuration describes the user, and the contact address of a fixed position or a server.

use std::sync::Arc;

use super::{NodeName, Profile};
use crate::security::digest::Password;
use crate::sip::UriTarget;
use crate::wire::sip::{AnswerMode, Uri};
use crate::wire::{Identity, Service};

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
