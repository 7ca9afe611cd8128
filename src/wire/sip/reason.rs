//! The Reason header of a BYE (RFC 3326, RFC 4411), for a session that ends although its user has not chosen to end it.

use super::{Content, Header, Message, Parameters};

/// The reason that a BYE gives for ending a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByeReason {
    /// An emergency call needed the capacity.
    Preempted,
    /// The peer has stopped responding, or its bearer has been lost.
    Timeout,
    /// A server has lost the call.
    ServerError,
    /// A server is stopping.
    Shutdown,
}

impl ByeReason {
    pub fn of(bye: &Message) -> Option<Self> {
        bye.list(Header::Reason).map(Parameters::split_off).find_map(|(protocol, parameters)| {
            match (&*protocol.to_ascii_lowercase(), parameters.get("cause")) {
                ("preemption", _) => Some(Self::Preempted),
                ("sip", Some("408")) => Some(Self::Timeout),
                ("sip", Some("500")) => Some(Self::ServerError),
                ("sip", Some("503")) => Some(Self::Shutdown),
                _ => None,
            }
        })
    }

    pub fn content(self) -> Content {
        let value = match self {
            Self::Preempted => "preemption;cause=1;text=\"UA Preemption\"",
            Self::Timeout => "SIP;cause=408",
            Self::ServerError => "SIP;cause=500",
            Self::Shutdown => "SIP;cause=503",
        };
        Content::new().header(Header::Reason, value)
    }
}
