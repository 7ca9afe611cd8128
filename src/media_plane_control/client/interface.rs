//! The types through which a client's call talks to its floor or transmission participant.

use std::collections::VecDeque;
use std::time::Duration;

use crate::media_plane_control::{SenderIdentity, Ssrcs};
use crate::wire::control::cause::RejectCause;
use crate::wire::control::{ControlMessage, MessageKind, QueuePosition, field};
use crate::wire::{Identity, Priority, Service, Urgency};

/// The parameters of floor or transmission control that SIP signalling has negotiated.
#[derive(Clone, Debug)]
pub struct NegotiatedControl {
    pub service: Service,
    pub user: Identity,
    pub queueing: bool,
    pub max_priority: Priority,
    pub reception_priority: Option<Priority>,
    pub urgency: Urgency,
    /// Whether a grant from the queue waits until the user asks again, for as long as T132 runs.
    pub confirm_queued_grants: bool,
}

/// The outcome of the implicit request in the call's INVITE, which decides the participant's first state (6.2.4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ImplicitRequestOutcome {
    NotRequested,
    /// The SDP answer accepted the implicit request, so a control message will grant or deny the request.
    Pending,
    /// The SDP answer ignored the implicit request, so the participant sends an explicit request.
    Ignored,
    /// The SDP answer has `mc_granted`.
    Granted(Ssrcs),
}

/// A Reject Cause with the kind of message that carried it. The meaning of a cause depends on the kind of message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReportedCause {
    pub kind: MessageKind,
    pub cause: RejectCause,
}

/// An event that the participant reports to the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ControlEvent {
    Granted {
        ssrcs: Ssrcs,
        duration: Option<Duration>,
    },
    /// A queued request has been granted. The user must ask again before T132 expires.
    GrantOffered,
    Queued(QueuePosition),
    /// The request has failed. There is no reason if the server never responded.
    Denied(Option<ReportedCause>),
    Revoked(Option<ReportedCause>),
    /// The server knows that the permission has ended, or the participant has stopped waiting for confirmation.
    Released,
    /// Another user has started to receive this user's video (Media Reception Notification).
    ReceptionNotified(Option<Identity>),
    SenderStarted(SenderIdentity),
    SenderStopped(SenderIdentity),
    Receiving(SenderIdentity),
    /// The reception has ended or has not started. There is a reason if the server refused the reception.
    ReceptionEnded(SenderIdentity, Option<ReportedCause>),
}

/// A message to send to the server, or an event for the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ControlOutput {
    Send(ControlMessage),
    Event(ControlEvent),
}

/// The data that the state machines of one participant share.
pub struct Shared {
    pub negotiated: NegotiatedControl,
    pub outputs: VecDeque<ControlOutput>,
}

impl Shared {
    pub fn send(&mut self, message: ControlMessage) {
        self.outputs.push_back(ControlOutput::Send(message));
    }

    pub fn notify(&mut self, event: ControlEvent) {
        self.outputs.push_back(ControlOutput::Event(event));
    }
}

/// Reads the Reject Cause. A message without that field counts as "other reason".
pub fn reported_cause(message: &ControlMessage) -> Option<ReportedCause> {
    Some(ReportedCause { kind: message.kind, cause: message.get(field::REJECT_CAUSE).unwrap_or(RejectCause::OTHER) })
}
