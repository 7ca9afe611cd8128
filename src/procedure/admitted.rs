use super::invitation::Invitation;
use super::party::Party;
use super::targets::Device;
use crate::procedure::group_call::Entrant;
use crate::procedure::interconnect::BridgePlan;
use crate::procedure::pre_established::Loan;
use crate::sip::Hop;
use crate::wire::identity::Identity;
use crate::wire::urgency::Urgency;

/// An INVITE that has passed.
pub enum Admitted {
    TwoSided(Plan),
    Group(Entrant),
}

/// For a call that one INVITE makes, and that nobody joins.
#[expect(clippy::large_enum_variant, reason = "most are private calls")]
pub enum Plan {
    Private(PrivateCallPlan),
    Bridged(Box<BridgePlan>),
}

pub struct PrivateCallPlan {
    pub invitation: Invitation,
    pub parties: [Party; 2],
    pub devices: Vec<Device>,
    /// How later requests go to the caller.
    pub way_back: Hop,
    /// In a call by REFER.
    pub loan: Option<Loan>,
}

impl Admitted {
    pub fn urgency(&self) -> Urgency {
        match self {
            Self::TwoSided(Plan::Private(plan)) if plan.invitation.emergency.is_some() => Urgency::Emergency,
            Self::TwoSided(Plan::Private(_)) => Urgency::Normal,
            Self::Group(entrant) => entrant.urgency,
            Self::TwoSided(Plan::Bridged(plan)) => plan.urgency,
        }
    }

    /// The caller, if it has been affiliated to the group on the way.
    pub fn affiliated(&self) -> Option<Identity> {
        match self {
            Self::TwoSided(Plan::Private(_)) => None,
            Self::Group(entrant) => entrant.has_affiliated.then(|| entrant.user().clone()),
            Self::TwoSided(Plan::Bridged(plan)) => plan.has_affiliated.then(|| plan.invitation.caller.clone()),
        }
    }

    pub fn with_loan(mut self, loan: Loan) -> Self {
        let place = match &mut self {
            Self::TwoSided(Plan::Private(plan)) => &mut plan.loan,
            Self::Group(entrant) => &mut entrant.loan,
            Self::TwoSided(Plan::Bridged(plan)) => &mut plan.loan,
        };
        *place = Some(loan);
        self
    }
}

impl From<BridgePlan> for Admitted {
    fn from(plan: BridgePlan) -> Self {
        Self::TwoSided(Plan::Bridged(plan.into()))
    }
}
