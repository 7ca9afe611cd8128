//! The Reject Cause field of floor control and transmission control.

use super::MessageKind;

/// The value of a Reject Cause field. The same code means different things in different messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RejectCause {
    pub code: u16,
    pub phrase: String,
}

impl RejectCause {
    /// In Floor Deny, another client has the floor. In Transmission Rejected, the limit on transmissions is reached.
    pub const TAKEN: Self = Self::new(1);
    pub const ONLY_ONE_PARTICIPANT: Self = Self::new(3);
    pub const RECEIVE_ONLY: Self = Self::new(5);
    /// Only in Floor Deny.
    pub const QUEUE_FULL: Self = Self::new(7);

    pub const BURST_TOO_LONG: Self = Self::new(2);
    pub const NO_PERMISSION: Self = Self::new(3);
    pub const PRE_EMPTED: Self = Self::new(4);
    /// Only in Transmission Revoked.
    pub const TERMINATE: Self = Self::new(5);
    pub const QUEUE_THE_TRANSMISSION: Self = Self::new(7);
    pub const NO_RECEIVER: Self = Self::new(8);

    /// Only in Receive Media Response.
    pub const SEND_ONLY: Self = Self::new(5);
    pub const TOO_MANY_STREAMS: Self = Self::new(7);

    pub const OTHER: Self = Self::new(255);

    const fn new(code: u16) -> Self {
        Self { code, phrase: String::new() }
    }

    /// The meaning of the code in a message of this kind.
    pub fn meaning(&self, kind: MessageKind) -> &'static str {
        use MessageKind::*;
        let refusal = matches!(kind, FloorDeny | TransmissionRejected | ReceiveMediaResponse);
        match (kind, self.code) {
            (_, 6) => "no resources available",
            (FloorDeny, 1) => "another client has permission",
            (FloorDeny, 7) => "queue full",
            (TransmissionRejected, 1) => "transmission limit reached",
            (ReceiveMediaResponse, 0) => "not enough downlink bandwidth",
            (ReceiveMediaResponse, 1) => "no permission to receive",
            (ReceiveMediaResponse, 5) => "send only",
            (ReceiveMediaResponse, 7) => "maximum number of simultaneous streams reached",
            (FloorRevoke, 7) => "revoked by another client",
            (_, 2) if refusal => "internal server error",
            (_, 3) if refusal => "only one participant",
            (_, 4) if refusal => "retry-after timer has not expired",
            (_, 5) if refusal => "receive only",
            _ if refusal => "other reason",
            (_, 1) => "only one client",
            (_, 2) => "media burst too long",
            (_, 3) => "no permission to send a media burst",
            (_, 4) => "media burst pre-empted",
            (_, 5) => "terminate the RTP stream",
            (_, 7) => "queue the transmission",
            (_, 8) => "no receiving participant",
            _ => "other reason",
        }
    }
}
