//! The head of a call's snapshot, for each kind of call, and the legs of a group call.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::text::{self, is_default};
use super::{Content, Dialog, Member, Sdp, Session, SessionIdentity, Side, Stamp, Stream, Subscription};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Head {
    /// That of the start during which it began. Its tags have it.
    pub epoch: u32,
    pub shard: usize,
    pub service: Service,
    /// `None` for a pre-established session.
    #[serde(rename = "story")]
    pub story: Option<Story>,
    #[serde(rename = "body")]
    pub body: Body,
}

/// What its record needs.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Story {
    pub kind: String,
    pub from: Option<Identity>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from_name: Option<Box<str>>,
    pub to: Option<Identity>,
    pub sip_call_id: Box<str>,
    #[serde(serialize_with = "text::address")]
    pub source: SocketAddr,
    pub started: Stamp,
    pub connected: Option<Stamp>,
    pub highest_urgency: Urgency,
    /// Everyone who has been in a group call.
    #[serde(default, skip_serializing_if = "is_default")]
    pub joined: Vec<Identity>,
    /// `None` in format 1, and before the call has connected.
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_been_clear: Option<bool>,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Body {
    Private(Box<Private>),
    #[serde(rename = "bridge")]
    Bridge(Box<Bridge>),
    Group(Box<Group>),
    PreEstablished(Box<PreEstablished>),
    /// An urgent call that has yet to connect. Only its record is taken up.
    Attempt,
}

/// Each pair has the caller's first.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Private {
    pub parties: [Party; 2],
    #[serde(rename = "sides")]
    pub sides: [Side; 2],
    pub sending: Sending,
    /// The private call timer.
    pub expires: Option<Stamp>,
    pub raised: [Urgency; 2],
    #[serde(rename = "lapses", skip_serializing_if = "Option::is_none")]
    pub lapses: Option<Stamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub called_alias: Option<Identity>,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Sending {
    Arbitrated([Member; 2]),
    Free {
        /// Whether its media goes to the other.
        flows: [bool; 2],
        /// The SDP direction of its main stream when it is not on hold.
        agreed: [Option<String>; 2],
    },
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Bridge {
    /// The function towards which the call was made.
    pub called_function: String,
    /// `None` at a gateway.
    pub party: Option<Party>,
    #[serde(rename = "has_seat")]
    pub has_seat: bool,
    pub traffic: String,
    pub kind: String,
    pub parties: [Identity; 2],
    pub called_alias: Option<Identity>,
    pub focus: Focus,
    pub urgency: Urgency,
    #[serde(rename = "sides")]
    pub sides: [Side; 2],
    pub header_ssrcs: [Option<u32>; 2],
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Focus {
    pub partner: String,
    /// The opaque part of our session identity.
    pub name: Option<String>,
    /// The partner's session identity, and the group.
    pub mapped: Option<(String, Identity)>,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Group {
    pub id: Identity,
    /// `None` for a group of the configuration.
    pub adhoc: Option<Selection>,
    pub initiator: Identity,
    pub formats: Sdp,
    /// These four go into every invitation.
    pub info: Content,
    #[serde(rename = "passed_on")]
    pub passed_on: Content,
    pub location: Content,
    pub ordinary_priority: Vec<String>,
    /// Whose alert they tell of.
    pub alert: Option<Identity>,
    pub raisers: Vec<(Identity, Urgency)>,
    pub priority: u8,
    pub header_ssrc: u32,
    /// By user and client ID, the devices that have declined or left.
    pub absent: Vec<(Identity, String)>,
    pub ringing: Vec<Identity>,
    pub last_leg: u32,
    pub expires: Option<Stamp>,
    /// The media is to be protected again once no raiser lacks the key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_clear_for_raiser: bool,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Selection {
    pub members: Vec<Identity>,
    pub criteria: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[expect(clippy::large_enum_variant, reason = "nearly all are participants")]
pub enum GroupLeg {
    Participant {
        party: Party,
        member: Member,
        #[serde(rename = "side")]
        side: Side,
        is_owed_offer: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        lacks_key: bool,
    },
    Subscriber(Subscription),
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct PreEstablished {
    pub party: Party,
    pub uri: String,
    pub session: Session,
    #[serde(rename = "theirs")]
    pub theirs: Sdp,
    /// Without those that a call has.
    pub streams: Vec<Stream>,
    /// An SSRC of its present or last call.
    pub epoch: u32,
    /// The Connect or Disconnect that awaits its Acknowledgement, in hex.
    pub unacknowledged: Option<String>,
    pub call: Option<Borrower>,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Borrower {
    pub identity: SessionIdentity,
    /// The call's number and leg. `None` if it has been sent away.
    #[serde(rename = "holder")]
    pub holder: Option<(u64, u32)>,
    pub is_acknowledged: bool,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Party {
    pub user: Identity,
    pub profile: String,
    pub public_identity: Identity,
    pub client: String,
    /// It counts against the user's limit on calls.
    pub is_counted: bool,
}

impl Head {
    pub(super) fn dialogs(&self) -> impl Iterator<Item = (u32, &Dialog)> {
        let (sides, own) = match &self.body {
            Body::Private(call) => (&call.sides[..], None),
            Body::Bridge(call) => (&call.sides[..], None),
            Body::Group(_) | Body::Attempt => (&[][..], None),
            Body::PreEstablished(own) => (&[][..], Some(&own.session)),
        };
        sides.iter().filter_map(Side::session).chain(own).map(|session| (session.leg, &session.dialog))
    }
}

impl GroupLeg {
    pub(super) fn dialog(&self) -> Option<&Dialog> {
        match self {
            Self::Participant { side, .. } => Some(&side.session()?.dialog),
            Self::Subscriber(subscription) => Some(&subscription.dialog),
        }
    }
}
