//! The sender of a request, as authentication has established it.

use std::sync::Arc;

use crate::directory::User;
use crate::sip::{Hop, IncomingRequest};
use crate::wire::Identity;
use crate::wire::sip::{Header, Message, NameAddr};

/// The reason why the server believes who has sent a request.
#[derive(Clone, Debug)]
pub enum Sender {
    /// The request comes from a trusted address, so its P-Asserted-Identity is believed.
    Asserted,
    /// The request has authenticated this user by digest.
    Authenticated(Arc<User>),
    /// The participating function of another server has named the user, and may speak for that user.
    Partner { user: Identity, client: Arc<str> },
}

/// An INVITE or a REFER that is to be admitted a second time. The request has been decrypted and authenticated, and has
/// had no final response.
#[derive(Debug)]
pub struct Readmission {
    pub request: Box<IncomingRequest>,
    pub sender: Sender,
}

/// The identities in a header such as P-Asserted-Identity. A value that is not an identity is skipped.
pub fn identities_in(request: &Message, name: Header) -> impl Iterator<Item = Identity> {
    request.list(name).filter_map(|value| NameAddr::parse(value)?.uri.parse().ok())
}

impl Sender {
    pub fn public_identities(&self, request: &Message) -> Vec<Identity> {
        match self {
            Self::Asserted => identities_in(request, Header::PAssertedIdentity).collect(),
            Self::Authenticated(user) => vec![user.public_identity.clone()],
            Self::Partner { .. } => Vec::new(),
        }
    }

    /// Whether the sender can be `user`. A password proves one user, even if other users are bound to the same public
    /// user identity.
    pub fn may_be(&self, user: &User) -> bool {
        !matches!(self, Self::Authenticated(proven) if proven.id != user.id)
    }

    /// The hop over which later requests go to the sender. A device that is connected directly may be behind a NAT, so
    /// requests to such a device use the flow on which its own request came.
    pub fn return_hop(&self, request: &IncomingRequest) -> Hop {
        let is_direct = matches!(self, Self::Authenticated(_)) && request.message.list(Header::Via).nth(1).is_none();
        if is_direct { request.source.as_flow() } else { request.source }
    }
}
