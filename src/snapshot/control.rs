//! The snapshot of floor control or transmission control.

use serde::{Deserialize, Serialize};

use super::text::is_default;

/// A participant in floor control or transmission control.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct ControlParticipant {
    pub header_ssrc: u32,
    pub queueing: bool,
    pub max_priority: u8,
    pub may_send: bool,
    pub may_receive: bool,
    /// Whether the participant may start and stop another participant's transmission.
    #[serde(rename = "may_direct", default, skip_serializing_if = "is_default")]
    pub may_control_remotely: bool,
    /// The SSRCs that the participant's SDP has proposed, for audio and for video.
    #[serde(rename = "proposed", default, skip_serializing_if = "is_default")]
    pub proposed_ssrcs: [Option<u32>; 2],
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_streams: Option<u32>,
}

/// The participants who have permission to send, and the queue of those who wait for permission.
#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub struct FloorSnapshot {
    /// The message sequence number. It is rounded down, so that a retransmitted message does not change the snapshot.
    pub sequence: u16,
    pub senders: Vec<Sender>,
    pub queue: Vec<Request>,
}

/// A participant who has permission to send.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Sender {
    pub request: Request,
    /// The sender's SSRCs for audio and for video.
    pub ssrcs: [Option<u32>; 2],
    /// The legs that receive the sender's video. Every leg receives speech.
    pub viewers: Vec<u32>,
    pub is_revoked: bool,
}

/// A request for permission to send.
#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
pub struct Request {
    pub leg: u32,
    pub priority: u8,
}
