//! The results of the client's core: packets to send, and events to report.

use std::net::SocketAddr;

use bytes::Bytes;

use super::{CallNumber, CallProperties, Channel, Focus, OperationId};
use crate::client::{ClientError, Event, Update};
use crate::sip::Hop;
use crate::wire::Urgency;

/// A result of the core, which the driver must send or report.
#[derive(Debug)]
pub enum Output {
    Sip {
        hop: Hop,
        bytes: Bytes,
    },
    Media {
        channel: Channel,
        to: SocketAddr,
        bytes: Vec<u8>,
        urgency: Urgency,
    },
    /// A new incoming call. This output comes before the call's first event.
    NewCall(CallNumber, CallProperties),
    /// The group and session identity of a group call. This output comes before the call rings or connects.
    FocusKnown(CallNumber, Focus),
    /// Whether the call's media is protected. This output comes just before `Connected` and `ProtectionChanged`.
    EndToEnd(CallNumber, bool),
    /// A call has received media with a key that we lack. If newer keys exist, the driver should pass them to
    /// [`Agent::renew_keys`](super::Agent::renew_keys) at once.
    KeysWanted,
    Event(CallNumber, Event),
    /// The outcome of a publication or an alert.
    Completed(OperationId, Result<(), ClientError>),
    /// An update about the affiliations, the functional aliases, an alert, an emergency state or a pre-established session.
    Update(Update),
    /// The outcome of [`Agent::register`](super::Agent::register), and later each change of the registration state.
    Registration(Result<(), ClientError>),
    /// The connection to the server is dead. The driver must close it, so that the next message opens a new connection.
    Disconnect,
}
