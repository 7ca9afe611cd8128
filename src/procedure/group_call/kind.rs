//! The three kinds of group call, and the clause of each kind.

use crate::directory::GroupKind;
use crate::procedure::emergency::EmergencyAuthorisation;
use crate::procedure::{Clause, Party};
use crate::wire::identity::Identity;
use crate::wire::rights::Scope;
use crate::wire::service::Service;
use crate::wire::xml::info::SessionType;

/// The kind of a group call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Adhoc,
    Prearranged,
    Chat,
}

impl Kind {
    pub fn of(session_type: &SessionType) -> Option<Self> {
        [Self::Adhoc, Self::Prearranged, Self::Chat].into_iter().find(|kind| kind.session_type() == *session_type)
    }

    pub fn scope(self) -> Scope {
        if self == Self::Adhoc { Scope::Adhoc } else { Scope::Group }
    }

    pub fn session_type(self) -> SessionType {
        match self {
            Self::Adhoc => SessionType::Adhoc,
            Self::Prearranged => SessionType::Prearranged,
            Self::Chat => SessionType::Chat,
        }
    }
}

impl From<GroupKind> for Kind {
    fn from(kind: GroupKind) -> Self {
        if kind == GroupKind::Chat { Self::Chat } else { Self::Prearranged }
    }
}

/// The clause of the controlling function for a kind of call.
pub fn group_call_clause(service: Service, kind: Kind) -> Clause {
    match kind {
        Kind::Adhoc => Clause::of(service, "22.4.2.2", "17.4.2.2"),
        Kind::Prearranged => Clause::of(service, "9.2.1.4.2", "10.1.1.4.2"),
        Kind::Chat => Clause::of(service, "9.2.2.4.1.1", "10.1.2.4.1.1"),
    }
}

/// The authorisation of the emergency claims of `party` in the call of `group`.
pub fn case_of<'a>(service: Service, kind: Kind, party: &'a Party, group: &'a Identity) -> EmergencyAuthorisation<'a> {
    EmergencyAuthorisation::new(service, kind.scope(), party, group)
}
