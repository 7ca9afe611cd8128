//! User profiles (TS 24.484 8.3 and 9.3).

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use crate::wire::control::Priority;
use crate::wire::identity::Identity;
use crate::wire::xml::info::SessionType;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Profile {
    pub name: String,
    /// By which a device chooses among its user's profiles.
    pub index: Option<u8>,
    pub rights: BTreeSet<Right>,
    /// Whom the user may call. An empty list restricts nothing.
    pub private_call_list: BTreeSet<Identity>,
    /// Who may call the user. An empty list restricts nothing.
    pub incoming_private_call_list: BTreeSet<Identity>,
    pub max_private_call_duration: Option<Duration>,
    pub max_private_calls: Option<u32>,
    pub max_group_calls: Option<u32>,
    pub max_affiliations: Option<u32>,
    /// The groups to which each device is affiliated when it logs on.
    pub implicit_affiliations: BTreeSet<Identity>,
    /// Kinds of group call that local policy forbids.
    pub barred_calls: Vec<SessionType>,
    pub organisation: Option<String>,
    /// Logged on at once, for each service.
    pub max_devices: Option<u32>,
    pub max_video_streams: Option<u32>,
    pub priority: Priority,
    pub reception_priority: Priority,
}

impl Profile {
    pub fn allows(&self, right: Right) -> bool {
        self.rights.contains(&right)
    }
}

macro_rules! rights {
    ($($right:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Right {
            $($right,)*
        }

        impl Right {
            pub const ALL: &[Self] = &[$(Self::$right,)*];

            /// Its name in TS 24.484, and in the configuration.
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
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
