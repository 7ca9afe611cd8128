//! An INVITE that has passed, and that is to go on to another server or has come from one.

use super::focus::Focus;
use crate::directory::{Function, Passage, Seat};
use crate::procedure::emergency::PartialRefusal;
use crate::procedure::invitation::Invitation;
use crate::procedure::party::Party;
use crate::procedure::pre_established::SessionReservation;
use crate::procedure::sender::Sender;
use crate::procedure::targets::ForkTarget;
use crate::sip::Hop;
use crate::wire::urgency::Urgency;

pub struct B2buaPlan {
    pub invitation: Invitation,
    pub station: B2buaRole,
    pub devices: Vec<ForkTarget>,
    pub way_back: Hop,
    pub focus: Focus,
    pub urgency: Urgency,
    pub reservation: Option<SessionReservation>,
    pub partial_refusal: Option<Box<PartialRefusal>>,
    pub seat: Option<Seat>,
    pub passage: Option<Passage>,
    /// Of a request that goes to a group's node, in case this node must take that one's place.
    pub sender: Option<Sender>,
    /// The caller's bindings have changed by an implicit affiliation.
    pub has_affiliated: bool,
}

/// What this node is to the call.
pub enum B2buaRole {
    Originating(Party),
    Terminating(Party),
    /// On the way to this function.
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
        station: B2buaRole,
        devices: Vec<ForkTarget>,
        way_back: Hop,
        focus: Focus,
    ) -> Self {
        Self {
            invitation,
            station,
            devices,
            way_back,
            focus,
            urgency: Urgency::Normal,
            reservation: None,
            partial_refusal: None,
            seat: None,
            passage: None,
            sender: None,
            has_affiliated: false,
        }
    }
}
