//! What can go wrong in a client.

use std::io;
use std::net::SocketAddr;

use super::{Refusal, Track};

/// Why a client could not connect, or could not do what it was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// A socket could not be opened.
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, #[source] io::Error),
    /// Nothing answers at the server's address.
    #[error("no server answers at {0}")]
    NoServer(SocketAddr),
    /// The connection could not be made or was lost, or the files for TLS cannot be used.
    #[error("cannot connect to {0}: {1}")]
    Connection(SocketAddr, String),
    /// The server or the core has refused to log us on, or to take what we declared.
    #[error("refused with {0}")]
    Refused(Refusal),
    /// A key that protection calls for is missing or cannot be used.
    #[error("a key is lacking: {0}")]
    NoKey(String),
    /// The call has ended, or the client has closed.
    #[error("the call has ended")]
    Ended,
    /// The call is not ringing here.
    #[error("the call is not waiting to be answered")]
    NotRinging,
    /// The call is not up yet.
    #[error("the call is not connected yet")]
    NotConnected,
    /// The user profile that the client was given does not allow it.
    #[error("not allowed: {0}")]
    NotAllowed(String),
    /// There is nothing to cancel.
    #[error("the call is neither an emergency nor an imminent peril")]
    NotUrgent,
    /// The server had no such alert to cancel.
    #[error("{0}")]
    NoAlert(String),
    /// A later request of ours has taken the place of this one before the server had it.
    #[error("a later request has taken its place")]
    Withdrawn,
    /// The client stays logged off until its user makes a call or sends an alert.
    #[error("an operator has logged this device off")]
    LoggedOffByOperator,
    /// The server has yet to answer 32 earlier changes to the call, or 256 alerts.
    #[error("too many requests are waiting for the server")]
    TooManyRequests,
    /// Only an ad hoc call can be changed or ended for all. Only a group call can be followed, or be an imminent
    /// peril.
    #[error("that cannot be done in this kind of call")]
    WrongKind,
    /// Frames may be sent only between `Granted` and `Revoked` or a release.
    #[error("we have no permission to send")]
    NotPermitted,
    /// The call was set up without this kind of media.
    #[error("the call has no {0:?} stream")]
    NoTrack(Track),
    /// The data is not what its track carries.
    #[error("the frame is not an H.264 access unit in Annex B form, or not one AMR-WB frame")]
    MalformedFrame,
}

impl ClientError {
    /// Whether the server is away or busy.
    pub(super) fn may_pass(&self) -> bool {
        matches!(self, Self::NoServer(_) | Self::Connection(..))
            || matches!(self, Self::Refused(refusal) if refusal.may_pass())
    }

    pub(super) fn no_key(cause: impl std::fmt::Display) -> Self {
        Self::NoKey(cause.to_string())
    }
}
