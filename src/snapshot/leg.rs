//! The snapshot of one call leg: its SIP session, dialog, route and media streams.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::text::is_default;
use super::{Content, Sdp, SessionIdentity, StreamKind, UnixMillis};
use crate::wire::Identity;

/// One leg of a call: a participant's signalling and media.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct CallLeg {
    #[serde(rename = "link")]
    pub signalling: Signalling,
    /// Our ports for audio, video and control, in that order.
    pub ports: [Option<u16>; 3],
    pub address: IpAddr,
    pub streams: Vec<Stream>,
}

/// The signalling of a leg: a SIP session of its own, or a pre-established session.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[expect(clippy::large_enum_variant, reason = "most are on demand")]
pub enum Signalling {
    OnDemand(Session),
    #[serde(rename = "lent")]
    PreEstablishedLeg(PreEstablishedLeg),
}

/// A call leg that runs over a pre-established session.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct PreEstablishedLeg {
    pub leg: u32,
    pub local: Sdp,
    pub identity: SessionIdentity,
    pub group: Option<Identity>,
    /// The number of our re-INVITEs to which the device has not responded yet.
    #[serde(rename = "proposals")]
    pub pending_reinvites: usize,
}

/// An established SIP session.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Session {
    pub leg: u32,
    pub dialog: Dialog,
    pub contact: Box<str>,
    pub timer: SessionTimer,
    pub local: Sdp,
    pub peer_allows_update: bool,
    /// We must send a new offer, because the peer may not have our present SDP.
    #[serde(default, skip_serializing_if = "is_default")]
    pub owes_offer: bool,
    /// The content that is still to be sent to the peer by re-INVITE, such as an emergency indication.
    #[serde(rename = "proposals", default, skip_serializing_if = "Vec::is_empty")]
    pub pending_reinvites: Vec<Content>,
}

/// The session timer of RFC 4028.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct SessionTimer {
    pub seconds: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_seconds: Option<u64>,
    #[serde(rename = "is_ours_to_refresh")]
    pub is_refresher: bool,
    #[serde(rename = "is_known_to_peer")]
    pub peer_supports_timer: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh: Option<UnixMillis>,
    pub expires: Option<UnixMillis>,
}

/// A subscription to the conference event package.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Subscription {
    pub dialog: Dialog,
    pub user: Identity,
    pub contact: String,
    pub event: String,
    pub expires: UnixMillis,
    pub version: u32,
}

/// The state of a SIP dialog.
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
    /// Whether we sent the request that created the dialog.
    #[serde(rename = "is_ours")]
    pub is_uac: bool,
    #[serde(rename = "way")]
    pub route: SavedRoute,
}

/// The route on which a dialog's requests are sent.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct SavedRoute {
    pub hop: Hop,
    /// The peer server's name in the configuration, if the peer is a server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server: Option<String>,
    /// The ID of the CSK or SPK that protects the hop. The key itself is found in the registration binding or in the
    /// configuration.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<u32>,
}

/// The transport and the addresses of the next hop.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Hop {
    pub transport: String,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub routing: Routing,
}

/// How strictly requests keep to the hop. The variants are those of `sip::Routing`.
#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Routing {
    Open,
    Explicit,
    Flow,
}

/// One media or control stream in the relay.
#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
pub struct Stream {
    pub kind: StreamKind,
    pub port: u16,
    pub peer: SocketAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rtcp: Option<SocketAddr>,
    /// The address from which the peer's SIP messages come.
    pub signalling: IpAddr,
    pub receives: bool,
    /// The source addresses to which the stream has latched: first for RTP or control, then for RTCP.
    #[serde(default, skip_serializing_if = "is_default")]
    pub latched: [Option<SocketAddr>; 2],
}

impl CallLeg {
    pub fn session(&self) -> Option<&Session> {
        if let Signalling::OnDemand(session) = &self.signalling { Some(session) } else { None }
    }
}
