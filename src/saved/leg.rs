//! The snapshot of one call leg: its SIP session, dialog, route and media streams.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::text::{self, is_default};
use super::{Content, Sdp, SessionIdentity, Stamp, StreamKind};
use crate::wire::identity::Identity;

/// One participant's signalling and media.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Side {
    #[serde(rename = "link")]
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
    #[serde(rename = "lent")]
    Lent(Lent),
}

/// A call's use of a pre-established session.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Lent {
    pub leg: u32,
    pub local: Sdp,
    pub identity: SessionIdentity,
    pub group: Option<Identity>,
    #[serde(rename = "proposals")]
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
    #[serde(rename = "proposals", default, skip_serializing_if = "Vec::is_empty")]
    pub proposals: Vec<Content>,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct SessionTimer {
    pub seconds: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_seconds: Option<u64>,
    #[serde(rename = "is_ours_to_refresh")]
    pub is_ours_to_refresh: bool,
    #[serde(rename = "is_known_to_peer")]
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
    #[serde(rename = "is_ours")]
    pub is_ours: bool,
    #[serde(rename = "way")]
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

impl Side {
    pub fn session(&self) -> Option<&Session> {
        if let Link::OnDemand(session) = &self.link { Some(session) } else { None }
    }
}
