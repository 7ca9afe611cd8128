//! A running call as it is saved. These types are the format, apart from those that the server runs on, so that no
//! change to the code changes it by accident. A new field needs a default, since every later version must read them.
//!
//! A call is saved in parts, so that a turn to talk or one member's change does not write a whole group again.
//! What is under way at a crash is not saved, unless losing it would lose an emergency.

mod clocks;
mod text;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

pub use self::clocks::{Clocks, Stamp};
pub use self::text::{Content, Sdp};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;

/// All the parts of one call or pre-established session.
#[derive(Clone, Debug)]
pub struct Call {
    /// Its handle in the registry.
    pub number: u64,
    pub head: Head,
    pub turns: Turns,
    pub legs: BTreeMap<u32, GroupLeg>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Head,
    Turns,
    Leg(u32),
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Part {
    Head(Box<Head>),
    Turns(Turns),
    Leg(Box<GroupLeg>),
}

/// What has become of one call since it was last saved.
#[derive(Debug)]
pub enum Change {
    /// A place without a part is emptied.
    Parts(Vec<(Place, Option<Part>)>),
    Ended,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Head {
    /// That of the start during which it began. Its tags have it.
    pub epoch: u32,
    pub shard: usize,
    pub service: Service,
    /// `None` for a pre-established session.
    pub story: Option<Story>,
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
    pub sides: [Side; 2],
    pub sending: Sending,
    /// The private call timer.
    pub expires: Option<Stamp>,
    pub raised: [Urgency; 2],
    #[serde(skip_serializing_if = "Option::is_none")]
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
    pub has_seat: bool,
    pub traffic: String,
    pub kind: String,
    pub parties: [Identity; 2],
    pub called_alias: Option<Identity>,
    pub focus: Focus,
    pub urgency: Urgency,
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
    pub holder: Option<(u64, u32)>,
    pub is_acknowledged: bool,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct SessionIdentity {
    pub session_type: Option<String>,
    pub uri: String,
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

/// One participant's signalling and media.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Side {
    pub link: Link,
    /// For audio, video and control.
    pub ports: [Option<u16>; 3],
    #[serde(serialize_with = "text::address")]
    pub address: IpAddr,
    pub streams: Vec<Stream>,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[expect(clippy::large_enum_variant, reason = "most are on demand")]
pub enum Link {
    OnDemand(Session),
    Lent(Lent),
}

/// A call's use of a pre-established session.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Lent {
    pub leg: u32,
    pub local: Sdp,
    pub identity: SessionIdentity,
    pub group: Option<Identity>,
    pub proposals: usize,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Session {
    pub leg: u32,
    pub dialog: Dialog,
    pub contact: Box<str>,
    pub timer: SessionTimer,
    pub local: Sdp,
    pub peer_allows_update: bool,
    /// The peer may not have our description.
    #[serde(default, skip_serializing_if = "is_default")]
    pub owes_offer: bool,
    /// What the peer has yet to be told by re-INVITE, such as an emergency.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub proposals: Vec<Content>,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct SessionTimer {
    pub seconds: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_seconds: Option<u64>,
    pub is_ours_to_refresh: bool,
    pub is_known_to_peer: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh: Option<Stamp>,
    pub expires: Option<Stamp>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Subscription {
    pub dialog: Dialog,
    pub user: Identity,
    pub contact: String,
    pub event: String,
    pub expires: Stamp,
    pub version: u32,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Dialog {
    pub call_id: Box<str>,
    pub local: Box<str>,
    pub remote: Box<str>,
    pub target: Box<str>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub routes: Box<[Box<str>]>,
    pub local_cseq: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote_cseq: Option<u32>,
    pub is_ours: bool,
    pub way: Way,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Way {
    pub hop: Hop,
    /// By its name in the configuration.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server: Option<String>,
    /// The ID of the key that protects it. The key is its binding's, or is configured.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<u32>,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Hop {
    pub transport: String,
    #[serde(serialize_with = "text::address")]
    pub local: SocketAddr,
    #[serde(serialize_with = "text::address")]
    pub remote: SocketAddr,
    pub routing: Routing,
}

#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Routing {
    Open,
    Explicit,
    Flow,
}

#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
pub struct Stream {
    pub kind: StreamKind,
    pub port: u16,
    #[serde(serialize_with = "text::address")]
    pub peer: SocketAddr,
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "text::optional_address")]
    pub rtcp: Option<SocketAddr>,
    #[serde(serialize_with = "text::address")]
    pub signalling: IpAddr,
    pub receives: bool,
    /// Where its RTP or control and its RTCP have come from.
    #[serde(default, skip_serializing_if = "is_default", serialize_with = "text::optional_addresses")]
    pub latched: [Option<SocketAddr>; 2],
}

#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StreamKind {
    Audio,
    Video,
    Control,
}

/// A participant in floor or transmission control.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Member {
    pub header_ssrc: u32,
    pub queueing: bool,
    pub max_priority: u8,
    pub may_send: bool,
    pub may_receive: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub may_direct: bool,
    /// For audio and for video.
    #[serde(default, skip_serializing_if = "is_default")]
    pub proposed: [Option<u32>; 2],
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_streams: Option<u32>,
}

/// Who sends, and who waits to.
#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub struct Turns {
    /// Rounded down, so that a repeat changes nothing.
    pub sequence: u16,
    pub senders: Vec<Sender>,
    pub queue: Vec<Request>,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Sender {
    pub request: Request,
    /// For audio and for video.
    pub ssrcs: [Option<u32>; 2],
    /// Of video. Everyone hears speech.
    pub viewers: Vec<u32>,
    pub is_revoked: bool,
}

#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
pub struct Request {
    pub leg: u32,
    pub priority: u8,
}

impl Call {
    /// `None` without a head.
    pub fn of(number: u64, parts: impl IntoIterator<Item = (Place, Part)>) -> Option<Self> {
        let (mut head, mut turns, mut legs) = (None, Turns::default(), BTreeMap::new());
        for part in parts {
            match part {
                (_, Part::Head(own)) => head = Some(*own),
                (_, Part::Turns(own)) => turns = own,
                (Place::Leg(leg), Part::Leg(own)) => _ = legs.insert(leg, *own),
                (_, Part::Leg(_)) => {}
            }
        }
        Some(Self { number, head: head?, turns, legs })
    }

    /// Each with its leg.
    pub fn dialogs(&self) -> impl Iterator<Item = (u32, &Dialog)> {
        let of_group = self.legs.iter().filter_map(|(leg, part)| Some((*leg, part.dialog()?)));
        self.head.dialogs().chain(of_group)
    }

    /// The MC IDs of its participants, wherever the call or its record keeps one.
    pub fn user_ids_mut(&mut self) -> impl Iterator<Item = &mut Identity> {
        let of_record =
            self.head.story.iter_mut().flat_map(|it| it.from.iter_mut().chain(&mut it.to).chain(&mut it.joined));
        let of_private = if let Body::Private(call) = &mut self.head.body { &mut call.parties[..] } else { &mut [] };
        let of_group = self.legs.values_mut().filter_map(|leg| match leg {
            GroupLeg::Participant { party, .. } => Some(party),
            GroupLeg::Subscriber(_) => None,
        });
        of_record.chain(of_private.iter_mut().chain(of_group).map(|party| &mut party.user))
    }
}

impl Head {
    fn dialogs(&self) -> impl Iterator<Item = (u32, &Dialog)> {
        let (sides, own) = match &self.body {
            Body::Private(call) => (&call.sides[..], None),
            Body::Bridge(call) => (&call.sides[..], None),
            Body::Group(_) | Body::Attempt => (&[][..], None),
            Body::PreEstablished(own) => (&[][..], Some(&own.session)),
        };
        sides.iter().filter_map(Side::session).chain(own).map(|session| (session.leg, &session.dialog))
    }
}

impl Part {
    pub fn parse(place: Place, json: &str) -> serde_json::Result<Self> {
        match place {
            Place::Head => serde_json::from_str(json).map(Self::Head),
            Place::Turns => serde_json::from_str(json).map(Self::Turns),
            Place::Leg(_) => serde_json::from_str(json).map(Self::Leg),
        }
    }

    pub fn to_json(&self) -> String {
        /// A head is the largest.
        const USUAL_SIZE: usize = 4096;
        let mut json = Vec::with_capacity(USUAL_SIZE);
        serde_json::to_writer(&mut json, self).expect("it has no map and no number that JSON lacks");
        String::from_utf8(json).expect("JSON is text")
    }
}

impl GroupLeg {
    fn dialog(&self) -> Option<&Dialog> {
        match self {
            Self::Participant { side, .. } => Some(&side.session()?.dialog),
            Self::Subscriber(subscription) => Some(&subscription.dialog),
        }
    }
}

impl Side {
    pub fn session(&self) -> Option<&Session> {
        if let Link::OnDemand(session) = &self.link { Some(session) } else { None }
    }
}

/// What most calls do not have is left out, since every octet costs its writing, its compression and the disk.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
