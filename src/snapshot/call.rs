//! The head of a call's snapshot, for each kind of call, and the legs of a group call.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::text::is_default;
use super::{
    CallLeg, Content, ControlParticipant, Dialog, Sdp, Session, SessionIdentity, Stream, Subscription, UnixMillis,
};
use crate::wire::{Identity, Service, Urgency};

/// The main part of a snapshot: everything but the floor state and the legs of a group call.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Head {
    /// The start epoch of the server process in which the call began. The call's SIP tags contain this number.
    pub epoch: u32,
    pub shard: usize,
    pub service: Service,
    /// `None` for a pre-established session.
    #[serde(rename = "story")]
    pub details: Option<CallDetails>,
    #[serde(rename = "body")]
    pub variant: CallVariant,
}

/// The details that the call record needs.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct CallDetails {
    pub kind: String,
    pub from: Option<Identity>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from_name: Option<Box<str>>,
    pub to: Option<Identity>,
    pub sip_call_id: Box<str>,
    pub source: SocketAddr,
    pub started: UnixMillis,
    pub connected: Option<UnixMillis>,
    pub highest_urgency: Urgency,
    /// Every user who has been in a group call.
    #[serde(default, skip_serializing_if = "is_default")]
    pub joined: Vec<Identity>,
    /// Whether the media has ever been unprotected. `None` in format 1, and before the call has connected.
    #[serde(rename = "has_been_clear", default, skip_serializing_if = "is_default")]
    pub was_unprotected: Option<bool>,
}

/// The state that depends on the kind of call.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CallVariant {
    Private(Box<Private>),
    #[serde(rename = "bridge")]
    B2bua(Box<B2bua>),
    Group(Box<Group>),
    PreEstablished(Box<PreEstablished>),
    /// An urgent call that has not connected yet. After a restart the call is not restored, and only its record is
    /// written.
    Attempt,
}

/// A private call. In each pair, the caller's value comes first.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Private {
    pub parties: [Party; 2],
    #[serde(rename = "sides")]
    pub legs: [CallLeg; 2],
    pub sending: SendingMode,
    /// The deadline of the private call timer.
    pub expires: Option<UnixMillis>,
    /// The urgency that each party has raised.
    pub raised: [Urgency; 2],
    /// The time at which the emergency ends by itself.
    #[serde(rename = "lapses", skip_serializing_if = "Option::is_none")]
    pub emergency_expires: Option<UnixMillis>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub called_alias: Option<Identity>,
}

/// How a private call decides who may send.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SendingMode {
    /// With floor control or transmission control.
    #[serde(rename = "arbitrated")]
    Controlled([ControlParticipant; 2]),
    /// Without floor control or transmission control.
    Free {
        /// For each party, whether its media is forwarded to the other party.
        flows: [bool; 2],
        /// For each party, the SDP direction of its main stream when the stream is not on hold.
        agreed: [Option<String>; 2],
    },
}

/// A call for which this server is a back-to-back user agent, because the next function is on another server.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct B2bua {
    /// The name of the function towards which the call was made.
    pub called_function: String,
    /// The user whom this server serves in the call. `None` at a gateway.
    pub party: Option<Party>,
    /// Whether the call holds a permit that counts against the user's limit on group calls.
    #[serde(rename = "has_seat")]
    pub holds_group_permit: bool,
    pub traffic: String,
    pub kind: String,
    pub parties: [Identity; 2],
    pub called_alias: Option<Identity>,
    pub focus: Focus,
    pub urgency: Urgency,
    #[serde(rename = "sides")]
    pub legs: [CallLeg; 2],
    /// For each leg, the SSRC in the header of its control messages.
    pub header_ssrcs: [Option<u32>; 2],
}

/// The conference focus at a partner server.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Focus {
    /// The partner's name in the configuration.
    pub partner: String,
    /// The opaque part of our session identity.
    pub name: Option<String>,
    /// The partner's session identity, and the group. Only a group call has these.
    pub mapped: Option<(String, Identity)>,
}

/// A group call, without its legs.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Group {
    pub id: Identity,
    /// The members and criteria of an ad hoc group. `None` for a configured group.
    pub adhoc: Option<AdhocSelection>,
    pub initiator: Identity,
    /// The media formats that the participants use.
    pub formats: Sdp,
    /// The info body. This field and the next three go into every INVITE to a member.
    pub info: Content,
    #[serde(rename = "passed_on")]
    pub forwarded_headers: Content,
    pub location: Content,
    /// The Resource-Priority values for when the call is not urgent.
    pub ordinary_priority: Vec<String>,
    /// The user whose emergency alert the INVITEs report.
    pub alert: Option<Identity>,
    /// The users who have raised an emergency or an imminent peril.
    #[serde(rename = "raisers")]
    pub emergency_users: Vec<(Identity, Urgency)>,
    pub priority: u8,
    pub header_ssrc: u32,
    /// The devices that have declined or left, by user and client ID.
    pub absent: Vec<(Identity, String)>,
    /// The users who are being invited, or are due to be invited.
    pub ringing: Vec<Identity>,
    pub last_leg: u32,
    pub expires: Option<UnixMillis>,
    /// The media is unprotected because a user who has raised an emergency lacks the GMK. The media is protected again
    /// once no such user lacks the key.
    #[serde(rename = "is_clear_for_raiser", default, skip_serializing_if = "is_default")]
    pub is_unprotected_for_emergency: bool,
}

/// The users of an ad hoc group call, as a list or by criteria.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct AdhocSelection {
    pub members: Vec<Identity>,
    pub criteria: Option<String>,
}

/// One leg of a group call: a participant, or a subscriber to the conference event package.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[expect(clippy::large_enum_variant, reason = "nearly all are participants")]
pub enum GroupLeg {
    Participant {
        party: Party,
        member: ControlParticipant,
        #[serde(rename = "side")]
        call_leg: CallLeg,
        /// The participant has offered other formats than the call's, and is still to be offered the call's formats.
        is_owed_offer: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        lacks_key: bool,
    },
    Subscriber(Subscription),
}

/// A pre-established session.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct PreEstablished {
    pub party: Party,
    pub uri: String,
    pub session: Session,
    /// The device's SDP.
    #[serde(rename = "theirs")]
    pub remote_sdp: Sdp,
    /// The session's media streams, except those that a call is using.
    pub streams: Vec<Stream>,
    /// One SSRC from the `SsrcBlock` of the session's present or last call.
    pub epoch: u32,
    /// The Connect or Disconnect that awaits its Acknowledgement, in hex.
    pub unacknowledged: Option<String>,
    pub call: Option<AttachedCall>,
}

/// The call that is using a pre-established session.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct AttachedCall {
    pub identity: SessionIdentity,
    /// The call's number and its leg number. `None` if the call has been detached from the session.
    #[serde(rename = "holder")]
    pub call_leg: Option<(u64, u32)>,
    /// Whether the device has acknowledged the Connect.
    pub is_acknowledged: bool,
}

/// A user in a call, on one device.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Party {
    pub user: Identity,
    pub profile: String,
    pub public_identity: Identity,
    /// The device's client ID.
    pub client: String,
    /// Whether the call counts against the user's limit on calls.
    pub is_counted: bool,
}

impl Head {
    pub(super) fn dialogs(&self) -> impl Iterator<Item = (u32, &Dialog)> {
        let (legs, pre_established) = match &self.variant {
            CallVariant::Private(call) => (&call.legs[..], None),
            CallVariant::B2bua(call) => (&call.legs[..], None),
            CallVariant::Group(_) | CallVariant::Attempt => (&[][..], None),
            CallVariant::PreEstablished(saved) => (&[][..], Some(&saved.session)),
        };
        legs.iter().filter_map(CallLeg::session).chain(pre_established).map(|session| (session.leg, &session.dialog))
    }
}

impl GroupLeg {
    pub(super) fn dialog(&self) -> Option<&Dialog> {
        match self {
            Self::Participant { call_leg, .. } => Some(&call_leg.session()?.dialog),
            Self::Subscriber(subscription) => Some(&subscription.dialog),
        }
    }
}
