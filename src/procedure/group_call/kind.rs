//! The three kinds of group call, and the clause of each kind.

use crate::directory::GroupKind;
use crate::procedure::Clause;
use crate::wire::{EmergencyScope, Service, SessionType};

/// The kind of a group call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupCallKind {
    Adhoc,
    Prearranged,
    Chat,
}

impl GroupCallKind {
    pub fn of(session_type: &SessionType) -> Option<Self> {
        [Self::Adhoc, Self::Prearranged, Self::Chat].into_iter().find(|kind| kind.session_type() == *session_type)
    }

    pub fn scope(self) -> EmergencyScope {
        if self == Self::Adhoc { EmergencyScope::Adhoc } else { EmergencyScope::Group }
    }

    pub fn session_type(self) -> SessionType {
        match self {
            Self::Adhoc => SessionType::Adhoc,
            Self::Prearranged => SessionType::Prearranged,
            Self::Chat => SessionType::Chat,
        }
    }
}

impl From<GroupKind> for GroupCallKind {
    fn from(kind: GroupKind) -> Self {
        if kind == GroupKind::Chat { Self::Chat } else { Self::Prearranged }
    }
}

/// The clause of the originating participating function for a REFER on a pre-established session. For a prearranged
/// call and for a chat call, the same clause covers the INVITE.
pub fn group_refer_clause(service: Service, kind: GroupCallKind) -> Clause {
    match kind {
        GroupCallKind::Adhoc => Clause::of(service, "22.3.2.2.1", "17.3.2.2.1"),
        GroupCallKind::Prearranged => Clause::of(service, "9.2.1.3.1", "10.1.1.3.1"),
        GroupCallKind::Chat => Clause::of(service, "9.2.2.3.1", "10.1.2.3.1"),
    }
}

/// The clause of the controlling function for a kind of call.
pub fn controlling_clause(service: Service, kind: GroupCallKind) -> Clause {
    match kind {
        GroupCallKind::Adhoc => Clause::of(service, "22.4.2.2", "17.4.2.2"),
        GroupCallKind::Prearranged => Clause::of(service, "9.2.1.4.2", "10.1.1.4.2"),
        GroupCallKind::Chat => Clause::of(service, "9.2.2.4.1.1", "10.1.2.4.1.1"),
    }
}
