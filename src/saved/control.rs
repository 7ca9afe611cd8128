//! The snapshot of floor control or transmission control.

use serde::{Deserialize, Serialize};

use super::text::is_default;

/// A participant in floor or transmission control.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Member {
    pub header_ssrc: u32,
    pub queueing: bool,
    pub max_priority: u8,
    pub may_send: bool,
    pub may_receive: bool,
    #[serde(rename = "may_direct", default, skip_serializing_if = "is_default")]
    pub may_direct: bool,
    /// For audio and for video.
    #[serde(rename = "proposed", default, skip_serializing_if = "is_default")]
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
