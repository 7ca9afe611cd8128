//! The plan for a call in which this node is a back-to-back user agent between a device and a server, or two servers.

use super::focus::RemoteFocus;
use crate::directory::Function;
use crate::procedure::{CallParty, ForkTarget, Invitation, PartialRefusal, Sender, SessionReservation};
use crate::sip::Hop;
use crate::state::{LoopGuard, SharedPermit};
use crate::wire::Urgency;

/// An admitted INVITE that goes on to another server, or that has come from one.
pub struct B2buaPlan {
    pub invitation: Invitation,
    pub role: B2buaRole,
    pub targets: Vec<ForkTarget>,
    pub return_hop: Hop,
    pub focus: RemoteFocus,
    pub urgency: Urgency,
    pub reservation: Option<SessionReservation>,
    pub partial_refusal: Option<Box<PartialRefusal>>,
    pub shared_permit: Option<SharedPermit>,
    pub loop_guard: Option<LoopGuard>,
    /// The sender of a request that goes to the node of a group. This node needs the sender to admit the request again
    /// if that node does not respond.
    pub sender: Option<Sender>,
    /// The caller's bindings have changed by an implicit affiliation.
    pub has_affiliated: bool,
}

/// The function that this node has in the call.
pub enum B2buaRole {
    Originating(CallParty),
    Terminating(CallParty),
    /// A gateway, on the way to the given function.
    Gateway(Function),
}

impl B2buaRole {
    pub fn called_function(&self) -> Function {
        match self {
            Self::Originating(_) => Function::Controlling,
            Self::Terminating(_) => Function::Terminating,
            Self::Gateway(function) => *function,
        }
    }
}

impl B2buaPlan {
    pub fn new(
        invitation: Invitation,
        role: B2buaRole,
        targets: Vec<ForkTarget>,
        return_hop: Hop,
        focus: RemoteFocus,
    ) -> Self {
        Self {
            invitation,
            role,
            targets,
            return_hop,
            focus,
            urgency: Urgency::Normal,
            reservation: None,
            partial_refusal: None,
            shared_permit: None,
            loop_guard: None,
            sender: None,
            has_affiliated: false,
        }
    }
}
