//! A user in a call.

use std::sync::Arc;

use super::refusal::{Clause, Refusal, forbidden};
use crate::directory::{Profile, User};
use crate::state::Permit;
use crate::wire::sip::{Content, Header, Message};
use crate::wire::{Identity, Right, WarningCode};

/// A user in a call, as the participating function of the user knows them.
#[derive(Debug)]
pub struct CallParty {
    pub user: Arc<User>,
    pub profile: Arc<Profile>,
    /// The public user identity that the user has in this call.
    pub public_identity: Identity,
    /// The client ID of the binding.
    pub client_id: Arc<str>,
    /// Counts the call against the limit of the user, until the permit is dropped.
    pub call_count: Option<Permit>,
}

impl CallParty {
    /// A party without a permit.
    pub fn new(user: Arc<User>, profile: Arc<Profile>, public_identity: Identity, client_id: Arc<str>) -> Self {
        Self { user, profile, public_identity, client_id, call_count: None }
    }

    /// Refuses with 403 and the warning `code` unless the profile of the party grants `right`.
    pub fn require(&self, right: Right, code: WarningCode, clause: Clause) -> Result<(), Refusal> {
        if self.profile.allows(right) {
            return Ok(());
        }
        Err(forbidden(code, clause, format_args!("profile {} lacks {right}", self.profile.name)))
    }

    /// Adds P-Asserted-Identity to `content`. The header is copied from `message` if the source of the message is
    /// trusted. Otherwise the header has the public user identity of this party.
    pub fn add_asserted_identity(&self, message: &Message, is_trusted: bool, content: Content) -> Content {
        if is_trusted && message.header(Header::PAssertedIdentity).is_some() {
            return content.copy_header(Header::PAssertedIdentity, message);
        }
        content.header(Header::PAssertedIdentity, format_args!("<{}>", self.public_identity))
    }

    pub fn without_permit(&self) -> Self {
        Self::new(self.user.clone(), self.profile.clone(), self.public_identity.clone(), self.client_id.clone())
    }
}
