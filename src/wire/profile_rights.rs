//! The rights in a user profile (TS 24.484 8.3 and 9.3). The server and the client authorise an emergency by the same
//! rules (TS 24.281 6.3.3.1.12 and 6.2.8.3.1).

use std::collections::BTreeSet;
use std::fmt;

use super::identity::Identity;
use super::urgency::Urgency;

/// The rights that a user profile grants in one service.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rights {
    pub granted: BTreeSet<Right>,
    /// The permitted recipients, in the order of [`Rights::RECIPIENT_KEYS`].
    pub recipients: [Recipient; Self::RECIPIENT_KEYS.len()],
}

/// The user or group to which a profile lets one kind of emergency go.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Recipient {
    /// `LocallyDetermined` or `UseCurrentlySelectedGroup`.
    #[default]
    Any,
    /// `UsePreConfigured` or `DedicatedGroup`.
    Only(Identity),
    /// The document has no such entry.
    Nobody,
}

/// The kinds of emergency that a user can raise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EmergencyKind {
    Alert,
    ImminentPeril,
    Emergency,
}

/// Whether an emergency is addressed to one user, to a configured group or to an ad hoc group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum EmergencyScope {
    Private,
    Group,
    Adhoc,
}

/// A valid combination of emergency indications in an INVITE.
///
/// The kind is an emergency or an imminent peril. Only an emergency can be raised or cancelled together with an alert.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Indications {
    Raise { kind: EmergencyKind, with_alert: bool },
    Cancel { kind: EmergencyKind, alert_of: Option<Identity> },
}

/// The reason why a profile does not allow a request. The text completes the sentence "the profile ...".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MissingRight {
    #[error("lacks {0}")]
    Right(Right),
    #[error("does not have this one as its {0}")]
    Recipient(&'static str),
    #[error("cannot allow imminent peril in a private call")]
    NoSuchRight,
}

impl Rights {
    /// The kinds of emergency whose recipient a profile sets, each with its key in the configuration.
    pub const RECIPIENT_KEYS: [(EmergencyKind, EmergencyScope, &str); 5] = [
        (EmergencyKind::Emergency, EmergencyScope::Private, "emergency-private-recipient"),
        (EmergencyKind::Alert, EmergencyScope::Private, "alert-private-recipient"),
        (EmergencyKind::Emergency, EmergencyScope::Group, "emergency-group"),
        (EmergencyKind::ImminentPeril, EmergencyScope::Group, "imminent-peril-group"),
        (EmergencyKind::Alert, EmergencyScope::Group, "alert-group"),
    ];

    pub fn require(&self, right: Right) -> Result<(), MissingRight> {
        if self.granted.contains(&right) { Ok(()) } else { Err(MissingRight::Right(right)) }
    }

    /// Checks that the profile allows this kind of emergency towards the recipient. `names` has all identities of the
    /// recipient, such as a user's ID and a functional alias.
    pub fn may_raise<'a>(
        &self,
        kind: EmergencyKind,
        scope: EmergencyScope,
        names: impl IntoIterator<Item = &'a Identity>,
    ) -> Result<(), MissingRight> {
        self.require(kind.right_to_raise(scope)?)?;
        let mut entries = Self::RECIPIENT_KEYS.into_iter().zip(&self.recipients);
        match entries.find(|((key_kind, key_scope, _), _)| (*key_kind, *key_scope) == (kind, scope)) {
            None | Some((_, Recipient::Any)) => Ok(()),
            Some((_, Recipient::Only(only))) if names.into_iter().any(|name| name == only) => Ok(()),
            Some(((.., key), _)) => Err(MissingRight::Recipient(key)),
        }
    }

    pub fn may_cancel(&self, kind: EmergencyKind, scope: EmergencyScope) -> Result<(), MissingRight> {
        self.require(match (kind, scope) {
            (EmergencyKind::Alert, EmergencyScope::Adhoc) => Right::CancelAdhocAlert,
            (EmergencyKind::Alert, _) => Right::CancelAlert,
            (EmergencyKind::ImminentPeril, _) => Right::CancelImminentPeril,
            (EmergencyKind::Emergency, EmergencyScope::Private) => Right::CancelPrivateEmergency,
            (EmergencyKind::Emergency, _) => Right::CancelGroupEmergency,
        })
    }

    pub fn may_raise_any(&self) -> bool {
        let scopes = [EmergencyScope::Private, EmergencyScope::Group, EmergencyScope::Adhoc];
        let mut rights = EmergencyKind::ALL.into_iter().flat_map(|kind| scopes.map(|scope| kind.right_to_raise(scope)));
        rights.any(|right| right.is_ok_and(|right| self.granted.contains(&right)))
    }
}

impl EmergencyKind {
    pub const ALL: [Self; 3] = [Self::Alert, Self::ImminentPeril, Self::Emergency];

    /// The kind of emergency that gives a call this urgency. `None` for an ordinary call.
    pub fn of(urgency: Urgency) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| urgency.is_raised() && kind.urgency() == urgency)
    }

    /// The urgency that this kind of emergency gives to a call. An alert does not make a call urgent.
    pub fn urgency(self) -> Urgency {
        match self {
            Self::Alert => Urgency::Normal,
            Self::ImminentPeril => Urgency::ImminentPeril,
            Self::Emergency => Urgency::Emergency,
        }
    }

    fn right_to_raise(self, scope: EmergencyScope) -> Result<Right, MissingRight> {
        Ok(match (self, scope) {
            (Self::Alert, EmergencyScope::Adhoc) => Right::AdhocAlert,
            (Self::Alert, _) => Right::Alert,
            (Self::ImminentPeril, EmergencyScope::Private) => return Err(MissingRight::NoSuchRight),
            (Self::ImminentPeril, EmergencyScope::Group) => Right::ImminentPerilCall,
            (Self::ImminentPeril, EmergencyScope::Adhoc) => Right::ImminentPerilAdhocCall,
            (Self::Emergency, EmergencyScope::Private) => Right::EmergencyPrivateCall,
            (Self::Emergency, EmergencyScope::Group) => Right::EmergencyGroupCall,
            (Self::Emergency, EmergencyScope::Adhoc) => Right::EmergencyAdhocCall,
        })
    }
}

impl MissingRight {
    /// Finds the right that is named in a text which contains a [`MissingRight`].
    pub fn right_in(reason: &str) -> Option<Right> {
        let named = reason.split_once("lacks ")?.1.split(|c: char| !c.is_ascii_alphanumeric() && c != '-').next()?;
        Right::ALL.iter().copied().find(|right| right.name() == named)
    }
}

impl fmt::Display for EmergencyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::Alert { f.write_str("emergency alert") } else { self.urgency().fmt(f) }
    }
}

macro_rules! rights {
    ($($right:ident = $name:literal,)*) => {
        /// One permission in the `<actions>` of a user profile.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Right {
            $($right,)*
        }

        impl Right {
            pub const ALL: &[Self] = &[$(Self::$right,)*];

            /// The right's name in TS 24.484, and in the configuration.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$right => $name,)*
                }
            }
        }
    };
}

rights! {
    PrivateCall = "allow-private-call",
    PrivateCallParticipation = "allow-private-call-participation",
    PrivateCallToAnyUser = "allow-private-call-to-any-user",
    PrivateCallFromAnyUser = "allow-to-receive-private-call-from-any-user",
    AutomaticCommencement = "allow-automatic-commencement",
    ManualCommencement = "allow-manual-commencement",
    ForceAutoAnswer = "allow-force-auto-answer",
    RevokeTransmit = "allow-revoke-transmit",
    AdhocCall = "allow-adhoc-group-call",
    AdhocParticipation = "allow-adhoc-group-call-participation",
    ModifyAdhocCall = "allow-to-modify-adhoc-group-call-participants-info",
    SeeAdhocParticipants = "allow-to-recv-adhoc-group-call-participants-info",
    AffiliateOthers = "allow-request-to-affiliate-other-users",
    TakeOverAlias = "allow-takeover-functional-alias-other-user",
    EmergencyPrivateCall = "allow-emergency-private-call",
    CancelPrivateEmergency = "allow-cancel-private-emergency-call",
    EmergencyGroupCall = "allow-emergency-group-call",
    CancelGroupEmergency = "allow-cancel-group-emergency",
    ImminentPerilCall = "allow-imminent-peril-call",
    CancelImminentPeril = "allow-cancel-imminent-peril",
    Alert = "allow-activate-emergency-alert",
    CancelAlert = "allow-cancel-emergency-alert",
    EmergencyAdhocCall = "allow-emergency-adhoc-group-call",
    ImminentPerilAdhocCall = "allow-imminent-peril-adhoc-group-call",
    AdhocAlert = "allow-activate-adhoc-group-emergency-alert",
    CancelAdhocAlert = "allow-cancel-adhoc-group-emergency-alert",
    CallAlertGroup = "allow-to-setup-adhoc-group-call-using-emergency-alert-adhoc-group",
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
