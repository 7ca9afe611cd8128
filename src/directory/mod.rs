//! Who the users are, what they may do, and where they are reached.

mod permit;
mod profile;

use std::sync::Arc;

use foldhash::HashMap;

pub use self::permit::{CallCounts, Permit};
pub use self::profile::{Profile, Right};
use crate::sip::Hop;
use crate::wire::identity::Identity;
use crate::wire::sip::AnswerMode;

#[derive(Clone, Debug)]
pub struct User {
    /// The MCVideo ID and MCPTT ID.
    pub id: Identity,
    /// The identity at the SIP layer.
    pub public_identity: Identity,
    pub profile: Arc<Profile>,
    /// A fixed position is always bound, for both services.
    pub contact: Option<Contact>,
    /// How it wants a call delivered when the caller names no mode.
    pub answer_mode: AnswerMode,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contact {
    pub uri: String,
    pub hop: Hop,
}

pub struct Directory {
    by_id: HashMap<Identity, Arc<User>>,
    by_public_identity: HashMap<Identity, Arc<User>>,
    pub private_calls: CallCounts,
}

impl Directory {
    pub fn new(users: &[Arc<User>]) -> Self {
        let index = |key: fn(&User) -> &Identity| users.iter().map(|user| (key(user).clone(), user.clone())).collect();
        Self {
            by_id: index(|user| &user.id),
            by_public_identity: index(|user| &user.public_identity),
            private_calls: CallCounts::default(),
        }
    }

    pub fn user(&self, id: &Identity) -> Option<&Arc<User>> {
        self.by_id.get(id)
    }

    /// The user to whom this public identity is bound.
    pub fn bound_user(&self, public_identity: &Identity) -> Option<&Arc<User>> {
        self.by_public_identity.get(public_identity).filter(|user| user.contact.is_some())
    }
}
