//! The error type of the client's API.

use std::io;
use std::net::SocketAddr;

use super::{Refusal, Track};

/// The reason why a client could not connect, or could not carry out a request.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// A socket could not be opened at this local address.
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, #[source] io::Error),
    /// Nothing responds at the server's address.
    #[error("no server answers at {0}")]
    NoServer(SocketAddr),
    /// The connection to the server could not be made or was lost, or the TLS files cannot be used.
    #[error("cannot connect to {0}: {1}")]
    Connection(SocketAddr, String),
    /// The server or the IMS core has rejected a log-on, an affiliation, an alias, a location report or an alert.
    #[error("refused with {0}")]
    Refused(Refusal),
    /// A key that the configured protection needs is missing or cannot be used.
    #[error("a key is lacking: {0}")]
    NoKey(String),
    /// The call has ended, or the client has closed.
    #[error("the call has ended")]
    Ended,
    /// The call is not an incoming call that is ringing, so it cannot be answered or declined.
    #[error("the call is not waiting to be answered")]
    NotRinging,
    /// The call is not connected yet. Wait for [`Event::Connected`](super::Event::Connected).
    #[error("the call is not connected yet")]
    NotConnected,
    /// The user profile that the client has read does not allow the request.
    #[error("not allowed: {0}")]
    NotAllowed(String),
    /// The call is an ordinary call, so there is no emergency or imminent peril to cancel.
    #[error("the call is neither an emergency nor an imminent peril")]
    NotUrgent,
    /// The server had no such alert to cancel.
    #[error("{0}")]
    NoAlert(String),
    /// A later request of ours replaced this request before the server had acknowledged it.
    #[error("a later request has taken its place")]
    Withdrawn,
    /// An operator has logged the device off. The client stays logged off until the user makes a call or sends an
    /// alert.
    #[error("an operator has logged this device off")]
    LoggedOffByOperator,
    /// Too many requests await the server's response: 32 changes to one call, or 256 alerts.
    #[error("too many requests are waiting for the server")]
    TooManyRequests,
    /// The request does not apply to this kind of call. Only an ad hoc call can have its participants changed or be
    /// ended for all. Only a group call can report its participants or be an imminent peril call.
    #[error("that cannot be done in this kind of call")]
    WrongKind,
    /// We have no permission to send. Frames may be sent only after [`Event::Granted`](super::Event::Granted), until
    /// the permission is revoked or released.
    #[error("we have no permission to send")]
    NotPermitted,
    /// The call was set up without this kind of media.
    #[error("the call has no {0:?} stream")]
    NoTrack(Track),
    /// The frame's data is not in the format of its track. See [`Frame::data`](super::Frame::data).
    #[error("the frame is not an H.264 access unit in Annex B form, or not one AMR-WB frame")]
    MalformedFrame,
}

impl ClientError {
    /// Whether the error is temporary: the server is unreachable or busy.
    pub(super) fn is_temporary(&self) -> bool {
        matches!(self, Self::NoServer(_) | Self::Connection(..))
            || matches!(self, Self::Refused(refusal) if refusal.is_temporary())
    }

    pub(super) fn no_key(cause: impl std::fmt::Display) -> Self {
        Self::NoKey(cause.to_string())
    }
}
