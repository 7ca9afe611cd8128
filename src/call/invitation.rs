//! What the originating participating, controlling and terminating participating functions hand
//! each other. On one node that is a function call, with no SIP in between.

use std::sync::Arc;

use crate::directory::{Permit, Profile, User};
use crate::wire::identity::Identity;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Content};
use crate::wire::xml::info::Info;

#[derive(Debug)]
pub struct Invitation {
    pub service: Service,
    /// From the binding, never from a body.
    pub caller: Identity,
    pub callee: Identity,
    pub commencement: Commencement,
    pub info: Info,
    pub offer: Description,
    /// The headers and bodies that pass through unchanged.
    pub passed_on: Content,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commencement {
    /// The callee's setting decides.
    Unspecified,
    /// `Answer-Mode`.
    Requested(AnswerMode),
    /// `Priv-Answer-Mode: Auto`.
    Forced,
}

/// A user in a call, as its participating function knows it.
#[derive(Debug)]
pub struct Party {
    pub user: Arc<User>,
    pub profile: Arc<Profile>,
    /// The one that it uses in this call.
    pub public_identity: Identity,
    /// The client ID of its binding.
    pub client: Arc<str>,
    /// Counts the call against the user's limit until it is dropped.
    pub _permit: Option<Permit>,
}
