//! The result of admitting an INVITE or a REFER: everything that the server needs to start or join the call.

use super::invitation::Invitation;
use super::party::CallParty;
use super::targets::ForkTarget;
use crate::procedure::SessionReservation;
use crate::procedure::group_call::JoinRequest;
use crate::procedure::interconnect::B2buaPlan;
use crate::sip::Hop;
use crate::wire::Urgency;

/// A request for a call that has passed all checks.
pub enum Admitted {
    Private(PrivateCallPlan),
    /// A call whose next function is at another server.
    B2bua(Box<B2buaPlan>),
    Group(JoinRequest),
}

/// The plan of a private call that this server controls.
pub struct PrivateCallPlan {
    pub invitation: Invitation,
    /// The caller and the callee, in that order.
    pub parties: [CallParty; 2],
    /// The callee's devices that are to be invited.
    pub devices: Vec<ForkTarget>,
    /// The hop by which later requests go to the caller.
    pub return_hop: Hop,
    /// The caller's pre-established session, if the call was made by REFER.
    pub reservation: Option<SessionReservation>,
}

impl Admitted {
    pub fn urgency(&self) -> Urgency {
        match self {
            Self::Private(plan) if plan.invitation.emergency.is_some() => Urgency::Emergency,
            Self::Private(_) => Urgency::Normal,
            Self::Group(join_request) => join_request.urgency,
            Self::B2bua(plan) => plan.urgency,
        }
    }

    /// Attaches the caller's pre-established session, for a call that was made by REFER.
    pub fn with_reservation(mut self, reservation: SessionReservation) -> Self {
        let place = match &mut self {
            Self::Private(plan) => &mut plan.reservation,
            Self::Group(join_request) => &mut join_request.reservation,
            Self::B2bua(plan) => &mut plan.reservation,
        };
        *place = Some(reservation);
        self
    }
}

impl From<B2buaPlan> for Admitted {
    fn from(plan: B2buaPlan) -> Self {
        Self::B2bua(plan.into())
    }
}
