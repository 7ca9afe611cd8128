use std::sync::Arc;

use crate::directory::User;
use crate::sip::{Hop, Incoming};
use crate::wire::identity::Identity;
use crate::wire::sip::{Message, Name, NameAddr};

#[derive(Clone, Debug)]
pub enum Sender {
    /// Its P-Asserted-Identity is believed.
    Asserted,
    Authenticated(Arc<User>),
    /// Its participating function has named it, and may speak for it.
    Partner {
        user: Identity,
        client: Arc<str>,
    },
}

/// An INVITE or a REFER that has been opened and authenticated, and has had no final response.
#[derive(Debug)]
pub struct Readmission {
    pub request: Box<Incoming>,
    pub sender: Sender,
}

impl Sender {
    pub fn public_identities(&self, request: &Message) -> Vec<Identity> {
        match self {
            Self::Asserted => request
                .list(Name::PAssertedIdentity)
                .filter_map(|value| NameAddr::parse(value)?.uri.parse().ok())
                .collect(),
            Self::Authenticated(user) => vec![user.public_identity.clone()],
            Self::Partner { .. } => Vec::new(),
        }
    }

    /// A password proves one user, whoever else may be bound to the same public identity.
    pub fn may_be(&self, user: &User) -> bool {
        !matches!(self, Self::Authenticated(proven) if proven.id != user.id)
    }

    /// A device that talks to us directly may be behind a NAT, so it is reached the way that it came.
    pub fn way_back(&self, request: &Incoming) -> Hop {
        let is_direct = matches!(self, Self::Authenticated(_)) && request.message.list(Name::Via).nth(1).is_none();
        if is_direct { request.source.as_flow() } else { request.source }
    }
}
