use super::invitation::Invitation;
use super::party::Party;
use super::targets::ForkTarget;
use crate::procedure::group_call::JoinRequest;
use crate::procedure::interconnect::B2buaPlan;
use crate::procedure::pre_established::SessionReservation;
use crate::sip::Hop;
use crate::wire::identity::Identity;
use crate::wire::urgency::Urgency;

/// An INVITE that has passed.
pub enum Admitted {
    TwoSided(Plan),
    Group(JoinRequest),
}

/// For a call that one INVITE makes, and that nobody joins.
#[expect(clippy::large_enum_variant, reason = "most are private calls")]
pub enum Plan {
    Private(PrivateCallPlan),
    Bridged(Box<B2buaPlan>),
}

pub struct PrivateCallPlan {
    pub invitation: Invitation,
    pub parties: [Party; 2],
    pub devices: Vec<ForkTarget>,
    /// How later requests go to the caller.
    pub way_back: Hop,
    /// In a call by REFER.
    pub reservation: Option<SessionReservation>,
}

impl Admitted {
    pub fn urgency(&self) -> Urgency {
        match self {
            Self::TwoSided(Plan::Private(plan)) if plan.invitation.emergency.is_some() => Urgency::Emergency,
            Self::TwoSided(Plan::Private(_)) => Urgency::Normal,
            Self::Group(join_request) => join_request.urgency,
            Self::TwoSided(Plan::Bridged(plan)) => plan.urgency,
        }
    }

    /// The caller, if it has been affiliated to the group on the way.
    pub fn affiliated(&self) -> Option<Identity> {
        match self {
            Self::TwoSided(Plan::Private(_)) => None,
            Self::Group(join_request) => join_request.has_affiliated.then(|| join_request.user().clone()),
            Self::TwoSided(Plan::Bridged(plan)) => plan.has_affiliated.then(|| plan.invitation.caller.clone()),
        }
    }

    pub fn with_reservation(mut self, reservation: SessionReservation) -> Self {
        let place = match &mut self {
            Self::TwoSided(Plan::Private(plan)) => &mut plan.reservation,
            Self::Group(join_request) => &mut join_request.reservation,
            Self::TwoSided(Plan::Bridged(plan)) => &mut plan.reservation,
        };
        *place = Some(reservation);
        self
    }
}

impl From<B2buaPlan> for Admitted {
    fn from(plan: B2buaPlan) -> Self {
        Self::TwoSided(Plan::Bridged(plan.into()))
    }
}
